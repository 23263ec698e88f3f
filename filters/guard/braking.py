"""The guard's fallback where the invariant is broken: braking at the acceleration limit.

In that case the rows ask for a push outwards. The push can take the place of braking, and end in a
collision that braking would have avoided. So the guard compares two flights: its own answer
followed by braking at the limit, and braking at the limit at once. It keeps its answer only if the
first flight goes no deeper into any gap than the second.
"""

import math

from mrope_env.filters.core.cause import Kind, kind_and_index
from mrope_env.filters.core.jit import inner, kernel
from mrope_env.filters.core.vectors import (
    Vec,
    add,
    along,
    clip,
    largest,
    norm,
    point,
    scale,
    sub,
    times,
    within,
)
from mrope_env.filters.guard.rows import ROOM, ROUNDING, THING, Space, distance_to_wall, prism_of
from mrope_env.filters.guard.shapes import out_of_prism
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import Team

_MOMENTS = 32  # the number of times at which the two flights are compared


@inner
def full_braking(v: Vec, limits: Limits) -> Vec:
    """Return the input (m/s^2) that stops each axis as soon as the limit allows."""
    return within(scale(-1.0 / limits.dt, v), limits.max_acceleration)


@inner
def _braking_distance(speed: float, time: float, limits: Limits) -> float:
    """Return how far (m) a drone moves along one axis while it brakes for ``time`` (s).

    It brakes at the limit for a whole number of steps, and sheds the remaining speed in one more.
    """
    a, dt = limits.max_acceleration, limits.dt
    at_limit = dt * math.floor(abs(speed) / (a * dt))
    first, last = min(time, at_limit), clip(time - at_limit, 0.0, dt)  # (s) in each of the two
    rest = abs(speed) - a * at_limit  # (m/s) before the last step
    distance = first * (abs(speed) - 0.5 * a * first) + rest * last * (1.0 - 0.5 * last / dt)
    return math.copysign(distance, speed)


@kernel
def _braked(p: Vec, v: Vec, time: float, limits: Limits) -> Vec:
    """Return where a drone is after braking at the limit for ``time`` (s)."""
    x, y = _braking_distance(v[0], time, limits), _braking_distance(v[1], time, limits)
    if len(p) == 2:
        return add(p, (x, y))
    return add(p, (x, y, _braking_distance(v[2], time, limits)))


@kernel
def _room(
    what: float,
    x: Vec,
    time: float,
    who: tuple[int, int],
    team: Team,
    space: Space,
    limits: Limits,
) -> float:
    """Return the distance (m) from x to the drone, wall or obstacle ``what``, less the gap.

    A teammate is taken to be where it would be after braking at the limit for ``time`` (s).
    """
    (kind, k), world, m = kind_and_index(what), who[0], limits.squash
    if kind == Kind.DRONE.value:
        p, v = point(team.positions[world], k, m), point(team.velocities[world], k, m)
        gap = limits.drone_gap + space.excess[world, k]
        distance = norm(times(m, sub(x, _braked(p, v, time, limits))))
    elif kind == Kind.WALL.value:
        gap, distance = limits.obstacle_gap, distance_to_wall(k, x, limits)
    else:
        prism = prism_of(space.grid, world, what, limits)
        gap, distance = limits.obstacle_gap, out_of_prism(prism, x)[1]
    return distance - gap - space.excess[who]


@kernel
def row_that_loses_room(
    u: Vec, who: tuple[int, int], count: int, team: Team, space: Space, limits: Limits
) -> int:
    """Return a row whose gap the input u cuts deeper than braking at once would, or else -1.

    Args:
        u: The input for this step (m/s^2), after which the drone brakes at the limit.
        who: The world and the drone.
        count: How many of ``space.rows`` the drone has. Only the broken rows are checked,
            unless the drone is over the speed limit, where no row can be trusted.
        team: The state.
        space: The obstacles, and the rows.
        limits: The drones' limits.
    """
    (world, drone), dt = who, limits.dt
    p, v = point(team.positions[world], drone, u), point(team.velocities[world], drone, u)
    too_fast = largest(v) > limits.max_speed + ROUNDING
    duration = largest(v) / limits.max_acceleration + 3.0 * dt
    for moment in range(1, _MOMENTS + 1):
        time = duration * moment / _MOMENTS
        held = min(time, dt)
        after_input = along(p, held, along(v, 0.5 * held, u))
        flown = _braked(after_input, along(v, held, u), time - held, limits)
        braked = _braked(p, v, time, limits)
        for i in range(2 * len(u), count):
            if too_fast or space.rows[i, ROOM] < -ROUNDING:
                what = space.rows[i, THING]
                wanted = min(_room(what, braked, time, who, team, space, limits), 0.0)
                if _room(what, flown, time, who, team, space, limits) < wanted - 1e-8:
                    return i
    return -1
