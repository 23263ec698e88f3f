"""Forecasting one drone's flight among movers and teammates, and what that flight costs.

Movers and teammates are taken to keep their velocities. The drone heads for a given velocity, and
is slowed by teammates, obstacles and walls as the guard would slow it. The flight costs

    mean_t [fade(t) (w_m sum_movers short^3 + w_d sum_drones short^2) + w_t stray^2]

where ``short`` is the fraction by which a clearance falls short of the wanted one, the berth. The
berth from a mover grows with the distance that the mover will have walked, since it may turn. If
there is a target, ``stray`` is the drone's distance from its station: the place that would put the
team's centroid on the target. ``fade`` discounts the later stages.
"""

import math
from typing import NamedTuple

from mrope_env.filters.core.jit import Floats, inner, kernel
from mrope_env.filters.core.vectors import (
    Vec,
    add,
    along,
    at,
    axis,
    dot,
    lift,
    nearest_on_segment,
    norm,
    point,
    put,
    scale,
    shortened,
    sub,
    times,
    unit,
    within,
)
from mrope_env.filters.core.view import View, nearest_obstacle
from mrope_env.filters.guard.rows import distance_to_wall
from mrope_env.filters.settings import Limits
from mrope_env.filters.steering.sightings import RADIUS, TOP, Sight, velocity_of

STAGES = 15  # time steps of a forecast
BERTH, FAR = 2, 3  # the columns of a mover's forecast after x and y

# Chosen on recorded pedestrians and on the crowd task, with seeds from 1000. A wider berth hardly
# cuts the contacts any further, but more drones then fail to arrive.
_LEAST_BERTH = 0.2  # (m) on top of the gap
_NOISY_BERTH = 0.4  # (s) times the noise, on top of that
_TURNING = 0.145  # share of the distance that a mover will have walked, on top of that
_DRONE_BERTH = 2.2  # gaps, so that a drone does not block a teammate's escape
_MOVER_WEIGHT, _DRONE_WEIGHT, _TARGET_WEIGHT = 2000.0, 80.0, 1.5  # the last in 1/m^2
_FADING = 2.8  # the fade at the end of the forecast is exp(-_FADING)
_NEAR_STATION = 0.3  # (m) within which a drone does not count as straying
_FURTHEST_STATION = 2.5  # (m) from the target
_CATCHING_UP = 1.0  # (s) the time in which a drone aims to get back to its station


class Situation(NamedTuple):
    """What one drone knows."""

    p: Vec  # (m)
    v: Vec  # (m/s)
    wished: Vec  # the velocity that its input leads to (m/s)
    gap: float  # from its centre to any surface (m)
    around: View  # the obstacles at its height
    movers: Floats  # (K, 7) its sightings
    walks: Floats  # (STAGES + 1, >= K, 4) from ``forecast_movers``
    teammates: Floats  # (M, 2, D) the positions and velocities of those in range
    path: Floats  # (T + 1, 2) the target's, or empty
    station: Vec  # where it should be, relative to the target (m)
    stride: float  # the length of one stage (s)


class Forecast(NamedTuple):
    """How a flight would go."""

    cost: float
    room: float  # least distance less the gap (m) to a mover whose berth is entered, or infinity
    threat: int  # the index of that mover among the sightings


@inner
def forecast_movers(s: Situation, sight: Sight, limits: Limits) -> None:
    """Write each mover's position, berth and range of influence at each stage (m)."""
    for m in range(len(s.movers)):
        velocity = velocity_of(s.movers, m)
        closing = s.stride * (norm(velocity) + math.sqrt(2.0) * limits.max_speed)
        for stage in range(STAGES + 1):
            age, walk = sight.lead + stage * s.stride, s.walks[stage]
            turning = _TURNING * age * norm(velocity)
            put(walk, m, along(at(s.movers, m), age, velocity))
            walk[m, BERTH] = _LEAST_BERTH + _NOISY_BERTH * sight.noise + turning
            walk[m, FAR] = s.gap + s.movers[m, RADIUS] + walk[m, BERTH] + closing


@inner
def _from_teammate(p: Vec, k: int, time: float, s: Situation, limits: Limits) -> Vec:
    """Return the offset (m) from a teammate at some time (s), squashed as for the gap."""
    there = along(point(s.teammates[k], 0, p), time, point(s.teammates[k], 1, p))
    return times(limits.squash, sub(p, there))


@inner
def _slowed(v: Vec, away: Vec, room: float, limits: Limits) -> Vec:
    """Return v so that it closes on a surface no faster than room / tau, as under the guard."""
    return along(v, max(-dot(v, away) - max(room, 0.0) / limits.tau, 0.0), away)


@inner
def _slowed_by_obstacles(p: Vec, v: Vec, s: Situation, limits: Limits) -> Vec:
    """Return v as the guard would limit it near walls and obstacles. It is zero in a dead end."""
    braking = limits.tau * limits.max_speed  # (m) from further off, nothing slows the drone
    for side in range(2 * len(p)):
        room = distance_to_wall(side, p, limits) - s.gap
        v = _slowed(v, axis(side, p), room, limits) if room < braking else v
    away, distance = nearest_obstacle(s.around, p[:2])
    if distance - s.gap > 1.5 * braking:
        return v
    v = _slowed(v, lift(away, p), distance - s.gap, limits)
    # Sliding along one obstacle may lead into another.
    away, distance = nearest_obstacle(s.around, along(p, s.stride, v)[:2])
    if distance < 0.97 * s.gap:
        return scale(0.0, v)
    return _slowed(v, lift(away, p), distance - s.gap, limits)


