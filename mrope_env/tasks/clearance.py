"""The least distances to other things during a step, from the bodies' true positions alone."""

import math

from mrope_env.filters.core.cells import Cells, count_around, file_points
from mrope_env.filters.core.grid import ObstacleGrid, discs_near
from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.polygons import passing_distance
from mrope_env.filters.core.vectors import (
    Vec,
    along,
    at,
    dot,
    lift,
    nearest_on_segment,
    norm,
    point,
    put,
    sub,
)
from mrope_env.filters.guard.shapes import Prism
from mrope_env.world.solids import Box, inside_by, passing_prism, prism_found, to_found

_STILL = (0.0, 0.0)


@inner
def travel_of(trace: Floats, like: Vec) -> float:
    """Return how far (m) any point of a trace (S + 1, D) is from its end."""
    farthest = 0.0
    for k in range(len(trace) - 1):
        offset = sub(point(trace, k, like), point(trace, len(trace) - 1, like))
        farthest = max(farthest, dot(offset, offset))
    return math.sqrt(farthest)


@inner
def _swept(trace: Floats, other: Floats, moving: int, like: Vec) -> float:
    """Return the least distance to another trace (``moving`` = 1), or to its first row (0)."""
    least = math.inf
    before: Vec = sub(point(trace, 0, like), point(other, 0, like))
    for k in range(1, len(trace)):
        after = sub(point(trace, k, like), point(other, moving * k, like))
        nearest = nearest_on_segment(before, after)
        least, before = min(least, dot(nearest, nearest)), after
    return math.sqrt(least)


@inner
def _swept_prism(trace: Floats, prism: Prism, shift: Vec, like: Vec) -> float:
    """Return the least distance to a prism in space, which has just moved by ``shift`` (m)."""
    least, last, way = math.inf, len(trace) - 1, lift(shift, like)
    for k in range(last):
        before = along(point(trace, k, like), 1.0 - k / last, way)
        after = along(point(trace, k + 1, like), 1.0 - (k + 1) / last, way)
        least = min(least, passing_prism(prism, before, after))
    return least


@inner
def drone_distances(
    traces: Floats,
    ranges: Vec,
    cells: Cells,
    ends: Floats,
    travel: Floats,
    least: Floats,
    like: Vec,
) -> None:
    """Write each drone's least distance to any other (N,), from ``traces`` (N, S + 1, D).

    To save work, a distance may be reported as infinite if it exceeds ``ranges[1]`` (m), or in a
    large team if it exceeds ``ranges[0]``. ``ends`` (N, D) is scratch.
    """
    end, farthest = traces.shape[1] - 1, 0.0
    for i in range(len(traces)):
        least[i], travel[i] = math.inf, travel_of(traces[i], like)
        farthest = max(farthest, travel[i])
        put(ends, i, point(traces[i], end, like))
    file_points(cells, ends, ranges[0] + 2.0 * farthest, like)
    for i in range(len(traces)):
        for slot in range(count_around(cells, point(ends, i, like))):
            j = cells.found[slot]
            apart = sub(point(ends, i, like), point(ends, j, like))
            matters = min(max(least[i], least[j]), ranges[1]) + travel[i] + travel[j]
            if j < i and dot(apart, apart) < matters * matters:
                distance = _swept(traces[i], traces[j], 1, like)
                least[i], least[j] = min(least[i], distance), min(least[j], distance)


@inner
def obstacle_distance(
    trace: Floats, end: Vec, travel: float, reach: float, grid: ObstacleGrid, world: int
) -> float:
    """Return how near (m) a trace (S + 1, D) came to obstacles within ``reach`` of its ``end``."""
    least = math.inf
    for m in range(discs_near(grid, world, end[:2], reach)):
        distance = to_found(grid, world, m, end)[1]
        if len(end) == 3:
            if distance <= reach and distance - travel < least:
                least = min(least, _swept_prism(trace, prism_found(grid, world, m), _STILL, end))
        elif distance - travel < least:
            least = min(least, _swept(trace, grid.near[m:], 0, end) - grid.near[m, 2])
    for k in range(1, len(trace) if len(end) == 2 and grid.polygons.discs.shape[1] else 0):
        chord = at(trace, k), at(trace, k - 1)
        least = min(least, passing_distance(grid.polygons, world, *chord, reach))
    return least


@inner
def _past_side(trace: Floats, walker: Floats, dt: float) -> float:
    """Return how near (m) a trace came to the side of a walker (>= 5,), as seen from above."""
    last, least, velocity = len(trace) - 1, math.inf, (walker[2], walker[3])
    before = sub(at(trace, 0), along((walker[0], walker[1]), -dt, velocity))
    for k in range(1, last + 1):
        after = sub(at(trace, k), along((walker[0], walker[1]), (k / last - 1.0) * dt, velocity))
        least, before = min(least, norm(nearest_on_segment(before, after))), after
    return least - walker[4]


@inner
def walker_distance(trace: Floats, walkers: Floats, dt: float, enough: float, like: Vec) -> float:
    """Return how near (m) a trace (S + 1, D) came to any of the ``walkers`` (K, 5 or 6).

    Where the horizontal distance exceeds ``enough`` (m), it is returned in place of the exact one.
    """
    least = math.inf
    for k in range(len(walkers)):
        distance = _past_side(trace, walkers[k], dt)
        if len(like) == 3:  # noqa: SIM102  (numba prunes this test only if it stands alone)
            if distance < min(least, enough):
                body = Prism(walkers[k : k + 1], walkers[k, 4], -math.inf, walkers[k, 5])
                distance = _swept_prism(trace, body, (dt * walkers[k, 2], dt * walkers[k, 3]), like)
        least = min(least, distance)
    return least


@inner
def wall_distance(trace: Floats, box: Box, like: Vec) -> float:
    """Return the least distance from a trace (S + 1, D) to a side of a box; negative outside."""
    least = math.inf
    for k in range(len(trace)):
        least = min(least, inside_by(point(trace, k, like), box))
    return least
