"""What the drones follow in each world: a target on its path, or goals that stay put."""

from typing import NamedTuple, Protocol

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.grid import ObstacleGrid
from mrope_env.filters.core.jit import Floats, Ints, kernel
from mrope_env.filters.core.pipeline import Range, Stages, stage
from mrope_env.filters.core.vectors import at, put
from mrope_env.world.mission import Mission
from mrope_env.world.spline import point_at


class Course(NamedTuple):
    """The path of each of W worlds' targets, and how far along it they are."""

    knots: Floats  # (W, P, 2) (m)
    counts: Ints  # (W,) of knots in use
    rates: Floats  # (W,) knots per step
    steps: Ints  # (W,)


@kernel
def _look_ahead(course: Course, world: int, first: int, path: Floats) -> None:
    """Write a target's ``path`` (L, D) from its point ``first`` on."""
    knots = course.knots[world, : course.counts[world]]
    for k in range(first, len(path)):
        put(path, k, point_at(knots, (course.steps[world] + k) * course.rates[world]))


@stage
def _follow(worlds: Range, course: Course, paths: Floats) -> None:
    """Move each target, whose ``paths`` are (W, 1, L, D), on by one step."""
    for world in range(worlds[0], worlds[1]):
        course.steps[world] += 1
        path = paths[world, 0]
        for k in range(len(path) - 1):
            put(path, k, at(path, k + 1))
        _look_ahead(course, world, len(path) - 1, path)


class Target(Protocol):
    """Holds where each world's target is, and where it will be.

    Attributes:
        paths: (W, V, L, D) now and after each of the next L - 1 steps (m). V is 1, or N for goals.
            A target is on the ground, at a z of 0.
    """

    paths: Floats

    def reset(self, world: int, mission: Mission) -> None:
        """Put a world's target at the mission's start."""

    def advance(self, grid: ObstacleGrid, trace: Floats) -> Stages:
        """Move every target on by one step, after the drones have flown their ``trace``."""


class Goals:
    """A target for the team, or one for each drone, which does not move by itself."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.paths = np.zeros(shape)

    def reset(self, world: int, mission: Mission) -> None:
        """Adopt the mission's goals, or else the start of its path."""
        if len(mission.goals):
            self.paths[world] = mission.goals[:, None]
        else:
            self.paths[world, ..., :2], self.paths[world, ..., 2:] = mission.knots[0], 0.0

    def advance(self, grid: ObstacleGrid, trace: Floats) -> Stages:
        """Do nothing."""
        yield from ()


class PathTarget:
    """A target that moves along the mission's path at a steady speed.

    Attributes:
        paths: (W, 1, L, D) its position now and after each of the next L - 1 steps (m).
    """

    not_saved = ("knots",)

    def __init__(self, config: Config, n_worlds: int, length: int) -> None:
        self.paths = np.zeros((n_worlds, 1, length, config.dimensions))
        self._dt = config.dt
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
        _look_ahead(course, world, 0, self.paths[world, 0])

    def advance(self, grid: ObstacleGrid, trace: Floats) -> Stages:
        """Move every target on by one step."""
        yield _follow(self.course, self.paths)
