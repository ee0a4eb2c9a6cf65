"""The projector's GPU kernels. Both directions work out each weight from `triton_table` in the same way.

Going forward, a thread walks a ray. Going back, it owns a few voxels and gathers, view by view, the rays that
pass them. Nothing is added atomically, so the sums are repeatable.

Both live on the cache's bandwidth. So the input is first packed, with PACK maps side by side for one load
of 16 bytes and then z or the detector's rows, along which neighbouring threads lie.
"""

# Triton reads annotations as instructions, so the kernels' arguments go without. It also compiles what
# follows a return, unless that is in an else.
# ruff: noqa: ANN001, ANN201, ANN202, RET505
# mypy: allow-untyped-defs, allow-incomplete-defs, disable-error-code="assignment, misc"

import triton
import triton.language as tl

from adjust_torch.projectors import rays, triton_table

FLAT, UPRIGHT, OBLIQUE = (tl.constexpr(int(kind)) for kind in triton_table.Kind)
TIE, VIEW_NUMBERS = tl.constexpr(rays.TIE), tl.constexpr(triton_table.VIEW_NUMBERS)
# Shadows are found in float32. They only choose which rays to look at, so they may be a little too wide.
MARGIN = tl.constexpr(0.02)
FAR = tl.constexpr(1e9)
# Programs are started in strips of so many tiles.
GROUP = tl.constexpr(16)
# Sizes only count and index here. Left alone, Triton would compile anew for each that is 1 or divides by 16.
SIZES = ["maps", "slices", "rows", "cols", "detector_rows", "views", "detectors"]


