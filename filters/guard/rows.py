"""The guard's rows, in two or three dimensions. docs/filter.md has the proof.

The backup input u = -v / tau takes a drone along a straight segment from p to its stop point
q = p + (tau - dt/2) v. With any input written as u = -v / tau + d, one step gives

    p+ = p + (dt - dt^2 / (2 tau)) v + (dt^2 / 2) d        q+ = q + tau dt d

Invariant: the segment from p to q, taken relative to any other drone, obstacle or wall, stays a gap
away from it. Each row w . d >= b keeps that so for one of them, and d = 0 meets them all.
"""

import math
from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.cells import Cells, count_around, empty_cells, file_points
from mrope_env.filters.core.grid import ObstacleGrid, most_discs, trees_near
from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.polygons import corners_of, is_near
from mrope_env.filters.core.vectors import Vec, axis, dot, norm, point, put, scale, sub, times
from mrope_env.filters.guard.projection import BOUND
from mrope_env.filters.guard.shapes import past_point, past_polygon, past_tree
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import Team

PUSH = 0.5  # share of the acceleration limit with which a drone moves back out of a gap
_SLACKEST = -3.5  # times a_max. The limits keep |d| under 2 sqrt(3) a_max, so no lower bound binds.
_FIXED_ROWS = 12  # the input's limits, and the walls


class Space(NamedTuple):
    """The obstacles and the drones' sizes in W worlds, and scratch for one drone at a time."""

    grid: ObstacleGrid
    excess: Floats  # (W, N) each drone's radius, less the one that the limits' gaps count (m)
    reach: Floats  # (W,) the sensing range (m)
    rows: Floats  # (R, 4) unit normal w, padded to three entries, and bound b (m/s^2)
    sensed: Floats  # (M + N, 3) discs
    cells: Cells  # the drones of the world at hand


def make_space(grid: ObstacleGrid, excess: Floats, reach: Floats, axes: int) -> Space:
    """Allocate the scratch for these obstacles and drones."""
    sensed = np.zeros((most_discs(grid) + excess.shape[1], 3))
    rows = np.zeros((_FIXED_ROWS + len(sensed), BOUND + 1))
    return Space(grid, excess, reach, rows, sensed, empty_cells(excess.shape[1], axes))


@inner
def enter_world(world: int, team: Team, space: Space, limits: Limits) -> None:
    """File a world's drones, so that each can find those in range."""
    file_points(space.cells, team.positions[world], space.reach[world], limits.squash)


class Tally(NamedTuple):
    """How far a drone's rows have got."""

    used: int  # rows
    room: float  # the least room (m) over any gap, along the present segments


@inner
def _add_limit_rows(rows: Floats, v: Vec, limits: Limits) -> Tally:
    """Write |u| <= a_max and |v + dt u| <= v_max on each axis, in terms of d."""
    for side in range(2 * len(v)):
        w = axis(side, v)
        least = max(-limits.max_acceleration, (-limits.max_speed - dot(w, v)) / limits.dt)
        put(rows, side, w)
        rows[side, BOUND] = min(least + dot(w, v) / limits.tau, 0.0)
    return Tally(2 * len(v), math.inf)


@inner
def _add_row(
    rows: Floats, tally: Tally, w: Vec, room: float, closing: float, share: float, limits: Limits
) -> Tally:
    """Append g w.d >= -share (w.x - gap) for both ends x of the next segment, as one row.

    Args:
        rows: (R, 4).
        tally: The rows so far.
        w: Unit normal, pointing away from the other body.
        room: w.p - gap for the relative position p (m).
        closing: w.v for the relative velocity v (m/s).
        share: How much of the room this drone may use.
        limits: The drones' limits.
    """
    dt, tau, count = limits.dt, limits.tau, tally.used
    at_stop = room + (tau - 0.5 * dt) * closing
    near_end = -share * (room + (dt - dt * dt / (2.0 * tau)) * closing) / (0.5 * dt * dt)
    far_end = -share * at_stop / (tau * dt)
    put(rows, count, w)
    rows[count, BOUND] = min(max(near_end, far_end), PUSH * limits.max_acceleration)
    may_bind = rows[count, BOUND] > _SLACKEST * limits.max_acceleration
    return Tally(count + may_bind, min(tally.room, room, at_stop))


