"""Where the drones start, and who talks to whom."""

import math
from functools import cache

import numpy as np

from mrope_env.filters.core.graph import Graph
from mrope_env.filters.core.grid import ObstacleGrid
from mrope_env.filters.core.jit import Floats, Ints, allocating, inner
from mrope_env.filters.core.polygons import passing_distance
from mrope_env.filters.core.vectors import Vec, along, apply, at, put
from mrope_env.filters.settings import Limits
from mrope_env.world.mission import LayoutError
from mrope_env.world.solids import clearances

_RING = 8  # the largest team that starts on a ring
_DENSE = 32  # the largest team in which every pair has the same chance of a link
_PITCH = 1.4  # least distance between starting sites, in drone gaps
_JITTER = 0.12  # on each axis, in drone gaps: two neighbours stay 1.4 - 2 sqrt(2) 0.12 > 1 apart


class NoRoomError(LayoutError):
    """The team does not fit around the target."""


@cache
def _lattice(count: int) -> Floats:
    """Return the ``count`` sites of a unit hexagonal lattice that are nearest the origin.

    The origin lies between three sites, and not on one.
    """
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


@inner
def _link(others: Ints, degrees: Ints, i: int, j: int) -> None:
    """Join two different drones, unless they already are."""
    new = i != j
    for link in range(degrees[i]):
        new &= others[i, link] != j
    if new:
        others[i, degrees[i]], others[j, degrees[j]] = j, i
        degrees[i], degrees[j] = degrees[i] + 1, degrees[j] + 1


@allocating
def _metropolis(order: Ints, picks: Floats, pairs: Ints, room: int) -> tuple[Ints, Floats]:
    """Link each drone to one before it in ``order``, add more links, and weigh them all.

    Args:
        order: (N,) a permutation.
        picks: (N,) uniform in [0, 1), which choose the spanning tree.
        pairs: (E,) the further links, each as k N + m for two places in the order.
        room: At least as many links as any drone gets.
    """
    n = len(order)
    others, degrees = np.zeros((n, room), np.int64), np.zeros(n, np.int64)
    for k in range(1, n):
        _link(others, degrees, order[k], order[int(picks[k] * k)])
    for pair in pairs:
        _link(others, degrees, order[pair // n], order[pair % n])
    weights = np.zeros((n, room))
    for i in range(n):
        for link in range(degrees[i]):
            weights[i, link] = 1.0 / (1.0 + max(degrees[i], degrees[others[i, link]]))
    return others, weights


@cache
def _below_diagonal(count: int) -> Floats:
    """Return (N, N) with 0 below the diagonal and 1 elsewhere, to rule out the other draws."""
    return 1.0 - np.tri(count, k=-1)


def _skip(rng: np.random.Generator, draws: int) -> None:
    """Advance a generator as if it had made ``draws`` uniform draws."""
    before = rng.bit_generator.state
    after = rng.bit_generator.advance(draws).state  # type: ignore[attr-defined]
    rng.bit_generator.state = {**before, "state": after["state"]}


def random_graph(rng: np.random.Generator, n_drones: int, probability: float) -> Graph:
    """Return a random spanning tree plus random links, with Metropolis weights.

    In a team of over 32, a drone has as many random links on average as it has in a team of 32.
    The generator is still advanced by one draw for each pair, so that a seed's later missions
    match those of earlier releases.
    """
    order = rng.permutation(n_drones)
    if n_drones <= _DENSE:
        draws = rng.random((n_drones, n_drones))
        pairs = np.flatnonzero(draws + _below_diagonal(n_drones) < probability)
        return Graph(*_metropolis(order, draws.diagonal().copy(), pairs, n_drones - 1))
    own = np.random.default_rng(rng.bit_generator.random_raw())
    _skip(rng, n_drones**2 - 1)
    picks = own.random(n_drones)
    pairs = own.integers(n_drones**2, size=own.binomial(n_drones * (_DENSE - 1) // 2, probability))
    ends = np.concatenate([*np.divmod(pairs, n_drones), (picks * np.arange(n_drones)).astype(int)])
    return Graph(*_metropolis(order, picks, pairs, int(np.bincount(ends).max()) + 1))
