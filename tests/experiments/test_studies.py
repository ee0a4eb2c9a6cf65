"""The commands that fill the manual's other tables, at a small size."""

import shutil

import pytest

from adjust_torch.errors import InputError
from experiments import gallery, vials, voltage_switching
from experiments.pages import DOCS, kept, put_table
from experiments.scanner import __main__ as scanner


@pytest.fixture
def run(tmp_path):
    """Runs a study on a copy of a page, and gives the rows of its table by their first cell."""

    def rows(study, page, table, *words):
        shutil.copy(DOCS / page, tmp_path)
        study.main([*map(str, words), "--cells", str(tmp_path / "cells"), "--docs", str(tmp_path)])
        block = (tmp_path / page).read_text("utf-8").split(f"<!-- table {table} -->")[1].split("<!--")[0]
        cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in block.strip().splitlines()[2:]]
        return {row[0]: row[1:] for row in cells}

    return rows


def test_an_outcome_is_made_once_unless_it_is_to_be_redone(tmp_path):
    count = iter(range(9)).__next__
    assert [kept(tmp_path / "new", "5%, a/b", count, redo) for redo in (False, False, True)] == [0, 0, 1]


def test_a_table_replaces_only_its_own_block(tmp_path):
    page, others = tmp_path / "page.md", "<!-- end -->\nText\n<!-- table b -->\nKept\n<!-- end -->\n"
    page.write_text("<!-- table a -->\nOld\n" + others)
    put_table(page, "a", ["one"], [["two"]])
    assert page.read_text() == "<!-- table a -->\n\n| one |\n| --- |\n| two |\n\n" + others
    with pytest.raises(InputError, match="no markers for the table c"):
        put_table(page, "c", ["one"], [])


def test_the_gallery_sets_the_mouse_beside_its_truth(run, tmp_path, monkeypatch):
    monkeypatch.delitem(gallery.COMPARED, "rock")
    words = ["size=64", "views=60", "geometry.pixel_size=0.5", "solver=quick"]
    true, found, unit = run(gallery, "gallery.md", "gallery", *words)["Mouse: I in the heart"]
    assert (true, unit) == ("12.00", "mg/ml") and float(found.split()[0]) == pytest.approx(12, abs=1.5)
    assert (tmp_path / "pictures" / "mouse.png").read_bytes().startswith(b"\x89PNG")


def test_voltages_are_compared_in_mg_per_ml(run):
    words = ["size=32", "views=120", "geometry.pixel_size=1.2", "solver.max_iterations=20"]
    rows = run(voltage_switching, "results.md", "switching", *words)
    assert list(rows) == ["Matched", "Taking turns"] and 0.01 < float(rows["Matched"][2]) < 2


def test_a_scanner_gets_its_row(run, reference_data, monkeypatch):
    monkeypatch.setattr(scanner, "CASES", {"CZT": scanner.CASES["CZT"]})
    right, _, _, worst = run(scanner, "scanner.md", "scanners", reference_data, "--seeds", 1)["CZT"]
    assert right == "1" and float(worst) < 1


def test_the_vials_are_compared_with_least_squares(run, reference_data, monkeypatch):
    monkeypatch.setattr(vials, "MODELS", {"Given": (None, [])})
    folder = reference_data / "vials_photon_counting"
    names, _, *differences = run(vials, "scanner.md", "vials", folder, "--coarseness", 6)["Given"]
    assert names == "water, I, Ba, Gd" and max(abs(float(one.split("%")[0])) for one in differences) < 15
