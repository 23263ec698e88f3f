"""The guard's linear constraints, or rows, in two or three dimensions. See docs/proof.md.

The backup input u = -v / tau takes a drone along a straight segment from p to its stop point
q = p + (tau - dt/2) v. With any input written as u = -v / tau + d, one step gives

    p+ = p + (dt - dt^2 / (2 tau)) v + (dt^2 / 2) d        q+ = q + tau dt d

Invariant: the segment from p to q, taken relative to any other drone, obstacle or wall, stays a gap
away from it. Each row w . d >= b preserves that for one of them, and d = 0 meets every row.

Throughout, "room" is a distance less the gap. It is negative where the invariant is broken.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mrope_env.filters.core.cause import Kind, kind_and_index, thing
from mrope_env.filters.core.cells import Cells, count_around, empty_cells, file_points
from mrope_env.filters.core.grid import SLOT, ObstacleGrid, empty_grid, trees_near
from mrope_env.filters.core.jit import Floats, inner, scratch, slicing
from mrope_env.filters.core.polygons import BOTTOM, NUMBER, TOP, corners_of, is_near, next_around
from mrope_env.filters.core.vectors import (
    Vec,
    axis,
    dot,
    largest,
    norm,
    point,
    put,
    scale,
    sub,
    times,
)
from mrope_env.filters.guard.projection import BOUND, shortfall_of
from mrope_env.filters.guard.shapes import Prism, past_point, past_polygon, past_prism, past_tree
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import Team

PUSH = 0.5  # share of the acceleration limit with which a drone moves back out of a gap
ROUNDING = 1e-6  # a gap (m) or speed limit (m/s) missed by less than this is not reported
ROOM, THING = BOUND + 1, BOUND + 2  # a row's last columns: its room (m), and what it is for
_SLACKEST = -3.5  # times a_max. The limits keep |d| under 2 sqrt(3) a_max, so no lower bound binds.
_FIXED_ROWS = 12  # at most six rows for the limits, and six for the walls, floor and ceiling
_SOFT_GROUND = 0.03  # (m) how far below its starting height a standing drone may be measured


class Space(NamedTuple):
    """The obstacles and the drones' own values in W worlds, and scratch for one drone at a time."""

    grid: ObstacleGrid
    excess: Floats  # (W, N) each drone's radius, less ``drone_radius`` (m)
    reach: Floats  # (W,) the sensing range (m)
    ground: Floats  # (W, N) the height at which each drone stood at its start (m), or -inf
    causes: Floats  # (W, N, 2) each drone's record for ``blame``
    rows: Floats  # (R, 6) unit normal w, padded to three entries, bound b (m/s^2), room and thing
    sensed: Floats  # (M + N, 4) scratch: the trees and teammates near one drone, as discs
    cells: Cells  # the drones of the current world, sorted into a grid


def scratch_for(grid: ObstacleGrid, n_drones: int, axes: int) -> dict[str, Any]:
    """Allocate the fields of a ``Space`` that are scratch, for these obstacles and drones."""
    sensed = scratch((len(grid.near) + n_drones, SLOT + 1))
    rows = scratch((_FIXED_ROWS + len(sensed), THING + 1))
    return {"rows": rows, "sensed": sensed, "cells": empty_cells(n_drones, axes)}


def empty_space(shape: tuple[int, int], limits: Limits) -> Space:
    """Allocate for (W, N) drones of the usual size, with no obstacles."""
    grid = empty_grid(shape[0], 0)
    return Space(
        grid=grid,
        excess=np.zeros(shape),
        reach=np.full(shape[0], limits.sensing_range),
        ground=np.full(shape, -np.inf),
        causes=np.zeros((*shape, 2)),
        **scratch_for(grid, shape[1], len(limits.squash)),
    )


@inner
def enter_world(world: int, team: Team, space: Space, limits: Limits) -> None:
    """Sort a world's drones into ``space.cells``, so that each can find those in range."""
    file_points(space.cells, team.positions[world], space.reach[world], limits.squash)


@inner
def senses_teammate(p: Vec, who: tuple[int, int], other: int, team: Team, space: Space) -> bool:
    """Say whether ``other`` is in range of the drone at p. Stages may use only those."""
    offset = sub(point(team.positions[who[0]], other, p), p)
    return other != who[1] and norm(offset) <= space.reach[who[0]]


class Tally(NamedTuple):
    """A running summary of the rows that have been written for one drone."""

    used: int  # the number of rows
    room: float  # the least room (m) so far, along the present segments


@inner
def _add_limit_rows(rows: Floats, v: Vec, limits: Limits) -> Tally:
    """Write |u| <= a_max and |v + dt u| <= v_max on each axis, in terms of d."""
    for side in range(2 * len(v)):
        w = axis(side, v)
        to_full_speed = (-limits.max_speed - dot(w, v)) / limits.dt
        least = max(-limits.max_acceleration, to_full_speed)
        put(rows, side, w)
        rows[side, BOUND] = min(least + dot(w, v) / limits.tau, 0.0)
        rows[side, ROOM], rows[side, THING] = math.inf, thing(Kind.LIMIT, least == to_full_speed)
    return Tally(2 * len(v), math.inf)


