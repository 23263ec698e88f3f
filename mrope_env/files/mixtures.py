"""Noticing that a table holds several plots, censuses or routes, or spans too large an area."""

import warnings
from collections.abc import Iterator

import numpy as np

from mrope_env.files.checks import strays
from mrope_env.files.options import EVERY, OpenChoiceError, OpenQuestionError, TableOptions
from mrope_env.files.table import Table
from mrope_env.files.titles import CENSUSES, GROUPS, STEM_IDS, TRACKS, Column
from mrope_env.filters.core.jit import Floats, Ints

MAX_EXTENT = 10_000.0  # (m) of a stand or a path
_CROP = 500.0  # (m) the side of the square that a refusal suggests as a crop
_MOST_SITES = 20  # most values in a column that is taken for sites without a title to say so
_REMAPPED = 2.0  # (m) how far a stem's position may differ from one census to the next

Groups = tuple[Column, list[str], Ints]  # a column, its distinct values, and each row's group


def _groupings(table: Table, options: TableOptions, columns: list[Column]) -> Iterator[Groups]:
    """Yield the columns that divide the rows into groups, except those that ``where`` names."""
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


def _coincide(low: Floats, high: Floats) -> bool:
    """Say whether over a quarter of the groups have nearly the same bounding box as another."""
    from scipy.spatial import KDTree

    corners = np.hstack([low, high])
    nearest = KDTree(corners).query(corners, k=[2])[1][:, 0]
    same = np.abs(corners - corners[nearest]) < 0.1 * np.tile(high - low, 2)
    return bool(same.all(axis=1).mean() > 0.25)


def _overlap(points: Floats, labels: Ints) -> bool:
    """Say whether groups cover the same ground, and not only through a few mislabelled rows."""
    low, high = _boxes(points, labels)
    centres = np.column_stack([np.bincount(labels, axis) for axis in points.T])
    within = points - (centres / np.bincount(labels)[:, None])[labels]
    return _coincide(low, high) or bool(
        (high - low).prod(axis=1).sum() > 1.3 * np.ptp(points, axis=0).prod()
        and within.var(axis=0).sum() > 0.25 * points.var(axis=0).sum()
    )


def _holds(groups: Groups, what: str) -> str:
    column, values, _ = groups
    listed = ", ".join(f"'{value}'" for value in values[:8]) + ", ..." * (len(values) > 8)
    return (
        f"It holds {len(values):,} {what}, which the column '{column.title}' tells apart: "
        f"{listed}. Choose one, or * for all together."
    )


def _ask(table: Table, groups: Groups, what: str) -> OpenQuestionError:
    where = {str(table.name_of(groups[0])): next(filter(None, groups[1]))}
    return OpenQuestionError(_holds(groups, what), where=where)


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
        if polar or _overlap(points, groups[2]):
            raise _ask(table, groups, "plots that lie on top of each other")


def _first_rows(keys: np.ndarray) -> Ints:
    """Return, for each row, the index of the first row that has the same key."""
    _, firsts, labels = np.unique(keys, return_index=True, return_inverse=True)
    return firsts[labels]


def _stems(table: Table, points: Floats) -> Ints:
    """Return, for each row, the index of the first row that is of the same stem.

    Stems are matched by position, or by id if the rows that share an id lie close together.
    """
    found = [_first_rows(points @ [1.0, 1j])]
    for column in (column for column in table.columns if STEM_IDS.fullmatch(column.name)):
        firsts = _first_rows(np.array([cell[:40] for cell in table.cells(column)]))
        if (np.abs(points - points[firsts]).max(axis=1) < _REMAPPED).mean() > 0.95:
            found.append(firsts)
    return min(found, key=lambda firsts: len(np.unique(firsts)))


def _first_repeat(table: Table, firsts: Ints) -> str:
    row = (firsts != np.arange(len(firsts))).argmax()
    return f"line {table.line(row)} repeats line {table.line(firsts[row])}"


