"""Regions that are drawn after the solve. Of a large result's file, only the voxels around them are read."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from adjust_torch.derived.presentation import Request, present
from adjust_torch.evaluation.shares import object_shares
from adjust_torch.evaluation.statements import Amount, region_amounts
from adjust_torch.geometry import ImageGrid
from adjust_torch.io.results import load_geometry, load_provenance, map_result
from adjust_torch.pipeline.regions import named_regions
from adjust_torch.progress import tracked
from adjust_torch.solvers import Result
from adjust_torch.verdict.regions import estimates

_NO_ERRORS = (
    "These means have no errors: the result comes from an earlier release, which did not store what they are "
    "worked out from. Solve the scan again to get them."
)


@dataclass(frozen=True)
class Measured:
    """Attributes:

    result: with the regions that were asked for, or else its own. It has no voxels, so many can be held.
    shares: of the whole object, if no regions were asked for.
    largest: by material, its map's largest value, which decides the unit that suits it.
    notes: what was assumed, and what is missing.
    """

    result: Result
    shares: list[Amount]
    units: str
    largest: Mapping[str, float]
    notes: list[str]

    def amounts(self) -> dict[str, list[Amount]]:
        shown = present(
            self.result, Request(self.units), [self.largest[name] for name in self.result.materials]
        )
        return region_amounts(self.result, shown.shown)


def measured(path: Path, regions: Any = None, names: Any = None, units: str = "auto") -> Measured:
    """`regions` and their `names` are as in `named_regions`, and `units` as in a `Request`."""
    result, notes = map_result(path), list[str]()
    geometry = load_geometry(path) or ImageGrid(result.maps.shape[1:])
    found = named_regions(regions, "regions", geometry, names=names, notes=notes)
    means = {one.name: estimates(result, torch.from_numpy(one.mask)) for one in tracked("measuring", found)}
    shown = present(result, Request(units), load_provenance(path).get("largest"))
    shares = [] if found else object_shares(result, shown)
    notes += shown.warnings + [_NO_ERRORS] * bool(result.uncertainty is None and (found or shares))
    voxels: dict[str, Any] = dict.fromkeys(["deviations", "region_labels", "tissue", "uncertainty"])
    result = replace(result, maps=torch.empty(len(result.maps), 0), regions=means or result.regions, **voxels)
    return Measured(result, shares, units, dict(zip(result.materials, shown.largest, strict=True)), notes)
