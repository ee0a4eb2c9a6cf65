from functools import partial

import pytest
import torch

from adjust_torch.diagnostics import timing
from benchmarks import common, projectors
from benchmarks.projectors_cases import ASTRA, CSR, OURS, PEAK, Case
from benchmarks.projectors_report import Measurements, tables


def rows_of(text):
    return [
        [cell.strip() for cell in line.strip("|").split("|")] for line in text.splitlines() if "|" in line
    ]


def test_the_command_sweeps_everything_and_writes_a_table_and_a_plot(tmp_path):
    pytest.importorskip("astra")
    pytest.importorskip("skimage")
    sweeps = (
        "--base 32 12 8 --sizes 16 32 --views 6 --maps 1 --channels 60 --budget 0 --rounds 1 --devices cpu"
    )
    projectors.main([*sweeps.split(), "--output", str(tmp_path)])
    text = (tmp_path / "projectors.md").read_text(encoding="utf-8")
    passes = [row for row in rows_of(text) if len(row) == 10 and row[4] == "cpu"]
    assert {row[0] for row in passes} == {"parallel", "fan", "parallel3d", "cone"}
    assert all(passes[0]) and f"| {ASTRA} " in text and f"| {CSR} " in text
    assert common.hardware() in text and rows_of(text)[-1][:4] == ["32²", "12", "60", "cpu"]
    assert (tmp_path / "projectors.png").read_bytes().startswith(b"\x89PNG")


def test_ratios_and_shares_follow_from_the_timings():
    base, large = Case("parallel", 100, 50, 2), Case("parallel", 200, 50, 2)
    # The machine slows down from round to round, and the ratios within a round do not see it.
    drift = common.Timing((1.0, 2.0, 4.0))
    found = {
        OURS: drift * 0.01,
        ASTRA: common.Timing((0.8, 1.5, 2.0)),
        CSR: drift * 0.015,
        PEAK: drift * 1e-3,
    }
    seconds = {(base, "cpu"): found, (large, "cpu"): {OURS: drift * 0.08, PEAK: drift * 4e-3}}
    text = tables(Measurements("", base, {"size": [base, large]}, seconds))
    assert [row[1:] for row in rows_of(text)[2:6]] == [
        ["75 (50–80)", "≥ 70", "yes"],
        ["0.1 (0.1–0.1)", "≥ 0.35", "no"],
        ["1.5 (1.5–1.5)", "≥ 2", "no"],
        ["2", "< 1.5", "no"],
    ]
    assert rows_of(text)[8][5:7] == ["20 (10–40)", "10 (10–10)"]
    assert "2 (1–4) G multiply-adds" in text  # A million samples each way, at two multiply-adds a sample.


def test_contenders_take_turns_and_the_gpu_is_waited_for_before_the_clock_is_read(monkeypatch):
    events = []
    monkeypatch.setattr(torch.cuda, "synchronize", lambda _: events.append("wait"))
    monkeypatch.setattr(timing.time, "perf_counter", lambda: events.append("clock") or len(events))
    found = common.interleaved({name: partial(events.append, name) for name in "ab"}, 2, torch.device("cuda"))
    turns = [event for name in "abab" for event in ("wait", "clock", name, "wait", "clock")]
    assert events == ["a", "b", *turns] and found["b"].rounds == (3, 3)


def test_peak_memory_is_the_childs_own():
    pytest.importorskip("resource")
    idle, busy = (common.measure_python("-c", f"b'x' * {size}")[1] for size in (1, 100_000_000))
    assert idle < 60e6 and busy - idle == pytest.approx(100e6, rel=0.1)
