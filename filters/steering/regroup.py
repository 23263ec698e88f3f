"""Leading a drone back when obstacles stand between it and the team.

The ellipse pulls along a straight line, which can pin a drone that has fallen outside against a
row of trunks. The target's own trail is a way through. So the drone heads for the newest point of
the trail to which it senses no obstacle in a straight line.

Drones that reach a gap abreast can wedge like the stones of an arch. So a stalled drone backs away
from an adjacent one that is further along the trail, which then goes first.
"""

import math
from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.cells import Cells, count_around, empty_cells, file_points
from mrope_env.filters.core.grid import ObstacleGrid
from mrope_env.filters.core.jit import Floats, Ints, inner
from mrope_env.filters.core.pipeline import Range, Stage, stage
from mrope_env.filters.core.vectors import (
    Vec,
    add,
    apply,
    at,
    inverse,
    norm,
    put,
    scale,
    shortened,
    sub,
    unit,
)
from mrope_env.filters.core.view import View, is_clear, look
from mrope_env.filters.ellipse.corridor import Corridor
from mrope_env.filters.ellipse.fit import shape_of
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import BRAKING, FilterStatus, Team

_SPACING = 0.15  # (m) between points of the trail
_LENGTH = 128  # points
_OUTSIDE = 0.15  # (m) beyond the rim, from which a drone counts as outside
# (m) a clear line may cut this far into a gap, or a drone at a trunk would have none.
_GRAZING = 0.03
_STALLED = 0.15  # share of the speed limit
_ADJACENT = 1.25  # drone gaps
_ACROSS = 1.25  # over 1, so that a drone's place in line is taken near where it stands
_GAIN = 5.0  # (1/s) on the velocity error
_REGROUPING = int(FilterStatus.REGROUPING)


class Trail(NamedTuple):
    """The target's past positions, in a ring buffer. V is 1, or N if each drone has its own."""

    points: Floats  # (W, V, L, 2) (m)
    counts: Ints  # (W, V) points added so far


def empty_trail(n_worlds: int, n_views: int) -> Trail:
    """Allocate a trail."""
    return Trail(np.zeros((n_worlds, n_views, _LENGTH, 2)), np.zeros((n_worlds, n_views), np.int64))


@inner
def _is_outside(position: Vec, ellipse: Floats) -> bool:
    offset = sub(position, (ellipse[3], ellipse[4]))
    reach = norm(apply(inverse(shape_of(ellipse)), offset))
    return reach > 1.0 and norm(offset) * (1.0 - 1.0 / reach) > _OUTSIDE


@inner
def _head_for(offset: Vec, velocity: Vec, limits: Limits) -> Vec:
    """Return the input towards a point at full speed. The guard does any braking."""
    heading = unit(offset)
    speed = limits.max_speed / max(abs(heading[0]), abs(heading[1]))
    u = scale(min(_GAIN, 1.0 / limits.dt), sub(scale(speed, heading), velocity))
    return shortened(u, limits.max_acceleration)


@inner
def _extend(trail: Trail, world: int, view: int, target: Vec) -> None:
    points, count = trail.points[world, view], trail.counts[world, view]
    if count == 0 or norm(sub(target, at(points, (count - 1) % _LENGTH))) >= _SPACING:
        put(points, count % _LENGTH, target)
        trail.counts[world, view] += 1


@inner
def _way_back(view: View, points: Floats, count: int, limits: Limits) -> Vec:
    """Return the offset to the trail's newest point with a clear line to it, or zero."""
    for index in range(count - 1, max(count - _LENGTH, 0) - 1, -1):
        if is_clear(view, at(points, index % _LENGTH), limits.obstacle_gap - _GRAZING):
            return sub(at(points, index % _LENGTH), view.eye)
    return 0.0, 0.0


