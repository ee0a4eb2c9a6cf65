"""The innermost loops of the CPU projector, written in LLVM vectors for numba.

Up to eight maps ("lanes") are interleaved in memory, so the two pixels that a ray passes between are one
contiguous vector, and a sample costs one multiply-add for all maps. The weights of that vector are the low
halves of the fixed-point position and of its complement, which advance by one wrapping integer addition.
LLVM lowers the vectors to whatever the processor has.

numba's disk cache does not watch this file: after a change here, touch kernels.py.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_FAST = ("contract", "nnan", "nsz")
# Independent sums hide the latency of the multiply-add.
_UNROLL = 4
# Weights are the 31 upper bits of the fraction, because converting signed integers is quick everywhere.
_WEIGHT_UNIT = 2.0**-31


class _Walk:
    """Emits the walk of one ray. The arguments are those of `sum_along` and `spread_along`."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        band, values, at, scale, self.count, path, _ = arguments
        self.builder = builder
        self.lanes = signature.args[-1].count
        self.real = context.get_value_type(signature.args[0].dtype)
        self.pair = ir.VectorType(self.real, 2 * self.lanes)
        self.band = context.make_array(signature.args[0])(context, builder, band).data
        values = context.make_array(signature.args[1])(context, builder, values).data
        self.values = self._address(values, at, self.lanes)
        self.scale = builder.fmul(scale, scale.type(_WEIGHT_UNIT))
        if self.real != scale.type:
            self.scale = builder.fptrunc(self.scale, self.real)

        position, self.step, *outer = cgutils.unpack_tuple(builder, path)
        self.position = cgutils.alloca_once_value(builder, position)
        self.fractions = cgutils.alloca_once_value(builder, self._halves(builder.not_(position), position))
        self.fraction_step = self._halves(builder.neg(self.step), self.step)
        self.outer = (cgutils.alloca_once_value(builder, outer[0]), *outer[1:]) if outer else None

    def run(self, visit: Callable[[int, Any, Any], None]) -> None:
        """Emit `visit(slot, address, weights)` for each pair of pixels on the ray; slot < _UNROLL."""
        with cgutils.for_range(self.builder, self.builder.udiv(self.count, _INT64(_UNROLL))):
            for slot in range(_UNROLL):
                self._sample(slot, visit)
        with cgutils.for_range(self.builder, self.builder.urem(self.count, _INT64(_UNROLL))):
            self._sample(0, visit)

    def load(self, address: Any) -> Any:
        return self.builder.load(address, align=4)

    def multiply_add(self, address: Any, factor: Any, other: Any) -> None:
        product = self.builder.fmul(factor, other, flags=_FAST)
        self.builder.store(self.builder.fadd(self.load(address), product, flags=_FAST), address, align=4)

    def pick(self, vector: Any, indices: list[int]) -> Any:
        return self.builder.shuffle_vector(vector, vector, ir.VectorType(_INT32, len(indices))(indices))

    def splat(self, value: Any, width: int) -> Any:
        single = self.builder.insert_element(ir.VectorType(value.type, 1)(ir.Undefined), value, _INT32(0))
        return self.pick(single, [0] * width)

    def _sample(self, slot: int, visit: Callable[[int, Any, Any], None]) -> None:
        builder, width = self.builder, 2 * self.lanes
        pixel = builder.ashr(self._advance(self.position, self.step), _INT64(32))
        fractions = self._advance(self.fractions, self.fraction_step)
        weights = builder.sitofp(builder.lshr(fractions, fractions.type([1] * width)), self.pair)
        if self.outer is None:
            visit(slot, self._address(self.band, pixel, width), weights)
            return
        variable, step, stride = self.outer
        position = self._advance(variable, step)
        pixel = builder.add(pixel, builder.mul(builder.ashr(position, _INT64(32)), stride))
        share = builder.sitofp(builder.and_(position, _INT64(2**32 - 1)), self.real)
        far = builder.fmul(weights, self.splat(builder.fmul(share, self.real(2.0**-32)), width))
        visit(slot, self._address(self.band, pixel, width), builder.fsub(weights, far))
        visit(slot, self._address(self.band, builder.add(pixel, stride), width), far)

    def _advance(self, variable: Any, step: Any) -> Any:
        value = self.builder.load(variable)
        self.builder.store(self.builder.add(value, step), variable)
        return value

    def _address(self, data: Any, pixel: Any, width: int) -> Any:
        element = self.builder.gep(data, [self.builder.mul(pixel, _INT64(self.lanes))])
        return self.builder.bitcast(element, ir.VectorType(self.real, width).as_pointer())

    def _halves(self, near: Any, far: Any) -> Any:
        """The low 32 bits of `near` in the first `lanes` elements, those of `far` in the rest."""
        both = ir.VectorType(_INT32, 2)(ir.Undefined)
        for index, value in enumerate((near, far)):
            both = self.builder.insert_element(both, self.builder.trunc(value, _INT32), _INT32(index))
        return self.pick(both, [0] * self.lanes + [1] * self.lanes)


@intrinsic
def sum_along(_: Any, band: Any, values: Any, at: Any, scale: Any, count: Any, path: Any, lanes: Any) -> Any:
    """Add `scale` times the sum of `count` samples of `band` to `values[at]`.

    Args:
        band, values: contiguous arrays whose last axis is the lanes, indexed flat over the other axes.
        path: int64 (position, step) in fixed point. Three more, (position, step, stride), interpolate along
            a second axis whose neighbours lie `stride` pixels apart.
        lanes: any tuple with one item per lane; its type fixes the vector width at compile time.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        walk = _Walk(context, builder, signature, arguments)
        sums = [cgutils.alloca_once_value(builder, walk.pair(None)) for _ in range(_UNROLL)]
        walk.run(lambda slot, address, weights: walk.multiply_add(sums[slot], weights, walk.load(address)))
        total = builder.load(sums[0])
        for partial in sums[1:]:
            total = builder.fadd(total, builder.load(partial))
        near, far = (walk.pick(total, [*range(first, first + walk.lanes)]) for first in (0, walk.lanes))
        walk.multiply_add(walk.values, builder.fadd(near, far), walk.splat(walk.scale, walk.lanes))

    return types.void(band, values, types.int64, types.float64, types.int64, path, lanes), emit


@intrinsic
def spread_along(
    _: Any, band: Any, values: Any, at: Any, scale: Any, count: Any, path: Any, lanes: Any
) -> Any:
    """The adjoint of `sum_along`: add `scale` times `values[at]` to `band` along the ray."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        walk = _Walk(context, builder, signature, arguments)
        value = builder.fmul(walk.load(walk.values), walk.splat(walk.scale, walk.lanes))
        twice = walk.pick(value, [*range(walk.lanes)] * 2)
        walk.run(lambda _, address, weights: walk.multiply_add(address, weights, twice))

    return types.void(band, values, types.int64, types.float64, types.int64, path, lanes), emit
