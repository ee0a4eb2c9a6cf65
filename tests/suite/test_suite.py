"""The benchmark: its scans, its scores and its command."""

import json
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from adjust_torch.cli import benchmark
from adjust_torch.suite.cases import FORMS, FULL, SHORT, VERSION
from adjust_torch.suite.jobs import Entrant, Trial
from adjust_torch.suite.rows import ROWS, load_rows
from adjust_torch.suite.table import tables

CPU, ROOT = torch.device("cpu"), Path(__file__).parents[2]
TINY = replace(SHORT, size=16, views=16, cases=["mory/wide/high"], most_iterations=2)
calls = []


def ones(problem, stop_at=None):
    calls.append(problem)
    if len(calls) == stop_at:
        raise KeyboardInterrupt
    return torch.ones(len(problem.dictionary), *problem.projector.geometry.shape)


def broken(problem):
    raise ZeroDivisionError("no | luck\nat all")


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(FORMS, "short", TINY)
    calls.clear()
    return lambda *words: benchmark.main([*words, "--out", "out"])


@pytest.mark.parametrize(
    ("case", "attenuation", "photons"),
    [
        ("disks/narrow/medium", 0.42614, 16667),
        ("shepp_logan/narrow/high", 0.45778, 1.6667e05),
        ("thorax/wide/low", 0.89682, 16667),
        ("mory/wide/medium", 1.0168, 2e05),
        ("mouse/wide/low", 0.35656, 12500),
        ("mouse/flawed/high", 0.30883, 1.25e06),
        ("rock/wide/medium", 0.82177, 1.25e05),
        ("mixed_disks/wide/high", 1.1541, 1e06),
        ("rock/flawed/low", 0.5636, 12500),
    ],
)
def test_the_scans_are_those_of_this_version(case, attenuation, photons):
    """If one has changed on purpose, raise the version, and run the manual's table again."""
    scan = Trial.of(SHORT, case, 0).inputs
    assert VERSION == 1 and float(scan.sinograms.mean()) == pytest.approx(attenuation, rel=1e-3)
    assert float(scan.photons.mean()) == pytest.approx(photons, rel=1e-3)


def test_the_truth_explains_the_scan_at_the_edges_too():
    trial = Trial.of(replace(TINY, size=24), "disks/narrow/high", 0)
    maps, scan = torch.stack(list(trial.truth.values())), trial.inputs
    spectra = scan.dictionary.select(list(trial.truth)).spectra
    assert ((maps > 0) & (maps < 1)).any()
    assert torch.tensordot(spectra.T, scan.projector(maps), 1).mean() == pytest.approx(
        float(scan.sinograms.mean()), rel=0.01
    )


def test_maps_are_scored_by_name_in_mg_per_ml_and_the_solver_sees_no_truth():
    trial = Trial.of(replace(TINY, size=24), "mouse/wide/high", 1)
    assert list(trial.truth) == ["water", "bone", "I", "Au"] and 1 < trial.truth["water"].max() < 1.07

    def nearly(problem):
        assert problem.regions is problem.n_materials is None and len(problem.dictionary) == 15
        water, bone, iodine, gold = trial.truth.values()
        maps = {"water": water / 4, "fat": 3 * water / 4, "bone": bone + 0.002, "I": iodine, "W": gold}
        return [maps.get(name, 0 * water) for name in problem.dictionary.names]

    row = trial.row(Entrant.of("nearly", nearly, {}, TINY), CPU)
    gold = 1000 * float(trial.truth["Au"].square().mean().sqrt())
    assert row.errors == pytest.approx({"water": 0, "bone": 2, "I": 0, "Au": gold}, abs=1e-3)
    assert (row.told, row.names_right, row.is_named_right) == ("nothing", 3, False)
    other = replace(row, seed=0, errors=row.errors | {"bone": 4.0}, names=list(trial.truth), grade="green")
    text = tables([replace(row, grade="amber"), other], replace(TINY, cases=[row.case]))
    cells = [[cell.strip() for cell in line.split("|")] for line in text.splitlines() if "`nearly` " in line]
    assert cells[0][3:6] == ["2 of 2", "1", "1"]
    assert cells[1][3:5] == ["7/8, 1 false", "0/2"] and cells[1][6].split() == ["3.0", "±", "1.4"]


@pytest.mark.parametrize(
    ("solver", "options", "told", "cap"),
    [
        ("adjust", {}, "nothing", None),
        ("adjust", {"told": "materials"}, "materials", None),
        ("ru", {}, "count", None),
        ("aapm", {}, "count", 300),
        ("cai", {}, "materials", 300),
        ("cai", {"max_iterations": 900}, "materials", None),
    ],
)
def test_a_solver_is_told_the_least_that_it_needs(solver, options, told, cap):
    short, full = (Entrant.of(solver, solver, options, form) for form in (SHORT, FULL))
    assert (short.told, short.cap, full.cap) == (told, cap, None)


def test_an_interrupted_run_goes_on_and_a_failure_is_a_row(command):
    words = [f"{__name__}:broken", f"{__name__}:ones told=materials stop_at=2", "mechlem"]
    assert command(*words) == 130 and len(load_rows(Path("out"), TINY)) == 4
    assert command(*words) == 0 and len(calls) == 3
    assert calls[0].dictionary.names == ["iodine", "gadolinium", "water"]
    table = Path("out/table.md").read_text("utf-8")
    assert "seed 0, 1: ZeroDivisionError: no / luck\n" in table and "cannot run (1)" in table
    assert "`mechlem`†" in table

    def kept():
        return [line for line in Path("out", ROWS).read_text().splitlines() if "mechlem" in line]

    before = kept()
    Path("page.md").write_text("Mine.\n<!-- benchmark -->\nold\n<!-- end of benchmark -->\nMine too.\n")
    assert command(words[1], "--again", "--page", "page.md") == 0 and len(calls) == 5 and kept() == before
    page = Path("page.md").read_text("utf-8")
    assert page.startswith("Mine.\n") and page.endswith("Mine too.\n") and "mechlem" in page
    assert "\nold\n" not in page


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["nnls", "no_package:solve"], "No module named 'no_package'"),
        (["mechlem", "subsets=2"], "Quote a solver with its options"),
        (["mechlem smoothing=[1,"], "Quote a solver with its options"),
        (["mechlem subset=2"], "Did you mean 'subsets'"),
        (["nnls materials=[water]"], "told=materials"),
        (["nnls told=all"], "nothing, count, materials"),
        (["--cases", "cat/*"], "has mory/wide/high"),
        (["--page", "none.md"], "none.md"),
    ],
)
def test_a_wrong_command_gets_one_line_before_any_job(words, message, command, capsys):
    assert command(*words) == 1 and not Path("out").exists()
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_rows_of_another_version_are_kept_apart(command, capsys):
    Path("out").mkdir()
    Path("out", ROWS).write_text(text := json.dumps({"version": 0, "form": "short"}))
    assert command("nnls", "--again") == 1 and "version 0" in capsys.readouterr().err
    assert Path("out", ROWS).read_text() == text
