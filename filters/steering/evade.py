"""Steering round movers: people, animals and other robots, which do not give way.

No proof covers them, since a drone can be cornered. Each drone forecasts the movers that it senses
in straight lines, and its own flight towards a held velocity c, sliding along obstacles as the
guard would make it. If the velocity that its wish leads to keeps clear, the wish stands. Otherwise
the drone takes the c, from a fan of them, with the least

    |c - c_wish|^2 / v_max^2 + mean_t fade(t) (w_m sum_movers short^2 + w_d sum_drones short^2)

where ``short`` is by how much a forecast distance falls under the one wanted, as a share of it.
"""

import math
from typing import NamedTuple

from mrope_env.filters.core.cells import count_around
from mrope_env.filters.core.jit import Floats, Ints, inner, kernel
from mrope_env.filters.core.vectors import (
    Vec,
    along,
    at,
    clip,
    dot,
    largest,
    nearest_on_segment,
    norm,
    point,
    put,
    scale,
    sub,
    within,
)
from mrope_env.filters.core.view import View, look, nearest_obstacle
from mrope_env.filters.guard.rows import Space, enter_world
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import BRAKING, FilterStatus, Team

_STRIDE = 0.2  # (s) of the forecast, and the time constant with which a velocity is taken up
_STAGES = 15  # so it looks 3 s ahead: about as long as a walker takes to cross the sensing range
_COMFORT = 0.25  # (m) wanted on top of the gap, since teammates may hold a drone up
_MOVER_WEIGHT = 400.0
_DRONE_WEIGHT = 10.0
_HEADINGS = 16
_SPEEDS = (0.3, 0.6, 1.0)  # shares of the speed limit
_EVADING = int(FilterStatus.EVADING)
_CORNERED = int(FilterStatus.CORNERED)


class _Situation(NamedTuple):
    """What one drone knows, as seen from above."""

    around: View  # from its position
    velocity: Vec
    gap: float  # from its centre to any surface (m)
    movers: Floats  # (K, 5) x, y, vx, vy, radius, in range or not
    drone: int
    nearby: Ints  # the teammates that may be in range
    positions: Floats  # (N, D) of the team, in range or not
    velocities: Floats  # (N, D)


@inner
def _is_sensed(s: _Situation, m: int) -> bool:
    return norm(sub(at(s.movers, m), s.around.eye)) - s.movers[m, 4] <= s.around.reach


@inner
def _fly(p: Vec, v: Vec, held: Vec, s: _Situation, limits: Limits) -> tuple[Vec, Vec]:
    """Return p and v one stride on. Like the guard, it closes on nothing faster than room / tau."""
    new = along(v, 1.0, within(sub(held, v), limits.max_acceleration * _STRIDE))
    away, distance = nearest_obstacle(s.around, p)
    new = along(new, max(-dot(new, away) - max(distance - s.gap, 0.0) / limits.tau, 0.0), away)
    x_min, x_max, y_min, y_max = limits.walls
    new = (
        clip(new[0], (x_min + s.gap - p[0]) / limits.tau, (x_max - s.gap - p[0]) / limits.tau),
        clip(new[1], (y_min + s.gap - p[1]) / limits.tau, (y_max - s.gap - p[1]) / limits.tau),
    )
    return along(along(p, 0.5 * _STRIDE, v), 0.5 * _STRIDE, new), new


@inner
def _near_movers(before: Vec, after: Vec, time: float, s: _Situation) -> tuple[float, float]:
    """Return sum short^2 over the stride that ends at ``time`` (s), and the least room (m)."""
    total, least = 0.0, math.inf
    for m in range(len(s.movers)):
        if _is_sensed(s, m):
            velocity = (s.movers[m, 2], s.movers[m, 3])
            there = along(at(s.movers, m), time, velocity)
            miss = nearest_on_segment(
                sub(before, along(there, -_STRIDE, velocity)), sub(after, there)
            )
            room = norm(miss) - s.movers[m, 4] - s.gap
            total, least = total + (max(_COMFORT - room, 0.0) / _COMFORT) ** 2, min(least, room)
    return total, least


@inner
def _near_drones(p: Vec, time: float, s: _Situation, limits: Limits) -> float:
    """Return sum short^2 over the teammates in range, which are forecast to keep their velocity."""
    total = 0.0
    for other in s.nearby:
        start = at(s.positions, other)
        if other != s.drone and norm(sub(start, s.around.eye)) <= s.around.reach:
            apart = norm(sub(p, along(start, time, at(s.velocities, other))))
            total += max(1.0 - apart / limits.drone_gap, 0.0) ** 2
    return total


@inner
def _forecast(held: Vec, s: _Situation, limits: Limits) -> tuple[float, float]:
    """Return the cost of nearness when holding a velocity, and the least room (m) to a mover."""
    p, v, cost, least = s.around.eye, s.velocity, 0.0, math.inf
    for stage in range(1, _STAGES + 1):
        before, time = p, stage * _STRIDE
        p, v = _fly(p, v, held, s, limits)
        short, room = _near_movers(before, p, time, s)
        nearness = _MOVER_WEIGHT * short + _DRONE_WEIGHT * _near_drones(p, time, s, limits)
        cost, least = cost + nearness * (1.0 - stage / (_STAGES + 1)) / _STAGES, min(least, room)
    return cost, least


@inner
def _best_velocity(wished: Vec, least: float, s: _Situation, limits: Limits) -> tuple[Vec, float]:
    """Return the velocity with the least cost, and the most room (m) that any leaves."""
    best, most = wished, -math.inf
    for k in range(_HEADINGS * len(_SPEEDS) + 1):
        angle = 2.0 * math.pi * k / _HEADINGS
        heading = (math.cos(angle), math.sin(angle))
        speed = limits.max_speed * _SPEEDS[k // _HEADINGS] if k < _HEADINGS * len(_SPEEDS) else 0.0
        held = scale(speed / largest(heading), heading)
        change = dot(sub(held, wished), sub(held, wished)) / limits.max_speed**2
        if change < least or most < 0.0:
            cost, room = _forecast(held, s, limits)
            most = max(most, room)
            if change + cost < least:
                best, least = held, change + cost
    return best, most


@kernel
def evade(team: Team, space: Space, limits: Limits, movers: Floats) -> None:
    """Replace and flag the level part of each input that leads too near ``movers`` (W, K, 5)."""
    response = max(_STRIDE, limits.dt)
    for world in range(len(movers)):
        enter_world(world, team, space, limits)
        positions, velocities = team.positions[world], team.velocities[world]
        for drone in team.drones:
            if team.status[world, drone] & BRAKING:
                continue
            view = look(space.grid, world, at(positions, drone), space.reach[world], space.sensed)
            v, gap = at(velocities, drone), limits.obstacle_gap + space.excess[world, drone]
            count = count_around(space.cells, point(positions, drone, limits.squash))
            nearby = space.cells.found[:count]
            s = _Situation(view, v, gap, movers[world], drone, nearby, positions, velocities)
            wished = within(along(v, response, at(team.inputs[world], drone)), limits.max_speed)
            cost, room = _forecast(wished, s, limits)
            if room >= _COMFORT:
                continue
            best, most = _best_velocity(wished, cost, s, limits)
            if best != wished:
                u = within(scale(1.0 / response, sub(best, v)), limits.max_acceleration)
                put(team.inputs[world], drone, u)
                team.status[world, drone] |= _EVADING
            if max(room, most) < 0.0:
                team.status[world, drone] |= _CORNERED
