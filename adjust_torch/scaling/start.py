"""The quick maps of a scan in parts: one pass over its rays, a filtered back projection, and the unmixing."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import torch
from torch import Tensor

from adjust_torch.geometry import ConeBeam, ParallelBeam
from adjust_torch.geometry.slabs import central_plane
from adjust_torch.projectors import Projector
from adjust_torch.projectors.fbp import field_of_view
from adjust_torch.scaling.parts import HALO, as_slice, band
from adjust_torch.scaling.passes import Made, Passes, Tile
from adjust_torch.scaling.rays import PartOfScan
from adjust_torch.solvers.joint.maps.ends import end_gains
from adjust_torch.solvers.joint.maps.fit import amplitudes, unmixed
from adjust_torch.solvers.joint.naming.materials import Materials

START = "start"
# The unmixing looks farther than a step of the descent.
_HALO = HALO + 4


def make_quick_maps(
    passes: Passes,
    rays_of: Callable[..., PartOfScan],
    materials: Materials,
    write: Callable[[Tensor, range], None],
    keeps: bool,
    is_masked: bool,
) -> Tensor:
    """Hands each slab to `write`, and `keeps` it on the shelf if so told. Returns the maps' `amplitudes`."""
    geometry, whole = passes.geometry, rays_of(band(passes.geometry, range(1)))
    inside = None if whole.sample.is_cut_off else field_of_view(geometry)

    def line_integrals(rows: range) -> Made:
        rays = rays_of(band(geometry, rows))
        if is_masked and (geometry.ndim == 2 or isinstance(geometry, ParallelBeam | ConeBeam)):
            rays = replace(
                rays,
                source=rays.source.in_whole_rows(),
                plane=Projector(central_plane(geometry), passes.backend),
            )
        return {"values": rays.line_integrals(None, weigh_rays=False).target}, {}

    gains = cache(partial(end_gains, geometry, passes.reader("rays"), whole.reduction.spectra))

    def completed_rays(rows: range) -> Tensor:
        target = passes.shelf.get("rays", "values", rows)
        return target if (factors := gains()) is None else target.mul_(factors[as_slice(rows)])

    def of_tile(tile: Tile) -> Made:
        images = passes.shelf.get("images", "values", tile.slices, tile.rows)
        if inside is not None:
            images *= inside[as_slice(tile.slices), tile.rows].to(images.device)
        settings = (materials.bulk, materials.choices.sum_bound)
        return {"values": unmixed(whole.sample, whole.reduction, geometry, images, *settings)}, {}

    def slab(core: range) -> Made:
        arrays, _ = passes.tiled(core, _HALO, of_tile)
        write(arrays["values"], core)
        return arrays if keeps else {}, {"peaks": amplitudes(arrays["values"])}

    passes.over_rows("rays", "reducing the channels", line_integrals)
    passes.fbp("images", "back projecting", completed_rays)
    passes.drop("rays")
    passes.over_slices(START, "making the quick maps", slab, replaces="images", halo=_HALO)
    return torch.amax(passes.shelf.stacked(START, "peaks"), 0).to(passes.ranks.device)
