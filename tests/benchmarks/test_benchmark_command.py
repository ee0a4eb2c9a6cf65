import json
from functools import partial

import pytest
import torch

import adjust_torch as adj
from adjust_torch.diagnostics import timing
from benchmarks import common, sparse
from benchmarks.__main__ import main
from benchmarks.projectors_cases import ASTRA, BANDWIDTH, BEAMS, CSR, OURS, PEAK, TRAINING, Case
from benchmarks.report import tables
from benchmarks.worker import Row, Worker


def rows_of(text):
    return [
        [cell.strip() for cell in line.strip("|").split("|")] for line in text.splitlines() if "|" in line
    ]


def test_the_command_times_every_kind_of_job_and_says_why_one_cannot_run(tmp_path):
    pytest.importorskip("astra")
    pytest.importorskip("skimage")
    sweeps = "--base 32 12 8 --sizes --views --maps 1 --beams fan cone --channels 60 --layers 12 --cones 8"
    settings = "--solvers none adjust --budget 0 --rounds 1 --devices cpu"
    main([*sweeps.split(), *settings.split(), "--output", str(tmp_path)])
    text = (tmp_path / "benchmark.md").read_text(encoding="utf-8")
    passes = [row for row in rows_of(text) if len(row) == 12 and row[4] == "cpu"]
    assert [row[0] for row in passes] == ["parallel", "fan", "cone", "cone"] and all(passes[0][:-1])
    assert common.hardware() in text and f"| {ASTRA} " in text and f"| {CSR} " in text
    disks, training, unknown, counting = rows_of(text)[-4:]
    assert disks[:5] == ["Disks", "32²", "12", "60", "cpu"] and training[-1].startswith("loss")
    assert not unknown[5] and "Unknown solver 'none'" in unknown[-1]
    assert counting[5] and float(counting[-1].split()[5]) < 2  # mg/ml, of rods with 10 and 20
    saved = [json.loads(line) for line in (tmp_path / "benchmark.jsonl").read_text().splitlines()]
    assert [bool(row["seconds"]) for row in saved] == [True] * 6 + [False, True]
    assert (tmp_path / "benchmark.png").read_bytes().startswith(b"\x89PNG")


def test_a_case_that_takes_too_long_is_stopped():
    worker, case = Worker([OURS], 1, 1e9), Case("fan", 8, 4, 1)
    assert [worker.row(case, "cpu", limit).note for limit in (0.01, 0)] == [
        "stopped after 0 s",
        "no time was left",
    ]


@pytest.mark.parametrize("beam", BEAMS)
def test_the_sparse_matrices_are_the_projector(beam):
    projector = adj.Projector(Case(beam, 7, 5, 1).geometry())
    voxels = torch.eye(7**projector.geometry.ndim).unflatten(1, projector.geometry.shape)
    forward, back = (matrix.to_dense() for matrix in sparse.matrices(projector.geometry, common.CPU))
    torch.testing.assert_close(back, projector(voxels).flatten(1), atol=1e-5, rtol=0)
    assert torch.equal(forward, back.T)


def test_ratios_and_shares_follow_from_the_timings():
    # The machine slows down from round to round, and the ratios within a round do not see it.
    drift, step = common.Timing((1.0, 2.0, 4.0)), Case("parallel", 9, 9, 3, 16, TRAINING)
    found = {OURS: drift * 0.01, ASTRA: common.Timing((0.8, 1.5, 2.0)), CSR: drift * 0.015}
    rows = [
        Row(Case("parallel", 100, 50, 2), "cpu", found | {PEAK: drift * 1e-3, BANDWIDTH: drift * 2e-4}),
        Row(step, "other", {OURS: drift}),
        Row(step, "cpu", {OURS: drift * 7}),
    ]
    text = tables("", rows)
    assert rows_of(text)[2][5:10] == ["20 (10–40)", "10 (10–10)", "2 (2–2)", "75 (50–80)", "1.5 (1.5–1.5)"]
    assert [row[6] for row in rows_of(text)[-2:]] == ["7", ""]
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
