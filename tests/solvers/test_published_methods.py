"""What AAPM, the baselines and the one-step methods all promise."""

import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.cli.config import compose_config
from adjust_torch.physics import poisson_noise
from adjust_torch.solvers import solver_options

BLIND = ["aapm", "cjoint", "ru", "ur"]
ONE_STEP = ["cai", "long", "weidinger", "mechlem", "barber"]
ALL = [*BLIND, "nnls", *ONE_STEP]
PRESENT = ["water", "I@0.05"]
PHOTONS = 1e6

pytestmark = pytest.mark.filterwarnings("ignore::adjust_torch.AdjustWarning")  # The solves are cut short.


def make_scan(geometry):
    dictionary = adj.Dictionary.from_materials(
        [*PRESENT, "Gd@0.05"], np.linspace(25, 70, 6), attenuation="linear"
    )
    maps = torch.zeros(2, *geometry.shape)
    maps[0, ..., 2:9, 2:6], maps[1, ..., 3:8, 7:10] = 1, 1
    projector = adj.Projector(geometry)
    clean = torch.tensordot(dictionary.spectra[:2].T, projector(maps), 1)
    return poisson_noise(clean, PHOTONS), projector, dictionary, maps


@pytest.fixture(scope="module")
def scan():
    angles = np.linspace(0, np.pi, 30, endpoint=False)
    return make_scan(adj.ParallelBeam(shape=(11, 12), angles=angles, detectors=17))


def solve(solver, sinograms, projector, dictionary, iterations=6, **options):
    settings = {"max_iterations": iterations, "check_every": 2, "photons": PHOTONS}
    if solver not in BLIND:
        settings["materials"] = PRESENT
    if solver in ("ru", "ur", "nnls"):
        settings["cg_iterations"] = min(iterations, 20)
    if solver == "nnls":
        settings["reconstruction"] = "cg"
    return adj.reconstruct(sinograms, projector, dictionary, 2, solver, **settings | options)


@pytest.mark.parametrize("solver", ALL)
def test_resuming_from_every_check_gives_the_same_result(scan, solver):
    whole = solve(solver, *scan[:3])
    snapshots = [None]

    def stop(status):
        snapshots.append(status.state())
        return False

    for _ in whole.history["iteration"]:
        part = solve(solver, *scan[:3], callback=stop, resume=snapshots[-1])
        assert part.stop_reason == "callback" or part.history == whole.history
        assert part.maps.isfinite().all()
    last = solve(solver, *scan[:3], resume=snapshots[-1])
    assert torch.equal(last.maps, whole.maps) and torch.equal(last.spectra, whole.spectra)
    assert (last.history, last.stop_reason) == (whole.history, whole.stop_reason)


@pytest.mark.parametrize("solver", ALL)
def test_masked_measurements_are_left_out(scan, solver):
    sinograms, projector, dictionary, _ = scan
    mask = torch.rand(sinograms.shape, generator=torch.Generator().manual_seed(0)) < 0.03
    mask[:, ::3, 8], mask[4] = True, True
    result = solve(solver, sinograms.masked_fill(mask, torch.nan), projector, dictionary, 60, mask=mask)
    misfit = torch.tensordot(result.spectra.T, projector(result.maps), 1) - sinograms
    # Taken for the zeros that stand in for them, they would be predicted far too low.
    misfit[4] = 0
    assert misfit[mask].norm() < 0.1 * sinograms[:4][mask[:4]].norm()
    assert misfit[~mask].norm() < 0.1 * sinograms.norm()


@pytest.mark.parametrize("solver", ALL)
def test_a_cone_beam_in_double_precision_is_fitted(solver):
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    geometry = adj.ConeBeam(
        shape=(3, 11, 12), angles=angles, detectors=(5, 23), source_origin=60, origin_detector=20
    )
    sinograms, projector, dictionary, maps = make_scan(geometry)
    result = solve(solver, sinograms.double(), projector, dictionary, 30)
    assert result.maps.shape == maps.shape and result.maps.dtype == result.spectra.dtype == torch.float64
    assert result.coefficients.shape == (2, 3) and len(set(result.materials)) == 2
    misfit = torch.tensordot(result.spectra.T, projector(result.maps), 1) - sinograms
    assert misfit.norm() < 0.2 * sinograms.norm()


@pytest.mark.parametrize("solver", BLIND)
def test_blind_methods_need_the_count_and_follow_the_seed(scan, solver):
    with pytest.raises(adj.InputError, match="cannot estimate the number of materials"):
        adj.reconstruct(*scan[:3], None, solver)
    first, again, other = (solve(solver, *scan[:3], 2, seed=seed).maps for seed in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)


@pytest.mark.parametrize("solver", ["nnls", *ONE_STEP])
def test_methods_for_known_spectra_do_not_guess_them(scan, solver):
    options = {"photons": PHOTONS, "max_iterations": 1}
    with pytest.raises(adj.InputError, match="cannot choose 2 of the 3"):
        adj.reconstruct(*scan[:3], 2, solver, **options)
    with pytest.raises(adj.InputError, match="names 1 entries, but n_materials is 2"):
        adj.reconstruct(*scan[:3], 2, solver, materials=["water"], **options)
    with pytest.raises(adj.InputError, match="'bone' is not in"):
        adj.reconstruct(*scan[:3], None, solver, materials=["bone"], **options)
    for count in (None, 3):
        assert adj.reconstruct(*scan[:3], count, solver, **options).materials == scan[2].names


@pytest.mark.parametrize("solver", ALL)
def test_the_configuration_file_repeats_the_defaults(solver):
    options = compose_config(f"solver={solver}")["solver"]
    assert solver_options(options.pop("name"), **options) == solver_options(solver)
