"""The least distances along a step, from the bodies' true positions and nothing else."""

import math

from mrope_env.filters.core.cells import Cells, count_around, file_points
from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.polygons import Polygons, passing_distance
from mrope_env.filters.core.vectors import Vec, along, at, dot, nearest_on_segment, norm, put, sub
from mrope_env.filters.settings import Walls


@inner
def travel_of(trace: Floats) -> float:
    """Return how far (m) any point of a trace (S + 1, 2) is from its end."""
    farthest = 0.0
    for k in range(len(trace) - 1):
        offset = sub(at(trace, k), at(trace, len(trace) - 1))
        farthest = max(farthest, dot(offset, offset))
    return math.sqrt(farthest)


@inner
def _swept(trace: Floats, other: Floats, moving: int) -> float:
    """Return the least distance to another trace (``moving`` = 1), or to its first row (0)."""
    least = math.inf
    before: Vec = sub(at(trace, 0), at(other, 0))
    for k in range(1, len(trace)):
        after = sub(at(trace, k), at(other, moving * k))
        nearest = nearest_on_segment(before, after)
        least, before = min(least, dot(nearest, nearest)), after
    return math.sqrt(least)


@inner
def drone_distances(
    traces: Floats, ranges: Vec, cells: Cells, ends: Floats, travel: Floats, least: Floats
) -> None:
    """Write each drone's least distance to any other (N,), from ``traces`` (N, S + 1, 2).

    One may be given as infinite if it is over the first of ``ranges`` (m) in a large team, or over
    the second in any. ``ends`` (N, 2) is scratch.
    """
    end, farthest = traces.shape[1] - 1, 0.0
    for i in range(len(traces)):
        least[i], travel[i] = math.inf, travel_of(traces[i])
        farthest = max(farthest, travel[i])
        put(ends, i, at(traces[i], end))
    file_points(cells, ends, ranges[0] + 2.0 * farthest, (0.0, 0.0))
    for i in range(len(traces)):
        for slot in range(count_around(cells, at(ends, i))):
            j = cells.found[slot]
            apart = sub(at(ends, i), at(ends, j))
            matters = min(max(least[i], least[j]), ranges[1]) + travel[i] + travel[j]
            if j < i and dot(apart, apart) < matters * matters:
                distance = _swept(traces[i], traces[j], 1)
                least[i], least[j] = min(least[i], distance), min(least[j], distance)


@inner
def bark_distance(trace: Floats, travel: float, trees: Floats) -> float:
    """Return the least distance from a trace (S + 1, 2) to the bark of ``trees`` (M, 3)."""
    least, end = math.inf, at(trace, len(trace) - 1)
    for m in range(len(trees)):
        if norm(sub(end, at(trees, m))) - trees[m, 2] - travel < least:
            least = min(least, _swept(trace, trees[m:], 0) - trees[m, 2])
    return least


@inner
def polygon_distance(trace: Floats, polygons: Polygons, world: int, reach: float) -> float:
    """Return the least distance from a trace (S + 1, 2) to the polygons within ``reach`` (m)."""
    least = math.inf
    for k in range(1, len(trace) if polygons.discs.shape[1] else 0):
        least = min(least, passing_distance(polygons, world, at(trace, k), at(trace, k - 1), reach))
    return least


@inner
def walker_distance(trace: Floats, walker: Floats, dt: float) -> float:
    """Return how near (m) a trace (S + 1, 2) came to the side of a walker (5,) in the step."""
    last, least, velocity = len(trace) - 1, math.inf, (walker[2], walker[3])
    before = sub(at(trace, 0), along((walker[0], walker[1]), -dt, velocity))
    for k in range(1, last + 1):
        after = sub(at(trace, k), along((walker[0], walker[1]), (k / last - 1.0) * dt, velocity))
        least, before = min(least, norm(nearest_on_segment(before, after))), after
    return least - walker[4]


@inner
def wall_distance(trace: Floats, walls: Walls) -> float:
    """Return the least distance from a trace (S + 1, 2) to a wall; negative outside."""
    least = math.inf
    for k in range(len(trace)):
        x, y = at(trace, k)
        least = min(least, x - walls[0], walls[1] - x, y - walls[2], walls[3] - y)
    return least
