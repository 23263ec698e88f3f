"""What a drone makes of its sightings of movers, which may be late and noisy.

Sightings carry no names. So a drone matches each with the nearest mover that it has been tracking,
and moves that track a share of the way to the sighting. With exact sightings that share is 1.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.vectors import Vec, along, at, dot, norm, put, sub
from mrope_env.filters.settings import FilterSettings, Limits

RADIUS, TOP, NUMBER = 4, 5, 6  # the columns of a mover after x, y, vx and vy
TRACKS = 48  # that a drone keeps. It takes any further movers as they are sighted.
_USUAL_RANGE = 6.0  # (m)
_BRISK = 1.5  # (m/s) a walker's speed
_WIDE_BERTH = 0.5  # (m) a walker's radius, and some room
_SWERVING = 1.0  # (m/s^2) how much a walker's velocity changes at random
_MATCHING = 1.5  # (s) times the noise: how far a sighting may be from its track


class Sight(NamedTuple):
    """How drones see movers."""

    reach: float  # (m)
    lead: float  # how much later the drone's answer takes effect than the sighting was made (s)
    noise: float  # of a sighted velocity (m/s)
    gain: float  # the share of a sighting in a track
    horizon: float  # how far ahead the drone has to look (s)
    tune: Floats


def time_to_step_aside(settings: FilterSettings, limits: Limits) -> float:
    """Return how long (s) a drone at rest takes from a walker's sighting until it is out of the way."""
    distance, speed = limits.obstacle_gap + _WIDE_BERTH, limits.max_speed
    return settings.mover_delay + limits.dt + distance / speed + 0.5 * speed / limits.max_acceleration


def sight_of(settings: FilterSettings, limits: Limits, delay: float = 0.0) -> Sight:
    """Return how drones see movers, if their bodies are ``delay`` (s) late.

    The gain is that of a steady Kalman filter on a velocity that wanders at random.
    """
    time = time_to_step_aside(settings, limits) + delay
    reach = max(_USUAL_RANGE, limits.sensing_range, 1.3 * (_BRISK + limits.max_speed) * time)
    ratio = settings.mover_noise / (TUNE[-1] * limits.dt)
    return Sight(
        reach=settings.mover_range or reach,
        lead=settings.mover_delay + delay,
        noise=settings.mover_noise,
        gain=2.0 / (1.0 + math.sqrt(1.0 + 4.0 * ratio**2)),
        horizon=max(TUNE[-2], 1.5 * time),
        tune=TUNE,
    )


def check_mover_range(settings: FilterSettings, limits: Limits) -> None:
    """Warn of a ``mover_range`` that leaves a drone no time to step out of a brisk walker's way."""
    needed = _BRISK * time_to_step_aside(settings, limits) + limits.obstacle_gap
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
def _smooth(seen: Floats, tracks: Floats, sight: Sight, dt: float) -> None:
    """Blend sightings (K, 7) with the last step's tracks (T, 5), and make them the new tracks.

    The last column of a track is 1 if it is in use.
    """
    for m in range(len(seen) if len(tracks) else 0):
        match, least = -1, max(_MATCHING * sight.noise, 0.1)
        for k in range(len(tracks)):
            off = norm(sub(at(seen, m), along(at(tracks, k), dt, velocity_of(tracks, k))))
            off = math.hypot(off, 0.35 * norm(sub(velocity_of(seen, m), velocity_of(tracks, k))))
            if tracks[k, 4] and off < least:
                match, least = k, off
        for axis in range(2 if match >= 0 else 0):
            expected = tracks[match, axis] + dt * tracks[match, 2 + axis]
            seen[m, 2 + axis] += (1.0 - sight.gain) * (tracks[match, 2 + axis] - seen[m, 2 + axis])
            seen[m, 2 + axis] += sight.tune[-3] * (seen[m, axis] - expected)
            seen[m, axis] += (1.0 - sight.gain) * (expected - seen[m, axis])
    for k in range(len(tracks)):
        tracks[k, 4] = k < len(seen)
        for column in range(4 if k < len(seen) else 0):
            tracks[k, column] = seen[k, column]


@inner
def watch(eye: Vec, movers: Floats, tracks: Floats, sight: Sight, dt: float, seen: Floats) -> int:
    """Write the movers (K, 5 or 6) in range of an eye to ``seen`` (K, 7), smoothed, and count them."""
    count = 0
    for m in range(len(movers)):
        if norm(sub(at(movers, m), eye)) - movers[m, RADIUS] <= sight.reach:
            seen[count, TOP], seen[count, NUMBER] = math.inf, m
            for column in range(movers.shape[1]):
                seen[count, column] = movers[m, column]
            count += 1
    _smooth(seen[:count], tracks, sight, dt)
    for m in range(count if sight.noise else 0):
        speed = dot(velocity_of(seen, m), velocity_of(seen, m))
        for axis in range(2):
            seen[m, 2 + axis] *= speed**2 / (speed**2 + (sight.tune[-4] * sight.noise)**4)
    return count


NAMES = "W0 GROW SPEEDGROW NOISE MOVER_W DRONE_W FADE INTENT PATH_W SLACK STAGE2 SHORT_W MOMENTUM RESPONSE PULL NOISE0 TEAM_R AGEMAX YIELD SHRINK BETA HORIZON SWERVE".split()
TUNE = np.array([0.17, 0.03, 0.13, 0.45, 1200.0, 30.0, 0.85, 0.38, 1.0, 0.6, 0.9, 0.8, 0.12, 0.1, 1.0, 0.25, 1.7, 1.0, 0.7, 1.0, 0.5, 2.5, 1.3])
