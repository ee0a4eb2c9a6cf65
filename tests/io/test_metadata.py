"""What a scanner's files say beside the projections is used, or else mentioned."""

import h5py
import numpy as np
import pytest
import tifffile

import adjust_torch as adj
from adjust_torch.geometry.detector import centre_column
from adjust_torch.io.readers import skyscan
from adjust_torch.io.scan import open_scan, read_scan
from tests.preprocessing.discs import BONE, TISSUE, TURN, attenuation, said, save

DISCS = [(1j, 15, 2 * TISSUE), (7 - 3j, 4, BONE), (-6 + 5j, 3, BONE)]


def frames(rows=2, angles=TURN, lean=0.0, axis=0.0, **rays):
    """(views, rows, 48) counts of 50,000. The axis moves by `lean` columns from row to row."""
    lines = [
        attenuation(DISCS, angles, 48, axis + lean * (row - (rows - 1) / 2), **rays)[1] for row in range(rows)
    ]
    return np.random.default_rng(0).poisson(5e4 * np.exp(-np.stack(lines, 1))).astype(np.uint16)


def write(folder, name, images, start=0):
    for number, image in enumerate(images, start):
        tifffile.imwrite(folder / name.format(number), image, photometric="minisblack")


def axis_columns(scan):
    return scan.geometry.frames.shadows(np.zeros((1, 3)))[1][:, 0]


def nexus(path, images, **fields):
    with h5py.File(path, "w") as file:
        detector = file.create_group("entry/instrument/detector")
        detector["data"] = np.concatenate([np.full_like(images[:1], 50000), images])
        detector["image_key"], detector["x_pixel_size"] = [1] + [0] * len(images), 0.02
        file["entry/sample/rotation_angle"] = np.r_[0, np.rad2deg(TURN)]
        for name, values in fields.items():
            if "mask" in name:
                detector[name] = values
            else:
                file.create_dataset(f"entry/sample/{name}", data=np.r_[0, values]).attrs["units"] = "um"
    return path


def test_phoenix(tmp_path):
    degrees = np.r_[np.rad2deg(TURN) + np.sin(np.arange(90)), 360]
    write(tmp_path, "plug 7{:05}.tif", images := frames(angles=np.deg2rad(degrees), axis=-1.5, source=120), 1)
    write(tmp_path, "plug 7_bright_60kV.tif", images[:1])
    (tmp_path / "plug 7.pca").write_text(
        "[Geometry]\nFDD=96\nFOD=12\nVoxelSizeX=0.1\nVoxelSizeY=0.1\nCalibValue=1.5\ncx=23.5\ncy=0.5\nTilt=0.0\n"
        "[CT]\nNumberImages=90\nRotationSector=360\n[CalibValue]\nNumberImages=18\n"
        "[Image]\nDimX=48\nDimY=2\nFreeRay=50000\n[Detector]\nPixelsizeX=0.4\nBinning=1\n"
    )
    np.testing.assert_allclose(open_scan(tmp_path).stated_geometry.angles, TURN)
    lines = [f"{number}\t{angle:.6f}\t60" for number, angle in enumerate(degrees, 1)]
    (tmp_path / "plug 7.pcp").write_text("\n".join(["Acquisition", "ImgNr\tRotPos\tU", *lines]))
    scan = read_scan(tmp_path / "plug 7.pca")
    np.testing.assert_allclose(scan.sinograms[0], np.log(5e4 / images[:90]).swapaxes(0, 1), atol=1e-5)
    np.testing.assert_allclose(np.rad2deg(scan.geometry.angles), degrees[:90], atol=1e-5)
    geometry = scan.geometry
    assert (geometry.magnification, geometry.pixel_size, centre_column(geometry)) == pytest.approx(
        (8, 0.1, 22)
    )
    assert scan.warnings == []


@pytest.mark.parametrize(("name", "sign"), [("x_translation", 1), ("y_translation", -1)])
def test_a_stage_that_steps_aside_is_followed_whatever_the_file_calls_it(tmp_path, name, sign):
    steps = np.random.default_rng(1).uniform(-4, 4, 90)
    fields = {name: sign * 20 * steps + 700, "z_translation": np.full(90, 55.0)}
    scan = read_scan(nexus(tmp_path / "scan.nx", images := frames(axis=steps + 1.2), **fields))
    np.testing.assert_allclose(axis_columns(scan), steps + 1.2, atol=0.15)
    np.testing.assert_allclose(scan.sinograms[0], np.log(5e4 / images).swapaxes(0, 1), atol=1e-5)
    assert said(scan.notes, name) and not scan.warnings


def test_a_translation_that_is_not_sideways_is_named(tmp_path):
    scan = read_scan(nexus(tmp_path / "scan.nx", frames(), z_translation=np.linspace(0, 100, 90)))
    assert scan.geometry.is_circular and said(
        scan.warnings, "z_translation moves the object by up to 5 pixels"
    )


