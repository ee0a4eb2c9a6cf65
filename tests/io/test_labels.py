"""Label files that say where they lie, written by ITK as 3D Slicer writes them, and the names of labels."""

import numpy as np
import pytest
import torch

from adjust_torch import InputError, ParallelBeam
from adjust_torch.io.labels import read_label_names
from adjust_torch.io.volumes import Volume, save_nifti
from adjust_torch.pipeline.regions import named_regions

sitk = pytest.importorskip("SimpleITK")

GEOMETRY = ParallelBeam((5, 12, 16), [0.0], (5, 16), pixel_size=(2, 0.5, 0.5))
TUMOUR, CORE, HEART = np.zeros((3, *GEOMETRY.shape), bool)
TUMOUR[1:4, 2:6, 3:9], CORE[2, 3:5, 4:6], HEART[2:4, 7:9, 10:13] = True, True, True


def masks(given, **more):
    return {one.name: one.mask for one in named_regions(given, "regions", GEOMETRY, **more)}


@pytest.fixture
def drawn(tmp_path):
    """Labels in the maps' order, as ITK sees them on an exported map."""

    def read(labels):
        volume = Volume("", "", torch.from_numpy(labels).float()[None], lambda maps: maps[0])
        save_nifti(tmp_path / "map.nii.gz", volume, GEOMETRY, overwrite=True)
        return sitk.ReadImage(tmp_path / "map.nii.gz", sitk.sitkUInt8)

    return read


def save_segmentation(path, image, *segments):
    for key in image.GetMetaDataKeys():
        image.EraseMetaData(key)
    for number, (name, layer, value) in enumerate(segments):
        for key, text in {"ID": number, "Name": name, "Layer": layer, "LabelValue": value}.items():
            image.SetMetaData(f"Segment{number}_{key}", str(text))
    sitk.WriteImage(image, path, useCompression=True)
    return path


@pytest.mark.parametrize("axes", ["RAS", "LPS", "SAL"])
def test_a_cropped_segmentation_with_overlapping_segments(drawn, tmp_path, axes):
    layers = sitk.Compose(drawn(TUMOUR + 2 * HEART), drawn(CORE))[2:14, 2:11, 1:4]
    segments = [("tumour", 0, 1), ("cœur", 0, 2), ("core", 1, 1), ("unused", 1, 2)]
    path, notes = save_segmentation(tmp_path / "a.seg.nrrd", sitk.DICOMOrient(layers, axes), *segments), []
    np.testing.assert_equal(masks(path, notes=notes), {"tumour": TUMOUR, "cœur": HEART, "core": CORE})
    assert len(notes) == 1 and "'unused'" in notes[0]
    np.testing.assert_equal(masks({"a": {"path": path, "label": "core"}}), {"a": CORE})
    with pytest.raises(InputError, match="Did you mean 'tumour'"):
        masks({"a": {"path": path, "label": "tumor"}})


def test_segments_of_one_name_stay_apart(drawn, tmp_path):
    path = save_segmentation(tmp_path / "a.seg.nrrd", drawn(TUMOUR + 2 * HEART), ("a", 0, 1), ("a", 0, 2))
    np.testing.assert_equal(masks(path), {"a": TUMOUR, "a (2)": HEART})


def test_labels_that_were_drawn_over_a_tiff_start_at_the_first_voxel(tmp_path):
    sitk.WriteImage(sitk.GetImageFromArray(np.uint8(TUMOUR)), path := tmp_path / "a.nrrd")
    np.testing.assert_equal(masks(path, notes=(notes := [])), {"1": TUMOUR})
    assert "has no position" in notes[0]


@pytest.mark.parametrize("name", ["a.nii.gz", "a.nrrd", "a.seg.nrrd"])
@pytest.mark.parametrize("fault", ["Spacing", "Origin"])
def test_labels_on_another_grid_are_refused(drawn, tmp_path, name, fault):
    image = drawn(TUMOUR)
    getattr(image, f"Set{fault}")(np.add(getattr(image, f"Get{fault}")(), [0.25, 0, 0]))
    save_segmentation(tmp_path / name, image, *[("tumour", 0, 1)] * (".seg" in name))
    with pytest.raises(InputError, match="lies on another grid: 16 x 12 x 5 voxels"):
        masks(tmp_path / name)


@pytest.mark.parametrize("name", ["a.npy", "a.nii"])
def test_one_slice_runs_through_the_volume(drawn, tmp_path, name):
    np.save(tmp_path / "a.npy", TUMOUR[2])
    sitk.WriteImage(drawn(TUMOUR)[:, :, 2:3], tmp_path / "a.nii")
    found = masks(tmp_path / name, names={1: "tumour"}, notes=(notes := []))
    np.testing.assert_equal(found, {"tumour": np.broadcast_to(TUMOUR[2], GEOMETRY.shape)})
    assert "all 5 slices" in notes[0]


def test_a_file_that_is_cut_short_is_refused(drawn, tmp_path):
    path = save_segmentation(tmp_path / "a.seg.nrrd", drawn(TUMOUR), ("tumour", 0, 1))
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match="Cannot read .*a.seg.nrrd"):
        masks(path)


@pytest.mark.parametrize(
    "text",
    [
        "1,tumour\n2,left_lung\n",
        "Name;Label\r\ntumour;1\r\nleft_lung;2,0\r\n",
        "# Colour table\n0 Background 0 0 0 0\n1 tumour 255 0 0 255\n2 left_lung 0 0 255 255\n",
        '# ITK-SNAP\n 0 0 0 0 0 0 0 "Clear Label"\n 1 255 0 0 1 1 1 "tumour"\n 2 0 9 0 0.5 1 1 "left_lung"\n',
        '{\n "1": "tumour",\n "2": "left_lung"\n}\n',
    ],
    ids=["plain", "spreadsheet", "Slicer", "ITK-SNAP", "JSON"],
)
def test_lists_of_names(tmp_path, text):
    (path := tmp_path / "names.txt").write_text(text)
    assert read_label_names(path) == {1: "tumour", 2: "left_lung"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,tumour\n1,heart\n", "label 1 twice"),
        ("1,tumour\nheart\n", "line 2"),
        ("label,name\n1.5,tumour\n", "whole numbers"),
        ("label,name\n1,tumour\n#REF!,heart\n", "whole numbers"),
        ("7,tumour\n", "none of the labels"),
    ],
)
def test_bad_names_are_refused(tmp_path, text, message):
    np.save(tmp_path / "a.npy", TUMOUR)
    (path := tmp_path / "names.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        masks(tmp_path / "a.npy", names=path)
