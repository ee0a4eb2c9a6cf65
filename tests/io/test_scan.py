import numpy as np
import pytest
import torch

from adjust_torch.errors import InputError
from adjust_torch.geometry import ParallelBeam
from adjust_torch.io.scan import open_scan, read_scan
from adjust_torch.projectors import Projector

ANGLES = np.linspace(0, np.pi, 40, endpoint=False)
_POSITIONS = np.arange(48) - 23.5
_DISCS = sum(
    np.sqrt((radius**2 - (_POSITIONS - distance * np.cos(ANGLES[:, None] - phase)) ** 2).clip(0))
    for radius, distance, phase in [(17, 3, 0), (4, 9, 2)]
)
TRUTH = np.array([0.08, 0.06, 0.04, 0.03])[:, None, None] * _DISCS
BEAM = np.array([4e4, 3e4, 2e4, 1e4])
COUNTS = BEAM[:, None, None] * np.exp(-TRUTH)


@pytest.fixture
def saved(tmp_path):
    def save(**arrays):
        arrays = {name: array for name, array in ({"angles": ANGLES} | arrays).items() if array is not None}
        np.savez(tmp_path / "scan.npz", **arrays)
        return tmp_path / "scan.npz"

    return save


def mentions(lines, words):
    return any(words in line for line in lines)


def test_the_simplest_scan_says_what_it_assumes(saved):
    scan = read_scan(saved(sinograms=TRUTH))
    assert scan.geometry == ParallelBeam((48, 48), ANGLES, 48)
    assert mentions(scan.notes, "a parallel beam, unit pixels and a square grid as wide as the detector")
    assert (scan.energies, scan.photons, scan.mask, scan.warnings) == (None, None, None, [])


def test_axes_are_told_from_lengths_or_asked_for(saved):
    scan = read_scan(saved(sinograms=TRUTH.transpose(1, 2, 0), energies=[20, 30, 40, 50]))
    np.testing.assert_allclose(scan.sinograms, TRUTH, atol=1e-6)
    for arrays in ({"sinograms": TRUTH.transpose(1, 2, 0)}, {"data": TRUTH}):
        with pytest.raises(InputError, match="Cannot tell the axes.*data.axes"):
            open_scan(saved(**arrays))


def test_the_signal_is_told_from_the_air_or_asked_for(saved):
    for values, signal in ((TRUTH, "attenuation"), (np.exp(-TRUTH), "transmission")):
        scan = read_scan(saved(data=values), axes="channels:views:detectors")
        np.testing.assert_allclose(scan.sinograms, TRUTH, atol=1e-6)
        assert mentions(scan.notes, f"values are {signal}")
    with pytest.raises(InputError, match="seems to hold counts, but no flat field"):
        open_scan(saved(data=COUNTS), axes="channels:views:detectors")
    assert mentions(read_scan(saved(sinograms=np.exp(-TRUTH))).warnings, "look like transmission")


def test_cumulative_thresholds_become_bins_that_can_be_selected_and_merged(saved):
    def above(counts):
        return counts[::-1].cumsum(0)[::-1] + 50

    path = saved(counts=above(COUNTS), flat=above(BEAM), dark=50, bin_edges=[20, 30, 40, 60, 80])
    scan = read_scan(path, cumulative=True, energy_range=(30, 55))
    np.testing.assert_allclose(scan.sinograms, TRUTH[1:3], atol=1e-5)
    assert (scan.energies.tolist(), scan.photons.ravel().tolist()) == ([35, 50], [3e4, 2e4])
    merged = read_scan(path, cumulative=True, channels=(1, 4), rebin=2)
    np.testing.assert_allclose(merged.sinograms[0], -np.log(COUNTS[1:3].sum(0) / 5e4), atol=1e-5)
    np.testing.assert_allclose(merged.shares, [[0.6, 0.4]])