@inner
def _place_in_line(position: Vec, points: Floats, count: int) -> tuple[float, Vec]:
    """Return a point's distance (m) from the target by way of the trail, and a direction.

    The direction is the unit vector backwards along the trail, where the point joins it. Going
    across to the trail counts for a little more than going along it.
    """
    least, backwards, along_trail = math.inf, (0.0, 0.0), 0.0
    for index in range(count - 1, max(count - _LENGTH, 0), -1):
        point = at(points, index % _LENGTH)
        leg = sub(at(points, (index - 1) % _LENGTH), point)
        distance = along_trail + _ACROSS * norm(sub(position, point))
        if distance < least:
            least, backwards = distance, unit(leg)
        along_trail += norm(leg)
    return least, backwards


@inner
def _give_way(
    drone: int, cells: Cells, positions: Floats, points: Floats, count: int, limits: Limits
) -> Vec:
    """Return the direction away from any adjacent drone that is ahead in line, or zero."""
    position, way = at(positions, drone), (0.0, 0.0)
    reach = min(_ADJACENT * limits.drone_gap, limits.sensing_range)
    place, backwards = _place_in_line(position, points, count)
    for slot in range(count_around(cells, position)):
        other = cells.found[slot]
        away = sub(position, at(positions, other))
        above = positions[other, -1] - positions[drone, -1] if len(limits.squash) == 3 else 0.0
        if 0.0 < norm(away) < reach and abs(above) < reach:
            other_place, _ = _place_in_line(at(positions, other), points, count)
            if other_place < place or (other_place == place and other < drone):
                way = add(way, add(unit(away), backwards))
    return way


@stage
def _regroup(
    worlds: Range,
    team: Team,
    paths: Floats,
    ellipses: Floats,
    grid: ObstacleGrid,
    limits: Limits,
    trail: Trail,
    cells: Cells,
) -> None:
    """Extend the trail, and replace and flag the input of each drone that is cut off.

    Args:
        worlds: The range.
        team: Its inputs and flags are changed in place.
        paths: (W, V, >= 1, 2) starts with the target's position (m).
        ellipses: (W, V', >= 1, 5) starts with the present ellipse.
        grid: The obstacles.
        limits: The drones' limits.
        trail: Changed in place.
        cells: Scratch.
    """
    for world in range(worlds[0], worlds[1]):
        positions = team.positions[world]
        file_points(cells, positions, _ADJACENT * limits.drone_gap, (0.0, 0.0))
        for view in range(paths.shape[1]):
            _extend(trail, world, view, at(paths[world, view], 0))
        for drone in team.drones:
            position, view = at(positions, drone), drone % paths.shape[1]
            ellipse = ellipses[world, drone % ellipses.shape[1], 0]
            if team.status[world, drone] & BRAKING or not _is_outside(position, ellipse):
                continue
            points, count = trail.points[world, view], trail.counts[world, view]
            velocity, way = at(team.velocities[world], drone), (0.0, 0.0)
            if norm(velocity) < _STALLED * limits.max_speed:
                way = _give_way(drone, cells, positions, points, count, limits)
            if way == (0.0, 0.0):
                around = look(grid, world, position, limits.sensing_range)
                if not is_clear(around, at(paths[world, view], 0), limits.obstacle_gap - _GRAZING):
                    way = _way_back(around, points, count, limits)
            if way != (0.0, 0.0):
                put(team.inputs[world], drone, _head_for(way, velocity, limits))
                team.status[world, drone] |= _REGROUPING


class Regrouping:
    """Keeps the target's trail in each of W worlds, and leads stray drones back along it."""

    def __init__(self, limits: Limits, shape: tuple[int, int]) -> None:
        self._limits, self._cells = limits, empty_cells(shape[1])
        self.trail = empty_trail(shape[0], 1)

    def forget(self, world: int) -> None:
        """Drop a world's trail."""
        self.trail.counts[world] = 0

    def expect(self, paths: Floats) -> None:
        """Make room for as many views as ``paths`` (W, V, K, 2) has."""
        if self.trail.counts.shape != paths.shape[:2]:
            self.trail = empty_trail(*paths.shape[:2])

    def steer(self, team: Team, paths: Floats, corridor: Corridor, grid: ObstacleGrid) -> Stage:
        """Return the stage that leads back the drones cut off from ``paths`` (W, V, K, 2)."""
        self.expect(paths)
        return _regroup(team, paths, corridor.ellipses, grid, self._limits, self.trail, self._cells)
