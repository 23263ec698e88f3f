"""What every task measures in a step, from the true positions: collisions and distances."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrope_env.config import Config
from mrope_env.filters.core.cells import Cells, empty_cells
from mrope_env.filters.core.grid import ObstacleGrid
from mrope_env.filters.core.jit import Bools, Floats, Ints, inner, scratch
from mrope_env.filters.core.pipeline import Range, stage
from mrope_env.filters.core.vectors import Vec, add, norm, point, scale, sub, times
from mrope_env.filters.settings import Limits
from mrope_env.physics.backend import Bodies
from mrope_env.tasks import clearance

N_NEAREST = 4  # a drone observes this many each of drones, obstacles and walkers


class Outcome(NamedTuple):
    """The result of the last step, overwritten by the next."""

    observations: NDArray[np.float32]  # (W, N, size)
    rewards: Floats  # (W, N)
    costs: Floats  # (W, N) 1 for a drone that touched something, else 0
    drone_distances: Floats  # (W, N) least distance to another drone's centre (m); see ``survey``
    tree_clearances: Floats  # (W, N) least room from rim to obstacle (m)
    walker_clearances: Floats  # (W, N) least room from rim to walker (m)
    target_distances: Floats  # (W, N) horizontal to the target, or direct to the goal (m)
    tracking_errors: Floats  # (W,) from the centroid to the target, or the mean to the goals (m)
    terminated: Bools  # (W,) something collided
    truncated: Bools  # (W,) time is up, with no collision
    succeeding: Bools  # (W,) whether the built-in task would be a success if it ended now


def empty_outcome(shape: tuple[int, ...], size: int) -> Outcome:
    """Allocate an outcome, with observations of ``size`` entries."""
    n_worlds = shape[0]
    return Outcome(
        observations=np.zeros((*shape, size), dtype=np.float32),
        rewards=np.zeros(shape),
        costs=np.zeros(shape),
        drone_distances=np.zeros(shape),
        tree_clearances=np.zeros(shape),
        walker_clearances=np.full(shape, np.inf),
        target_distances=np.zeros(shape),
        tracking_errors=np.zeros(n_worlds),
        terminated=np.zeros(n_worlds, dtype=bool),
        truncated=np.zeros(n_worlds, dtype=bool),
        succeeding=np.zeros(n_worlds, dtype=bool),
    )


class Rules(NamedTuple):
    """The constants of a task, in SI units. Each number is the setting of the same name."""

    limits: Limits
    counted: Vec  # 1 for each axis that counts in the distance to the target or a goal, else 0
    altitude: float
    drone_radius: float
    standoff: float
    view_range: float
    max_tracking_error: float
    goal_radius: float
    centroid_scale: float
    standoff_scale: float


def rules_of(config: Config) -> Rules:
    """Collect the constants."""
    values = vars(config.reward) | vars(config)
    counted = (1.0, 1.0, float(config.objective == "navigate"))[: config.dimensions]
    return Rules(config.limits(), counted, *(values[name] for name in Rules._fields[2:]))


class Work(NamedTuple):
    """Scratch for one world at a time."""

    points: Floats  # (N, D)
    travel: Floats  # (N,) how far each drone moved in the step (m)
    indices: Ints  # (N_NEAREST,) of the nearest things
    distances: Floats  # (N_NEAREST,)
    cells: Cells


def empty_work(n_drones: int, axes: int) -> Work:
    """Allocate scratch."""
    nearest = scratch(N_NEAREST, np.int64), scratch(N_NEAREST)
    return Work(scratch((n_drones, axes)), scratch(n_drones), *nearest, empty_cells(n_drones, axes))


@inner
def goal_of(paths: Floats, world: int, drone: int, like: Vec) -> Vec:
    """Return the target or a drone's own goal, from ``paths`` (W, 1 or N, L, D)."""
    return point(paths[world, drone * (paths.shape[1] > 1)], 0, like)


@inner
def end_of(bodies: Bodies, world: int, drone: int, like: Vec) -> Vec:
    """Return where a drone truly is."""
    return point(bodies.trace[world, drone], bodies.trace.shape[2] - 1, like)


@stage
def survey(
    worlds: Range,
    bodies: Bodies,
    grid: ObstacleGrid,
    walkers: Floats,
    paths: Floats,
    steps: Ints,
    last_steps: Ints,
    rules: Rules,
    work: Work,
    out: Outcome,
) -> None:
    """Write the clearances, the costs, the distances and the endings, and clear the rewards.

    Only the report of a single flight shows clearances. So in a batch, one that is too large for a
    collision may be given as infinite.

    Args:
        worlds: The range.
        bodies: The drones.
        grid: The obstacles.
        walkers: (W, K, 5 or 6) x, y, vx, vy, radius, and in 3D the top.
        paths: (W, 1 or N, L, D) the target, or the goals, now and ahead (m).
        steps: (W,) steps taken.
        last_steps: (W,) the step at which time is up.
        rules: The constants.
        work: Scratch.
        out: Receives the outcome.
    """
    limits, radius, like = rules.limits, rules.drone_radius, rules.counted
    watched = max(limits.sensing_range, rules.view_range) if len(steps) == 1 else 0.0
    ranges = limits.drone_gap + 0.5, np.inf if watched else 2.001 * radius
    for world in range(worlds[0], worlds[1]):
        traces, apart = bodies.trace[world], out.drone_distances[world]
        collided, total = False, scale(0.0, like)
        clearance.drone_distances(traces, ranges, work.cells, work.points, work.travel, apart, like)
        for drone in range(len(traces)):
            trace, end = traces[drone], end_of(bodies, world, drone, like)
            travel = work.travel[drone]
            reach = max(watched, travel + radius + 1e-9)
            to_obstacles = clearance.obstacle_distance(trace, end, travel, reach, grid, world)
            to_walkers = clearance.walker_distance(trace, walkers[world], limits.dt, reach, like)
            free = (
                apart[drone] >= 2.0 * radius
                and to_obstacles >= radius
                and to_walkers >= radius
                and clearance.wall_distance(trace, limits.walls + limits.heights, like) >= radius
                and bodies.altitudes[world, drone] >= 0.05
            )
            offset = times(rules.counted, sub(end, goal_of(paths, world, drone, like)))
            total, collided = add(total, offset), collided or not free
            out.tree_clearances[world, drone] = to_obstacles - radius
            out.walker_clearances[world, drone] = to_walkers - radius
            out.target_distances[world, drone] = norm(offset)
            out.costs[world, drone], out.rewards[world, drone] = not free, 0.0
        out.tracking_errors[world] = norm(scale(1.0 / len(traces), total))
        out.terminated[world] = collided
        out.truncated[world] = steps[world] >= last_steps[world] and not collided
