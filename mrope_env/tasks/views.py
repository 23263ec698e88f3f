"""What users see of the state: a copy of one world, or read-only arrays over many."""

import warnings
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrope_env.config import Config
from mrope_env.filters.core.jit import Bools, Floats

MOST_TREES = 256  # in the global state, which would otherwise grow with a large stand
_TALLEST = 30.0  # (m) where a tree with no top ends there, unless the ceiling is lower


@dataclass(frozen=True)
class Snapshot:
    """A copy of one world's state, in SI units. Fields can also be read as ``snapshot["name"]``.

    D is the config's ``dimensions``.

    Attributes:
        positions: (N, D) as measured.
        velocities: (N, D) as measured.
        reference_positions: (N, D) the double integrator that the bodies follow.
        reference_velocities: (N, D).
        altitudes: (N,).
        trees: (M, 3) x, y and radius, or in 3D (M, 5) with the bottom and the top.
        target: (D,) on the ground. Where drones navigate, the mean of their goals.
        trace: (N, S + 1, D) true positions through the last step, both ends included.
        graph: (N, N) the communication graph's doubly stochastic weights.
        time: Since the reset.
        polygons: (P, K, 2) corners. One with fewer than K repeats its last.
        goals: (N, D) where drones navigate, and else no rows.
        walkers: (K, 5) x, y, vx, vy and radius, or in 3D (K, 6) with the top.
        polygon_heights: (P, 2) each polygon's bottom and top, which may be infinite.
        attitudes: (N, 4) quaternions x, y, z, w as measured, if the policy commands the rotors.
        body_rates: (N, 3) then too. Otherwise both have no columns.
        deviations: (N,) each body's distance from its reference, which the margin must cover. A
            Crazyflie flies 0.12 s late, and is compared with the reference of that long ago.
    """

    positions: Floats
    velocities: Floats
    reference_positions: Floats
    reference_velocities: Floats
    altitudes: Floats
    trees: Floats
    target: Floats
    trace: Floats
    graph: Floats
    time: float
    polygons: Floats = field(default_factory=lambda: np.zeros((0, 0, 2)))
    goals: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    walkers: Floats = field(default_factory=lambda: np.zeros((0, 5)))
    polygon_heights: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    attitudes: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    body_rates: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    deviations: Floats = field(default_factory=lambda: np.zeros(0))

    def __getitem__(self, name: str) -> Floats:
        return vars(self)[name]


@dataclass(frozen=True)
class WorldState:
    """What a task's own functions are given: W worlds of N drones, in SI units.

    The arrays are read-only, and valid during the call. W varies from call to call, so a function
    should keep nothing, and treat each world alone.

    Attributes:
        config: The scenario.
        positions: (W, N, D) as measured.
        velocities: (W, N, D) as measured.
        true_positions: (W, N, D).
        previous_positions: (W, N, D) the true ones before the step.
        accelerations: (W, N, D) those that were flown, after any filter.
        target: (W, D) its true position. Where drones navigate, the mean of their goals.
        target_velocity: (W, D).
        goals: (W, N, D) each drone's goal, which is the target unless they navigate.
        trees: (W, M, 3) x, y and radius, in no fixed order. A spare row has a radius of -inf.
            In 3D it is (W, M, 5), with the bottom and the top, which may be infinite.
        walkers: (W, K, 5) x, y, vx, vy and radius, or in 3D (W, K, 6) with the top.
        time: (W,) since the reset.
        costs: (W, N) 1 for a drone that has just collided.
        rewards: (W, N) the task's reward. A term must not read it, or the observation.
        observations: (W, N, size) the task's observation, with any lidar.
        attitudes: (W, N, 4) quaternions x, y, z, w as measured, if the policy commands the rotors.
        body_rates: (W, N, 3) then too. Otherwise both have no columns.
    """

    config: Config
    positions: Floats
    velocities: Floats
    true_positions: Floats
    previous_positions: Floats
    accelerations: Floats
    target: Floats
    target_velocity: Floats
    goals: Floats
    trees: Floats
    walkers: Floats
    time: Floats
    costs: Floats
    rewards: Floats
    observations: NDArray[np.float32]
    attitudes: Floats = field(default_factory=lambda: np.zeros((0, 0, 0)))
    body_rates: Floats = field(default_factory=lambda: np.zeros((0, 0, 0)))

    def __post_init__(self) -> None:
        for array in fields(self)[1:]:
            getattr(self, array.name).flags.writeable = False

    @cached_property
    def proximity(self) -> Bools:
        """(W, N, N) whether two different drones are within sensing range of each other."""
        return proximity(self.positions, self.config)


def proximity(positions: Floats, config: Config) -> Bools:
    """Return the proximity graph (W, N, N) of drones at ``positions`` (W, N, D)."""
    squares = ((axis[:, :, None] - axis[:, None]) ** 2 for axis in np.moveaxis(positions, 2, 0))
    near: Any = sum(squares) <= config.limits().sensing_range ** 2
    return near & ~np.eye(near.shape[1], dtype=bool)


def global_state_size(config: Config, n_trees: int) -> int:
    """Return the length of ``global_state``, for so many trees."""
    axes, trees = config.dimensions, min(n_trees, MOST_TREES)
    drones = (3 * axes + 7 * config.commands_rotors) * config.n_drones
    return 1 + 2 * axes + drones + 4 * config.n_walkers + (2 * axes - 1) * trees


def global_state(state: WorldState, size: int) -> NDArray[np.float32]:
    """Return the truth about each world in a row (W, size). docs/tasks.md lists the entries."""
    count, origin = len(state.target), state.target[:, None]
    travel = state.true_positions - state.previous_positions
    drones = [state.true_positions - origin, travel / state.config.dt, state.goals - origin]
    drones += [state.attitudes, state.body_rates]
    walkers = state.walkers[..., :2] - origin[..., :2], state.walkers[..., 2:4]
    trees = np.concatenate([state.trees[..., :2] - origin[..., :2], state.trees[..., 2:]], axis=2)
    order = np.argsort(np.hypot(trees[..., 0], trees[..., 1]) - trees[..., 2], axis=1)
    trees = np.take_along_axis(trees, order[:, :MOST_TREES, None], axis=1)
    trees[np.isinf(trees[..., 2])] = 0.0
    trees[..., 3:] = trees[..., 3:].clip(0.0, min(state.config.heights[1], _TALLEST))
    parts = state.time, state.target, state.target_velocity, np.dstack(drones), np.dstack(walkers)
    rows = np.hstack([part.reshape(count, part.size // count) for part in (*parts, trees)])
    if rows[:, size:].any():
        warnings.warn(
            "state() leaves out the farthest trees, since there are more now than when its size "
            "was fixed. Build the environment with the largest forest.",
            stacklevel=4,
        )
    return np.pad(rows, ((0, 0), (0, max(size - rows.shape[1], 0))))[:, :size].astype(np.float32)
