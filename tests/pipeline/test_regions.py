import nibabel
import numpy as np
import PIL.Image
import pytest
import tifffile
import torch

from adjust_torch import InputError, ParallelBeam
from adjust_torch.io.volumes import Volume, save_nifti
from adjust_torch.pipeline.regions import named_regions

SLICE = ParallelBeam((12, 16), [0.0], 16)
VOLUME = ParallelBeam((5, 12, 16), [0.0], (5, 16))


def masks(given, geometry=SLICE):
    return {one.name: one.mask for one in named_regions(given, "regions", geometry)}


def test_boxes_circles_and_masks():
    own = np.random.default_rng(0).random(VOLUME.shape) < 0.1
    box, rod = {"rows": [2, 5], "columns": [7, 9], "slices": [1, 3]}, {"centre": [3, 10], "radius": 1}
    found = masks({"box": box, "rod": rod, 7: torch.from_numpy(own)}, VOLUME)
    assert found["box"].sum() == 12 and found["box"][1:3, 2:5, 7:9].all()
    assert np.argwhere(found["rod"].all(0)).tolist() == [[2, 10], [3, 9], [3, 10], [3, 11], [4, 10]]
    np.testing.assert_array_equal(found["7"], own)


def test_a_circle_is_round_on_oblong_pixels():
    (mask,) = masks(
        {"a": {"centre": [6, 8], "radius": 4}}, ParallelBeam((12, 16), [0.0], 16, pixel_size=(2, 1))
    ).values()
    assert (mask.any(1).sum(), mask.any(0).sum()) == (5, 9)


def as_exported(path, labels, geometry):
    save_nifti(
        path, Volume("labels", "", torch.from_numpy(labels).float()[None], lambda maps: maps[0]), geometry
    )


def turned_round(path, labels, geometry):
    as_exported(first := path.with_name("first.nii.gz"), labels, geometry)
    nibabel.save(nibabel.load(first).as_reoriented([[1, -1], [0, -1], [2, 1]]), path)


@pytest.mark.parametrize(
    ("name", "geometry", "write"),
    [
        ("é.tif", VOLUME, lambda path, labels, _: tifffile.imwrite(path, labels)),
        ("a.PNG", SLICE, lambda path, labels, _: PIL.Image.fromarray(labels).convert("P").save(path)),
        ("a.npy", SLICE, lambda path, labels, _: np.save(path, labels.astype(float))),
        ("a.nii.gz", SLICE, as_exported),
        ("a.nii", VOLUME, turned_round),
    ],
)
def test_label_images(tmp_path, name, geometry, write):
    labels = np.random.default_rng(0).choice(np.uint8([0, 2, 200]), geometry.shape)
    write(path := tmp_path / name, labels, geometry)
    found = masks(path, geometry) | masks(
        {"one": {"path": path, "label": 2}, "all": {"path": path}}, geometry
    )
    expected = {"2": labels == 2, "200": labels == 200, "one": labels == 2, "all": labels > 0}
    np.testing.assert_equal(found, expected)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([1, 2], "must give each name a box"),
        ({"rows": [1, 2], "columns": [1, 2]}, "must give each name a box"),
        ({"a": {"rows": [1, 2], "cols": [1, 2]}}, "must give each name a box"),
        ({"a": {"rows": [1, 2], "columns": [1, 20]}}, "regions.a.columns must be .* within 0 and 16"),
        ({"a": {"centre": [14, 3], "radius": 4}}, r"\[row,column\] within the grid"),
        ({"a": {"centre": [3.5, 3.5], "radius": 0.1}}, "holds no voxel"),
        (np.ones((16, 12)), r"has shape \(16, 12\), but the grid is \(12, 16\)"),
        (np.full((12, 16), 0.5), "whole numbers"),
        (np.full((12, 16), np.nan), "whole numbers"),
        (np.zeros((12, 16)), "marks no region"),
    ],
)
def test_what_is_no_region_is_refused(tmp_path, given, message):
    if isinstance(given, np.ndarray):
        np.save(path := tmp_path / "labels.npy", given)
        given = path
    with pytest.raises(InputError, match=message):
        masks(given)
