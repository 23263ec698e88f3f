"""What a drone makes of its sightings of movers, which may be late and noisy.

A sighting does not say which mover it is of. So a drone matches each sighting with the nearest of
its tracks, and moves that track part of the way to the sighting. If ``mover_noise`` is zero, the
sightings are used as they are.
"""

import math
import warnings
from typing import NamedTuple

from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.vectors import Vec, along, at, dot, norm, put, scale, sub
from mrope_env.filters.settings import FilterSettings, Limits

RADIUS, TOP, NUMBER = 4, 5, 6  # the columns of a sighting after x, y, vx and vy
IN_USE = 4  # the column of a track after x, y, vx and vy
TRACKS = 48  # the most tracks that a drone keeps. Further movers are not smoothed.
_USUAL_RANGE = 6.0  # (m)
_USUAL_HORIZON = 2.5  # (s)
_BRISK = 1.5  # (m/s) a walker's speed
_WALKER = 0.5  # (m) a walker's radius, and some room
_SWERVING = 0.9  # (m/s^2) how much a walker's velocity changes at random
_MATCHING = 1.9  # (s) times the noise: how far a sighting may be from its track
_MISMATCH = 0.35  # (s) turns a difference in velocity into a distance, when matching
_SURPRISE = 1.0  # (1/s) how much a sighting's offset from its track adds to the velocity


class Sight(NamedTuple):
    """How drones see movers."""

    reach: float  # (m)
    lead: float  # from a sighting until the drone's answer takes effect (s)
    noise: float  # of a sighted velocity (m/s)
    gain: float  # the weight of a new sighting in a track
    horizon: float  # how far ahead the drone looks (s)


def _time_to_step_aside(settings: FilterSettings, limits: Limits) -> float:
    """Return how long (s) a drone at rest takes from seeing a walker until it is out of the way."""
    distance, speed = limits.obstacle_gap + _WALKER, limits.max_speed
    flight = distance / speed + 0.5 * speed / limits.max_acceleration
    return settings.mover_delay + limits.dt + flight


def sight_of(settings: FilterSettings, limits: Limits, delay: float = 0.0) -> Sight:
    """Return how drones see movers, if their bodies are ``delay`` (s) late.

    The gain is that of a steady Kalman filter on a velocity that wanders at random.
    """
    time = _time_to_step_aside(settings, limits) + delay
    reach = max(_USUAL_RANGE, limits.sensing_range, 1.3 * (_BRISK + limits.max_speed) * time)
    ratio = settings.mover_noise / (_SWERVING * limits.dt)
    return Sight(
        reach=settings.mover_range or reach,
        lead=settings.mover_delay + delay,
        noise=settings.mover_noise,
        gain=2.0 / (1.0 + math.sqrt(1.0 + 4.0 * ratio**2)),
        horizon=max(_USUAL_HORIZON, 1.5 * time),
    )


def check_mover_range(settings: FilterSettings, limits: Limits) -> None:
    """Warn of a ``mover_range`` that leaves a drone no time to step out of a walker's way."""
    needed = _BRISK * _time_to_step_aside(settings, limits) + limits.obstacle_gap
    if settings.mover_range is not None and settings.mover_range < needed:
        warnings.warn(
            f"mover_range = {settings.mover_range:g} m is too short: at these limits a drone needs "
            f"{needed:.1f} m to step out of a walker's way. Raise it, or leave it out.",
            stacklevel=5,
        )


@inner
def velocity_of(rows: Floats, m: int) -> Vec:
    """Return the velocity (m/s) in a row that starts with x, y, vx and vy."""
    return rows[m, 2], rows[m, 3]


@inner
def _matching_track(p: Vec, v: Vec, tracks: Floats, sight: Sight, dt: float) -> int:
    """Return which of the last step's tracks leads nearest to a sighting, or -1 if none does."""
    match, least = -1, max(_MATCHING * sight.noise, 0.1) ** 2
    for k in range(len(tracks)):
        offset = sub(p, along(at(tracks, k), dt, velocity_of(tracks, k)))
        difference = scale(_MISMATCH, sub(v, velocity_of(tracks, k)))
        off = dot(offset, offset) + dot(difference, difference)
        if tracks[k, IN_USE] and off < least:
            match, least = k, off
    return match


@inner
def _smooth(seen: Floats, tracks: Floats, sight: Sight, dt: float) -> None:
    """Blend sightings (K, 7) with the last step's tracks (T, 5), and make them the new tracks."""
    for m in range(len(seen)):
        p, v = at(seen, m), velocity_of(seen, m)
        k = _matching_track(p, v, tracks, sight, dt)
        if k >= 0:
            known = velocity_of(tracks, k)
            expected = along(at(tracks, k), dt, known)
            put(seen, m, along(expected, sight.gain, sub(p, expected)))
            v = along(along(known, sight.gain, sub(v, known)), _SURPRISE, sub(p, expected))
            seen[m, 2], seen[m, 3] = v
    for k in range(len(tracks)):
        tracks[k, IN_USE] = k < len(seen)
        for column in range(IN_USE if k < len(seen) else 0):
            tracks[k, column] = seen[k, column]


@inner
def watch(eye: Vec, movers: Floats, tracks: Floats, sight: Sight, dt: float, seen: Floats) -> int:
    """Write the movers (K, 5 or 6) in range of an eye to ``seen`` (K, 7), and count them."""
    count = 0
    for m in range(len(movers)):
        if norm(sub(at(movers, m), eye)) - movers[m, RADIUS] <= sight.reach:
            seen[count, TOP], seen[count, NUMBER] = math.inf, m
            for column in range(movers.shape[1]):
                seen[count, column] = movers[m, column]
            count += 1
    if sight.noise > 0.0:
        _smooth(seen[:count], tracks, sight, dt)
    return count
