from pathlib import Path

import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.cli import calibrate
from adjust_torch.cli.config import compose_config
from adjust_torch.cli.stages import load, score, solve
from adjust_torch.io.slabs import read_slab_table
from adjust_torch.simulation import simulate_slabs

EDGES = [25, 40, 55, 80]
SHEET = ["scanner=datasheet", "scanner.kvp=80", "+scanner.filters.Al=1"]
SCAN = ["data=file", "data.path=scan.npz", "dictionary.materials=[H2O,I]"]


@pytest.fixture(scope="module")
def nominal():
    return adj.Scanner.from_datasheet(EDGES, 80, {"Al": 1})


@pytest.fixture(autouse=True)
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = np.random.default_rng(0).poisson(500, (3, 4, 10, 6))
    axes, angles = "channels:rows:views:detectors", np.arange(10) * np.pi / 10
    np.savez("scan.npz", counts=counts, flat=np.full(3, 1e3), angles=angles, bin_edges=EDGES, axes=axes)


def test_a_datasheet_takes_the_scans_bins_and_gives_densities(nominal):
    dictionary = load(compose_config(*SCAN, *SHEET)).dictionary
    assert torch.equal(dictionary.spectra, nominal.dictionary(["H2O", "I"]).spectra)
    assert dictionary.unit == "1/mm per g/ml"


@pytest.mark.parametrize(("rows", "kept"), [("[1,3]", slice(1, 3)), ("2", 2)])
def test_a_scanner_file_is_cut_to_the_rows_and_channels_that_are_read(nominal, rows, kept):
    (own := nominal.with_pixels(filter=torch.arange(24.0).view(4, 6) / 10)).save("scanner.h5")
    words = ["scanner=file", "scanner.path=scanner.h5", f"data.rows={rows}", "data.channels=[1,3]"]
    scanner = load(compose_config(*SCAN, *words)).dictionary.scanner
    assert torch.equal(scanner.pixels, own.pixels[kept]) and scanner.design.kept.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["data.bin_edges=[25,45,55,80]"], "thresholds are 25, 40, 55 keV, but the scan's are 25, 45, 55"),
        (["data.rebin=3"], "The scanner has 3 bins, but the scan has 1"),
        (["spectrum=tungsten_80"], "has its own source"),
        (["detector.resolution=3"], "has its own response"),
        (["scanner.path=wide.h5"], "describes 7 pixels, but the scan has 4 x 6"),
    ],
)
def test_a_scanner_that_is_not_the_scans_is_refused(nominal, words, message):
    nominal.save("scanner.h5")
    nominal.with_pixels(filter=torch.ones(7)).save("wide.h5")
    with pytest.raises(adj.InputError, match=message):
        load(compose_config(*SCAN, "scanner=file", "scanner.path=scanner.h5", *words))


@pytest.mark.parametrize(
    "text",
    [
        "C5H8O2@1.18,Al\n20,0\n0,0.5\n",
        "slab;C5H8O2@1.18 (cm);Al_um\n1;2;0\n2;0;500\n",
        "C5H8O2@1.18\tAl\ncm\tmm\n2\t0\n0\t0.5\n",
    ],
)
def test_tables_of_slabs(text):
    Path("slabs.csv").write_text(text)
    assert read_slab_table("slabs.csv") == [{"C5H8O2@1.18": 20}, {"Al": 0.5}]


@pytest.mark.parametrize("text", ["1;2\n5;4\n", "slab,Al\n2,1\n1,3\n", "Al,Al\n2,1\n5,3\n"])
def test_tables_that_leave_the_slabs_open_are_refused(text):
    Path("slabs.csv").write_text(text)
    with pytest.raises(adj.InputError, match="head each column"):
        read_slab_table("slabs.csv")


def test_the_command_calibrates_and_names_a_mistyped_slab(nominal, capsys):
    true = nominal.with_parameters(filter=0.5, threshold_offset=1.5)
    mm = np.array([(plastic, metal) for plastic in (5, 15, 30, 45) for metal in (0, 2, 4)], float)
    slabs = [{"C5H8O2@1.18": plastic, "Al": metal} for plastic, metal in mm]
    counts, flat = simulate_slabs(true, slabs, adj.ParallelBeam((6, 6), [0.0], 6), 1e6)
    np.savez("slabs.npz", counts=counts, flat=flat, bin_edges=EDGES, frames=1000)
    mm[4, 0] = 18
    np.savetxt("slabs.csv", mm, delimiter=",", header="C5H8O2@1.18,Al", comments="")
    words = ["data.path=slabs.npz", *SHEET[1:], "output_dir=out"]

    assert calibrate.main(words) == 1 and "Add slabs=table.csv" in capsys.readouterr().err
    assert calibrate.main([*words, "slabs=slabs.csv"]) == 0
    assert "Slab 5 " in capsys.readouterr().err and "Slab 5 " in Path("out/calibration.html").read_text(
        "utf-8"
    )
    found, truth, stated = (
        one.dictionary("H2O").spectra for one in (adj.Scanner.load("out/scanner.h5"), true, nominal)
    )
    assert (found - truth).norm() < 0.1 * (stated - truth).norm()
    assert calibrate.main([*words, "slabs=slabs.csv"]) == 1 and "overwrite=true" in capsys.readouterr().err


def test_a_simulated_scanner_has_flaws_that_the_solver_is_not_told():
    words = [
        "+experiment=photon_counting",
        "size=24",
        "views=24",
        "data.slabs=[]",
        "solver.materials=[H2O,I,Gd]",
    ]
    inputs = load(compose_config(*words))
    assert inputs.dictionary.scanner.pixels is None and not inputs.dictionary.scanner.values.any()
    open_beam = inputs.photons.sum(0)[0]
    assert open_beam[0] < 0.9 * open_beam[len(open_beam) // 2]
    config = compose_config(*words, "solver.max_iterations=1")
    in_g_per_ml = inputs.truth * torch.tensor([2, 0.03, 0.03]).view(-1, 1, 1)
    result = solve(config, inputs)
    result.maps = in_g_per_ml
    assert score(config, inputs, result).mse < 1e-10
