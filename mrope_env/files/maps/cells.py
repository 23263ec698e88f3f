"""Covering the solid cells of a grid exactly, with few rectangles."""

import math

import numpy as np

from mrope_env.files.maps.model import MAX_CELLS, MAX_PIECES
from mrope_env.files.text import PathLike
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Bools, Floats, Ints

# Obstacles are searched by their axis-aligned bounding boxes. The box of a long, thin, slanted
# rectangle is mostly empty, so such slivers are cut into lengths of this many cells.
_LONGEST_SLIVER = 64


def check_cells(path: PathLike, width: int, height: int) -> None:
    """Refuse a grid that is too large."""
    if width * height > MAX_CELLS:
        raise InputError(
            f"'{path}' has {width:,} x {height:,} cells; the limit is {MAX_CELLS:,}. Crop it, or "
            "lower its resolution."
        )


def _among(values: Ints, others: Ints) -> Bools:
    """Return ``np.isin(values, others)``, faster. ``others`` must be sorted, and none negative."""
    return np.asarray(np.append(others, -1)[others.searchsorted(values)] == values)


def rectangles_of(solid: Bools, path: PathLike) -> Ints:
    """Return rectangles (P, 4) that cover the solid cells.

    Each is its first column, end column, first row and end row, with the ends excluded. A run of
    solid cells in a row extends the rectangle of an equal run in the row before.
    """
    height, width = solid.shape
    found, count = [], 0
    before = since = np.zeros(0, dtype=np.int64)
    for row in range(height + 1):
        edges = np.flatnonzero(np.diff(solid[row : row + 1].ravel(), prepend=False, append=False))
        runs = edges[::2] * (width + 1) + edges[1::2]
        goes_on, is_old = _among(before, runs), _among(runs, before)
        ended = *np.divmod(before[~goes_on], width + 1), since[~goes_on]
        found.append(np.column_stack([*ended, np.full(len(ended[0]), row)]))
        began = np.full(len(runs), row)
        began[is_old] = since[goes_on]
        before, since, count = runs, began, count + int((~is_old).sum())
        if count > MAX_PIECES:
            raise InputError(
                f"The solid cells of '{path}' make over {MAX_PIECES:,} rectangles, which is the "
                "limit. Remove its speckle, crop it, or lower its resolution."
            )
    return np.concatenate(found)


def _shortened(rectangles: Ints, axis: int) -> Ints:
    """Cut the slivers that lie along an axis into shorter ones."""
    sides = np.diff(rectangles)[:, ::2]
    most = np.maximum(sides[:, 1 - axis], _LONGEST_SLIVER)
    counts = -(-sides[:, axis] // most)
    parts, most = rectangles.repeat(counts, axis=0), most.repeat(counts)
    parts[:, 2 * axis] += most * (np.arange(len(parts)) - (counts.cumsum() - counts).repeat(counts))
    parts[:, 2 * axis + 1] = np.minimum(parts[:, 2 * axis + 1], parts[:, 2 * axis] + most)
    return parts


def without_slivers(rectangles: Ints, yaw: float) -> Ints:
    """Return the same cells in shorter rectangles, if the grid is slanted."""
    is_slanted = abs(math.sin(2.0 * yaw)) > 0.02
    return _shortened(_shortened(rectangles, 0), 1) if is_slanted else rectangles


def placed(rectangles: Ints, cell: float, origin: tuple[float, float, float]) -> Floats:
    """Return the corners (P, 4, 2) of rectangles, in a grid whose origin is at x, y and yaw."""
    x, y, yaw = origin
    corners = cell * rectangles[:, [[0, 2], [1, 2], [1, 3], [0, 3]]]
    turn = np.array([[math.cos(yaw), math.sin(yaw)], [-math.sin(yaw), math.cos(yaw)]])
    return np.round(corners.reshape(-1, 2) @ turn + (x, y), 9).reshape(-1, 4, 2)