@inner
def _add_row(
    rows: Floats, tally: Tally, what: int, w: Vec, room: float, v: Vec, share: float, limits: Limits
) -> Tally:
    """Append g w.d >= -share (w.x - gap) for both ends x of the next segment, as one row.

    Args:
        rows: (R, 6).
        tally: The rows so far.
        what: The other body, as a ``thing``.
        w: Unit normal, pointing away from the other body.
        room: w.p - gap for the relative position p (m).
        v: The relative velocity (m/s).
        share: The fraction of the room that this drone may use: 1/2 against a drone, and else 1.
        limits: The drones' limits.
    """
    dt, tau, count, closing = limits.dt, limits.tau, tally.used, dot(w, v)
    at_stop = room + (tau - 0.5 * dt) * closing
    near_end = -share * (room + (dt - dt * dt / (2.0 * tau)) * closing) / (0.5 * dt * dt)
    far_end = -share * at_stop / (tau * dt)
    put(rows, count, w)
    rows[count, BOUND] = min(max(near_end, far_end), PUSH * limits.max_acceleration)
    rows[count, ROOM], rows[count, THING] = min(room, at_stop), what
    may_bind = rows[count, BOUND] > _SLACKEST * limits.max_acceleration
    return Tally(count + may_bind, min(tally.room, room, at_stop))


@inner
def _out_of_play(share: float, limits: Limits) -> float:
    """Return the room (m) above which a row cannot bind, so that it need not be written."""
    return -_SLACKEST * limits.max_acceleration * limits.tau * limits.dt / share


class Body(NamedTuple):
    """What the rows for walls and obstacles need to know about one drone."""

    p: Vec  # (m)
    v: Vec  # (m/s)
    gap: float  # from its centre to any surface (m)
    ground: float  # the height at which it stood at its start (m), or -inf


@inner
def _add_surface_row(
    rows: Floats, tally: Tally, what: int, w: Vec, distance: float, body: Body, limits: Limits
) -> Tally:
    """Append the row for a wall or an obstacle, which is ``distance`` (m) from the drone along w.

    A drone that started on the ground is inside that surface's gap until it has taken off. Its row
    is v_z + dt u_z >= 0 instead, so it never sinks, and it leaves the gap with the invariant met.
    """
    p, v, room = body.p, body.v, distance - body.gap
    standing = len(p) == 3 and w[-1] > 1.0 - 1e-12 and room < 0.0
    start_above = body.ground - (p[-1] - distance)  # (m) its start's height over this surface
    if not (standing and -_SOFT_GROUND <= start_above < body.gap):
        return _add_row(rows, tally, what, w, room, v, 1.0, limits)
    count, lowest = tally.used, p[-1] + (limits.tau - 0.5 * limits.dt) * min(v[-1], 0.0)
    put(rows, count, w)
    rows[count, BOUND] = min(v[-1] / limits.tau - v[-1] / limits.dt, PUSH * limits.max_acceleration)
    rows[count, ROOM], rows[count, THING] = lowest - body.ground + _SOFT_GROUND, what
    return Tally(count + 1, min(tally.room, rows[count, ROOM]))


