"""Compiled loops of the CPU projector: packing maps into bands, and walking rays through a band.

A band is a few consecutive rows (or columns) of up to 32 maps, small enough to stay in cache while all
rays cross it. It is laid out (steps, across + 2, depth, lanes), with a border of zeros. Depth is 1 in the
plane and at least slices + 2 for a cone.
"""

from typing import Any

from numba import uint64
from numpy.typing import NDArray

from adjust_torch.devices.compilation import compiled
from adjust_torch.projectors.rays import ONE
from adjust_torch.projectors.simd import exchange_pixel, spread_along, sum_along

Array = NDArray[Any]
Lanes = tuple[int, ...]


# Pixels and rays are copied in blocks of this many, so that both sides of the copy stay in cache.
_BLOCK, _RAYS_TOGETHER = 256, 64


@compiled
def exchange_pixels(pixels: Array, maps: Array, first: int, last: int, load: bool, lanes: Lanes) -> None:
    """Copy the places in [first, last) between `pixels` (places, lanes) and `maps` (count, places)."""
    flat, count = pixels.reshape(-1), len(maps)
    if load:
        for place in range(uint64(first), uint64(last)):
            for lane in range(len(lanes)):  # Spare lanes repeat the last map, which keeps the loop simple.
                flat[place * uint64(len(lanes)) + uint64(lane)] = maps[uint64(min(lane, count - 1)), place]
        return
    for left in range(first, last, _BLOCK):
        for lane in range(count):
            for place in range(uint64(left), uint64(min(left + _BLOCK, last))):
                maps[lane, place] = flat[place * uint64(len(lanes)) + uint64(lane)]


@compiled
def exchange_band(
    band: Array, pixels: Array, layouts: Array, top: int, steps: int, load: bool, lanes: Lanes
) -> None:
    """Fill `band` with `steps` steps of the interleaved `pixels`, from step `top` on; or empty it into them.

    `layouts` (turns, 4) has the first place of each turned copy, and its strides per step, across and in z.
    """
    _, width, depth, band_lanes = band.shape
    border = min(depth - 1, 1)
    for turn in range(len(layouts)):
        origin, per_step, per_column, per_slice = layouts[turn]
        # Follow the pixels' own order, which is the side that is not yet in cache.
        outer = (steps, per_step, width * depth * band_lanes)
        inner = (width - 2, per_column, depth * band_lanes)
        if abs(per_step) < abs(per_column):
            outer, inner = inner, outer
        for z in range(len(pixels) // per_slice):
            for line in range(outer[0]):
                inside = (depth + z + border) * band_lanes + turn * len(lanes) + line * outer[2]
                place = origin + top * per_step + z * per_slice + line * outer[1]
                for _ in range(inner[0]):
                    exchange_pixel(band, inside, pixels, place * len(lanes), load, lanes)
                    inside += inner[2]
                    place += inner[1]


@compiled
def exchange_rays(values: Array, sinograms: Array, places: Array, lanes_per_turn: int, load: bool) -> None:
    """Fill `values` (rays, rows, lanes) from `sinograms` (maps, rows, places), or add them to it."""
    maps, rows, _ = sinograms.shape
    for left in range(0, len(places), _RAYS_TOGETHER):
        right = min(left + _RAYS_TOGETHER, len(places))
        for row in range(rows):
            for turn in range(places.shape[1]):
                for index in range(maps):
                    inside, outside = values[:, row, turn * lanes_per_turn + index], sinograms[index, row]
                    for ray in range(uint64(left), uint64(right)):
                        place = places[ray, turn]
                        if place < 0:
                            continue
                        if load:
                            inside[ray] = outside[uint64(place)]
                        else:
                            outside[uint64(place)] += inside[ray]


@compiled
def walk_plane(band: Array, values: Array, rays: Array, top: int, forward: bool, lanes: Lanes) -> None:
    """Add the band's share of each ray's integral to `values` (rays, 1, lanes), or the adjoint of that."""
    width = band.shape[1]
    for index in range(len(rays)):
        ray = rays[index]
        first = max(ray.first, top)
        count = min(ray.last, top + len(band)) - first
        if count > 0:
            path = (ray.start + first * ray.slope + (first - top) * width * ONE, ray.slope + width * ONE)
            if forward:
                sum_along(band, values, index, ray.length, count, path, lanes)
            else:
                spread_along(band, values, index, ray.length, count, path, lanes)
