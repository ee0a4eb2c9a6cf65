import json
import shutil

import pytest

from adjust_torch.cli.config import CONFIG_DIR
from adjust_torch.errors import InputError
from experiments.pages import DOCS
from experiments.paper.__main__ import main
from experiments.paper.cases import CASES

TINY = ["size=16", "views=12"]


def run(folder, *words):
    main([*words, "--cells", str(folder)])


def cell(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


def row(folder, *start):
    lines = (folder / "results.md").read_text("utf-8").splitlines()
    rows = [tuple(entry.strip() for entry in line.split("|")[1:-1]) for line in lines]
    return next(row for row in rows if row[: len(start)] == start)


def test_a_capped_cell_goes_on_to_the_result_of_an_unbroken_run(tmp_path, capsys):
    words = [*TINY, "+aapm_iterations=30", "--cases", "thorax", "--solvers", "aapm"]
    run(tmp_path, *words, "--cap", "10")
    assert "AAPM paused at 10" in row(tmp_path, "Thorax")[-1]
    first = cell(tmp_path, "thorax-aapm")
    run(tmp_path, *words, "--cap", "10")
    assert cell(tmp_path, "thorax-aapm") == first

    run(tmp_path, *words)
    resumed = cell(tmp_path, "thorax-aapm")
    assert not list(tmp_path.glob("*.h5")) and "paused" not in row(tmp_path, "Thorax")[-1]
    assert resumed["iterations"] == 30
    run(tmp_path, *words, "--redo")
    redone = cell(tmp_path, "thorax-aapm")
    assert redone["cpu_seconds"] != resumed["cpu_seconds"]
    assert (redone["psnr"], redone["history"]) == (resumed["psnr"], resumed["history"])
    assert capsys.readouterr().out.count("thorax aapm:") == 3
    with pytest.raises(InputError, match="Choose another folder"):
        run(tmp_path, "size=20", "--cases", "thorax")


def test_the_page_keeps_its_text_and_earlier_rows_and_says_what_falls_short(tmp_path):
    page = tmp_path / "results.md"
    page.write_text(
        "Before\n<!-- table adjust -->\n<!-- end -->\n<!-- table others -->\n<!-- end -->\nAfter\n"
    )
    run(tmp_path, *TINY, "--cases", "disks", "--solvers", "nnls")
    measured, saved = row(tmp_path, "Disks")[5], cell(tmp_path, "disks-nnls")
    assert measured == f"{saved['psnr']:.2f}/{saved['ssim']:.4f}"
    assert row(tmp_path, "Disks", "RU")[2:4] == ("19.50/0.8970", "not run")

    (tmp_path / "disks-nnls.json").unlink()
    for solver, psnr, ssim in (("adjust", 33.0, 0.9925), ("ru", 19.5, 0.5), ("ur", 30.0, 1.0)):
        (tmp_path / f"disks-{solver}.json").write_text(
            json.dumps(saved | {"psnr": psnr, "ssim": ssim, "grade": "amber"})
        )
    run(tmp_path, "--page-only", "--page", str(page))
    assert row(tmp_path, "Disks")[3:6] == ("33.00†/0.9925", "not run", measured)
    assert row(tmp_path, "Disks")[-1] == "default amber"
    assert row(tmp_path, "Disks", "RU")[3] == "19.50/0.5000†"
    assert row(tmp_path, "Disks", "UR")[3] == "30.00/1.0000"
    assert page.read_text("utf-8").startswith("Before\n") and page.read_text("utf-8").endswith("After\n")


def test_mixed_disks_report_how_far_the_mixtures_are_off(tmp_path):
    run(tmp_path, "size=64", "views=60", "--cases", "mixed_disks", "--solvers", "nnls")
    assert 0.01 < cell(tmp_path, "mixed_disks-nnls")["mixture_error"] < 0.1


def test_the_authors_thorax_has_the_layout_of_ours(reference_data):
    from adjust_torch.cli.config import compose_config
    from adjust_torch.phantoms import make_phantom
    from experiments.paper.authors_thorax import authors_inputs

    config = compose_config("+experiment=thorax", "phantom.pixelated=true", "size=128", "views=4")
    theirs = authors_inputs(config, reference_data / "adjust_authors").phantom.rasterise((512, 512))
    assert (100 * theirs.mean((1, 2))).tolist() == pytest.approx([0.6, 0.3, 11.6, 1.6, 9.9], abs=0.06)
    assert (theirs * make_phantom("thorax").rasterise((512, 512))).sum() > 0.9 * theirs.sum()


def test_the_manual_shows_its_stored_figures_for_every_case(tmp_path):
    for name in ("results.md", "results.csv"):
        shutil.copy(DOCS / name, tmp_path)
    run(tmp_path, "--page-only", "--page", str(tmp_path / "results.md"))
    page = (tmp_path / "results.md").read_text("utf-8")
    assert page == (DOCS / "results.md").read_text("utf-8") and "not run" not in page
    for case in CASES:
        experiment = case.words.split()[0].removeprefix("+experiment=")
        assert (CONFIG_DIR / "experiment" / f"{experiment}.yaml").exists()


def test_mistakes_are_named(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'disks'"):
        run(tmp_path, "--cases", "discs")
    (tmp_path / "notes.md").write_text("Mine")
    with pytest.raises(InputError, match="no markers"):
        run(tmp_path, "--page-only", "--page", str(tmp_path / "notes.md"))
    (tmp_path / "disks-ru.json").write_text("{")
    with pytest.raises(InputError, match="damaged"):
        run(tmp_path, "--page-only", "--page", str(tmp_path / "new.md"))
