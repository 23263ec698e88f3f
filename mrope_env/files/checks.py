"""Checking that the rows look like a stand or a route, even if the user named the columns.

A reading that cannot be right is refused. A reading that is odd but possible, such as a single row
of trees, is loaded with a warning.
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
_STRAY = 30.0  # a stray point is this many times farther from the median than the nearer points


def _where(table: Table) -> str:
    first, last = table.line(0), table.line(-1)
    return f"'{table.path}', " + (f"line {first}" if first == last else f"lines {first} to {last}")


def _flag(table: Table, doubt: str) -> None:
    warnings.warn(f"{_where(table)}: {doubt}", stacklevel=2)


def strays(points: Floats) -> Bools:
    """Return a mask of the outliers: points that lie far beyond the rest. Under half can be."""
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
    """Warn if a column that is read as a coordinate looks like an id, a constant or a velocity.

    Straight routes and rows of starts are common. They draw no warning under the usual titles.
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
    """Warn if positions are taken for metres in a survey whose sizes are in inches or feet."""
    imperial = METRES_PER_UNIT["in"], METRES_PER_UNIT["ft"]
    if METRES_PER_UNIT[size_unit or "m"] in imperial and "utm" not in placing.first.title.lower():
        _flag(
            table,
            "the sizes are not metric, and positions with no unit were taken for metres. Give "
            "position_unit=ft if they are feet, or position_unit=m.",
        )


def check_stand(table: Table, trees: Floats) -> None:
    """Refuse a stand under 1 cm across. Warn of trunks that overlap or stand far from the rest."""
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
    """Warn of a route with no length. A single point passes, as a target that stands still."""
    if len(points) > 1 and np.ptp(points, axis=0).max() < _SPECK:
        x, y = points[0]
        _flag(table, f"the route has no length, and stays at ({x:.3f}, {y:.3f}). Check x and y.")


def check_route(table: Table, points: Floats) -> None:
    """Warn of a route with no length, or one that leaps about as if it mixed several bodies."""
    check_length(table, points)
    extent, legs = np.ptp(points, axis=0).max(), np.linalg.norm(np.diff(points, axis=0), axis=1)
    if len(legs) >= 100 and extent >= _SPECK and np.percentile(legs, 40) > 0.1 * extent:
        _flag(
            table,
            f"the route leaps {np.median(legs):.3g} m from row to row, within {extent:.3g} m. "
            "If the rows are of several bodies, choose one with where.",
        )
