"""Typed settings whose errors name the field and the remedy."""

import difflib
import reprlib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats

# Errors that only follow from another one: a list is too short once its bad entries are dropped,
# and a default cannot be derived from a bad value.
_CONSEQUENCES = ("too_short", "default_factory_not_called")


def nearest_name(name: object, known: Collection[str]) -> str:
    """Suggest the known name that is nearest, or list them all."""
    close = difflib.get_close_matches(str(name).lower(), known, n=1)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(known)}."


def check_choice(what: str, value: object, known: Collection[str]) -> None:
    """Refuse a value that is not among the known names."""
    if not isinstance(value, str) or value not in known:
        raise InputError(f"Unknown {what} {value!r}. {nearest_name(value, known)}")


def as_floats(what: str, value: Any) -> Floats:
    """Return a contiguous, writable float64 copy, which is what kernels are compiled for."""
    try:
        # np.array would pass ``copy`` to ``__array__``, and warn because torch does not take it.
        return np.asarray(value, dtype=np.float64).copy(order="C")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} must be a regular array of numbers, got {reprlib.repr(value)}."
        ) from error


def unrolled(value: Any) -> Any:
    """Return a value with each iterator in it read into a list, so that it can be read twice."""
    if isinstance(value, int | float | str | bytes) or hasattr(value, "__array__"):
        return value
    if isinstance(value, Mapping):
        return {key: unrolled(entry) for key, entry in value.items()}
    return [unrolled(entry) for entry in value] if np.iterable(value) else value


def as_list(what: str, value: Any, form: str) -> list[Any]:
    """Return the entries of a sequence or an array. ``form`` says what it should have been."""
    if isinstance(value, str | Mapping) or not np.iterable(value):
        raise InputError(f"{what} must be {form}, got {reprlib.repr(value)}.")
    return list(value)


def as_rows(what: str, value: Any, columns: tuple[str, ...]) -> Floats:
    """Return finite rows with the named columns; an empty sequence gives no rows."""
    rows = as_floats(what, value)
    if rows.size == 0:
        return np.zeros((0, len(columns)))
    if rows.ndim != 2 or rows.shape[1] != len(columns):
        raise InputError(f"{what} must be rows of ({', '.join(columns)}), got shape {rows.shape}.")
    broken = np.flatnonzero(~np.isfinite(rows).all(axis=1))
    if broken.size:
        raise InputError(f"Row {broken[0]} of {what} is {rows[broken[0]]}. Give finite numbers.")
    return rows


def as_discs(what: str, value: Any, columns: tuple[str, ...] = ("x", "y")) -> Floats:
    """Return finite rows with the named columns, and then a radius."""
    rows = as_rows(what, value, (*columns, "radius"))
    negative = np.flatnonzero(rows[:, -1] < 0)
    if negative.size:
        raise InputError(f"Row {negative[0]} of {what} has a negative radius. Give 0 or more.")
    return rows


class Settings(BaseModel):
    """A frozen model that raises ``InputError`` for unknown keys and bad values."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )

    def __init__(self, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            problems = error.errors()
            causes = [p for p in problems if p["type"] not in _CONSEQUENCES] or problems
            raise InputError(" ".join(map(self._explain, causes[:5]))) from None

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """Give the fields that an earlier release's pickle lacks their defaults."""
        values = dict(state["__dict__"])
        for name, field in type(self).model_fields.items():
            if name not in values:
                values[name] = field.get_default(call_default_factory=True, validated_data=values)
        super().__setstate__(state | {"__dict__": values})

    def needs(self, met: bool, condition: str, *names: str) -> None:
        """Refuse a value other than the default for any of ``names``, unless ``met`` is true."""
        for name in () if met else names:
            if getattr(self, name) != type(self).model_fields[name].default:
                raise InputError(f"{name} needs {condition}. Set that, or leave it out.")

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        if isinstance(values, Mapping):
            for key, value in values.items():
                check_choice("setting", key, cls.model_fields)
                if isinstance(value, bool) and cls.model_fields[key].annotation is not bool:
                    raise InputError(f"{key} = {value} is not an on/off setting. Give a value.")
        return values

    @classmethod
    def _explain(cls, problem: Mapping[str, Any]) -> str:
        place = ".".join(str(part) for part in problem["loc"])
        if problem["type"] == "value_error":
            message = str(problem["ctx"]["error"])
            return message if place in message else f"{place}: {message}"
        if problem["type"] == "missing":
            return f"{place} is missing. Add it."
        if problem["input"] is None:
            return f"{place} is empty. Give it a value, indent its entries under it, or remove it."
        field = cls.model_fields.get(place)
        signs = {"gt": ">", "ge": ">=", "lt": "<", "le": "<="}
        bounds = [
            f"{sign} {getattr(rule, name)}"
            for rule in (field.metadata if field else [])
            for name, sign in signs.items()
            if hasattr(rule, name)
        ]
        allowed = f" Its range is {' and '.join(bounds)}." if bounds else ""
        return f"{place} = {reprlib.repr(problem['input'])}: {problem['msg']}.{allowed}"
