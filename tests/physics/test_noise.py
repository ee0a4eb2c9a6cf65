import numpy as np
import pytest
import torch
from scipy import stats

from adjust_torch import InputError
from adjust_torch.physics import gaussian_noise, paper_noise, poisson_noise


@pytest.mark.parametrize("mean", [3.0, 200.0, 1001.0, 1e6])
def test_counts_follow_poissons_distribution(mean):
    photons = mean * np.e
    counts = (photons * torch.exp(-poisson_noise(torch.ones(1, 200_000), photons).double()) + 0.25).floor()
    points = stats.poisson.ppf(np.linspace(0.01, 0.99, 30), mean)
    observed = np.searchsorted(np.sort(counts[0]), points, side="right") / counts.numel()
    assert np.abs(observed - stats.poisson.cdf(points, mean)).max() < 0.004


def test_rays_without_photons_stay_finite():
    assert poisson_noise(torch.full((2, 9), 1e4), 100).unique().tolist() == pytest.approx([np.log(200)])


def test_the_papers_noise_scales_with_each_channels_maximum():
    clean = torch.tensor([500.0, 2.0, 0.0])[:, None].expand(3, 50_000)
    photons = torch.tensor([1e6, 1e4, 1e4])
    deviation = (paper_noise(clean, photons) - clean).std(1)
    np.testing.assert_allclose(deviation, clean[:, 0] * (np.e / photons).sqrt(), rtol=0.02)


def test_gaussian_noise_is_white_with_the_stated_norm():
    clean = torch.tensor([9.0, 1.0])[:, None].expand(2, 50_000)
    noise = gaussian_noise(clean, 20) - clean
    assert noise.norm() / clean.norm() == pytest.approx(0.2, rel=0.01)
    assert noise[0].std() / noise[1].std() == pytest.approx(1, rel=0.02)
    counting = poisson_noise(clean, 1e8) - clean
    assert abs(np.corrcoef(noise[0], counting[0])[0, 1]) < 0.02


@pytest.mark.parametrize("add_noise", [gaussian_noise, paper_noise, poisson_noise])
def test_seeds_repeat_and_leave_the_input_and_global_state_alone(add_noise):
    clean, state = torch.ones(2, 3, 40, dtype=torch.float64), torch.get_rng_state()
    noisy = add_noise(clean, 50, seed=1)
    assert (clean == 1).all() and torch.equal(state, torch.get_rng_state())
    assert noisy.dtype == clean.dtype and not torch.equal(noisy, add_noise(clean, 50, seed=2))
    assert torch.equal(noisy, add_noise(clean, 50, seed=1, out=clean))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: poisson_noise(y, [10, 0]), "channel 1 gets 0"),
        (lambda y: paper_noise(y, [1, 2, 3]), "one count or 2"),
        (lambda y: poisson_noise(y * np.nan, 10), "finite"),
        (lambda y: poisson_noise(y * -1000, 10), "overflow"),
        (lambda y: poisson_noise(y, 10, seed=-1), "seed"),
        (lambda y: gaussian_noise(y, -1), "percentage"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call(torch.ones(2, 5))
