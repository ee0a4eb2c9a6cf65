import numpy as np
import pytest
import torch
from scipy.io import loadmat
from scipy.special import logsumexp

from adjust_torch import InputError
from adjust_torch.physics import forward
from adjust_torch.physics.detector import counting_response, integrating_response, matrix_response
from adjust_torch.physics.forward import linear_model, polychromatic_model


def test_an_ideal_detector_shares_an_energy_that_straddles_a_threshold():
    response = counting_response([10, 20, 30], [5, 17.5, 35], source=[1, 4, 2])
    np.testing.assert_allclose(response, [[1, 1, 0], [0, 3, 2]], atol=1e-9)


def test_gaussian_resolution_matches_sampled_photons():
    energies, edges, rng = np.arange(20.0, 60, 2), [25, 35, 41, 55], np.random.default_rng(0)
    fwhm = 0.15 * energies
    response = counting_response(energies, edges, np.ones(20), fwhm)
    for column in (2, 8, 11):
        recorded = (
            energies[column] + rng.uniform(-1, 1, 200_000) + rng.normal(0, fwhm[column] / 2.355, 200_000)
        )
        np.testing.assert_allclose(
            response[:, column], np.histogram(recorded, edges)[0] / 200_000, atol=0.004
        )


def test_morys_scanner_gives_its_air_counts(reference_data):
    def table(name):
        return loadmat(reference_data / f"mory_scanner/{name}.mat")[name]

    edges = np.array([30, 51, 62, 72, 83, 181]) - 0.5
    response = matrix_response(
        table("detectorResponse"), range(1, 181), edges, table("incidentSpectrum")[:, 0]
    )
    np.testing.assert_allclose(response.sum(1), [27957, 11814, 6581, 3453, 4170], atol=1)


def test_an_integrating_detector_weights_photons_by_the_energy_absorbed():
    sources = [torch.tensor([1.0, 0]), torch.tensor([1.0, 2])]
    assert integrating_response([30, 60], sources).tolist() == [[30, 0], [30, 120]]
    # Water attenuates 0.02059 per mm at 60 keV.
    thin = integrating_response([30, 60], sources, {"water": 10})
    assert float(thin[1, 1]) == pytest.approx(120 * (1 - np.exp(-0.2059)), rel=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: counting_response([10, 20], [30, 5]), "increasing"),
        (lambda: counting_response([10, 20], [5, 30], fwhm=-1), "fwhm"),
        (lambda: counting_response([10, 20], [5, 30], source=[1, 2, 3]), "source has shape"),
        (lambda: matrix_response(np.ones((3, 2)), [10, 20], [5, 30], [1, 1]), "matrix has shape"),
        (lambda: linear_model(torch.ones(2, 4), torch.ones(3, 5)), "materials on their first axis"),
        (lambda: polychromatic_model(torch.ones(2, 4), torch.ones(2, 5), torch.ones(5, 3)), "response"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def small_model():
    rng = np.random.default_rng(0)
    return [
        torch.from_numpy(x) for x in (rng.random((2, 3, 5)), rng.random((2, 6)), rng.dirichlet([1] * 6, 4))
    ]


@pytest.mark.parametrize("thickness", [1, 300, -300])
def test_the_polychromatic_model_matches_logsumexp_in_any_chunks(thickness, monkeypatch):
    monkeypatch.setattr(forward, "_CHUNK_VALUES", 20)
    lengths, spectra, response = small_model()
    exponents = -np.einsum("me,mvd->evd", spectra, thickness * lengths)
    expected = -logsumexp(exponents[None], b=response.numpy()[:, :, None, None], axis=1)
    found = polychromatic_model(thickness * lengths.float(), spectra, response)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_channels_of_one_energy_are_linear_however_dark():
    lengths, spectra, _ = small_model()
    lengths = 200 * lengths.float()
    torch.testing.assert_close(
        polychromatic_model(lengths, spectra, torch.eye(6)), linear_model(lengths, spectra)
    )


def test_the_polychromatic_model_is_twice_differentiable():
    inputs = [values.requires_grad_() for values in small_model()]
    assert torch.autograd.gradcheck(polychromatic_model, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(polychromatic_model, inputs, fast_mode=True)
