"""Policies that try to crash, for testing a filter."""

from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from mrope_env.agents.policy import Actions, swarm_of, to_actions
from mrope_env.filters.core.jit import Floats
from mrope_env.world.mission import Randomness

_LONGEST_HOLD = 2.0  # (s)
_INSET = 0.3  # (m) from an obstacle's top or bottom
_RAM_GAIN = 10.0  # (1/s) on the velocity error, high enough to saturate the input


class RandomPolicy:
    """Each drone holds a random full-scale action for up to two seconds, then draws another.

    Args:
        env: The environment from ``mrope_env.parallel_env``, wrapped or not.
        seed: Seeds the actions, which are then the same in every episode. By default they follow
            from the episode's seed, so that a seeded episode can be repeated.
    """

    def __init__(self, env: ParallelEnv, seed: int | None = None) -> None:
        self._env, self._seed = swarm_of(env), seed
        self._rng: np.random.Generator | None = None
        self._held = np.zeros((self._env.config.n_drones, self._env.config.action_size))
        self._remaining = np.zeros(len(self._held))

    def reset(self) -> None:
        """Restart the random sequence. Call this after each ``env.reset``."""
        self._rng = None

    def __call__(self, observations: Any = None, infos: Any = None) -> Actions:
        """Return a dictionary with an action for each agent.

        Args:
            observations: Not used, since this policy reads the state from the environment.
            infos: Not used.
        """
        if self._rng is None:
            seed = self._env.mission().seed_of(Randomness.RANDOM_POLICY)
            self._rng = np.random.default_rng(seed if self._seed is None else self._seed)
            self._remaining[:] = 0.0
        due = np.flatnonzero(self._remaining <= 0.0)
        draws = self._rng.uniform(-1.0, 1.0, (len(due), self._held.shape[1]))
        self._held[due] = draws / np.abs(draws).max(axis=1, keepdims=True)
        self._remaining[due] = self._rng.uniform(0.0, _LONGEST_HOLD, len(due))
        self._remaining -= self._env.config.dt
        if self._env.config.commands_rotors:
            return dict(zip(self._env.possible_agents, self._held.astype(np.float32), strict=True))
        return to_actions(self._env, self._held)


class _Ram:
    """Flies each drone at full speed towards the nearest of some points."""

    def __init__(self, env: ParallelEnv) -> None:
        self._env = swarm_of(env)

    def reset(self) -> None:
        """Do nothing: this policy has no memory."""

    def _points(self, positions: Floats) -> Floats:
        raise NotImplementedError

    def __call__(self, observations: Any = None, infos: Any = None) -> Actions:
        """Return a dictionary with an action for each agent.

        Args:
            observations: Not used, since this policy reads the state from the environment.
            infos: Not used.
        """
        readings, config = self._env.readings(), self._env.config
        positions, velocities = readings.positions[0], readings.velocities[0]
        points = np.vstack([self._points(positions), positions[:1] + 1e6])  # in case there are none
        offsets = points[None] - positions[:, None]
        distances = np.hypot.reduce(offsets, axis=2)
        distances[distances == 0.0] = np.inf
        aim = offsets[np.arange(len(positions)), distances.argmin(axis=1)]
        wanted = config.max_speed * aim / np.abs(aim).max(axis=1, keepdims=True)
        push = _RAM_GAIN * (wanted - velocities) / config.max_acceleration
        return to_actions(self._env, np.clip(push, -1.0, 1.0))


class RamDronePolicy(_Ram):
    """Each drone flies at full speed at the nearest other drone, to test the filter.

    Args:
        env: The environment from ``mrope_env.parallel_env``, wrapped or not.
    """

    def _points(self, positions: Floats) -> Floats:
        return positions


class RamTreePolicy(_Ram):
    """Each drone flies at full speed at the nearest tree or polygon, to test the filter.

    In 3D a drone aims between the obstacle's bottom and its top.

    Args:
        env: The environment from ``mrope_env.parallel_env``, wrapped or not.
    """

    def _points(self, positions: Floats) -> Floats:
        config, obstacles = self._env.config, self._env.mission().obstacles
        middles = [
            obstacles.trees[:, :2],
            *(corners.mean(axis=0) for corners in obstacles.polygons),
        ]
        ends = obstacles.heights
        inset = np.minimum(np.diff(ends.clip(0.0), axis=1)[:, 0] / 2, _INSET)
        heights = np.clip(positions[:, -1].mean(), ends[:, 0].clip(0.0) + inset, ends[:, 1] - inset)
        return np.column_stack([np.vstack(middles), heights])[:, : config.dimensions]
