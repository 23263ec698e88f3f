"""Moving on the ground among the obstacles, as the walkers and the evasive target do."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrope_env.filters.core.grid import ObstacleGrid
from mrope_env.filters.core.jit import inner, kernel
from mrope_env.filters.core.vectors import Vec, along, dot, norm, scale, sub, unit
from mrope_env.filters.core.view import View, look_within, nearest_obstacle
from mrope_env.filters.settings import Walls

Seeds = NDArray[np.uint64]


class Gait(NamedTuple):
    """How a body on the ground moves, in SI units."""

    dt: float
    radius: float
    acceleration: float
    walls: Walls
    headroom: float  # it passes under any obstacle whose bottom is higher


@inner
def look_round(grid: ObstacleGrid, world: int, eye: Vec, reach: float, headroom: float) -> View:
    """Return a view of the obstacles that stand in the way on the ground."""
    return look_within(grid, world, eye, reach, (-math.inf, headroom), grid.near)


@inner
def uniform(seeds: Seeds, world: int) -> float:
    """Return a world's next draw from [0, 1), by Steele, Lea and Flood's SplitMix64."""
    seeds[world] += np.uint64(0x9E3779B97F4A7C15)
    z = seeds[world]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@inner
def heading_of(angle: float) -> Vec:
    """Return the unit vector at an angle (rad) from +x."""
    return math.cos(angle), math.sin(angle)


@inner
def outside(point: Vec, box: Walls) -> float:
    """Return how far (m) a point is past a box's nearest side; negative inside."""
    return max(box[0] - point[0], point[0] - box[1], box[2] - point[1], point[1] - box[3])


@kernel
def stride(view: View, velocity: Vec, wanted: Vec, gait: Gait) -> Vec:
    """Return the next velocity of a body at ``view.eye``, which accelerates towards ``wanted``.

    The body slides along the nearest obstacle. It stops if it would hit a second one or a wall.
    """
    change = sub(wanted, velocity)
    new = along(velocity, min(norm(change), gait.acceleration * gait.dt), unit(change))
    away, distance = nearest_obstacle(view, view.eye)
    room = max(distance - gait.radius, 0.0)
    new = along(new, max(-dot(new, away) - 0.5 * room / gait.dt, 0.0), away)
    there = along(view.eye, gait.dt, new)
    free = nearest_obstacle(view, there)[1] >= min(gait.radius, distance)
    inside = outside(there, gait.walls) <= max(-gait.radius, outside(view.eye, gait.walls))
    return new if free and inside else scale(0.0, new)
