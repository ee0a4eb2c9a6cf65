"""A run under stress: a full disk, a second run, a stop, damaged files, and keys that would go unread."""

import errno
import io
import json
import os
import signal
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.cli import calibrate, job, outputs
from adjust_torch.cli.arguments import quoted
from adjust_torch.cli.config import compose_config
from adjust_torch.devices.kernels import give_triton_a_cache
from adjust_torch.errors import WriteError
from adjust_torch.io.checkpoints import load_checkpoint, save_checkpoint
from adjust_torch.scaling.store import Store
from adjust_torch.storage import owned

CPU = torch.device("cpu")


@pytest.fixture
def run(command, tiny, no_figures, monkeypatch):
    monkeypatch.setattr("adjust_torch.evaluation.report.render_report", lambda *_, **__: "")
    return lambda *words: command(*tiny, "output_dir=out", *words)


@contextmanager
def files_of_at_most(size):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


def forbid_solving(monkeypatch):
    monkeypatch.setattr(job, "solve", lambda *_: pytest.fail("solved again"))


@pytest.mark.parametrize("size", [0, 3000, 50_000])
def test_a_full_disk_spares_the_earlier_checkpoint(size, tmp_path):
    save_checkpoint(path := tmp_path / "state.h5", {"maps": torch.ones(3)}, {})
    with pytest.raises(WriteError, match="Make room"), files_of_at_most(size):
        save_checkpoint(path, {str(number): torch.ones(1000) for number in range(20)}, {})
    assert list(tmp_path.iterdir()) == [path] and load_checkpoint(path, {}, CPU)["maps"].tolist() == [1] * 3


def test_a_full_disk_at_a_result_or_a_scanner(tmp_path):
    stored = Path(__file__).parents[1] / "released" / "run_e071153"
    result = adj.load_result(stored / "result.h5")
    for save in (result.scanner.save, lambda path: adj.save_result(path, result)):
        with pytest.raises(WriteError, match="Make room"), files_of_at_most(4000):
            save(tmp_path / "file.h5")
    assert not any(tmp_path.iterdir())


def test_neither_a_checkpoint_nor_a_log_that_fails_ends_the_solve(run, monkeypatch, capsys):
    monkeypatch.setattr("adjust_torch.pipeline.solve.save_checkpoint", failing(WriteError("Disk full.")))
    full = type("Full", (io.StringIO,), {"write": failing(OSError(errno.ENOSPC, "Disk full"))})
    monkeypatch.setattr(sys, "stderr", full())
    assert run("checkpoint_seconds=0") is None
    assert capsys.readouterr().out.count("goes on without a new checkpoint. Disk full.") == 1
    assert adj.load_result("out/result.h5").history["iteration"] == [10, 20]


def test_a_result_that_does_not_fit_is_finished_elsewhere(run, monkeypatch, tmp_path):
    save = outputs.save_result

    def save_elsewhere(path, *arguments):
        (failing(WriteError("Disk full.")) if path.parent.name == "out" else save)(path, *arguments)

    monkeypatch.setattr(outputs, "save_result", save_elsewhere)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    elsewhere = run().rpartition("output_dir=")[2]
    forbid_solving(monkeypatch)
    assert run(f"output_dir={elsewhere}") is None
    assert sorted(json.loads(Path(elsewhere, "summary.json").read_text())["materials"]) == ["Se", "Zr"]


def test_a_run_that_was_stopped_while_writing_only_writes(run, monkeypatch, capsys):
    assert run("output_dir=whole") is None
    with monkeypatch.context() as patch:
        patch.setattr(outputs, "_write_pictures", failing(KeyboardInterrupt()))
        assert run() == 130 and "The result is saved" in capsys.readouterr().err
    Path("out/tiff/.partial-00.tif").touch()
    forbid_solving(monkeypatch)
    assert "already holds result.h5" in run("regions={a:{centre:[8,8],radius:3}}")
    assert run() is None

    whole, finished = (
        {path.relative_to(name): path for path in Path(name).rglob("*.*")} for name in ("whole", "out")
    )
    assert whole.keys() == finished.keys()
    for name in (name for name in whole if name.suffix in (".csv", ".tif")):
        assert whole[name].read_bytes() == finished[name].read_bytes()
    expected, found = (json.loads(one[Path("summary.json")].read_text()) for one in (whole, finished))
    assert {key for key in expected if expected[key] != found[key]} == {"seconds", "overrides"}


@pytest.mark.parametrize("fault", [lambda: signal.raise_signal(signal.SIGTERM), failing(MemoryError())])
def test_nothing_comes_between_the_solve_and_its_file(fault, run, monkeypatch):
    present = outputs.present
    monkeypatch.setattr(outputs, "present", lambda *arguments: fault() or present(*arguments))
    assert run() is not None
    assert list(Path("out").iterdir()) == [Path("out/result.h5")]


def test_one_run_owns_a_folder(run, capsys):
    with owned(Path("out")):
        assert "Another run is using out" in run("overwrite=true")
        assert calibrate.main(["data.path=slabs.npz", "scanner.kvp=90", "output_dir=out"]) == 1
        assert "Another run is using out" in capsys.readouterr().err
        assert "Another run is using out" in run()
    assert not Path("out").exists()


