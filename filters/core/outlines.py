"""Reading the outlines that users give, and cutting them into the convex pieces that kernels need.

shapely is imported only for an outline that is not convex, so that other programs start faster.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.validation import as_list, as_rows

_Side = tuple[complex, complex]  # from one corner to the next
_STRAIGHT = 1e-6  # (rad) a corner that turns by less than this is in line with its neighbours
_ROUNDING = 0.015  # (m) how deep a dent can be that comes from writing corners to a centimetre


def as_outline(what: str, value: Any) -> Floats:
    """Return an outline's corners (K, 2), with none repeated in a row."""
    given = as_rows(what, value, ("x", "y"))
    # Rolling also compares the first corner with the last, which may repeat it.
    corners = given[(given != np.roll(given, 1, axis=0)).any(axis=1)]
    if len(corners) < 2:
        raise InputError(
            f"{what} has no length. Give a line's two ends, or an outline's corners in order."
        )
    return corners


def as_shapes(what: str, value: Any) -> list[Any]:
    """Return the entries of a list of polygons, and refuse a polygon that is not in a list."""
    shapes = as_list(what, value, "a list of polygons, each as rows of x and y")
    first = shapes[0] if shapes else None
    if isinstance(first, list | np.ndarray) and [*map(np.isscalar, first[:3])] == [True, True]:
        raise InputError(
            f"{what} must be a list of polygons, each as rows of x and y. Put one in a list too."
        )
    return shapes


def _turns(corners: Floats) -> Floats:
    """Return by how much (rad) the outline turns left at each corner."""
    sides = (np.roll(corners, -1, axis=0) - corners) @ [1.0, 1.0j]
    return np.angle(sides / np.roll(sides, 1))


def _signed_area(corners: Floats) -> float:
    (x, y), (next_x, next_y) = corners.T, np.roll(corners, -1, axis=0).T
    return 0.5 * float((x * next_y - next_x * y).sum())


def _anticlockwise(ring: Any) -> Floats:
    """Return the corners of one of shapely's rings."""
    return np.array(ring.coords)[:-1][:: 1 if ring.is_ccw else -1]


def _merged(triangles: list[Floats]) -> list[Floats]:
    """Join anticlockwise pieces across each side that they share, wherever the result is convex.

    This is Hertel and Mehlhorn's method. It leaves at most four times the least number of pieces.
    """
    following: dict[_Side, complex] = {}  # for each side of a piece, the corner after it
    preceding: dict[_Side, complex] = {}
    for triangle in triangles:
        a, b, c = (complex(*corner) for corner in triangle)
        following |= {(a, b): c, (b, c): a, (c, a): b}
        preceding |= {(a, b): c, (b, c): a, (c, a): b}
    for a, b in sorted(following, key=lambda side: -abs(side[1] - side[0])):
        if (a, b) not in following or (b, a) not in following:
            continue
        joints = (preceding[a, b], a, following[b, a]), (preceding[b, a], b, following[a, b])
        if all(0.0 <= np.angle((z - y) / (y - x)) + 1e-12 < math.pi for x, y, z in joints):
            del following[a, b], following[b, a]
            for x, y, z in joints:
                following[x, y], preceding[y, z] = z, x
    pieces = []
    while following:
        side, corners = next(iter(following)), []
        while side in following:
            corners.append((side[0].real, side[0].imag))
            side = side[1], following.pop(side)
        pieces.append(np.array(corners))
    return pieces


def _cut(corners: Floats) -> list[Floats]:
    """Return the convex pieces of an outline that is not convex, or none if it crosses itself."""
    import shapely

    origin = corners[0]  # shapely then sees small numbers, on any map
    ring = shapely.LinearRing(corners - origin)
    hull = ring.convex_hull.exterior
    if hull.buffer(_ROUNDING).covers(ring) and ring.buffer(_ROUNDING).covers(hull):
        return [_anticlockwise(hull) + origin]
    shape = shapely.make_valid(shapely.Polygon(ring))
    if abs(shape.area - abs(_signed_area(corners - origin))) > _ROUNDING**2:
        return []
    pieces: list[Floats] = []
    for part in shapely.get_parts(shapely.get_parts(shape)):
        if part.area > 0.0:
            triangles = shapely.constrained_delaunay_triangles(part).geoms
            pieces += _merged([_anticlockwise(triangle.exterior) for triangle in triangles])
        else:  # where the outline goes out and comes back along the same line
            points = shapely.get_coordinates(part)
            pieces += list(np.stack([points[:-1], points[1:]], axis=1))
    return [piece + origin for piece in pieces]


def convex_pieces(what: str, corners: Floats) -> list[Floats]:
    """Return convex, anticlockwise pieces that cover an outline, which may go round either way.

    Corners that are all in line make one piece of two corners. An outline that is convex but for
    the rounding of its corners makes one piece too: its convex hull.
    """
    pieces = _pieces_of(corners.astype(np.float64).tobytes())
    if not pieces:
        raise InputError(f"{what} crosses itself. List its corners in order around it.")
    return pieces


@lru_cache(maxsize=4096)  # an adapter gives the same outlines again at every step
def _pieces_of(numbers: bytes) -> list[Floats]:
    corners = np.frombuffer(numbers).reshape(-1, 2).copy()
    turns = _turns(corners)
    if np.abs(np.sin(turns)).max() < _STRAIGHT:
        places = (corners - corners[0]) @ (corners[1] - corners[0])
        return [corners[[places.argmin(), places.argmax()]]]
    sense = 1 if turns.sum() > 0.0 else -1
    once_round = abs(sense * turns.sum() - 2.0 * math.pi) < 0.1
    if once_round and (sense * turns).min() >= -_STRAIGHT and np.abs(turns).max() < math.pi:
        return [np.ascontiguousarray(corners[::sense])]
    return _cut(corners)
