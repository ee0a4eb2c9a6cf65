import csv
import json
import os
from pathlib import Path

import PIL.Image
import pytest

from adjust_torch.cli import gather


def rows_of(folder):
    with Path(folder, "sweep.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def test_each_job_has_its_folder_and_a_repeat_skips_the_finished(command, tiny, no_figures, capsys):
    words = ["-m", *tiny, "output_dir=out", "n_materials=9,2"]
    assert "more than the 4 entries" in command(*words)
    written = Path("out/1/result.h5").stat().st_mtime_ns  # The failure of job 0 did not stop job 1.
    refused, solved = rows_of("out")
    assert refused["n_materials"] == "9" and "more than the 4 entries" in refused["failure"]
    assert solved["psnr"] and solved["grade"] in ("amber", "red") and not solved["failure"]
    Path("out/2").mkdir()
    gather.main(["out"])
    assert f"Job 0 failed: {refused['failure']}\nNot finished: 2." in capsys.readouterr().out

    assert command(*words[:-1], "n_materials=1,2") is None
    assert Path("out/1/result.h5").stat().st_mtime_ns == written
    rows = rows_of("out")
    assert [(row["run"], row["n_materials"]) for row in rows] == [("0", "1"), ("1", "2")]
    assert float(rows[1]["psnr"]) == pytest.approx(json.loads(Path("out/1/summary.json").read_text())["psnr"])
    assert "size" not in rows[0] and "failure" not in rows[0]
    assert "already holds result.h5" in command(*words[:-1], "n_materials=2,1")


def test_the_rho_study_is_a_sweep(command, no_figures):
    small = ["size=12", "views=8", "detector.channels=10", "solver.max_iterations=10"]
    assert command("+experiment=rho", *small, "output_dir=out") is None
    rows = rows_of("out")
    assert [float(row["solver.rho"]) for row in rows] == [0, 0.001, 0.01, 0.1]
    assert len({row["residual"] for row in rows}) == 4


@pytest.mark.parametrize(
    ("plugin", "launcher", "seeds"),
    [
        ("hydra_joblib_launcher", ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"], ["0", "1"]),
        ("hydra_submitit_launcher", ["hydra/launcher=submitit_local"], ["0"]),
    ],
    ids=["joblib", "submitit"],
)
def test_launchers(command, tiny, monkeypatch, plugin, launcher, seeds):
    pytest.importorskip(f"hydra_plugins.{plugin}")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=os.pathsep)
    assert command("-m", *tiny, *launcher, f"seed={','.join(seeds)}", "output_dir=out") is None
    assert [sorted(row["materials"].split(", ")) for row in rows_of("out")] == [["Se", "Zr"]] * len(seeds)
    assert all(PIL.Image.open(f"out/{name}.png").width > 500 for name in ("sweep", "residuals", "0/maps"))


def test_gathering_nothing_or_a_damaged_run_says_so(tmp_path):
    with pytest.raises(SystemExit, match="holds no finished run"):
        gather.main([str(tmp_path)])
    (tmp_path / "summary.json").write_text('{"materials": [')
    with pytest.raises(SystemExit, match="Cannot read .*summary.json"):
        gather.main([str(tmp_path)])
