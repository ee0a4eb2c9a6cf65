import pickle
import shutil
import tracemalloc
from itertools import product

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

from adjust_torch.errors import InputError
from adjust_torch.geometry import ConeBeam, FanBeam, ParallelBeam
from adjust_torch.geometry.detector import centre_column
from adjust_torch.io.readers.tescan import Settings
from adjust_torch.io.scan import open_scan, read_scan

# All sides differ: 3 channels, 4 rows, 12 views, 10 detectors.
_RANDOM = np.random.default_rng(0)
FLAT = _RANDOM.integers(9000, 11000, (3, 4, 1, 10)).astype(np.uint16)
DARK = _RANDOM.integers(90, 110, (3, 4, 1, 10)).astype(np.uint16)
COUNTS = _RANDOM.integers(3000, 8000, (3, 4, 12, 10)).astype(np.uint16)
TRUTH = -np.log((COUNTS - DARK) / (FLAT - DARK))
DEGREES = np.arange(12) * 15.0
RADIANS = np.deg2rad(DEGREES)
BY_VIEW = (2, 0, 1, 3)


def npz(folder, save=np.savez):
    save(folder / "scan.npz", counts=np.asfortranarray(COUNTS), flat=FLAT, dark=DARK[:, :, 0], angles=RADIANS)
    return folder / "scan.npz", {}


def compressed_npz(folder):
    return npz(folder, np.savez_compressed)


def npy(folder):
    np.save(folder / "scan.npy", np.exp(-TRUTH).T.astype(">f8"))
    (folder / "angles.txt").write_text("\n".join(map(str, DEGREES)))
    options = {
        "axes": ["x", "theta", "y", "energy"],
        "signal": "transmission",
        "angles": folder / "angles.txt",
    }
    return folder / "scan.npy", options


def hdf5(folder):
    with h5py.File(folder / "scan.h5", "w") as file:
        file.create_dataset("raw/a", data=COUNTS.transpose(BY_VIEW), compression="gzip")
        file["raw/a"].attrs["axes"] = "theta:energy:y:x"
        file["raw/b"], file["raw/c"], file["motor"] = FLAT[:, :, 0], DARK[:, :, 0], DEGREES
    return folder / "scan.h5", {"dataset": "/raw/a", "flat": "/raw/b", "dark": "raw/c", "angles": "motor"}


def nxtomo(folder):
    flats = np.concatenate([FLAT - 7, FLAT + 7], 2)
    images = np.concatenate([DARK, flats, COUNTS[:, :, :5], 0 * DARK, FLAT, COUNTS[:, :, 5:]], 2)
    keys = np.array([2, 1, 1] + [0] * 5 + [3, 1] + [0] * 7)
    angles = np.zeros(len(keys))
    angles[keys == 0] = DEGREES
    with h5py.File(folder / "frames.h5", "w") as file:
        file["frames"] = images.transpose(BY_VIEW)
    with h5py.File(folder / "scan.nx", "w") as file:
        file["entry1/instrument/detector/data"] = h5py.ExternalLink("frames.h5", "frames")
        file["entry1/instrument/detector/image_key"] = keys
        file["entry1/sample/rotation_angle"] = angles
        file["entry1/sample/rotation_angle"].attrs["units"] = "degree"
    return folder / "scan.nx", {}


def mat5(folder):
    scipy.io.savemat(folder / "scan.mat", {"scan": {"sinograms": TRUTH, "angles": DEGREES, "name": "text"}})
    return folder / "scan.mat", {}


