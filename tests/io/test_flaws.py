"""Flaws of an acquisition, on analytic projections of rods: corrected or named, and never imagined."""

import numpy as np
import pytest

from adjust_torch.errors import InputError
from adjust_torch.geometry.detector import centre_column
from adjust_torch.io.scan import open_scan, read_scan

BODY, INSERT = np.array([0.05, 0.035, 0.028, 0.024]), np.array([0.2, 0.1, 0.06, 0.04])
BEAM = np.array([3e4, 5e4, 4e4, 2e4])[:, None, None, None]
TURN = np.arange(72) * np.pi / 36


def attenuation(angles=TURN, columns=48, centre=None, rows=1, radius=17, tilt=0, taper=0):
    """(4, rows, views, columns) of a body with two rods. It narrows with height by `taper`."""
    across = np.arange(columns) - ((columns - 1) / 2 if centre is None else centre)
    up = 2 * (np.arange(rows) - (rows - 1) / 2)[:, None, None]
    # Coordinates along and across an axis that leans towards the higher columns.
    place = (across + 1j * up) * np.exp(1j * np.deg2rad(tilt))

    def chords(size, distance, phase):
        offset = place.real - distance * np.cos(angles[:, None] - phase)
        return 2 * np.sqrt((size**2 - offset**2).clip(0))

    body, rods = chords(radius - taper * place.imag, 1, 0), chords(3, 8, 1) + chords(2, 6, 3.5)
    return BODY[:, None, None, None] * body + INSERT[:, None, None, None] * rods


TRUTH = attenuation()


def noisy(truth, beam=BEAM):
    return np.random.default_rng(0).poisson(beam * np.exp(-truth)).astype(np.float64)


@pytest.fixture
def saved(tmp_path):
    def save(counts=None, **arrays):
        given = {"counts": counts, "flat": None if counts is None else BEAM.ravel(), "angles": TURN} | arrays
        np.savez(tmp_path / "scan.npz", **{name: one for name, one in given.items() if one is not None})
        return tmp_path / "scan.npz"

    return save


def said(lines, words):
    return any(words in line for line in lines)


def bias(scan, truth):
    """The largest error of a view's mean."""
    error = scan.sinograms.numpy().reshape(truth.shape) - truth
    return np.abs(error.mean((0, 1, 3))).max()


