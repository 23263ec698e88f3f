"""Stepping aside for a teammate, where there is no room to pass.

Each drone tells those in range which way it wants to go, and whether teammates hold it up. A drone
that stands in the asker's way gives way if it is parked, or if it is held up too and has the lower
rank. It backs to the nearest spot that leaves the way free, and waits there until the asker has
passed. Then its own policy takes over again, and brings it back.

A drone that is held up while it gives way asks others in turn, with the rank of the drone that it
serves. So a whole queue backs out of a passage. A drone that is ahead of the asker and going the
same way does not give way. It takes on the asker's rank instead, so that the queue pushes as one.
"""

import math

import numpy as np

from mrope_env.filters.core.cause import Kind, Stage, blame, thing
from mrope_env.filters.core.cells import count_around
from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.pipeline import Range, stage
from mrope_env.filters.core.vectors import (
    Vec,
    along,
    at,
    dot,
    nearest_on_segment,
    norm,
    point,
    put,
    scale,
    sub,
    times,
    turned,
    unit,
)
from mrope_env.filters.core.view import View, band_around, is_clear, look_within
from mrope_env.filters.guard.rows import Space, enter_world, senses_teammate
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import BRAKING, Team
from mrope_env.filters.steering.intent import drive, intended_velocity, sought_velocity
from mrope_env.filters.steering.progress import FOLLOWING, FREE
from mrope_env.filters.steering.scout import read, write

_PARKED = 0.15  # a drone is parked if it seeks less than this share of the speed limit
_HELD_UP = 0.5  # backup times (tau) with little headway, after which a drone asks for the way
_DEADLOCK = 2.5  # backup times, after which a drone that is not parked gives way too
_LONGEST = 8.0  # backup times for which it gives way to one request
_WAY = 2.5  # gaps: the length of the way that a drone asks for
_FORBEARANCE = 0.8  # slows the count towards a detour round teammates by this share
_DEMOTION = 1 << 32  # is taken off the rank of a drone that is only returning to its parking place
_ALONG = 0.3  # least cosine between the ways of two drones that go the same way
_HEADINGS = 16
_SPOTS = (0.4, 0.8, 1.3, 2.0)  # (gaps) the distances at which a drone looks for a free spot

Request = np.dtype(
    [
        # What a drone tells the others:
        ("way", np.float64, 2),  # the direction in which it wants to go, or zero if it is parked
        ("held_up", np.float64),  # for how long teammates have stopped that (s)
        ("rank", np.int64),  # of two drones, the one with the lower gives way
        ("serves", np.int64),  # 1 + the number of the drone that it gives way to, or 0
        # What it keeps to itself:
        ("serving", np.int64),  # ``serves`` and ``rank``, as the next message will have them
        ("lent_rank", np.int64),
        ("displaced", np.bool_),  # whether it has yet to get back to where it was parked
        ("home", np.float64, 2),  # where it stood when it began to give way (m)
        ("escape", np.float64, 2),  # the direction in which it backs away, or zero
        ("seconds", np.float64),  # for how much longer it will give way
    ],
    align=True,
)


def no_requests(n_worlds: int, n_drones: int) -> np.ndarray:
    """Allocate the records (W, N) of drones that ask for nothing. They are all zero."""
    return np.zeros((n_worlds, n_drones), dtype=Request)


