"""What the drones follow in each world: a target on its path, or goals that stay put."""

from typing import Any, Protocol

import numpy as np

from mrope_env.filters.core.jit import Floats, Ints, kernel
from mrope_env.filters.core.vectors import at, put
from mrope_env.world.ground import Surroundings
from mrope_env.world.mission import Mission
from mrope_env.world.spline import point_at


@kernel
def _look_ahead(
    knots: Floats, counts: Ints, rates: Floats, steps: Ints, first: int, paths: Floats
) -> None:
    """Write stages ``first`` onwards of ``paths`` (W, 1, L, 2); the earlier ones move up by one."""
    for world in range(len(paths)):
        path = paths[world, 0]
        for k in range(first):
            put(path, k, at(path, k + 1))
        for k in range(first, len(path)):
            progress = (steps[world] + k) * rates[world]
            put(path, k, point_at(knots[world, : counts[world]], progress))


class Target(Protocol):
    """Holds where each world's target is, and where it will be.

    Attributes:
        paths: (W, V, L, 2) now and after each of the next L - 1 steps (m). V is 1, or N for goals.
    """

    paths: Floats

    def reset(self, world: int, mission: Mission) -> None:
        """Put a world's target at the mission's start."""

    def advance(self, around: Surroundings) -> None:
        """Move every target on by one step."""

    def memory(self) -> dict[str, Any]:
        """Return what changes in an episode."""


class Goals:
    """A target for each drone, which never moves."""

    def __init__(self, n_worlds: int, n_drones: int, length: int) -> None:
        self.paths = np.zeros((n_worlds, n_drones, length, 2))

    def reset(self, world: int, mission: Mission) -> None:
        """Adopt the mission's goals."""
        self.paths[world] = mission.goals[:, None]

    def advance(self, around: Surroundings) -> None:
        """Do nothing."""

    def memory(self) -> dict[str, Any]:
        """Return nothing: the mission has the goals."""
        return {}


class PathTarget:
    """A target that moves along the mission's path at a steady speed.

    Attributes:
        paths: (W, 1, L, 2) its position now and after each of the next L - 1 steps (m).
    """

    def __init__(self, n_worlds: int, length: int, dt: float) -> None:
        self.paths = np.zeros((n_worlds, 1, length, 2))
        self._dt = dt
        self._knots = np.zeros((n_worlds, 2, 2))
        self._counts = np.full(n_worlds, 2)
        self._rates = np.zeros(n_worlds)  # knots per step
        self._steps = np.zeros(n_worlds, dtype=np.int64)

    def reset(self, world: int, mission: Mission) -> None:
        """Put a world's target at the start of the mission's path."""
        count, spare = len(mission.knots), len(mission.knots) - self._knots.shape[1]
        if spare > 0:
            self._knots = np.pad(self._knots, ((0, 0), (0, spare), (0, 0)))
        self._knots[world, :count], self._counts[world], self._steps[world] = (
            mission.knots,
            count,
            0,
        )
        travel = mission.target_speed * self._dt
        self._rates[world] = travel * (count - 1) / mission.length if mission.length else 0.0
        w = slice(world, world + 1)
        _look_ahead(
            self._knots[w], self._counts[w], self._rates[w], self._steps[w], 0, self.paths[w]
        )

    def advance(self, around: Surroundings) -> None:
        """Move every target on by one step."""
        self._steps += 1
        newest = self.paths.shape[2] - 1
        _look_ahead(self._knots, self._counts, self._rates, self._steps, newest, self.paths)

    def memory(self) -> dict[str, Any]:
        """Return what changes in an episode."""
        return {"paths": self.paths, "steps": self._steps}