def test_log_attenuation_is_rebinned_by_its_mean(saved):
    scan = read_scan(saved(sinograms=TRUTH, photons=BEAM), rebin=2, energy_grid=(20, 50))
    np.testing.assert_allclose(scan.sinograms, TRUTH.reshape(2, 2, 40, 48).mean(1), atol=1e-6)
    assert (scan.energies.tolist(), scan.photons.ravel().tolist()) == ([25, 45], [7e4, 3e4])


def test_degrees_are_noticed(saved):
    scan = read_scan(saved(sinograms=TRUTH, angles=np.rad2deg(ANGLES)))
    np.testing.assert_allclose(scan.geometry.angles, ANGLES)
    assert mentions(scan.notes, "are degrees")
    mislabelled = read_scan(saved(sinograms=TRUTH, angles=None, angles_rad=np.rad2deg(ANGLES)))
    np.testing.assert_allclose(mislabelled.geometry.angles, ANGLES)
    assert mentions(mislabelled.warnings, "like degrees")
    with pytest.raises(InputError, match="data.angle_unit"):
        open_scan(saved(sinograms=TRUTH, angles=ANGLES * 6))


@pytest.mark.parametrize(("unit", "turn"), [("mrad", 2000 * np.pi), ("millidegrees", 360_000)])
def test_thousandths_of_an_angle_are_scaled(tmp_path, unit, turn):
    np.save(path := tmp_path / "sinogram.npy", np.ones((8, 20)))
    np.savetxt(listed := tmp_path / "angles.txt", np.arange(8) * turn / 8, header=f"angle ({unit})")
    angles = open_scan(path, angles=listed).stated_geometry.angles
    np.testing.assert_allclose(angles, np.arange(8) * np.pi / 4)


def test_a_repeated_last_view_is_dropped_or_reported(saved):
    turn = np.concatenate([TRUTH, TRUTH[..., ::-1], TRUTH[:, :1]], axis=1)
    path = saved(sinograms=turn, angles=np.linspace(0, 360, 81))
    scan = read_scan(path)
    assert scan.sinograms.shape[1] == scan.geometry.views == 80
    assert mentions(scan.notes, "Dropped the last view")
    assert mentions(read_scan(path, angle_range=(0, 360)).warnings, "last view looks like the first")


def test_every_kind_of_bad_measurement_is_masked_and_counted(saved):
    random = np.random.default_rng(0)
    counts = random.poisson(COUNTS).astype(float)
    flat = random.poisson(np.broadcast_to(BEAM[:, None], (4, 48))).astype(float)
    listed, expected = np.zeros((4, 48), bool), np.zeros(counts.shape, bool)
    counts[0, 3, 5], counts[1, 4, 6], counts[2, 5, 7], counts[3, 6, 8] = np.nan, 0, -3, 1e6
    expected[[0, 1, 2, 3], [3, 4, 5, 6], [5, 6, 7, 8]] = True
    flat[0, 10], flat[1, 15], listed[2, 40] = 0, 1e6, True
    counts[2, :, 20] = 7000
    counts[3, :, 25] = random.normal(0, 5, 40)
    counts[0, :, 30] *= 3
    expected[[0, 1, 2, 2, 3, 0], :, [10, 15, 40, 20, 25, 30]] = True
    source = open_scan(saved(counts=counts, flat=flat, mask=listed))
    scan = source.read()
    np.testing.assert_array_equal(scan.mask, expected)
    np.testing.assert_allclose(scan.sinograms, np.where(expected, 0, TRUTH), atol=0.08)
    np.testing.assert_allclose(scan.filled(), TRUTH, atol=0.25)
    causes = "40 in the given mask, 80 from dead pixels, 81 hot, 40 from stuck pixels"
    causes += ", 1 NaN or infinite, 1 negative"
    assert mentions(scan.notes, f"Masked 244 of 7,680 measurements (3.18%): {causes}, 1 zero.")
    assert (scan.photons > 0).all()
    np.testing.assert_array_equal(source.read(views=slice(5, 8)).mask, expected[:, 5:8])


