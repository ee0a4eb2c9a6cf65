"""Files are ordered and grouped by their names, or the user is told."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile

from adjust_torch.errors import InputError
from adjust_torch.io.scan import open_scan, read_scan
from adjust_torch.io.series import arrange

# 3 channels, 2 rows, 6 views, 5 detectors: too few for any check against the data.
COUNTS = np.random.default_rng(0).integers(3000, 8000, (3, 2, 6, 5)).astype(np.uint16)
FLAT = np.array([9000, 10000, 11000], np.uint16)
TRUTH = -np.log(COUNTS / FLAT[:, None, None, None])
DEGREES = np.array([0, 111.25, 42.5, 153.75, 85, 16.25])


def write(folder, images):
    for name, image in images.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(folder / name, image, photometric="minisblack")


def frames(pattern):
    """`pattern` takes c and v, their running number n, and the word w for the channel."""
    return {
        pattern.format(
            c=c, v=v, n=3 * v + c, w=["low", "Mid", "high"][c], kev=["9.5", "20", "100"][c]
        ): COUNTS[c, :, v]
        for c, v in np.ndindex(3, 6)
    }


@pytest.mark.parametrize(
    "names",
    [
        "a_low a_middle a_high",
        "PhantomALow PhantomAMid PhantomAHigh",
        "x_LE x_HE",
        "32.25keV 32.5keV 100keV",
        "view-1 view-2 view-10",
        "t_-10.5deg t_-2deg t_0deg t_7.25deg",
        "run1.8 run1.9 run1.10",
        "p_170.0_0 p_12.5_1 p_90.0_2",
        "p_0_12h59 p_1_13h00 p_2_13h01",
    ],
)
def test_names_are_put_in_order(names):
    files = [Path(f"{name}.tif") for name in names.split()]
    series = arrange(files[::-1])
    assert (series.groups, series.warnings, series.is_order_guessed) == ([files], [], False)


@pytest.mark.parametrize(
    ("pattern", "flat"),
    [
        ("rods_{v:04}_th{c}.tif", "flat_th{c}.tif"),
        ("bin{c}_view{v}.tif", "flats/bin{c}_0.tif"),
        ("img{n:03}_thr{c}.tif", "flat_thr{c}.tif"),
        ("{w}/p{v}.tif", "{w}/flat.tif"),
        ("{kev}keV/p{v}.tif", "{kev}keV/white.tif"),
        ("view{v}/ch{c}.tif", "flat/ch{c}.tif"),
    ],
)
def test_channels_and_views_are_told_apart_by_their_labels(tmp_path, pattern, flat):
    write(tmp_path, frames(pattern))
    write(tmp_path, {name: np.full((2, 5), FLAT[c]) for c, name in enumerate(frames(flat))})
    for axes in (None, "views:rows:detectors", "views:channels:rows:detectors"):
        scan = read_scan(tmp_path, axes=axes, angles=DEGREES)
        np.testing.assert_allclose(scan.sinograms, TRUTH, atol=1e-6)
        assert not scan.warnings


def test_two_bare_numbers_follow_the_axes_or_are_asked_about(tmp_path):
    write(tmp_path, frames("p_{v}_{c}.tif"))
    scan = read_scan(tmp_path, axes="views:channels:rows:detectors", angles=DEGREES, flat=FLAT)
    np.testing.assert_allclose(scan.sinograms, TRUTH, atol=1e-6)
    assert not read_scan(tmp_path, axes="views:rows:detectors", angles=np.arange(18) * 10, flat=9000).warnings
    write(tmp_path, {f"p_{v}_{c}.tif": COUNTS[0, :, v] // (1 + c) for v in range(6) for c in range(3)})
    with pytest.raises(InputError, match="Begin data.axes with views:channels"):
        open_scan(tmp_path, axes="views:rows:detectors", angle_range=(0, 180), flat=9000)
    # Parts of one run of views are as bright as each other.
    write(tmp_path, {f"p_{v}_{part}.tif": COUNTS[0, :, v] for v in range(6) for part in range(3)})
    joined = read_scan(tmp_path, axes="views:rows:detectors", angle_range=(0, 180), flat=9000)
    assert joined.sinograms.shape == (1, 2, 18, 5)
    assert "two numbers, with 6 and 3 values" in joined.warnings[0]


def test_arrays_of_one_view_each_are_grouped_as_images_are(tmp_path):
    truth = np.tile(TRUTH, (1, 1, 2, 1))
    for view in range(12):
        for channel, letter in enumerate("LMH"):
            np.save(tmp_path / f"p{view}_{letter}.npy", truth[channel, :, view])
    scan = read_scan(tmp_path, signal="attenuation", angle_range=(0, 360))
    np.testing.assert_allclose(scan.sinograms, truth, atol=1e-6)


@pytest.mark.parametrize(
    "lengths",
    [
        {"sod_cm": 20, "sdd_cm": 50, "pixelSize_um": 400},
        {"SOD": 200, "SID": 500, "detector_pixel_mm": 0.4},
        {"SID": 200, "SDD": 500, "pixelPitch": 0.4},
        {"geo": {"FOD": 200, "FDD": 500, "dDetector": 0.4}},
    ],
)
def test_the_arrays_of_one_file_can_be_the_channels_and_its_lengths_name_their_units(tmp_path, lengths):
    scipy.io.savemat(path := tmp_path / "scan.mat", dict(zip("cab", TRUTH[:, 0], strict=True)) | lengths)
    scan = read_scan(path, dataset=list("cab"), axes="views:detectors", signal="attenuation", angles=DEGREES)
    np.testing.assert_allclose(scan.sinograms, TRUTH[:, 0], atol=1e-6)
    found = scan.geometry.source_origin, scan.geometry.origin_detector, scan.geometry.detector_spacing
    assert found == pytest.approx((200, 300, 0.4))


def test_a_list_of_patterns_has_one_for_each_channel(tmp_path):
    write(tmp_path, frames("p{v}_{w}.tif"))
    patterns = [tmp_path / f"*_{word}.tif" for word in ("low", "Mid", "high")]
    scan = read_scan(patterns, axes="views:rows:detectors", angles=DEGREES, flat=FLAT)
    np.testing.assert_allclose(scan.sinograms, TRUTH, atol=1e-6)
    (tmp_path / "p3_Mid.tif").unlink()
    with pytest.raises(InputError, match="6 files like .*low.tif, but 5 like .*Mid.tif"):
        open_scan(tmp_path, angles=DEGREES, flat=FLAT)


@pytest.mark.parametrize(
    ("name", "angles"),
    [
        ("p_{angle}_{view}.tif", DEGREES),
        ("p_{angle}_{view}.tif", np.sort(DEGREES)),
        ("p_{angle}.tif", np.deg2rad(DEGREES)),
        ("p_{view}_{angle}.tif", "names"),
        ("p_{angle}deg.tif", None),
    ],
)
def test_each_file_gets_the_angle_in_its_name(tmp_path, name, angles):
    write(tmp_path, {name.format(angle=angle, view=v): TRUTH[:, 0, v] for v, angle in enumerate(DEGREES)})
    scan = read_scan(tmp_path, axes="views:channels:detectors", signal="attenuation", angles=angles)
    order = np.argsort(scan.geometry.angles)
    np.testing.assert_allclose(np.rad2deg(scan.geometry.angles[order]), np.sort(DEGREES))
    np.testing.assert_allclose(scan.sinograms[:, order], TRUTH[:, 0, np.argsort(DEGREES)], atol=1e-6)


def test_a_stray_file_in_a_pattern_is_left_out_aloud(tmp_path):
    write(tmp_path, {f"p_{name}.tif": COUNTS[0, :, v % 6] for v, name in enumerate([*range(6), "preview"])})
    scan = read_scan(tmp_path / "p_*.tif", axes="views:rows:detectors", flat=9000, angle_range=(0, 180))
    assert (scan.geometry.views, "Left out p_preview.tif" in scan.warnings[0]) == (6, True)


def test_mat_files_bring_their_distances_and_fall_in_attenuation(tmp_path):
    shadow = np.sqrt(
        (36 - (np.arange(24) - 11.5 - 3 * np.cos(np.arange(12)[:, None] / 6 * np.pi)) ** 2).clip(0)
    )
    lengths = {"distanceSourceOrigin": 200, "DSD": 400.0, "pixelSize": 0.5}
    for name, scale in {"weich": 0.3, "low": 0.3, "medium": 0.2, "high": 0.1, "hart": 0.1}.items():
        scipy.io.savemat(tmp_path / f"scan_{name}.mat", {"g": scale * shadow.T} | lengths)
    files = {path.stem.split("_")[1]: path for path in tmp_path.iterdir()}
    scan = read_scan([files[name] for name in ("low", "medium", "high")], angle_range=(0, 360))
    geometry = scan.geometry
    assert (geometry.source_origin, geometry.origin_detector, geometry.detector_spacing) == (200, 200, 0.5)
    assert (scan.sinograms.shape, scan.warnings) == ((3, 12, 24), [])
    guessed = read_scan([files["hart"], files["weich"]], angle_range=(0, 360))
    assert "rises from channel 0 to channel 1" in guessed.warnings[0]
