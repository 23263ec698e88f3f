"""Eight numbers as one, so that a kernel solves eight problems with vector instructions.

A ``Lanes`` value behaves like a float under + - * /, ``abs``, ``min``, ``max`` and ``math.sqrt``,
and mixes with floats. So code that is written for one problem, ``vectors.py`` included, runs on
eight. Lanes never affect each other: there are no branches on them, only ``where_positive``.
LLVM maps the operations to whatever vector width the processor has.

In memory, lanes are the last axis of an array (rows, columns, WIDTH), whose precision they have.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from mrope_env.filters.core.jit import Floats, scratch

WIDTH = 8
Lanes = float  # type checkers treat lanes as a float, and a reader can do the same

_INDEX = ir.IntType(32)


def lane_array(rows: int, columns: int, kind: Any = np.float64) -> Floats:
    """Return scratch (rows, columns, WIDTH)."""
    return scratch((rows, columns, WIDTH), kind)


class _LanesType(types.Type):
    def __init__(self, entry: Any) -> None:
        super().__init__(name=f"Lanes({entry})")
        self.entry = entry


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        entry = manager.lookup(kind.entry).get_value_type()
        super().__init__(manager, kind, ir.VectorType(entry, WIDTH))


def _common(*kinds: Any) -> Any:
    """Return the type of the lanes among some types, or else that of a float."""
    return next((kind for kind in kinds if isinstance(kind, _LanesType)), types.float64)


def _cast(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    """Convert a scalar to a float, or copy it to every lane."""
    if kind == wanted or not isinstance(wanted, _LanesType):
        return context.cast(builder, value, kind, wanted)
    scalar = context.cast(builder, value, kind, wanted.entry)
    first = builder.insert_element(context.get_value_type(wanted)(None), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))


def _lowered(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Return a numba lowering that casts every argument to the result's type and calls ``emit``."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_cast(context, builder, *p, signature.return_type) for p in pairs))

    return lower


def _llvm(name: str) -> Callable[..., Any]:
    def call(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        wide = isinstance(kind, ir.VectorType)
        suffix = f"v{WIDTH}{kind.element.intrinsic_name}" if wide else kind.intrinsic_name
        signature = ir.FunctionType(kind, [kind] * len(values))
        found = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
        return builder.call(found, values)

    return call


def _define(function: Callable[..., Any], arity: int, emit: Callable[..., Any]) -> None:
    """Teach numba a function for arguments of which at least one is ``Lanes``."""

    def result(*kinds: Any) -> Any:
        numeric = all(isinstance(kind, _LanesType | types.Number) for kind in kinds)
        return _common(*kinds) if numeric and _common(*kinds) != types.float64 else None

    if arity == 1:
        type_callable(function)(lambda context: lambda a: result(a))
        lower_builtin(function, _LanesType)(_lowered(emit))
        return
    type_callable(function)(lambda context: lambda a, b: result(a, b))
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *kinds)(_lowered(emit))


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
    return _common(a, b, c)(a, b, c), _lowered(_llvm("fmuladd"))


@intrinsic
def spread(typing: Any, x: Any, like: Any) -> Any:
    """Return a float in every lane, with the precision of the ``lane_array`` ``like``."""
    kind = _LanesType(like.dtype)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _cast(context, builder, values[0], x, kind)

    return kind(x, like), lower


def _positive(builder: Any, x: Any) -> Any:
    return builder.fcmp_ordered(">", x, x.type(None))


@intrinsic
def where_positive(typing: Any, test: Any, a: Any, b: Any) -> Any:
    """Return a in the lanes where ``test`` is above zero, and b in the others, NaN included."""
    choose = _lowered(lambda builder, x, *both: builder.select(_positive(builder, x), *both))
    return _common(test, a, b)(test, a, b), choose


@intrinsic
def any_positive(typing: Any, x: Any) -> Any:
    """Say whether any lane is above zero."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(_positive(builder, values[0]), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(x), lower


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> Any:
    view = context.make_array(kind)(context, builder, array)
    cell = builder.add(builder.mul(row, builder.extract_value(view.shape, 1)), column)
    vector = context.get_value_type(_LanesType(kind.dtype))
    return builder.gep(builder.bitcast(view.data, vector.as_pointer()), [cell])


@intrinsic
def load(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """Return ``array[row, column, :]`` of a ``lane_array``. The indices must not be negative."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return _LanesType(array.dtype)(array, types.intp, types.intp), lower


@intrinsic
def store(typing: Any, array: Any, row: Any, column: Any, x: Any) -> Any:
    """Set ``array[row, column, :]`` of a ``lane_array``, to lanes or to a float."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _cast(context, builder, values[3], x, _LanesType(array.dtype))
        builder.store(lanes, _address(context, builder, array, *values[:3]), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, x), lower
