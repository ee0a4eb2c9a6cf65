"""Cai, Long, Weidinger, Mechlem and Barber."""

import numpy as np
import pytest
import torch
from scipy.io import loadmat

import adjust_torch as adj
from adjust_torch.physics import poisson_noise
from adjust_torch.physics.forward import polychromatic_model
from adjust_torch.problem import checked_problem
from adjust_torch.solvers.methods import cai, long, weidinger
from adjust_torch.solvers.one_step import roughness

PHOTONS = 1e4
# So few voxels that even the slow methods converge within a test.
TRUTH = torch.tensor([[[1, 1], [0, 1]], [[0, 1], [1, 0]]], dtype=torch.float64)


def square_scanner(side, views, pixel_size):
    angles = np.linspace(0, np.pi, views, endpoint=False)
    sizes = {"pixel_size": pixel_size, "detector_spacing": pixel_size / 2}
    return adj.Projector(adj.ParallelBeam(shape=(side, side), angles=angles, detectors=3 * side, **sizes))


@pytest.fixture(scope="module")
def scan():
    """Three wide bins, in float64."""
    energies = np.linspace(25, 90, 14)
    response = np.exp(-(((energies - np.array([[30], [45], [70]])) / 5) ** 2))
    dictionary = adj.Dictionary.from_materials(["water", "Gd@0.05"], energies, attenuation="linear")
    dictionary, projector = dictionary.binned(response), square_scanner(2, 30, 10.0)
    clean = polychromatic_model(projector(TRUTH), dictionary.fine_spectra, dictionary.response)
    return poisson_noise(clean, PHOTONS), projector, dictionary


def solve(scan, solver, **options):
    return adj.reconstruct(*scan, solver=solver, photons=PHOTONS, **options)


def likelihood_cost(scan, maps, project=None):
    sinograms, projector, dictionary = scan
    model = polychromatic_model((project or projector)(maps), dictionary.fine_spectra, dictionary.response)
    counts = PHOTONS * (-sinograms).exp()
    return (PHOTONS * (-model).exp() - counts + counts * (model - sinograms)).sum()


def variation(maps):
    return maps.diff(dim=1).abs().sum((1, 2)) + maps.diff(dim=2).abs().sum((1, 2))


@pytest.fixture(scope="module")
def most_likely(scan):
    """By Newton's method on the likelihood as autograd differentiates it."""
    matrix = scan[1](torch.eye(4, dtype=torch.float64).view(4, 2, 2))

    def cost(values):
        return likelihood_cost(scan, values.view(2, 4), lambda maps: torch.tensordot(maps, matrix, 1))

    values = TRUTH.flatten()
    hessian = torch.autograd.functional.hessian(cost, values)
    for _ in range(5):
        values = values - torch.linalg.solve(hessian, torch.autograd.functional.jacobian(cost, values))
    assert (values - TRUTH.flatten()).abs().max() > 0.005, "the noise must move it from the truth"
    return values.view_as(TRUTH)


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("cai", {"smoothing": 0, "max_iterations": 60}),
        ("long", {"smoothing": 0, "max_iterations": 200, "subsets": 1}),
        ("weidinger", {"smoothing": 0, "max_iterations": 120}),
        ("mechlem", {"smoothing": 0, "max_iterations": 80, "subsets": 1}),
        ("barber", {"tv_bound": 1e3, "max_iterations": 160}),
    ],
)
def test_without_a_prior_each_reaches_the_most_likely_maps(scan, most_likely, solver, options):
    result = solve(scan, solver, **options)
    torch.testing.assert_close(result.maps, most_likely, atol=2e-3, rtol=0)
    assert result.details["data_term"] == "polychromatic"
    if solver != "cai":
        assert result.history["cost"][-1] == pytest.approx(float(likelihood_cost(scan, result.maps)), abs=0.5)


@pytest.mark.parametrize(("solver", "options"), [("cai", {}), ("long", {"subsets": 1}), ("weidinger", {})])
def test_the_penalised_cost_descends(scan, solver, options):
    costs = solve(scan, solver, max_iterations=30, check_every=1, **options).history["cost"]
    assert np.diff(costs).max() <= 0 and costs[-1] < costs[0] / 10


def test_subsets_and_momentum_speed_up_the_descent(scan, most_likely):
    least = float(likelihood_cost(scan, most_likely))

    def cost(solver, **options):
        return solve(scan, solver, max_iterations=10, smoothing=0, **options).history["cost"][-1] - least

    assert cost("long", subsets=2) < cost("long", subsets=1) / 2
    assert cost("mechlem", subsets=1) < cost("weidinger") / 2


