"""Files whose channels differ in geometry, as they say or as only their data shows."""

import numpy as np
import pytest
import tifffile

import adjust_torch as adj
from adjust_torch.cli.config import compose_config
from adjust_torch.cli.stages import load
from adjust_torch.io.scan import open_scan, read_scan
from tests.preprocessing.discs import AGENT, BODY, BONE, TISSUE, TURN, attenuation, grains, said, save

BEAM = 2e5


def counted(truth, seed=0):
    return np.random.default_rng(seed).poisson(BEAM * np.exp(-truth))


def columns_of(scan, channel, point):
    """Where a point (x + iy) of the grid is seen in each view that the channel has, by angle."""
    has_view = np.ones(scan.geometry.views, bool)
    if scan.mask is not None:
        has_view = ~scan.mask[channel].reshape(-1, *scan.mask.shape[-2:]).all(0).all(1).numpy()
    frames = scan.geometry.frames[has_view]
    order = np.argsort((np.arctan2(frames.across[:, 1], frames.across[:, 0]) + 1e-6) % (2 * np.pi))
    return frames[order].shadows(np.array([[point.real, point.imag, 0.0]]))[1][:, 0]


def seen_at(point, angles, source=None, axis=0.0):
    turned = point * np.exp(-1j * angles)
    return axis + turned.real * (1 if source is None else source / (source + turned.imag))


def test_files_keep_their_own_views_distances_axes_and_widths(tmp_path):
    settings = [
        {"angles": TURN, "source": 200.0, "axis": 0.0, "columns": 96},
        {"angles": TURN[:80] * 9 / 8 + 0.03, "source": 260.0, "axis": -2.5, "columns": 90},
    ]
    paths, counts = [tmp_path / "low.npz", tmp_path / "high.npz"], []
    for channel, (path, own) in enumerate(zip(paths, settings, strict=True)):
        counts.append(counted(attenuation(**own)[3 * channel]))
        lengths = {"source_origin": own["source"], "origin_detector": 0, "detector_spacing": 1}
        flats = np.full((2 + channel, own["columns"]), BEAM)
        save(path, counts[-1], flats, own["angles"], axes="views:detectors", **lengths)
    source = open_scan(paths, photon_counting=True)
    scan = source.read()
    assert (scan.warnings, source.shape) == ([], (2, 170, 96)) and not said(scan.notes, "Masked")
    assert said(scan.notes, "90 in channel 0, 80 in channel 1")
    for channel, own in enumerate(settings):
        has_ray = ~scan.mask[channel].numpy()
        np.testing.assert_allclose(
            scan.sinograms[channel][has_ray], np.log(BEAM / counts[channel]).ravel(), atol=1e-5
        )
        middle = np.flatnonzero(has_ray.any(0)).mean() - 47.5
        expected = seen_at(20 - 9j, own["angles"], own["source"], own["axis"])
        np.testing.assert_allclose(columns_of(scan, channel, 20 - 9j) - middle, expected, atol=0.15)
    np.testing.assert_array_equal(scan.photons, BEAM)
    for views in (slice(3, 9), slice(81, 170, 4)):
        part = source.read(views=views)
        np.testing.assert_array_equal(part.sinograms, scan.sinograms[:, views])
        np.testing.assert_array_equal(part.mask, scan.mask[:, views])
    assert open_scan(paths, channels=(1, 2)).read().mask is None
    with pytest.raises(adj.InputError, match="must then share their geometry"):
        open_scan(paths, rebin=2)


def test_the_same_rays_in_another_order_are_one_set_of_views(tmp_path):
    paths = [tmp_path / "a_50kV.npz", tmp_path / "a_90kV.npz"]
    truth = attenuation(source=200, axis=1.3)[[0, 4]]
    for path, values, start, source in zip(paths, counted(truth), (0, 25), (200, 200.0004), strict=True):
        lengths = {"source_origin": source, "origin_detector": 0, "detector_spacing": 1}
        save(path, np.roll(values, -start, 0), BEAM, TURN + TURN[start], axes="views:detectors", **lengths)
    scan = read_scan(paths)
    assert (type(scan.geometry), scan.mask, scan.warnings) == (adj.FanBeam, None, [])
    np.testing.assert_allclose(scan.sinograms, np.log(BEAM / counted(truth)), atol=1e-5)


