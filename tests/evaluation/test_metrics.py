import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from adjust_torch import InputError
from adjust_torch.evaluation.metrics import HIGHEST_PSNR, score
from adjust_torch.phantoms import make_phantom


def windowed_ssim(a, b):
    def mean(values):
        return gaussian_filter(values, 1.5, mode="nearest", radius=5)

    luminance = (2 * mean(a) * mean(b) + 1e-4) / (mean(a) ** 2 + mean(b) ** 2 + 1e-4)
    variances = mean(a * a) - mean(a) ** 2 + mean(b * b) - mean(b) ** 2
    return np.mean(luminance * (2 * (mean(a * b) - mean(a) * mean(b)) + 9e-4) / (variances + 9e-4))


@pytest.mark.parametrize("shape", [(1, 3), (32, 40), (261, 775), (3, 35, 9)])
def test_scores_match_their_definitions(shape):
    rng = np.random.default_rng(0)
    truth = (rng.random((2, *shape)) > 0.5).astype(float)
    maps = truth + rng.normal(0, 0.1, truth.shape)
    maps[..., 20:300] = truth[..., 20:300]
    scores = score(maps, truth)
    mse = ((maps - truth) ** 2).reshape(2, -1).mean(1)
    np.testing.assert_allclose(scores.mse_per_map, mse, rtol=1e-4)
    assert scores.psnr == pytest.approx(np.mean(-10 * np.log10(mse)), abs=1e-3)
    np.testing.assert_allclose(scores.ssim_per_map, list(map(windowed_ssim, maps, truth)), atol=2e-5)


@pytest.mark.parametrize(("name", "psnr", "ssim"), [("disks", 41.99, 0.9994), ("shepp_logan", 33.23, 0.9953)])
def test_the_ceilings(name, psnr, ssim):
    phantom = make_phantom(name)
    scores = score(phantom.area_fractions((512, 512)), phantom.rasterise((512, 512)))
    assert scores.psnr == pytest.approx(psnr, abs=0.01) and scores.ssim == pytest.approx(ssim, abs=1e-4)


def test_matching_takes_the_closest_pair_first():
    maps, truth = (torch.tensor(levels).reshape(2, 1, 1) for levels in ([0.6, 2.0], [0.0, 1.0]))
    assert score(maps, truth).matching == [1, 0]


def test_other_numbers_of_maps():
    truth = make_phantom("disks", materials="Fe..Ni").rasterise((32, 32))
    fewer = score(truth[[2, 0]], truth)
    assert fewer.matching == [1, None, 0]
    assert fewer.mse_per_map == pytest.approx([0, float(truth[1].mean()), 0])
    more = score(torch.cat([torch.zeros(1, 32, 32), truth]), truth)
    assert (more.matching, more.psnr, more.ssim) == ([1, 2, 3], HIGHEST_PSNR, 1)


def test_normalising_removes_the_scale():
    truth = make_phantom("disks").rasterise((32, 32))
    assert score(40 * truth, truth, normalise=True).mse == 0 < score(40 * truth, truth).mse


@pytest.mark.parametrize("normalise", [False, True])
@pytest.mark.parametrize("level", [0.0, -1.0, 1e-44, 1e30, -1e300])
def test_scores_are_always_finite(level, normalise):
    scores = score(np.full((2, 12, 12), level), np.stack([np.eye(12), np.zeros((12, 12))]), normalise)
    assert np.isfinite([scores.mse, scores.psnr]).all() and -1 <= scores.ssim <= 1


@pytest.mark.parametrize(
    ("maps", "message"),
    [
        (np.ones((4, 4)), "materials, rows"),
        (np.ones((1, 4, 5)), "same grid"),
        (np.full((1, 4, 4), np.nan), "NaN"),
    ],
)
def test_bad_maps(maps, message):
    with pytest.raises(InputError, match=message):
        score(maps, np.ones((1, 4, 4)))
