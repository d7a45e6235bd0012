"""Short vectors that live in registers: the type that the inner loops compute with.

A kernel takes a `width` argument, a tuple of that many zeros. Its length is part of its type, so the
compiler sees the number of phases as a constant. Loads and stores address one whole last-axis row of a
C-contiguous array, and are not bounds-checked. A lane is one element of a vector.

This module emits LLVM code through numba's internals, which is why pyproject.toml bounds numba's version.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

Vector = Any
Width = tuple[int, ...]

_INDEX = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"streamfit.Vector{count}")


class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        lanes = ir.VectorType(ir.DoubleType(), kind.count)
        super().__init__(manager, kind, lanes)  # type: ignore[no-untyped-call]


register_model(_VectorType)(_VectorModel)


def _instruction(definition: Callable[..., Any]) -> Callable[..., Any]:
    built: Callable[..., Any] = intrinsic(definition)
    return built


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(order)), order))


def _broadcast(builder: Any, number: Any, count: int) -> Any:
    blank = ir.Constant(ir.VectorType(ir.DoubleType(), count), ir.Undefined)
    return _shuffle(builder, builder.insert_element(blank, number, _INDEX(0)), [0] * count)


def _row_pointer(context: Any, builder: Any, kinds: Any, values: Any, count: int) -> Any:
    array = context.make_array(kinds[0])(context, builder, values[0])
    parts = cgutils.unpack_tuple(builder, values[1])
    index = [
        context.cast(builder, part, kind, types.intp) for part, kind in zip(parts, kinds[1], strict=True)
    ]
    # The last axis is known to be `count` long, which turns its multiplication into a shift.
    row = index[0]
    for length, position in zip(cgutils.unpack_tuple(builder, array.shape)[1:-1], index[1:], strict=True):
        row = builder.add(builder.mul(row, length), position)
    return builder.gep(builder.bitcast(array.data, ir.VectorType(ir.DoubleType(), count).as_pointer()), [row])


@_instruction
def load(_: Any, like: Any, array: Any, index: Any) -> Any:
    """array[*index, :], as wide as `like` (a width or a vector)."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _row_pointer(context, builder, signature.args[1:], values[1:], like.count)
        return builder.load(pointer, align=8)

    return _VectorType(like.count)(like, array, index), build


@_instruction
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """array[*index, :] = vector."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(
            values[2], _row_pointer(context, builder, signature.args, values, vector.count), align=8
        )
        return context.get_dummy_value()

    return types.void(array, index, vector), build


@_instruction
def filled(_: Any, like: Any, value: Any) -> Any:
    """A vector as wide as `like`, with `value` in every lane."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _broadcast(builder, values[1], like.count)

    return _VectorType(like.count)(like, types.float64), build


@_instruction
def lanes(_: Any, vector: Any) -> Any:
    """len(vector), as a compile-time constant."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_constant(types.intp, vector.count)

    return types.intp(vector), build


@_instruction
def lane(_: Any, vector: Any, index: Any) -> Any:
    """vector[index]."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(vector, types.intp), build


@_instruction
def with_lane(_: Any, vector: Any, index: Any, value: Any) -> Any:
    """A copy of the vector with `value` at `index`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.insert_element(values[0], values[2], values[1])

    return vector(vector, types.intp, types.float64), build


@_instruction
def swap_pairs(_: Any, vector: Any) -> Any:
    """The vector with lanes 0 and 1 exchanged, 2 and 3, and so on."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _shuffle(builder, values[0], [index ^ 1 for index in range(vector.count)])

    return vector(vector), build


@_instruction
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rest, half = values[0], vector.count // 2
        while half:
            low, high = (_shuffle(builder, rest, list(range(start, start + half))) for start in (0, half))
            rest, half = builder.fadd(low, high), half // 2
        return builder.extract_element(rest, _INDEX(0))

    return types.float64(vector), build


@_instruction
def magnitude(_: Any, vector: Any) -> Any:
    """The absolute value of each lane."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(values[0].type, [values[0].type])
        absolute = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{vector.count}f64")
        return builder.call(absolute, values)

    return vector(vector), build


@_instruction
def where_below(_: Any, vector: Any, limit: Any, below: Any, otherwise: Any) -> Any:
    """Each lane from `below` where `vector` is under the limit, and else from `otherwise`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        under = builder.fcmp_ordered("<", values[0], _broadcast(builder, values[1], vector.count))
        return builder.select(under, values[2], values[3])

    return vector(vector, types.float64, vector, vector), build


def _shaped_like(builder: Any, like: Any, value: Any) -> Any:
    return value if value.type == like.type else _broadcast(builder, value, like.type.count)


def _multiply_add(builder: Any, *operands: Any) -> Any:
    kind = operands[0].type
    name = f"llvm.fmuladd.v{kind.count}f64" if isinstance(kind, ir.VectorType) else "llvm.fmuladd.f64"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * 3), name)
    return builder.call(function, [_shaped_like(builder, operands[0], operand) for operand in operands])


@_instruction
def fused(_: Any, left: Any, right: Any, addend: Any) -> Any:
    """left * right + addend in one instruction, for vectors or floats."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _multiply_add(builder, *values)

    return left(left, right, addend), build


@_instruction
def polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """Horner's rule, for a vector or a float and a tuple of floats from the constant term up."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        *lower, result = cgutils.unpack_tuple(builder, values[1])
        for coefficient in reversed(lower):
            result = _multiply_add(builder, values[0], result, coefficient)
        return result

    return x(x, coefficients), build


def _define_arithmetic(symbol: Callable[..., Any], name: str) -> None:
    @_instruction
    def combine(_: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, name)(*values)

        return left(left, right), build

    def choose(left, right):  # type: ignore[no-untyped-def]  # numba wants the lambdas' exact signature
        if not isinstance(left, _VectorType):
            return None
        if isinstance(right, _VectorType):
            return lambda left, right: combine(left, right)
        return lambda left, right: combine(left, filled(left, right))

    overload(symbol, jit_options={"forceinline": True})(choose)


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")
