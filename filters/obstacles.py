"""Reading one world's trees, polygons and movers, as users give them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.outlines import as_outline, as_shapes, convex_pieces
from mrope_env.filters.core.validation import as_discs, as_floats, check_choice

_SHAPE_KEYS = ("corners", "bottom", "top")
_ROW = (list, tuple, np.ndarray)


def _check_heights(what: str, bottoms: Floats, tops: Floats) -> None:
    """Refuse an empty range of heights. A top that equals its bottom is allowed, as a sheet."""
    wrong = np.flatnonzero(~((bottoms <= tops) & (bottoms < np.inf) & (tops > -np.inf)))
    if wrong.size:
        raise InputError(
            f"{what.format(wrong[0])} has its top at {tops[wrong[0]]:g} m and its bottom at "
            f"{bottoms[wrong[0]]:g} m. Give the bottom first, and a top that is not below it."
        )


def _with_heights(
    what: str, value: Any, columns: tuple[str, ...], heights: dict[str, float]
) -> Floats:
    """Return rows of ``columns``, a radius and ``heights``, with defaults for missing heights."""
    short, defaults = len(columns) + 1, list(heights.values())
    if isinstance(value, list | tuple) and all(isinstance(row, _ROW) for row in value):
        value = [[*row, *defaults] if len(row) == short else row for row in value]
    rows = as_floats(what, value)
    if rows.size and (rows.ndim != 2 or rows.shape[1] not in (short, short + len(heights))):
        raise InputError(
            f"{what} must be rows of ({', '.join(columns)}, radius), each of which may go on with "
            f"({', '.join(heights)}); got shape {rows.shape}."
        )
    if rows.size and rows.shape[1] > short:
        as_discs(what, rows[:, :short], columns)
        return rows
    rows = as_discs(what, rows, columns)
    return np.hstack([rows, np.broadcast_to(defaults, (len(rows), len(defaults)))])


def as_trees(what: str, value: Any) -> Floats:
    """Return rows (M, 5) of x, y, radius, bottom and top."""
    trees = _with_heights(what, value, ("x", "y"), {"bottom": -np.inf, "top": np.inf})
    _check_heights(f"Row {{}} of {what}", trees[:, 3], trees[:, 4])
    return trees


def as_movers(what: str, value: Any) -> Floats:
    """Return rows (K, 6) of x, y, vx, vy, radius and top."""
    movers = _with_heights(what, value, ("x", "y", "vx", "vy"), {"top": np.inf})
    if np.isnan(movers[:, 5]).any():
        raise InputError(f"A top among {what} is NaN. Give a height, or leave it out.")
    return movers


def read_shape(what: str, shape: Any) -> tuple[Floats, float, float]:
    """Return the corners, the bottom and the top of one of ``polygons``."""
    if not isinstance(shape, Mapping):
        return as_outline(what, shape), -np.inf, np.inf
    for key in shape:
        check_choice(f"key of {what}", key, _SHAPE_KEYS)
    if "corners" not in shape:
        raise InputError(f"{what} has no corners. Add them, as rows of x and y.")
    ends = [
        as_floats(f"The {key} of {what}", default if shape.get(key) is None else shape[key])
        for key, default in (("bottom", -np.inf), ("top", np.inf))
    ]
    if ends[0].ndim or ends[1].ndim:
        raise InputError(f"The bottom and the top of {what} must each be one height, in metres.")
    _check_heights(what, ends[0][None], ends[1][None])
    return as_outline(what, shape["corners"]), float(ends[0]), float(ends[1])


def as_polygons(what: str, value: Any) -> tuple[tuple[Floats, ...], Floats]:
    """Return the convex pieces of a list of outlines and lines, and the pieces' tags (P, 3)."""
    pieces, tags = [], []
    for number, shape in enumerate(as_shapes(what, value)):
        corners, bottom, top = read_shape(f"{what}[{number}]", shape)
        for piece in convex_pieces(f"{what}[{number}]", corners):
            pieces.append(piece)
            tags.append((bottom, top, number))
    return tuple(pieces), np.reshape(tags, (-1, 3))
