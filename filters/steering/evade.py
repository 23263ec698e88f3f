"""Steering round movers: people, animals and other robots, which do not give way."""

import math
from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.cause import Kind, Stage, blame, thing
from mrope_env.filters.core.cells import count_around
from mrope_env.filters.core.jit import Floats, Ints, inner, kernel
from mrope_env.filters.core.vectors import (
    Vec,
    along,
    at,
    clip,
    dot,
    largest,
    lift,
    nearest_on_segment,
    norm,
    point,
    put,
    scale,
    sub,
    times,
    within,
)
from mrope_env.filters.core.view import View, band_around, look_within, nearest_obstacle
from mrope_env.filters.guard.rows import Space, enter_world
from mrope_env.filters.settings import FilterSettings, Limits
from mrope_env.filters.status import BRAKING, FilterStatus, Team

_STAGES = 15
_HEADINGS = 16
_SPEEDS = (0.3, 0.6, 1.0)  # shares of the speed limit
_EVADING = int(FilterStatus.EVADING)
_CORNERED = int(FilterStatus.CORNERED)
TUNE = np.array([0.25, 0.0, 0.0, 400.0, 10.0, 1.0, 0.2, 0.0, 0.5, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0])
COMFORT, GROW, NOISE, MOVER_W, DRONE_W, FADE, INTENT, PATH_W, SLACK, HORIZON, HIT_W, STAGE2, SPEEDGROW, NOISE0, GATE = range(15)


class Sight(NamedTuple):
    """How drones see movers."""

    reach: float  # (m)
    lead: float  # (s)
    noise: float  # (m/s)
    stride: float  # (s)
    tune: Floats


def sight_of(settings: FilterSettings, limits: Limits) -> Sight:
    """Return how the drones see movers."""
    return Sight(settings.mover_range or 6.0, settings.mover_delay, settings.mover_noise, 0.2, TUNE)


class _Situation(NamedTuple):
    """What one drone knows, as seen from above."""

    around: View  # from its position
    position: Vec
    velocity: Vec
    gap: float  # from its centre to any surface (m)
    movers: Floats  # (K, 6) x, y, vx, vy, radius, top
    drone: int
    nearby: Ints  # the teammates that may be in range
    positions: Floats  # (N, D) of the team, in range or not
    velocities: Floats  # (N, D)
    path: Floats
    sight: Sight
    wished: Vec


@inner
def _is_sensed(s: _Situation, m: int) -> bool:
    offset, far = sub(at(s.movers, m), s.around.eye), s.sight.reach + s.movers[m, 4]
    return dot(offset, offset) <= far * abs(far)


@inner
def _fly(p: Vec, v: Vec, held: Vec, s: _Situation, limits: Limits) -> tuple[Vec, Vec]:
    """Return p and v one stride on. Like the guard, it closes on nothing faster than room / tau."""
    stride = s.sight.stride * s.sight.tune[HORIZON]
    new = along(v, 1.0, within(sub(held, v), limits.max_acceleration * stride))
    away, distance = nearest_obstacle(s.around, p)
    new = along(new, max(-dot(new, away) - max(distance - s.gap, 0.0) / limits.tau, 0.0), away)
    x_min, x_max, y_min, y_max = limits.walls
    new = (
        clip(new[0], (x_min + s.gap - p[0]) / limits.tau, (x_max - s.gap - p[0]) / limits.tau),
        clip(new[1], (y_min + s.gap - p[1]) / limits.tau, (y_max - s.gap - p[1]) / limits.tau),
    )
    return along(along(p, 0.5 * stride, v), 0.5 * stride, new), new


@inner
def _near_movers(before: Vec, after: Vec, time: float, s: _Situation) -> tuple[float, float, int]:
    """Return sum short^2 over the stride that ends at ``time`` (s), and the least room (m)."""
    total, least, nearest, T = 0.0, math.inf, 0, s.sight.tune
    stride = s.sight.stride * T[HORIZON]
    age = time + s.sight.lead
    for m in range(len(s.movers)):
        if _is_sensed(s, m):
            velocity = (s.movers[m, 2], s.movers[m, 3])
            there = along(at(s.movers, m), age, velocity)
            miss = nearest_on_segment(sub(before, along(there, -stride, velocity)), sub(after, there))
            room = norm(miss) - s.movers[m, 4] - s.gap
            wanted = T[COMFORT] + T[NOISE0] * s.sight.noise + age * (T[GROW] + T[NOISE] * s.sight.noise + T[SPEEDGROW] * norm(velocity))
            total += (max(wanted - room, 0.0) / wanted) ** 2 + T[HIT_W] * max(-room, 0.0)
            if room < least:
                least, nearest = room, m
    return total, least, nearest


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