def test_all_masks_of_a_nexus_detector_count_but_not_their_tags(tmp_path):
    fixed, passing = np.zeros((2, 48), np.uint32), np.zeros((91, 2, 48), np.int32)
    fixed[0, 5], fixed[1, 9], passing[8, 1, 30] = 2, 1 << 31, 16
    scan = read_scan(nexus(tmp_path / "scan.nx", frames(), pixel_mask=fixed, pixel_mask_2=passing))
    assert scan.mask[0, 0, :, 5].all() and scan.mask[0, 1, 7, 30] and scan.mask.sum() == 91
    assert said(
        read_scan(nexus(tmp_path / "scan.nx", frames(), pixel_mask=fixed[:, :9])).warnings, "pixel_mask"
    )


def test_a_cropped_nexus_file_does_not_look_swapped(tmp_path):
    scan = read_scan(nexus(tmp_path / "scan.nx", frames()[..., 19:29]))
    assert said(scan.warnings + scan.suspects, "truncated") and not said(scan.warnings, "swapped")


def test_the_thermal_drift_of_a_skyscan_is_followed(tmp_path):
    drift = 2.5 * np.exp(-np.arange(90) / 30)
    write(tmp_path, "rat{:04}.tif", frames(axis=drift, source=400))
    (tmp_path / "rat.log").write_text(
        "[System]\nScanner=SkyScan1172\n[Acquisition]\nFilename Prefix=rat\nCamera to Source (mm)=8\n"
        "Object to Source (mm)=4\nImage Pixel Size (um)=10\nReference Intensity=50000\n"
        "Rotation Step (deg)=4\n"
    )
    lines = [f"rat{view:04}.tif, {-x:.3f}, {x / 25:.3f}" for view, x in enumerate(drift)]
    (tmp_path / "rat_TS.csv").write_text("\n".join(["Shifts", "Reference,1", "", "Name,X,Y", "", *lines]))
    scan = read_scan(tmp_path)
    np.testing.assert_allclose(axis_columns(scan), drift, atol=0.2)
    assert said(scan.notes, "y shift in rat_TS.csv") and not scan.warnings
    (tmp_path / "rat_TS.csv").write_text("\n".join(["rat0000.tif, n/a, 0.1", *lines[1:]]))
    assert said(skyscan.read(tmp_path, None).warnings, "shifts for 89 views")


def test_the_roll_of_a_nikon_is_applied_with_the_sign_that_the_data_shows(tmp_path):
    write(tmp_path, "pin_{:04}.tif", frames(12, -TURN[::3], lean=0.1, source=900), 1)
    settings = "[XTekCT]\nSrcToObject=450\nSrcToDetector=900\nDetectorPixelSizeX=1\nDetectorPixelSizeY=1\n"
    settings += "WhiteLevel=50000\nAngularStep=12\n"
    (tmp_path / "pin.xtekct").write_text(f"{settings}ObjectRoll=-5.711")
    scan = open_scan(tmp_path).read(slice(1))
    rows, columns = scan.geometry.frames.shadows(np.array([[0, 0, -2], [0, 0, 2.0]]))
    assert np.diff(columns) / np.diff(rows) == pytest.approx(0.1, abs=1e-4) and not scan.warnings
    (tmp_path / "pin.xtekct").write_text(f"{settings}CentreOfRotationTop=-1.8\nCentreOfRotationBottom=1.8")
    assert said(read_scan(tmp_path, rows=(5, 7)).notes, "CentreOfRotationBottom=1.8 tilts the axis by 0.3")


def test_the_mask_of_a_masked_array_is_heeded(tmp_path):
    path = save(tmp_path / "scan.npz", frames(1).swapaxes(0, 1), 5e4)
    flat = np.ma.array(np.full((1, 48), 5e4), mask=np.arange(48) == 7)
    for options in ({"flat": flat}, {"dark": 0 * flat}, {"mask": flat < 0}):
        assert read_scan(path, **options).mask[0].all(0).nonzero().tolist() == [[7]]
    with pytest.raises(adj.InputError, match="data.angles cannot have masked values"):
        open_scan(path, angles=np.ma.array(TURN, mask=TURN > 6))


@pytest.mark.filterwarnings("ignore::adjust_torch.AdjustWarning")
def test_attenuation_may_rise_through_the_channels_if_the_table_does(tmp_path):
    path = save(tmp_path / "scan.npz", 5e4 * np.exp(-attenuation(DISCS, columns=48)[::-1]), 5e4)
    for spectra, is_doubted in (([TISSUE[::-1], BONE[::-1]], False), ([TISSUE, BONE], True)):
        table = adj.Dictionary(np.array(spectra), ["matrix", "insert"])
        result = adj.reconstruct_scan(path, table, solver="nnls", materials=table.names, max_iterations=1)
        assert said(result.warnings, "out of order") == is_doubted
