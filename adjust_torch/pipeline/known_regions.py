"""Regions that hold one known material, and the dictionary entries that are measured in them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry
from adjust_torch.io.scan import Scan, ScanSource
from adjust_torch.physics import Dictionary
from adjust_torch.physics.measured import with_measured_entry
from adjust_torch.pipeline.regions import Region, named_regions
from adjust_torch.pipeline.settings import KnownRegions
from adjust_torch.projectors import Projector
from adjust_torch.scaling.parts import as_slice, slab


@dataclass(frozen=True)
class KnownMasks:
    """`KnownRegions` on a grid. Each region is named after its material."""

    measured: list[Region] = field(default_factory=list)
    reference: list[Region] = field(default_factory=list)

    @classmethod
    def of(cls, known: KnownRegions, geometry: Geometry) -> "KnownMasks":
        for key, named in vars(known).items():
            if named and not isinstance(named, Mapping):
                raise InputError(
                    f"data.{key} must give a material and a box, as in "
                    "{water:{rows:[10,20],columns:[10,20]}}."
                )
        return cls(
            named_regions(known.measured or None, "data.measured", geometry, "density"),
            named_regions(known.reference or None, "data.reference", geometry),
        )

    def for_solver(self, has_scanner: bool) -> tuple[dict[str, Tensor] | None, "KnownMasks"]:
        """A scanner is fitted to the `reference` by the solver. Returns those masks, and what is left."""
        if not has_scanner:
            return None, self
        return {one.name: torch.from_numpy(one.mask) for one in self.reference}, KnownMasks(self.measured)


def with_measured(dictionary: Dictionary, scan: Scan, measured: list[Region], backend: str) -> Dictionary:
    """The dictionary plus an entry for each region."""
    images = Projector(scan.geometry, backend).fbp(scan.filled(), scan.mask)
    for region in measured:
        dictionary = with_measured_entry(
            dictionary, region.name, images, region.mask, region.facts.get("density")
        )
    return dictionary


def least_to_read(source: ScanSource, known: KnownMasks) -> tuple[Scan, KnownMasks]:
    """Enough for the dictionary: one line, or the rays through the regions, which are cut to fit."""
    geometry, regions = source.geometry, known.measured + known.reference
    if not regions:
        return source.read(slice(source.central_row, source.central_row + 1), slice(1)), known
    if geometry.ndim == 2:
        return source.read(), known
    held = np.flatnonzero(sum(region.mask.any((1, 2)) for region in regions))
    part = slab(geometry, range(held[0], held[-1] + 1), halo=0)
    if not part.rows:
        raise InputError(
            "No ray crosses the regions of data.measured and data.reference. Check their slices."
        )
    scan = replace(source.read(*part.lines), geometry=replace(part, slices=part.core).geometry(geometry))
    cut = (
        [replace(one, mask=one.mask[as_slice(part.core)]) for one in some] for some in vars(known).values()
    )
    return scan, KnownMasks(*cut)
