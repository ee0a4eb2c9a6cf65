from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import adjust_torch as adj
from adjust_torch.derived.presentation import Request, present
from adjust_torch.evaluation.shares import object_shares
from adjust_torch.solvers import Confidence

MINERALS = ["SiO2@2.65", "FeS2@5.01"]


@pytest.fixture
def core():
    """Blurred maps of a core with a grain, a closed pore and an open crack; and the true shares."""
    y, x = np.mgrid[-47.5:48, -47.5:48]
    whole, grain = np.hypot(x, y) < 40, np.hypot(x - 15, y) < 10
    pores = (np.hypot(x + 15, y) < 12) | ((abs(x) < 2) & (y > 15))
    maps = np.stack([whole & ~grain & ~pores, grain]).astype(np.float32)
    return torch.from_numpy(gaussian_filter(maps, (0, 0.7, 0.7))), maps.sum((1, 2)) / whole.sum()


@pytest.mark.parametrize("is_volume", [False, True])
def test_shares_count_the_pores_but_not_the_air_around(core, result_with, is_volume):
    (maps, true), dictionary = core, adj.Dictionary.from_materials(MINERALS, [40, 60], attenuation="linear")
    result = result_with(dictionary, torch.stack([0 * maps, maps, maps], 1) if is_volume else maps)
    groups = [Confidence(None, 1e9, True), Confidence("hematite", 0, False, group=(MINERALS[1], "hematite"))]
    shares = object_shares(replace(result, confidence=groups), present(result))
    assert [one.material for one in shares] == [MINERALS[0], f"{MINERALS[1]} or hematite"]
    np.testing.assert_allclose([one.mean for one in shares], true, rtol=0.005)


def test_densities_give_shares_only_as_fractions(core, result_with):
    (maps, true), dictionary = core, adj.Dictionary.from_materials(MINERALS, [40, 60], attenuation="density")
    result = result_with(dictionary, maps * torch.tensor([2.65, 5.01])[:, None, None])
    assert object_shares(result, present(result)) == []
    shares = object_shares(result, present(result, Request("fraction")))
    np.testing.assert_allclose([one.mean for one in shares], true, rtol=0.005)
