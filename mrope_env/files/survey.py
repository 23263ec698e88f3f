"""Stem maps and waypoints."""

import numpy as np

from mrope_env.files.table import DEGREES_REMEDY, Column, Table
from mrope_env.files.text import PathLike
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats

MAX_RADIUS = 10.0  # (m) more than any tree's, so a larger value has the wrong unit
_RADIUS_PER_SIZE = {
    "radius": 1.0,
    "r": 1.0,
    "dbh": 0.5,
    "diameter": 0.5,
    "diam": 0.5,
    "dia": 0.5,
    "diameteratbreastheight": 0.5,
    "girth": 0.5 / np.pi,
    "circumference": 0.5 / np.pi,
}


def _refuse_degrees(points: Floats, table: Table) -> None:
    """Degrees under the titles x and y show as points that all lie within centimetres."""
    spread = np.ptp(points, axis=0).max()
    unitless = table.x.unit is None and table.y.unit is None
    if unitless and 0.0 < spread < 0.05 and np.abs(points).max() <= 360.0:
        raise InputError(
            f"All points of '{table.path}' lie within {spread:.2g} of each other, so x and y look "
            f"like degrees. {DEGREES_REMEDY} If they are metres, name them x_m and y_m."
        )


def _size_columns(table: Table) -> list[Column]:
    found = table.find(_RADIUS_PER_SIZE)
    if not found:
        titles = ", ".join(f"'{column.title}'" for column in table.columns)
        raise InputError(
            f"'{table.path}' has no radius, diameter or dbh column among {titles}. "
            "Add one with its unit, such as diameter_cm."
        )
    with_unit = [column for column in found if column.unit]
    if not with_unit:
        title = found[0].title
        raise InputError(
            f"The column '{title}' of '{table.path}' has no unit. Put it in the header, "
            f"as in '{title}_cm' or '{title} (m)'."
        )
    return with_unit


def read_stem_map(path: PathLike) -> Floats:
    """Return a row of x, y and radius (m) for every row of the file, duplicates included."""
    table = Table(path, "stem map")
    sizes = _size_columns(table)
    values = table.lengths([table.x, table.y, *sizes])
    _refuse_degrees(values[:, :2], table)
    radii = values[:, 2:] * [_RADIUS_PER_SIZE[column.name] for column in sizes]
    if np.ptp(radii, axis=1).max() > 0.01:
        titles = " and ".join(f"'{column.title}'" for column in sizes)
        raise InputError(f"'{path}' has {titles}, which disagree. Keep the one for the trunk.")
    radius = radii.max(axis=1)
    wrong = np.flatnonzero((radius < 0.0) | (radius > MAX_RADIUS))
    if wrong.size:
        raise InputError(
            f"'{path}', line {table.rows[wrong[0]][0]}: '{sizes[0].title}' gives a radius of "
            f"{radius[wrong[0]]:g} m, outside 0 to {MAX_RADIUS:g} m. Check the value and its unit."
        )
    # Rounding to a nanometre makes 15 cm and 0.15 m the very same number.
    return np.column_stack([values[:, :2], radius]).round(9)


def read_waypoints(path: PathLike) -> Floats:
    """Return rows of x and y (m), in the file's order."""
    table = Table(path, "waypoint file")
    points = table.lengths([table.x, table.y])
    _refuse_degrees(points, table)
    return points.round(9)
