from dataclasses import asdict

import numpy as np
import pytest
import scipy.io
import torch
from adjust_torch.cli.channels import configured_channels
from adjust_torch.cli.simulated import simulated_geometry

from adjust_torch import InputError
from adjust_torch.cli.config import compose_config, group_choices
from adjust_torch.cli.stages import load, score, solve, solver_arguments
from adjust_torch.phantoms import phantom_names
from adjust_torch.solvers import solver_names, solver_options


@pytest.mark.parametrize(
    ("words", "grid", "sinograms", "arc", "kev", "entries", "maps"),
    [
        ("disks", (512, 512), (100, 180, 512), 180, (5, 35), 42, 8),
        ("shepp_logan", (512, 512), (100, 180, 512), 180, (5, 35), 42, 5),
        ("thorax", (512, 512), (100, 180, 512), 180, (20, 80), 5, 3),
        ("mory", (128, 128), (100, 363, 181), 180, (20, 119), 3, 3),
        ("mixed_disks", (512, 512), (100, 180, 512), 180, (5, 35), 42, 5),
        ("shepp_logan_3d", (128, 128, 128), (100, 128, 60, 128), 180, (5, 35), 42, 3),
        ("sparse_angle phantom=disks", (512, 512), (100, 10, 512), 180, (5, 35), 42, 8),
        ("limited_view", (512, 512), (100, 60, 512), 120, (5, 35), 42, 5),
        ("sparse_channels", (512, 512), (42, 60, 512), 180, None, 42, 5),
        ("ten_bins phantom=thorax", (512, 512), (10, 180, 512), 180, (20, 80), 5, 3),
        ("noise phantom=thorax", (512, 512), (100, 180, 512), 180, (20, 80), 5, 3),
        ("rho", (512, 512), (100, 180, 512), 180, (5, 35), 42, 5),
    ],
)
def test_experiments_follow_the_papers_protocol(words, grid, sinograms, arc, kev, entries, maps):
    config = compose_config(*f"+experiment={words}".split())
    geometry = simulated_geometry(config)
    assert (geometry.shape, geometry.sinogram_shape) == (grid, sinograms[1:])
    np.testing.assert_allclose(np.rad2deg(geometry.angles), np.arange(geometry.views) * arc / geometry.views)
    inputs = load(config | {"size": 12, "views": 4})
    assert inputs.dictionary.spectra.shape == (entries, sinograms[0]) and inputs.n_materials == maps
    if kev:
        np.testing.assert_allclose(inputs.dictionary.energies, np.linspace(*kev, sinograms[0]))


def test_every_solver_and_phantom_has_a_file():
    assert group_choices()["solver"] == solver_names()
    assert set(group_choices()["phantom"]) == {*phantom_names(), "none"}


@pytest.mark.parametrize("name", solver_names())
def test_every_solver_runs_on_a_simulation(name):
    config = compose_config(
        "+experiment=mory", "size=16", "views=24", "detector.channels=12", f"solver={name}"
    )
    inputs = load(config)
    config["solver"]["max_iterations"] = 5
    assert 0 < score(config, inputs, solve(config, inputs)).psnr < 120
    needs_materials = getattr(solver_options(name), "needs_materials", False)
    told = solver_arguments(config, inputs).get("materials")
    assert told == (["iodine", "gadolinium", "water"] if needs_materials else None)


def test_the_default_solvers_file_holds_the_librarys_defaults():
    defaults = asdict(solver_options("adjust"))
    del defaults["seed"]
    assert compose_config()["solver"] == {"name": "adjust", **defaults}


def test_only_aapm_gets_more_iterations_on_mixed_disks():
    assert compose_config("+experiment=mixed_disks", "solver=aapm")["solver"]["max_iterations"] == 2000
    assert compose_config("+experiment=mixed_disks")["solver"] == compose_config()["solver"]


def test_added_noise_has_the_stated_strength():
    config = compose_config("+experiment=noise", "size=16", "views=12", "noise=none")
    noisy, clean = load(config), load(config | {"noise": {"kind": "none", "gaussian_percent": 0}})
    assert float(torch.dist(noisy.sinograms, clean.sinograms) / clean.sinograms.norm()) == pytest.approx(
        0.1, 0.02
    )


def test_a_users_scan_has_its_materials_counted():
    assert compose_config("data=file", "data.path=scan.npz")["n_materials"] is None


@pytest.mark.parametrize("name", ["fan", "cone"])
def test_divergent_beams_see_the_whole_phantom(name):
    config = compose_config(f"geometry={name}", "size=12", "views=8", "noise=none", "phantom=shepp_logan")
    sinograms = load(config).sinograms
    assert sinograms[..., [0, -1]].max() < 0.25 * sinograms.max()


@pytest.mark.parametrize(("words", "channels"), [("detector=five_bins", 5), ("spectrum=three_kvp", 3)])
def test_wide_channels_harden_the_beam(words, channels):
    inputs = load(compose_config("phantom=water_cylinder", "size=32", "views=4", "noise=none", words))
    linear = torch.einsum("mc,mvd->cvd", inputs.dictionary.spectra, inputs.projector(inputs.truth))
    assert len(inputs.sinograms) == channels
    assert 0.6 < inputs.sinograms[0].sum() / linear[0].sum() < 0.98


def test_a_detectors_resolution_blurs_an_edge():
    words = ["size=4", "views=2", "dictionary.materials=[Zr]"]
    sharp, blurred = (load(compose_config(*words, f"detector.resolution={w}")).dictionary for w in (0, 2))
    assert 0 < blurred.spectra.diff().max() < sharp.spectra.diff().max() / 3


def test_a_measured_response_gives_mory_et_als_air_counts(reference_data, tmp_path):
    def read(name):
        return scipy.io.loadmat(reference_data / "mory_scanner" / f"{name}.mat")[name]

    np.savetxt(tmp_path / "response.csv", read("detectorResponse"), delimiter=",")
    source = np.column_stack([np.arange(1, 151), read("incidentSpectrum")])
    np.savetxt(tmp_path / "source.csv", source, delimiter=",", header="keV,photons", comments="")
    config = compose_config(
        "spectrum=file",
        f"spectrum.path='{tmp_path}/source.csv'",
        f"detector.response='{tmp_path}/response.csv'",
        "detector.edges=[29.5,50.5,61.5,71.5,82.5,180.5]",
    )
    counts = np.array([27957, 11814, 6581, 3453, 4170])
    flux = configured_channels(config).flux(config["spectrum"])
    np.testing.assert_allclose(flux, counts / counts.mean(), rtol=1e-3)


def test_a_scan_without_energies_is_refused():
    with pytest.raises(InputError, match="need the channels' energies"):
        configured_channels(compose_config("detector=scan"))
