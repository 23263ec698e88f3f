"""Steering round movers: people, animals and other robots, which do not give way."""

import math
from typing import NamedTuple

from mrope_env.filters.core.cause import Kind, Stage, blame, thing
from mrope_env.filters.core.cells import count_around
from mrope_env.filters.core.jit import Floats, inner, kernel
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
    shortened,
    sub,
    times,
    turned,
    within,
)
from mrope_env.filters.core.view import Band, View, band_around, look_within, nearest_obstacle
from mrope_env.filters.guard.rows import Space, enter_world
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import BRAKING, FilterStatus, Team
from mrope_env.filters.steering.sightings import NUMBER, RADIUS, TOP, Sight, velocity_of, watch

_STAGES = 15
_HEADINGS = 16
_SPEEDS = (0.3, 0.6, 1.0)  # shares of the speed limit
_EVADING = int(FilterStatus.EVADING)
_CORNERED = int(FilterStatus.CORNERED)
W0, GROW, SPEEDGROW, NOISE, MOVER_W, DRONE_W, FADE, INTENT, PATH_W, SLACK, STAGE2, SHORT_W, MOMENTUM, RESPONSE, PULL, NOISE0, TEAM_R, AGEMAX, YIELD = range(19)


class _Situation(NamedTuple):
    around: View  # from its position
    velocity: Vec
    wished: Vec
    gap: float  # from its centre to any surface (m)
    movers: Floats
    teammates: Floats
    path: Floats
    sight: Sight


@inner
def _fly(p: Vec, v: Vec, held: Vec, time: float, s: _Situation, limits: Limits) -> tuple[Vec, Vec]:
    """Return p and v one stride on. Like the guard, it closes on nothing faster than room / tau."""
    stride = s.sight.horizon / _STAGES
    new = along(v, 1.0, within(sub(held, v), limits.max_acceleration * stride))
    for k in range(len(s.teammates)):
        theirs = velocity_of(s.teammates, k)
        offset = sub(p, along(at(s.teammates, k), time, theirs))
        if dot(offset, offset) < (limits.drone_gap + limits.tau * limits.max_speed) ** 2:
            apart = norm(offset) + 1e-9
            excess = -dot(sub(new, theirs), offset) / apart - max(apart - limits.drone_gap, 0.0) / limits.tau
            new = along(new, min(s.sight.tune[YIELD], 1.0) * max(excess, 0.0) / apart, offset)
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
    total, least, nearest, T = 0.0, math.inf, 0, s.sight.tune
    stride, age = s.sight.horizon / _STAGES, time + s.sight.lead
    base = T[W0] + T[NOISE0] * s.sight.noise + min(age, T[AGEMAX]) * (T[GROW] + T[NOISE] * s.sight.noise)
    for m in range(len(s.movers)):
        velocity = velocity_of(s.movers, m)
        there = along(at(s.movers, m), age, velocity)
        wanted, offset = base + age * T[SPEEDGROW] * s.movers[m, 7], sub(after, there)
        start = sub(before, along(there, -stride, velocity))
        far = wanted + s.movers[m, RADIUS] + s.gap + abs(start[0] - offset[0]) + abs(start[1] - offset[1])
        if dot(offset, offset) > far * far:
            continue
        room = norm(nearest_on_segment(start, offset)) - s.movers[m, RADIUS] - s.gap
        total += max(1.0 - room / wanted, 0.0) ** 3
        if room < least:
            least, nearest = room, m
    return total, least, nearest


@inner
def _near_drones(p: Vec, time: float, s: _Situation, limits: Limits) -> float:
    total = 0.0
    for k in range(len(s.teammates)):
        offset = sub(p, along(at(s.teammates, k), time, velocity_of(s.teammates, k)))
        wanted = s.sight.tune[TEAM_R] * limits.drone_gap
        if dot(offset, offset) < wanted**2:
            total += (1.0 - norm(offset) / wanted) ** 2
    return total


