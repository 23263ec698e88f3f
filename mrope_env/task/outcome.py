"""Judging a step: one compiled pass that fills in observations, rewards and endings."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrope_env.filters.core.cells import empty_cells, file_points
from mrope_env.filters.core.grid import ObstacleGrid, discs_near, room_for_discs
from mrope_env.filters.core.jit import Bools, Floats, Ints, inner, kernel
from mrope_env.filters.core.vectors import add, at, norm, put, scale, sub, unit
from mrope_env.filters.core.view import ALL_HEIGHTS, View, sees
from mrope_env.filters.settings import Limits
from mrope_env.physics.backend import Bodies
from mrope_env.task import observation
from mrope_env.task.clearance import bark_distance, drone_distances, polygon_distance, wall_distance
from mrope_env.task.observation import Nearest, observe_obstacles, observe_target, observe_team
from mrope_env.task.reward import RewardRules, reward


class Outcome(NamedTuple):
    """The result of the last step, overwritten by the next."""

    observations: NDArray[np.float32]  # (W, N, size)
    rewards: Floats  # (W, N)
    costs: Floats  # (W, N) 1 for a drone that touched something, else 0
    drone_distances: Floats  # (W, N) least distance to another drone's centre (m)
    tree_clearances: Floats  # (W, N) least room from rim to obstacle (m); infinite out of range
    walker_clearances: Floats  # (W, N) the same to a walker
    target_distances: Floats  # (W, N) to the target, or to the drone's goal (m)
    tracking_errors: Floats  # (W,) from the centroid to the target, or the mean to the goals (m)
    terminated: Bools  # (W,) something collided
    truncated: Bools  # (W,) time is up, with no collision
    succeeding: Bools  # (W,) no collision, and no tracking error over the limit, so far


def empty_outcome(n_worlds: int, n_drones: int, size: int) -> Outcome:
    """Allocate an outcome, with observations of ``size`` entries."""
    shape = (n_worlds, n_drones)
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
    """The constants of the task."""

    limits: Limits
    reward: RewardRules
    drone_radius: float  # (m)
    max_tracking_error: float  # (m)


class Scratch(NamedTuple):
    """Working arrays for one world at a time."""

    trees: Floats  # (M + 1, 3) those near the drone at hand, and a disc for each polygon
    bearings: Floats  # (N, 2) unit vectors from the target to the drones
    travel: Floats  # (N,) how far each drone moved in the step (m)
    nearest: Nearest


def empty_scratch(n_drones: int, grid: ObstacleGrid) -> Scratch:
    """Allocate scratch."""
    count = observation.N_NEAREST
    nearest = Nearest(np.zeros(count, dtype=np.int64), np.zeros(count), empty_cells(n_drones))
    return Scratch(room_for_discs(grid), np.zeros((n_drones, 2)), np.zeros(n_drones), nearest)


@inner
def _survey_team(
    world: int, bodies: Bodies, paths: Floats, reach: float, scratch: Scratch, out: Outcome
) -> None:
    """Write what depends on the whole team: distances, bearings and the tracking error."""
    traces, total = bodies.trace[world], (0.0, 0.0)
    cells, least = scratch.nearest.cells, out.drone_distances[world]
    drone_distances(traces, reach, cells, scratch.bearings, scratch.travel, least)
    for drone in range(len(traces)):
        offset = sub(at(traces[drone], traces.shape[1] - 1), at(paths[drone % len(paths)], 0))
        out.target_distances[world, drone] = norm(offset)
        put(scratch.bearings, drone, unit(offset))
        total = add(total, offset)
    out.tracking_errors[world] = norm(scale(1.0 / len(traces), total))


@inner
def _touches(
    drone: int, bodies: Bodies, view: View, rules: Rules, scratch: Scratch, out: Outcome
) -> bool:
    """Say whether a drone met another, an obstacle, a wall or the ground; note its clearance."""
    world, radius = view.world, rules.drone_radius
    trace = bodies.trace[world, drone]
    distance = bark_distance(trace, scratch.travel[drone], view.trees)
    distance = min(distance, polygon_distance(trace, view.polygons, world, view.reach))
    out.tree_clearances[world, drone] = distance - radius
    return not (
        out.drone_distances[world, drone] >= 2.0 * radius
        and out.tree_clearances[world, drone] >= 0.0
        and wall_distance(trace, rules.limits.walls) >= radius
        and bodies.altitudes[world, drone] >= 0.05
    )


@kernel
def judge(
    worlds: tuple[int, int],
    bodies: Bodies,
    grid: ObstacleGrid,
    true_paths: Floats,
    known_paths: Floats,
    steps: Ints,
    last_steps: Floats,
    rules: Rules,
    scratch: Scratch,
    out: Outcome,
) -> None:
    """Fill in the outcome of a range of worlds.

    Args:
        worlds: The range.
        bodies: The drones. Observations use what is measured, and all else the truth.
        grid: The obstacles.
        true_paths: (W, V, L, 2) the target now and ahead (m); V is 1, or N for goals.
        known_paths: (W, V, L, 2) the same as the drones know it.
        steps: (W,) steps taken.
        last_steps: (W,) the step at which time is up.
        rules: The constants.
        scratch: Working arrays.
        out: Receives the outcome.
    """
    limits = rules.limits
    for world in range(worlds[0], worlds[1]):
        positions, velocities = bodies.positions[world], bodies.velocities[world]
        _survey_team(world, bodies, true_paths[world], limits.drone_gap + 0.5, scratch, out)
        file_points(scratch.nearest.cells, positions, limits.sensing_range, (0.0, 0.0))
        error, target, collided = out.tracking_errors[world], at(true_paths[world, 0], 0), False
        for drone in range(len(positions)):
            true = at(bodies.trace[world, drone], bodies.trace.shape[2] - 1)
            reach = max(limits.sensing_range, rules.reward.view_range, 2.0 * scratch.travel[drone])
            trees = scratch.trees[: discs_near(grid, world, true, reach, scratch.trees)]
            view = View(true, reach, trees, grid.polygons, world, ALL_HEIGHTS)
            touches = _touches(drone, bodies, view, rules, scratch, out)
            out.costs[world, drone], collided = touches, collided or touches

            distance = out.target_distances[world, drone]
            visible = sees(view, target, rules.reward.view_range)
            out.rewards[world, drone] = reward(
                drone, distance, error, visible, scratch.bearings, rules.reward
            )

            seen, position = out.observations[world, drone], at(positions, drone)
            path = known_paths[world, drone if known_paths.shape[1] > 1 else 0]
            observe_target(seen, position, path, limits.dt)
            observe_team(seen, drone, positions, velocities, limits.sensing_range, scratch.nearest)
            observe_obstacles(seen, position, trees, limits, scratch.nearest)
        out.terminated[world] = collided
        out.truncated[world] = steps[world] >= last_steps[world] and not collided
        out.succeeding[world] &= error < rules.max_tracking_error and not collided