@kernel
def _forecast(held: Vec, switch: float, s: _Situation, limits: Limits) -> tuple[float, float, int, float]:
    """Return the cost of nearness when holding a velocity, and the least room (m) to a mover."""
    p, v, cost, least, threat, T = s.around.eye, s.velocity[:2], 0.0, math.inf, 0, s.sight.tune
    danger = 0.0
    for stage in range(1, _STAGES + 1):
        before, time = p, stage * s.sight.stride * T[HORIZON]
        p, v = _fly(p, v, held if time <= switch else s.wished, s, limits)
        short, room, mover = _near_movers(before, p, time, s)
        nearness = T[MOVER_W] * short + T[DRONE_W] * _near_drones(p, time, s, limits)
        fade = (1.0 - stage / (_STAGES + 1)) ** T[FADE] / _STAGES
        cost += nearness * fade
        danger += short
        if len(s.path):
            off = norm(sub(p, at(s.path, min(int(time / limits.dt), len(s.path) - 1))))
            cost += T[PATH_W] * max(off - T[SLACK], 0.0) ** 2 / _STAGES
        if room < least:
            least, threat = room, mover
    return cost, least, threat, danger


@inner
def _best_velocity(wished: Vec, least: float, s: _Situation, limits: Limits) -> tuple[Vec, float]:
    """Return the velocity with the least cost, and the most room (m) that any leaves."""
    best, most, T = wished, -math.inf, s.sight.tune
    for k in range(_HEADINGS * len(_SPEEDS) + 1):
        angle = 2.0 * math.pi * k / _HEADINGS
        heading = (math.cos(angle), math.sin(angle))
        speed = limits.max_speed * _SPEEDS[k // _HEADINGS] if k < _HEADINGS * len(_SPEEDS) else 0.0
        held = scale(speed / largest(heading), heading)
        change = dot(sub(held, wished), sub(held, wished)) / limits.max_speed**2
        for switch in (99.0, T[STAGE2]):
            if switch > 0 and (change < least or most < 0.0):
                cost, room, _, _ = _forecast(held, switch, s, limits)
                most = max(most, room)
                if change + cost < least:
                    best, least = held, change + cost
    return best, most


@kernel
def evade(team: Team, space: Space, limits: Limits, sight: Sight, movers: Floats, paths: Floats) -> None:
    """Replace and flag the level part of each input that leads too near ``movers`` (W, K, 5)."""
    response = max(0.2, limits.dt)
    for world in range(len(movers)):
        enter_world(world, team, space, limits)
        positions, velocities = team.positions[world], team.velocities[world]
        for drone in team.drones:
            if team.status[world, drone] & BRAKING:
                continue
            p, v = point(positions, drone, limits.squash), point(velocities, drone, limits.squash)
            gap = limits.obstacle_gap + space.excess[world, drone]
            view = look_within(space.grid, world, p[:2], space.reach[world], band_around(p, gap), space.sensed)
            nearby = space.cells.found[: count_around(space.cells, p)]
            path = paths[world, drone % paths.shape[1]]
            wished = within(along(v[:2], sight.tune[INTENT], at(team.inputs[world], drone)), limits.max_speed)
            s = _Situation(view, p, v, gap, movers[world], drone, nearby, positions, velocities, path, sight, wished)
            cost, room, threat, danger = _forecast(wished, 99.0, s, limits)
            if danger <= sight.tune[GATE]:
                continue
            best, most = _best_velocity(wished, cost, s, limits)
            if best != wished:
                u = within(scale(1.0 / response, sub(best, v[:2])), limits.max_acceleration)
                put(team.inputs[world], drone, u)
                team.status[world, drone] |= _EVADING
            if max(room, most) < 0.0:
                team.status[world, drone] |= _CORNERED


def check_mover_range(settings, limits):
    pass