@inner
def _compose(
    own: np.void, note: np.void, drone: int, state: tuple[Vec, Vec, Vec], limits: Limits
) -> None:
    """Write a drone's message, from its own position, velocity and wish, and its detour."""
    p, v, wish = state
    sought = sought_velocity(v, wish, limits)
    way = unit(sought) if norm(sought) > _PARKED * limits.max_speed else (0.0, 0.0)
    if own["serving"]:
        way = read(own["escape"])
    elif note["phase"] == FOLLOWING and not note["crowded"]:
        way = unit(sub(read(note["aim"]), p))
    slow = norm(way) > 0.0 and note["calm"] == 0.0 and dot(v, way) < 0.25 * limits.max_speed
    held_up = own["held_up"] + limits.dt if slow else own["held_up"] - 2 * limits.dt
    own["held_up"] = min(max(held_up, 0.0), 2.0 * _DEADLOCK * limits.tau)
    note["waited"] = max(note["waited"] - _FORBEARANCE * limits.dt, 0.0)
    own["displaced"] &= own["serving"] > 0 or norm(way) > 0.0
    rank = -drone - _DEMOTION * own["displaced"]
    own["serves"], own["rank"] = own["serving"], max(own["lent_rank"], rank)
    own["lent_rank"] = own["lent_rank"] if own["serving"] else rank
    write(own["way"], way)


@inner
def _to_the_way(x: Vec, start: Vec, way: Vec, gap: float) -> Vec:
    """Return the offset (m) from x to the way that a drone at ``start`` asks for."""
    offset = sub(start, x)
    return nearest_on_segment(offset, along(offset, _WAY * gap, way))


@inner
def _off_the_way(x: Vec, start: Vec, way: Vec, gap: float) -> float:
    return norm(_to_the_way(x, start, way, gap))


@inner
def _outranks(asker: np.void, own: np.void, drone: int, limits: Limits) -> bool:
    """Say whether a drone that stands in the way has to grant a request."""
    if asker["serves"] == drone + 1 or asker["held_up"] < _HELD_UP * limits.tau:
        return False
    if not own["serves"] and norm(read(own["way"])) == 0.0:
        return True
    deadlock = asker["serves"] > 0 or asker["held_up"] > _DEADLOCK * limits.tau
    return deadlock and asker["rank"] > own["rank"] and (own["held_up"] > 0.0 or own["serves"] > 0)


@inner
def _listen(
    requests: np.ndarray, who: tuple[int, int], team: Team, space: Space, limits: Limits
) -> None:
    """Begin to give way, if a teammate in range asks for the spot where the drone is."""
    (world, drone), m = who, limits.squash
    positions, own = team.positions[world], requests[drone]
    p = point(positions, drone, m)
    for other in space.cells.found[: count_around(space.cells, p)]:
        offset = sub(p, point(positions, other, m))
        gap = limits.drone_gap + space.excess[world, drone] + space.excess[world, other]
        near = norm(times(m, offset)) < 1.5 * gap and senses_teammate(p, who, other, team, space)
        if not (near and _outranks(requests[other], own, drone, limits)):
            continue
        way = read(requests[other]["way"])
        if dot(offset[:2], way) <= 0.0 or _off_the_way(offset[:2], (0.0, 0.0), way, gap) >= gap:
            continue
        if not own["serving"] and dot(way, read(own["way"])) > _ALONG:
            own["lent_rank"] = max(own["lent_rank"], requests[other]["rank"])
        else:
            if not own["serving"]:
                write(own["home"], at(positions, drone))
                own["displaced"] |= norm(read(own["way"])) == 0.0
            own["serving"], own["lent_rank"] = other + 1, requests[other]["rank"]
            own["seconds"] = _LONGEST * limits.tau


@inner
def _best_spot(view: View, start: Vec, way: Vec, gaps: tuple[float, float], limits: Limits) -> Vec:
    """Return the offset to a spot nearby that is off a teammate's way, or else further along it."""
    (gap, to_obstacles), best, least, walls = gaps, (0.0, 0.0), math.inf, limits.walls
    for k in range(_HEADINGS):
        heading = turned(way, 2.0 * math.pi * k / _HEADINGS)
        for distance in _SPOTS:
            x, y = spot = along(view.eye, distance * gap, heading)
            inside = min(x - walls[0], walls[1] - x, y - walls[2], walls[3] - y) >= to_obstacles
            passing = norm(nearest_on_segment(sub(view.eye, start), sub(spot, start)))
            if not (inside and passing > 0.9 * gap and is_clear(view, spot, 0.95 * to_obstacles)):
                break
            blocking = 4.0 * max(1.1 - _off_the_way(spot, start, way, gap) / gap, 0.0)
            cost = blocking + 0.3 * distance
            if blocking > 1.0:  # where the way cannot be freed, it pays to retreat along it
                cost -= 0.4 * distance * max(dot(heading, way), 0.0)
            if cost < least:
                best, least = sub(spot, view.eye), cost
    return best


