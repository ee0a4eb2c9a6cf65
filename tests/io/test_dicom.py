"""Clinical exports of one object that is known at every point of the patient, and exports back into it."""

import shutil
import subprocess

import nibabel
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import adjust_torch as adj
from adjust_torch import derived
from adjust_torch.derived.presentation import Request, present
from adjust_torch.io.export import export_images, export_warnings
from adjust_torch.io.labels import read_labels
from adjust_torch.io.results import load_geometry

pydicom = pytest.importorskip("pydicom")
itk = pytest.importorskip("SimpleITK")

BODY, LESION = np.array([20.0, -100, 310]), np.array([24.0, -103, 311])
CONTRAST = {50: 600, 100: 100}
DEPTHS = np.arange(-6.0, 6.1, 1.5)


def ball(points, centre, radius):
    return 1 / (1 + np.exp((np.linalg.norm(points - centre, axis=-1) - radius) / 0.8))


def hounsfield(points, kev):
    return 1000 * ball(points, BODY, 11) - 1000 + CONTRAST[kev] * ball(points, LESION, 3.5)


def item(**fields):
    dataset = pydicom.Dataset()
    dataset.update(fields)
    return dataset


def slices(kev, depths=DEPTHS, turn=(0, 0, 0), off=(0, 0, 0), shape=(34, 36), pixel=(1.0, 0.9), **fields):
    """The table moves along z whatever the `turn`, in degrees about x, y and z."""
    across, down, _ = Rotation.from_euler("xyz", turn, degrees=True).as_matrix().T
    steps = np.array([down * pixel[0], across * pixel[1]])
    for number, depth in enumerate(depths):
        origin = BODY + off + [0, 0, depth] - (np.array(shape) - 1) / 2 @ steps
        values = hounsfield(origin + np.moveaxis(np.indices(shape), 0, -1) @ steps, kev)
        image = item(SOPClassUID=pydicom.uid.CTImageStorage, Modality="CT", InstanceNumber=number)
        image.set_pixel_data((values + 1024).round().astype(np.int16), "MONOCHROME2", 16)
        image.ImagePositionPatient, image.PixelSpacing = origin.round(4).tolist(), list(pixel)
        image.ImageOrientationPatient = np.r_[across, down].round(6).tolist()
        image.SeriesInstanceUID, image.SeriesDescription = f"1.{kev}", f"{kev} keV"
        image.RescaleSlope, image.RescaleIntercept = 1, -1024
        image.update(fields)
        yield image


def write(folder, images):
    folder.mkdir(parents=True, exist_ok=True)
    for number, image in enumerate(images):
        image.save_as(folder / f"I{number}", enforce_file_format=True)


def pair(folder, first=None, second=None, **both):
    for kev, own in ((50, first), (100, second)):
        write(folder / str(kev), slices(kev, **both | (own or {})))
    return folder


def points_of(grid):
    index = np.moveaxis(np.indices((1, *grid.shape)[-3:]), 0, -1)
    return nibabel.affines.apply_affine(grid.affine, index)


def assert_is_the_object(images, tolerance=0.6):
    """Outside the lesion the bins must also agree with each other, or they would show an agent."""
    points, values = points_of(images.geometry), images.sinograms.numpy()
    known = np.ones(points.shape[:-1], bool) if images.mask is None else ~images.mask.numpy().any(0)
    known &= (values > -1000).all(0)
    assert known[np.linalg.norm(points - BODY, axis=-1) < 4].all() and images.warnings == []
    for kev, own in zip(CONTRAST, values, strict=True):
        assert np.abs(own - hounsfield(points, kev))[known].max() < tolerance
    is_plain = known & (np.linalg.norm(points - LESION, axis=-1) > 9)
    is_plain[-1] = False  # Without a slice beyond it, the last cannot be made thicker.
    assert np.abs(values[0] - values[1])[is_plain].max() < max(tolerance / 3, 3)


