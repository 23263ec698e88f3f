"""Starts and goals on opposite sides of the forest, for drones that each navigate alone."""

import numpy as np

from mrope_env.filters.core.grid import ObstacleGrid
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.settings import Limits
from mrope_env.world.routing import TEAM_ROOM, Crossing
from mrope_env.world.team import random_starts

_SPREAD = 0.8  # (m) radius of the ring on each side


def opposite_places(
    rng: np.random.Generator, n_drones: int, grid: ObstacleGrid, crossing: Crossing, limits: Limits
) -> tuple[Floats, Floats]:
    """Return starts and goals (N, 2). Every other drone flies the other way, so that they meet."""
    sideways, room = crossing.somewhere(rng.random()), limits.obstacle_gap + TEAM_ROOM
    centres = [crossing.open_spot(grid, end, sideways, room) for end in (0, 1)]
    places = np.array([random_starts(rng, n_drones, c, _SPREAD, grid, limits) for c in centres])
    drones = np.arange(n_drones)
    return places[drones % 2, drones], places[1 - drones % 2, drones]
