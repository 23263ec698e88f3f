"""Leading a drone round what stands between it and where its wish points.

Sliding along an obstacle gets past a trunk, but not along a wall to its door, nor out of a pocket
between trunks, where the way first leads back. So a drone that an obstacle bars traces a way past
on both sides. It remembers the shorter and flies it, for as long as its policy still wants to go
on. One that has got nowhere for a while counts its teammates among the obstacles too.
"""

import math
from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.cells import count_around
from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.vectors import Vec, at, dot, norm, point, put, scale, sub, times, unit
from mrope_env.filters.core.view import View, is_clear, look
from mrope_env.filters.guard.rows import Space
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import Team
from mrope_env.filters.steering.intent import drive, intended_velocity
from mrope_env.filters.steering.outline import STRIDE, trace

_POINTS = 64  # of a trace, which is then 5 m long with the default gap
_IN_EARNEST = 0.2  # share of the input limit. A gentler wish may be for a goal just inside the gap.
_INSISTING = 0.6  # the same for teammates, whose goals are often nearer each other than the gap
_ALIGNED = 0.9  # least cosine between wish and intent. In a turn, the intent tells of no goal.
_PATIENCE = 2.0  # times as long as a leg should take, after which the detour is given up
_STUCK = 4.0  # backup times without moving two gaps. A crowd that is still flowing takes fewer.

Detour = np.dtype(
    [
        ("aim", np.int64),  # the point of the trace that the drone heads for
        ("count", np.int64),  # of points, or 0 when it is on no detour
        ("intent", np.float64, 2),  # the velocity that it intended at the start (m/s)
        ("seconds", np.float64),  # how long it may still take to get there
        ("left", np.bool_),  # whether the last detour turned left
        ("crowded", np.bool_),  # whether teammates count as obstacles
        ("place", np.float64, 2),  # where it last was when it had got somewhere (m)
        ("waited", np.float64),  # for how long it has been blocked since then (s)
    ],
    align=True,
)


class Detours(NamedTuple):
    """What each of N drones in W worlds remembers."""

    notes: np.ndarray  # (W, N) of ``Detour``; all zero at the start
    points: Floats  # (W, N, L, 2) the traces (m)


def no_detours(n_worlds: int, n_drones: int) -> Detours:
    """Allocate for drones that have taken no detour."""
    shape = (n_worlds, n_drones)
    return Detours(np.zeros(shape, dtype=Detour), np.zeros((*shape, _POINTS, 2)))


@inner
def _stored(pair: Floats) -> Vec:
    return pair[0], pair[1]


@inner
def _with_teammates(view: View, drone: int, team: Team, space: Space, limits: Limits) -> View:
    """Add a disc for each teammate in range that is level enough to be in the way."""
    positions, count, m = team.positions[view.world], len(view.trees), limits.squash
    for slot in range(count_around(space.cells, point(positions, drone, m))):
        other = space.cells.found[slot]
        offset = sub(point(positions, other, m), point(positions, drone, m))
        level = len(m) == 2 or abs(times(m, offset)[-1]) < limits.drone_gap
        if other != drone and level and norm(offset) <= view.reach:
            put(space.sensed, count, at(positions, other))
            radius = limits.drone_gap - limits.obstacle_gap + space.excess[view.world, other]
            space.sensed[count, 2], count = radius, count + 1
    return View(view.eye, view.reach, space.sensed[:count], view.polygons, view.world)


@inner
def _is_stuck(note: np.void, p: Vec, blocked: bool, gap: float, limits: Limits) -> bool:
    """Keep count of how long a drone has been blocked in one place."""
    if norm(sub(p, _stored(note["place"]))) > 2.0 * gap:
        note["place"][0], note["place"][1] = p
        note["waited"] = 0.0
    note["waited"] += limits.dt * blocked
    return note["waited"] > _STUCK * limits.tau


@inner
def _plan(
    note: np.void, points: Floats, view: View, intent: Vec, gap: float, limits: Limits
) -> None:
    """Remember the cheaper trace. If they cost the same, keep to the side of the last."""
    side, onward = -1.0 if note["left"] else 1.0, unit(intent)
    _, other_cost = trace(view, onward, -side, gap, limits.walls, points)
    count, cost = trace(view, onward, side, gap, limits.walls, points)
    if other_cost < cost:
        note["left"] = not note["left"]
        count, cost = trace(view, onward, -side, gap, limits.walls, points)
    note["aim"], note["count"] = 0, count if cost < math.inf else 0
    note["intent"][0], note["intent"][1] = intent
    note["seconds"] = _PATIENCE * limits.tau


@inner
def _heading(note: np.void, points: Floats, view: View, gap: float, limits: Limits) -> Vec:
    """Return the way to the trace's furthest point in sight, and end the detour at its last."""
    offset, speed = sub(at(points, note["aim"]), view.eye), norm(_stored(note["intent"]))
    while note["aim"] + 1 < note["count"]:
        following = at(points, note["aim"] + 1)
        if not (norm(offset) < STRIDE * gap or is_clear(view, following, 0.95 * gap)):
            break
        note["aim"], offset = note["aim"] + 1, sub(following, view.eye)
        note["seconds"] = _PATIENCE * (norm(offset) / speed + limits.tau)
    if note["aim"] + 1 == note["count"] and norm(offset) < 2.0 * gap:
        note["count"] = 0
    return unit(offset)


@inner
def take_detour(
    seat: tuple[int, int],
    misses: tuple[bool, bool],
    team: Team,
    space: Space,
    limits: Limits,
    detours: Detours,
) -> None:
    """Start, follow or end a drone's detour, which replaces the level part of its input.

    Args:
        seat: The world and the drone.
        misses: Whether the wish misses a row of the guard for an obstacle, and one for a drone.
        team: Its input is changed in place.
        space: The obstacles.
        limits: The drones' limits.
        detours: Changed in place.
    """
    (world, drone), note, points = seat, detours.notes[seat], detours.points[seat]
    p, v = at(team.positions[world], drone), at(team.velocities[world], drone)
    wish, gap = at(team.inputs[world], drone), limits.obstacle_gap + space.excess[seat]
    intent, former = intended_velocity(v, wish, limits), _stored(note["intent"])
    effort = norm(wish) / limits.max_acceleration
    earnest, insisting = effort > _IN_EARNEST, effort > _INSISTING
    note["seconds"] -= limits.dt
    if note["seconds"] <= 0.0 or dot(wish, former) <= 0.0:
        note["count"] = 0
    stuck = _is_stuck(note, p, insisting and (misses[0] or misses[1]), gap, limits)
    aligned = dot(wish, intent) > _ALIGNED * norm(wish) * norm(intent)
    starting = earnest and aligned and (stuck or (misses[0] and note["count"] == 0))
    if starting:
        note["crowded"], note["waited"] = stuck, 0.0 if stuck else note["waited"]
    elif note["count"] == 0:
        return
    view = look(space.grid, world, p, space.reach[world], space.sensed)
    if note["crowded"]:
        view = _with_teammates(view, drone, team, space, limits)
    if starting:
        _plan(note, points, view, intent, gap, limits)
    if note["count"] > 0:
        speed = max(norm(intent), norm(_stored(note["intent"])))
        wanted = scale(speed, _heading(note, points, view, gap, limits))
        put(team.inputs[world], drone, drive(v, wanted, limits))