def _ask_census(table: Table, groups: Groups, stems: Ints) -> OpenQuestionError:
    """Advise the last census, if the labels say which that is and it has most of the stems."""
    column, values, labels = groups
    problem = _holds(groups, f"censuses of the same stems ({_first_repeat(table, stems)})")
    order, name = table.values([column])[:, 0], table.name_of(column)
    is_unclear = order.max() < 100.0 and np.ptp(order) > 50.0  # as the years 98 and 03 are
    if not (is_unclear or np.isnan(order).any()):
        last = labels[order.argmax()]
        found, known = len(np.unique(stems[labels == last])), len(np.unique(stems))
        problem += f" The last, '{values[last]}', has {found:,} of the {known:,} stems."
        if 2 * found > known:
            return OpenQuestionError(problem, where={str(name): values[last]})
    return OpenChoiceError(problem, f"where.{name}")


def check_one_census(table: Table, points: Floats, options: TableOptions) -> None:
    """Ask which census to read if stems recur in several. Warn of many other repeated stems."""
    named = [column for column in table.columns if CENSUSES.fullmatch(column.name)]
    if any(table.column(name) in named for name in options.where):
        return
    for groups in _groupings(table, options, named):
        stems = _stems(table, points)
        visits = np.unique(np.unique(stems + 1j * groups[2]).real, return_counts=True)[1]
        # A year may be the year of planting, and spots are replanted, so it needs more repeats.
        if (visits > 1).mean() > (0.05 if "census" in groups[0].name else 0.25):
            question = _ask_census(table, groups, stems)
            question.fallback = {"where": {str(table.name_of(groups[0])): EVERY}}
            raise question
    firsts = _first_rows(points @ [1.0, 1j])
    if 3 * (repeats := (firsts != np.arange(len(firsts))).sum()) >= len(firsts):
        warnings.warn(
            f"'{table.path}': {repeats:,} of {len(firsts):,} stems stand where another does "
            f"({_first_repeat(table, firsts)}), and all are kept. If they are of several censuses, "
            "choose one with where.",
            stacklevel=2,
        )


def check_extent(table: Table, points: Floats, has_unit: bool, options: TableOptions) -> None:
    """Refuse points that span too far. Suggest a column that splits them into sites, or a crop."""
    extent = np.ptp(points, axis=0).max()
    if extent <= MAX_EXTENT:
        return
    problem = f"{extent:,.0f} m, where the limit is {MAX_EXTENT:,.0f} m"
    named_first = sorted(table.columns, key=lambda column: not GROUPS.fullmatch(column.name))
    for groups in _groupings(table, options, named_first[:30]):
        low, high = _boxes(points, groups[2])
        is_site = GROUPS.fullmatch(groups[0].name) or len(groups[1]) <= _MOST_SITES
        # With no unit, groups that adjoin may be one site that was measured in centimetres, say.
        are_apart = has_unit or (high - low).max(axis=1).sum() < extent / 2.0
        if is_site and are_apart and (high - low).max() <= MAX_EXTENT:
            raise _ask(table, groups, f"sites over {problem}")
    far = strays(points)
    if np.ptp(points[~far], axis=0).max() <= MAX_EXTENT:
        box = np.column_stack([points[~far].min(axis=0) - 1.0, points[~far].max(axis=0) + 1.0])
        raise OpenQuestionError(
            f"It spans {problem}, because {far.sum():,} of {len(far):,} rows lie far from the "
            f"rest (line {table.line(far.argmax())}). Mend those rows, or crop it to the rest.",
            crop=box.round().astype(int).ravel().tolist(),
        )
    x, y = points[np.abs(points - np.median(points, axis=0)).max(axis=1).argmin()].round()
    crop = [int(at + side * _CROP / 2) for at in (x, y) for side in (-1, 1)]
    problem = f"It spans {problem}. A crop to {crop} keeps {_CROP:g} m around its middle."
    if has_unit:
        raise OpenQuestionError(problem, crop=crop)
    raise OpenChoiceError(
        f"{problem} But no title gives a unit, so the positions may not be metres.",
        "position_unit",
        "crop",
    )
