import pytest
import torch

from benchmarks import common, projectors
from benchmarks.projectors_cases import ASTRA, CSR, OURS, Case
from benchmarks.projectors_report import Measurements, tables


def rows_of(text):
    return [
        [cell.strip() for cell in line.strip("|").split("|")] for line in text.splitlines() if "|" in line
    ]


def test_the_command_sweeps_everything_and_writes_a_table_and_a_plot(tmp_path):
    pytest.importorskip("astra")
    pytest.importorskip("skimage")
    sweeps = "--base 32 12 8 --sizes 16 32 --views 6 --maps 1 --channels 60 --budget 0 --devices cpu"
    projectors.main([*sweeps.split(), "--output", str(tmp_path)])
    text = (tmp_path / "projectors.md").read_text(encoding="utf-8")
    passes = [row for row in rows_of(text) if len(row) == 10 and row[5] == "cpu"]
    assert {row[0] for row in passes} == {"parallel", "fan", "parallel3d", "cone"}
    assert {row[4] for row in passes} == {OURS, ASTRA, CSR, "scikit-image"}
    assert common.hardware() in text and rows_of(text)[-1][:4] == ["32²", "12", "60", "cpu"]
    assert (tmp_path / "projectors.png").read_bytes().startswith(b"\x89PNG")


def test_ratios_and_shares_follow_from_the_timings():
    base, large = Case("parallel", 100, 50, 2), Case("parallel", 200, 50, 2)
    seconds = {
        (base, OURS, "cpu"): 0.01,
        (base, ASTRA, "cpu"): 0.5,
        (base, CSR, "cpu"): 0.015,
        (large, OURS, "cpu"): 0.08,
    }
    rows = rows_of(tables(Measurements("", base, {"size": [base, large]}, seconds, {"cpu": 4e9})))
    assert [row[1:] for row in rows[2:5]] == [
        ["50", "≥ 40", "yes"],
        ["1.5", "≥ 2", "no"],
        ["2", "< 1.5", "no"],
    ]
    assert rows[7][-2:] == ["5", "10.0%"]  # A million samples each way, at two multiply-adds a sample.


def test_timings_wait_for_the_gpu_before_the_clock_is_read(monkeypatch):
    events = []
    monkeypatch.setattr(torch.cuda, "synchronize", lambda _: events.append("wait"))
    monkeypatch.setattr(common.time, "perf_counter", lambda: events.append("clock") or 0.0)
    common.best_time(lambda: events.append("call"), torch.device("cuda"), budget=0)
    assert events == ["call", "wait", "clock", "call", "wait", "clock"]


def test_peak_memory_is_the_childs_own():
    pytest.importorskip("resource")
    idle, busy = (common.measure_python("-c", f"b'x' * {size}")[1] for size in (1, 100_000_000))
    assert idle < 60e6 and busy - idle == pytest.approx(100e6, rel=0.1)
