"""Regions that hold one known material, and the dictionary entries that are measured in them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry
from adjust_torch.io.scan import Scan, ScanSource
from adjust_torch.physics import Dictionary
from adjust_torch.physics.measured import with_measured_entry
from adjust_torch.pipeline.regions import Region, named_regions
from adjust_torch.pipeline.settings import KnownRegions
from adjust_torch.projectors import Projector
from adjust_torch.solvers.joint.maps.fit import is_stack


@dataclass(frozen=True)
class KnownMasks:
    """`KnownRegions` on a grid. Each region is named after its material."""

    measured: list[Region]
    reference: list[Region]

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


def with_measured(dictionary: Dictionary, scan: Scan, measured: list[Region], backend: str) -> Dictionary:
    """The dictionary plus an entry for each region."""
    images = Projector(scan.geometry, backend).fbp(scan.filled())
    for region in measured:
        dictionary = with_measured_entry(
            dictionary, region.name, images, region.mask, region.facts.get("density")
        )
    return dictionary


def least_to_read(source: ScanSource, known: KnownMasks) -> tuple[Scan, KnownMasks]:
    """Enough for the dictionary: one line, or the slices that hold the regions, which are cut to them."""
    geometry, regions = source.geometry, known.measured + known.reference
    if not regions:
        return source.read(slice(source.central_row, source.central_row + 1), slice(1)), known
    if geometry.ndim == 2:
        return source.read(), known
    if not is_stack(geometry):
        raise InputError(
            "data.measured and data.reference need a reconstruction of this whole scan. Run it on a few "
            "rows (data.rows), and give this run the spectra or filters that it finds."
        )
    held = np.flatnonzero(sum(region.mask.any((1, 2)) for region in regions))
    slices = slice(held[0], held[-1] + 1)
    cut = ([replace(one, mask=one.mask[slices]) for one in some] for some in vars(known).values())
    return source.read(slices), KnownMasks(*cut)