@inner
def _step_aside(
    own: np.void,
    asker: np.void,
    who: tuple[int, int],
    wish: Vec,
    team: Team,
    space: Space,
    limits: Limits,
) -> None:
    """Replace a drone's input by one that frees the way, or end that if the other has passed."""
    (world, drone), other, positions = who, own["serving"] - 1, team.positions[who[0]]
    p, start, way = point(positions, drone, limits.squash), at(positions, other), read(asker["way"])
    gap = limits.drone_gap + space.excess[who] + space.excess[world, other]
    own["seconds"] -= limits.dt
    apart = norm(sub(p, point(positions, other, p)))
    ahead = max(dot(sub(read(own["home"]), start), way), dot(sub(p[:2], start), way)) > 0.0
    if not ahead or own["seconds"] <= 0.0 or apart > min(space.reach[world], 3.0 * gap):
        own["serving"] = 0
        return
    offset, to_obstacles = (0.0, 0.0), limits.obstacle_gap + space.excess[who]
    if _off_the_way(p[:2], start, way, gap) < 1.05 * gap:
        band = band_around(p, to_obstacles)
        view = look_within(space.grid, world, p[:2], space.reach[world], band, space.sensed)
        offset = _best_spot(view, start, way, (gap, to_obstacles), limits)
    v = at(team.velocities[world], drone)
    wanted = scale(0.7 * limits.max_speed, unit(offset))
    if norm(offset) == 0.0:
        wanted = intended_velocity(v, wish, limits)
        inward = unit(_to_the_way(p[:2], start, way, gap))
        wanted = along(wanted, -max(dot(wanted, inward), 0.0), inward)
    write(own["escape"], unit(offset) if norm(offset) > 0.0 else offset)
    u = drive(v, wanted, limits)
    change = norm(sub(u, at(team.inputs[world], drone)))
    blame(space.causes[who], Stage.GIVE_WAY, thing(Kind.DRONE, other), change)
    put(team.inputs[world], drone, u)


@stage
def give_way(
    worlds: Range,
    team: Team,
    wishes: Floats,
    space: Space,
    limits: Limits,
    notes: np.ndarray,
    requests: np.ndarray,
) -> None:
    """Replace the level part of the input of each drone that gives way.

    Args:
        worlds: The range.
        team: Its inputs are changed in place.
        wishes: (W, N, D) the policy's accelerations (m/s^2).
        space: The obstacles.
        limits: The drones' limits.
        notes: (W, N) of ``Detour``.
        requests: (W, N) of ``Request``, changed in place.
    """
    for world in range(worlds[0], worlds[1]):
        enter_world(world, team, space, limits)
        for drone in team.drones:
            braking = team.status[world, drone] & BRAKING
            p, v = at(team.positions[world], drone), at(team.velocities[world], drone)
            state = p, v, (0.0, 0.0) if braking else at(wishes[world], drone)
            _compose(requests[world, drone], notes[world, drone], drone, state, limits)
        for drone in team.drones:
            own = requests[world, drone]
            if team.status[world, drone] & BRAKING:
                continue
            _listen(requests[world], (world, drone), team, space, limits)
            if own["serving"]:
                notes[world, drone]["phase"], notes[world, drone]["waited"] = FREE, 0.0
                asker, wish = requests[world, own["serving"] - 1], at(wishes[world], drone)
                _step_aside(own, asker, (world, drone), wish, team, space, limits)