def test_angles_and_axes_can_be_given_for_each_channel(tmp_path):
    angles = np.array([TURN, TURN + np.pi / 90])
    counts = counted(np.stack([attenuation(angles=angles[0])[0], attenuation(angles=angles[1], axis=2)[4]]))
    path = save(tmp_path / "scan.npz", counts, BEAM, angles)
    for channel, own in enumerate(angles):
        np.savetxt(tmp_path / f"angles{channel}.txt", np.rad2deg(own))
    for options in (
        {},
        {"angles": [tmp_path / "angles0.txt", tmp_path / "angles1.txt"]},
        {"angle_range": [(0, 360), (2, 362)], "geometry": {"centre": [47.5, 49.5]}},
    ):
        scan = read_scan(path, **options)
        np.testing.assert_allclose(columns_of(scan, 1, 30j), seen_at(30j, angles[1], axis=2), atol=0.1)
        assert scan.warnings == []
    with pytest.raises(adj.InputError, match="geometry.centre has 3 entries, but .* 2 channels"):
        open_scan(path, geometry={"centre": [47, 48, 49]})
    for view, image in enumerate([*counts[0], *counts[1, ::2]]):
        tifffile.imwrite(tmp_path / f"{'low' if view < 90 else 'high'}_{view}.tif", image[None].astype("f4"))
    source = open_scan(
        [tmp_path / "low_*.tif", tmp_path / "high_*.tif"], flat=BEAM, angle_range=[(0, 360), (2, 362)]
    )
    assert source.stated_geometry == adj.ParallelBeam((96, 96), source.stated_geometry.angles, 96)
    np.testing.assert_allclose(source.stated_geometry.angles, np.r_[angles[0], angles[1, ::2]])


@pytest.mark.parametrize(
    ("discs", "shift", "axis", "source"),
    [(BODY, 0.5 - 0.3j, 0, None), (BODY, -4 + 3j, 0, 200), (grains(1), 1j, 0, None), (BODY, 0, 1.5, None)],
)
def test_a_shift_between_channels_is_measured_and_followed(tmp_path, discs, shift, axis, source):
    before, after = (
        attenuation(discs, source=source, **how) / 2 for how in ({}, {"shift": shift, "axis": axis})
    )
    counts = counted(np.concatenate([before[:2], after[2:]]))
    lengths = {"source_origin": source, "origin_detector": 0, "detector_spacing": 1} if source else {}
    scan = read_scan(path := save(tmp_path / "scan.npz", counts, BEAM, **lengths))
    np.testing.assert_allclose(columns_of(scan, 1, 9j), seen_at(9j, TURN, source), atol=0.1)
    np.testing.assert_allclose(columns_of(scan, 4, 9j), seen_at(9j + shift, TURN, source, axis), atol=0.15)
    assert len(scan.warnings) == bool(shift) == said(scan.warnings, "moved before channel 2")
    assert sorted(scan.sinograms[3][~scan.mask[3]]) == pytest.approx(
        sorted(np.log(BEAM / counts[3]).ravel()), abs=1e-5
    )
    assert read_scan(path, align=False).geometry.views == 90


def test_a_rise_between_channels_is_measured(tmp_path):
    def volume(rise):
        balls = [(10, 9, 8), (-12j, 14, 7), (-8 + 9j, 5, 5)]
        cuts = [
            [(at, np.sqrt(max(radius**2 - (row - rise - z) ** 2, 0)), BONE / 2) for at, z, radius in balls]
            for row in range(20)
        ]
        return np.stack([attenuation([(0, 22, TISSUE), *cut], TURN[::3], 56) for cut in cuts], 1)

    counts = counted(np.stack([volume(0)[0], volume(1.4)[3]]))
    scan = read_scan(save(tmp_path / "scan.npz", counts, BEAM, TURN[::3]))
    rows = scan.geometry.frames.shadows(np.zeros((1, 3)))[0][:, 0]
    assert rows == pytest.approx([0] * 30 + [1.4] * 30, abs=0.15) and said(
        scan.warnings, "moved before channel 1"
    )


def test_a_layer_on_one_side_of_a_rod_is_no_shift(tmp_path):
    coated = [(0, 36, TISSUE), (8, 7, 4 * AGENT), (7, 6, BONE - 4 * AGENT)]
    scan = read_scan(save(tmp_path / "scan.npz", counted(attenuation(coated)), BEAM))
    assert (scan.geometry.views, scan.mask, scan.warnings) == (90, None, [])


def test_a_sample_that_turned_between_channels_is_suspected(tmp_path):
    turned = np.concatenate([attenuation()[:2], attenuation(angles=TURN + 0.1)[2:]])
    scan = read_scan(save(tmp_path / "scan.npz", counted(turned), BEAM))
    assert said(scan.warnings + scan.suspects, "turn")


def test_simulated_voltages_take_turns():
    words = ["+experiment=voltage_switching", "size=16", "views=12", "noise=none"]
    switching, matched = (load(compose_config(*words, *more)) for more in ([], ["data.switching=false"]))
    for channel in range(3):
        own = slice(4 * channel, 4 * channel + 4)
        assert (~switching.mask[channel]).any(1).nonzero()[:, 0].tolist() == list(range(12)[own])
        np.testing.assert_allclose(
            switching.sinograms[channel, own], matched.sinograms[channel, channel::3], atol=1e-5
        )
