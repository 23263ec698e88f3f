"""Obstacle compression: one safe ellipse for each point of the target's path over the horizon.

An ellipse is the set {B r + c : |r| <= 1}, stored as a row (B_xx, B_xy, B_yy, c_x, c_y) in metres.
It is already shrunk, so that a drone whose centre is inside touches nothing. The exceptions are
flagged: an ellipse in too narrow a gap, and one that was enlarged to hold a large team.
"""

import math
from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.grid import ObstacleGrid, discs_near
from mrope_env.filters.core.jit import Floats, Ints, inner, kernel
from mrope_env.filters.core.pipeline import Range, Stage, Stages, stage
from mrope_env.filters.core.vectors import Vec, at, dot, norm, put, smallest_eigenvalue, sub, unit
from mrope_env.filters.ellipse.fit import EllipseWork, ellipse_work, fit_ellipse, shape_of
from mrope_env.filters.settings import FilterSettings, Limits, Walls
from mrope_env.filters.status import FilterStatus

FIXED_PLANES = 12  # at most: the octagon and the walls
THINNEST = 0.01  # least semi-axis, and least distance from the target to a half-plane (m)
_DIAGONAL = math.sqrt(0.5)
_SIDES = ((-1.0, 0.0), (1.0, 0.0), (0.0, -1.0), (0.0, 1.0))
_NARROW_GAP = int(FilterStatus.NARROW_GAP)
_OVERFLOWING = int(FilterStatus.OVERFLOWING)
_NOT_CONVERGED = int(FilterStatus.NOT_CONVERGED)


class EllipseRules(NamedTuple):
    """What shapes an ellipse, besides the trees."""

    beta_area: float
    beta_centre: float
    bound: float  # inradius of the octagon around the target (m)
    shrink: float  # what a drone's centre must keep clear of any half-plane (m)
    walls: Walls
    least_radius: float = 0.0  # the radius of a disc with as much area as the team needs (m)


def ellipse_rules(
    settings: FilterSettings, limits: Limits, n_drones: int, guarded: bool = True
) -> EllipseRules:
    """Collect the rules for a team. An ellipse may cover trunks only if the mode is guarded."""
    return EllipseRules(
        settings.beta_area,
        settings.beta_centre,
        settings.octagon_radius(n_drones),
        limits.obstacle_gap,
        limits.walls,
        settings.team_radius(n_drones) * guarded,
    )


@kernel
def tree_reach(rules: EllipseRules) -> float:
    """Return the octagon's circumradius (m). A tree further from the target has no effect."""
    return rules.bound / math.cos(math.pi / 8)


@kernel
def write_planes(planes: Floats, target: Vec, trees: Floats, rules: EllipseRules) -> int:
    """Write the half-planes a . (p - target) <= b, and count them.

    First come the octagon's sides, and then the walls that cut the octagon. Last, each of ``trees``
    (M, 3) gives its tangent that faces the target. A polygon is passed as a disc whose tangent is a
    supporting line of the polygon.

    If the target is at or inside an obstacle, b is ``THINNEST``, so that an ellipse still exists.
    ``store_shrunk`` then reports a narrow gap.
    """
    count = 8
    for side, a in enumerate(_SIDES):
        to_wall = (a[0] + a[1]) * rules.walls[side] - dot(a, target)
        put(planes, side, a)
        put(planes, 4 + side, (_DIAGONAL * (a[0] - a[1]), _DIAGONAL * (a[0] + a[1])))
        put(planes, count, a)
        planes[side, 2] = planes[4 + side, 2] = rules.bound
        planes[count, 2] = max(to_wall, THINNEST)
        count += to_wall < rules.bound
    for m in range(len(trees)):
        offset = sub(at(trees, m), target)
        put(planes, count + m, unit(offset))
        planes[count + m, 2] = max(norm(offset) - trees[m, 2], THINNEST)
    return count + len(trees)


