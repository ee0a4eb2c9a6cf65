"""Label images: a whole number per voxel, as drawn over a run's maps in Fiji, napari, Slicer or ITK-SNAP."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry
from adjust_torch.io.files import existing_path, reading
from adjust_torch.io.volumes import nifti_on_grid


def read_labels(name: str | Path, geometry: Geometry) -> NDArray[np.integer]:
    """An image on the geometry's grid, from a TIFF, PNG, NPY or NIfTI file. 0 marks no region."""
    path, shape = existing_path(name), geometry.shape
    with reading(path, "a label image"):
        labels = _values(path, geometry)
    if labels.squeeze().shape != tuple(side for side in shape if side > 1):
        raise InputError(
            f"{path} has shape {labels.shape}, but the grid is {shape}. Draw the labels over a map of "
            "this scan, and save them in grey or with a palette."
        )
    if (
        labels.dtype.kind not in "buif"
        or not (labels >= 0).all()
        or not (labels < 2**31).all()
        or (labels % 1).any()
    ):
        raise InputError(
            f"{path} is no label image: its values must be whole numbers, and 0 outside the regions."
        )
    if not labels.any():
        raise InputError(f"{path} marks no region: all its values are 0.")
    return labels.reshape(shape).astype(np.min_scalar_type(int(labels.max())), copy=False)


def _values(path: Path, geometry: Geometry) -> NDArray:
    name = path.name.lower()
    if name.endswith((".tif", ".tiff")):
        import tifffile

        return tifffile.imread(path)
    if name.endswith(".png"):
        import PIL.Image

        with PIL.Image.open(path) as image:
            return np.array(image)
    if name.endswith(".npy"):
        return np.load(path)
    if name.endswith((".nii", ".nii.gz")):
        import nibabel

        if (placed := nifti_on_grid(path, geometry)) is not None:
            return placed
        # Without the grid's position, as if it had been exported without one.
        voxels = np.asarray(nibabel.as_closest_canonical(nibabel.load(path)).dataobj)
        return voxels.T[..., ::-1, :]
    raise InputError(f"{path} must be a label image in TIFF, PNG, NPY or NIfTI.")