@pytest.mark.parametrize(
    ("first", "second", "tolerance", "note"),
    [
        ({}, {}, 0.6, "Read"),
        ({}, {"turn": (0, 0, 180)}, 0.6, "Resampled"),
        ({}, {"turn": (0, 180, 0), "off": (1.8, -1, 3)}, 0.6, "Kept the 7 of 9"),
        ({}, {"off": (0, 0, 0.75)}, 50, "Kept the 8 of 9"),
        ({}, {"off": (0.4, 0.3, 0), "turn": (0, 0, 20)}, 45, "Resampled"),
        ({}, {"pixel": (0.6, 0.6), "shape": (56, 56)}, 45, "Resampled"),
        ({}, {"turn": (12, 0, 0), "depths": np.arange(-12, 12.0)}, 60, "Resampled"),
        ({"turn": (20, 0, 0)}, {"turn": (20, 0, 0)}, 45, "gantry tilt of 20"),
        (*[{"depths": [-6, -4, -2, 0, 1, 2, 3, 4]}] * 2, 50, "steps of 1 mm"),
    ],
)
def test_series_are_placed_by_their_own_headers(tmp_path, first, second, tolerance, note):
    source = adj.open_images(pair(tmp_path, first, second), align=False)
    images = source.read()
    assert_is_the_object(images, tolerance)
    assert any(note in line for line in images.notes)
    axes = images.geometry.affine[:3, :3]
    np.testing.assert_allclose(axes.T @ axes, np.diag(images.geometry.pixel_sizes) ** 2, atol=1e-5)
    part = source.read(slice(2, 4))
    np.testing.assert_array_equal(part.sinograms, images.sinograms[:, 2:4])
    np.testing.assert_allclose(points_of(part.geometry), points_of(images.geometry)[2:4])


def test_thin_slices_become_as_thick_as_the_other_series(tmp_path):
    thin = list(slices(100, np.arange(-8, 8.1, 0.5), SliceThickness=0.5))
    thick = list(
        slices(100, [-4.0, 0, 4], SliceThickness=4, SeriesInstanceUID="1.2", SeriesDescription="50 keV")
    )
    for image, first in zip(thick, (4, 12, 20), strict=True):
        mean = np.average([one.pixel_array for one in thin[first : first + 9]], 0, [1, *[2] * 7, 1])
        image.PixelData = mean.round().astype(np.int16).tobytes()
    write(tmp_path, thin + thick)
    low, high = adj.open_images(tmp_path, align=False).read().sinograms
    assert (low - high).abs().max() < 4 and np.abs(thin[24].pixel_array - thick[2].pixel_array).max() > 20


def test_lost_files_and_series_that_do_not_belong_together(tmp_path):
    (pair(tmp_path / "lost") / "100/I3").unlink()
    assert "between 307 and 310 mm" in adj.open_images(tmp_path / "lost").read().warnings[0]
    other = pair(tmp_path / "other", {"PatientID": "a"}, {"PatientID": "b"})
    assert "patient IDs" in adj.open_images(other).read().warnings[0]
    for name, second, cause in (
        ("apart", {"off": (0, 0, 40)}, "share no position"),
        ("twice", {"SeriesDescription": "50 keV sharp"}, "both at 50 keV"),
        ("flat", {"ImageOrientationPatient": [1, 0, 0, 1, 0, 0]}, "impossible"),
        ("alone", {"SeriesDescription": "VNC"}, "only one energy bin"),
    ):
        with pytest.raises(adj.InputError, match=cause):
            adj.open_images(pair(tmp_path / name, second=second))


def test_nifti_files_are_placed_by_their_affines(tmp_path):
    for kev, sizes, corner in ((50, (1, 1, 1.5), (-37, 83, 304)), (100, (-1, 1, 1.5), (-3.5, 84, 304.75))):
        affine = nibabel.affines.from_matvec(np.diag(sizes), corner)
        points = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices((34, 33, 9)), 0, -1))
        nibabel.Nifti1Image(hounsfield(points * [-1, -1, 1], kev), affine).to_filename(
            tmp_path / f"{kev}keV.nii"
        )
    assert_is_the_object(adj.open_images(tmp_path, align=False).read(), 80)