@kernel
def _forecast(held: Vec, switch: float, enough: float, s: _Situation, limits: Limits) -> tuple[float, float, int, float]:
    p, v, cost, least, threat, T = s.around.eye, s.velocity, 0.0, math.inf, 0, s.sight.tune
    danger, stride, fade = 0.0, s.sight.horizon / _STAGES, 1.0 / _STAGES
    fading = math.exp(-3.0 / _STAGES / T[FADE])
    for stage in range(1, _STAGES + 1):
        before, time, wanted = p, stage * stride, held if stage <= switch else s.wished
        if len(s.path):
            k = min(int(time / limits.dt), len(s.path) - 1)
            off = sub(at(s.path, k), p)
            beyond = max(norm(off) - T[SLACK], 0.0)
            cost += T[PATH_W] * beyond / _STAGES
            if stage > switch:
                onward = scale(1.0 / limits.dt, sub(at(s.path, k), at(s.path, k - 1)))
                wanted = shortened(along(onward, T[PULL] * beyond / max(norm(off), 1e-9), off), limits.max_speed)
        p, v = _fly(p, v, wanted, time - stride, s, limits)
        short, room, mover = _near_movers(before, p, time, s)
        cost += fade * (T[MOVER_W] * short + T[DRONE_W] * _near_drones(p, time, s, limits))
        danger, fade = danger + short, fade * fading
        if room < least:
            least, threat = room, mover
        if cost > enough:
            return cost, -math.inf, threat, danger
    return cost, least, threat, danger


@inner
def _cost(held: Vec, enough: float, s: _Situation, limits: Limits) -> tuple[float, float]:
    T = s.sight.tune
    change = dot(sub(held, s.wished), sub(held, s.wished)) / limits.max_speed**2
    turn = T[MOMENTUM] * dot(sub(held, s.velocity), sub(held, s.velocity)) / limits.max_speed**2
    best, room = math.inf, -math.inf
    for switch, share in ((99.0, 1.0), (5.0 * T[STAGE2], T[SHORT_W])):
        base = share * change + turn
        if base < min(best, enough):
            cost, r, _, _ = _forecast(held, switch, min(best, enough) - base, s, limits)
            if base + cost < best:
                best, room = base + cost, r
    return best, room


@inner
def _best_velocity(s: _Situation, limits: Limits) -> tuple[Vec, float]:
    best = s.wished
    least, most = _cost(best, math.inf, s, limits)
    fan = _HEADINGS * len(_SPEEDS)
    for k in range(fan + 1 + 8):
        if k <= fan:
            heading = turned((1.0, 0.0), 2.0 * math.pi * k / _HEADINGS)
            held = scale(limits.max_speed * (_SPEEDS[k // _HEADINGS] if k < fan else 0.0) / largest(heading), heading)
        else:
            held = within(along(best, 0.15 * limits.max_speed, turned((1.0, 0.0), 0.75 * math.pi * k)), limits.max_speed)
        cost, room = _cost(held, least, s, limits)
        if cost < least:
            best, least, most = held, cost, room
    return best, most


@kernel
def evade(team: Team, space: Space, limits: Limits, sight: Sight, movers: Floats, paths: Floats, tracks: Floats, seen: Floats, mates: Floats) -> None:
    response = max(sight.tune[RESPONSE], limits.dt)
    for world in range(len(movers)):
        enter_world(world, team, space, limits)
        positions, velocities = team.positions[world], team.velocities[world]
        for drone in team.drones:
            p, v = point(positions, drone, limits.squash), at(velocities, drone)
            count = watch(p[:2], movers[world], tracks[world, drone], sight, limits.dt, seen)
            if team.status[world, drone] & BRAKING or not count:
                continue
            for m in range(count):
                seen[m, 7] = norm(velocity_of(seen, m))
            gap = limits.obstacle_gap + space.excess[world, drone]
            view = look_within(space.grid, world, p[:2], space.reach[world], band_around(p, gap), space.sensed)
            n = 0
            for other in space.cells.found[: count_around(space.cells, p)]:
                if other != drone and norm(sub(point(positions, other, p), p)) <= space.reach[world]:
                    put(mates, n, at(positions, other))
                    mates[n, 2], mates[n, 3] = at(velocities, other)
                    n += 1
            path = paths[world, drone % paths.shape[1]]
            wished = within(along(v, sight.tune[INTENT], at(team.inputs[world], drone)), limits.max_speed)
            s = _Situation(view, v, wished, gap, seen[:count], mates[:n], path, sight)
            cost, room, threat, danger = _forecast(wished, 5.0 * sight.tune[STAGE2], math.inf, s, limits)
            if danger <= 0.0:
                continue
            best, most = _best_velocity(s, limits)
            if best != wished:
                u = within(scale(1.0 / response, sub(best, v)), limits.max_acceleration)
                put(team.inputs[world], drone, u)
                team.status[world, drone] |= _EVADING
            if max(room, most) < 0.0:
                team.status[world, drone] |= _CORNERED
