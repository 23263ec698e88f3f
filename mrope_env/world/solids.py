"""Distances and lines of sight among upright obstacles. In the plane, heights do not count."""

import math

import numpy as np

from mrope_env.filters.core.grid import SLOT, ObstacleGrid, discs_near, heights_of
from mrope_env.filters.core.jit import Floats, allocating, inner, slicing
from mrope_env.filters.core.polygons import corners_of
from mrope_env.filters.core.vectors import Vec, at, clip, dot, norm, point, scale, sub, unit
from mrope_env.filters.core.view import Band, is_clear, look
from mrope_env.filters.guard.shapes import Prism, past_prism

Box = tuple[float, ...]  # x_min, x_max, y_min, y_max, and in space the floor and the ceiling (m)
_MARKER = 0.1  # (m) the height at which a drone looks for the target


@inner
def to_cylinder(centre: Vec, radius: float, heights: Band, p: Vec) -> tuple[Vec, float]:
    """Return the offset from p to a cylinder's nearest point, and the distance: negative inside."""
    inward = sub(centre, p[:2])
    side = norm(inward) - radius
    if len(p) == 2:
        return scale(side, unit(inward)), side
    rise = clip(p[2], heights[0], heights[1]) - p[2]
    side = side if rise == 0.0 else max(side, 0.0)
    x, y = scale(side, unit(inward))
    return (x, y, rise), side if rise == 0.0 else norm((side, rise))


@inner
def to_found(grid: ObstacleGrid, world: int, m: int, p: Vec) -> tuple[Vec, float]:
    """Return ``to_cylinder`` for row m of the obstacles that ``discs_near`` found around p."""
    heights = heights_of(grid, world, grid.near[m, SLOT])
    return to_cylinder(at(grid.near, m), grid.near[m, 2], heights, p)


@inner
def to_walker(walkers: Floats, k: int, p: Vec) -> tuple[Vec, float]:
    """Return ``to_cylinder`` for row k of ``walkers`` (K, 5 or 6). In 3D a row ends in the top."""
    return to_cylinder(at(walkers, k), walkers[k, 4], (-math.inf, walkers[k, -1]), p)


@slicing
def prism_found(grid: ObstacleGrid, world: int, m: int) -> Prism:
    """Return the whole tree or polygon of row m of the last search."""
    slot = int(grid.near[m, SLOT])
    bottom, top = heights_of(grid, world, slot)
    if slot >= 0:
        corners, radius = grid.trees[world, slot : slot + 1], grid.trees[world, slot, 2]
    else:
        corners, radius = corners_of(grid.polygons, world, -1 - slot), 0.0
    return Prism(corners, radius, bottom, top)


@inner
def passing_prism(prism: Prism, a: Vec, b: Vec) -> float:
    """Return how near (m) the segment from a to b comes to a prism: at most 0 if it meets it."""
    w, past = past_prism(prism, a, sub(b, a))
    return past + min(dot(w, sub(b, a)), 0.0)


@inner
def inside_by(p: Vec, box: Box) -> float:
    """Return how far (m) a point is from the nearest side of a box: negative outside."""
    least = math.inf
    for axis in range(len(p)):
        least = min(least, p[axis] - box[2 * axis], box[2 * axis + 1] - p[axis])
    return least


@inner
def in_sight(grid: ObstacleGrid, world: int, eye: Vec, target: Vec, reach: float) -> bool:
    """Say whether no obstacle hides a target on the ground, which is within ``reach`` (m)."""
    clear = is_clear(look(grid, world, eye[:2], reach), target, 0.0)
    if len(eye) == 2:
        return clear
    for m in range(0 if clear else discs_near(grid, world, eye[:2], reach)):
        if passing_prism(prism_found(grid, world, m), eye, (*target, _MARKER)) <= 0.0:
            return False
    return True


@inner
def clearance_at(p: Vec, grid: ObstacleGrid, world: int, box: Box, cap: float) -> float:
    """Return a point's distance to an obstacle or a side of a box (m), up to ``cap``."""
    least = min(cap, inside_by(p, box))
    for m in range(discs_near(grid, world, p[:2], cap)):
        least = min(least, to_found(grid, world, m, p)[1])
    return least


@allocating
def clearances(points: Floats, grid: ObstacleGrid, world: int, box: Box, cap: float) -> Floats:
    """Return ``clearance_at`` for each of the ``points`` (P, D)."""
    result = np.empty(len(points))
    for i in range(len(points)):
        result[i] = clearance_at(point(points, i, box[::2]), grid, world, box, cap)
    return result
