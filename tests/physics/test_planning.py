import math
from itertools import combinations

import numpy as np
import pytest
import xraylib

import adjust_torch as adj
from adjust_torch.cli.plan import main

NAMES, THROUGH = ["H2O", "I", "Au"], {"H2O": 30}
# An explicit sensor, since the usual one follows from the width of the bins.
SENSOR = {"filters": {"Al": 2.0}, "resolution": 6.0, "charge_sharing": 0.8}


def counting(edges):
    return adj.Scanner.from_datasheet(edges, 120, **SENSOR)


@pytest.fixture(scope="module")
def scanner():
    return counting([25, 45, 60, 100, 120])


def spectra_of(scanner, names):
    """1/mm for each g/ml, averaged over each cell of the spectrum."""
    kev = scanner.energies.numpy()
    fine = kev[:, None] + (kev[1] - kev[0]) * np.linspace(-0.45, 0.45, 10)
    return np.array([np.vectorize(xraylib.CS_Total_CP)(name, fine).mean(1) for name in names]) / 10


def spread_of_estimates(signals, response, spectra, amounts):
    """Of the amounts that Gauss-Newton finds for each row of signals."""
    found, weights = np.tile(amounts, (len(signals), 1)), 1 / signals.std(0)
    for _ in range(4):
        passed = np.exp(-found @ spectra)
        slopes = np.stack([-(passed * one) @ response.T for one in spectra], -1) * weights[:, None]
        found += (np.linalg.pinv(slopes) @ ((signals - passed @ response.T) * weights)[..., None])[..., 0]
    return found.std(0)


def test_the_bound_is_the_noise_of_simulated_counts(scanner):
    plan = adj.plan_scan(scanner, NAMES, through=THROUGH, photons=1e6)
    response, spectra = 1e6 * scanner.response.numpy(), spectra_of(scanner, NAMES)
    counts = np.random.default_rng(0).poisson(response @ np.exp(-30 * spectra[0]), (4000, 4))
    spread = spread_of_estimates(counts, response, spectra, [30.0, 0, 0])
    np.testing.assert_allclose(list(plan.noise.values()), spread, rtol=0.04)
    np.testing.assert_allclose(plan.counts, counts.mean(0), rtol=1e-3)


def test_an_integrating_detector_has_the_noise_of_its_photons_energies():
    tubes = adj.Scanner.from_tubes([{"kvp": 60, "filters": {"Al": 1}}, {"kvp": 120, "filters": {"Cu": 0.3}}])
    plan = adj.plan_scan(tubes, ["H2O", "Ca"], through=THROUGH, photons=1e6)
    kev, spectra = tubes.energies.numpy(), spectra_of(tubes, ["H2O", "Ca"])
    photons = tubes.response.numpy() / kev
    photons *= 1e6 / photons.sum()
    signals = (
        np.random.default_rng(0).poisson(photons * np.exp(-30 * spectra[0]), (4000, *photons.shape)) @ kev
    )
    spread = spread_of_estimates(signals, photons * kev, spectra, [30.0, 0])
    np.testing.assert_allclose(list(plan.noise.values()), spread, rtol=0.04)
    assert plan.best_bin_edges is None


@pytest.mark.parametrize("best_for", [None, "Au"])
def test_no_thresholds_beat_the_best(scanner, best_for):
    plan = adj.plan_scan(scanner, NAMES, through=THROUGH, photons=1e6, best_for=best_for)
    fine = counting(edges := [*range(25, 116, 3), 120])
    spectra = spectra_of(fine, NAMES)
    sums = (
        1e6
        * fine.response.numpy()
        * np.exp(-30 * spectra[0])
        @ np.vstack([np.ones(spectra.shape[1]), spectra]).T
    )
    below = np.vstack([np.zeros(4), sums.cumsum(0)])
    tried = np.array([(*some, len(edges) - 1) for some in combinations(range(len(edges) - 1), 4)])
    bins = np.diff(below[tried], axis=1)
    information = np.einsum("ncm,nck->nmk", bins[..., 1:] / bins[..., :1], bins[..., 1:])
    noises = np.sqrt(np.linalg.inv(information).diagonal(axis1=1, axis2=2))
    wanted = slice(None) if best_for is None else slice(2, 3)
    best, present = (np.array(list(one.values())) for one in (plan.best_noise, plan.noise))
    assert 0.9 < best[wanted].prod() / noises[:, wanted].prod(1).min() < 1.005
    assert best[wanted].prod() < 0.85 * present[wanted].prod()

    again = counting(plan.best_bin_edges)
    count = 1e6 * again.open_signal(None).sum() / scanner.open_signal(None).sum()
    assert adj.plan_scan(again, NAMES, THROUGH, float(count)).noise == pytest.approx(
        plan.best_noise, rel=0.02
    )


def test_what_the_bins_cannot_separate_is_infinitely_noisy(scanner):
    twins = adj.plan_scan(scanner, ["H2O", "ice:H2O@0.92", "I"], THROUGH, 1e6)
    alone = adj.plan_scan(scanner, ["H2O", "I"], THROUGH, 1e6)
    assert twins.noise == pytest.approx({"H2O": math.inf, "ice": math.inf, "I": alone.noise["I"]})
    assert twins.best_noise["I"] < twins.noise["I"]
    for names, through in (([*NAMES, "Gd", "Ca"], THROUGH), (NAMES, {"Pb": 1e4})):
        plan = adj.plan_scan(scanner, names, through, 1e6)
        assert {*plan.noise.values(), *plan.best_noise.values()} == {math.inf}
        assert plan.best_bin_edges == plan.bin_edges


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"photons": 0}, "positive count"),
        ({"through": {"H2O": -1}}, "0 or more"),
        ({"through": 30}, "millimetres"),
        ({"through": {"C7H9N": 3}}, "density"),
        ({"best_for": ["Gd"]}, "Gd"),
    ],
)
def test_bad_input_is_refused(scanner, change, message):
    with pytest.raises(adj.InputError, match=message):
        adj.plan_scan(scanner, NAMES, **{"through": THROUGH, "photons": 1e6} | change)


def test_the_command_prints_the_plan_of_a_datasheet_or_a_file(scanner, tmp_path, capsys):
    scanner.save(tmp_path / "scanner.h5")
    plan, common = (
        adj.plan_scan(scanner, NAMES, THROUGH, 1e6),
        "H2O I Au --through H2O=10 H2O=20 --photons 1e6",
    )
    sheet = "--edges 25 45 60 100 120 --kvp 120 --filters Al=2 --resolution 6 --charge-sharing 0.8"
    for words in (sheet.split(), ["--scanner", str(tmp_path / "scanner.h5")]):
        assert main([*common.split(), *words]) == 0
        printed = " ".join(capsys.readouterr().out.split())
        assert f"Au {plan.noise['Au']:.3g} {plan.best_noise['Au']:.3g}" in printed
        assert " ".join(f"{edge:g}" for edge in plan.best_bin_edges) in printed
    assert main([*common.split(), "--kvp", "120"]) == 1 and "--edges" in capsys.readouterr().err