def test_cai_stops_by_itself_where_the_gradient_vanishes(scan):
    result = solve(scan, "cai")
    assert result.stop_reason == "converged"
    method = cai.start(checked_problem(*scan, None, PHOTONS, None), cai.Options())
    direction = torch.rand(2, 2, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def point(maps):
        return method._point(maps, scan[1](maps))

    assert point(result.maps)["gradient"].norm() < 1e-6 * method.state["gradient"].norm()
    maps = result.maps / 2
    slope = (point(maps + 1e-6 * direction)["cost"] - point(maps - 1e-6 * direction)["cost"]) / 2e-6
    assert float((point(maps)["gradient"] * direction).sum()) == pytest.approx(float(slope), rel=1e-6)


def test_barber_meets_its_bounds_and_fits_better_than_other_maps_that_do(scan, most_likely):
    bounds = 0.9 * variation(most_likely)
    result = solve(scan, "barber", tv_bound=bounds.tolist(), max_iterations=120)
    torch.testing.assert_close(variation(result.maps), bounds, rtol=0.01, atol=0)
    flattened = torch.lerp(most_likely, most_likely.mean((1, 2), keepdim=True), 0.1)
    assert likelihood_cost(scan, result.maps) < likelihood_cost(scan, flattened)


@pytest.mark.parametrize("potential", [roughness.HUBER, roughness.HYPERBOLA, roughness.GREEN])
def test_the_penalty_has_its_gradient_and_lies_below_its_parabolas(scan, potential):
    model = weidinger.start(checked_problem(*scan, None, PHOTONS, None), weidinger.Options()).model
    penalty = roughness.Roughness(model, weidinger.Options(smoothing=[1, 3]), potential, diagonals=True)
    draws = torch.randn(2, 2, 2, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    maps, step = draws * 0.3 * model.noise()[:, None, None]
    gradient, diagonal = penalty.derivatives(maps)
    torch.testing.assert_close(gradient, torch.autograd.functional.jacobian(penalty.value, maps))
    rise = penalty.value(maps + step) - penalty.value(maps) - (gradient * step).sum()
    assert 0 < rise <= penalty.curvature_along(maps, step) / 2 <= (diagonal * step**2).sum() / 2


def test_the_optimal_parabola_passes_through_zero_attenuation():
    attenuation = torch.tensor([1e-6, 0.01, 0.049, 0.051, 1, 10])
    curvature = long.optimal_curvature(attenuation, (-attenuation).exp()).double()
    wide = attenuation.double()
    expected = 2 * (torch.expm1(wide) - wide) * (-wide).exp() / wide**2
    torch.testing.assert_close(curvature, expected, rtol=3e-4, atol=0)


def test_what_the_model_cannot_do_is_refused(scan):
    sinograms, projector, dictionary = scan
    with pytest.raises(adj.InputError, match="needs the open-beam counts"):
        adj.reconstruct(*scan, solver="long")
    with pytest.raises(adj.InputError, match="not a count that a detector could record"):
        solve((1000 * sinograms, projector, dictionary), "cai")
    with pytest.raises(adj.InputError, match="channels can tell apart"):
        solve((sinograms[:1], projector, dictionary.select_channels([0])), "barber")
    with pytest.raises(adj.InputError, match="smoothing must be one number or 2"):
        solve(scan, "mechlem", smoothing=[1, 2, 3])
    with pytest.raises(adj.InputError, match="threshold must be greater than 0"):
        solve(scan, "weidinger", threshold=0)


@pytest.fixture(scope="module")
def mory_scanner(reference_data):
    """The five-bin scanner of Mory et al.: spectra for 10 mg/ml of the agents, and counts by energy."""
    attenuations, spectrum, detector = (
        next(v for k, v in loadmat(reference_data / "mory_scanner" / f"{name}.mat").items() if k[0] != "_")
        for name in ("materialAttenuations", "incidentSpectrum", "detectorResponse")
    )
    bins = [(30, 50), (51, 61), (62, 71), (72, 82), (83, 180)]
    response = np.array([detector[first - 1 : last].sum(0) for first, last in bins]) * spectrum.T
    assert response.sum(1).round().tolist() == [27957, 11814, 6581, 3453, 4170]
    return attenuations.T * np.array([[0.01 / 4.933], [0.01 / 7.9], [1]]), response


def scanned_and_solved(scanner, maps, pixel_size, solver, **options):
    """The maps found from a coarse scan with as many photons in all as their 725 by 362 rays."""
    projector = square_scanner(maps.shape[-1], 30, pixel_size)
    lines = projector(maps).numpy()
    spectra, response = scanner[0], scanner[1] * 725 * 362 / lines[0].size
    photons = response.sum(1)
    counts = np.random.default_rng(0).poisson(response @ np.exp(-spectra.T @ lines.reshape(3, -1)))
    sinograms = -np.log(counts / photons[:, None]).reshape(5, *lines.shape[1:]).astype(np.float32)
    dictionary = adj.Dictionary(spectra, ["iodine", "gadolinium", "water"]).binned(response)
    return adj.reconstruct(sinograms, projector, dictionary, solver=solver, photons=photons, **options).maps


@pytest.mark.parametrize(
    ("solver", "iterations"),
    [("cai", 40), ("long", 120), ("weidinger", 120), ("mechlem", 30), ("barber", 150)],
)
def test_concentrations_on_the_scanner_of_mory_et_al(mory_scanner, solver, iterations):
    maps = torch.tensor([[[1.0, 0], [0, 0]], [[0, 0], [0, 1]], [[1, 1], [0, 1]]])
    options = {"tv_bound": 10} if solver == "barber" else {}  # Four voxels give no preview.
    found = scanned_and_solved(mory_scanner, maps, 20.0, solver, max_iterations=iterations, **options)
    torch.testing.assert_close(found, maps, atol=0.03, rtol=0)


@pytest.mark.parametrize(("solver", "iterations"), [("mechlem", 60), ("barber", 300)])
def test_their_phantom_is_found_behind_19_cm_of_water(mory_scanner, solver, iterations):
    maps = torch.zeros(3, 16, 16)
    maps[0, 4:6, 4:6], maps[1, 8:10, 10:12], maps[2, 2:14, 2:14] = 1, 1, 1
    found = scanned_and_solved(mory_scanner, maps, 16.0, solver, max_iterations=iterations)
    means = torch.stack([one[true > 0].mean() for one, true in zip(found, maps, strict=True)])
    torch.testing.assert_close(means, torch.ones(3), atol=0.1, rtol=0)
    assert (found - maps).square().mean().sqrt() < 0.03