@inner
def _next_velocity(p: Vec, v: Vec, wanted: Vec, time: float, s: Situation, limits: Limits) -> Vec:
    """Return the velocity (m/s) one stage after ``time`` (s)."""
    v = along(v, 1.0, within(sub(wanted, v), limits.max_acceleration * s.stride))
    for k in range(len(s.teammates)):
        offset = _from_teammate(p, k, time, s, limits)
        if dot(offset, offset) < (limits.drone_gap + limits.tau * limits.max_speed) ** 2:
            relative = sub(v, point(s.teammates[k], 1, p))
            slowed = _slowed(relative, unit(offset), norm(offset) - limits.drone_gap, limits)
            v = along(v, 0.5, sub(slowed, relative))  # the teammate does the other half
    return _slowed_by_obstacles(p, v, s, limits)


@inner
def _near_movers(before: Vec, after: Vec, stage: int, s: Situation) -> Forecast:
    """Return sum short^3 over the stage in which the drone flies from one point to another."""
    total, least, threat, walk = 0.0, math.inf, 0, s.walks[stage]
    for m in range(len(s.movers)):
        offset = sub(after[:2], at(walk, m))
        if dot(offset, offset) > walk[m, FAR] ** 2:
            continue
        miss = nearest_on_segment(sub(before[:2], at(s.walks[stage - 1], m)), offset)
        room = norm(miss) - s.movers[m, RADIUS] - s.gap
        over = min(before[-1], after[-1]) - s.movers[m, TOP] - s.gap
        if room < walk[m, BERTH] and (len(after) == 2 or over < 0.0):
            total += (1.0 - room / walk[m, BERTH]) ** 3
            if room < least:
                least, threat = room, m
    return Forecast(total, least, threat)


@inner
def _near_teammates(p: Vec, time: float, s: Situation, limits: Limits) -> float:
    """Return sum short^2 at some time (s)."""
    total, berth = 0.0, _DRONE_BERTH * limits.drone_gap
    for k in range(len(s.teammates)):
        offset = _from_teammate(p, k, time, s, limits)
        if dot(offset, offset) < berth**2:
            total += (1.0 - norm(offset) / berth) ** 2
    return total


@inner
def balancing_station(teammates: Floats, path: Floats) -> Vec:
    """Return the offset (m) from the target that puts the centroid of the drones in range on it.

    This makes a team split round a walker. Otherwise all its drones would swerve to the same side.
    """
    station = (0.0, 0.0)
    for k in range(len(teammates) if len(path) else 0):
        station = add(station, sub(at(path, 0), at(teammates[k], 0)))
    return scale(min(norm(station), _FURTHEST_STATION), unit(station))


@inner
def _after_target(p: Vec, time: float, s: Situation, limits: Limits) -> tuple[Vec, float]:
    """Return the velocity (m/s) that follows the target, and how far (m) the drone has strayed."""
    k = max(min(int(time / limits.dt), len(s.path) - 1), 1)
    offset = sub(add(at(s.path, k), s.station), p[:2])
    stray = max(norm(offset) - _NEAR_STATION, 0.0)
    onward = scale(1.0 / limits.dt, sub(at(s.path, k), at(s.path, k - 1)))
    wanted = along(onward, stray / _CATCHING_UP, unit(offset))
    return lift(shortened(wanted, limits.max_speed), p), stray


@kernel
def forecast(held: Vec, stages: int, enough: float, s: Situation, limits: Limits) -> Forecast:
    """Return the outcome of flying at the velocity ``held`` (m/s) for the first ``stages``.

    After those the drone follows the target if there is one, and else its wish. The forecast ends
    early once its cost exceeds ``enough``.
    """
    p, v, cost, least, threat = s.p, s.v, 0.0, math.inf, 0
    fade, fading = 1.0, math.exp(-_FADING / STAGES)
    for stage in range(1, STAGES + 1):
        before, time, resumed, stray = p, stage * s.stride, s.wished, 0.0
        if len(s.path):
            resumed, stray = _after_target(p, time, s, limits)
        wanted = held if stage <= stages else resumed
        new = _next_velocity(p, v, wanted, time - s.stride, s, limits)
        p, v = along(along(p, 0.5 * s.stride, v), 0.5 * s.stride, new), new
        near = _near_movers(before, p, stage, s)
        nearness = _MOVER_WEIGHT * near.cost + _DRONE_WEIGHT * _near_teammates(p, time, s, limits)
        cost, fade = cost + (fade * nearness + _TARGET_WEIGHT * stray**2) / STAGES, fade * fading
        if near.room < least:
            least, threat = near.room, near.threat
        if cost > enough:
            break
    return Forecast(cost, least, threat)
