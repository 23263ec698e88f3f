"""Which columns of a table place its rows, and where that is in metres."""

import re
from typing import Any, NamedTuple

import numpy as np

from mrope_env.files.geography import WGS84, is_geographic, to_metres
from mrope_env.files.options import OpenQuestionError, TableOptions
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

_TURNS = {"deg": 360.0, "gon": 400.0, "rad": 2.0 * np.pi}


class Placing(NamedTuple):
    """Two columns: x and y, or if ``polar`` an azimuth and a distance."""

    first: Column
    second: Column
    polar: bool = False


def _ask(table: Table, problem: str, pair: Pair, keys: tuple[str, str] = ("x", "y")) -> Exception:
    cells = table.rows[0][1]
    first, second = (f"'{c.title}' ({cells[c.index].strip()[:20]}, ...)" for c in pair)
    answer = dict(zip(keys, map(table.name_of, pair), strict=True))
    return OpenQuestionError(
        f"{problem} Columns {first} and {second} may be {' and '.join(keys)}.", **answer
    )


def _by_values(table: Table) -> Placing:
    """Place a table whose titles say nothing: two bare columns, a TUM trajectory, or ask."""
    numeric = [column for column in table.columns[:100] if table.is_numeric(column)]
    if len(numeric) < 2:
        raise InputError(f"'{table.path}' has no two columns of numbers, for x and y.")
    if not table.titled and len(table.columns) == 2:
        return Placing(numeric[0], numeric[1])
    values = table.values(numeric)
    steps = np.diff(values[:, 0])
    if not table.titled and len(table.columns) == len(numeric) == 8:
        unit_quaternions = np.allclose(np.linalg.norm(values[:, 4:], axis=1), 1.0, atol=0.01)
        if unit_quaternions and (steps >= 0.0).all():
            table.notes.append("It is a TUM trajectory: time, x, y, z and a quaternion.")
            return Placing(numeric[1], numeric[2])
    if not table.titled and len(table.columns) == len(numeric) == 12:
        raise _ask(
            table, "It looks like KITTI poses, in a camera's axes.", (numeric[3], numeric[11])
        )
    counts = len(numeric) > 2 and len(steps) > 1 and steps[0] > 0.0 and np.allclose(steps, steps[0])
    counts |= len(numeric) > 2 and (numeric[0].name in ("t", "time", "id") or values[0, 0] > 1e8)
    problem = "No titles name the positions." if table.titled else "It has no header."
    raise _ask(table, problem, (numeric[int(counts)], numeric[counts + 1]))


def _ask_polar(table: Table, problem: str, bearings: list[Column], distance: Column) -> Exception:
    """Offer the bearing that has the most distinct values."""
    bearing = max(bearings, key=lambda column: len(set(table.cells(column))))
    return _ask(table, problem, (bearing, distance), ("azimuth", "distance"))


def _polar(table: Table, bearings: list[Column], ranges: list[Column]) -> Placing | None:
    if len(bearings) * len(ranges) > 1:
        raise _ask_polar(table, "Several columns could place a row.", bearings, ranges[0])
    return Placing(bearings[0], ranges[0], True) if bearings else None


def choose_placing(table: Table, options: TableOptions) -> Placing:
    """Return the columns that the options, the format or the titles name."""
    for names, polar in (
        ((options.x, options.y), False),
        ((options.azimuth, options.distance), True),
    ):
        if names[0] is not None and names[1] is not None:
            return Placing(table.column(names[0]), table.column(names[1]), polar)
    if table.sheet.placed:
        return Placing(table.columns[0], table.columns[1])
    xs, ys = position_columns(table.columns)
    if len(xs) * len(ys) > 1:
        titles = " and ".join(f"'{column.title}'" for column in xs + ys)
        pair = next(iter(twin_columns(xs + ys)), (xs[0], ys[0]))
        raise _ask(table, f"It has {titles}, and needs exactly one each for x and y.", pair)
    bearings, ranges = polar_columns(table.columns)
    if xs and bearings:  # x and y may be those of each plot's centre
        places = set(zip(table.cells(xs[0]), table.cells(ys[0]), strict=True))
        if 2 * len(places) <= len(table.rows):
            problem = f"'{xs[0].title}' and '{ys[0].title}' give most rows no place of their own."
            raise _ask_polar(table, problem, bearings, ranges[0])
    if found := Placing(xs[0], ys[0]) if xs else _polar(table, bearings, ranges):
        return found
    if twins := [pair for pair in twin_columns(table.columns) if all(map(table.is_numeric, pair))]:
        raise _ask(table, "No usual titles name the positions.", twins[0])
    return _by_values(table)


