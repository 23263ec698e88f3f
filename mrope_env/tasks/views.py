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
_TALLEST = 30.0  # (m) the global state cuts trees off at this height, or at a lower ceiling


@dataclass(frozen=True)
class Snapshot:
    """A copy of one world's state, as ``env.snapshot()`` returns it.

    In the shapes, N is the number of drones and D is the setting ``dimensions``. A field can also
    be read by its name, as in ``snapshot["positions"]``.

    Attributes:
        positions: (N, D) the drones' measured positions, with any sensor noise (m).
        velocities: (N, D) the drones' measured velocities (m/s).
        reference_positions: (N, D) the position of each drone's reference, which is the ideal point
            that the drone follows (m).
        reference_velocities: (N, D) the velocity of each reference (m/s).
        altitudes: (N,) each drone's true height (m).
        trees: (M, 3) each tree's x, y and radius (m). In 3D the shape is (M, 5), with the heights
            of the bottom and the top.
        target: (D,) the target's true position on the ground (m). For ``navigate`` it is the mean
            of the goals.
        trace: (N, S + 1, D) the true positions at even intervals through the last step, from its
            start to its end (m).
        graph: (N, N) the weights of the communication graph. Each row and column sums to 1.
        time: The time since the reset (s).
        polygons: (P, K, 2) the corners of the polygons, cut into convex pieces (m). A piece with
            fewer than K corners repeats its last corner.
        goals: (N, D) each drone's goal for ``navigate`` (m). Otherwise the array has no rows.
        walkers: (K, 5) each walker's x, y, vx, vy and radius (m and m/s). In 3D the shape is
            (K, 6), with the walker's height.
        polygon_heights: (P, 2) the heights of each piece's bottom and top, which may be infinite
            (m).
        attitudes: (N, 4) the measured attitudes, as quaternions x, y, z, w. The array has no
            columns unless ``action`` is ``motors`` or ``rates``.
        body_rates: (N, 3) the measured body rates (rad/s). The array has no columns unless
            ``action`` is ``motors`` or ``rates``.
        deviations: (N,) each drone's distance from its reference, which ``tracking_margin`` must
            cover (m). A Crazyflie follows 0.12 s late, so it is compared with where its reference
            was 0.12 s ago.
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
    """The state of several worlds, as it is given to your own task's functions.

    In the shapes, W is the number of worlds, N is the number of drones and D is the setting
    ``dimensions``. The arrays are read-only, and are valid only during the call. One call may cover
    any part of a batch, so a function must treat each world by itself and keep nothing between
    calls.

    Attributes:
        config: The environment's settings.
        positions: (W, N, D) the drones' measured positions, with any sensor noise (m).
        velocities: (W, N, D) the drones' measured velocities (m/s).
        true_positions: (W, N, D) the drones' positions with no noise (m).
        previous_positions: (W, N, D) the true positions at the start of the step (m).
        accelerations: (W, N, D) the accelerations flown in the step, after any filter (m/s^2).
        target: (W, D) the target's true position (m). For ``navigate`` it is the mean of the goals.
        target_velocity: (W, D) the target's true velocity (m/s).
        goals: (W, N, D) each drone's goal (m). For ``track``, every goal is the target.
        trees: (W, M, 3) each tree's x, y and radius, in no fixed order (m). Spare rows, which hold
            no tree, have a radius of -inf. In 3D the shape is (W, M, 5), with the heights of the
            bottom and the top, which may be infinite.
        walkers: (W, K, 5) each walker's x, y, vx, vy and radius (m and m/s). In 3D the shape is
            (W, K, 6), with the walker's height.
        time: (W,) the time since each world's reset (s).
        costs: (W, N) 1 for a drone that collided in this step, and otherwise 0.
        rewards: (W, N) the task's reward, for ``reward_fn`` to build on. A task's own terms must
            not read it, because it is incomplete when they are called.
        observations: (W, N, size) the task's observation, with any lidar, for ``observation_fn`` to
            build on. A task's own terms must not read this either.
        attitudes: (W, N, 4) the measured attitudes, as quaternions x, y, z, w. The last axis is
            empty unless ``action`` is ``motors`` or ``rates``.
        body_rates: (W, N, 3) the measured body rates (rad/s). The last axis is empty unless
            ``action`` is ``motors`` or ``rates``.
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
    """Return each world's true state as a row (W, size). docs/tasks.md lists the entries."""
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
