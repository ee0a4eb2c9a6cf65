"""Measuring after the solve, and many scans in one table."""

import csv
import json
from pathlib import Path

import numpy as np
import PIL.Image
import pytest

import adjust_torch as adj
from adjust_torch.cli import job, measure, study

ENERGIES, ANGLES = np.linspace(25, 60, 8), np.arange(30) * np.pi / 30
KEYS = ["solver.materials=[water,I]", "dictionary.attenuation=density", "device=cpu"]
ROD = np.hypot(*np.mgrid[-11.5:12, -15.5:8]) < 2.3
MUSCLE = np.hypot(*np.mgrid[-11.5:12, -6.5:17]) < 2.3


def write_scan(name, mg_per_ml):
    """Counts behind a disc of water with a rod of iodine, from the lengths of their chords."""
    water, iodine = adj.Dictionary.from_materials(["water", "I"], ENERGIES, attenuation="density").spectra

    def chords(x, radius):
        return 2 * np.sqrt((radius**2 - (np.arange(24) - 11.5 - x * np.cos(ANGLES[:, None])) ** 2).clip(0))

    attenuation = np.multiply.outer(water, chords(0, 10.2))
    attenuation += np.multiply.outer(iodine, mg_per_ml / 1000 * chords(4, 4.2))
    counts = np.random.default_rng(0).poisson(1e4 * np.exp(-np.asarray(attenuation)))
    np.savez(name, counts=counts, flat=np.full(8, 1e4), angles=ANGLES, energies=ENERGIES, detector_spacing=1)


def rows_of(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(autouse=True)
def files(command, monkeypatch):
    monkeypatch.setattr("adjust_torch.cli.outputs._write_pictures", lambda *_: None)
    write_scan("day0.npz", 0)
    write_scan("day3.npz", 10)
    np.save("labels.npy", ROD + 2 * MUSCLE)
    Path("names.csv").write_text("1,tumour\n2,muscle\n")
    Path("scans.csv").write_text("scan,labels,day\nday0.npz,labels.npy,0\nday3.npz,labels.npy,3\n")


def test_measuring_afterwards_agrees_with_regions_and_needs_no_scan(command, capsys):
    words = ["data=file", "data.path=day3.npz", *KEYS, "output_dir=out"]
    assert command(*words, "regions=labels.npy", "region_names=names.csv") is None
    Path("day3.npz").unlink()
    solved = capsys.readouterr().out
    assert measure.main(["out", "labels.npy", "region_names={1:tumour,2:muscle}", "--csv", "later.csv"]) == 0
    table, verdict, _ = capsys.readouterr().out.replace("\nWrote", "\n\n").split("\n\n")
    assert table in solved and verdict in solved and verdict.startswith("GREEN: Given water and I")
    assert rows_of("later.csv") == rows_of("out/regions.csv")

    found, (_, iodine, *_) = adj.measure(adj.load_result("out/result.h5"), {"a": ROD}), rows_of("later.csv")
    assert (iodine["region"], iodine["material"], iodine["unit"]) == ("tumour", "I", "mg/ml")
    assert 1000 * found["a"]["I"].error == pytest.approx(float(iodine["standard error"]), rel=1e-5)
    assert abs(float(iodine["mean"]) - 10) < 3 * float(iodine["standard error"]) < 3

    np.save("other.npy", np.ones((8, 8)))
    for words, cause in [
        (["out", "other.npy"], "but the grid is (24, 24)"),
        (["out", "labels.npy", "--csv", "later.csv"], "later.csv"),
        (["out", "solver=quick"], "takes a result, one label file"),
        (["labels.npy"], "as a result"),
    ]:
        assert measure.main(words) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert cause in line


@pytest.mark.parametrize("release", ["0.1.0", "e071153"])
def test_a_file_of_an_earlier_release_gives_means_and_says_why_it_has_no_errors(release, capsys):
    folder = Path(__file__).parents[1] / "released" / f"run_{release}"
    box = "regions={box:{rows:[2,7],columns:[3,8]}}"
    assert measure.main([str(folder), box, "units=native", "--csv", "old.csv"]) == 0
    assert "earlier release" in (printed := capsys.readouterr().out) and "±" not in printed
    rows, maps = rows_of("old.csv"), adj.load_result(folder / "result.h5").maps
    np.testing.assert_allclose([float(row["mean"]) for row in rows], maps[:, 2:7, 3:8].mean((1, 2)), 1e-5)
    assert {row["standard error"] for row in rows} == {""}


def test_a_study_gives_one_table_and_solves_each_scan_once(monkeypatch, capsys):
    words = ["scans.csv", *KEYS, "region_names=names.csv"]
    assert study.main(words) == 0
    rows = {(row["scan"], row["region"], row["material"]): row for row in rows_of("scans_results/study.csv")}
    assert len(rows) == 8 and {row["verdict"] for row in rows.values()} == {"green"}
    for (scan, region, material), row in rows.items():
        true = 1 if material == "water" else 10 * ((scan, region) == ("day3", "tumour"))
        assert abs(float(row["mean"]) - true) < 3 * float(row["error"]) and row["day"] == scan[-1]
        assert row["unit"] == {"water": "g/ml", "I": "mg/ml"}[material]
    assert PIL.Image.open("scans_results/study.png").width > 1000
    assert json.loads(Path("scans_results/day3/summary.json").read_text())["scan"] == "day3.npz"

    monkeypatch.setattr(job, "run_job", lambda *_: pytest.fail("solved again"))
    monkeypatch.setattr(study, "_write_plot", lambda *_: False)
    np.save("labels.npy", MUSCLE)
    Path("day0.npz").unlink()
    assert study.main(words) == 0
    again = rows_of("scans_results/study.csv")
    assert len(again) == 4 and again[-1]["mean"] == rows["day3", "muscle", "I"]["mean"]
    assert study.main([*words, "solver.tv_weight=2"]) == 1
    assert "before a change of solver.tv_weight" in capsys.readouterr().err
    write_scan("day3.npz", 5)
    assert study.main(words) == 1 and "a change of the data file" in capsys.readouterr().err


def test_a_scan_that_fails_is_a_row_and_spares_the_others(monkeypatch, capsys):
    monkeypatch.setattr(study, "_write_plot", lambda *_: False)
    Path("day0.npz").write_bytes(b"PK")
    Path("scans.csv").write_text("scan,labels\nday0.npz,labels.npy\nlost.npz,\nday3.npz,labels.npy\n")
    assert study.main(["scans.csv", *KEYS]) == 1
    assert "2 of 3 scans failed" in capsys.readouterr().err
    damaged, lost, *solved = rows_of("scans_results/study.csv")
    assert damaged["verdict"] == lost["verdict"] == "failed" and damaged["mean"] == ""
    assert "day0.npz" in damaged["note"] and "lost.npz" in lost["note"]
    assert [row["verdict"] for row in solved] == ["green"] * 4


def test_a_material_that_one_scan_lacks_keeps_its_row():
    assert study.main(["scans.csv", "dictionary.materials=[water,I,Gd]", *KEYS[1:]]) == 0
    rows = {(row["scan"], row["region"], row["material"]): row for row in rows_of("scans_results/study.csv")}
    assert len(rows) == 8 and float(rows["day3", "1", "I"]["mean"]) > 9
    absent = rows["day0", "1", "I"]
    assert absent["mean"] == "" and "No I was found" in absent["note"] and "unseen" in absent["note"]