@pytest.mark.parametrize("seed", [0, 1, 2, 5, 7, 8, 9, 10])
def test_a_sound_scan_is_left_alone(saved, seed):
    random = np.random.default_rng(seed)
    angles = random.permutation(TURN) if seed % 4 == 3 else np.arange(64) * np.pi / 64 if seed % 2 else TURN
    truth = attenuation(angles, radius=random.uniform(12, 22), rows=1 + seed % 3 // 2 * 2, taper=0.3)
    beam = BEAM * 10 ** random.uniform(-2, 1)
    counts = beam * np.exp(-truth) if seed < 3 else random.poisson(beam * np.exp(-truth))
    flat = random.poisson(np.broadcast_to(beam, (4, truth.shape[1], 4, 48))) if seed > 7 else beam
    scan = read_scan(saved(counts, flat=flat, angles=angles))
    expected = -np.log(counts / flat.mean(2, keepdims=True))
    np.testing.assert_allclose(scan.sinograms.reshape(truth.shape), expected, atol=1e-5)
    assert (scan.mask, scan.warnings, scan.geometry.shape[-1]) == (None, [], 48)


@pytest.mark.parametrize(
    "flux",
    [
        np.linspace(1, 0.85, 72),
        np.full(72, 0.95),
        np.full(72, 3.0),
        np.random.default_rng(1).uniform(0.95, 1.05, 72),
        np.where(np.arange(72) == 30, 0.8, 1),
    ],
    ids=["drift", "dimmer", "longer exposure", "flicker", "dip"],
)
def test_flux_is_taken_from_the_air_in_every_part(saved, flux):
    truth = attenuation(rows=3)
    source = open_scan(saved(noisy(truth, BEAM * flux[:, None])), rings=True)
    scan = source.read()
    assert bias(scan, truth) < 0.006
    assert said(scan.notes, "Normalised each view by the air")
    assert (scan.warnings, scan.mask) == ([], None)
    np.testing.assert_allclose(scan.photons, BEAM * flux.mean(), rtol=0.005)
    part = source.read(slice(1, 3), slice(29, 50, 2))
    np.testing.assert_allclose(part.sinograms, scan.sinograms[:, 1:3, 29:50:2], atol=1e-6)


def test_air_of_one_column_is_told_from_matter_by_its_flat_spectrum(saved):
    truth = attenuation(radius=22.2)
    scan = read_scan(saved(noisy(truth, BEAM * np.linspace(1, 0.8, 72)[:, None])))
    assert (scan.warnings, bias(scan, truth) < 0.008) == ([], True)


def test_air_that_differs_between_channels_is_named_and_normalised_on_request(saved):
    path = saved(noisy(TRUTH, BEAM * np.array([0.8, 0.9, 1, 1.1])[:, None, None, None]))
    scan = read_scan(path)
    assert said(scan.warnings, "data.flux=air")
    assert not said(scan.notes, "Normalised")
    for options in ({}, {"dataset": "counts"}):
        scan = read_scan(path, flux="air", **options)
        assert np.abs((scan.sinograms.numpy() - TRUTH[:, 0]).mean((1, 2))).max() < 0.002
        path = saved(noisy(TRUTH), flat=None)
    drifting = read_scan(saved(noisy(TRUTH, BEAM * 0.9)), flux="flat")
    assert bias(drifting, TRUTH) == pytest.approx(-np.log(0.9), abs=0.005)


def test_scatter_stays_in_the_data_for_a_model_that_fits_it(saved):
    counts = noisy(-np.log(np.exp(-TRUTH) + 0.05))
    scan = open_scan(saved(counts)).keeping_scatter().read()
    np.testing.assert_allclose(scan.sinograms, -np.log(counts / BEAM)[:, 0], atol=1e-6)
    assert (scan.warnings, said(scan.notes, "5.0% brighter")) == ([], True)
    assert bias(open_scan(saved(noisy(TRUTH, 0.9 * BEAM))).keeping_scatter().read(), TRUTH) < 0.005


def test_flats_before_and_after_are_interpolated_pixel_by_pixel(tmp_path):
    import tifffile

    # The beam's profile tips over, which no common factor undoes. The object leaves no air.
    truth, change = attenuation(radius=30), np.linspace(0.8, 1.1, 48)
    beams = BEAM * (1 + (change - 1) * ((np.arange(72) + 0.5) / 72)[:, None])
    images = {f"view_{view}": counts for view, counts in enumerate(noisy(truth, beams)[:, 0].swapaxes(0, 1))}
    images |= {"flat_after": BEAM[:, 0, 0] * change, "flat_before": BEAM[:, 0, 0] * np.ones(48)}
    for name, image in images.items():
        tifffile.imwrite(tmp_path / f"{name}.tif", image, photometric="minisblack")
    source = open_scan(tmp_path, axes="views:channels:detectors", angles=TURN)
    scan = source.read()
    assert np.abs((scan.sinograms.numpy() - truth[:, 0])[:, :12].mean((0, 1))).max() < 0.01
    assert said(scan.notes, "Interpolated between the flat fields")
    np.testing.assert_allclose(
        source.read(views=slice(60, 70)).sinograms, scan.sinograms[:, 60:70], atol=1e-6
    )


@pytest.mark.parametrize(
    ("fill", "in_flat"),
    [(0, True), (-1, False), (1, True), (20000, False), (2**32 - 1, True), (np.nan, True)],
)
def test_gaps_of_any_width_and_filling_are_masked(saved, fill, in_flat):
    truth = attenuation(rows=5)
    is_gap = np.zeros((5, 1, 48), bool)
    is_gap[2], is_gap[..., 30:39], is_gap[..., :2] = True, True, True
    flat = np.where(is_gap & in_flat, fill, BEAM * np.ones((5, 1, 48)))
    source = open_scan(saved(np.where(is_gap, fill, noisy(truth)), flat=flat))
    scan = source.read()
    np.testing.assert_array_equal(scan.mask, np.broadcast_to(is_gap, truth.shape))
    np.testing.assert_allclose(scan.photons, np.broadcast_to(BEAM, scan.photons.shape), rtol=1e-6)
    assert (source.clearest_row, centre_column(scan.geometry)) == (1, 23.5)
    assert source.read(slice(2, 3), slice(3)).mask.all()
    assert np.abs(scan.filled().numpy() - truth)[:, 2, :, 10:25].max() < 0.2


@pytest.mark.parametrize("fill", [0, 5, -1])
def test_a_gap_is_told_from_the_constant_pixels_of_a_noise_free_scan(saved, fill):
    is_gap = (np.arange(48) >= 26) & (np.arange(48) < 33)
    scan = read_scan(saved(sinograms=np.where(is_gap, fill, TRUTH)))
    np.testing.assert_array_equal(scan.mask, np.broadcast_to(is_gap, (4, 72, 48)))
    centred = np.broadcast_to(TRUTH[:, :, :1], TRUTH.shape) + (TRUTH - TRUTH[:, :, :1]) * (
        np.arange(48) == 20
    )
    assert read_scan(saved(sinograms=centred)).mask is None


@pytest.mark.parametrize(("centre", "columns"), [(5.3, 30), (25.0, 30), (9.0, 32)])
def test_a_half_acquisition_finds_its_axis_and_its_field_of_view(saved, centre, columns):
    flux = np.linspace(1, 0.9, 72)[:, None]
    truth = attenuation(columns=columns, centre=centre)
    scan = read_scan(saved(noisy(truth, BEAM * flux)))
    assert centre_column(scan.geometry) == pytest.approx(centre, abs=0.15)
    assert scan.geometry.shape[0] == pytest.approx(2 * max(centre, columns - 1 - centre) + 1, abs=1.3)
    assert (scan.warnings, bias(scan, truth) < 0.01) == ([], True)


@pytest.mark.parametrize("radius", [26, 32, 44])
def test_a_truncated_object_gets_a_warning_and_a_grid_that_holds_it(saved, radius):
    truth = attenuation(radius=radius)
    scan = read_scan(path := saved(noisy(truth)))
    assert said(scan.warnings, "leaves the detector")
    assert not said(scan.notes, "Normalised")
    assert 2 * (radius + 1) <= scan.geometry.shape[0] <= 2.3 * radius
    stated = read_scan(path, geometry={"shape": 48})
    assert (stated.geometry.shape, said(stated.warnings, "geometry.shape=")) == ((48, 48), True)


def test_an_object_that_just_fills_the_detector_is_not_truncated(saved):
    scan = read_scan(saved(noisy(attenuation(radius=23))))
    assert (scan.warnings, scan.geometry.shape) == ([], (48, 48))


def test_corners_that_sweep_over_the_ends_are_no_change_of_flux(saved):
    # The chords of a square, whose corners reach 4 columns beyond the detector.
    turn = TURN[:, None] + 0.01
    steep, flat = np.sort([np.abs(np.cos(turn)), np.abs(np.sin(turn))], 0)[::-1]
    chords = ((20 * (steep + flat) - np.abs(np.arange(48) - 23.5)) / (steep * flat)).clip(0, 40 / steep)
    truth = np.array([0.012, 0.0115, 0.011, 0.0105])[:, None, None, None] * chords
    counts = noisy(truth, BEAM / 10)
    scan = read_scan(saved(counts, flat=BEAM.ravel() / 10))
    np.testing.assert_allclose(scan.sinograms, -np.log(10 * counts / BEAM)[:, 0], atol=1e-5)
    assert (scan.warnings, scan.geometry.shape, said(scan.notes, "the grid holds them")) == (
        [],
        (48, 48),
        True,
    )


@pytest.mark.parametrize(("tilt", "taper"), [(3, 0), (-4, 0.25)])
def test_a_tilted_axis_is_measured_and_the_geometry_follows_it(saved, tilt, taper):
    path = saved(noisy(attenuation(rows=16, tilt=tilt, taper=taper, centre=24.6)), detector_spacing=[2, 1])
    source = open_scan(path)
    scan = source.read(slice(3, 5))
    assert said(scan.warnings, "axis is tilted by")
    rows, columns = source.geometry.frames.shadows(np.array([[0, 0, -10], [0, 0, 10.0]]))
    assert np.rad2deg(np.arctan(np.diff(columns) / np.diff(2 * rows))) == pytest.approx(tilt, abs=0.3)
    assert columns.mean() + 23.5 == pytest.approx(24.6, abs=0.15)
    assert scan.geometry.frames.shadows(np.zeros((1, 3)))[0] == pytest.approx(4, abs=0.01)
    if not taper:
        assert not open_scan(path, geometry={"tilt": tilt}).read(slice(1)).warnings
        upright = open_scan(path, geometry={"tilt": 0}).read(slice(1))
        assert (upright.geometry.is_circular, said(upright.warnings, "looks tilted")) == (True, True)


def test_a_tilt_is_found_on_half_a_turn(saved):
    angles = np.arange(64) * np.pi / 64
    counts = noisy(attenuation(angles, rows=12, tilt=5))
    geometry = open_scan(saved(counts, angles=angles, detector_spacing=[2, 1])).geometry
    rows, columns = geometry.frames.shadows(np.array([[0, 0, -10], [0, 0, 10.0]]))
    assert np.rad2deg(np.arctan(np.diff(columns) / np.diff(2 * rows))) == pytest.approx(5, abs=0.5)
    # The tilted rays run 17 sin(5°) beyond the outermost slices, which are 2 thick.
    assert geometry.shape == (14, 48, 48)


@pytest.mark.parametrize(("half_height", "slices", "hints"), [(np.inf, 16, 0), (6, 12, 1), (3, 12, 0)])
def test_the_grid_of_a_cone_grows_only_for_an_object_that_goes_on(saved, half_height, slices, hints):
    across, up = 2 * (np.arange(48) - 23.5), 2 * (np.arange(12) - 5.5)[:, None, None]
    fan = np.arctan(across / 120)
    middle, half = 60 * np.cos(fan), np.sqrt((18**2 - (60 * np.sin(fan)) ** 2).clip(0))
    # Distances from the source, along the ray's shadow in its plane.
    leaves = np.minimum(middle + half, half_height * np.hypot(across, 120) / np.abs(up))
    truth = BODY[:, None, None, None] * (leaves - middle + half).clip(0) * np.ones((72, 1))
    path = saved(noisy(truth), source_origin=60, source_detector=120, detector_spacing=2)
    scan = open_scan(path).read(slice(1))
    # The outermost ray is 5.5 high at the axis, and 5.5 * 78 / 60 where it leaves the cylinder.
    assert (scan.geometry.shape[0], said(scan.notes, "geometry.shape=[16,48,48]")) == (slices, hints)
    assert open_scan(path, geometry={"shape": (12, 48, 48)}).geometry.shape[0] == 12


def test_cumulative_thresholds_are_told_by_the_noise_that_they_share(saved):
    def above(counts):
        return counts[::-1].cumsum(0)[::-1]

    path = saved(above(noisy(TRUTH)), flat=above(BEAM).ravel())
    assert said(read_scan(path).warnings, "data.cumulative=true")
    assert not read_scan(path, cumulative=True).warnings
    steep = np.array([1e7, 1e5, 1e4, 1e3])
    falling = read_scan(saved(noisy(TRUTH, steep[:, None, None, None]), flat=steep))
    assert (falling.warnings, said(falling.notes, "data.cumulative=true")) == ([], True)


def test_swapped_views_and_detectors_are_put_right_or_named(saved):
    path = saved(sinogram=TRUTH[0, 0].T, angles=None)
    np.testing.assert_allclose(read_scan(path, angle_range=(0, 360)).sinograms, TRUTH[:1, 0], atol=1e-6)
    wrong = read_scan(path, angle_range=(0, 360), axes="views:detectors")
    assert said(wrong.warnings, "data.axes=detectors:views")
    square = noisy(attenuation(columns=72))[:, 0].swapaxes(1, 2)
    assert said(read_scan(saved(square)).notes, "channels:detectors:views")
    with pytest.raises(InputError, match="Cannot tell the axes"):
        open_scan(saved(sinogram=TRUTH[:, 0].T, angles=None), angle_range=(0, 360))


def test_views_or_channels_out_of_order_are_named(saved):
    shuffled = TRUTH[:, :, np.random.default_rng(0).permutation(72)]
    assert said(read_scan(saved(noisy(shuffled))).warnings, "not in the order of the angles")
    assert said(read_scan(saved(sinograms=TRUTH[::-1])).warnings, "channels seem out of order")
    assert not read_scan(saved(sinograms=TRUTH[::-1], energies=[70, 50, 40, 30])).warnings
    assert not read_scan(saved(sinograms=TRUTH[[0, 2, 1, 3]])).warnings  # As at an absorption edge.


@pytest.mark.parametrize(("true", "stated"), [(180, 360), (360, 180)])
def test_a_wrong_span_of_the_angles_is_named(saved, true, stated):
    path = saved(sinograms=attenuation(np.deg2rad(np.arange(120) * true / 120) + 1), angles=None)
    assert said(read_scan(path, angle_range=(0, stated)).warnings, f"agree if the views span {true}")


def test_flat_fields_among_the_views_are_named(saved):
    truth = np.where(np.arange(72)[:, None] < 3, 0, TRUTH)
    assert said(read_scan(saved(noisy(truth))).warnings, "3 of the views (0, 1, 2) show no object")


@pytest.mark.parametrize("background", [0, -1000])
def test_reconstructed_images_are_not_taken_for_sinograms(saved, background):
    y, x = np.mgrid[:48, :48] - 23.5
    images = BODY[:, None, None] * (np.hypot(x, 1.3 * y) < 19) + 0.1 * (np.hypot(x - 5, y) < 4)
    path = saved(bins=2e4 * images + background if background else images, angles=None)
    for options in ({}, {"axes": "channels:views:detectors", "angle_range": (0, 180)}):
        with pytest.raises(InputError, match="data.domain=images"):
            read_scan(path, **options)
