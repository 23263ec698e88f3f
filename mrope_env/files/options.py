"""The options for reading a table, and the errors that ask for them when a file is ambiguous."""

import json
import os
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from mrope_env.files.titles import METRES_PER_UNIT
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.validation import Settings, check_choice

Name = str | int | None  # a column's title, or its number from 1
SIZE_KINDS = ("diameter", "radius", "girth")
EVERY = "*"
_SIZE = re.compile(r"(\d+\.?\d*|\.\d+) *([a-z]*)")


class TableOptions(Settings):
    """A file of trees or points, and how to read it. docs/tables.md explains each key."""

    file: Path
    x: Name = None
    y: Name = None
    z: Name = None
    azimuth: Name = None
    distance: Name = None
    diameter: Name = None
    radius: Name = None
    girth: Name = None
    unit: str | None = None
    position_unit: str | None = None
    angle_unit: Literal["deg", "gon", "rad"] | None = None
    missing: str | None = None
    where: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    crs: str | None = None
    to_crs: str | None = None
    crop: tuple[float, float, float, float] | None = None
    sheet: Name = None
    ragged: Literal["start", "end", "skip"] | None = None
    gaps: Literal["bridge"] | None = None

    @classmethod
    def of(cls, source: Any) -> Self:
        """Return the options for a path, or for a dict of them."""
        return cls(**source) if isinstance(source, Mapping) else cls(file=source)

    @field_validator("unit", "position_unit")
    @classmethod
    def _check_unit(cls, unit: str | None) -> str | None:
        if unit is not None:
            check_choice("unit", unit.lower(), METRES_PER_UNIT)
        return unit and unit.lower()

    @field_validator("missing", "crs", "to_crs", mode="before")
    @classmethod
    def _as_text(cls, value: Any) -> str | None:
        return None if value is None else str(value).strip()

    @field_validator("where", mode="before")
    @classmethod
    def _list_values(cls, where: Any) -> Any:
        if not isinstance(where, Mapping):
            raise InputError(f"where takes a column and its value, as where.site=A; got {where!r}.")
        lists = {key: v if isinstance(v, list | tuple) else [v] for key, v in where.items()}
        return {str(key): tuple(map(str, values)) for key, values in lists.items()}

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        given = {name for name, value in self if value is not None}
        for pair in ({"x", "y"}, {"azimuth", "distance"}):
            if len(given & pair) == 1:
                raise InputError(f"Give both {' and '.join(sorted(pair))}, or neither.")
        for rivals in (SIZE_KINDS, ("x", "azimuth"), ("crs", "position_unit"), ("crs", "azimuth")):
            if len(both := [name for name in rivals if name in given]) > 1:
                raise InputError(f"{' and '.join(both)} exclude each other. Give one.")
        if self.missing not in (None, "skip") and self.stand_in is None:
            raise InputError(f"missing is 'skip', or a size such as '30cm'; got {self.missing!r}.")
        if self.crop and not (self.crop[0] < self.crop[1] and self.crop[2] < self.crop[3]):
            raise InputError(f"crop must be [x_min, x_max, y_min, y_max], got {list(self.crop)}.")
        return self

    @property
    def stand_in(self) -> tuple[float, str | None] | None:
        """The size for rows that have none, and its unit if it was given one."""
        match = _SIZE.fullmatch((self.missing or "").lower())
        if match is None or (match[2] and match[2] not in METRES_PER_UNIT):
            return None
        return float(match[1]), match[2] or None


class OpenQuestionError(InputError):
    """An ambiguity in a file, for which the file's own content suggests an answer.

    Attributes:
        answer: The options that the refusal advises.
        fallback: If this is set and there is no other question, the file is loaded with these
            options and a warning, instead of being refused.
    """

    fallback: dict[str, Any] | None = None

    def __init__(self, message: str, **answer: Any) -> None:
        super().__init__(message)
        self.answer = answer


class OpenChoiceError(OpenQuestionError):
    """An ambiguity that only the user can settle, by giving one of the options named in ``keys``.

    The reader assumes the ``trial`` options in order to find the next question. It never advises
    them.
    """

    def __init__(self, message: str, *keys: str, **trial: Any) -> None:
        super().__init__(message, **trial)
        self.keys = keys


def is_source(value: Any) -> bool:
    """Say whether a setting's value names a file, rather than holding rows."""
    return isinstance(value, str | os.PathLike | Mapping)


def joined(options: Mapping[str, Any], answer: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options with an answer added. The ``where`` entries of both are kept."""
    where = {**options.get("where", {}), **answer.get("where", {})}
    return {**options, **answer} | ({"where": where} if where else {})


def refusal(setting: str, given: TableOptions, questions: list[OpenQuestionError]) -> InputError:
    """Return one error that lists the questions, the keys to choose, and the advised options."""
    keys: list[str] = []
    answers: dict[str, Any] = {}
    for question in questions:
        if isinstance(question, OpenChoiceError):
            keys += [f"{setting}.{key}" for key in question.keys]
        else:
            answers = joined(answers, question.answer)
    lines = [f"'{given.file}' leaves something open.", *(f"- {question}" for question in questions)]
    if keys:
        lines.append(
            f"The file does not say which is right, so the choice is yours ({', '.join(keys)}). "
            "Give it beside the file's name in a scenario or a dict, or as KEY=VALUE after --set."
        )
    if answers:
        whole = joined(given.model_dump(exclude_defaults=True, exclude={"file"}), answers)
        spelled = json.dumps({"file": str(given.file), **whole}, ensure_ascii=False)
        subject = "the rest" if keys else "that"
        lines.append(f"If {subject} is right, pass {setting}={spelled}, or add:")
        lines.append(f"  {_flags(setting, answers)}")
    return InputError("\n".join(lines))


def _flags(setting: str, answer: Mapping[str, Any]) -> str:
    flat = {key: value for key, value in answer.items() if key != "where"}
    flat |= {f"where.{key}": value for key, value in answer.get("where", {}).items()}
    flags = []
    for key, value in flat.items():
        is_bare = isinstance(value, str) and not value.startswith(("[", "{", '"', "'"))
        text = value if is_bare else json.dumps(value, ensure_ascii=False, separators=(",", ":"))
        flags += ["--set", f"{setting}.{key}={text}"]
    return shlex.join(flags)
