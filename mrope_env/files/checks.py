"""Whether what was read looks like a stand or a route, whoever chose the columns.

What cannot be right is refused. What could be right, such as a single row of trees, is loaded with
a warning.
"""

import warnings

import numpy as np

from mrope_env.files.polynomials import has_powers
from mrope_env.files.positions import Placing
from mrope_env.files.table import Table
from mrope_env.files.titles import METRES_PER_UNIT, Column, position_columns
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Bools, Floats

_SPECK = 0.01  # (m) no stand or route is smaller
_STRAY = 30.0  # a stray point is so many times farther from the middle than any point before it


def _where(table: Table) -> str:
    first, last = table.line(0), table.line(-1)
    return f"'{table.path}', " + (f"line {first}" if first == last else f"lines {first} to {last}")


def _flag(table: Table, doubt: str) -> None:
    warnings.warn(f"{_where(table)}: {doubt}", stacklevel=2)


def strays(points: Floats) -> Bools:
    """Return which points, under half of all, lie far beyond the others."""
    distances = np.abs(points - np.median(points, axis=0)).max(axis=1)
    outer = np.sort(distances)[len(points) // 2 :]
    beyond = outer[1:][outer[1:] > _STRAY * np.maximum(outer[:-1], 10.0)]
    return distances >= beyond.min(initial=np.inf)


def _doubt_of_title(column: Column) -> str | None:
    if column.of_another_vector:
        return "is titled as another quantity than a position"
    return "is titled as an id or a time" if column.of_a_label else None


def _doubt_of_values(values: Floats) -> str | None:
    steps = np.diff(values)
    if len(values) > 2 and not steps.any():
        return f"is {values[0]:g} in every row"
    return "counts the rows, as an id does" if len(values) > 3 and (steps == 1.0).all() else None


def check_columns(table: Table, placing: Placing, values: Floats, is_stand: bool) -> None:
    """Flag an id, a constant or another quantity as a coordinate.

    Straight routes and rows of starts are common, so they pass if their titles are x and y.
    """
    if has_powers(placing[:2]):
        _flag(table, "x and y name coefficients of polynomials. Leave them out to read the curve.")
        return
    if placing.first.in_degrees and position_columns(placing[:2])[0] == [placing.second]:
        _flag(table, f"x is '{placing.first.title}', but it must be the longitude. Swap x and y.")
    if placing.is_titled and not is_stand:
        return
    for column, own in zip(placing[:2], values.T, strict=True):
        doubt = None if placing.is_titled else _doubt_of_title(column)
        if doubt := doubt or _doubt_of_values(own):
            _flag(table, f"the column '{column.title}' {doubt}. Check that it is a coordinate.")


def check_metric(table: Table, placing: Placing, size_unit: str | None) -> None:
    """Flag positions that are taken for metres in a survey whose sizes are in inches or feet."""
    imperial = METRES_PER_UNIT["in"], METRES_PER_UNIT["ft"]
    if METRES_PER_UNIT[size_unit or "m"] in imperial and "utm" not in placing.first.title.lower():
        _flag(
            table,
            "the sizes are not metric, and positions with no unit were taken for metres. Give "
            "position_unit=ft if they are feet, or position_unit=m.",
        )


def check_stand(table: Table, trees: Floats) -> None:
    """Refuse a stand of no width, and flag trunks that have no room or that stand far off."""
    extent, radii = np.ptp(trees[:, :2], axis=0).max(), trees[:, 2]
    problem = f"all {len(trees):,} trunks stand within {extent:.2g} m"
    if 0.0 < extent < _SPECK and len(trees) > 2:
        raise InputError(
            f"{_where(table)}: {problem}. If the positions are degrees, give crs=EPSG:4326 in "
            "place of position_unit. Otherwise check x, y and their unit."
        )
    if len(trees) > 1 and 2.0 * np.pi * (radii**2).sum() > (extent + 2.0 * radii.max()) ** 2:
        _flag(table, f"{problem}, so they overlap. Check x, y and the units.")
    if (far := strays(trees[:, :2])).any():
        warnings.warn(
            f"'{table.path}', line {table.line(far.argmax())}: {far.sum():,} of {len(far):,} "
            "trunks stand far from the rest. Check whether their cells have shifted.",
            stacklevel=2,
        )


def check_length(table: Table, points: Floats) -> None:
    """Flag a route that goes nowhere. A single point is a target that is meant to stand still."""
    if len(points) > 1 and np.ptp(points, axis=0).max() < _SPECK:
        x, y = points[0]
        _flag(table, f"the route has no length, and stays at ({x:.3f}, {y:.3f}). Check x and y.")


def check_route(table: Table, points: Floats) -> None:
    """Flag waypoints that go nowhere, or that leap about as the rows of several bodies do."""
    check_length(table, points)
    extent, legs = np.ptp(points, axis=0).max(), np.linalg.norm(np.diff(points, axis=0), axis=1)
    if len(legs) >= 100 and extent >= _SPECK and np.percentile(legs, 40) > 0.1 * extent:
        _flag(
            table,
            f"the route leaps {np.median(legs):.3g} m from row to row, within {extent:.3g} m. "
            "If the rows are of several bodies, choose one with where.",
        )