@kernel
def store_shrunk(x: Floats, target: Vec, rules: EllipseRules, ellipse: Floats) -> int:
    """Scale the fitted B by 1 - shrink / (its minor semi-axis) into ``ellipse`` (5,).

    If that leaves less area than the team needs, add the t I for which det(B + t I) is enough.

    Returns:
        The narrow-gap flag if nothing is left but a sliver, and the overflowing flag if t > 0.
    """
    minor, shrink = smallest_eigenvalue(shape_of(x)), rules.shrink
    for i in range(3):
        ellipse[i] = x[i] * max(minor - shrink, THINNEST) / minor
    ellipse[3], ellipse[4] = target[0] + x[3], target[1] + x[4]
    mean = 0.5 * (ellipse[0] + ellipse[2])
    lacking = max(rules.least_radius**2 - ellipse[0] * ellipse[2] + ellipse[1] ** 2, 0.0)
    for i in (0, 2):
        ellipse[i] += lacking / (math.sqrt(mean * mean + lacking) + mean)
    return _NARROW_GAP * (minor <= shrink) | _OVERFLOWING * (lacking > 0.0)


@inner
def compress(
    target: Vec, trees: Floats, rules: EllipseRules, work: EllipseWork, ellipse: Floats
) -> int:
    """Fit and shrink the ellipse (5,) around the target among ``trees`` (M, 3); return flags."""
    count = write_planes(work.planes, target, trees, rules)
    converged = fit_ellipse(work, count, rules.beta_area, rules.beta_centre)
    flags = store_shrunk(work.x, target, rules, ellipse)
    return flags if converged else flags | _NOT_CONVERGED


class Corridor(NamedTuple):
    """Ellipses along the horizon. V is 1 when the team shares a view, and else N."""

    targets: Floats  # (W, V, T + 1, 2) the point that each ellipse was fitted to (m), or NaN
    ellipses: Floats  # (W, V, T + 1, 5)
    flags: Ints  # (W, V, T + 1)


def empty_corridor(n_worlds: int, n_views: int, horizon: int) -> Corridor:
    """Allocate a corridor with no ellipse fitted yet."""
    shape = (n_worlds, n_views, horizon + 1)
    return Corridor(np.full((*shape, 2), np.nan), np.zeros((*shape, 5)), np.zeros(shape, np.int64))


@stage
def _update_corridor(
    worlds: Range,
    paths: Floats,
    grid: ObstacleGrid,
    rules: EllipseRules,
    corridor: Corridor,
    work: EllipseWork,
) -> None:
    """Fit ellipses along ``paths`` (W, 1 or V, >= T + 1, 2), reusing those of the step before.

    The grid has the obstacles of each world, or else those of each view of each world.
    """
    n_worlds, n_views, n_stages = corridor.flags.shape
    for world in range(worlds[0], worlds[1]):
        for view in range(n_views):
            slot = world if len(grid.trees) == n_worlds else world * n_views + view
            fitted, flags = corridor.targets[world, view], corridor.flags[world, view]
            ellipses, path = corridor.ellipses[world, view], paths[world, view % paths.shape[1]]
            for k in range(n_stages):
                target = at(path, k)
                if at(fitted, k) == target:
                    continue
                if k + 1 < n_stages and at(fitted, k + 1) == target:
                    flags[k] = flags[k + 1]
                    for i in range(5):
                        ellipses[k, i] = ellipses[k + 1, i]
                else:
                    count = discs_near(grid, slot, target, tree_reach(rules))
                    flags[k] = compress(target, grid.near[:count], rules, work, ellipses[k])
                put(fitted, k, target)


class SharedCompression:
    """One node that knows every tree fits the ellipses and hands them to the whole team."""

    def __init__(self, rules: EllipseRules, n_worlds: int, horizon: int, views: int = 1) -> None:
        self.rules = rules
        self.corridor = empty_corridor(n_worlds, views, horizon)
        self._work = ellipse_work(0)

    def forget(self, world: int) -> None:
        """Drop a world's ellipses, because its trees have changed."""
        self.corridor.targets[world] = np.nan

    def stages(self, paths: Floats, grid: ObstacleGrid, positions: Floats | None = None) -> Stages:
        """Bring ``corridor`` up to date along ``paths`` (W, V, >= T + 1, 2)."""
        n_worlds, n_views, n_stages = self.corridor.flags.shape
        if n_views != (needed := max(paths.shape[1], len(grid.trees) // n_worlds)):
            self.corridor = empty_corridor(n_worlds, needed, n_stages - 1)
        if len(self._work.planes) < FIXED_PLANES + len(grid.near):
            self._work = ellipse_work(FIXED_PLANES + len(grid.near))
        yield self._fit(paths, grid)

    def _fit(self, paths: Floats, grid: ObstacleGrid) -> Stage:
        return _update_corridor(paths, grid, self.rules, self.corridor, self._work)
