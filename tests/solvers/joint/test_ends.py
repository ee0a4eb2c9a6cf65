"""The slices at the ends of a cone, which only some views see."""

import warnings

import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.geometry.frames import centred
from adjust_torch.solvers.joint.maps.ends import end_gains

SIDE = 32


def cone(depth):
    angles = np.arange(48) * np.pi / 24
    return adj.ConeBeam((depth, SIDE, SIDE), angles, (SIDE, SIDE), 64, 32, detector_spacing=1.5)


def cylinder(depth):
    radii = torch.from_numpy(np.hypot(centred(SIDE)[:, None], centred(SIDE))).float()
    return (14 - radii).clamp(0, 1).repeat(1, depth, 1, 1)


def test_a_long_object_is_as_dense_in_every_slice_that_the_detector_spans():
    projector = adj.Projector(cone(60))
    image = projector.fbp(projector(cylinder(60)))[0]
    np.testing.assert_allclose(image[14:46, 8:24, 8:24].mean((1, 2)), 1, atol=0.03)
    assert not image[:7].any() and not image[-7:].any()  # No ray comes there.


@pytest.mark.parametrize(("depth", "filled"), [(SIDE, SIDE), (44, 44), (SIDE, 44)])
def test_quick_maps_of_a_cylinder_hold_up_to_the_ends(depth, filled):
    """It ends with the grid, lies in a grid that is tall enough, or goes on beyond the grid."""
    table = adj.Dictionary.from_materials(["water"], np.linspace(40, 80, 3))
    lengths = adj.Projector(cone(filled))(cylinder(filled))
    sinograms = torch.tensordot(table.spectra.T, lengths, 1)
    known = {"materials": ["water"], "photons": [1e6] * 3, "sum_bound": None}
    with warnings.catch_warnings(action="ignore" if filled > depth else "error", category=adj.AdjustWarning):
        result = adj.reconstruct(sinograms, adj.Projector(cone(depth)), table, solver="quick", **known)
    first = (depth - SIDE) // 2
    np.testing.assert_allclose(result.maps[0, first : first + SIDE, 8:24, 8:24].mean((1, 2)), 1, atol=0.1)


def test_an_object_that_ends_sooner_gets_no_gain():
    maps = cylinder(SIDE)
    maps[:, :3] = maps[:, -3:] = 0
    lengths = adj.Projector(cone(SIDE))(maps)
    assert end_gains(cone(SIDE), lambda rows: lengths[:, rows], torch.ones(1, 3)) is None
