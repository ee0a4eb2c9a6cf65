import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch

from adjust_torch import ConeBeam, InputError, ParallelBeam
from adjust_torch.cli import job, settings
from adjust_torch.cli.config import compose_config
from adjust_torch.cli.stages import load
from adjust_torch.io.results import load_result
from adjust_torch.pipeline.job import Workplace
from adjust_torch.scaling import budget
from adjust_torch.scaling.ranks import Ranks

SIMULATED = ["+experiment=shepp_logan_3d", "size=12", "views=12", "detector.channels=30", "spectrum=none"]


@pytest.fixture
def on_disk(case, tmp_path):
    """The words that run a tiny scan from an HDF5 file, or from one TIFF file per channel."""

    def write(name, tiff=False):
        scan = case(name)
        np.save(tmp_path / "angles.npy", scan.geometry.angles)
        if tiff:
            (path := tmp_path / "scan").mkdir()
            for index, channel in enumerate(scan.sinograms.numpy()):
                tifffile.imwrite(path / f"bin_{index}.tif", channel)
        else:
            with h5py.File(path := tmp_path / "scan.h5", "w") as file:
                file["sinograms"] = scan.sinograms.numpy()
        cone = ["geometry.beam=cone", "geometry.source_origin=0.5", "geometry.origin_detector=0"]
        return [
            *("data=file", f"data.path={path}", f"data.angles={tmp_path / 'angles.npy'}"),
            *(
                "data.axes=[channels,rows,views,detectors]",
                "data.signal=attenuation",
                "data.energy_grid=[5,9]",
            ),
            *("geometry.detector_spacing=0.01", *(cone if "cone" in name else [])),
            *("dictionary.materials=[V,Cr,Mn,Fe]", "dictionary.scale=0.1", "n_materials=3"),
            *("solver.max_iterations=20", "solver.tolerance=0", "device=cpu"),
        ]

    return write


@pytest.fixture
def in_process(monkeypatch, tmp_path):
    """Runs a job here, without figures. Returns its summary and its maps."""
    for name in ("overview.overview_figure", "overview.overlay_figure", "figures.png"):
        monkeypatch.setattr(f"adjust_torch.evaluation.{name}", lambda *arguments: b"")
    monkeypatch.setattr("adjust_torch.evaluation.report.render_report", lambda *arguments, **options: "")

    def run(name, *words):
        summary = job.run_job(compose_config(*words, f"output_dir={tmp_path / name}"))
        return summary, load_result(tmp_path / name / "result.h5").maps

    return run


def torchrun(*words, **variables):
    launch = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
    launch += [
        "--rdzv-endpoint=127.0.0.1:0",
        "--local-addr=127.0.0.1",
        str(Path(__file__).with_name("rank.py")),
    ]
    variables |= {"PYTHONPATH": str(Path(__file__).parents[2]), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, *launch, *words]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, timeout=900)


def test_two_ranks_split_the_slices_and_resume_after_one_is_killed(on_disk, in_process, difference, tmp_path):
    words, out = on_disk("stack"), tmp_path / "two"
    command = [*words, f"output_dir={out}", "checkpoint_seconds=0"]
    killed = torchrun(*command, DIE_AT_ITERATION="12")
    assert killed.returncode != 0 and "error: Rank 0 of 2 has lost another rank" in killed.stderr
    assert len(list(out.glob("checkpoint_parts/*_iteration_10.h5"))) == 2 and not (out / "result.h5").exists()

    # Rank 1 would die again if it went back before its checkpoint.
    resumed = torchrun(*command, DIE_AT_ITERATION="7")
    assert resumed.returncode == 0, resumed.stderr
    assert not (out / "checkpoint_parts").exists()
    result = load_result(out / "result.h5")
    assert (result.details["split"], result.history["iteration"]) == ("slices", [5, 10, 15, 20])
    assert difference(result.maps, in_process("one", *words)[1]) < 1e-3


def test_two_ranks_split_the_views(on_disk, in_process, difference, tmp_path):
    words = on_disk("cone")
    finished = torchrun(*words, f"output_dir={tmp_path / 'two'}")
    assert finished.returncode == 0, finished.stderr
    result = load_result(tmp_path / "two" / "result.h5")
    assert (result.details["split"], result.details["ranks"]) == ("views", 2)
    assert difference(result.maps, in_process("one", *words)[1]) < 1e-3


