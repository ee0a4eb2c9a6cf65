"""The innermost loops of the CPU projector, written in LLVM vectors for numba.

Up to 32 maps ("lanes") are interleaved in memory, so the two pixels that a ray passes between are contiguous.
A walk first computes the weights of all its steps in vectors; the addresses are left to the integer units,
which would otherwise idle. A sample takes the form that needs fewest vector instructions. With many lanes
that is one multiply-add from memory for each pixel. With few, both pixels fit one vector, and

    (1 - f) * near + f * far  =  near + f * (far - near)

needs only one weight, since the difference can be taken once per ray. LLVM lowers the vectors to whatever the
processor has.

numba's disk cache does not watch this file: after a change here, delete the __pycache__ beside it.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from adjust_torch.projectors.lanes import steps_for
from adjust_torch.projectors.rays import FRACTION_BITS, ONE

# numba supplies an intrinsic's first argument itself, which its type annotations do not say.
intrinsic: Callable[[Callable[..., Any]], Callable[..., None]] = extending.intrinsic

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_FAST = ("contract", "nsz")
# Independent sums hide the latency of the multiply-add. So many values of them still fit the registers.
_UNROLL, _SUMMED_VALUES = 4, 64
_MANY_LANES = 16


class _Walk:
    """Emits the walk of one ray. The arguments are those of `sum_along` and `spread_along`.

    Attributes:
        is_paired: whether the near and the far pixel are taken as one vector.
        vector: the type of what is loaded at once.
        taps: for each vector of a step: its distance from the first, and the tables of its weights. A pair
            has two, its gain (None for 1) and gain * fraction; a single pixel has one.
    """

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        band, values, at, scale, self.count, path, _ = arguments
        self.builder = builder
        self.lanes = signature.args[-1].count
        self.real = context.get_value_type(signature.args[0].dtype)
        self.is_paired = self.lanes < _MANY_LANES
        self.vector = ir.VectorType(self.real, self.lanes * (1 + self.is_paired))
        self.scale = self.splat(builder.fptrunc(scale, self.real), self.lanes)
        values = context.make_array(signature.args[1])(context, builder, values).data
        self.values = builder.bitcast(self._pixel(values, at), self.scale.type.as_pointer())

        self._steps = steps_for(self.lanes)
        self._band = context.make_array(signature.args[0])(context, builder, band).data
        position, slope, *outer = cgutils.unpack_tuple(builder, path)
        self._axes = [(position, slope, _INT64(1))]
        fractions, one = self._fractions(position, slope), self.splat(self.real(1), self._steps)
        lines = [(_INT64(0), None)]
        if outer:
            position, slope, stride = outer
            self._axes.append((position, slope, stride))
            share = self._fractions(position, slope)
            lines = [(_INT64(0), builder.fsub(one, share)), (stride, share)]
        self.taps: list[tuple[Any, list[Any]]] = []
        for distance, gain in lines:
            far = fractions if gain is None else builder.fmul(gain, fractions)
            if self.is_paired:
                self.taps.append((distance, [gain and self._spill(gain), self._spill(far)]))
            else:
                self.taps.append((distance, [self._spill(builder.fsub(gain or one, far))]))
                self.taps.append((builder.add(distance, _INT64(1)), [self._spill(far)]))

    def run(self, visit: Callable[[int, Any, list[Any]], None]) -> None:
        """Emit `visit(number, address, weights)` for each vector; a few successive ones differ in number."""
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

    def _sample(self, step: Any, slot: int, visit: Callable[[int, Any, list[Any]], None]) -> None:
        builder, first = self.builder, self._band
        for position, slope, stride in self._axes:
            pixel = builder.ashr(builder.add(position, builder.mul(step, slope)), _INT64(FRACTION_BITS))
            first = self._pixel(first, builder.mul(pixel, stride))
        for number, (distance, tables) in enumerate(self.taps, slot * len(self.taps)):
            weights = [
                t and self.splat(builder.load(builder.gep(t, [step])), self.vector.count) for t in tables
            ]
            visit(number, builder.bitcast(self._pixel(first, distance), self.vector.as_pointer()), weights)

    def _fractions(self, position: Any, slope: Any) -> Any:
        """Of every step. They lie in the lower bits, so 32 are enough and may overflow."""
        builder, steps = self.builder, ir.VectorType(_INT32, self._steps)([*range(self._steps)])
        start, rate, mask, unit = (
            self.splat(value, self._steps)
            for value in (
                builder.trunc(position, _INT32),
                builder.trunc(slope, _INT32),
                _INT32(ONE - 1),
                self.real(1 / ONE),
            )
        )
        numerators = builder.and_(builder.add(start, builder.mul(steps, rate)), mask)
        return builder.fmul(builder.sitofp(numerators, unit.type), unit)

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
        count: at most `steps_for` the lanes.
        path: int64 (position, change per step) of the flat index, in fixed point. Three more, (position,
            change, stride), interpolate along a second axis whose neighbours lie `stride` pixels apart.
        lanes: any tuple with one item per lane; its type fixes the vector width at compile time.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        walk = _Walk(context, builder, signature, arguments)
        kinds = 1 + walk.is_paired
        slots = range(min(max(_SUMMED_VALUES // (kinds * walk.vector.count), 1), _UNROLL * len(walk.taps)))
        sums = [[cgutils.alloca_once_value(builder, walk.vector(None)) for _ in range(kinds)] for _ in slots]

        def visit(number: int, address: Any, weights: list[Any]) -> None:
            pixels = walk.load(address)
            for total, weight in zip(sums[number % len(sums)], weights, strict=True):
                builder.store(walk.multiply_add(builder.load(total), weight, pixels), total)

        walk.run(visit)
        total, *slanted = (
            reduce(builder.fadd, map(builder.load, parts)) for parts in zip(*sums, strict=True)
        )
        if walk.is_paired:
            lanes = [*range(walk.lanes)]
            near = walk.pick(builder.fsub(total, slanted[0]), total, lanes)
            total = builder.fadd(near, walk.pick(slanted[0], total, [walk.lanes + lane for lane in lanes]))
        total = walk.multiply_add(walk.load(walk.values), walk.scale, total)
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
        parts = [value]
        if walk.is_paired:  # The near pixel alone, and the far one less the near one.
            parts = [walk.pick(value, value.type(None), both), walk.pick(builder.fneg(value), value, both)]

        def visit(_: int, address: Any, weights: list[Any]) -> None:
            pixels = walk.load(address)
            for weight, part in zip(weights, parts, strict=True):
                pixels = walk.multiply_add(pixels, weight, part)
            builder.store(pixels, address, align=4)

        walk.run(visit)

    return types.void(band, values, types.int64, types.float64, types.int64, path, lanes), emit


@intrinsic
def exchange_pixel(_: Any, band: Any, inside: Any, pixels: Any, place: Any, load: Any, lanes: Any) -> Any:
    """Copy one pixel's lanes into `band`; or else move them out of it, adding them. Both indices are flat."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pixel = ir.VectorType(context.get_value_type(band.dtype), lanes.count)
        near, far = (
            builder.bitcast(
                builder.gep(context.make_array(kind)(context, builder, array).data, [index]),
                pixel.as_pointer(),
            )
            for kind, array, index in ((band, *arguments[:2]), (pixels, *arguments[2:4]))
        )
        outside = builder.load(far, align=4)
        with builder.if_else(arguments[4]) as (loading, unloading):
            with loading:
                builder.store(outside, near, align=4)
            with unloading:
                builder.store(builder.fadd(outside, builder.load(near, align=4)), far, align=4)
                builder.store(pixel(None), near, align=4)

    return types.void(band, types.int64, pixels, types.int64, types.boolean, lanes), emit