def mat73(folder):
    with h5py.File(folder / "scan.mat", "w", userblock_size=512) as file:
        file["sinograms"], file["angles"] = TRUTH.T, RADIANS[:, None]
    with (folder / "scan.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return folder / "scan.mat", {}


def tiff_stack(folder, **compression):
    tifffile.imwrite(folder / "scan.tif", TRUTH, photometric="minisblack", **compression)
    options = {"axes": "channels:rows:views:detectors", "signal": "attenuation", "angle_range": (0, 180)}
    return folder / "scan.tif", options


def compressed_tiff(folder):
    return tiff_stack(folder, compression="zlib")


def tiff_folder(folder):
    images = {f"view{view}": COUNTS[:, :, view] for view in range(12)}
    for name, image in (images | {"flat_1": FLAT[:, :, 0], "dark_1": DARK[:, :, 0]}).items():
        tifffile.imwrite(folder / f"{name}.tif", image, photometric="minisblack")
    (folder / "._view3.tif").write_bytes(b"left by macOS")
    return folder, {"axes": "views:channels:rows:detectors", "angle_range": (0, 180)}


def appended_tiff_per_channel(folder):
    for channel, name in enumerate(["bin2", "bin10", "bin11"]):
        for view in range(12):
            tifffile.imwrite(folder / f"{name}.tif", TRUTH[channel, :, view], append=True)
    return folder / "bin*.tif", {"axes": "c:views:rows:x", "signal": "attenuation", "angles": RADIANS}


def data_exchange_per_channel(folder):
    for channel in range(3):
        with h5py.File(folder / f"{channel}.h5", "w") as file:
            for name, values in {"data": COUNTS, "data_white": FLAT, "data_dark": DARK}.items():
                file[f"exchange/{name}"] = values[channel].swapaxes(0, 1)
            file["exchange/theta"] = DEGREES
    return folder, {}


FORMATS = [npz, compressed_npz, npy, hdf5, nxtomo, mat5, mat73, tiff_stack, compressed_tiff]
FOLDERS = [tiff_folder, appended_tiff_per_channel, data_exchange_per_channel]


@pytest.mark.parametrize("write", FORMATS + FOLDERS)
def test_every_format_gives_the_same_scan_whole_or_in_parts(tmp_path, write):
    (folder := tmp_path / "échantillon [1]"[: 11 if write is appended_tiff_per_channel else None]).mkdir()
    path, options = write(folder)
    source = pickle.loads(pickle.dumps(open_scan(path, **options)))
    assert source.shape == (3, 4, 12, 10)
    scan = source.read()
    np.testing.assert_allclose(scan.sinograms, TRUTH, atol=1e-6)
    np.testing.assert_allclose(scan.geometry.angles, RADIANS)
    assert scan.mask is None
    part = source.read(rows=slice(1, 3), views=slice(1, None, 3))
    np.testing.assert_allclose(part.sinograms, TRUTH[:, 1:3, 1::3], atol=1e-6)
    assert part.geometry == ParallelBeam((2, 10, 10), scan.geometry.angles[1::3], (2, 10))


@pytest.mark.parametrize("damage", ["empty", "cut in half", "text"])
@pytest.mark.parametrize("write", FORMATS)
def test_a_damaged_file_gets_one_line_that_names_it(tmp_path, write, damage, capfd):
    path, options = write(tmp_path)
    content = path.read_bytes()
    path.write_bytes(
        {"empty": b"", "cut in half": content[: len(content) // 2], "text": b"a,b\n" * 99}[damage]
    )
    with pytest.raises(InputError) as error:
        read_scan(path, **options)
    assert str(path) in str(error.value)
    assert "\n" not in str(error.value)
    assert capfd.readouterr() == ("", "")


def test_units_in_hdf5_attributes_are_converted(tmp_path):
    def add(path, name, value, units):
        with h5py.File(path, "a") as file:
            file.create_dataset(name, data=value).attrs["units"] = units

    path, options = hdf5(tmp_path)
    add(path, "energies", [2e4, 3e4, 4e4], "eV")
    assert open_scan(path, **options).energies.tolist() == [20, 30, 40]
    add(path, "pixel_size", 2, "inch")
    with pytest.raises(InputError, match="pixel_size in .*scan.h5 has the unit 'inch'"):
        open_scan(path, **options)
    path, _ = nxtomo(tmp_path)
    add(path, "entry1/instrument/detector/x_pixel_size", 55, "um")
    add(path, "entry1/instrument/detector/threshold_energy", [2e4, 3e4, 4e4], "eV")
    scan = read_scan(path)
    assert scan.geometry.detector_spacing == pytest.approx(0.055)
    assert any("20, 30, 40 keV" in note for note in scan.notes)


def test_a_gap_or_an_odd_image_in_a_folder_is_noticed(tmp_path):
    path, options = tiff_folder(tmp_path)
    (tmp_path / "view4.tif").unlink()
    assert "skips 4" in read_scan(path, **options).warnings[0]
    tifffile.imwrite(tmp_path / "view4.tif", COUNTS[0, 0])
    with pytest.raises(InputError, match=r"view4.tif has shape \(12, 10\)"):
        read_scan(path, **options)


class Marker:
    """Leaves a folder behind if it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.mkdir, ()


def test_no_pickle_is_loaded(tmp_path):
    objects = np.array([[Marker(tmp_path / "loaded")] * 2] * 2)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "b.npz", sinograms=objects, angles=RADIANS)
    np.savez(tmp_path / "c.npz", sinograms=TRUTH, angles=RADIANS, extra=objects)
    for name in ("a.npy", "b.npz"):
        with pytest.raises(InputError, match="pickles are never loaded"):
            read_scan(tmp_path / name)
    assert any("Skipped extra" in note for note in read_scan(tmp_path / "c.npz").notes)
    assert not (tmp_path / "loaded").exists()


@pytest.mark.parametrize("suffix", [".npy", ".h5", ".tif"])
def test_opening_and_reading_a_row_leave_the_bulk_on_disk(tmp_path, suffix):
    volume = np.ones((12, 1000, 200), np.float32)
    path = tmp_path / f"scan{suffix}"
    if suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["data"] = volume
    else:
        (np.save if suffix == ".npy" else tifffile.imwrite)(path, volume)

    def read():
        return open_scan(path, axes="views:rows:x", signal="attenuation", angles=RADIANS).read(
            rows=slice(5, 7)
        )

    read()  # Imports would count as memory.
    tracemalloc.start()
    shape = read().sinograms.shape
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert shape == (1, 2, 12, 200)
    assert peak < volume.nbytes / 10


def test_tooth(reference_data):
    path = reference_data / "formats" / "dxchange" / "tooth.h5"
    scan = read_scan(path)
    with h5py.File(path) as file:
        data, flat, dark = (file[f"exchange/{name}"][()] for name in ("data", "data_white", "data_dark"))
        np.testing.assert_allclose(scan.geometry.angles, np.deg2rad(file["exchange/theta"]))
    expected = -np.log((data - dark.mean(0)) / (flat.mean(0) - dark.mean(0)))
    # Two readings are far brighter than all around them, also in the views before and after: real zingers.
    around = [np.roll(expected, step, (0, 2)) for step in product((-1, 0, 1), range(-3, 4)) if any(step)]
    is_hit = np.min(around, 0) - expected > 0.12
    np.testing.assert_array_equal(scan.mask[0], is_hit.swapaxes(0, 1))
    np.testing.assert_allclose(scan.sinograms[0], (expected * ~is_hit).swapaxes(0, 1), atol=1e-5)
    assert (is_hit.sum(), scan.photons, scan.warnings) == (2, None, [])
    # Independently: the centre of mass of a parallel projection swings about the axis.
    mass = expected[:, 0] - expected[:, 0, :100].mean()
    basis = np.stack([np.ones(181), np.cos(scan.geometry.angles), np.sin(scan.geometry.angles)], 1)
    axis = np.linalg.lstsq(basis, mass @ np.arange(640) / mass.sum(1))[0][0]
    assert centre_column(scan.geometry) == pytest.approx(axis, abs=0.7)


def test_quail(reference_data):
    scan = read_scan(reference_data / "quail_three_kvp")
    assert isinstance(scan.geometry, FanBeam)
    assert (scan.geometry.source_origin, scan.geometry.origin_detector) == (252, 168)
    assert (scan.sinograms.shape, scan.geometry.detector_spacing, scan.warnings) == ((3, 720, 552), 0.2, [])
    assert [(tube["kvp"], tube["filters"]) for tube in scan.tubes] == [
        (50, {}),
        (80, {"Al": 1}),
        (120, {"Cu": 0.5}),
    ]
    assert (scan.sinograms.mean((1, 2)).diff() < 0).all()
    assert centre_column(scan.geometry) == pytest.approx(275.5, abs=0.5)
    assert "reversed" in read_scan(reference_data / "quail_three_kvp", reverse=True, channels=0).warnings[0]


def test_tescan_settings(reference_data, tmp_path):
    original = reference_data / "formats" / "tescan" / "Acquisition settings XRE.txt"
    settings = Settings(original)
    expected = {"source_origin": 150, "source_detector": 600, "detector_spacing": 0.3, "pixel_size": 0.075}
    assert settings.geometry() == pytest.approx(
        expected | {"centre": 479.458, "centre_row": 473.506}, abs=1e-3
    )
    np.testing.assert_allclose(settings.angles(1440), np.arange(1440)[::-1] / 4)
    assert settings.angles(1441)[0] == 360

    shutil.copy(original, tmp_path)
    with pytest.raises(InputError, match="source_origin=150.*no projections"):
        open_scan(tmp_path)
    for name in ("io000000", "scan_000000", "scan_000001"):
        tifffile.imwrite(tmp_path / f"{name}.tif", shape=(948, 960), dtype=np.uint16)
    with pytest.raises(InputError, match="lists 1440 projections, but 2 are there"):
        open_scan(tmp_path)
    geometry = open_scan(tmp_path, angle_range=(0, 360), geometry={"source_origin": 140}).stated_geometry
    assert isinstance(geometry, ConeBeam)
    assert geometry.origin_detector == pytest.approx(460, abs=1e-3)
    assert geometry.detector_offsets == pytest.approx((-0.0019, 0.0126), abs=1e-4)


def test_a_tescan_line_detector_with_settings_saved_on_a_german_windows(tmp_path):
    lines = ["[CT-parameters IN]", 'SOD = "57,999"', "SDD = 883,081", 'COR = "4,5"', 'Pixel size = "0,8"']
    lines += ['Start angle = "0"', 'Last angle = "360"', "[Other]", "SOD = 1"]
    (tmp_path / "Acquisition settings XRE.txt").write_bytes("\r\n".join(lines).encode("utf-16"))
    images = {f"scan_{view:06d}": COUNTS[:, 0, view] for view in range(12)}
    for name, image in (images | {"io000000": FLAT[:, 0, 0], "di000000": DARK[:, 0, 0]}).items():
        tifffile.imwrite(tmp_path / f"{name}.tif", image)
    scan = read_scan(tmp_path, energies=[30, 40, 50])
    np.testing.assert_allclose(scan.sinograms, TRUTH[:, 0], atol=1e-6)
    np.testing.assert_allclose(scan.geometry.angles, 2 * RADIANS[::-1])
    assert (scan.geometry.source_origin, scan.geometry.detector_offset) == (57.999, 0.8 * (5 - 4.5))
    (tmp_path / "scan_000007.tif").unlink()
    with pytest.raises(InputError, match="lacks projection number 7"):
        open_scan(tmp_path)
