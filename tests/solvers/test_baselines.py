"""RU, UR, cJoint and NNLS."""

import numpy as np
import pytest
import torch
from scipy.optimize import nnls
from scipy.sparse.linalg import cg

import adjust_torch as adj
from adjust_torch.solvers.methods._two_step import ConjugateGradients, Factorisation, TwoStepOptions
from adjust_torch.solvers.methods.nnls import non_negative_fit


@pytest.fixture(scope="module")
def scan():
    angles = np.linspace(0, np.pi, 24, endpoint=False)
    projector = adj.Projector(
        adj.ParallelBeam(shape=(12, 13), angles=angles, detectors=38, detector_spacing=0.5)
    )
    dictionary = adj.Dictionary.from_materials(["Se", "Kr", "Sr", "Zr"], np.linspace(10, 20, 12))
    maps = torch.zeros(2, 12, 13, dtype=torch.float64)
    maps[0, 1:5, 2:9], maps[1, 6:10, 3:8] = 1, 1
    sinograms = torch.tensordot(dictionary.spectra[[0, 3]].T.double(), projector(maps), 1)
    return sinograms, projector, dictionary, maps


def test_conjugate_gradients_are_those_of_scipy_for_each_channel(scan):
    sinograms, projector = scan[0][[0, 5, 11]], scan[1]
    matrix = projector(torch.eye(12 * 13, dtype=torch.float64).view(-1, 12, 13)).flatten(1).T.numpy()
    method = ConjugateGradients(projector, sinograms, None, tikhonov=0.5)
    for _ in range(6):
        method.iterate()
    normal = matrix.T @ matrix + 0.5 * np.eye(12 * 13)
    for image, sinogram in zip(method.state["images"], sinograms, strict=True):
        expected = cg(normal, matrix.T @ sinogram.flatten().numpy(), rtol=0, maxiter=6)[0]
        np.testing.assert_allclose(image.flatten(), expected, atol=1e-3)


def test_the_factorisation_on_gram_matrices_is_plain_alternating_least_squares():
    values = torch.rand(7, 50_000, dtype=torch.float64, generator=torch.Generator().manual_seed(1)) ** 3
    method = Factorisation(values, 3, TwoStepOptions(starts=2, max_iterations=4))
    expected, residuals = method.state["spectra"].numpy().copy(), []
    for _ in range(4):
        method.iterate()
        for start, spectra in enumerate(expected):
            amounts = np.linalg.lstsq(spectra.T, values.numpy())[0].clip(0)
            residuals.append(np.linalg.norm(values.numpy() - spectra.T @ amounts) / float(values.norm()))
            spectra = np.linalg.lstsq(amounts.T, values.numpy().T)[0].clip(0)
            expected[start] = spectra / np.linalg.norm(spectra, axis=1, keepdims=True)
    np.testing.assert_allclose(method.state["spectra"], expected, atol=1e-7)
    amounts, spectra = method.best()
    assert float((values - spectra.T @ amounts).norm() / values.norm()) == pytest.approx(min(residuals))
    assert float(method.measures()["residual"]) == pytest.approx(min(residuals))


def test_the_factorisation_begins_with_lee_and_seungs_updates_and_goes_on_from_the_best_start():
    values = torch.rand(7, 50_000, dtype=torch.float64, generator=torch.Generator().manual_seed(1)) ** 3
    method = Factorisation(values, 3, TwoStepOptions(starts=2, max_iterations=5, als_iterations=1))
    spectra, amounts = (method.state[name].numpy().copy() for name in ("spectra", "amounts"))
    for _ in range(3):
        spectra *= (amounts @ values.numpy().T) / (amounts @ amounts.mT @ spectra)
        amounts *= (spectra @ values.numpy()) / (spectra @ spectra.mT @ amounts)
    for _ in range(4):
        method.iterate()
    np.testing.assert_allclose(method.state["amounts"], amounts, atol=1e-9)
    residuals = np.linalg.norm(values.numpy() - spectra.mT @ amounts, axis=(1, 2)) / float(values.norm())
    assert float(method.measures()["residual"]) == pytest.approx(residuals.min())
    method.iterate()
    np.testing.assert_allclose(method.best()[1], spectra[residuals.argmin()], atol=1e-9)


@pytest.mark.parametrize("solver", ["ru", "ur", "cjoint"])
def test_blind_methods_converge_and_take_the_names_and_scale_of_the_nearest_entries(scan, solver):
    sinograms, projector, dictionary, _ = scan
    result = adj.reconstruct(sinograms, projector, dictionary, 2, solver, max_iterations=100)
    model = torch.tensordot(result.spectra.T, projector(result.maps), 1)
    assert (model - sinograms).norm() < 0.05 * sinograms.norm()
    assert result.maps.min() >= 0 and result.spectra.min() >= 0
    assert sorted(result.materials) == ["Se", "Zr"]
    named = dictionary.select(result.materials).spectra.double()
    torch.testing.assert_close(result.spectra.norm(dim=1), named.norm(dim=1))


@pytest.mark.parametrize(("channels", "materials"), [(12, 5), (3, 6), (4, 1)])
def test_the_non_negative_fit_is_that_of_scipy(channels, materials):
    generator = torch.Generator().manual_seed(channels)
    spectra = 1 + 0.1 * torch.rand(materials, channels, dtype=torch.float64, generator=generator)
    spectra *= torch.logspace(0, 3, materials)[:, None]
    values = 1 + 0.1 * torch.randn(200, channels, dtype=torch.float64, generator=generator)
    values[:2] *= torch.tensor([[0], [-1]])
    amounts, is_exact = non_negative_fit(spectra @ spectra.T, values @ spectra.T, 100)
    assert is_exact and amounts.min() >= 0
    expected = [nnls(spectra.T.numpy(), row.numpy())[1] for row in values]
    np.testing.assert_allclose((values - amounts @ spectra).norm(dim=1), expected, atol=1e-7)


def test_nnls_is_a_fit_to_the_back_projection_of_every_channel(scan):
    sinograms, projector, dictionary, _ = scan
    result = adj.reconstruct(sinograms, projector, dictionary, solver="nnls")
    voxels = projector.fbp(sinograms).flatten(1).T.numpy()
    expected = [nnls(dictionary.spectra.T.double().numpy(), voxel)[0] for voxel in voxels]
    np.testing.assert_allclose(result.maps.flatten(1).T, expected, atol=1e-6)
    assert result.stop_reason == "converged"
    cut_short = adj.reconstruct(sinograms, projector, dictionary, solver="nnls", max_iterations=1)
    assert cut_short.stop_reason == "max_iterations"


def test_nnls_on_conjugate_gradients_recovers_the_maps(scan):
    options = {"materials": ["Se", "Zr"], "reconstruction": "cg", "cg_iterations": 100}
    result = adj.reconstruct(*scan[:3], solver="nnls", **options)
    torch.testing.assert_close(result.maps, scan[3], atol=0.01, rtol=0)
