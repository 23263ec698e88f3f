"""Leading a drone back when trees stand between it and the team.

The ellipse pulls along a straight line, which can pin a drone that has fallen outside against a
row of trunks. The target's own trail is a way through: the drone heads for the newest point of it
that it can reach in a straight line, as far as the trees that it senses tell.
"""

from typing import NamedTuple

import numpy as np

from mrope_env.filters.ellipse import shape_of
from mrope_env.filters.jit import Floats, Ints, inner, kernel
from mrope_env.filters.plane import (
    Vec,
    apply,
    at,
    dot,
    inverse,
    nearest_on_segment,
    norm,
    put,
    scale,
    sub,
    unit,
)
from mrope_env.filters.sensing import TreeGrid, trees_near
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import FilterStatus

_SPACING = 0.15  # (m) between points of the trail
_LENGTH = 128  # points
_OUTSIDE = 0.15  # (m) beyond the rim, from which a drone counts as outside
_GRAZING = 0.03  # (m) of the gap that a straight line may cut; the guard slides round that
_GAIN = 5.0  # (1/s) on the velocity error
_REGROUPING = int(FilterStatus.REGROUPING)


class Trail(NamedTuple):
    """Where each view has seen the target, in a ring buffer."""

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
def _is_clear(position: Vec, goal: Vec, trees: Floats, gap: float) -> bool:
    for m in range(len(trees)):
        miss = nearest_on_segment(sub(position, at(trees, m)), sub(goal, at(trees, m)))
        if dot(miss, miss) < (trees[m, 2] + gap - _GRAZING) ** 2:
            return False
    return True


@inner
def _head_for(offset: Vec, velocity: Vec, limits: Limits) -> Vec:
    """Return the input towards a point at full speed. The guard does any braking."""
    heading = unit(offset)
    speed = limits.max_speed / max(abs(heading[0]), abs(heading[1]))
    u = scale(min(_GAIN, 1.0 / limits.dt), sub(scale(speed, heading), velocity))
    return scale(limits.max_acceleration / max(abs(u[0]), abs(u[1]), limits.max_acceleration), u)


@inner
def _extend(trail: Trail, world: int, view: int, target: Vec) -> None:
    points, count = trail.points[world, view], trail.counts[world, view]
    if count == 0 or norm(sub(target, at(points, (count - 1) % _LENGTH))) >= _SPACING:
        put(points, count % _LENGTH, target)
        trail.counts[world, view] += 1


@kernel
def regroup(
    positions: Floats,
    velocities: Floats,
    paths: Floats,
    ellipses: Floats,
    grid: TreeGrid,
    limits: Limits,
    trail: Trail,
    inputs: Floats,
    status: Ints,
    sensed: Floats,
) -> None:
    """Extend the trail, and replace and flag the input of each drone that is cut off.

    Args:
        positions: (W, N, 2) (m).
        velocities: (W, N, 2) (m/s).
        paths: (W, V, >= 1, 2) starts with the target's position (m).
        ellipses: (W, V', >= 1, 5) starts with the present ellipse.
        grid: The trees.
        limits: The drones' limits.
        trail: Changed in place.
        inputs: (W, N, 2) (m/s^2), changed in place.
        status: (W, N) flags, added to.
        sensed: (M + 1, 3) scratch.
    """
    for world in range(len(positions)):
        for view in range(paths.shape[1]):
            _extend(trail, world, view, at(paths[world, view], 0))
        for drone in range(positions.shape[1]):
            position, view = at(positions[world], drone), drone % paths.shape[1]
            if not _is_outside(position, ellipses[world, drone % ellipses.shape[1], 0]):
                continue
            trees = sensed[: trees_near(grid, world, position, limits.sensing_range, sensed)]
            if _is_clear(position, at(paths[world, view], 0), trees, limits.obstacle_gap):
                continue
            count = trail.counts[world, view]
            for index in range(count - 1, max(count - _LENGTH, 0) - 1, -1):
                goal = at(trail.points[world, view], index % _LENGTH)
                if _is_clear(position, goal, trees, limits.obstacle_gap):
                    velocity = at(velocities[world], drone)
                    put(inputs[world], drone, _head_for(sub(goal, position), velocity, limits))
                    status[world, drone] |= _REGROUPING
                    break
