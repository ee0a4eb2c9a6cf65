"""The innermost loops of the CPU projector, written in LLVM vectors for numba.

Up to sixteen maps ("lanes") are interleaved in memory, so the two pixels that a ray passes between are one
contiguous vector. A walk first computes the addresses and fractions of all its steps in vectors; then a
sample costs one load, one addition and one multiply-add for all maps, since

    (1 - f) * near + f * far  =  near + f * (far - near)

and the difference can be taken once per ray. LLVM lowers the vectors to whatever the processor has.

numba's disk cache does not watch this file: after a change here, touch kernels.py.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from adjust_torch.projectors.rays import FRACTION_BITS, ONE

# The longest walk. Its positions, relative to the first, must fit 32 bits.
MOST_STEPS = 32

# numba supplies an intrinsic's first argument itself, which its type annotations do not say.
intrinsic: Callable[[Callable[..., Any]], Callable[..., None]] = extending.intrinsic

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_FAST = ("contract", "nsz")
# Independent sums hide the latency of the multiply-add.
_UNROLL = 4


class _Walk:
    """Emits the walk of one ray. The arguments are those of `sum_along` and `spread_along`."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        band, values, at, scale, self.count, path, _ = arguments
        self.builder = builder
        self.lanes = signature.args[-1].count
        self.real = context.get_value_type(signature.args[0].dtype)
        self.pair = ir.VectorType(self.real, 2 * self.lanes)
        self.scale = self.splat(builder.fptrunc(scale, self.real), self.lanes)
        values = context.make_array(signature.args[1])(context, builder, values).data
        self.values = builder.bitcast(self._pixel(values, at), self.scale.type.as_pointer())

        position, slope, row_stride, *outer = cgutils.unpack_tuple(builder, path)
        # A cone can climb many slices a step, and its bands are large: it needs the wider integers.
        integer = _INT64 if outer else _INT32
        first, pixels, fractions = self._locate(position, slope, integer)
        pixels = builder.add(pixels, self._multiples(row_stride, integer))
        band = self._pixel(context.make_array(signature.args[0])(context, builder, band).data, first)
        # Each tap is a pair of pixels: where its walk starts, its gain (None for 1), and gain * fraction.
        if outer:
            position, slope, stride = outer
            first, columns, share = self._locate(position, slope, integer)
            pixels = builder.add(pixels, builder.mul(columns, self.splat(stride, MOST_STEPS)))
            band = self._pixel(band, builder.mul(first, stride))
            rest = builder.fsub(self.splat(self.real(1), MOST_STEPS), share)
            self.taps = [
                (start, self._spill(gain), self._spill(builder.fmul(gain, fractions)))
                for start, gain in ((band, rest), (self._pixel(band, stride), share))
            ]
        else:
            self.taps = [(band, None, self._spill(fractions))]
        self.offsets = self._spill(builder.mul(pixels, self.splat(integer(self.lanes), MOST_STEPS)))

    def run(self, visit: Callable[[int, Any, Any, Any], None]) -> None:
        """Emit `visit(slot, address, gain, gain * fraction)` for each pair of pixels; slot < _UNROLL."""
        builder = self.builder
        whole = builder.and_(self.count, _INT64(-_UNROLL))
        with cgutils.for_range_slice(builder, _INT64(0), whole, _INT64(_UNROLL)) as (step, _):
            for slot in range(_UNROLL):
                self._sample(builder.add(step, _INT64(slot)), slot, visit)
        with cgutils.for_range_slice(builder, whole, self.count, _INT64(1)) as (step, _):
            self._sample(step, 0, visit)

    def load(self, address: Any) -> Any:
        return self.builder.load(address, align=4)

    def multiply_add(self, total: Any, factor: Any, vector: Any) -> Any:
        product = vector if factor is None else self.builder.fmul(factor, vector, flags=_FAST)
        return self.builder.fadd(total, product, flags=_FAST)

    def pick(self, first: Any, second: Any, indices: list[int]) -> Any:
        return self.builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(indices))(indices))

    def splat(self, value: Any, width: int) -> Any:
        single = self.builder.insert_element(ir.VectorType(value.type, 1)(ir.Undefined), value, _INT32(0))
        return self.pick(single, single, [0] * width)

    def _sample(self, step: Any, slot: int, visit: Callable[[int, Any, Any, Any], None]) -> None:
        builder = self.builder
        offset = builder.load(builder.gep(self.offsets, [step]))
        for start, *tables in self.taps:
            gain, slant = (
                table and self.splat(builder.load(builder.gep(table, [step])), 2 * self.lanes)
                for table in tables
            )
            visit(slot, builder.bitcast(builder.gep(start, [offset]), self.pair.as_pointer()), gain, slant)

    def _locate(self, position: Any, slope: Any, integer: Any) -> tuple[Any, Any, Any]:
        """The first step's pixel, and for every step its pixel relative to that one and its fraction."""
        builder, mask = self.builder, self.splat(integer(ONE - 1), MOST_STEPS)
        start = builder.and_(self.splat(builder.trunc(position, integer), MOST_STEPS), mask)
        positions = builder.add(start, self._multiples(slope, integer))
        numerators = builder.and_(positions, mask)
        if integer != _INT32:
            numerators = builder.trunc(numerators, ir.VectorType(_INT32, MOST_STEPS))
        unit = self.splat(self.real(1 / ONE), MOST_STEPS)
        return (
            builder.ashr(position, _INT64(FRACTION_BITS)),
            builder.ashr(positions, self.splat(integer(FRACTION_BITS), MOST_STEPS)),
            builder.fmul(builder.sitofp(numerators, unit.type), unit),
        )

    def _multiples(self, value: Any, integer: Any) -> Any:
        steps = ir.VectorType(integer, MOST_STEPS)([*range(MOST_STEPS)])
        return self.builder.mul(steps, self.splat(self.builder.trunc(value, integer), MOST_STEPS))

    def _spill(self, vector: Any) -> Any:
        """Put a vector on the stack, from where reading one element is free."""
        memory = cgutils.alloca_once(self.builder, vector.type)
        memory.align = 64
        self.builder.store(vector, memory, align=64)
        return self.builder.bitcast(memory, vector.type.element.as_pointer())

    def _pixel(self, data: Any, pixel: Any) -> Any:
        return self.builder.gep(data, [self.builder.mul(pixel, _INT64(self.lanes))])


