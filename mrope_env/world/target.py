"""What the drones follow in each world: a target on its path, or goals that stay put."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from mrope_env.filters.core.jit import Floats, Ints, kernel
from mrope_env.filters.core.vectors import at, put
from mrope_env.world.ground import Surroundings
from mrope_env.world.mission import Mission
from mrope_env.world.spline import point_at


class Course(NamedTuple):
    """The path of each of W worlds' targets, and how far along it they are."""

    knots: Floats  # (W, P, 2) (m)
    counts: Ints  # (W,) of knots in use
    rates: Floats  # (W,) knots per step
    steps: Ints  # (W,)


@kernel
def look_ahead(worlds: tuple[int, int], course: Course, steps: int, paths: Floats) -> None:
    """Move a range of targets on by one step, or by none to write all of ``paths`` (W, 1, L, 2)."""
    for world in range(worlds[0], worlds[1]):
        course.steps[world] += steps
        path, knots = paths[world, 0], course.knots[world, : course.counts[world]]
        first = (len(path) - 1) * steps
        for k in range(first):
            put(path, k, at(path, k + 1))
        for k in range(first, len(path)):
            put(path, k, point_at(knots, (course.steps[world] + k) * course.rates[world]))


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
        counts, steps = np.full(n_worlds, 2), np.zeros(n_worlds, dtype=np.int64)
        self.course = Course(np.zeros((n_worlds, 2, 2)), counts, np.zeros(n_worlds), steps)

    def reset(self, world: int, mission: Mission) -> None:
        """Put a world's target at the start of the mission's path."""
        course, count = self.course, len(mission.knots)
        if (spare := count - course.knots.shape[1]) > 0:
            knots = np.pad(course.knots, ((0, 0), (0, spare), (0, 0)))
            self.course = course = course._replace(knots=knots)
        course.knots[world, :count] = mission.knots
        course.counts[world], course.steps[world] = count, 0
        travel = mission.target_speed * self._dt
        course.rates[world] = travel * (count - 1) / mission.length if mission.length else 0.0
        look_ahead((world, world + 1), course, 0, self.paths)

    def advance(self, around: Surroundings) -> None:
        """Move every target on by one step."""
        look_ahead((0, len(self.paths)), self.course, 1, self.paths)

    def memory(self) -> dict[str, Any]:
        """Return what changes in an episode."""
        return {"paths": self.paths, "steps": self.course.steps}