@triton.jit(do_not_specialize=SIZES[:4])
def pack_maps_kernel(
    maps_at, packed_at, maps, slices, rows, cols, KIND: tl.constexpr, PACK: tl.constexpr, BLOCK: tl.constexpr
):
    """From (maps, slices, rows, cols) to (packs, rows, cols, slices, PACK), with one zero before each axis of
    the grid and two after it. A 2D grid is followed by its transpose, for the rays that step along columns.
    """
    depth, places = _padded(slices, rows, cols, KIND)
    pack, place = _pack_and_places(places, BLOCK)
    z, y, x = place % depth - 1, place // depth // (cols + 3) - 1, place // depth % (cols + 3) - 1
    if KIND == FLAT:
        turned = place - places // 2
        z = tl.zeros_like(place)
        y = tl.where(turned < 0, y, turned % (rows + 3) - 1)
        x = tl.where(turned < 0, x, turned // (rows + 3) - 1)
    is_inside = (z >= 0) & (z < slices) & (y >= 0) & (y < rows) & (x >= 0) & (x < cols)
    lane = tl.arange(0, PACK)[None, :]
    at = (pack * PACK + lane) * (slices * rows * cols) + ((z * rows + y) * cols + x)[:, None]
    values = tl.load(maps_at + at, mask=is_inside[:, None] & (pack * PACK + lane < maps), other=0.0)
    tl.store(packed_at + (pack * places + place[:, None]) * PACK + lane, values, mask=place[:, None] < places)


@triton.jit(do_not_specialize=SIZES)
def forward_kernel(
    packed_at, columns_at, sinograms_at, maps, slices, rows, cols, detector_rows, views, detectors,
    KIND: tl.constexpr, NUMBERS: tl.constexpr, IS_DIVERGENT: tl.constexpr, PACK: tl.constexpr,
    ROWS: tl.constexpr, VIEWS: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    """A program walks one pack along a tile of rays, which cross nearly the same voxels."""
    tile = _tile(tl.cdiv(views, VIEWS), tl.cdiv(detectors, COLUMNS), tl.cdiv(detector_rows, ROWS))
    thread, pack = tl.arange(0, ROWS * VIEWS * COLUMNS), tile[3]
    view, column = tile[0] * VIEWS + thread // (ROWS * COLUMNS), tile[1] * COLUMNS + thread // ROWS % COLUMNS
    row = tile[2] * ROWS + thread % ROWS
    exists = (view < views) & (column < detectors) & (row < detector_rows)
    line_at = columns_at + tl.where(exists, view * detectors + column, 0).to(tl.int64) * NUMBERS
    height = (row - detector_rows // 2).to(columns_at.dtype.element_ty)
    axis, start, slope, inner_start, inner_slope = _ray(line_at, height, KIND, IS_DIVERGENT)
    first, last, length = _span(line_at, height, slices, rows, cols, KIND, IS_DIVERGENT)
    is_hit = exists & (first < last)
    if KIND == UPRIGHT:
        a, b, c, d = _four(line_at + 4)

    depth, places = _padded(slices, rows, cols, KIND)
    steps, outer_side, inner_side = _turned(axis, slices, rows, cols, KIND)
    stride, outer_stride, inner_stride = _turned(axis, 1, (cols + 3) * depth, depth, KIND)
    if KIND == FLAT:
        stride, outer_stride = outer_side + 3, 1
        middle = (axis - 1) * (places // 2)
    else:
        middle = (inner_side // 2 + 1) * inner_stride
    middle += (steps // 2 + 1) * stride + (outer_side // 2 + 1) * outer_stride
    lane = tl.arange(0, PACK)[None, :]
    lanes_at = packed_at + pack * places * PACK + lane

    total = tl.zeros((ROWS * VIEWS * COLUMNS, PACK), sinograms_at.dtype.element_ty)
    # Outside its own range, a ray reads the zeros around the grid.
    begin, end = tl.min(tl.where(is_hit, first, 2**30)), tl.max(tl.where(is_hit, last, -(2**29)))
    for shared_step in tl.range(begin, end, loop_unroll_factor=4):
        step = tl.minimum(tl.maximum(shared_step, -1 - steps // 2), steps - steps // 2)
        k = tl.cast(shared_step, height.dtype)
        outer, share = _locate(tl.fma(k, slope, start), outer_side)
        voxel = middle + step * stride + outer * outer_stride
        if KIND == FLAT:
            total += _between(lanes_at, voxel, 1, share)
        else:
            if KIND == UPRIGHT:
                place = tl.fma(height, tl.fma(k, d, b), tl.fma(k, c, a))
            else:
                place = tl.fma(k, inner_slope, inner_start)
            inner, rise = _locate(place, inner_side)
            voxel += inner * inner_stride
            total += (1 - share)[:, None] * _between(lanes_at, voxel, inner_stride, rise)
            total += share[:, None] * _between(lanes_at, voxel + outer_stride, inner_stride, rise)
    lines = (pack * PACK + lane) * detector_rows + row[:, None]
    at = (lines * views + view[:, None]) * detectors + column[:, None]
    tl.store(sinograms_at + at, total * length[:, None], mask=exists[:, None] & (pack * PACK + lane < maps))


@triton.jit(do_not_specialize=SIZES)
def pack_rays_kernel(
    sinograms_at, columns_at, packed_at, maps, slices, rows, cols, detector_rows, views, detectors,
    KIND: tl.constexpr, NUMBERS: tl.constexpr, IS_DIVERGENT: tl.constexpr, PACK: tl.constexpr,
    BLOCK: tl.constexpr,
):  # fmt: skip
    """From (maps, rows, views, detectors) to (packs, views, detectors, rows, PACK), times a step's length."""
    lines = tl.cast(views, tl.int64) * detectors
    pack, ray = _pack_and_places(lines * detector_rows, BLOCK)
    line, row, lane = ray // detector_rows, ray % detector_rows, tl.arange(0, PACK)[None, :]
    exists, height = line < lines, (row - detector_rows // 2).to(columns_at.dtype.element_ty)
    line_at = columns_at + tl.where(exists, line, 0) * NUMBERS
    length = _span(line_at, height, slices, rows, cols, KIND, IS_DIVERGENT)[2][:, None]
    at = ((pack * PACK + lane) * detector_rows + row[:, None]) * lines + line[:, None]
    values = tl.load(
        sinograms_at + at, mask=exists[:, None] & (length > 0) & (pack * PACK + lane < maps), other=0.0
    )
    at = (pack * lines * detector_rows + ray[:, None]) * PACK + lane
    tl.store(packed_at + at, values * length, mask=exists[:, None])


@triton.jit(do_not_specialize=SIZES)
def adjoint_kernel(
    packed_at, columns_at, views_at, maps_at, maps, slices, rows, cols, detector_rows, views, detectors,
    KIND: tl.constexpr, NUMBERS: tl.constexpr, IS_DIVERGENT: tl.constexpr, IS_CURVED: tl.constexpr,
    PACK: tl.constexpr, SLICES: tl.constexpr, ROWS: tl.constexpr, COLS: tl.constexpr, REPEATS: tl.constexpr,
):  # fmt: skip
    """A program fills a tile of voxels. A thread uses what it works out in the plane REPEATS times: for so
    many packs of a 2D scan, or slices of an upright one.
    """
    layers = 1 if KIND == FLAT else tl.cdiv(slices, SLICES * REPEATS)
    tile = _tile(tl.cdiv(rows, ROWS), tl.cdiv(cols, COLS), layers)
    thread, lane = tl.arange(0, SLICES * ROWS * COLS), tl.arange(0, PACK)[None, :]
    y, x = tile[0] * ROWS + thread // (SLICES * COLS), tile[1] * COLS + thread // SLICES % COLS
    z, pack = tile[2] * SLICES * REPEATS + thread % SLICES, tile[3] * (REPEATS if KIND == FLAT else 1)
    exists = (z < slices) & (y < rows) & (x < cols)
    real: tl.constexpr = maps_at.dtype.element_ty
    voxel = ((z - slices // 2).to(real), (y - rows // 2).to(real), (x - cols // 2).to(real))
    place = (z - (slices - 1) * 0.5, y - (rows - 1) * 0.5, x - (cols - 1) * 0.5)

    # A tuple, because Triton would spread a third axis over the threads.
    totals = ()
    for _ in tl.static_range(REPEATS):
        totals += (tl.zeros((SLICES * ROWS * COLS, PACK), real),)
    for view in range(views):
        view_at = views_at + view * VIEW_NUMBERS
        left, right = _shadow(view_at, 4, place, KIND)
        bottom, top = left, right
        if KIND == OBLIQUE:
            bottom, top = _shadow(view_at, 0, place, KIND)
        if IS_CURVED:
            left, right, bottom, top = _onto_arc(view_at + 15, left, right, bottom, top)
        first_column, width = _pixels(left, right, detectors, exists)
        if KIND == OBLIQUE:
            first_row, tall = _pixels(bottom, top, detector_rows, width > 0)
            most_rows = tl.max(tall)
        lanes_at = packed_at + (pack * views + view) * detectors * detector_rows * PACK + lane
        lines_at = columns_at + tl.cast(view, tl.int64) * detectors * NUMBERS
        for offset in range(tl.max(width)):
            column, is_near = tl.minimum(first_column + offset, detectors - 1), offset < width
            line_at, rays_at = (
                lines_at + column * NUMBERS,
                lanes_at + (column * detector_rows)[:, None] * PACK,
            )
            if KIND == OBLIQUE:
                numbers = _four(line_at), _four(line_at + 4), _four(line_at + 8)
                for above in range(most_rows):
                    row = first_row + above
                    weight = _oblique_weight(numbers, row - detector_rows // 2, voxel, IS_DIVERGENT)
                    weight = tl.where(is_near & (above < tall), weight, 0.0)[:, None]
                    totals = (totals[0] + weight * tl.load(rays_at + row[:, None] * PACK, weight > 0, 0.0),)
            else:
                axis, start, slope = _four(line_at)[:3]
                k, outer = _turned(axis, voxel[0], voxel[1], voxel[2], KIND)[:2]
                weight = tl.where(is_near, _hat(tl.fma(k, slope, start) - outer), 0.0)
                if KIND == FLAT:
                    totals = _add_ray(totals, rays_at, weight[:, None], tl.cast(views, tl.int64) * detectors)
                else:
                    totals = _add_column(totals, rays_at, line_at, weight, k, voxel[0], detector_rows, SLICES)
    for repeat in tl.static_range(REPEATS):
        which = (pack + repeat if KIND == FLAT else pack) * PACK + lane
        level = (z if KIND == FLAT else z + repeat * SLICES)[:, None]
        at = ((which * slices + level) * rows + y[:, None]) * cols + x[:, None]
        tl.store(maps_at + at, totals[repeat], mask=exists[:, None] & (level < slices) & (which < maps))


@triton.jit
def _add_ray(totals, ray_at, weight, rays):
    """Add a 2D ray of each pack."""
    sums = ()
    for repeat in tl.static_range(len(totals)):
        sums += (
            totals[repeat] + weight * tl.load(ray_at + repeat * rays * ray_at.shape[1], weight > 0, 0.0),
        )
    return sums


@triton.jit
def _add_column(totals, rays_at, line_at, weight, k, z, detector_rows, SLICES: tl.constexpr):
    """Add those rays of an upright column that pass less than a slice from z, z + SLICES, ... at step k."""
    a, b, c, d = _four(line_at + 4)
    level, spacing = tl.fma(k, c, a), tl.fma(k, d, b)
    reach = 1 / tl.maximum(tl.abs(spacing), 1e-6)
    count = tl.minimum(tl.max(tl.where(weight > 0, tl.ceil(2 * reach), 0.0).to(tl.int32)), detector_rows)
    heights, firsts_at, middle = (), (), detector_rows // 2
    for repeat in tl.static_range(len(totals)):
        # Rounding here can lose only a ray whose weight is rounding too.
        lowest = (z + repeat * SLICES - level) * tl.where(spacing < 0, -reach, reach) - reach
        height = tl.ceil(tl.minimum(tl.maximum(lowest, -middle), detector_rows - middle - count))
        heights += (height,)
        firsts_at += (rays_at + (height.to(tl.int32) + middle)[:, None] * rays_at.shape[1],)
    for above in tl.range(count, loop_unroll_factor=2):
        sums = ()
        for repeat in tl.static_range(len(totals)):
            distance = tl.fma(heights[repeat] + above, spacing, level) - (z + repeat * SLICES)
            share = tl.maximum(weight - weight * tl.abs(distance), 0.0)
            sums += (totals[repeat] + share[:, None] * tl.load(firsts_at[repeat] + above * rays_at.shape[1]),)
        totals = sums
    return totals


@triton.jit
def _oblique_weight(numbers, height, voxel, IS_DIVERGENT: tl.constexpr):
    axis, start, slope, inner_start, inner_slope = _oblique(numbers, height.to(voxel[0].dtype), IS_DIVERGENT)[
        :5
    ]
    k, outer, inner = _turned(axis, voxel[0], voxel[1], voxel[2], OBLIQUE)
    return _hat(tl.fma(k, slope, start) - outer) * _hat(tl.fma(k, inner_slope, inner_start) - inner)


@triton.jit
def _tile(down, across, layers):
    """This program's three indices and its pack. Programs that run together lie close together."""
    program = tl.program_id(0)
    first, second = tl.swizzle2d(program // across % down, program % across, down, across, GROUP)
    layer = program // (down * across)
    return first, second, layer % layers, (layer // layers).to(tl.int64)


@triton.jit
def _pack_and_places(count, BLOCK: tl.constexpr):
    blocks = tl.cdiv(count, BLOCK)
    return (tl.program_id(0) // blocks).to(tl.int64), tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)


@triton.jit
def _padded(slices, rows, cols, KIND: tl.constexpr):
    """The slices of packed maps, and all their places."""
    if KIND == FLAT:
        return 1, 2 * (rows + 3) * (cols + 3)
    else:
        return slices + 3, (slices + 3) * (rows + 3) * (cols + 3)


@triton.jit
def _four(at):
    return tl.load(at), tl.load(at + 1), tl.load(at + 2), tl.load(at + 3)


@triton.jit
def _turned(axis, z, y, x, KIND: tl.constexpr):
    """What belongs to a ray's own axis, to the outer one, and to the inner one."""
    if KIND == OBLIQUE:
        return (
            tl.where(axis == 0, z, tl.where(axis == 1, y, x)),
            tl.where(axis == 1, x, y),
            tl.where(axis == 0, x, z),
        )
    else:
        return tl.where(axis == 1, y, x), tl.where(axis == 1, x, y), z


@triton.jit
def _ray(line_at, height, KIND: tl.constexpr, IS_DIVERGENT: tl.constexpr):
    """A ray's axis, its outer start and slope, and its inner ones."""
    if KIND == OBLIQUE:
        return _oblique((_four(line_at), _four(line_at + 4), _four(line_at + 8)), height, IS_DIVERGENT)[:5]
    else:
        axis, start, slope, _ = _four(line_at)
        inner_start, inner_slope = tl.zeros_like(start), tl.zeros_like(start)
        if KIND == UPRIGHT:
            a, b, c, d = _four(line_at + 4)
            inner_start, inner_slope = a + height * b, c + height * d
        return axis.to(tl.int32), start, slope, inner_start, inner_slope


@triton.jit
def _oblique(numbers, height, IS_DIVERGENT: tl.constexpr):
    """As `_ray`, and then its point and heading along its own axis."""
    z, along_z = _line(numbers[0], height, IS_DIVERGENT)
    y, along_y = _line(numbers[1], height, IS_DIVERGENT)
    x, along_x = _line(numbers[2], height, IS_DIVERGENT)
    # The same choice as in `rays.trace`.
    axis = tl.where(
        tl.abs(along_x) > tl.abs(along_y) * tl.where(along_y * along_x < 0, 1 - TIE, 1 + TIE), 2, 1
    )
    axis = tl.where(tl.abs(along_z) > tl.maximum(tl.abs(along_y), tl.abs(along_x)) * (1 + TIE), 0, axis)
    point, outer, inner = _turned(axis, z, y, x, OBLIQUE)
    pace, drift, climb = _turned(axis, along_z, along_y, along_x, OBLIQUE)
    per_step = 1 / pace
    slope, rise = drift * per_step, climb * per_step
    return axis, tl.fma(-point, slope, outer), slope, tl.fma(-point, rise, inner), rise, point, pace


@triton.jit
def _line(numbers, height, IS_DIVERGENT: tl.constexpr):
    point, heading, up, _ = numbers
    return tl.fma(height, up, point), tl.fma(height, up, heading) if IS_DIVERGENT else heading


@triton.jit
def _span(line_at, height, slices, rows, cols, KIND: tl.constexpr, IS_DIVERGENT: tl.constexpr):
    """The steps [first, last) outside which a ray misses the grid, and their length: zero if it has none."""
    axis, start, slope, inner_start, inner_slope = _ray(line_at, height, KIND, IS_DIVERGENT)
    steps, outer_side, inner_side = _turned(axis, slices, rows, cols, KIND)
    first, last = _inside(start, slope, outer_side, -(steps // 2), steps - steps // 2)
    length = tl.load(line_at + 3)
    if KIND != FLAT:
        first, last = _inside(inner_start, inner_slope, inner_side, first, last)
    if KIND == UPRIGHT:
        rise = inner_slope * tl.load(line_at + 8)
        length = tl.sqrt(length * length + rise * rise)
    if KIND == OBLIQUE:
        numbers = _four(line_at), _four(line_at + 4), _four(line_at + 8)
        size, wide, tall = _turned(axis, numbers[0][3], numbers[1][3], numbers[2][3], KIND)
        length = tl.sqrt(size * size + slope * wide * slope * wide + inner_slope * tall * inner_slope * tall)
        if IS_DIVERGENT:
            ray = _oblique(numbers, height, IS_DIVERGENT)
            is_behind = ((first + last - 1) / 2 - ray[5]) / ray[6] < -1
            last = tl.where(is_behind, first, last)
    return first, last, tl.where(first < last, length, 0.0)


@triton.jit
def _inside(start, slope, side, first, last):
    """Those of the steps [first, last) at which a ray is within a voxel of the grid along one axis."""
    per_voxel = 1 / tl.where(tl.abs(slope) < 1e-20, 1e-20, slope)
    one, other = (-1 - side // 2 - start) * per_voxel, (side - side // 2 - start) * per_voxel
    low, high = tl.ceil(tl.minimum(one, other)), tl.floor(tl.maximum(one, other)) + 1
    return tl.minimum(tl.maximum(low, first), last).to(tl.int32), tl.maximum(
        tl.minimum(high, last), first
    ).to(tl.int32)


@triton.jit
def _locate(place, side):
    """The voxel before a place, within the zeros around the grid, and the share of the one after."""
    place = tl.minimum(tl.maximum(place, -1 - side // 2), side - side // 2)
    before = tl.floor(place)
    return before.to(tl.int32), place - before


@triton.jit
def _hat(distance):
    """What `_locate` gives a voxel at this distance."""
    return tl.maximum(1 - tl.abs(distance), 0.0)


@triton.jit
def _between(lanes_at, voxel, stride, share):
    near_at = lanes_at + voxel[:, None].to(tl.int64) * lanes_at.shape[1]
    near = tl.load(near_at)
    far = tl.load(near_at + (tl.zeros_like(voxel) + stride)[:, None].to(tl.int64) * lanes_at.shape[1])
    return near + share[:, None] * (far - near)


@triton.jit
def _shadow(view_at, ROW: tl.constexpr, place, KIND: tl.constexpr):
    """Bounds, in pixels from the detector's centre, on the rays that weigh a voxel, along one detector axis.

    Such a ray passes less than a voxel from it, in the plane across the axis that the ray steps along.
    """
    z, y, x = place
    along_z, along_y, along_x, shadow = _four(view_at + ROW)
    deep_z, deep_y, deep_x, depth = _four(view_at + 8)
    shadow, depth = shadow + along_y * y + along_x * x, depth + deep_y * y + deep_x * x
    nearest = depth - (tl.abs(deep_y) + tl.abs(deep_x))
    if KIND == OBLIQUE:
        shadow, depth, nearest = (
            shadow + along_z * z,
            depth + deep_z * z,
            nearest + deep_z * z - tl.abs(deep_z),
        )
    is_ahead = nearest > 0
    centre = tl.where(is_ahead, shadow, 0.0) / tl.where(is_ahead, depth, 1.0)
    by_y, by_x = tl.abs(along_y - centre * deep_y), tl.abs(along_x - centre * deep_x)
    # How far from its shadow lie the rays that step along z, along y and along x.
    reach = 0.0
    if KIND == OBLIQUE:
        by_z = tl.abs(along_z - centre * deep_z)
        reach, by_y, by_x = (by_y + by_x) * tl.load(view_at + 12), by_y + by_z, by_x + by_z
    reach = tl.maximum(reach, tl.maximum(by_x * tl.load(view_at + 13), by_y * tl.load(view_at + 14)))
    reach = tl.where(is_ahead, reach / tl.where(is_ahead, nearest, 1.0), FAR)
    return centre - reach, centre + reach


@triton.jit
def _pixels(low, high, count, exists):
    """The first of the pixels between two bounds, and how many there are."""
    first = tl.ceil(tl.minimum(tl.maximum(low + (count - 1) * 0.5 - MARGIN, 0.0), count)).to(tl.int32)
    last = tl.floor(tl.minimum(tl.maximum(high + (count - 1) * 0.5 + MARGIN, -1.0), count - 1)).to(tl.int32)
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
