"""Turning a wish that the guard would stop, so that drones get past each other.

The guard alone lets drones that meet head on stand for good. A blocked drone tries a fan of
headings around the one that it intends, and takes that with the least

    |angle| (1 to the right, 3 to the left) + 4 (1 - free distance / look-ahead)

Since all prefer the right, two that meet pass each other, and a crowd circulates. The new wish
counts for as much as the old one was blocked, so one that nothing stops is left as it is. A drone
that an obstacle blocks first looks for a detour.
"""

import math

from mrope_env.filters.core.jit import Floats, inner, kernel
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
    sub,
    unit,
)
from mrope_env.filters.guard.guard import ROUNDING, nearest_safe
from mrope_env.filters.guard.projection import BOUND, meets
from mrope_env.filters.guard.rows import Space, enter_world, write_rows
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import BRAKING, Team
from mrope_env.filters.steering.detour import Detours, take_detour
from mrope_env.filters.steering.intent import drive, intended_velocity

# Chosen on circle swaps, a door and random goals, with seeds from 1000. Halving or doubling any one
# of the costs moves the times of arrival by up to a third.
_FAN = 16  # headings on each side, up to straight back
_LEFT = 3.0  # what a radian to the left costs, in radians to the right
_SHUT = 4.0  # what a heading with no room costs: more than any turn to the right
_LOOK_AHEAD = 0.6  # obstacle gaps
_EAGERNESS = 2.0  # a wish that is half blocked is replaced whole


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
def _best_heading(ahead: Vec, rows: Floats, count: int, look_ahead: float, limits: Limits) -> Vec:
    """Return the heading of the fan around the unit vector ``ahead`` that costs least."""
    best, least, right = ahead, math.inf, rightward(ahead)
    for k in range(_FAN):
        angle = k * math.pi / _FAN
        for side, cost in ((1.0, angle), (-1.0, _LEFT * angle)):
            if cost < least:
                heading = along(scale(math.cos(angle), ahead), side * math.sin(angle), right)
                free = _free_distance(heading, rows, 2 * len(ahead), count, limits)
                cost += _SHUT * max(1.0 - free / look_ahead, 0.0)
                if cost < least:
                    best, least = heading, cost
    return best


@inner
def _turn(
    wish: Vec, v: Vec, rows: Floats, counts: tuple[int, int], gap: float, limits: Limits
) -> Vec:
    """Return the new wish. What only the first ``counts[0]`` rows take away is not a blockage."""
    backup = scale(-1.0 / limits.tau, v)
    allowed, _ = nearest_safe(sub(wish, backup), rows, counts[0])
    if meets(allowed, rows, counts[0], counts[1], 1.0):
        return wish
    blocked = norm(sub(nearest_safe(sub(wish, backup), rows, counts[1])[0], allowed))
    intent, possible = intended_velocity(v, wish, limits), add(backup, allowed)
    heading = _best_heading(unit(intent), rows, counts[1], _LOOK_AHEAD * gap, limits)
    speed = min(max(norm(intent), limits.tau * blocked), limits.max_speed)
    weight = _EAGERNESS * blocked / max(norm(possible), _EAGERNESS * blocked, 1e-12)
    return along(possible, weight, sub(drive(v, scale(speed, heading), limits), possible))


@kernel
def unblock(
    team: Team, space: Space, limits: Limits, detours: Detours, worlds: tuple[int, int], only: int
) -> None:
    """Replace each input that a drone or an obstacle stands in the way of, in a range of worlds.

    A drone that lacks the flags ``only`` is left alone.
    """
    for world in range(worlds[0], worlds[1]):
        enter_world(world, team, space, limits)
        inputs = team.inputs[world]
        for drone in team.drones:
            if team.status[world, drone] & (BRAKING | only) != only:
                continue
            fixed, still, rows = write_rows(world, drone, team, space, limits)
            v = point(team.velocities[world], drone, limits.squash)
            d = along(point(inputs, drone, v), 1.0 / limits.tau, v)
            barred = not meets(d, space.rows, fixed.used, still.used, 0.0)
            crowded = not meets(d, space.rows, still.used, rows.used, 0.0)
            take_detour((world, drone), (barred, crowded), team, space, limits, detours)
            if rows.used > fixed.used and rows.room >= -ROUNDING:  # else the guard moves it out
                gap = limits.obstacle_gap + space.excess[world, drone]
                counts = fixed.used, rows.used
                put(
                    inputs,
                    drone,
                    _turn(point(inputs, drone, v), v, space.rows, counts, gap, limits),
                )
