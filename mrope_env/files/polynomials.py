"""Routes as piecewise polynomials, as Crazyswarm and uav_trajectories write them.

Each row is a piece. It has a duration, and for x, y, z and yaw the coefficients of t^0, t^1 and so
on. The time t starts from 0 in each piece.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from mrope_env.files.options import OpenQuestionError, TableOptions
from mrope_env.files.sheet import MAX_ROWS
from mrope_env.files.table import Table
from mrope_env.files.titles import METRES_PER_UNIT, Column, position_columns
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats

_GAP = 0.02  # (m) the largest gap between two pieces that is put down to rounded coefficients
_SAG = 1e-4  # (m) the most that the line between two samples may stray from the curve
_USUAL_WIDTH = 33  # a duration, and eight coefficients for each of four axes
_DURATION = re.compile(r"duration(s|sec|seconds)?")
_COMMENTED = re.compile(r"\s*#+\s*[\d.]")  # a piece that is commented out


class Terms(NamedTuple):
    """The column of the durations, and those of x's and y's coefficients from t^0 up."""

    duration: Column
    x: list[Column]
    y: list[Column]


def has_powers(columns: Sequence[Column]) -> bool:
    """Say whether there are titles such as ``x^0`` and ``y^0``."""
    return {"x0", "y0"} <= {column.name for column in columns if "^" in column.title}


def _by_titles(table: Table) -> Terms:
    durations = [column for column in table.columns if _DURATION.fullmatch(column.name)]
    if len(durations) != 1:
        raise InputError(f"'{table.path}' has polynomials, and needs one column titled duration.")
    axes = []
    for axis in "xy":
        found = [column for column in table.columns if re.fullmatch(rf"{axis}\d+", column.name)]
        found.sort(key=lambda column: int(column.name[1:]))
        if [column.name for column in found] != [f"{axis}{k}" for k in range(len(found))]:
            titles = ", ".join(column.title for column in found)
            raise InputError(f"'{table.path}' has {titles}. Give each power from {axis}^0 once.")
        axes.append(found)
    return Terms(durations[0], *axes)


def _pieces(values: Floats, terms: Terms) -> Floats:
    """Return coefficients (powers, pieces, 2) for a time that runs from 0 to 1 in each piece."""
    pieces = np.zeros((max(len(terms.x), len(terms.y)), len(values), 2))
    for axis, own in enumerate(np.split(values[:, 1:], [len(terms.x)], axis=1)):
        pieces[: own.shape[1], :, axis] = (own * values[:, :1] ** np.arange(own.shape[1])).T
    return pieces


def _gaps(pieces: Floats) -> Floats:
    """Return the distance from each piece's end to the next one's start."""
    return np.linalg.norm(pieces.sum(axis=0)[:-1] - pieces[0, 1:], axis=1)


@np.errstate(over="ignore", invalid="ignore")
def _by_values(table: Table) -> Terms | None:
    """Recognise the usual 33 columns without titles: most pieces end where the next starts."""
    if len(table.columns) < _USUAL_WIDTH or position_columns(table.columns)[0]:
        return None
    if table.numeric() != table.columns[:_USUAL_WIDTH]:
        return None
    terms = Terms(table.columns[0], table.columns[1:9], table.columns[9:17])
    pieces = _pieces(table.values(table.columns[:17]), terms)
    moves = np.linalg.norm(pieces[1:, :-1].sum(axis=0), axis=1) > 2.0 * _GAP
    return terms if 2 * (_gaps(pieces)[moves] <= _GAP).sum() > moves.sum() else None


def terms_of(table: Table, options: TableOptions) -> Terms | None:
    """Return the columns of a table of polynomials, or None if it is to be read as points."""
    terms = None
    if options.x is None and options.azimuth is None:
        terms = _by_titles(table) if has_powers(table.columns) else _by_values(table)
    if terms is None and options.gaps:
        raise InputError(f"gaps is for polynomials, and '{table.path}' has points. Leave it out.")
    return terms


def _values(table: Table, terms: Terms) -> Floats:
    """Return each piece's duration and coefficients."""
    commented = np.array([bool(_COMMENTED.match(cells[0])) for _, cells in table.rows])
    table.keep(~commented, "that are comments")
    columns = [terms.duration, *terms.x, *terms.y]
    values = table.values(columns)
    for row, k in np.argwhere(np.isnan(values)).tolist():
        raise InputError(f"'{table.path}', {table.describe(row, columns[k])}. Give it a number.")
    for row in np.flatnonzero(values[:, 0] <= 0.0).tolist():
        raise InputError(
            f"'{table.path}', line {table.line(row)}: the duration is {values[row, 0]:g} s. "
            "Give each piece a positive duration, or remove it."
        )
    return values


def _refuse_gaps(table: Table, gaps: Floats) -> None:
    """Offer to bridge gaps only if most pieces join, which shows that they were read rightly."""
    if not (apart := np.flatnonzero(gaps > _GAP)).size:
        return
    problem = (
        f"line {table.line(apart[0] + 1)}: the piece starts {gaps[apart[0]]:.3g} m from where the "
        f"one on line {table.line(apart[0])} ends."
    )
    if 2 * len(apart) < len(gaps):
        raise OpenQuestionError(
            f"On {problem} Mend the pieces, or bridge the gaps with straight lines. There is a gap "
            f"at {len(apart):,} of {len(gaps):,} joints, of up to {gaps.max():.3g} m.",
            gaps="bridge",
        )
    raise InputError(
        f"'{table.path}', {problem} Check that no piece is missing, that t starts from 0 in each, "
        "and that the coefficients have all their digits."
    )


def _sample(table: Table, pieces: Floats) -> Floats:
    """Return points along the pieces. A chord over a time h sags by at most |p''| h² / 8."""
    bends, sharpest = polyder(pieces, 2), np.zeros(pieces.shape[1])
    for time in np.linspace(0.0, 1.0, 65):
        sharpest = np.maximum(sharpest, np.linalg.norm(polyval(time, bends), axis=1))
    chords = np.ceil(np.sqrt(sharpest / (8.0 * _SAG))).clip(min=1.0)
    if not (chords + 1.0).sum() <= MAX_ROWS:
        raise InputError(
            f"'{table.path}' needs over {MAX_ROWS:,} waypoints, most of all for line "
            f"{table.line(chords.argmax())}. Check that piece, or split the file."
        )
    return np.concatenate(
        [
            polyval(np.linspace(0.0, 1.0, int(count) + 1), pieces[:, k]).T
            for k, count in enumerate(chords)
        ]
    )


@np.errstate(over="ignore", invalid="ignore")
def sample_route(table: Table, terms: Terms, options: TableOptions) -> Floats:
    """Return waypoints (K, 2) in metres, so close together that they follow the curve."""
    for key in ("crs", "to_crs", "crop", "angle_unit"):
        if getattr(options, key) is not None:
            raise InputError(f"'{table.path}' has polynomials, which take no {key}. Leave it out.")
    values, unit = _values(table, terms), options.position_unit or terms.x[0].unit or "m"
    pieces = METRES_PER_UNIT[unit] * _pieces(values, terms)
    if not options.gaps:
        _refuse_gaps(table, _gaps(pieces))
    table.notes.append(
        f"Its {len(values):,} rows are polynomial pieces in {unit}, which last "
        f"{values[:, 0].sum():g} s. Their x and y are sampled; z, yaw and the timing are not used."
    )
    return _sample(table, pieces)