def _from_polar(table: Table, placing: Placing, values: Floats, options: TableOptions) -> Floats:
    """Azimuths run clockwise from north, which is +y."""
    (angles, distances), name = values.T, placing.first.name.replace("grad", "gon")
    named = next((unit for unit in _TURNS if unit in name), None)
    unit: str | None = options.angle_unit or named
    if unit is None and (angles.max() > 360.0 or (len(angles) > 4 and abs(angles).max() < 6.3)):
        likely = "gon" if angles.max() > 360.0 else "rad"
        message = f"Azimuths reach {angles.max():g}, so they are likely in {likely}."
        raise OpenQuestionError(message, angle_unit=likely)
    unit, length = unit or "deg", options.position_unit or placing.second.unit or "m"
    if abs(angles).max() > _TURNS[unit] + 0.01 or distances.min() < 0.0:
        raise InputError(
            f"'{table.path}' has an azimuth over one turn in {unit}, or a negative distance. "
            "Check angle_unit, or leave those rows out with where."
        )
    table.notes.append(f"Azimuths are in {unit}, clockwise from north (+y); distances in {length}.")
    angles = 2.0 * np.pi * angles / _TURNS[unit]
    return (METRES_PER_UNIT[length] * distances * [np.sin(angles), np.cos(angles)]).T


def _could_be_degrees(points: Floats) -> bool:
    return bool((np.abs(points).max(axis=0) <= (360.0, 90.0)).all())


def _refuse_degrees(table: Table, placing: Placing, points: Floats, radii: Floats) -> None:
    """Degrees under other titles show as points far too close together, away from the origin."""
    spread = np.ptp(points, axis=0).max()
    is_fine = len(points) > 1 and not np.allclose(points, points.round(3), rtol=0.0, atol=1e-9)
    is_apart = np.abs(points).max(axis=1).min() > max(20.0 * spread, 1.0)
    crowded = 2.0 * np.pi * (radii**2).sum() > spread**2 and radii.size > 0
    if not (
        0.0 < spread < 0.05 or (spread and is_apart and (crowded or (is_fine and spread < 0.5)))
    ):
        return
    for order in (slice(None), slice(None, None, -1)):
        if _could_be_degrees(points[:, order]):
            x, y = list(placing[:2])[order]
            answer: dict[str, Any] = {"x": table.name_of(x), "y": table.name_of(y)}
            raise OpenQuestionError(
                f"All points lie within {spread:.2g} of each other, so they look like degrees, "
                f"with '{x.title}' the longitude. If they are metres, give position_unit=m.",
                **(answer if order.step else {}),
                crs=WGS84,
            )


def in_metres(
    table: Table, placing: Placing, values: Floats, radii: Floats, options: TableOptions
) -> Floats:
    """Return x and y (K, 2) for the two columns' ``values``. ``radii`` (m) may be empty."""
    if placing.polar:
        return _from_polar(table, placing, values, options)
    if options.angle_unit:
        raise InputError("angle_unit is for an azimuth, and these positions have none.")
    implied = table.sheet.crs if table.sheet.placed and options.x is None else None
    implied = implied or (WGS84 if placing.first.in_degrees and not placing.first.unit else None)
    crs = options.crs or (None if options.position_unit else implied)
    if crs is None:
        if options.to_crs:
            raise InputError("to_crs needs crs, the system that the file's positions are in.")
        units = [options.position_unit or column.unit for column in placing[:2]]
        if not any(units):
            _refuse_degrees(table, placing, values, radii)
        table.notes.append(f"Positions are in {units[0] or 'metres, as no title gives a unit'}.")
        return values * [METRES_PER_UNIT[unit or "m"] for unit in units]
    if is_geographic(crs) and not _could_be_degrees(values):
        problem = f"Positions reach {np.abs(values).max():g}, which no longitude and latitude do."
        if options.crs or np.abs(values).max() <= 360.0:
            raise InputError(f"'{table.path}': {problem} x must be the longitude.")
        raise OpenQuestionError(f"{problem} They are likely metres.", position_unit="m")
    points, name = to_metres(values, crs, options.to_crs)
    table.notes.append(f"Positions in {crs} are given in metres on the map {name}.")
    return points


def _height_column(table: Table, placing: Placing, options: TableOptions) -> Column | None:
    """Return the column that the options name, or whose title is that of x with a z."""
    if options.z is not None:
        return table.column(options.z)
    spare = [column for column in table.columns if column not in placing[:2]]
    names = {"z", "height", placing.first.name.replace("x", "z")}
    if len(found := [column for column in spare if column.name in names]) == 1:
        return found[0]
    # An altitude may be over the sea, and a column with no title may be anything.
    found += [c for c in spare if re.match("alt|ele|up$|h$", c.name) or not table.titled]
    if found := [column for column in found if table.is_numeric(column)]:
        likely = max(found, key=lambda column: column.index == placing.second.index + 1)
        raise OpenQuestionError(
            f"Column '{likely.title}' may be the height over the ground. If it is none, remove it.",
            z=table.name_of(likely),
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
