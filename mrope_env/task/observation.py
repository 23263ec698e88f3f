"""A drone's observation: local, in SI units along the world's axes, and of a fixed size."""

from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from mrope_env.filters.core.grid import keep_nearest, nearest_points
from mrope_env.filters.core.jit import Floats, Ints, inner
from mrope_env.filters.core.vectors import Vec, at, clip, norm, scale, sub, unit
from mrope_env.filters.settings import Limits

BOUND = 10.0  # no entry is larger; longer vectors are shortened to this, keeping their direction
PREVIEW_TIMES = (0.5, 1.0, 2.0, 3.0)  # (s)
N_NEAREST = 4  # drones, and trees

VELOCITY = 0  # own velocity
TARGET = 2  # from the drone to the target
TARGET_VELOCITY = 4
PREVIEW = 6  # from the target to where it will be, at each preview time
NEIGHBOURS = PREVIEW + 2 * len(PREVIEW_TIMES)  # each: offset, relative velocity, 1 if present
TREES = NEIGHBOURS + 5 * N_NEAREST  # each: offset to the nearest bark, radius, 1 if present
WALLS = TREES + 4 * N_NEAREST  # nearness of the -x, +x, -y, +y walls: 0 out of range, 1 touching
SIZE = WALLS + 4


def observation_space(*leading: int) -> spaces.Box:
    """Return the space of one observation, or of an array of them."""
    return spaces.Box(-BOUND, BOUND, (*leading, SIZE), np.float32)


def action_space(*leading: int) -> spaces.Box:
    """Return the space of one action, or of an array of them."""
    return spaces.Box(-1.0, 1.0, (*leading, 2), np.float32)


class Nearest(NamedTuple):
    """Scratch for picking the nearest few."""

    indices: Ints  # (N_NEAREST,)
    distances: Floats  # (N_NEAREST,)


@inner
def _write(observation: Floats, start: int, vector: Vec) -> None:
    largest = max(abs(vector[0]), abs(vector[1]))
    if largest > BOUND:
        vector = scale(BOUND / largest, vector)
    observation[start], observation[start + 1] = vector


@inner
def observe_target(observation: Floats, position: Vec, path: Floats, dt: float) -> None:
    """Write the target's part, from its ``path`` (L, 2) as the drone knows it."""
    target = at(path, 0)
    _write(observation, TARGET, sub(target, position))
    _write(observation, TARGET_VELOCITY, scale(1.0 / dt, sub(at(path, 1), target)))
    for k, time in enumerate(PREVIEW_TIMES):
        _write(observation, PREVIEW + 2 * k, sub(at(path, int(time / dt + 0.5)), target))


@inner
def observe_team(
    observation: Floats,
    drone: int,
    positions: Floats,
    velocities: Floats,
    reach: float,
    nearest: Nearest,
) -> None:
    """Write the drone's own velocity and its nearest neighbours within ``reach`` (m)."""
    _write(observation, VELOCITY, at(velocities, drone))
    count = nearest_points(positions, drone, reach, nearest.indices, nearest.distances)
    for slot in range(N_NEAREST):
        start, other = NEIGHBOURS + 5 * slot, nearest.indices[slot] if slot < count else drone
        _write(observation, start, sub(at(positions, other), at(positions, drone)))
        _write(observation, start + 2, sub(at(velocities, other), at(velocities, drone)))
        observation[start + 4] = slot < count


@inner
def observe_obstacles(
    observation: Floats, position: Vec, trees: Floats, limits: Limits, nearest: Nearest
) -> None:
    """Write the nearest of ``trees`` (M, 3), and the walls, as far as they are in range."""
    count, reach = 0, limits.sensing_range
    for m in range(len(trees)):
        distance = norm(sub(at(trees, m), position)) - trees[m, 2]
        if distance <= reach:
            count = keep_nearest(m, distance, count, nearest.indices, nearest.distances)
    for slot in range(N_NEAREST):
        offset, radius = (0.0, 0.0), 0.0
        if slot < count:
            m = nearest.indices[slot]
            offset = scale(nearest.distances[slot], unit(sub(at(trees, m), position)))
            radius = trees[m, 2]
        _write(observation, TREES + 4 * slot, offset)
        _write(observation, TREES + 4 * slot + 2, (radius, 1.0 if slot < count else 0.0))
    for wall in range(4):
        distance = (position[wall // 2] - limits.walls[wall]) * (1 - 2 * (wall % 2))
        observation[WALLS + wall] = clip(1.0 - distance / reach, 0.0, 1.0)