def test_negative_log_attenuation_is_noise_and_the_floor_is_adjustable(saved):
    noisy = TRUTH + np.random.default_rng(0).normal(0, 0.05, TRUTH.shape)
    assert read_scan(saved(sinograms=noisy)).mask is None
    np.testing.assert_array_equal(
        read_scan(saved(counts=COUNTS, flat=BEAM), min_transmission=0.25).mask, np.log(4) < TRUTH
    )


@pytest.mark.parametrize("off_axis", [0.1, 0.005])
def test_ring_suppression_removes_stripes_and_keeps_the_object(saved, off_axis):
    positions = np.linspace(-1.2, 1.2, 200)
    body = np.sqrt((1 - (positions - off_axis * np.cos(ANGLES[:, None])) ** 2).clip(0))
    stripes = np.zeros(200)
    stripes[[30, 61, 62, 100, 140, 171]] = [0.05, -0.04, -0.04, 0.03, -0.05, 0.04]
    source = open_scan(saved(sinograms=(body + stripes)[None]), rings=True)
    cleaned = source.read().sinograms[0]
    assert np.linalg.norm(cleaned.numpy() - body) < np.linalg.norm(stripes) * np.sqrt(40) / 3
    torch.testing.assert_close(source.read(views=slice(3, 9)).sinograms[0], cleaned[3:9])
    np.testing.assert_allclose(
        read_scan(saved(sinograms=body[None]), rings=True).sinograms[0], body, atol=0.01
    )


def test_the_user_overrides_the_geometry_in_the_file(saved):
    path = saved(sinograms=TRUTH, source_origin=100, origin_detector=100, detector_spacing=0.5, centre=20)
    geometry = open_scan(path).stated_geometry
    assert (geometry.pixel_size, geometry.detector_offset, geometry.shape) == (0.25, 1.75, (48, 48))
    changed = open_scan(path, geometry={"source_detector": 400, "detector_offset": 0, "pixel_size": 0.25})
    geometry = changed.stated_geometry
    assert (geometry.origin_detector, geometry.detector_offset, geometry.shape) == (300, 0, (24, 24))


def test_rows_of_a_cone_keep_their_place(saved):
    path = saved(sinograms=np.stack([TRUTH] * 7, 1), source_origin=80, origin_detector=40, detector_spacing=1)
    source = open_scan(path)
    volume = torch.rand(source.geometry.shape, generator=torch.Generator().manual_seed(0))
    whole = Projector(source.geometry)(volume)
    part = source.read(rows=slice(4, 7), views=slice(10, 20))
    torch.testing.assert_close(Projector(part.geometry)(volume), whole[4:7, 10:20], atol=1e-3, rtol=1e-4)
    assert open_scan(path, rows=(4, 7)).geometry.detector_offsets == (2, 0)
    assert open_scan(path, rows=3).shape == (4, 40, 48)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"axis": "views:x"}, "Did you mean 'axes'"),
        ({"axes": "channels:veiws:detectors"}, "Did you mean 'views'"),
        ({"axes": "views:detectors"}, "do not fit"),
        ({"axes": "channels:detectors:views"}, "48 views but 40 angles"),
        ({"angles": [0, 1, 2]}, "does not fit 3 angles"),
        ({"angles": "missing.csv"}, "missing.csv does not exist"),
        ({"dataset": "sinogram"}, "Did you mean 'sinograms'"),
        ({"signal": "log"}, "counts or transmission or attenuation"),
        ({"flat": np.ones((5, 48))}, r"flat has shape \(5, 48\)"),
        ({"flat": 0}, "Nothing is left"),
        ({"cumulative": True}, "needs counts"),
        ({"energy_range": (20, 30)}, "needs the scan's energies"),
        ({"channels": (2, 9)}, "within 0 and 4"),
        ({"rebin": 5}, "more than the 4 channels"),
        ({"geometry": {"beam": "fan"}}, "source_origin"),
        ({"geometry": {"centre": "middle"}}, "must be a number"),
        ({"geometry": {"centre": 3, "detector_offset": 1}}, "say the same thing"),
    ],
)
def test_bad_options_name_the_cause(saved, options, cause):
    with pytest.raises(InputError, match=cause):
        read_scan(saved(sinograms=TRUTH), **options)