def test_ctrl_c_in_a_calibration(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(calibrate, "_fit_and_write", failing(KeyboardInterrupt()))
    assert calibrate.main(["data.path=slabs.npz", "scanner.kvp=90", f"output_dir={tmp_path}"]) == 130
    assert capsys.readouterr().err == "Interrupted.\n"


def zero_the_tail(path, share):
    content = path.read_bytes()
    path.write_bytes(content[: int(len(content) * (1 - share))].ljust(len(content), b"\0"))


@pytest.mark.parametrize("share", [0.01, 0.2, 0.5, 0.8, 0.95])
def test_a_checkpoint_that_ends_in_zeros_is_refused(share, tmp_path):
    save_checkpoint(path := tmp_path / "state.h5", {str(n): torch.rand(2000) + 1 for n in range(12)}, {})
    zero_the_tail(path, share)
    with pytest.raises(adj.InputError, match="is damaged"):
        load_checkpoint(path, {}, CPU)


def test_a_scanner_with_zeros_in_an_array_is_refused(tmp_path):
    adj.Scanner.from_datasheet([25.0, 40, 60, 90], kvp=90).save(path := tmp_path / "scanner.h5")
    with h5py.File(path) as file:
        largest = max((one for one in file.values() if hasattr(one, "nbytes")), key=lambda one: one.nbytes)
        middle = largest.id.get_offset() + largest.nbytes // 2
    with path.open("r+b") as file:
        file.seek(middle)
        file.write(b"\1" + bytes(63))
    with pytest.raises(adj.InputError, match="checksum"):
        adj.Scanner.load(path)


def test_damaged_parts_are_done_again(tmp_path):
    store, cores = Store(tmp_path, {}), [range(first, first + 4) for first in (0, 4, 8)]
    store.begin({"maps": 2}, (12, 8, 8))
    store.save("settings", {"weight": torch.ones(())})
    for core in cores:
        store.write("maps", torch.ones(2, 4, 8, 8), core.start)
        store.finish(core, {})
    assert store.settings() and list(store.finished()) == cores
    zero_the_tail(tmp_path / "maps.npy", 0.1)
    os.truncate(tmp_path / "done_0_4.h5", 500)
    assert store.settings() and list(store.finished()) == cores[1:2]
    os.truncate(tmp_path / "maps.npy", 1000)
    assert store.settings() is None


def test_triton_gets_a_cache_without_a_home(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    for folder, is_kept in (("cache", True), ("file/cache", False)):
        monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path / folder))
        give_triton_a_cache()
        chosen = Path(os.environ["TRITON_CACHE_DIR"])
        assert chosen.is_dir() and (chosen == tmp_path / folder) == is_kept


@pytest.fixture
def experiment(run):
    def experiment(text):
        Path("mine/experiment").mkdir(parents=True)
        Path("mine/experiment/vials.yaml").write_text(text, encoding="utf-8")
        return run("+experiment=vials", "--config-dir", "mine")

    return experiment


@pytest.mark.parametrize(
    "text",
    [
        "---\n# @package _global_\nseed: 3\n",
        "\ufeff# @package _global_\nseed: 3\n",
        "# Vials\n# @package _global_\ndefaults:\n  - override /noise: none\n",
    ],
)
def test_an_experiment_that_hydra_would_not_apply_is_refused(text, experiment):
    assert "very first line" in experiment(text)


def test_keys_that_nothing_reads_are_named(experiment, monkeypatch, capsys):
    monkeypatch.setattr(job, "run_job", lambda *_: None)
    keys = "region: null\naapm_iterations: 5\nbase: 7\nseed: ${base}\ndictionary: {atenuation: linear}\n"
    assert experiment(f"# @package _global_\n{keys}") is None
    assert capsys.readouterr().err.splitlines() == [
        "warning: Nothing reads the key 'region'. Did you mean 'regions'?",
        "warning: Nothing reads the key 'dictionary.atenuation'. Did you mean 'attenuation'?",
    ]


def test_names_and_paths_stay_as_they_were_typed(tmp_path):
    np.save(path := tmp_path / "${seed}.npy", [1])
    names = "{röhre:{label:1},'tube 1: top, left':{path:'{a:1,a:2}'},\"null\":{path:[é,'b c']}}"
    words = ["data=file", f"data.path={path}", f"regions={names}", "+data.measured.水={rows:[1,2]}"]
    config = compose_config(*quoted([*words, "output_dir=run${seed}"]))
    assert config["regions"] == {
        "röhre": {"label": 1},
        "tube 1: top, left": {"path": "{a:1,a:2}"},
        "null": {"path": ["é", "b c"]},
    }
    assert config["data"]["measured"] == {"水": {"rows": [1, 2]}}
    assert (config["data"]["path"], config["output_dir"]) == (str(path), "run0")


def test_a_name_given_twice_is_refused(run):
    assert "regions has the name 'a' twice" in run("regions={a:{rows:[1,2],columns:[1,2]},'a':{label:1}}")
