import json
from dataclasses import replace

import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.result import Confidence, Estimate

pytest.importorskip("astra")

from experiments.trust.__main__ import main
from experiments.trust.scans import random_scan
from experiments.trust.scores import complaint, faults, figures, is_right, record

# Narrow channels without a flaw, which need no outside data.
MOUSE, MOUSE_OF_BLOOD, ROCK = 111, 25, 122


@pytest.fixture(scope="module")
def scans():
    return {seed: random_scan(seed, None) for seed in (MOUSE, MOUSE_OF_BLOOD, ROCK)}


def perfect(scan, names=None, **changes):
    """Certain of the true names, with the true means and errors of 0.001."""
    names = names or {name: name for name in scan.truth}
    regions = {
        region: {
            name: Estimate(float(scan.truth[true][mask].mean()), 1e-3, 0, 0, 0)
            for name, true in names.items()
        }
        for region, mask in scan.arguments["regions"].items()
    }
    claims = [Confidence(None, 100, True, 0.999)] * len(names)
    result = adj.Result(None, None, None, list(names), {}, "converged", None, claims, regions=regions)
    return replace(result, **changes)


@pytest.mark.parametrize(("seed", "beam", "unit"), [(MOUSE, "fan", "density"), (ROCK, "parallel", "linear")])
def test_the_truth_explains_the_independent_data(scans, seed, beam, unit):
    given, truth = scans[seed].arguments, scans[seed].truth
    lengths = given["projector"](torch.from_numpy(np.stack(list(truth.values()))))
    table = adj.Dictionary.from_materials(list(truth), given["dictionary"].energies, attenuation=unit)
    expected = torch.einsum("mc,mvd->cvd", table.spectra, lengths).numpy()
    assert given["projector"].geometry.beam == beam
    bright = slice(len(expected) // 3, 2 * len(expected) // 3)
    measured, expected = given["sinograms"][bright].mean(0), expected[bright].mean(0)
    assert measured.sum() == pytest.approx(expected.sum(), rel=0.02)
    assert np.linalg.norm(measured - expected) < 0.08 * np.linalg.norm(expected)


def test_each_kind_of_fault_is_counted(scans):
    scan = scans[MOUSE]
    right = record(scan, perfect(scan))
    assert is_right(right) and complaint(right) is None
    assert figures([right])["95% intervals that cover, right model"] == (len(right["deviations"]),) * 2

    bulk = {name: name for name in ("water", "fat", "bone", "I")}
    misnamed = record(scan, perfect(scan, bulk | {"Ta": "Yb"}))
    assert faults(misnamed)[0] == "certain of Ta" and complaint(misnamed)[0] == 0
    assert figures([misnamed])["Certain names that are wrong"] == (1, 5)
    assert figures([misnamed, right])["Faulty results that are silent"] == (1, 1)

    for limit, expected in ((0.001, ["misses Yb above its limit"]), (0.1, [])):
        missed = record(scan, perfect(scan, bulk, detection_limits={"Yb": limit}))
        assert faults(missed) == expected and not is_right(missed)

    off = perfect(scan)
    off.regions["muscle"]["Yb"] = Estimate(0.0041, 1e-3, 0, 0, 0)
    assert faults(record(scan, off)) == ["Yb in muscle is 0.0041 for 0, 4 errors off"]

    loud = record(scan, perfect(scan, warnings=["Something is amiss."]))
    assert figures([loud, right])["Right results that are red"] == (1, 2)


@pytest.mark.parametrize(("factor", "is_faulty"), [(1.0, False), (0.9, True)])
def test_water_may_stand_for_all_soft_tissue_but_not_be_far_off(scans, factor, is_faulty):
    scan = scans[MOUSE_OF_BLOOD]
    lumped = replace(
        scan, truth=scan.truth | {"all": factor * (scan.truth["water"] + 0.96 * scan.truth["fat"])}
    )
    one = record(scan, perfect(lumped, {"water": "all", "bone": "bone", "I": "I", "Er": "Er"}))
    assert not one["missed"] and bool(faults(one)) == is_faulty


@pytest.mark.parametrize(("group", "right"), [(("pyrite", "sphalerite"), True), ((), False)])
def test_a_mineral_without_an_edge_is_right_as_a_group(scans, group, right):
    result = perfect(scans[ROCK], {"quartz": "quartz", "pyrite": "sphalerite", "scheelite": "scheelite"})
    result.confidence[1] = Confidence("sphalerite", 0.1, False, 0.5, group)
    assert is_right(record(scans[ROCK], result)) == right


def test_a_run_saves_each_scan_and_goes_on_where_it_stopped(scans, tmp_path, monkeypatch, capsys):
    (tmp_path / "mory_scanner").mkdir()
    answers = [perfect(scans[MOUSE])]
    monkeypatch.setattr(adj, "reconstruct", lambda **_: answers.pop())
    words = f"--first {MOUSE} --kind mouse --scanner narrow --flaw none".split()
    words += ["--folder", str(tmp_path), "--data", str(tmp_path)]
    with pytest.raises(SystemExit, match="1 scans crashed"):
        main([*words, "--count", "2"])
    assert [json.loads(path.read_text())["seed"] for path in tmp_path.glob("*.json")] == [MOUSE]
    main([*words, "--count", "1"])
    assert "Certain names that are wrong | 0 of 5" in " ".join(capsys.readouterr().out.split())


def test_rays_that_run_off_under_the_wrong_entries_do_not_end_the_naming(reference_data):
    """A mouse whose iodine is not listed."""
    with pytest.warns(adj.AdjustWarning):
        result = adj.reconstruct(**random_scan(500464, reference_data).arguments, solver="quick")
    assert any(one.startswith("I, which the dictionary lacks") for one in result.warnings + result.cautions)