def test_an_export_with_an_index_and_derived_series(tmp_path):
    study = pair(tmp_path / "DICOM/PA0/ST0", depths=[0, 1], SeriesDescription="Iodine phantom")
    pair(study, *({"MonoenergeticEnergyEquivalent": kev} for kev in CONTRAST), depths=[0, 1])
    for number, fields in enumerate(
        [
            {
                "ImageType": ["DERIVED", "PRIMARY", "AXIAL", "MAT_REMOVED"],
                "MonoenergeticEnergyEquivalent": 70,
            },
            {"ImageType": ["DERIVED", "PRIMARY", "AXIAL", "MAT_SPECIFIC"], "SeriesDescription": "60 keV"},
            {"SeriesDescription": "Abdomen VNC 70 keV"},
            {"SeriesDescription": "Iodine(Water) 65 keV"},
            {"SeriesDescription": "Conventional", "KVP": 120},
            {"SamplesPerPixel": 3},
            {"Modality": "PT", "SeriesDescription": "511 keV"},
        ]
    ):
        write(study / f"SE{number}", slices(50, [0, 1], SeriesInstanceUID=f"2.{number}", **fields))
    index = item(FileSetID="", DirectoryRecordSequence=[], file_meta=pydicom.dataset.FileMetaDataset())
    index.file_meta.MediaStorageSOPClassUID = pydicom.uid.MediaStorageDirectoryStorage
    index.file_meta.MediaStorageSOPInstanceUID = "3.1"
    index.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    for path in (tmp_path / "DICOMDIR", study / "DIRFILE", study / "50/DIRFILE"):
        index.save_as(path, enforce_file_format=True)
    (tmp_path / "README.TXT").write_text("Open the viewer.")
    for path in (tmp_path, tmp_path / "DICOMDIR"):
        images = adj.open_images(path).read()
        assert_is_the_object(images)
        assert images.energies.tolist() == [50, 100] and sum("Left out" in line for line in images.notes) == 7


@pytest.mark.parametrize("kind", ["keV", "kVp", "thresholds"])
def test_an_enhanced_file_holds_all_bins(tmp_path, kind):
    frames, groups = [], []
    for kev, edges in ((100, (65, 140)), (50, (20, 65))):
        energy = {
            "keV": {"MultienergyCTCharacteristicsSequence": [item(MonoenergeticEnergyEquivalent=kev)]},
            "kVp": {"CTXRayDetailsSequence": [item(KVP=kev + 30)]},
            "thresholds": {"CTXRayDetailsSequence": [item(KVP=140, ReferencedPathIndex=edges[0])]},
        }[kind]
        for image in slices(kev, [1.5, 0, -1.5]):
            frames.append(image.pixel_array)
            place = item(ImagePositionPatient=image.ImagePositionPatient)
            groups.append(item(PlanePositionSequence=[place], **energy))
    shared = item(
        PixelMeasuresSequence=[item(PixelSpacing=image.PixelSpacing)],
        PlaneOrientationSequence=[item(ImageOrientationPatient=image.ImageOrientationPatient)],
        PixelValueTransformationSequence=[item(RescaleSlope=1, RescaleIntercept=-1024, RescaleType="HU")],
    )
    file = item(SOPClassUID=pydicom.uid.EnhancedCTImageStorage, SeriesInstanceUID="1.1")
    file.SharedFunctionalGroupsSequence, file.PerFrameFunctionalGroupsSequence = [shared], groups
    file.MultienergyCTXRayDetectorSequence = [
        item(XRayDetectorIndex=index, NominalMinEnergy=low, NominalMaxEnergy=high)
        for index, low, high in ((1, 20, 65), (2, 65, 140))
    ]
    file.MultienergyCTPathSequence = [
        item(MultienergyCTPathIndex=path, ReferencedXRayDetectorIndex=index)
        for path, index in ((20, 1), (65, 2))
    ]
    file.set_pixel_data(np.stack(frames), "MONOCHROME2", 16)
    write(tmp_path, [file])
    images = adj.open_images(tmp_path).read()
    assert_is_the_object(images)
    expected = {"keV": [50, 100], "kVp": None, "thresholds": [42.5, 102.5]}[kind]
    assert (None if images.energies is None else images.energies.tolist()) == expected