def test_a_budget_turns_a_tiff_scan_into_slabs_with_the_same_files(
    on_disk, in_process, difference, monkeypatch, tmp_path
):
    monkeypatch.setattr(budget, "_LIBRARIES", 0)
    monkeypatch.setattr(budget, "_BLOCK_VALUES", (8000, 8000))
    words = [*on_disk("stack", tiff=True), "units=mg/ml", "monoenergetic=[40]"]
    (whole, expected), (parts, maps) = (
        in_process("one", *words),
        in_process("slabs", *words, "memory_gb=0.0044"),
    )
    assert "slabs" not in whole["details"] and parts["details"]["slabs"] > 1
    assert parts["residual"] == pytest.approx(whole["residual"], rel=1e-3)
    assert difference(maps, expected) < 1e-3
    images = sorted((tmp_path / "one" / "tiff").iterdir())
    assert len(images) == 4 and not (tmp_path / "slabs" / "checkpoint_parts").exists()
    for path in images:
        pair = (torch.from_numpy(tifffile.imread(one)) for one in (tmp_path / "slabs/tiff" / path.name, path))
        assert difference(*pair) < 1e-3


@pytest.mark.parametrize(("name", "tolerance"), [("stack", 1e-6), ("tall cone", 0.01)])
def test_a_measured_entry_comes_from_the_rays_through_its_box(on_disk, tmp_path, name, tolerance):
    words = [*on_disk(name), "+data.measured={core:{slices:[26,30],rows:[5,9],columns:[7,11],density:7}}"]
    config = compose_config(*words, "slab=40")
    in_parts = load(config, Workplace(settings.resources(config), Ranks(torch.device("cpu")), tmp_path))
    assert in_parts.source is not None
    torch.testing.assert_close(
        in_parts.dictionary.spectra, load(config).dictionary.spectra, rtol=tolerance, atol=0
    )


def test_a_simulation_in_slabs_is_scored_like_one_in_one_piece(in_process):
    words = [*SIMULATED, "solver.max_iterations=5"]
    assert in_process("slabs", *words, "slab=6")[0]["psnr"] == pytest.approx(
        in_process("one", *words)[0]["psnr"], 1e-4
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["slab=4", "solver=aapm"], "solver=aapm needs the whole scan"),
        (["slab=4", "geometry=fan"], "slab divides a volume"),
        (["slab=0"], "slab must be a positive whole number"),
    ],
)
def test_refusals_leave_nothing_behind(in_process, tmp_path, words, message):
    with pytest.raises(InputError, match=message):
        in_process("out", *SIMULATED, *words)
    assert not (tmp_path / "out").exists()


def test_another_solver_does_not_discard_an_unfinished_run(in_process, tmp_path):
    (folder := tmp_path / "out" / "checkpoint_parts").mkdir(parents=True)
    (folder / "settings.h5").touch()
    with pytest.raises(InputError, match="unfinished run of solver=adjust"):
        in_process("out", *SIMULATED, "solver=aapm")
    assert (folder / "settings.h5").exists()


def test_slabs_are_as_thick_as_the_budget_allows_and_passes_need_less():
    size = ((512,) * 3, np.linspace(0, 2 * np.pi, 400), (512, 512))
    stack, cone = ParallelBeam(*size), ConeBeam(*size, source_origin=4000, origin_detector=0)

    def cores(geometry, gigabytes, weigh_rays=False):
        parts = budget.Budget(geometry, 100, gigabytes * 1e9, "").overlapping(range(512), 1, 3, weigh_rays)
        assert parts is None or [index for part in parts for index in part.core] == list(range(512))
        return parts and [len(part.core) for part in parts]

    assert len(cores(stack, 8, weigh_rays=True)) > len(cores(stack, 8)) > len(cores(stack, 100)) == 1
    in_cone = cores(cone, 14)
    assert in_cone[len(in_cone) // 2] > in_cone[1]
    assert cores(stack, 1) is cores(cone, 4) is None
    assert budget.Budget(cone, 100, 1e9, "").portions(3, weigh_rays=True).slices > 1
    with pytest.raises(InputError, match="Use smaller slices or fewer views, or"):
        budget.Budget(cone, 100, 1e8, "").portions(3, weigh_rays=True)
