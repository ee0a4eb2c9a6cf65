import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.cli import stages
from adjust_torch.cli.config import compose_config
from adjust_torch.problem import checked_problem
from adjust_torch.solvers.methods import aapm

pytestmark = pytest.mark.filterwarnings("ignore::adjust_torch.AdjustWarning")

DISKS = ("+experiment=disks", "size=64", "views=60", "solver=aapm", "solver.max_iterations=100")


@pytest.fixture(scope="module")
def disks():
    return stages.load(compose_config(*DISKS))


@pytest.fixture(scope="module")
def scan():
    """Consistent float64 data, with more channels than dictionary entries."""
    projector = adj.Projector(
        adj.ParallelBeam(
            shape=(8, 9), angles=np.linspace(0, np.pi, 20, endpoint=False), detectors=26, detector_spacing=0.5
        )
    )
    dictionary = adj.Dictionary.from_materials(["Se", "Kr", "Sr", "Zr"], np.linspace(10, 20, 12))
    maps = torch.zeros(2, 8, 9, dtype=torch.float64)
    maps[0, 1:4, 2:7], maps[1, 4:7, 1:5] = 1, 1
    sinograms = torch.tensordot(dictionary.spectra[[1, 3]].T.double(), projector(maps), 1)
    return sinograms, projector, dictionary


def noisy(sinograms):
    return sinograms + 5 * torch.randn(sinograms.shape, generator=torch.Generator().manual_seed(0))


def residual(result, sinograms, projector):
    misfit = sinograms - torch.tensordot(result.spectra.T, projector(result.maps), 1)
    return float(misfit.norm() / sinograms.norm())


@pytest.mark.parametrize("seed", range(3))
def test_disks_are_named_from_a_random_start(disks, seed):
    config = compose_config(*DISKS, f"seed={seed}")
    result = stages.solve(config, disks)
    scores = stages.score(config, disks, result)
    assert [result.materials[index] for index in scores.matching] == disks.true_materials
    assert scores.psnr >= 31 and not result.warnings


def test_the_reduced_running_sum_is_the_printed_one_with_its_sign_corrected(scan):
    sinograms, projector, dictionary = scan
    data = noisy(sinograms)
    problem = checked_problem(data, projector, dictionary, 2, None, None)
    method, target = aapm.start(problem, aapm.Options(rho=0.3)), data.clone()
    for _ in range(4):
        method.iterate()
        spectra = method.state["coefficients"] @ problem.atoms
        misfit = data - torch.tensordot(spectra.T, projector(method.state["maps"]), 1)
        target += 0.3 * misfit
        assert float(method.state["residual"]) == pytest.approx(float(misfit.norm() / data.norm()))
    assert len(method.state["target"]) == len(dictionary) < len(data)
    torch.testing.assert_close(
        method.state["coefficients_image"] @ method.state["target"], spectra @ target.flatten(1)
    )


def test_without_feedback_the_residual_never_rises(scan):
    result = adj.reconstruct(noisy(scan[0]), *scan[1:], 2, "aapm", rho=0, check_every=1, max_iterations=30)
    assert np.diff(result.history["residual"]).max() <= 1e-12


def test_the_iterate_of_least_residual_is_returned(scan):
    data, residuals = noisy(scan[0] / 2), []

    def until_it_rises(status):
        residuals.append(status.residual)
        return status.residual <= 1.01 * min(residuals)

    options = {"rho": 2.5, "check_every": 1, "max_iterations": 40, "callback": until_it_rises}
    result = adj.reconstruct(data, *scan[1:], 2, "aapm", **options)
    assert result.stop_reason == "callback"
    assert residual(result, data, scan[1]) == pytest.approx(min(residuals))


def test_both_stopping_rules(scan):
    exact = adj.reconstruct(*scan, 2, "aapm", residual_tolerance=1e-3)
    assert exact.stop_reason == "residual" and residual(exact, *scan[:2]) < 1e-3
    assert sorted(exact.materials) == ["Kr", "Zr"]
    still = adj.reconstruct(noisy(scan[0]), *scan[1:], 2, "aapm", rho=0, change_tolerance=1e-3)
    assert still.stop_reason == "converged" and still.history["change"][-1] < 1e-3


@pytest.mark.parametrize("row_sum", ["equal", "at_most"])
def test_results_keep_to_their_sets(scan, row_sum):
    result = adj.reconstruct(scan[0] / 20, *scan[1:], 3, "aapm", row_sum=row_sum, max_iterations=10)
    rows = result.coefficients.sum(1)
    assert result.maps.min() >= 0 and result.maps.sum(0).max() <= 1 + 1e-9
    assert result.coefficients.min() >= 0 and max(rows.max(), result.coefficients.sum(0).max()) <= 1 + 1e-9
    assert torch.allclose(rows, torch.ones_like(rows)) == (row_sum == "equal")


def test_a_blend_is_not_passed_off_as_an_entry(scan):
    _, projector, dictionary = scan
    blend = dictionary.spectra.mean(0)[:, None, None] * projector(torch.ones(8, 9))
    with pytest.warns(adj.AdjustWarning, match="are blends"):
        adj.reconstruct(blend, projector, dictionary, 1, "aapm", max_iterations=20)