@pytest.mark.parametrize("syntax", ["JPEGLosslessProcess14_1", "JPEGLSLossless", "JPEG2000Lossless"])
def test_lossless_compression(tmp_path, syntax):
    gdcm = pytest.importorskip("gdcm")
    for path in pair(tmp_path, depths=[0, 1]).glob("*/*"):
        reader, change, writer = gdcm.ImageReader(), gdcm.ImageChangeTransferSyntax(), gdcm.ImageWriter()
        reader.SetFileName(str(path))
        assert reader.Read()
        change.SetTransferSyntax(gdcm.TransferSyntax(getattr(gdcm.TransferSyntax, syntax)))
        change.SetInput(reader.GetImage())
        assert change.Change()
        writer.SetFileName(str(path))
        writer.SetFile(reader.GetFile())
        writer.SetImage(change.GetOutput())
        assert writer.Write() and pydicom.dcmread(path).file_meta.TransferSyntaxUID.is_compressed
    assert_is_the_object(adj.open_images(tmp_path).read())


def test_a_range_of_padding_is_missing_where_it_hides_the_object(tmp_path):
    beyond = np.hypot(*(np.indices((34, 36)) - 17.0))
    for kev, field in ((50, 16), (100, 8)):
        (image,) = slices(kev, [0])
        padding = np.random.default_rng(0).integers(-2000, -1990, beyond.shape)
        image.PixelData = np.where(beyond > field, padding, image.pixel_array).astype(np.int16).tobytes()
        image.add_new("PixelPaddingValue", "SS", -2000)
        image.add_new("PixelPaddingRangeLimit", "SS", -1990)
        write(tmp_path / str(kev), [image])
    images = adj.open_images(tmp_path).read()
    np.testing.assert_array_equal(images.mask, [beyond < 0, (beyond > 8) & (beyond <= 16)])
    assert images.sinograms.min() == -1000
    with pytest.warns(adj.AdjustWarning, match="field of view in channel 1"):
        adj.reconstruct_scan(adj.open_images(tmp_path), materials=["water", "I"], max_iterations=5)


def result_on(grid, attenuation="density", name="I"):
    """Water with 12 mg/ml of iodine in the lesion."""
    table = adj.Dictionary.from_materials({"water": "water", name: "I"}, [50, 100], attenuation=attenuation)
    points = points_of(grid)
    maps = torch.tensor(np.stack([ball(points, BODY, 11), 0.012 * ball(points, LESION, 3.5)])).float()
    return adj.Result(maps.view(2, *grid.shape), table.spectra, torch.eye(2), table.names, {}, "", table)


def read_back(path):
    """The values of a NIfTI file or a DICOM folder, and the point of each, by another reader."""
    image = itk.ReadImage(itk.ImageSeriesReader.GetGDCMSeriesFileNames(path) if path.is_dir() else path)
    axes = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
    values = itk.GetArrayFromImage(image).T
    return values, np.moveaxis(np.indices(values.shape), 0, -1) @ axes.T + image.GetOrigin()