@inner
def _add_wall_rows(rows: Floats, tally: Tally, p: Vec, v: Vec, gap: float, limits: Limits) -> Tally:
    """Append a row for each wall, and in three dimensions for the floor and the ceiling."""
    places = limits.walls + limits.heights
    for side in range(2 * len(p)):
        room = (1 - 2 * (side % 2)) * (p[side // 2] - places[side]) - gap
        if room < math.inf:
            w = axis(side, p)
            tally = _add_row(rows, tally, w, room, dot(w, v), 1.0, limits)
    return tally


@inner
def _add_drone_rows(
    tally: Tally, world: int, drone: int, team: Team, space: Space, limits: Limits
) -> Tally:
    """Append a row for each drone in range, from M p and M v. Its normal is along M w."""
    positions, velocities, m = team.positions[world], team.velocities[world], limits.squash
    own_gap = limits.drone_gap + space.excess[world, drone]
    own_p, own_v, reach = (
        point(positions, drone, m),
        point(velocities, drone, m),
        space.reach[world],
    )
    for slot in range(count_around(space.cells, own_p)):
        other = space.cells.found[slot]
        p = sub(own_p, point(positions, other, m))
        if other == drone or dot(p, p) > reach * reach:
            continue
        v = sub(own_v, point(velocities, other, m))
        travel = scale(limits.tau - 0.5 * limits.dt, v)
        w, distance = past_point(times(m, p), times(m, travel), 1.0 if drone < other else -1.0)
        room = distance - own_gap - space.excess[world, other]
        if len(m) == 3:  # scale the whole row, so that its normal is a unit vector again
            length = norm(times(m, w))
            w, room = scale(1.0 / length, times(m, w)), room / length
        tally = _add_row(space.rows, tally, w, room, dot(w, v), 0.5, limits)
    return tally


@inner
def _add_obstacle_rows(
    tally: Tally, world: int, p: Vec, v: Vec, gap: float, space: Space, limits: Limits
) -> Tally:
    """Append a row for each tree and each polygon in range."""
    travel, reach = scale(limits.tau - 0.5 * limits.dt, v), space.reach[world]
    for m in range(trees_near(space.grid, world, p[:2], reach, space.sensed)):
        w, distance = past_tree(space.sensed[m], p, travel)
        tally = _add_row(space.rows, tally, w, distance - gap, dot(w, v), 1.0, limits)
    polygons = space.grid.polygons
    for k in range(polygons.discs.shape[1]):
        if is_near(polygons, world, k, p[:2], reach):
            w, distance = past_polygon(corners_of(polygons, world, k), p, travel)
            tally = _add_row(space.rows, tally, w, distance - gap, dot(w, v), 1.0, limits)
    return tally


@inner
def write_rows(
    world: int, drone: int, team: Team, space: Space, limits: Limits
) -> tuple[Tally, Tally, Tally]:
    """Write one drone's rows to ``space.rows``, after ``enter_world``.

    Returns:
        The tally after the limits and walls, after the obstacles too, and after the drones too.
    """
    p = point(team.positions[world], drone, limits.squash)
    v = point(team.velocities[world], drone, limits.squash)
    gap = limits.obstacle_gap + space.excess[world, drone]
    fixed = _add_wall_rows(space.rows, _add_limit_rows(space.rows, v, limits), p, v, gap, limits)
    still = _add_obstacle_rows(fixed, world, p, v, gap, space, limits)
    return fixed, still, _add_drone_rows(still, world, drone, team, space, limits)
