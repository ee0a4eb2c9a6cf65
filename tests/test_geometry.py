import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.geometry import Geometry

GOOD = {"shape": (8, 9), "angles": [0.0, 1.0], "detectors": 12}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"angles": 180}, "array of radians"),
        ({"angles": np.arange(180)}, "looks like degrees"),
        ({"angles": [0, np.nan]}, "finite"),
        ({"shape": 8}, r"take \(rows, cols\)"),
        ({"shape": (8.5, 9)}, "whole numbers"),
        ({"shape": (4, 8, 9)}, "detector_rows, detectors"),
        ({"pixel_size": 0}, "positive"),
        ({"detector_spacing": (1, 2)}, "one positive length"),
    ],
)
def test_bad_arguments_name_their_cause(change, cause):
    with pytest.raises(adj.InputError, match=cause):
        adj.ParallelBeam(**GOOD | change)


def test_source_inside_the_grid_points_at_the_unit():
    with pytest.raises(adj.InputError, match="pixel_size in the unit of the distances"):
        adj.FanBeam(**GOOD, source_origin=5, origin_detector=5)


def test_survives_plain_values_and_accepts_tensors():
    geometry = adj.ConeBeam((3, 8, 9), torch.tensor([0.0, 1.0]), (4, 12), 50, 20, detector_offset=(1, -2))
    assert Geometry.from_dict(geometry.to_dict()) == geometry != geometry.subset([0])
    assert geometry.sinogram_shape == (4, 2, 12)


def test_angles_are_copied():
    angles = np.zeros(3)
    geometry = adj.ParallelBeam(**GOOD | {"angles": angles})
    angles += 1
    assert not geometry.angles.any()
