"""The exact projection of a point onto an intersection of half-planes, in two variables."""

import math

from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.vectors import Vec, along, at, clip, dot

TOLERANCE = 1e-10  # by how much a row may be missed, in the units of the point


@inner
def floor_of(rows: Floats, i: int, effort: float) -> float:
    """Return row i's bound. A positive bound, which shuts out the origin, is scaled by effort."""
    return rows[i, 2] * effort if rows[i, 2] > 0.0 else rows[i, 2]


@inner
def project(wish: Vec, rows: Floats, count: int, effort: float) -> tuple[Vec, bool]:
    """Solve min |d - wish| subject to w_i . d >= b_i, and say whether the rows can be met.

    Rows are taken one by one. When the optimum so far misses row i, the new optimum lies on that
    row's line, where the earlier rows leave an interval. The result is then checked against all.

    Args:
        wish: The point to project.
        rows: (R, 3) unit normal w and bound b of each half-plane.
        count: How many rows are in use.
        effort: Factor in [0, 1] on the positive bounds. At 0 the origin meets every row.
    """
    d = wish
    for i in range(count):
        normal, bound = at(rows, i), floor_of(rows, i, effort)
        if dot(normal, d) >= bound - 0.5 * TOLERANCE:
            continue
        foot = along(wish, bound - dot(normal, wish), normal)
        tangent = (-normal[1], normal[0])
        low, high = -math.inf, math.inf
        for j in range(i):
            slope = dot(at(rows, j), tangent)
            shortfall = floor_of(rows, j, effort) - 0.5 * TOLERANCE - dot(at(rows, j), foot)
            if slope > 0.0:
                low = max(low, shortfall / slope)
            elif slope < 0.0:
                high = min(high, shortfall / slope)
        d = along(foot, clip(0.0, low, high), tangent)
    met = True
    for i in range(count):
        met &= dot(at(rows, i), d) >= floor_of(rows, i, effort) - TOLERANCE
    return d, met
