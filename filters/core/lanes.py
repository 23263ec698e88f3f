"""Eight numbers as one, so that a kernel solves eight problems with vector instructions.

A ``Lanes`` value behaves like a float under + - * /, ``abs``, ``min``, ``max`` and ``math.sqrt``,
and mixes with floats. So code that is written for one problem, ``vectors.py`` included, runs on
eight. Lanes never affect each other: there are no branches on them, only ``where_positive``.
LLVM maps the operations to whatever vector width the processor has.

In memory, lanes are the last axis of an array (rows, columns, WIDTH).
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from mrope_env.filters.core.jit import Floats, scratch

WIDTH = 8
Lanes = float  # to a type checker, as to the reader

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)


def lane_array(rows: int, columns: int) -> Floats:
    """Return scratch (rows, columns, WIDTH)."""
    return scratch((rows, columns, WIDTH))


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Copy a scalar to every lane."""
    if kind == _LANES:
        return value
    scalar = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(None), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))


def _llvm(name: str) -> Callable[..., Any]:
    def call(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        full_name = f"llvm.{name}.{f'v{WIDTH}f64' if kind == _VECTOR else 'f64'}"
        signature = ir.FunctionType(kind, [kind] * len(values))
        return builder.call(
            cgutils.get_or_insert_function(builder.module, signature, full_name), values
        )

    return call


def _define(function: Callable[..., Any], arity: int, emit: Callable[..., Any]) -> None:
    """Teach numba a function for arguments of which at least one is ``Lanes``."""

    def result(*kinds: Any) -> Any:
        numeric = all(kind == _LANES or isinstance(kind, types.Number) for kind in kinds)
        return _LANES if numeric and _LANES in kinds else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair) for pair in pairs))

    if arity == 1:
        type_callable(function)(lambda context: lambda a: result(a))
        lower_builtin(function, _LANES)(lower)
        return
    type_callable(function)(lambda context: lambda a, b: result(a, b))
    for kinds in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
        lower_builtin(function, *kinds)(lower)


for _operators, _emit in (
    ((operator.add, operator.iadd), ir.IRBuilder.fadd),
    ((operator.sub, operator.isub), ir.IRBuilder.fsub),
    ((operator.mul, operator.imul), ir.IRBuilder.fmul),
    ((operator.truediv,), ir.IRBuilder.fdiv),
    ((max,), lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)),
    ((min,), lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b)),
):
    for _operator in _operators:
        _define(_operator, 2, _emit)
_define(operator.neg, 1, ir.IRBuilder.fneg)
_define(abs, 1, _llvm("fabs"))
_define(math.sqrt, 1, _llvm("sqrt"))


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a b + c, for floats or lanes: one instruction where the processor has it."""
    result = _LANES if _LANES in (a, b, c) else types.float64

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = list(zip(values, signature.args, strict=True))
        if result == _LANES:
            return _llvm("fmuladd")(builder, *(_widen(context, builder, *pair) for pair in pairs))
        return _llvm("fmuladd")(builder, *(context.cast(builder, *pair, result) for pair in pairs))

    return result(a, b, c), lower


@intrinsic
def spread(typing: Any, x: Any) -> Any:
    """Return a float in every lane."""
    return _LANES(x), lambda context, builder, _, values: _widen(context, builder, values[0], x)


@intrinsic
def where_positive(typing: Any, test: Any, a: Any, b: Any) -> Any:
    """Return a in the lanes where ``test`` is above zero, and b in the others, NaN included."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        tested, first, second = (_widen(context, builder, *pair) for pair in pairs)
        return builder.select(builder.fcmp_ordered(">", tested, _VECTOR(None)), first, second)

    return _LANES(test, a, b), lower


@intrinsic
def any_positive(typing: Any, x: Any) -> Any:
    """Say whether any lane is above zero."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(
            builder.fcmp_ordered(">", values[0], _VECTOR(None)), ir.IntType(WIDTH)
        )
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(_LANES), lower


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> Any:
    view = context.make_array(kind)(context, builder, array)
    cell = builder.add(builder.mul(row, builder.extract_value(view.shape, 1)), column)
    return builder.gep(builder.bitcast(view.data, _VECTOR.as_pointer()), [cell])


@intrinsic
def load(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """Return ``array[row, column, :]`` of a ``lane_array``. The indices must not be negative."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=8)

    return _LANES(array, types.intp, types.intp), lower


@intrinsic
def store(typing: Any, array: Any, row: Any, column: Any, x: Any) -> Any:
    """Set ``array[row, column, :]`` of a ``lane_array``, to lanes or to a float."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values[:3])
        builder.store(_widen(context, builder, values[3], x), address, align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, x), lower
