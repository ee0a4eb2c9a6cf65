import csv
import json
import signal
from pathlib import Path

import h5py
import numpy as np
import PIL.Image
import pytest
import tifffile
import torch
import xraylib
import yaml

from adjust_torch.cli.config import compose_config
from adjust_torch.cli.stages import load, solve
from adjust_torch.io.results import load_geometry, load_provenance, load_result
from adjust_torch.pipeline.solve import call_solver


def names_in(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def summary_of(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def test_a_run_writes_every_file(command, tiny, capsys):
    folder = Path("résultat (1), a=b")
    assert command(*tiny, "seed=3", f"output_dir={folder}") is None

    assert names_in(".") == [folder.name]
    summary, result = summary_of(folder), load_result(folder / "result.h5")
    assert sorted(summary["materials"]) == ["Se", "Zr"]
    assert summary["psnr"] > 20 and 0.8 < summary["ssim"] <= 1 and summary["mse"] > 0 < summary["seconds"]
    assert summary["residual"] == pytest.approx(min(result.history["residual"]), rel=0.05)
    with h5py.File(folder / "result.h5") as file:
        assert file.attrs["format_version"] == 1
        assert file["maps"].shape == (2, 16, 16) and file["coefficients"].shape == (2, 4)
        assert file["materials"].asstr()[:].tolist() == summary["materials"]
    first = tifffile.imread(folder / "tiff" / f"map_01_{result.materials[0]}.tif")
    np.testing.assert_array_equal(first, result.maps[0])
    table = np.loadtxt(folder / "fitted_spectra.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(table.T, [np.linspace(5, 35, 20), *result.spectra], rtol=1e-6)
    recorded = yaml.safe_load((folder / "resolved_config.yaml").read_text("utf-8"))
    assert recorded["seed"] == load_provenance(folder / "result.h5")["config"]["seed"] == 3
    assert torch.__version__.startswith(recorded["versions"]["torch"])
    assert load_geometry(folder / "result.h5").sinogram_shape == (12, 16)
    assert PIL.Image.open(folder / "maps.png").width > 1000
    assert (
        PIL.Image.open(folder / "overlay.png").width > 1000 and summary["scan"] == "Simulated disks, seed 3"
    )
    assert (folder / "report.html").stat().st_size > 10_000
    assert "Zr" in capsys.readouterr().out


def test_given_materials_are_called_given(command, tiny, no_figures):
    words = [*(word for word in tiny if not word.startswith("solver")), "solver.materials=[Se,Zr]"]
    assert command(*words, "windows={Se:5000}", "output_dir=out") is None
    assert summary_of("out")["headline"].startswith("Given Se and Zr: the maps fit the data")
    assert "windows names 'Sé'" in command(*tiny, "windows={Sé:5}", "output_dir=other")


def test_the_seed_decides_the_result(tiny):
    configs = [compose_config(*tiny, f"seed={seed}") for seed in (1, 1, 2)]
    first, again, other = (solve(config, load(config)).maps for config in configs)
    assert torch.equal(first, again) and not torch.equal(first, other)


def test_an_earlier_result_is_replaced_only_when_asked(command, tiny, no_figures):
    assert command(*tiny, "output_dir=out", "monoenergetic=[20]") is None
    Path("out/tiff/mine.tif").touch()
    before = Path("out/result.h5").read_bytes()
    assert "overwrite=true" in command(*tiny, "output_dir=out", "n_materials=1")
    assert Path("out/result.h5").read_bytes() == before

    assert command(*tiny, "output_dir=out", "n_materials=1", "overwrite=true") is None
    (name,) = summary_of("out")["materials"]
    assert names_in("out/tiff") == [f"map_01_{name}.tif", "mine.tif"]


def test_a_users_scan_with_awkward_names(command, no_figures, capsys):
    inputs = load(compose_config("size=16", "views=12", "detector.channels=20", "phantom.materials=[Se,Zr]"))
    np.savez("my scan é.npz", sinograms=inputs.sinograms, angles=inputs.projector.geometry.angles)
    names = ["=1+1", "../<b>Zr</b> é"]
    with Path("spectra.csv").open("w", encoding="utf-8", newline="") as file:
        table = inputs.dictionary.select(["Se", "Zr"]).spectra.T.tolist()
        csv.writer(file).writerows([["bin", *names], *([n, *row] for n, row in enumerate(table))])
    scan = ["data=file", "data.path=my scan é.npz", "dictionary=file", "dictionary.path=spectra.csv"]
    solver = ["solver=aapm", "solver.max_iterations=30", "n_materials=2"]

    assert "unit" in command(*scan, *solver, "output_dir=out", "units=mg/ml")
    assert "describes a simulation" in command(*scan, *solver, "output_dir=out", "geometry=fan")
    assert not Path("out").exists()
    assert command(*scan, *solver, "output_dir=out", "size=8") is None
    assert "only in a simulation: size." in capsys.readouterr().err
    summary = summary_of("out")
    assert sorted(summary["materials"]) == sorted(names) and "psnr" not in summary
    assert any("parallel" in note for note in summary["notes"])
    assert sorted(name[7:] for name in names_in("out/tiff")) == ["1_1.tif", "b_Zr_b_é.tif"]
    assert "'=1+1" in Path("out/fitted_spectra.csv").read_text("utf-8-sig")


@pytest.mark.parametrize("scale", [1, 0.5])
def test_maps_in_mg_per_ml_and_monoenergetic_images(command, tiny, no_figures, scale):
    physical = ["dictionary.attenuation=linear", f"dictionary.scale={scale}", "units=mg/ml"]
    assert command(*tiny, *physical, "monoenergetic=[30]", "output_dir=out") is None
    result = load_result("out/result.h5")
    shares = scale * result.coefficients.double().numpy()
    densities = np.array([xraylib.ElementDensity(z) for z in (26, 34, 40, 47)])
    per_mm = densities * [xraylib.CS_Total(z, 30.0) / 10 for z in (26, 34, 40, 47)]
    shown = tifffile.imread(f"out/tiff/map_01_{result.materials[0]}.tif")
    np.testing.assert_allclose(shown, 1000 * shares[0] @ densities * result.maps[0].numpy(), rtol=1e-4)
    expected = np.tensordot(shares @ per_mm, result.maps.numpy(), 1)
    np.testing.assert_allclose(tifffile.imread("out/tiff/monoenergetic_30keV.tif"), expected, rtol=1e-4)


def act_at_iteration_10(monkeypatch, action):
    def solve_and_act(inputs, method, device, callback=None, resume=None):
        def acting(status):
            if status.iteration == 10:
                action(lambda: callback(status))
            return callback(status)

        return call_solver(inputs, method, device, callback and acting, resume)

    monkeypatch.setattr("adjust_torch.pipeline.solve.call_solver", solve_and_act)


def kill(report):
    report()
    raise SystemExit(137)


@pytest.mark.parametrize(
    ("solver", "action", "seconds", "code"),
    [
        ("adjust", lambda _: signal.raise_signal(signal.SIGINT), "null", 130),
        ("aapm", lambda _: signal.raise_signal(signal.SIGTERM), "null", 130),
        ("adjust", kill, 0, 137),
    ],
    ids=["ctrl-c", "terminated", "killed"],
)
def test_an_interrupted_run_resumes_to_the_same_result(
    command, tiny, no_figures, monkeypatch, capsys, request, solver, action, seconds, code
):
    # A shell ignores Ctrl-C in its background jobs, which these tests may be.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))
    tiny.append(f"solver={solver}")
    words = [*tiny, "output_dir=out", f"checkpoint_seconds={seconds}"]
    act_at_iteration_10(monkeypatch, action)
    assert command(*words) == code
    assert names_in("out") == ["checkpoint.h5"]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert "differs in its sinograms" in command(*words, "noise.photons=1e4")

    assert command(*words) is None  # It would stop again if it started afresh.
    assert "Resuming" in capsys.readouterr().out and not Path("out/checkpoint.h5").exists()
    config = compose_config(*tiny)
    whole, resumed = solve(config, load(config)), load_result("out/result.h5")
    assert torch.equal(resumed.maps, whole.maps) and resumed.history == whole.history


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("sise=3", "Did you mean 'size'?"),
        ("max_iterations=3", "Did you mean 'solver.max_iterations'?"),
        ("solver.rhoo=3", "Did you mean 'rho'?"),
        ("noise=poison", "Did you mean 'poisson'?"),
        ("+experiment=disk", "Did you mean 'disks'?"),
        ("+experimnt=thorax", "Did you mean 'experiment'?"),
        ("data.path=scan.npz", "write data=file"),
        ("+data.path=scan.npz", "write data=file"),
        ("+spectrum.path=tube.csv", "write spectrum=file"),
        ("+spectrum.kvpp=30", "Did you mean 'spectrum.kvp'?"),
        ("~seed", "cannot be removed"),
        ("experiment=disks", "+experiment="),
        ("seed=0,1", "Add -m"),
        ("disks", "key=value"),
        ("views=many", "views must be a positive whole number"),
        ("solver.rho=-1", "rho must be"),
        ("device=gpu", "Unknown device"),
        ("n_materials=9", "more than the 4 entries"),
        ("dictionary.materials=[Fe,watr]", "Did you mean 'water'?"),
        ("detector.energies=[5,900]", "out of range"),
        ("detector.energies=[5,60]", "no photons into"),
        ("monoenergetic=[40000]", "out of range"),
        ("size=100000", "This job needs about"),
        ("memory_gb=1e-6", "memory_gb allows"),
    ],
)
def test_bad_input_gets_one_line(command, tiny, capsys, words, expected):
    message = command(*tiny, *words.split())
    assert expected in message and "\n" not in message
    assert "Error executing" not in capsys.readouterr().err
    assert [path for path in Path().rglob("*") if path.is_file()] == []


def test_an_unwritable_folder_fails_before_the_data_are_made(command, tiny, monkeypatch):
    monkeypatch.setattr("adjust_torch.cli.job.load", lambda *_: pytest.fail("loaded"))
    Path("file").touch()
    assert "Cannot write to file/out" in command(*tiny, "output_dir=file/out")
