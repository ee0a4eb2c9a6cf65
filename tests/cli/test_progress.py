import re
from pathlib import Path

import numpy as np
import pytest
import tifffile

from adjust_torch.cli.progress import Bar
from adjust_torch.pipeline import forecast
from adjust_torch.pipeline.solve import call_solver
from adjust_torch.solvers import Status


@pytest.fixture
def bar():
    """On a clock that the test sets."""
    bar = Bar(clock=lambda: bar.now)
    bar.now, bar.tolerance = 0.0, 1e-3
    return bar


def iterate(bar, changes):
    """Five iterations of a second each to a report."""
    for report, change in enumerate(changes, start=1):
        bar.now = 5.0 * report
        bar.iterate(Status(5 * report, 300, 0.1, dict, change))


def test_the_time_left_follows_the_pace_since_a_resume(bar):
    bar.advance("solving", 4, 10)
    bar.now = 60
    bar.advance("solving", 6, 10)
    bar.now = 70
    assert bar.line() == " 60% |######    | solving: 01:10, about 01:50 left"


def test_a_stage_without_steps_shows_the_forecast(bar):
    bar.advance("naming the materials", 0, None)
    bar.now, bar.deadline = 5, 125
    assert bar.line() == "naming the materials: 00:05, about 02:00 left in all"


def test_a_solve_is_expected_to_end_where_its_change_meets_the_tolerance(bar):
    iterate(bar, [1e-3 * (60.5 / iteration) ** 2 for iteration in (5, 10, 15, 20)])
    assert "about 00:41 left, iteration 20" in bar.line()


def test_the_first_report_gives_a_usual_end_and_not_the_latest(bar):
    iterate(bar, [0.016])
    bar.now = 6.0
    bar.stepped(6, 300)
    assert bar.line().startswith(" 30% ") and "about" in bar.line()


def test_a_solve_shows_its_pace_before_the_first_report(bar):
    bar.advance("solving", 0, None)
    for iteration in (1, 2, 3):
        bar.now = 60.0 * iteration
        bar.stepped(iteration, 300)
    bar.now += 0.5
    assert bar.line() == " 20% |##        | solving: 03:00, about 11:59 left, iteration 3"


@pytest.mark.parametrize(("changes", "stage"), [([1e-4] * 2, "solving"), ([1e-4] * 3, "testing the fit")])
def test_the_test_of_fit_follows_the_last_iteration(bar, changes, stage):
    iterate(bar, changes)
    assert stage in bar.line()


@pytest.mark.parametrize("changes", [[None] * 5, [1e-1, 1e-2, 1.1e-3, 1.2e-3, 1.3e-3]], ids=["none", "stall"])
def test_a_solve_that_shows_no_end_gets_its_longest_time(bar, changes):
    iterate(bar, changes)
    assert "at most 04:35 left" in bar.line()


def test_the_iterations_of_a_slab_fill_its_step(bar):
    bar.advance("solving", 0, 4)
    iterate(bar, [None] * 30)
    assert bar.line().startswith(" 12% ") and "17:30 left" in bar.line()


@pytest.fixture
def given(tiny):
    return [*(word for word in tiny if not word.startswith("solver")), "solver.materials=[Se,Zr]"]


def test_a_long_run_gets_a_forecast_and_first_writes_a_preview(command, given, monkeypatch, capsys):
    monkeypatch.setattr(forecast, "_LARGE_RAYS", 0)
    monkeypatch.setattr(forecast, "_LONG_SECONDS", 0)
    monkeypatch.setattr(forecast, "_PROBE_SHAPE", (2, 16, 16))
    monkeypatch.setattr("adjust_torch.cli.outputs._write_pictures", lambda *_: None)
    previews = []

    def solve_and_look(inputs, method, device, callback, resume):
        def look(status):
            assert Path("out/preview/maps.png").exists()
            previews.append(tifffile.imread("out/preview/tiff/map_02_Zr.tif"))
            return callback(status)

        return call_solver(inputs, method, device, look, resume)

    monkeypatch.setattr("adjust_torch.pipeline.solve.call_solver", solve_and_look)
    assert command(*given, "output_dir=out") is None
    printed, final = capsys.readouterr().out, tifffile.imread("out/tiff/map_02_Zr.tif")
    assert re.search(r"Expect about 0.7 GB of memory, and on this machine .*\nWrote a preview", printed)
    assert 0.7 < np.corrcoef(previews[0].flat, final.flat)[0, 1] < 0.9999
    assert not Path("out/preview").exists()


def test_materials_that_cannot_be_separated_are_named_before_the_solve(command, given, monkeypatch, capsys):
    def stop(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("adjust_torch.solvers.joint.stages.choose_materials", stop)
    assert command(*given[:-1], "solver.materials=[Se,Zr,water,H2O]", "n_materials=null") == 130
    assert re.search("warning: .*water.*H2O", capsys.readouterr().err)
