"""The projector's two GPU kernels. Both take their weights from one table of integers, `ray_table`.

Going forward, a program walks a block of rays. Going back, it owns a block of voxels and gathers, view by
view, the few rays that pass them. Nothing is added atomically, so the sums are repeatable.
"""

# Triton reads annotations as instructions, so the kernels' arguments go without.
# ruff: noqa: ANN001, ANN201, ANN202
# mypy: allow-untyped-defs, allow-incomplete-defs

import triton
import triton.language as tl

from adjust_torch.projectors import ray_table, rays

BITS, ONE = tl.constexpr(rays.FRACTION_BITS), tl.constexpr(rays.ONE)
STEP_BITS, VIEW_NUMBERS = tl.constexpr(ray_table.STEP_BITS), tl.constexpr(ray_table.VIEW_NUMBERS)
# Shadows are found in float32. They only choose which rays to look at, so they may be a little too wide.
MARGIN = tl.constexpr(0.02)
FAR = tl.constexpr(1e9)


@triton.jit
def forward_kernel(
    voxels_at,
    starts_at,
    slopes_at,
    spans_at,
    lengths_at,
    sinograms_at,
    rays,
    packs,
    slices,
    rows,
    cols,
    IS_SOLID: tl.constexpr,
    PACK: tl.constexpr,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
):
    """From `voxels` (voxels, maps) to `sinograms` (maps, rays). One load takes PACK of the maps."""
    maps, groups = packs * PACK, tl.cdiv(packs * PACK, LANES)
    ray = (tl.program_id(0) // groups).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)[:, None]
    lane = tl.program_id(0) % groups * LANES + tl.arange(0, LANES)[None, :]
    exists = ray < rays
    span = tl.load(spans_at + ray, mask=exists, other=0)
    axis, first, last = span & 3, (span >> 2) & (2**STEP_BITS - 1), span >> (2 + STEP_BITS)
    start, slope = _line(starts_at, slopes_at, ray, exists)
    # Along each ray, then the outer and the inner axis beside it, as in `oblique.AXES`.
    stride = tl.where(axis == 0, rows * cols, tl.where(axis == 1, cols, 1))
    outer_stride, outer_side = tl.where(axis == 1, 1, cols), tl.where(axis == 1, cols, rows)
    if IS_SOLID:
        inner_start, inner_slope = _line(starts_at + rays, slopes_at + rays, ray, exists)
        inner_stride, inner_side = tl.where(axis == 0, 1, rows * cols), tl.where(axis == 0, cols, slices)

    total = tl.zeros((BLOCK, LANES), sinograms_at.dtype.element_ty)
    lanes_at, is_map = voxels_at + lane, lane < maps
    for step in range(tl.min(tl.where(first < last, first, 2**STEP_BITS)), tl.max(last)):
        is_inside = (step >= first) & (step < last)
        outer, share = _locate(start, slope, step, total)
        voxel = step * stride + outer * outer_stride
        near, far = is_inside & (outer >= 0), is_inside & (outer + 1 < outer_side)
        if IS_SOLID:
            inner, rise = _locate(inner_start, inner_slope, step, total)
            voxel += inner * inner_stride
            low, high = inner >= 0, inner + 1 < inner_side
            total += (1 - rise) * _between(
                lanes_at, maps, is_map, voxel, outer_stride, share, near & low, far & low
            )
            voxel += inner_stride
            total += rise * _between(
                lanes_at, maps, is_map, voxel, outer_stride, share, near & high, far & high
            )
        else:
            total += _between(lanes_at, maps, is_map, voxel, outer_stride, share, near, far)
    total *= tl.load(lengths_at + ray, mask=exists, other=0.0)
    tl.store(sinograms_at + lane.to(tl.int64) * rays + ray, total, mask=exists & is_map)


@triton.jit
def adjoint_kernel(
    sinograms_at,
    starts_at,
    slopes_at,
    spans_at,
    lengths_at,
    views_at,
    maps_at,
    rays,
    maps,
    slices,
    rows,
    cols,
    views,
    detector_rows,
    detectors,
    IS_SOLID: tl.constexpr,
    IS_CURVED: tl.constexpr,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
):
    """From `sinograms` (maps, rays) to `maps` (maps, voxels)."""
    voxels, groups = slices * rows * cols, tl.cdiv(maps, LANES)
    # With the voxels last, a thread keeps all lanes of its voxel, and works out each weight once.
    voxel = tl.program_id(0) // groups * BLOCK + tl.arange(0, BLOCK)[None, :]
    lane = (tl.program_id(0) % groups * LANES + tl.arange(0, LANES)[:, None]).to(tl.int64)
    exists, is_map = voxel < voxels, lane < maps
    z, y, x = voxel // (rows * cols), voxel // cols % rows, voxel % cols
    place_z, place_y, place_x = z - (slices - 1) / 2, y - (rows - 1) / 2, x - (cols - 1) / 2

    total = tl.zeros((LANES, BLOCK), maps_at.dtype.element_ty)
    lanes_at = sinograms_at + lane * rays
    for view in range(views):
        view_at = views_at + view * VIEW_NUMBERS
        left, right = _shadow(view_at, 4, place_z, place_y, place_x)
        bottom, top = left, right
        if IS_SOLID:
            bottom, top = _shadow(view_at, 0, place_z, place_y, place_x)
        if IS_CURVED:
            left, right, bottom, top = _onto_arc(view_at + 15, left, right, bottom, top)
        first_column, width = _pixels(left, right, detectors, exists)
        first_row, height, most_rows = 0, 1, 1
        if IS_SOLID:
            first_row, height = _pixels(bottom, top, detector_rows, width > 0)
            most_rows = tl.max(height)
        most_columns = tl.max(width)
        for row in range(most_rows):
            first_ray = tl.cast((first_row + row) * views + view, tl.int64) * detectors + first_column
            for column in range(most_columns):
                ray, is_near = first_ray + column, (column < width) & (row < height)
                axis = tl.load(spans_at + ray, mask=is_near, other=0) & 3
                step = tl.where(axis == 0, z, tl.where(axis == 1, y, x))
                weight = tl.load(lengths_at + ray, mask=is_near, other=0.0)
                weight *= _share(starts_at, slopes_at, ray, is_near, step, tl.where(axis == 1, x, y), total)
                if IS_SOLID:
                    inner = tl.where(axis == 0, x, z)
                    weight *= _share(starts_at + rays, slopes_at + rays, ray, is_near, step, inner, total)
                total += weight * tl.load(lanes_at + ray, mask=(weight > 0) & is_map, other=0.0)
    tl.store(maps_at + lane * voxels + voxel, total, mask=exists & is_map)


@triton.jit
def _line(starts_at, slopes_at, ray, exists):
    start = tl.load(starts_at + ray, mask=exists, other=0)
    return start, tl.load(slopes_at + ray, mask=exists, other=0).to(tl.int64)


@triton.jit
def _locate(start, slope, step, like):
    """The voxel before the ray at this step, which may be -1, and the share of the one after."""
    position = start + slope * step
    return (position >> BITS).to(tl.int32) - 1, (position.to(tl.int32) & (ONE - 1)).to(like.dtype) * (1 / ONE)


@triton.jit
def _between(lanes_at, maps, is_map, voxel, stride, share, has_near, has_far):
    near = tl.load(lanes_at + voxel.to(tl.int64) * maps, mask=has_near & is_map, other=0.0)
    far = tl.load(lanes_at + (voxel + stride).to(tl.int64) * maps, mask=has_far & is_map, other=0.0)
    return (1 - share) * near + share * far


@triton.jit
def _share(starts_at, slopes_at, ray, exists, step, index, like):
    """What `_locate` gives the voxel with this `index` across the ray."""
    start, slope = _line(starts_at, slopes_at, ray, exists)
    before, share = _locate(start, slope, step, like)
    return tl.where(index == before, 1 - share, tl.where(index == before + 1, share, 0.0))


@triton.jit
def _shadow(view_at, ROW: tl.constexpr, z, y, x):
    """Bounds, in pixels from the detector's centre, on the rays that weigh a voxel, along one detector axis.

    Such a ray passes less than a voxel from it, in the plane across the axis that the ray steps along.
    """
    along_z, along_y, along_x = tl.load(view_at + ROW), tl.load(view_at + ROW + 1), tl.load(view_at + ROW + 2)
    deep_z, deep_y, deep_x = tl.load(view_at + 8), tl.load(view_at + 9), tl.load(view_at + 10)
    depth = deep_z * z + deep_y * y + deep_x * x + tl.load(view_at + 11)
    nearest = depth - (tl.abs(deep_z) + tl.abs(deep_y) + tl.abs(deep_x))
    is_ahead = nearest > 0
    centre = (along_z * z + along_y * y + along_x * x + tl.load(view_at + ROW + 3)) / tl.where(
        is_ahead, depth, 1.0
    )
    by_z, by_y = tl.abs(along_z - centre * deep_z), tl.abs(along_y - centre * deep_y)
    by_x = tl.abs(along_x - centre * deep_x)
    reach = tl.maximum((by_y + by_x) * tl.load(view_at + 12), (by_z + by_x) * tl.load(view_at + 13))
    reach = tl.maximum(reach, (by_z + by_y) * tl.load(view_at + 14)) / tl.where(is_ahead, nearest, 1.0)
    return tl.where(is_ahead, centre - reach, -FAR), tl.where(is_ahead, centre + reach, FAR)


@triton.jit
def _pixels(low, high, count, exists):
    """The first of the pixels between two bounds, and how many there are."""
    first = tl.ceil(tl.minimum(tl.maximum(low + (count - 1) / 2 - MARGIN, 0.0), count)).to(tl.int32)
    last = tl.floor(tl.minimum(tl.maximum(high + (count - 1) / 2 + MARGIN, -1.0), count - 1)).to(tl.int32)
    return first, tl.where(exists, last + 1 - first, 0)


@triton.jit
def _onto_arc(arc_at, left, right, bottom, top):
    """Bounds on a curved detector, from those on its tangent plane."""
    left_on_arc, left_reach = _meet_arc(arc_at, left)
    right_on_arc, right_reach = _meet_arc(arc_at, right)
    least = tl.minimum(left_reach, right_reach)
    most = tl.where((left < 0) & (right > 0), 1.0, tl.maximum(left_reach, right_reach))
    foot = tl.load(arc_at + 2)
    bottom, top = bottom - foot, top - foot
    bottom, top = bottom * tl.where(bottom < 0, most, least), top * tl.where(top > 0, most, least)
    return left_on_arc, right_on_arc, foot + bottom, foot + top


@triton.jit
def _meet_arc(arc_at, column):
    """As in `Frames.shadows`: the column on the arc, and the share of the way to the plane at which it is."""
    side, distance, width = tl.load(arc_at), tl.load(arc_at + 1), tl.load(arc_at + 3)
    run, behind = column * width - side, 1 - distance
    squared, half = run * run + distance * distance, run * side + distance * behind
    reach = (tl.sqrt(half * half + squared * (distance * (1 + behind) - side * side)) - half) / squared
    # Triton has no arctangent. Halving the angle three times leaves a short series.
    tangent = (side + reach * run) / (1 + tl.maximum(behind + reach * distance, 0.0))
    for _ in tl.static_range(2):
        tangent /= 1 + tl.sqrt(1 + tangent * tangent)
    square = tangent * tangent
    return 8 * tangent * (1 - square * (1 / 3 - square * (1 / 5 - square / 7))) / width, reach