@inner
def distance_to_wall(side: int, p: Vec, limits: Limits) -> float:
    """Return how far (m) p is inside a wall. The floor and the ceiling are the sides 4 and 5."""
    return (1 - 2 * (side % 2)) * (p[side // 2] - (limits.walls + limits.heights)[side])


@inner
def _add_wall_rows(rows: Floats, tally: Tally, body: Body, limits: Limits) -> Tally:
    """Append a row for each wall, and in three dimensions for the floor and the ceiling."""
    for side in range(2 * len(body.p)):
        w, distance = axis(side, body.p), distance_to_wall(side, body.p, limits)
        if distance < math.inf:
            tally = _add_surface_row(rows, tally, thing(Kind.WALL, side), w, distance, body, limits)
    return tally


@inner
def _add_drone_rows(
    tally: Tally, world: int, drone: int, team: Team, space: Space, limits: Limits
) -> Tally:
    """Append a row for each drone in range, from M p and M v. Its normal is along M w."""
    positions, velocities, m = team.positions[world], team.velocities[world], limits.squash
    own_gap, spare = limits.drone_gap + space.excess[world, drone], _out_of_play(0.5, limits)
    own_p, own_v = point(positions, drone, m), point(velocities, drone, m)
    reach = space.reach[world]
    for slot in range(count_around(space.cells, own_p)):
        other = space.cells.found[slot]
        p = sub(own_p, point(positions, other, m))
        if other == drone or dot(p, p) > reach * reach:
            continue
        v = sub(own_v, point(velocities, other, m))
        travel = scale(limits.tau - 0.5 * limits.dt, v)
        gap = own_gap + space.excess[world, other]
        if dot(times(m, p), times(m, p)) > (gap + spare + math.sqrt(len(m)) * largest(travel)) ** 2:
            continue
        w, distance = past_point(times(m, p), times(m, travel), (drone, other))
        room = distance - gap
        if len(m) == 3:  # scale the whole row, so that its normal is a unit vector again
            length = norm(times(m, w))
            w, room = scale(1.0 / length, times(m, w)), room / length
        tally = _add_row(space.rows, tally, thing(Kind.DRONE, other), w, room, v, 0.5, limits)
    return tally


@slicing
def prism_of(grid: ObstacleGrid, world: int, what: float, limits: Limits) -> Prism:
    """Return a row's tree or polygon as a prism.

    A prism that stands on the floor is extended downwards, so that no push leads out underneath it.
    """
    kind, k = kind_and_index(what)
    if kind == Kind.TREE.value:
        corners, radius, tags = grid.trees[world, k : k + 1], grid.trees[world, k, 2], grid.tags
    else:
        corners, radius, tags = corners_of(grid.polygons, world, k), 0.0, grid.polygons.tags
    bottom, top = tags[world, k, BOTTOM], tags[world, k, TOP]
    return Prism(corners, radius, -math.inf if bottom <= limits.heights[0] < top else bottom, top)


@inner
def _past_obstacle(prism: Prism, p: Vec, travel: Vec) -> tuple[Vec, float]:
    """Separate a tree or a polygon from the segment. In the plane, its heights do not count."""
    if len(p) == 3:  # noqa: SIM102  (on its own, this test drops the branch from the planar kernel)
        if prism.bottom > -math.inf or prism.top < math.inf:
            return past_prism(prism, p, travel)
    if len(prism.corners) == 1:
        return past_tree(prism.corners[0], p, travel)
    return past_polygon(prism.corners, p, travel)


@inner
def _add_obstacle_rows(tally: Tally, world: int, body: Body, space: Space, limits: Limits) -> Tally:
    """Append a row for each tree and each polygon in range."""
    grid, p, travel = space.grid, body.p, scale(limits.tau - 0.5 * limits.dt, body.v)
    reach = min(space.reach[world], body.gap + norm(travel) + _out_of_play(1.0, limits))
    for m in range(trees_near(grid, world, p[:2], reach, space.sensed)):
        what = thing(Kind.TREE, int(space.sensed[m, SLOT]))
        if len(p) == 2:
            w, distance = past_tree(space.sensed[m], p, travel)
        else:
            w, distance = _past_obstacle(prism_of(grid, world, what, limits), p, travel)
        tally = _add_surface_row(space.rows, tally, what, w, distance, body, limits)
    k = next_around(grid.polygons, world, -1, p, reach)
    while k >= 0:
        if is_near(grid.polygons, world, k, p[:2], reach):
            what = thing(Kind.POLYGON, k)
            w, distance = _past_obstacle(prism_of(grid, world, what, limits), p, travel)
            tally = _add_surface_row(space.rows, tally, what, w, distance, body, limits)
        k = next_around(grid.polygons, world, k, p, reach)
    return tally


@inner
def write_rows(
    world: int, drone: int, team: Team, space: Space, limits: Limits
) -> tuple[Tally, Tally, Tally]:
    """Write one drone's rows to ``space.rows``, after ``enter_world``.

    Returns:
        Three running tallies, in the order in which the rows are written: after the limits and
        walls, after the obstacles, and after the other drones.
    """
    p = point(team.positions[world], drone, limits.squash)
    v = point(team.velocities[world], drone, limits.squash)
    body = Body(p, v, limits.obstacle_gap + space.excess[world, drone], space.ground[world, drone])
    fixed = _add_wall_rows(space.rows, _add_limit_rows(space.rows, v, limits), body, limits)
    still = _add_obstacle_rows(fixed, world, body, space, limits)
    return fixed, still, _add_drone_rows(still, world, drone, team, space, limits)


@inner
def thing_of(space: Space, world: int, row: int) -> int:
    """Return what a row is for, with an obstacle numbered as the user listed it."""
    kind, k = kind_and_index(space.rows[row, THING])
    if kind == Kind.TREE.value:
        return thing(Kind.TREE, int(space.grid.tags[world, k, NUMBER]))
    if kind == Kind.POLYGON.value:
        return thing(Kind.POLYGON, int(space.grid.polygons.tags[world, k, NUMBER]))
    return int(space.rows[row, THING])


@inner
def most_missed(d: Vec, rows: Floats, first: int, last: int) -> int:
    """Return which of a range of rows d misses by most, or comes nearest to missing."""
    worst = first
    for i in range(first + 1, last):
        if shortfall_of(rows, i, d, 1.0) > shortfall_of(rows, worst, d, 1.0):
            worst = i
    return worst
