import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear

import adjust_torch as adj
from adjust_torch.measurements.noise import noise_model
from adjust_torch.physics import gaussian_noise, poisson_noise
from adjust_torch.physics.forward import Beam
from adjust_torch.priors.total_variation import divergence, gradient, smooth, smooth_with_tensors
from adjust_torch.solvers.joint.maps.iteration import prepare, ramp_preconditioner

DOUBLE = {"dtype": torch.float64, "generator": torch.Generator().manual_seed(0)}


@pytest.mark.parametrize("grid", [(7, 9), (4, 7, 5)])
def test_compiled_smoothing_equals_the_tensor_version(grid):
    maps, radius = torch.randn(2, 3, *grid, **DOUBLE), torch.rand(3, *grid, **DOUBLE) + 0.01
    flux = 0.1 * gradient(torch.randn(2, 3, *grid, **DOUBLE), len(grid))
    assert (gradient(maps, len(grid)) * flux).sum() == pytest.approx(-(maps * divergence(flux)).sum())
    torch.testing.assert_close(smooth(maps, flux, radius, 5), smooth_with_tensors(maps, flux, radius, 5))


def test_smoothing_equals_scikit_image():
    restoration = pytest.importorskip("skimage.restoration")
    image = torch.rand(12, 15, **DOUBLE) + 1
    expected = restoration.denoise_tv_chambolle(image.numpy(), weight=0.1, eps=1e-12, max_num_iter=5000)
    smoothed, _ = smooth(image, image.new_zeros(2, 12, 15), image.new_tensor(0.1), 500)
    np.testing.assert_allclose(smoothed, expected, atol=1e-3)


def test_iteration_solves_weighted_least_squares():
    projector = adj.Projector(adj.ParallelBeam((5, 6), np.arange(9) * np.pi / 9, 8))
    target = projector(torch.rand(2, 5, 6, **DOUBLE) - 0.2) + 0.3 * torch.randn(2, 9, 8, **DOUBLE)
    shared = torch.tensor([[1.0, -0.6], [-0.6, 0.5]], dtype=torch.float64)
    roots = torch.randn(9, 8, 2, 2, **DOUBLE)
    excess, ones = roots @ roots.mT, torch.ones(2, dtype=torch.float64)
    ramp = ramp_preconditioner(projector, target)
    iteration = prepare(projector, ramp, target, shared, ones[0] / 4, ones, None)
    iteration = iteration.around(target, torch.linalg.inv(excess).permute(2, 3, 0, 1))
    iterate = iteration.start()
    for _ in range(600):
        iterate = iteration.step(iterate, None)

    matrix = projector(torch.eye(30, dtype=torch.float64).view(30, 5, 6))
    whitening = torch.linalg.inv(torch.linalg.cholesky(shared + excess))
    system = torch.einsum("vdkm,pvd->vdkmp", whitening, matrix).reshape(-1, 60)
    data = torch.einsum("vdkm,mvd->vdk", whitening, target).flatten()
    expected = lsq_linear(system.numpy(), data.numpy(), (0, np.inf), method="bvls").x
    np.testing.assert_allclose(iterate.maps.flatten(), expected, atol=2e-3)


def test_noise_is_estimated_from_the_sinograms(scan, elements, three_discs):
    clean = scan(three_discs, elements, 96, 90, photons=None).sinograms
    photons = torch.logspace(3, 5, 48)
    counted = noise_model(poisson_noise(clean, photons), None, None).variance(clean)
    assert (counted / (clean.exp() / photons[:, None, None])).log().abs().mean() < 0.1
    noisy = gaussian_noise(clean, 5)
    assert (noise_model(noisy, None, None).variance(clean) / (noisy - clean).var()).log().abs().mean() < 0.1


def test_padding_does_not_make_white_noise_look_like_counting(scan, elements, three_discs):
    clean = 5 * scan(three_discs, elements, 96, 90, photons=None).sinograms
    noisy = gaussian_noise(clean, 1)
    model = noise_model(torch.nn.functional.pad(noisy, (20, 20)), None, None)
    assert (model.variance(clean) / (noisy - clean).var()).log().abs().mean() < 0.1


def test_dark_rays_that_are_quiet_are_not_taken_for_starved():
    clean = torch.linspace(0, 1, 200).square() * torch.linspace(10, 14, 8)[:, None, None]
    deviation = 1e-4 + 0.03 * clean.clamp_max(1.5) ** 3
    noisy = clean + deviation * torch.randn(8, 60, 200, generator=torch.Generator().manual_seed(0))
    assert not noise_model(noisy, None, None).is_starved(clean).any()


def test_hardened_spectra_are_the_slopes_of_the_model():
    lengths, spectra, response = (
        torch.rand(2, 1, **DOUBLE),
        torch.rand(2, 7, **DOUBLE),
        torch.rand(3, 7, **DOUBLE),
    )
    _, slopes = Beam(response).hardened(lengths, spectra)
    expected = torch.func.jacrev(lambda values: -(response @ (-values @ spectra).exp()).log())(lengths[:, 0])
    torch.testing.assert_close(slopes[..., 0], expected)
