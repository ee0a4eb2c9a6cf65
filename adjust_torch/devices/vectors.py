"""Short vectors as values in compiled CPU kernels, which then need not hope that a loop is vectorised.

`load` makes a vector and `store` writes it. In between it takes + - * /, with vectors and with numbers, which
get its precision. LLVM lowers it to whatever the processor has. No index is checked.

numba's disk cache does not watch this file: after a change here, delete the __pycache__ of its users.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

WIDTH = 16

# numba supplies an intrinsic's first argument itself, which its type annotations do not say.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_FAST = ("contract", "nsz")


class Vector(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector({dtype}, {width})")


@extending.register_model(Vector)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(
            manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.width)
        )


def _repeated(builder: Any, value: Any, width: int) -> Any:
    single = builder.insert_element(ir.VectorType(value.type, 1)(ir.Undefined), value, _INT32(0))
    return builder.shuffle_vector(single, single, ir.VectorType(_INT32, width)(None))


def _as(context: Any, builder: Any, value: Any, given: Any, kind: Vector) -> Any:
    if not isinstance(given, Vector):
        return _repeated(builder, context.cast(builder, value, given, kind.dtype), kind.width)
    change = builder.fpext if given.dtype.bitwidth < kind.dtype.bitwidth else builder.fptrunc
    return change(value, context.get_value_type(kind))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _suffix(kind: Vector) -> str:
    return f"v{kind.width}f{kind.dtype.bitwidth}"


def _address(context: Any, builder: Any, kind: Vector, array_type: Any, array: Any, at: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), context.get_value_type(kind).as_pointer())


def _first(builder: Any, count: Any) -> Any:
    numbers = ir.VectorType(_INT32, WIDTH)([*range(WIDTH)])
    return builder.icmp_signed("<", numbers, _repeated(builder, builder.trunc(count, _INT32), WIDTH))


@extending.register_jitable
def aligned(buffer: Any) -> Any:
    """A flat array from its first cache line on, which is less than `WIDTH` values shorter."""
    return buffer[-np.int64(buffer.ctypes.data) % 64 // buffer.itemsize :]


@intrinsic
def load(_: Any, array: Any, at: Any, count: Any) -> Any:
    """Values of a contiguous array from the flat index `at` on.

    If `count` is a number, `WIDTH` of them, of which all beyond the first `count` are not read and are zero.
    If it is a tuple, as many as it has items.
    """
    is_fixed = isinstance(count, types.BaseTuple)
    kind = Vector(array.dtype, len(count) if is_fixed else WIDTH)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, real = _address(context, builder, kind, array, *arguments[:2]), context.get_value_type(kind)
        if is_fixed:
            return builder.load(address, align=4)
        result = cgutils.alloca_once(builder, real)
        with builder.if_else(builder.icmp_signed(">=", arguments[2], _INT64(WIDTH)), True) as (whole, part):
            with whole:
                builder.store(builder.load(address, align=4), result)
            with part:
                masked = (address, _INT32(4), _first(builder, arguments[2]), real(None))
                builder.store(_call(builder, f"llvm.masked.load.{_suffix(kind)}.p0", real, *masked), result)
        return builder.load(result)

    return kind(array, types.int64, count if is_fixed else types.int64), emit


@intrinsic
def store(_: Any, array: Any, at: Any, count: Any, value: Any) -> Any:
    """The reverse of `load`, in the array's precision. A number is repeated."""
    is_fixed = isinstance(count, types.BaseTuple)
    kind = Vector(array.dtype, len(count) if is_fixed else WIDTH)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, kind, array, *arguments[:2])
        values = _as(context, builder, arguments[3], value, kind)
        if is_fixed:
            builder.store(values, address, align=4)
            return
        with builder.if_else(builder.icmp_signed(">=", arguments[2], _INT64(WIDTH)), True) as (whole, part):
            with whole:
                builder.store(values, address, align=4)
            with part:
                masked = (values, address, _INT32(4), _first(builder, arguments[2]))
                _call(builder, f"llvm.masked.store.{_suffix(kind)}.p0", ir.VoidType(), *masked)

    return types.void(array, types.int64, count if is_fixed else types.int64, value), emit


@intrinsic
def filled(_: Any, like: Any, value: Any) -> Any:
    """A number or a vector as a vector in the precision of the array `like`."""
    kind = Vector(like.dtype, WIDTH)
    return kind(like, value), lambda context, builder, _, given: _as(context, builder, given[1], value, kind)


def _of_two(combine: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        kind = left if isinstance(left, Vector) else right

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            return combine(builder, *(_as(context, builder, *pair, kind) for pair in pairs))

        return kind(left, right), emit

    return operation


def _arithmetic(instruction: str, *operators: Any) -> None:
    operation = _of_two(lambda builder, left, right: getattr(builder, instruction)(left, right, flags=_FAST))

    def choose(left: Any, right: Any) -> Any:
        is_ours = isinstance(left, Vector) or isinstance(right, Vector)
        return (lambda left, right: operation(left, right)) if is_ours else None

    for one in operators:
        extending.overload(one, strict=False)(choose)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)
# A NaN on the left is kept.
maximum = _of_two(
    lambda builder, left, right: builder.select(builder.fcmp_ordered(">", right, left), right, left)
)


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, f"llvm.sqrt.{_suffix(value)}", arguments[0].type, arguments[0])

    return value(value), emit


@intrinsic
def exp(_: Any, value: Any) -> Any:
    """For arguments whose exponential is a normal number. It is right to about the last bit of those."""
    bits = value.dtype.bitwidth
    fraction, order = (23, 7) if bits == 32 else (52, 13)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, whole = arguments[0].type, ir.VectorType(ir.IntType(bits), value.width)

        def multiply_add(factor: Any, other: Any, term: Any) -> Any:
            return builder.fadd(builder.fmul(factor, other, flags=_FAST), term, flags=_FAST)

        def constant(number: float, kind: Any = real) -> Any:
            return kind([number] * value.width)

        # Adding so large a number rounds to a whole one, which is then in the lowest bits.
        large = constant(1.5 * 2**fraction)
        rounded = multiply_add(arguments[0], constant(1 / math.log(2)), large)
        power, rest = builder.fsub(rounded, large), arguments[0]
        for part in (0.693359375, -2.1219444005469058e-4):  # Of log 2; the first is exact in few bits.
            rest = multiply_add(power, constant(-part), rest)
        series = constant(1 / math.factorial(order))
        for degree in reversed(range(order)):
            series = multiply_add(series, rest, constant(1 / math.factorial(degree)))
        one = builder.bitcast(constant(1.0), whole)
        scale = builder.add(builder.shl(builder.bitcast(rounded, whole), constant(fraction, whole)), one)
        return builder.fmul(series, builder.bitcast(scale, real))

    return value(value), emit
