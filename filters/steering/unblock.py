"""Turning a wish that the guard would stop, so that drones get past each other.

Under the guard alone, drones that meet head on can stand still for good. So a blocked drone tries a
fan of headings around its intended heading, and takes the one with the least cost

    |angle| (1 to the right, 3 to the left) + 4 (1 - free distance / look-ahead)

Since all drones prefer the right, two that meet pass each other, and a crowd circulates. The turned
wish is blended in by as much as the guard would have cut from the original, so a wish that nothing
blocks is left as it is.

A drone that an obstacle blocks first looks for a detour. If it has no teammate to pass, it prefers
the side of that detour to the right, since turning the other way would undo the detour.
"""

import math

import numpy as np

from mrope_env.filters.core.cause import Stage, blame
from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.pipeline import Range, stage
from mrope_env.filters.core.vectors import (
    Vec,
    add,
    along,
    dot,
    norm,
    point,
    put,
    rightward,
    scale,
    shortened,
    sub,
    unit,
)
from mrope_env.filters.guard.guard import nearest_safe
from mrope_env.filters.guard.projection import BOUND, meets
from mrope_env.filters.guard.rows import (
    ROUNDING,
    Space,
    enter_world,
    most_missed,
    thing_of,
    write_rows,
)
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import BRAKING, Team
from mrope_env.filters.steering.detour import take_detour
from mrope_env.filters.steering.intent import drive, intended_velocity
from mrope_env.filters.steering.progress import FREE, RESTING, STOPPING, Flight
from mrope_env.filters.steering.scout import read

# Chosen on circle swaps, a door and random goals, with seeds from 1000. Halving or doubling any one
# of the costs moves the times of arrival by up to a third.
_FAN = 16  # headings on each side, up to straight back
_COSINES, _SINES = (f(np.arange(_FAN) * math.pi / _FAN) for f in (np.cos, np.sin))
_OTHER_SIDE = 3.0  # what a radian to the other side costs, in radians to the preferred one
_SHUT = 4.0  # what a heading with no room costs: more than any turn to the preferred side
_LOOK_AHEAD = 0.6  # in units of the gap to an obstacle
_EAGERNESS = 2.0  # a wish that is half blocked is replaced whole
_LEVEL = 0.9  # a surface is a top or a bottom if its unit normal has a vertical part over this
_LARGEST_WISH = 1e3  # wishes are shortened to this many times the limit, to keep sums finite


@inner
def _free_distance(heading: Vec, rows: Floats, first: int, last: int, limits: Limits) -> float:
    """Return how far (m) the stop point may move along a heading: it moves by tau dt d."""
    least = math.inf
    for i in range(first, last):
        slope = dot(point(rows, i, heading), heading)
        if slope < 0.0:
            least = min(least, min(rows[i, BOUND], 0.0) / slope)
    return limits.tau * limits.dt * least


@inner
def _best_heading(
    ahead: Vec, preferred: float, rows: Floats, count: int, look_ahead: float, limits: Limits
) -> Vec:
    """Return the heading of the fan around the unit vector ``ahead`` that costs least.

    ``preferred`` is the cheaper side: 1 for the right, and -1 for the left.
    """
    best, least, right = ahead, math.inf, rightward(ahead)
    for k in range(_FAN):
        angle = k * math.pi / _FAN
        for side, cost in ((preferred, angle), (-preferred, _OTHER_SIDE * angle)):
            if cost < least:
                heading = along(scale(_COSINES[k], ahead), side * _SINES[k], right)
                free = _free_distance(heading, rows, 2 * len(ahead), count, limits)
                cost += _SHUT * max(1.0 - free / look_ahead, 0.0)
                if cost < least:
                    best, least = heading, cost
    return best


