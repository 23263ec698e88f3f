"""One episode's layout."""

import math
from dataclasses import dataclass, field
from enum import IntEnum, unique
from functools import cached_property

import numpy as np

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.graph import Graph
from mrope_env.filters.core.grid import Obstacles
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.settings import Walls

TARGET_RADIUS = 0.1  # (m) a TurtleBot 3 Burger


class LayoutError(InputError):
    """A mission does not fit the forest that was drawn for it. Another draw may."""


@unique
class Randomness(IntEnum):
    """The independent random streams of a mission. Renumbering them changes seeded flights."""

    GUSTS = 0
    POSITION_SENSORS = 1
    RANDOM_POLICY = 2
    TARGET_SENSORS = 3
    ATTITUDE_SENSORS = 4


def _nowhere() -> Floats:
    return np.zeros((0, 2))


@dataclass(frozen=True)
class Mission:
    """Everything that a seed fixes about an episode."""

    trees: Floats  # (M, 3) x, y and radius (m), or in 3D (M, 5) with the bottom and the top
    knots: Floats  # (P, 2) evenly spaced along the target's path (m)
    length: float  # of the path (m)
    target_speed: float  # (m/s)
    starts: Floats  # (N, D) (m)
    links: Graph  # who talks to whom, with doubly stochastic weights
    disturbance: float  # (m/s^2)
    noise_seed: int
    polygons: tuple[Floats, ...] = ()  # each (K, 2) (m)
    latency: float = 0.02  # (s)
    mass_error: float = 0.0
    goals: Floats = field(default_factory=_nowhere)  # (N, D) if the drones navigate (m)
    walkers: Floats = field(default_factory=_nowhere)  # (K, 2) their starts (m)
    walker_speed: float = 0.0  # (m/s)
    bounds: Walls = (0.0, 0.0, 0.0, 0.0)  # where walkers and an evasive target roam (m)
    tags: Floats | None = None  # (P, 3) each polygon's bottom and top (m), and its number
    allowance: float = 0.0  # (s) on a map, ample time to reach the goals

    def seed_of(self, stream: Randomness) -> tuple[int, int]:
        """Return the seed of one of the mission's random streams."""
        return self.noise_seed, stream.value

    @cached_property
    def obstacles(self) -> Obstacles:
        """The trees and the polygons: the same object each time."""
        return Obstacles(self.trees, self.polygons, self.tags)

    @property
    def graph(self) -> Floats:
        """The weights of the links, as a matrix (N, N)."""
        return self.links.dense()

    def duration(self, dt: float, max_cycles: int | None) -> int:
        """Return the episode's steps if nothing collides: to the path's end, or to a time limit."""
        if self.length > 0.0 and self.target_speed > 0.0:
            steps = math.ceil(self.length / (self.target_speed * dt))
            return min(steps, max_cycles or steps)
        if max_cycles is not None:
            return max_cycles
        if self.allowance:
            return math.ceil(self.allowance / dt)
        if len(self.goals):
            raise InputError("A flight to goals needs a time limit. Set max_cycles, in steps.")
        raise InputError(
            "The target does not move along a path, so no episode would end. Set max_cycles."
        )
