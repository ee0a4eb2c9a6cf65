"""Bins that are shifted, unequally sharp or partly missing, and bins that are fine."""

import re

import numpy as np
import pytest
import tifffile
import xraylib
from scipy import ndimage

import adjust_torch as adj
from adjust_torch.preprocessing.images import matching

KEV = (30, 36, 48, 54, 90)
FINE = 4


def drawn(maps, energies=KEV, noise=6.0):
    """HU of {formula: g/ml}, drawn finer than the pixels."""
    images = []
    for kev in energies:
        fine = sum(xraylib.CS_Total_CP(name, kev) * one for name, one in maps.items())
        pixels = fine.reshape(len(fine) // FINE, FINE, -1, FINE).mean((1, 3))
        images.append(1000 * pixels / xraylib.CS_Total_CP("H2O", kev) - 1000)
    seed = int(sum(energies))
    return (images + np.random.default_rng(seed).normal(0, noise, np.shape(images))).astype(np.float32)


def animal(shift=(0, 0), textured=True):
    """An oval body with a rim of gadolinium on one side, a bone, and a vessel and blotches of iodine."""
    y, x = (np.indices((56 * FINE, 64 * FINE)) + 0.5) / FINE - np.reshape(np.add(shift, (28, 32)), (2, 1, 1))
    body, bone = np.hypot(x / 24, y / 18) < 1, np.hypot(x - 9, y + 5) < 4
    blotches = textured * (np.sin(0.9 * x + np.cos(y)) * np.sin(0.7 * y)).clip(0)
    rim = textured * (np.hypot((x - 1.5) / 24, y / 18) > 1)
    return {
        "H2O": body * (1 - 0.3 * bone),
        "Ca5(PO4)3OH": 0.4 * bone,
        "I": 0.008 * (np.hypot(x + 8, y - 4) < 5) + 0.003 * body * blotches,
        "Gd": 0.005 * body * rim,
    }


def opened(folder, images, **options):
    np.save(folder / "bins.npy", images)
    axes = "channels:slices:rows:columns" if np.ndim(images) == 4 else None
    return adj.open_images(folder / "bins.npy", axes=axes, **options)


def mismatch(images):
    return matching.Matching.of(np.array(images, np.float32)[:, None, None], -1000.0).mismatch[-1]


@pytest.mark.parametrize("noise", [0, 6, [[[250]], [[20]], [[5]], [[90]], [[5]]]])
def test_a_clean_series_keeps_every_value(tmp_path, noise):
    images = drawn(animal(), noise=noise)
    read = opened(tmp_path, images, unit="HU").read()
    np.testing.assert_array_equal(read.sinograms, images)
    assert read.mask is None and read.warnings == []
    assert not mismatch(images[:, 8:24, 4:20]).any()  # One edge, with its rim of gadolinium.


def test_the_measured_vials_keep_every_value(reference_data):
    files = sorted(reference_data.glob("vials_photon_counting/*.tif"))
    read = adj.open_images(files).read()
    np.testing.assert_array_equal(read.sinograms, [tifffile.imread(file) for file in files])


@pytest.mark.parametrize(("shift", "blur"), [((0.25, -0.5), 0), ((-6, 5), 0), ((0, 1), 1.2)])
def test_a_shift_and_a_blur_are_measured(shift, blur):
    second = ndimage.gaussian_filter(drawn(animal(shift), [90])[0], blur)
    found = mismatch([drawn(animal(), [36])[0], second])
    np.testing.assert_allclose(found[1:3], shift, atol=0.06)
    np.testing.assert_allclose(found[4:], [blur**2, blur**2, 0], atol=0.15)


def test_a_kernel_that_enhances_edges_is_matched_and_warned_of(tmp_path):
    low, high = drawn({"H2O": animal()["H2O"]}, (55, 95), noise=2)
    floored = opened(tmp_path, [(2 * low - ndimage.gaussian_filter(low, 1)).clip(-1024), high]).read()
    assert "kernels" in floored.warnings[0]
    images = opened(tmp_path, [2 * low - ndimage.gaussian_filter(low, 1), high]).read()
    assert (images.sinograms[0] - images.sinograms[1]).abs().max() < 20 and "kernels" in images.warnings[0]


@pytest.mark.parametrize(("shift", "blur", "note"), [((0.5, 1.25), 0, "shifted"), ((0, 0), 1.3, "sharp")])
def test_plain_water_has_no_rim_of_iodine(shift, blur, note):
    images = [
        ndimage.gaussian_filter(drawn({"H2O": animal(at)["H2O"] > 0}, [kev], noise=0)[0], width)
        for at, kev, width in (((0, 0), 55, blur), (shift, 95, 0))
    ] + np.random.default_rng(0).normal(0, 6, (2, 56, 64))
    table = adj.Dictionary.from_materials(["water", "I"], [55, 95], attenuation="density")
    result = adj.reconstruct_images(np.stack(images), table, materials=["water", "I"])
    assert result.maps[1].max() < 0.0025 and result.warnings == []
    assert any(note in line for line in result.details["notes"])
    assert np.abs(images[0] - images[1]).max() > 150


def test_a_long_series_is_measured_on_a_sample_and_read_in_any_ranges(tmp_path, monkeypatch):
    def volume(lift, shift, contrast):
        z, y, x = np.indices((30, 36, 40)) - np.reshape([14.5 + lift, 18, 20 + shift], (3, 1, 1, 1))
        radius = 10 + 4 * np.sin(z / 2)
        edges = [1 / (1 + np.exp(2 * (np.hypot(y, x - at) - size))) for at, size in ((0, radius), (2, 3))]
        return 1000 * edges[0] - 1000 + contrast * edges[1]

    monkeypatch.setattr(matching, "_SAMPLE_VOXELS", 1)
    source = opened(tmp_path, [volume(0, 0, 500), volume(0.4, -0.7, 0)])
    whole = source.read()
    assert any(re.search(r"\+0.(39|40|41) slices", line) and "-0.70 columns" in line for line in whole.notes)
    assert (whole.sinograms[0] - whole.sinograms[1])[:-1, :10].abs().max() < 30
    for start, stop in ((0, 3), (11, 12), (25, 30)):
        np.testing.assert_array_equal(
            source.read(slice(start, stop)).sinograms.squeeze(), whole.sinograms[:, start:stop].squeeze()
        )
    as_stored = opened(tmp_path, [volume(0, 0, 500), volume(0.4, -0.7, 0)], align=False).read()
    np.testing.assert_allclose(as_stored.sinograms[1], volume(0.4, -0.7, 0), atol=1e-3)


@pytest.mark.parametrize("fill", [-3024, -1024, 0])
def test_a_smaller_field_of_view_is_missing_without_a_header(tmp_path, fill):
    images, distance = drawn(animal()), np.hypot(*(np.indices((56, 64)) - np.reshape([28, 32], (2, 1, 1))))
    images[3:, distance > 20] = fill
    mask = opened(tmp_path, images).read().mask.numpy()
    assert mask[3:, distance > 20].all() and not mask[:3].any() and not mask[:, distance < 17].any()


@pytest.mark.parametrize("ceiling", [3071, 2500])
def test_values_at_the_ceiling_are_left_to_the_other_bins_or_warned_of(ceiling):
    maps = animal(textured=False)
    vessel = maps["I"].reshape(56, FINE, 64, FINE).min((1, 3)) > 0
    energies = [36, 54, 90]
    images = drawn({"H2O": maps["H2O"], "I": 6 * maps["I"]}, energies).round().clip(None, ceiling)
    table = adj.Dictionary.from_materials(["water", "I"], energies, attenuation="density")
    result = adj.reconstruct_images(images, table, materials=["water", "I"])
    assert (images[0, vessel] == ceiling).all() and result.warnings == []
    assert result.maps[1, vessel].mean() == pytest.approx(0.048, rel=0.02)
    two = adj.Dictionary.from_materials(["water", "I"], energies[:2], attenuation="density")
    with pytest.warns(adj.AdjustWarning, match="ceiling in channel 0"):
        adj.reconstruct_images(images[:2], two, materials=["water", "I"], max_iterations=5)
