"""The grid of images that are already reconstructed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from adjust_torch.errors import InputError
from adjust_torch.geometry.base import Geometry
from adjust_torch.geometry.checks import as_counts
from adjust_torch.geometry.frames import Frames


class ImageGrid(Geometry, kind="images"):
    """A geometry without rays. Its projector is the identity.

    The images take the place of sinograms: a row of pixels stands for a view, and a column for a detector
    pixel. Values in 1/mm are thus line integrals through 1 mm.
    """

    _dimensions = (2, 3)

    def __init__(self, shape: Sequence[int], pixel_size: float | Sequence[float] = 1.0) -> None:
        sides = as_counts(shape, "shape")
        if len(sides) not in self._dimensions:
            raise InputError(f"Images have shape (rows, cols) or (slices, rows, cols), not {sides}.")
        *slices, rows, cols = sides
        size: Any = pixel_size
        super().__init__(sides, np.arange(rows) * np.pi / rows, (*slices, cols), pixel_size=size)

    @property
    def beam(self) -> str:
        return "images"

    @property
    def frames(self) -> Frames:
        raise InputError("Reconstructed images have no rays, and so no vectors.")

    def to_dict(self) -> dict[str, Any]:
        size = np.asarray(self.pixel_size).tolist()
        return {"beam": self.beam, "shape": list(self.shape), "pixel_size": size}

    def __repr__(self) -> str:
        return f"ImageGrid(shape={self.shape}, pixel_size={self.pixel_size})"
