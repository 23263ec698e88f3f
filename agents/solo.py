"""What the tracker's drones do by themselves: head for a goal, hold a height, or search."""

import math

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.batch import Readings
from mrope_env.filters.core.jit import Floats

_APPROACH = 1.5  # (1/s) the desired velocity for each metre to the goal
_RESPONSE = 4.0  # (1/s) the gain on the velocity error
_OVERHEAD = 0.15  # (m) extra height above walkers, on top of the gap
_PATIENCE = 1.0  # (s) before a search starts; a target behind a trunk reappears sooner
_WIDEST = 3.5  # the largest radius of the search spiral, in view ranges


def _within(rows: Floats, bound: float) -> Floats:
    """Scale each row down, keeping its direction, until no entry exceeds ``bound``."""
    return rows * bound / np.maximum(np.abs(rows).max(axis=1, keepdims=True), bound)


def head_for(goals: Floats, positions: Floats, velocities: Floats, config: Config) -> Floats:
    """Return the accelerations (N, D) towards the goals, in units of ``max_acceleration``."""
    approach = min(_APPROACH, config.max_acceleration / config.max_speed)
    wanted = _within(approach * (goals - positions), config.max_speed)
    push = min(_RESPONSE, 1.0 / config.dt) * (wanted - velocities)
    return _within(push / config.max_acceleration, 1.0)


def hold_height(readings: Readings, config: Config) -> Floats:
    """Return the vertical accelerations (N, 1) of a team that tracks in 3D (m/s^2).

    It flies at ``altitude``, or over the heads of any walkers if the ceiling leaves room for that.
    """
    height = config.walker_height + config.obstacle_gap + _OVERHEAD
    if not (
        config.n_walkers and config.altitude < height < config.heights[1] - config.obstacle_gap
    ):
        height = config.altitude
    z, rise = readings.positions[0, :, 2:], readings.velocities[0, :, 2:]
    return config.max_acceleration * head_for(np.array(height), z, rise, config)


def search(wishes: Floats, readings: Readings, unseen: Floats, config: Config) -> None:
    """Replace the horizontal wishes (N, 2) of the drones that have lost the target.

    Each spirals around where it believes the target to be, from its own bearing. The spiral widens
    by a view range while a drone flies its share of a turn, so that together they leave no gap.
    """
    lost = unseen > _PATIENCE
    if not lost.any():
        return
    count, sight = len(wishes), config.view_range
    positions, centres = readings.positions[0, :, :2], readings.target_paths[0, :, 0, :2]
    # Flying at v, r^2 grows by N v sight / pi each second. Then it shrinks at the same rate.
    swept = count * config.max_speed * sight / math.pi * (unseen - _PATIENCE).clip(0.0)
    most = (_WIDEST * sight) ** 2
    radii = np.sqrt(config.standoff**2 + most - np.abs(swept % (2.0 * most) - most))
    x, y = (positions - centres).T
    angles = np.arctan2(y, x) + 0.5 * sight / np.maximum(radii, sight)
    aims = centres + radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    wishes[lost] = head_for(aims, positions, readings.velocities[0, :, :2], config)[lost]
