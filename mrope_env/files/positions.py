"""Choosing the columns of a table that hold the positions."""

import re
from typing import NamedTuple

import numpy as np

from mrope_env.files.options import OpenChoiceError, OpenQuestionError, TableOptions
from mrope_env.files.table import Table
from mrope_env.files.titles import (
    METRES_PER_UNIT,
    Column,
    Pair,
    polar_columns,
    position_columns,
    twin_columns,
)
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats

_PLANE, _POLAR = ("x", "y"), ("azimuth", "distance")


class Placing(NamedTuple):
    """Two columns: x and y, or if ``polar`` an azimuth and a distance."""

    first: Column
    second: Column
    polar: bool = False

    @property
    def is_titled(self) -> bool:
        """Whether both columns have usual titles for their roles, such as x and y."""
        xs, ys = (polar_columns if self.polar else position_columns)(self[:2])
        return (xs, ys) == ([self.first], [self.second])


def _advise(table: Table, evidence: str, pair: Pair, keys: tuple[str, str] = _PLANE) -> Exception:
    answer = dict(zip(keys, map(table.name_of, pair), strict=True))
    message = f"{evidence} These may be {' and '.join(keys)}:{table.samples(pair)}"
    return OpenQuestionError(message, **answer)


def _offer(
    table: Table, problem: str, columns: list[Column], keys: tuple[str, str] = _PLANE
) -> Exception:
    message = f"{problem} Name {' and '.join(keys)} among these, by title or number:"
    return OpenChoiceError(message + table.samples(columns), *keys)


def _are_unit_vectors(values: Floats) -> bool:
    return np.allclose(np.linalg.norm(values, axis=-1), 1.0, atol=0.01)


def _by_values(table: Table, numeric: list[Column]) -> Placing:
    """Choose the columns of a table with no header. It must have only two, or rows of poses."""
    width = len(numeric) if len(numeric) == len(table.columns) else 0
    if width == 2:
        return Placing(numeric[0], numeric[1])
    values = table.values(numeric)
    if width == 8 and _are_unit_vectors(values[:, 4:]) and (np.diff(values[:, 0]) >= 0.0).all():
        table.notes.append("It is a TUM trajectory: time, x, y, z and a quaternion.")
        return Placing(numeric[1], numeric[2])
    if width == 7 and _are_unit_vectors(values[:, 3:]) and (np.diff(values[:, 0]) < 0.0).any():
        evidence = "It has no header, and each row is three numbers and a quaternion, as a pose is."
        raise _advise(table, evidence, (numeric[0], numeric[1]))
    if width == 12 and _are_unit_vectors(values.reshape(-1, 3, 4)[..., :3]):
        evidence = "Each row holds a rotation, as KITTI's poses do, which are in a camera's axes."
        raise _advise(table, evidence, (numeric[3], numeric[11]))
    raise _offer(table, "It has no header.", numeric)


def _by_unusual_titles(table: Table, numeric: list[Column]) -> Exception:
    """Advise the only pair of titles that mentions a position, or else list the candidates."""
    twins = twin_columns(numeric)
    if len(places := [pair for pair in twins if pair[0].of_a_place]) == 1:
        return _advise(table, "No usual titles name the positions, but two mention one.", places[0])
    paired = [column for pair in places + twins for column in pair]
    return _offer(table, "No titles name the positions.", list(dict.fromkeys(paired + numeric)))


def _given(table: Table, options: TableOptions) -> Placing | None:
    for keys in (_PLANE, _POLAR):
        if getattr(options, keys[0]) is not None:
            first, second = (table.column(getattr(options, key)) for key in keys)
            if first == second:
                raise InputError(
                    f"{' and '.join(keys)} are both '{first.title}'. Name two columns."
                )
            return Placing(first, second, keys == _POLAR)
    return Placing(table.columns[0], table.columns[1]) if table.sheet.placed else None


def choose_placing(table: Table, options: TableOptions) -> Placing:
    """Return the columns that the options, the format or the titles name."""
    if given := _given(table, options):
        return given
    xs, ys = position_columns(table.columns)
    if len(xs) * len(ys) > 1:
        columns = sorted(xs + ys, key=lambda column: column.index)
        raise _offer(table, "It needs exactly one column each for x and y.", columns)
    bearings, ranges = polar_columns(table.columns)
    if xs and bearings:  # x and y may be those of each plot's centre
        places = set(zip(table.cells(xs[0]), table.cells(ys[0]), strict=True))
        if 2 * len(places) > len(table.rows):
            bearings = []
    if len(bearings) * len(ranges) > 1:
        raise _offer(table, "Several columns could place a row.", bearings + ranges, _POLAR)
    if xs and bearings:
        evidence = f"'{xs[0].title}' and '{ys[0].title}' give most rows no place of their own."
        raise _advise(table, evidence, (bearings[0], ranges[0]), _POLAR)
    if xs or bearings:
        return Placing(xs[0], ys[0]) if xs else Placing(bearings[0], ranges[0], True)
    if len(numeric := table.numeric()) < 2:
        raise InputError(f"'{table.path}' has no two columns of numbers, for x and y.")
    if table.titled:
        raise _by_unusual_titles(table, numeric)
    return _by_values(table, numeric)


def _height_column(table: Table, placing: Placing, options: TableOptions) -> Column | None:
    """Return the column that the options name, or whose title is that of x with a z."""
    if options.z is not None:
        return table.column(options.z)
    spare = [column for column in table.columns if column not in placing[:2]]
    names = {"z", "height", placing.first.name.replace("x", "z")}
    if len(found := [column for column in spare if column.name in names]) == 1:
        return found[0]
    # Ask about these: an altitude may be above sea level, and an untitled column may be anything.
    found += [c for c in spare if re.match("alt|ele|up$|h$", c.name) or not table.titled]
    if found := [column for column in found if table.is_numeric(column)]:
        raise OpenChoiceError(
            "Name the height over the ground as z, or remove these columns if none is one:"
            + table.samples(found),
            "z",
        )
    return None


def heights_of(table: Table, placing: Placing, options: TableOptions) -> Floats:
    """Return the rows' heights (K, 1) in metres, or (K, 0) if the table has none."""
    if (column := _height_column(table, placing, options)) is None:
        table.notes.append("It has no heights, so the points are at altitude.")
        return np.zeros((len(table.rows), 0))
    values = table.values([column])
    for row in np.flatnonzero(np.isnan(values)).tolist():
        raise InputError(f"'{table.path}', {table.describe(row, column)}. Give it a height.")
    unit = column.unit or options.position_unit or placing.first.unit or "m"
    table.notes.append(f"'{column.title}' is the height, in {unit}.")
    return METRES_PER_UNIT[unit] * values
