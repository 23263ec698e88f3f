"""The obstacles that are sensed from one point, and questions about them."""

import math
from typing import NamedTuple

from mrope_env.filters.core.grid import ObstacleGrid, trees_near
from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.polygons import (
    Polygons,
    corners_of,
    is_near,
    outward,
    passing_distance,
)
from mrope_env.filters.core.vectors import Vec, at, dot, nearest_on_segment, norm, sub, unit


class View(NamedTuple):
    """The obstacles of one world that are within reach of an eye."""

    eye: Vec
    reach: float  # (m)
    trees: Floats  # (M, 3) those in reach
    polygons: Polygons  # of every world, in reach or not
    world: int


@inner
def look(grid: ObstacleGrid, world: int, eye: Vec, reach: float, scratch: Floats) -> View:
    """Return a view, whose trees are held in ``scratch``."""
    trees = scratch[: trees_near(grid, world, eye, reach, scratch)]
    return View(eye, reach, trees, grid.polygons, world)


@inner
def senses(view: View, k: int) -> bool:
    """Say whether polygon k is in reach."""
    return is_near(view.polygons, view.world, k, view.eye, view.reach)


@inner
def is_clear(view: View, goal: Vec, gap: float) -> bool:
    """Say whether the line from the eye to a goal keeps ``gap`` (m) from every obstacle."""
    eye, trees = view.eye, view.trees
    for m in range(len(trees)):
        miss = nearest_on_segment(sub(eye, at(trees, m)), sub(goal, at(trees, m)))
        if dot(miss, miss) < (trees[m, 2] + gap) ** 2:
            return False
    if not view.polygons.discs.shape[1]:
        return True
    return passing_distance(view.polygons, view.world, eye, goal, view.reach) > gap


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
    for k in range(table.discs.shape[1]):
        if is_near(table, view.world, k, point, min(least, view.reach)) and senses(view, k):
            away, least = outward(corners_of(table, view.world, k), point)
    return unit(away), least
