"""Where the drones start, and who talks to whom."""

import math
from functools import cache

import numpy as np

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.grid import ObstacleGrid
from mrope_env.filters.core.jit import Floats, Ints, allocating
from mrope_env.filters.core.polygons import passing_distance
from mrope_env.filters.core.vectors import Vec, along, apply, at, put
from mrope_env.filters.settings import Limits
from mrope_env.world.forest import clearances

_RING = 8  # the largest team that starts on a ring
_PITCH = 1.4  # least distance between starting sites, in drone gaps
_JITTER = 0.12  # on each axis, in drone gaps: two neighbours stay 1.4 - 2 sqrt(2) 0.12 > 1 apart


class NoRoomError(InputError):
    """The team does not fit around the target."""


@cache
def _lattice(count: int) -> Floats:
    """Return the sites of a unit hexagonal lattice that are nearest a point between three."""
    side = np.arange(-math.isqrt(count) - 1, math.isqrt(count) + 2)
    i, j = (index.ravel() for index in np.meshgrid(side, side))
    sites = np.column_stack([i + 0.5 * j - 0.45, math.sqrt(0.75) * j - 0.2])
    return sites[np.argsort(np.hypot(*sites.T), kind="stable")[:count]]


@cache
def _ring(count: int, radius: float) -> Floats:
    """Return sites evenly around a circle, which is widened until they are a unit apart."""
    angles = 2.0 * math.pi * np.arange(count) / count
    radius = max(radius, 0.5 / math.sin(math.pi / count)) if count > 1 else 0.0
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


@allocating
def _scatter(sites: Floats, jitter: Floats, centre: Vec, angle: float, gap: float) -> Floats:
    """Turn, scale and shake the sites (S, 2), with ``jitter`` (S, 2) uniform in [0, 1]."""
    points = np.empty((len(sites), 2))
    turn = (math.cos(angle), -math.sin(angle), math.sin(angle), math.cos(angle))
    for i in range(len(sites)):
        point = along(centre, _PITCH * gap, apply(turn, at(sites, i)))
        put(points, i, along(point, 2.0 * _JITTER * gap, (jitter[i, 0] - 0.5, jitter[i, 1] - 0.5)))
    return points


def random_starts(
    rng: np.random.Generator,
    n_drones: int,
    centre: Vec,
    standoff: float,
    grid: ObstacleGrid,
    limits: Limits,
) -> Floats:
    """Return safe starts (N, 2) around the centre, turned and shaken at random.

    They lie on a ring. For a large team, or among trees, they are the nearest free lattice sites.
    """
    room, free = limits.obstacle_gap + 0.03, np.zeros((0, 2))
    lattice = _lattice(4 * n_drones + 8)
    ring = [_ring(n_drones, standoff / (_PITCH * limits.drone_gap))] if n_drones <= _RING else []
    for sites in (*ring, lattice):
        angle = 2.0 * math.pi * rng.random()
        points = _scatter(sites, rng.random(sites.shape), centre, angle, limits.drone_gap)
        free = points[clearances(points, grid, 0, limits.walls, room) >= room]
        if grid.polygons.discs.size:  # not behind a wall
            lines = (passing_distance(grid.polygons, 0, centre, (x, y), math.inf) for x, y in free)
            free = free[np.fromiter(lines, float) > 0.0]
        if len(free) >= n_drones:
            return free[rng.permutation(n_drones)]
    raise NoRoomError(
        f"No room for the team at the start: around ({centre[0]:.1f}, {centre[1]:.1f}) only "
        f"{len(free)} of {n_drones} drones fit between the obstacles. Start the target "
        "in the open, enlarge the arena, use fewer drones, or give start_positions."
    )


@allocating
def _metropolis(order: Ints, draws: Floats, probability: float) -> Floats:
    """Link each drone to one before it in ``order``, add random links, and weigh them.

    Args:
        order: (N,) a permutation.
        draws: (N, N) uniform in [0, 1]. The diagonal picks the spanning tree.
        probability: Of each further link.
    """
    n = len(order)
    weights, degree = np.empty((n, n)), np.empty(n)
    for k in range(n):
        i, parent = order[k], int(draws[k, k] * k)
        degree[i] = weights[i, i] = 0.0
        for m in range(k):
            link = 1.0 if m == parent or draws[k, m] < probability else 0.0
            weights[i, order[m]] = weights[order[m], i] = link
            degree[i] += link
            degree[order[m]] += link
    for i in range(n):
        rest = 1.0
        for j in range(n):
            weights[i, j] /= 1.0 + max(degree[i], degree[j])
            rest -= weights[i, j]
        weights[i, i] = rest
    return weights


def random_graph(rng: np.random.Generator, n_drones: int, probability: float) -> Floats:
    """Return the symmetric, doubly stochastic weights (N, N) of a random connected graph."""
    return _metropolis(rng.permutation(n_drones), rng.random((n_drones, n_drones)), probability)
