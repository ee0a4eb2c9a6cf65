"""Fat that no entry stands for enters every derived image, although the bulk's map hides it."""

import numpy as np
import pytest
import tifffile
import torch
import xraylib

import adjust_torch as adj
from adjust_torch import derived
from adjust_torch.derived.presentation import Request, present
from adjust_torch.evaluation.layers import layers_of
from adjust_torch.evaluation.planes import sections
from adjust_torch.io.export import export_images
from adjust_torch.physics.tissue import light_tissue


@pytest.mark.parametrize("shape", [(2, 2), (2, 2, 2)])
def test_light_tissue_enters_every_image(result_of, tmp_path, shape):
    geometry = adj.ParallelBeam(shape, [0.0], (2, 2) if len(shape) == 3 else 2)
    dictionary = adj.Dictionary.from_materials(["I", "water"], [40, 60], attenuation="density")
    water, tissue = torch.tensor([1.0, 0.0]).expand(shape), torch.tensor([0.0, 0.93]).expand(shape)
    details = {"tissue_in": "water", "tissue_factor": 0.96}
    maps = torch.stack([0 * water, water + 0.96 * tissue])
    result = result_of(dictionary, maps, tissue=tissue, details=details)
    assert light_tissue().elements == (1, 6)
    fat = 1000 * (0.93 * xraylib.CS_Total_CP("C2H4", 40.0) / xraylib.CS_Total_CP("H2O", 40.0) - 1)

    shown = present(result, Request(hounsfield=[40]))
    export_images(tmp_path, result, geometry, "tiff", shown)
    plane = sections(result.maps, geometry, result.tissue)[0].images
    for image in (
        derived.hounsfield(result, 40),
        tifffile.imread(tmp_path / "tiff/hounsfield_40keV.tif"),
        layers_of(result, shown)[0].values(plane),
    ):
        np.testing.assert_allclose(image, np.broadcast_to([0, fat], image.shape), atol=0.5)
    mean = layers_of(result, present(result))[0].values(plane)[0, 1]
    assert mean == pytest.approx(
        0.093 * np.mean([xraylib.CS_Total_CP("C2H4", e) for e in (40.0, 60.0)]), 1e-3
    )
