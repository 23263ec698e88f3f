"""The exact projection of a point onto an intersection of half-spaces, in two or three variables.

Each half-space w . d >= b is one row of an array, and the rows are taken one by one. When the
optimum so far violates a row, the new optimum lies on that row's boundary, which leaves the same
problem with one variable less. With one variable left, the feasible set is an interval.
"""

import math

from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.vectors import Vec, along, clip, cross, dot, norm, point, scale

TOLERANCE = 1e-10  # by how much a row may be missed, in the units of the point
BOUND = 3  # the column of a row that holds b, after its unit normal w
_PARALLEL = 1e-13  # two normals count as parallel if the sine of their angle is below this


@inner
def shortfall_of(rows: Floats, i: int, d: Vec, effort: float) -> float:
    """Return b - w . d for row i, which is positive if d violates the row.

    A positive b excludes d = 0 and so asks for a push. It is first multiplied by ``effort``.
    """
    bound = rows[i, BOUND]
    return (bound * effort if bound > 0.0 else bound) - dot(point(rows, i, d), d)


@inner
def _on_line(foot: Vec, tangent: Vec, rows: Floats, count: int, effort: float) -> Vec:
    """Return the point nearest ``foot``, on the line through it, that meets the first rows."""
    low, high = -math.inf, math.inf
    for j in range(count):
        slope = dot(point(rows, j, foot), tangent)
        shortfall = shortfall_of(rows, j, foot, effort) - 0.5 * TOLERANCE
        if slope > _PARALLEL:
            low = max(low, shortfall / slope)
        elif slope < -_PARALLEL:
            high = min(high, shortfall / slope)
    return along(foot, clip(0.0, low, high), tangent)


@inner
def _on_boundary(wish: Vec, rows: Floats, i: int, effort: float) -> Vec:
    """Return the point nearest the wish, on row i's boundary, that meets the rows before it."""
    normal = point(rows, i, wish)
    d = foot = along(wish, shortfall_of(rows, i, wish, effort), normal)
    if len(wish) == 2:
        return _on_line(foot, (-normal[1], normal[0]), rows, i, effort)
    for j in range(i):
        edge = cross(normal, point(rows, j, wish))
        sine = norm(edge)
        if shortfall_of(rows, j, d, effort) > 0.5 * TOLERANCE and sine > _PARALLEL:
            tangent = scale(1.0 / sine, edge)
            across = (shortfall_of(rows, j, foot, effort) - 0.25 * TOLERANCE) / sine
            d = _on_line(along(foot, across, cross(tangent, normal)), tangent, rows, j, effort)
    return d


@inner
def meets(d: Vec, rows: Floats, first: int, last: int, effort: float) -> bool:
    """Say whether d meets a range of rows. A NaN meets none."""
    met = True
    for i in range(first, last):
        met &= shortfall_of(rows, i, d, effort) <= TOLERANCE
    return met


@inner
def project(wish: Vec, rows: Floats, count: int, effort: float) -> tuple[Vec, bool]:
    """Solve min |d - wish| subject to w_i . d >= b_i, and check the result against every row.

    Args:
        wish: The point to project.
        rows: (R, >= 4) unit normal w, padded to three entries, and bound b of each half-space.
        count: How many rows are in use.
        effort: Factor in [0, 1] on the positive bounds. At 0 the origin meets every row.
    """
    d = wish
    for i in range(count):
        if shortfall_of(rows, i, d, effort) > 0.5 * TOLERANCE:
            d = _on_boundary(wish, rows, i, effort)
    return d, meets(d, rows, 0, count, effort)
