"""Naming and unmixing bins that a filtered back projection has reconstructed."""

import numpy as np
import pytest
import tifffile
import torch
from scipy.ndimage import gaussian_filter, gaussian_filter1d

import adjust_torch as adj
from adjust_torch.images import mean_chord, reconstruct_images
from adjust_torch.measurements.image_noise import image_variance
from adjust_torch.physics import source_spectrum
from adjust_torch.physics.detector import counting_response
from adjust_torch.physics.forward import polychromatic_model

KEV, CANDIDATES = [25, 29, 32, 35, 39, 45, 55, 70], ["water", "Al", "I", "Ba", "Gd"]
SIDE = 64


def disc(x, y, radius, side=SIDE):
    """In units of the grid's half width."""
    rows, cols = (np.indices((side, side)) + 0.5) * 2 / side - 1
    return np.hypot(cols - x, rows - y) < radius


REGIONS = {"water": disc(0, 0.45, 0.2), "Al": disc(0.35, -0.2, 0.1), "I": disc(-0.35, -0.2, 0.1)}


def reconstructed(attenuation, pixel, iodine, photons, aluminium=1.0):
    """Bins from a smooth kernel, so that neighbours share their noise; blank outside the field of view."""
    angles = np.arange(90) * np.pi / 90
    geometry = adj.ParallelBeam((SIDE, SIDE), angles, SIDE, pixel_size=pixel, detector_spacing=pixel)
    body, metal, rod = (
        disc(*shape, 2 * SIDE) for shape in ((0, 0, 0.8), (0.35, -0.2, 0.2), (-0.35, -0.2, 0.2))
    )
    maps = np.stack([body - aluminium * metal - iodine * rod, aluminium * metal, iodine * rod])
    sinograms = attenuation(adj.Projector(geometry.refined(2))(maps.astype(np.float32))).numpy()
    counts = np.random.default_rng(0).poisson(photons * np.exp(-sinograms))
    return adj.Projector(geometry).fbp(
        gaussian_filter1d(-np.log(counts / photons), 0.7)
    ).float() * torch.from_numpy(disc(0, 0, 0.97))


@pytest.fixture(scope="module")
def table():
    return adj.Dictionary.from_materials(CANDIDATES, KEV, attenuation="linear")


@pytest.fixture(scope="module")
def bins(table):
    return reconstructed(lambda lines: torch.tensordot(table.spectra[:3].T, lines, 1), 0.5, 0.01, 1e4)


def means(result):
    return [
        float(result.maps[result.materials.index(name)][REGIONS[name]].mean()) for name in result.materials
    ]


@pytest.mark.parametrize("unit", ["1/cm", None])
def test_attenuation_and_hounsfield_units_give_the_same_named_maps(table, bins, unit):
    images = bins * 10 if unit else (1000 * bins / table.spectra[0, :, None, None] - 1000).round()
    result = reconstruct_images(images, table, unit=unit, pixel_size=0.5)
    assert result.materials == ["water", "Al", "I"]
    # Xenon's edge lies between the same two bins as iodine's.
    assert [one.certain or one.group for one in result.confidence] == [True, True, ("I", "Xe")]
    assert means(result) == pytest.approx([1, 1, 0.01], rel=0.03)


def test_a_missing_material_and_a_wrong_unit_are_warned_of(table, bins):
    with pytest.warns(adj.AdjustWarning):
        result = reconstruct_images(bins, table.select(["water", "Al", "Ba", "Gd"]))
    assert not any(one.certain for one in result.confidence)
    densities = adj.Dictionary.from_materials(CANDIDATES, KEV, attenuation="density")
    with pytest.warns(adj.AdjustWarning) as caught:
        reconstruct_images(bins * 10, densities, materials=CANDIDATES[:3], max_iterations=5)
    assert "times its attenuation" in str(caught[0].message)


@pytest.mark.filterwarnings("ignore::adjust_torch.AdjustWarning")
def test_wide_bins_are_hardened_by_the_size_of_the_object():
    fine = np.arange(20.5, 120)
    response = counting_response(fine, [20, 45, 70, 120], source_spectrum(fine, "W", 120, {"Al": 3.0}), 0.0)
    wide = adj.Dictionary.from_materials(CANDIDATES[:3], fine, attenuation="linear").binned(response)
    images = reconstructed(
        lambda lines: polychromatic_model(lines, wide.fine_spectra, wide.response), 3, 0.001, 1e7, 0
    )
    hardened, plain = (
        reconstruct_images(images, wide, materials=["water", "I"], sum_bound=None, pixel_size=size)
        for size in (3, None)
    )
    assert means(hardened) == pytest.approx([1, 0.001], rel=0.06)
    assert abs(means(hardened)[0] - 1) < abs(means(plain)[0] - 1) / 2


def test_the_mean_chord_of_a_disc():
    density = torch.from_numpy(disc(0.1, 0, 0.75, 200)).float()
    assert mean_chord(density, (0.5, 0.5)) == pytest.approx(16 * 37.5 / (3 * np.pi), rel=0.02)


@pytest.mark.parametrize(("blur", "shared"), [(0, 0), (1.5, 0), (1.5, 0.9)])
def test_the_assumed_noise_covers_that_of_a_region_s_mean(blur, shared):
    """Blurred white noise of variance 1 keeps it at low frequencies, but has far less in a pixel."""
    white = np.random.default_rng(0).normal(size=(5, 256, 256))
    noise = gaussian_filter(np.sqrt(1 - shared) * white[1:] + np.sqrt(shared) * white[0], (0, blur, blur))
    images = torch.from_numpy(noise + 50 * disc(0, 0, 0.95, 256) + 30 * disc(0.3, 0, 0.2, 256))
    strongest = 1 + 3 * shared  # In the mean of the channels.
    assert image_variance(images).mean() == pytest.approx(strongest, rel=0.45)


def test_from_files_through_the_command_line(bins, tmp_path, monkeypatch, capsys):
    from adjust_torch.cli import inspect
    from adjust_torch.cli.config import compose_config
    from adjust_torch.cli.job import run_job

    monkeypatch.chdir(tmp_path)
    for energy, image in zip(KEV, bins, strict=True):
        tifffile.imwrite(f"rods_{energy}keV.tif", image.numpy())
    words = ["data.domain=images", "geometry.pixel_size=0.5"]
    assert inspect.main(["rods_*.tif", *words]) == 0
    assert "25 to 70 keV" in capsys.readouterr().out
    words += ["data.path=.", "dictionary.materials=[water,Al,I,Ba,Gd]", "dictionary.attenuation=linear"]
    run_job(compose_config("data=file", *words, "output_dir=out"))
    result = adj.load_result("out/result.h5")
    assert (result.materials, result.warnings) == (["water", "Al", "I"], [])
    assert means(result) == pytest.approx([1, 1, 0.01], rel=0.03)