def test_exports_lie_where_the_source_did(tmp_path):
    who = {"PatientName": "Müller^Jörg", "SpecificCharacterSet": "ISO_IR 100", "PatientID": "17"}
    ids = {"StudyInstanceUID": "1.2.3", "FrameOfReferenceUID": "1.2.4"}
    grid = adj.open_images(pair(tmp_path / "in", turn=(15, 0, 30), **who, **ids), slices=[2, 8]).geometry
    result = result_on(grid)
    export_images(tmp_path, result, grid, ["nifti", "dicom"])
    for path, factor in (("nifti/map_02_I.nii.gz", 0.012), ("dicom/map_02_I", 12)):
        values, points = read_back(tmp_path / path)
        np.testing.assert_allclose(values / factor, ball(points, LESION, 3.5), atol=1e-3)
    values, points = read_back(tmp_path / "dicom/map_01_water")
    np.testing.assert_allclose(values, 1000 * ball(points, BODY, 11), atol=0.5)
    np.testing.assert_allclose(
        read_back(tmp_path / "dicom/hounsfield_70keV")[0].T, derived.hounsfield(result, 70), atol=0.51
    )
    header = pydicom.dcmread(tmp_path / "dicom/map_02_I/slice_00001.dcm")
    assert [header.get(key) for key in ("PatientName", *ids)] == ["Müller^Jörg", *ids.values()]
    assert header.RealWorldValueMappingSequence[0].MeasurementUnitsCodeSequence[0].CodeValue == "mg/ml"

    adj.save_result(tmp_path / "result.h5", result, grid)
    assert (
        load_geometry(tmp_path / "result.h5") == grid and b"ller" not in (tmp_path / "result.h5").read_bytes()
    )


def test_labels_and_masks_that_are_drawn_in_the_patient_are_not_mirrored(tmp_path):
    grid = adj.open_images(pair(tmp_path / "in")).geometry
    drawn = itk.ReadImage(itk.ImageSeriesReader.GetGDCMSeriesFileNames(tmp_path / "in/50")) > 300
    itk.WriteImage(itk.DICOMOrient(drawn, "SAL"), tmp_path / "lesion.nii.gz")
    expected = hounsfield(points_of(grid), 50).round() > 300
    np.testing.assert_array_equal(read_labels(tmp_path / "lesion.nii.gz", grid), expected)
    masked = adj.open_images(tmp_path / "in", mask=tmp_path / "lesion.nii.gz").read()
    np.testing.assert_array_equal(masked.mask[0], expected)


def test_a_scan_without_a_place_is_exported_as_in_nifti_and_replaced_whole(tmp_path):
    for depth, overwrite in ((5, False), (3, True)):
        geometry = adj.ParallelBeam((depth, 4, 6), [0.0], (depth, 8), pixel_size=(2, 0.5, 0.25))
        table = adj.Dictionary(torch.ones(1, 2), ["unknown"])
        maps = torch.rand(1, depth, 4, 6, generator=torch.Generator().manual_seed(0))
        result = adj.Result(maps, table.spectra, torch.eye(1), table.names, {}, "", table)
        export_images(tmp_path, result, geometry, ["nifti", "dicom"], overwrite=overwrite)
    assert [path.name for path in (tmp_path / "dicom").iterdir()] == ["map_01_unknown"]
    assert "no image in HU" in export_warnings(result, present(result), ["dicom"])[0]
    seen = []
    for path in ("nifti/map_01_unknown.nii.gz", "dicom/map_01_unknown"):
        values, points = read_back(tmp_path / path)
        seen.append(points.reshape(-1, 3)[values.ravel().argsort()])
    np.testing.assert_allclose(*seen, atol=1e-5)


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="needs dicom3tools")
@pytest.mark.parametrize("study", [{}, {"StudyInstanceUID": "1.2.3", "BodyPartExamined": "ABDOMEN"}])
def test_the_export_conforms_to_the_standard(tmp_path, study):
    grid = adj.ImageGrid((4, 5), affine=np.diag([-1 / 3, 1e-4 / 3, 1, 1])[[2, 1, 0, 3]], study=study)
    request = Request(
        monoenergetic=[50], hounsfield=[60], without=["I"], derived=["effective_z", "electron_density"]
    )
    written = export_images(tmp_path, result_on(grid, "linear", "碘\\\a" * 30), grid, "dicom", request)
    assert len(written) == 7
    for path in written:
        said = subprocess.run(["dciodvfy", path], capture_output=True, text=True, errors="replace").stderr
        assert "CTImage" in said and "Error" not in said, said