@intrinsic
def sum_along(_: Any, band: Any, values: Any, at: Any, scale: Any, count: Any, path: Any, lanes: Any) -> Any:
    """Add `scale` times the sum of `count` samples of `band` to `values[at]`.

    Args:
        band, values: contiguous arrays whose last axis is the lanes, indexed flat over the other axes.
        path: int64 (position, slope, pixels per step), the first two in fixed point. Three more, (position,
            slope, stride), interpolate along a second axis whose neighbours lie `stride` pixels apart.
        lanes: any tuple with one item per lane; its type fixes the vector width at compile time.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        walk = _Walk(context, builder, signature, arguments)
        sums = [
            [cgutils.alloca_once_value(builder, walk.pair(None)) for _ in range(2)] for _ in range(_UNROLL)
        ]

        def visit(slot: int, address: Any, *factors: Any) -> None:
            pixels = walk.load(address)
            for total, factor in zip(sums[slot], factors, strict=True):
                builder.store(walk.multiply_add(builder.load(total), factor, pixels), total)

        walk.run(visit)
        plain, slanted = (reduce(builder.fadd, map(builder.load, parts)) for parts in zip(*sums, strict=True))
        lanes = [*range(walk.lanes)]
        near = walk.pick(builder.fsub(plain, slanted), slanted, lanes)
        far = walk.pick(slanted, slanted, [walk.lanes + lane for lane in lanes])
        total = walk.multiply_add(walk.load(walk.values), walk.scale, builder.fadd(near, far))
        builder.store(total, walk.values, align=4)

    return types.void(band, values, types.int64, types.float64, types.int64, path, lanes), emit


@intrinsic
def spread_along(
    _: Any, band: Any, values: Any, at: Any, scale: Any, count: Any, path: Any, lanes: Any
) -> Any:
    """The adjoint of `sum_along`: add `scale` times `values[at]` to `band` along the ray."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        walk = _Walk(context, builder, signature, arguments)
        value, both = builder.fmul(walk.load(walk.values), walk.scale), [*range(2 * walk.lanes)]
        near_only = walk.pick(value, value.type(None), both)
        far_minus_near = walk.pick(builder.fneg(value), value, both)

        def visit(_: int, address: Any, gain: Any, slant: Any) -> None:
            pixels = walk.multiply_add(walk.load(address), gain, near_only)
            builder.store(walk.multiply_add(pixels, slant, far_minus_near), address, align=4)

        walk.run(visit)

    return types.void(band, values, types.int64, types.float64, types.int64, path, lanes), emit


@intrinsic
def add_pixel(_: Any, target: Any, to: Any, source: Any, at: Any, lanes: Any) -> Any:
    """`target.flat[to : to + n] += source.flat[at : at + n]`, where n is the length of the tuple `lanes`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pixel = ir.VectorType(context.get_value_type(target.dtype), lanes.count).as_pointer()
        into, out_of = (
            builder.bitcast(
                builder.gep(context.make_array(kind)(context, builder, array).data, [index]), pixel
            )
            for kind, array, index in ((target, *arguments[:2]), (source, *arguments[2:4]))
        )
        builder.store(builder.fadd(builder.load(into, align=4), builder.load(out_of, align=4)), into, align=4)

    return types.void(target, types.int64, source, types.int64, lanes), emit
