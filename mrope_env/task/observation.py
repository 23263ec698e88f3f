"""A drone's observation: local, in SI units along the world's axes, and of a fixed size."""

from typing import NamedTuple

from mrope_env.config import Config
from mrope_env.filters.core.cells import Cells
from mrope_env.filters.core.grid import keep_nearest, nearest_points
from mrope_env.filters.core.jit import Floats, Ints, inner
from mrope_env.filters.core.vectors import Vec, at, clip, norm, scale, sub, unit
from mrope_env.filters.settings import Limits

BOUND = 10.0  # no entry is larger; longer vectors are shortened to this, keeping their direction
PREVIEW_TIMES = (0.5, 1.0, 2.0, 3.0)  # (s)
N_NEAREST = 4  # drones, trees, and walkers

VELOCITY = 0  # own velocity
TARGET = 2  # from the drone to the target
TARGET_VELOCITY = 4
PREVIEW = 6  # from the target to where it will be, at each preview time
NEIGHBOURS = PREVIEW + 2 * len(PREVIEW_TIMES)  # each: offset, relative velocity, 1 if present
TREES = NEIGHBOURS + 5 * N_NEAREST  # each: offset to the nearest bark, radius, 1 if present
WALLS = TREES + 4 * N_NEAREST  # nearness of the -x, +x, -y, +y walls: 0 out of range, 1 touching
SIZE = WALLS + 4  # of what every task has


class Extras(NamedTuple):
    """Where the parts that only some tasks have lie in the observation, after the common ones."""

    sighting: slice  # 1 if the drone sees an evasive target; for how long it has been lost (s)
    walkers: slice  # each of the nearest: offset to their side, velocity, 1 if present
    lidar: slice  # each ray's distance


def extras_of(config: Config) -> Extras:
    """Lay out a task's observation. It ends where the lidar does."""
    sighting = SIZE + 2 * (config.target_route == "evasive")
    walkers = sighting + 5 * N_NEAREST * (config.n_walkers > 0)
    lidar = slice(walkers, walkers + config.lidar_rays)
    return Extras(slice(SIZE, sighting), slice(sighting, walkers), lidar)


class Nearest(NamedTuple):
    """Scratch for picking the nearest few."""

    indices: Ints  # (N_NEAREST,)
    distances: Floats  # (N_NEAREST,)
    cells: Cells  # the drones of the world at hand


@inner
def write(observation: Floats, start: int, vector: Vec) -> None:
    """Write two entries, shortened to fit the bound."""
    largest = max(abs(vector[0]), abs(vector[1]))
    if largest > BOUND:
        vector = scale(BOUND / largest, vector)
    observation[start], observation[start + 1] = vector


@inner
def observe_target(observation: Floats, position: Vec, path: Floats, dt: float) -> None:
    """Write the target's part, from its ``path`` (L, 2) as the drone knows it."""
    target = at(path, 0)
    write(observation, TARGET, sub(target, position))
    write(observation, TARGET_VELOCITY, scale(1.0 / dt, sub(at(path, 1), target)))
    for k, time in enumerate(PREVIEW_TIMES):
        write(observation, PREVIEW + 2 * k, sub(at(path, int(time / dt + 0.5)), target))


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
    write(observation, VELOCITY, at(velocities, drone))
    indices, distances, cells = nearest
    count = nearest_points(cells, positions, drone, reach, indices, distances)
    for slot in range(N_NEAREST):
        start, other = NEIGHBOURS + 5 * slot, nearest.indices[slot] if slot < count else drone
        write(observation, start, sub(at(positions, other), at(positions, drone)))
        write(observation, start + 2, sub(at(velocities, other), at(velocities, drone)))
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
        write(observation, TREES + 4 * slot, offset)
        write(observation, TREES + 4 * slot + 2, (radius, 1.0 if slot < count else 0.0))
    for wall in range(4):
        distance = (position[wall // 2] - limits.walls[wall]) * (1 - 2 * (wall % 2))
        observation[WALLS + wall] = clip(1.0 - distance / reach, 0.0, 1.0)
