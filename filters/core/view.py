"""The obstacles that are sensed from one point, and questions about them."""

import math
from typing import NamedTuple

from mrope_env.filters.core.grid import SLOT, ObstacleGrid, trees_near
from mrope_env.filters.core.jit import Floats, inner, kernel
from mrope_env.filters.core.polygons import (
    BOTTOM,
    TOP,
    Polygons,
    corners_of,
    is_near,
    next_around,
    outward,
    parting,
)
from mrope_env.filters.core.vectors import Vec, at, dot, nearest_on_segment, norm, sub, unit

Band = tuple[float, float]  # the lowest and the highest of some heights (m)
ALL_HEIGHTS = (-math.inf, math.inf)


class View(NamedTuple):
    """The obstacles of one world that are within reach of an eye, as seen from above."""

    eye: Vec
    reach: float  # (m)
    trees: Floats  # (M, 4) those in reach
    polygons: Polygons  # of every world, in reach or not
    world: int
    band: Band  # only obstacles that reach into these heights count


@inner
def reaches_into(tag: Floats, band: Band) -> bool:
    """Say whether the obstacle with this tag (3,) has a part within a band of heights."""
    return tag[BOTTOM] < band[1] and tag[TOP] > band[0]


@inner
def band_around(p: Vec, gap: float) -> Band:
    """Return the heights at which an obstacle stops a level flight from p. In the plane, all do.

    A drone that is a whole gap above a top may skim it, so the band is a little narrower than that.
    """
    if len(p) == 2:
        return ALL_HEIGHTS
    return p[-1] - 0.98 * gap, p[-1] + 0.98 * gap


@inner
def look(grid: ObstacleGrid, world: int, eye: Vec, reach: float) -> View:
    """Return the view from ``eye``. It is valid until the next search of the grid."""
    trees = grid.near[: trees_near(grid, world, eye, reach, grid.near)]
    return View(eye, reach, trees, grid.polygons, world, ALL_HEIGHTS)


@inner
def look_within(
    grid: ObstacleGrid, world: int, eye: Vec, reach: float, band: Band, scratch: Floats
) -> View:
    """Return a view of the obstacles in a band of heights. ``scratch`` is (M + 1, 4)."""
    count = 0
    for m in range(trees_near(grid, world, eye, reach, scratch)):
        for column in range(SLOT + 1):
            scratch[count, column] = scratch[m, column]
        count += reaches_into(grid.tags[world, int(scratch[m, SLOT])], band)
    return View(eye, reach, scratch[:count], grid.polygons, world, band)


@inner
def next_in_view(view: View, last: int) -> int:
    """Return the next polygon after ``last`` that may be in the view, or -1."""
    return next_around(view.polygons, view.world, last, view.eye, view.reach)


@inner
def senses(view: View, k: int) -> bool:
    """Say whether polygon k is in the view."""
    near = is_near(view.polygons, view.world, k, view.eye, view.reach)
    return near and reaches_into(view.polygons.tags[view.world, k], view.band)


@inner
def passes_disc(discs: Floats, m: int, a: Vec, b: Vec, gap: float) -> bool:
    """Say whether the line from a to b keeps ``gap`` (m) from disc m of ``discs`` (M, >= 3)."""
    miss, wanted = nearest_on_segment(sub(a, at(discs, m)), sub(b, at(discs, m))), discs[m, 2] + gap
    return dot(miss, miss) >= wanted * abs(wanted)


@inner
def passes_polygon(view: View, k: int, a: Vec, b: Vec, gap: float) -> bool:
    """Say whether the line from a to b keeps ``gap`` (m) from polygon k, if that is in the view."""
    if passes_disc(view.polygons.discs[view.world], k, a, b, gap) or not senses(view, k):
        return True
    return parting(corners_of(view.polygons, view.world, k), a, b)[1] > gap


@kernel
def is_clear_between(view: View, a: Vec, b: Vec, gap: float) -> bool:
    """Say whether the line from a to b keeps ``gap`` (m) from every obstacle."""
    clear = True
    for m in range(len(view.trees)):
        clear = clear and passes_disc(view.trees, m, a, b, gap)
    k = next_in_view(view, -1)
    while clear and k >= 0:
        clear = passes_polygon(view, k, a, b, gap)
        k = next_in_view(view, k)
    return clear


@inner
def is_clear(view: View, goal: Vec, gap: float) -> bool:
    """Say whether the line from the eye to a goal keeps ``gap`` (m) from every obstacle."""
    return is_clear_between(view, view.eye, goal, gap)


@inner
def sees(view: View, target: Vec, view_range: float) -> bool:
    """Say whether a target is within ``view_range`` (m), with no obstacle in between."""
    return norm(sub(target, view.eye)) <= view_range and is_clear(view, target, 0.0)


@inner
def nearest_obstacle(view: View, point: Vec) -> tuple[Vec, float]:
    """Return the unit vector out of the obstacle nearest a point, and the distance (m) to it."""
    away, least, table = (1.0, 0.0), math.inf, view.polygons
    for m in range(len(view.trees)):
        offset = sub(point, at(view.trees, m))
        if norm(offset) - view.trees[m, 2] < least:
            away, least = offset, norm(offset) - view.trees[m, 2]
    k = next_around(table, view.world, -1, point, min(least, view.reach))
    while k >= 0:
        if is_near(table, view.world, k, point, min(least, view.reach)) and senses(view, k):
            away, least = outward(corners_of(table, view.world, k), point)
        k = next_around(table, view.world, k, point, min(least, view.reach))
    return unit(away), least
