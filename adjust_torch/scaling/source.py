"""A scan that is read a block at a time."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from adjust_torch.geometry import Geometry
from adjust_torch.scaling.parts import as_slice, divided

if TYPE_CHECKING:
    from adjust_torch.io.scan import ScanSource


class RayBlock(NamedTuple):
    """As the fields of a `Scan`, but always with the axes (channels, rows, views, detectors)."""

    sinograms: Tensor
    photons: Tensor | None
    mask: Tensor | None


# Its name in release 0.1.0.
Block = RayBlock


@dataclass(frozen=True)
class Source:
    """Attributes:

    read: the block of some detector rows and views.
    block_values: the most that is read at once, unless one line of the detector is more.
    """

    geometry: Geometry
    channels: int
    read: Callable[[slice, slice], RayBlock]
    block_values: int = 1 << 23

    def in_whole_rows(self) -> "Source":
        """With blocks that hold all views of their rows."""
        row = self.channels * math.prod(self.geometry.sinogram_shape[-2:])
        return replace(self, block_values=max(self.block_values, row))

    def blocks(
        self, rows: range, views: range, device: torch.device
    ) -> Iterator[tuple[slice, slice, RayBlock]]:
        """Each block with the place that it has within `rows` and within `views`."""
        lines = max(self.block_values // (self.channels * self.geometry.detector_shape[-1]), 1)
        places = [
            (some_rows, some_views)
            for some_rows in divided(rows, math.ceil(len(rows) / max(lines // len(views), 1)))
            for some_views in divided(views, math.ceil(len(views) / lines))
        ]
        # Reading and its corrections use one core, so the next block is read while this one is worked on.
        with ThreadPoolExecutor(1, thread_name_prefix="adjust_torch-reading") as reader:
            reads = (reader.submit(self.read, *map(as_slice, place)) for place in places)
            for (some_rows, some_views), (own, _) in zip(places, pairwise(chain(reads, [None])), strict=True):
                block = cast(Future[RayBlock], own).result()
                moved = RayBlock._make(None if values is None else values.to(device) for values in block)
                yield as_slice(some_rows, rows.start), as_slice(some_views, views.start), moved


def scan_source(scan: "ScanSource") -> Source:
    """From `io.scan.open_scan`."""

    def read(rows: slice, views: slice) -> RayBlock:
        part = scan.read(rows, views)
        fields = (part.sinograms, part.photons, part.mask)
        return RayBlock._make(
            values if values is None or values.ndim == 4 else values[:, None] for values in fields
        )

    return Source(scan.geometry, scan.shape[0], read)


def array_source(path: Path, geometry: Geometry, channels: int, photons: Tensor | None) -> Source:
    """From an NPY file of (C, *sinogram_shape) log attenuation that needs no checks, and its photons."""

    def read(rows: slice, views: slice) -> RayBlock:
        # Mapped anew each time, so that the pages that were read leave this process again.
        values = np.load(path, mmap_mode="r").reshape(channels, -1, *geometry.sinogram_shape[-2:])
        sinograms = torch.from_numpy(np.array(values[:, rows, views]))
        if photons is None or photons.ndim == 1:
            return RayBlock(sinograms, None if photons is None else photons.view(-1, 1, 1, 1), None)
        return RayBlock(sinograms, photons.view(channels, -1, *photons.shape[-2:])[:, rows], None)

    return Source(geometry, channels, read)
