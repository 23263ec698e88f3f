"""Noticing a table that holds several plots, sites or routes, or more ground than can be flown."""

from collections.abc import Iterator

import numpy as np

from mrope_env.files.options import OpenQuestionError, TableOptions
from mrope_env.files.table import Table
from mrope_env.files.titles import GROUPS, TRACKS, Column
from mrope_env.filters.core.jit import Floats, Ints

MAX_EXTENT = 10_000.0  # (m) of a stand or a path
_CROP = 500.0  # (m) the side of the square that is offered
_MOST_SITES = 20  # in a column that is not named as one of sites

Groups = tuple[Column, list[str], Ints]  # a column, its values as they first come, and each row's


def _groupings(table: Table, options: TableOptions, columns: list[Column]) -> Iterator[Groups]:
    """Yield the columns that part the rows into groups, and that no option has chosen from."""
    chosen = [table.column(name) for name in options.where]
    for column in (column for column in columns if column not in chosen):
        numbers: dict[str, int] = {}
        labels = [numbers.setdefault(cell, len(numbers)) for cell in table.cells(column)]
        if 2 <= len(numbers) <= len(labels) / 2:
            yield column, list(numbers), np.array(labels)


def _boxes(points: Floats, labels: Ints) -> tuple[Floats, Floats]:
    """Return each group's least and greatest x and y."""
    low, high = (np.full((labels.max() + 1, 2), end) for end in (np.inf, -np.inf))
    np.minimum.at(low, labels, points)
    np.maximum.at(high, labels, points)
    return low, high


def _ask(table: Table, groups: Groups, what: str) -> OpenQuestionError:
    column, values, _ = groups
    listed = ", ".join(f"'{value}'" for value in values[:8]) + ", ..." * (len(values) > 8)
    return OpenQuestionError(
        f"It holds {len(values):,} {what}, which the column '{column.title}' tells apart: "
        f"{listed}. Choose one, or * for all together.",
        where={str(table.name_of(column)): next(filter(None, values))},
    )


def check_one_route(table: Table, options: TableOptions) -> None:
    """Refuse the routes of several bodies, which would be joined into one."""
    named = [column for column in table.columns if TRACKS.fullmatch(column.name)]
    for groups in _groupings(table, options, named):
        if "" not in groups[1] and np.median(np.bincount(groups[2])) >= 2:  # else they are labels
            raise _ask(table, groups, "routes")


def check_one_plot(table: Table, points: Floats, polar: bool, options: TableOptions) -> None:
    """Refuse plots that each have their own origin, and so would lie on top of each other."""
    named = [column for column in table.columns if GROUPS.fullmatch(column.name)]
    for groups in _groupings(table, options, named):
        low, high = _boxes(points, groups[2])
        if polar or (high - low).prod(axis=1).sum() > 1.3 * np.ptp(points, axis=0).prod():
            raise _ask(table, groups, "plots that lie on top of each other")


def check_extent(table: Table, points: Floats, options: TableOptions) -> None:
    """Refuse too much ground, and offer the column that splits it, or else a crop."""
    extent = np.ptp(points, axis=0).max()
    if extent <= MAX_EXTENT:
        return
    problem = f"{extent:,.0f} m, where the limit is {MAX_EXTENT:,.0f} m"
    named_first = sorted(table.columns, key=lambda column: not GROUPS.fullmatch(column.name))
    for groups in _groupings(table, options, named_first[:30]):
        low, high = _boxes(points, groups[2])
        is_site = GROUPS.fullmatch(groups[0].name) or len(groups[1]) <= _MOST_SITES
        if is_site and (high - low).max() <= MAX_EXTENT:
            raise _ask(table, groups, f"sites over {problem}")
    x, y = points[np.abs(points - np.median(points, axis=0)).max(axis=1).argmin()].round()
    raise OpenQuestionError(
        f"It spans {problem}. Check position_unit, look for a stray point, or crop it, such as to "
        f"{_CROP:g} m around its middle.",
        crop=[int(at + side * _CROP / 2) for at in (x, y) for side in (-1, 1)],
    )