@inner
def _turn(
    wish: Vec, side: float, f: Flight, rows: Floats, counts: tuple[int, int], limits: Limits
) -> Vec:
    """Return the wish, turned towards a free heading by as much as it is blocked.

    The first ``counts[0]`` rows are the limits and the walls, which do not count as blocking. The
    rest, up to ``counts[1]``, are the obstacles and the teammates.
    """
    backup = scale(-1.0 / limits.tau, f.v)
    allowed, _ = nearest_safe(sub(wish, backup), rows, counts[0])
    if meets(allowed, rows, counts[0], counts[1], 1.0):
        return wish
    blocked = norm(sub(nearest_safe(sub(wish, backup), rows, counts[1])[0], allowed))
    intent, possible = intended_velocity(f.v, wish, limits), add(backup, allowed)
    heading = _best_heading(unit(intent), side, rows, counts[1], _LOOK_AHEAD * f.gap, limits)
    speed = min(max(norm(intent), limits.tau * blocked), limits.max_speed)
    weight = _EAGERNESS * blocked / max(norm(possible), _EAGERNESS * blocked, 1e-12)
    return along(possible, weight, sub(drive(f.v, scale(speed, heading), limits), possible))


@inner
def _unblock_drone(
    who: tuple[int, int], wish: Vec, note: np.void, team: Team, space: Space, limits: Limits
) -> None:
    """Replace one drone's input by that of its detour, and then turn it if it is blocked."""
    (world, drone), rows, inputs = who, space.rows, team.inputs[who[0]]
    fixed, still, every = write_rows(world, drone, team, space, limits)
    p, v = point(team.positions[world], drone, wish), point(team.velocities[world], drone, wish)
    u, gap = point(inputs, drone, v), limits.obstacle_gap + space.excess[who]
    d = along(u, 1.0 / limits.tau, v)
    barred = not meets(d, rows, fixed.used, still.used, 0.0)
    crowded = not meets(d, rows, still.used, every.used, 0.0)
    skimming = False
    if barred or crowded:
        worst = most_missed(d, rows, fixed.used, still.used if barred else every.used)
        skimming = len(p) == 3 and barred and abs(rows[worst, 2]) > _LEVEL
        if note["phase"] == FREE:
            note["blocker"] = thing_of(space, world, worst)
    flight = Flight(world, drone, p, v, wish, gap, barred, skimming, crowded)
    take_detour(note, flight, team, space, limits)
    detoured = point(inputs, drone, v)
    if detoured != u:
        blame(space.causes[who], Stage.DETOUR, note["blocker"], norm(sub(detoured, u)))
    left_to_guard = note["phase"] >= STOPPING or skimming or every.room < -ROUNDING
    if every.used == fixed.used or (left_to_guard and not _must_dodge(note, flight, every.room)):
        return
    side = _side_of_detour(note, flight) if every.used == still.used else 1.0
    turned = _turn(detoured, side, flight, rows, (fixed.used, every.used), limits)
    if turned != detoured:
        put(inputs, drone, turned)
        worst = most_missed(along(detoured, 1.0 / limits.tau, v), rows, fixed.used, every.used)
        what = thing_of(space, world, worst)
        blame(space.causes[who], Stage.UNBLOCK, what, norm(sub(turned, detoured)))


@inner
def _side_of_detour(note: np.void, f: Flight) -> float:
    """Return the side of a detour that started nearby, or else 1 for the right."""
    bearings = note["bearings"]
    nearby = bearings["known"] and norm(sub(f.p[:2], read(bearings["place"]))) < 2.0 * f.gap
    return note["scout"]["side"] if nearby else 1.0


@inner
def _must_dodge(note: np.void, f: Flight, room: float) -> bool:
    """Say whether a drone that climbs or skims has a teammate to get round."""
    return f.crowded and room >= -ROUNDING and note["phase"] not in (STOPPING, RESTING)


@stage
def unblock(
    worlds: Range,
    team: Team,
    wishes: Floats,
    space: Space,
    limits: Limits,
    notes: np.ndarray,
    only: int,
) -> None:
    """Replace each input that a drone or an obstacle stands in the way of, in a range of worlds.

    Args:
        worlds: The range.
        team: Its inputs are changed in place.
        wishes: (W, N, D) the inputs before they were clipped (m/s^2).
        space: The obstacles.
        limits: The drones' limits.
        notes: (W, N) of ``Detour``, changed in place.
        only: Only drones that have all of these flags are steered. With 0, every drone is.
    """
    for world in range(worlds[0], worlds[1]):
        enter_world(world, team, space, limits)
        for drone in team.drones:
            if team.status[world, drone] & (BRAKING | only) == only:
                wish = point(wishes[world], drone, limits.squash)
                wish = shortened(wish, _LARGEST_WISH * limits.max_acceleration)
                _unblock_drone((world, drone), wish, notes[world, drone], team, space, limits)
