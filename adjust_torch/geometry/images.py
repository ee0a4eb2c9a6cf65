"""The grid of images that are already reconstructed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from adjust_torch.errors import InputError
from adjust_torch.geometry.base import Geometry
from adjust_torch.geometry.checks import as_counts
from adjust_torch.geometry.frames import Frames


class ImageGrid(Geometry, kind="images"):
    """A geometry without rays. Its projector is the identity.

    The images take the place of sinograms: a row of pixels stands for a view, and a column for a detector
    pixel. Values in 1/mm are thus line integrals through 1 mm.

    Attributes:
        affine: (4, 4) takes (slice, row, column, 1) to mm towards the patient's left, back and head; None if
            the place of the images is not known.
        study: the DICOM attributes of the patient, study and frame of reference. They are never saved.
    """

    _dimensions = (2, 3)

    affine: NDArray[np.float64] | None
    study: Mapping[str, str]

    def __init__(
        self,
        shape: Sequence[int],
        pixel_size: float | Sequence[float] = 1.0,
        *,
        affine: ArrayLike | None = None,
        study: Mapping[str, str] | None = None,
    ) -> None:
        sides = as_counts(shape, "shape")
        if len(sides) not in self._dimensions:
            raise InputError(f"Images have shape (rows, cols) or (slices, rows, cols), not {sides}.")
        *slices, rows, cols = sides
        size: Any = pixel_size
        super().__init__(sides, np.arange(rows) * np.pi / rows, (*slices, cols), pixel_size=size)
        if affine is not None:
            affine = np.array(affine, np.float64)
            if affine.shape != (4, 4) or not np.isfinite(affine).all() or not np.linalg.det(affine):
                raise InputError("affine must be a 4 by 4 matrix that takes (slice, row, column, 1) to mm.")
        object.__setattr__(self, "affine", affine)
        object.__setattr__(self, "study", dict(study or {}))

    def with_slices(self, slices: range) -> "ImageGrid":
        """A run of its slices, each where it was. A single one makes a 2D grid."""
        shape, affine = (len(slices), *self.shape[-2:])[len(slices) == 1 :], self.affine
        if affine is not None:
            affine = np.c_[affine[:, :3], affine @ [slices.start, 0, 0, 1]]
        return ImageGrid(shape, self.pixel_sizes[-len(shape) :], affine=affine, study=self.study)

    @property
    def beam(self) -> str:
        return "images"

    @property
    def frames(self) -> Frames:
        raise InputError("Reconstructed images have no rays, and so no vectors.")

    def to_dict(self) -> dict[str, Any]:
        size = np.asarray(self.pixel_size).tolist()
        place = {} if self.affine is None else {"affine": self.affine.tolist()}
        return {"beam": self.beam, "shape": list(self.shape), "pixel_size": size} | place

    def __repr__(self) -> str:
        return f"ImageGrid(shape={self.shape}, pixel_size={self.pixel_size})"
