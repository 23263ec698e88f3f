"""A* on a lattice of points, laid over a box of the plane or of space."""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrope_env.filters.core.grid import ObstacleGrid
from mrope_env.filters.core.jit import Bools, Floats, Ints, allocating, inner
from mrope_env.filters.core.vectors import Vec
from mrope_env.filters.settings import NO_WALLS, Walls
from mrope_env.world.solids import Box, clearance_at

CELL = 0.1  # (m)
_GREED = 1.1  # the heuristic's weight: the path costs at most this much more than the cheapest
_TIGHT_COST = 100.0  # the ``Berth.tight_cost`` of the target's routes
_NO_GOAL = -1


class Berth(NamedTuple):
    """How a route keeps away from obstacles and walls."""

    wanted: float  # (m) with less clearance than this, a route costs more
    least: float  # (m) with less clearance than this, a node is blocked
    tight_cost: float  # extra cost of a metre of route, for each metre of clearance that it lacks
    walls: Box


class Lattice(NamedTuple):
    """A grid of X by Y by Z nodes, of which the outermost are a blocked border.

    Node (i, j, k) has the number (i Y + j) Z + k. In the plane, Z is 1.
    """

    costs: Floats  # (X Y Z,) per metre: 1 in the open, and NaN until a search comes there
    shape: tuple[int, int, int]
    corner: Vec  # (D,) the first node inside the border (m)
    cell: float  # (m)
    berth: Berth
    steps: Ints  # (S,) from a node's number to each neighbour's
    lengths: Floats  # (S,) of those steps, in cells

    def nodes_at(self, places: Floats) -> Ints:
        """Return the nodes nearest to some places (K, D)."""
        return _nodes_at(self.shape, self.corner, self.cell, np.ascontiguousarray(places))

    def places_of(self, nodes: Ints) -> Floats:
        """Return where some nodes are (K, D)."""
        indices = np.column_stack(np.unravel_index(nodes, self.shape[: len(self.corner)]))
        return self.corner + (indices - 1) * self.cell


@allocating
def _nodes_at(shape: tuple[int, int, int], corner: Vec, cell: float, places: Floats) -> Ints:
    nodes = np.zeros(len(places), np.int64)
    for row in range(len(places)):
        for axis in range(len(corner)):
            index = (places[row, axis] - corner[axis]) / cell + 1.501
            nodes[row] = nodes[row] * shape[axis] + int(max(1.0, min(index, shape[axis] - 2.0)))
    return nodes


@cache
def _moves(axes: int) -> tuple[Ints, Floats]:
    """Return the moves (S, 3) to a node's neighbours, straight ones first, and their lengths."""
    level = [(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1), (0, 0)]
    pairs = itertools.product((0,) if axes == 2 else (0, 1, -1), level)
    moves = np.array([(i, j, k) for k, (i, j) in pairs if i or j or k])
    return moves, np.linalg.norm(moves, axis=1)


def lattice_over(box: Box, cell: float, berth: Berth) -> Lattice:
    """Return a lattice whose nodes are ``cell`` (m) apart."""
    counts = [int((high - low) / cell + 3.001) for low, high in itertools.pairwise(box)][::2]
    nx, ny, nz = (*counts, 1)[:3]
    moves, lengths = _moves(len(counts))
    steps, corner = moves @ (ny * nz, nz, 1), tuple(map(float, box[::2]))
    return Lattice(np.full(nx * ny * nz, np.nan), (nx, ny, nz), corner, cell, berth, steps, lengths)


@inner
def _indices(shape: tuple[int, int, int], node: int) -> tuple[int, int, int]:
    return node // (shape[1] * shape[2]), node // shape[2] % shape[1], node % shape[2]


@inner
def _new_cost(lattice: Lattice, grid: ObstacleGrid, node: int) -> float:
    """Return the cost per metre at a node: 1 + tight_cost (wanted - room), or inf if too tight."""
    (i, j, k), (nx, ny, nz) = _indices(lattice.shape, node), lattice.shape
    corner, cell, berth = lattice.corner, lattice.cell, lattice.berth
    if not (0 < i < nx - 1 and 0 < j < ny - 1 and (nz == 1 or 0 < k < nz - 1)):
        return math.inf
    p = corner[0] + (i - 1) * cell, corner[1] + (j - 1) * cell, corner[-1] + (k - 1) * cell
    if len(corner) == 2:
        room = clearance_at(p[:2], grid, 0, berth.walls, berth.wanted + 0.001)
    else:
        room = clearance_at(p, grid, 0, berth.walls, berth.wanted + 0.001)
    # Round to 0.1 mm, so that rounding errors do not change the route when the map is shifted.
    room = math.floor(room * 1e4 + 0.37) / 1e4
    lack = max(berth.wanted - room, 0.0)
    return 1.0 + berth.tight_cost * lack if room >= berth.least else math.inf


@inner
def _open_distance(shape: tuple[int, int, int], node: int, goal: int) -> float:
    """Return the length, in cells, of the shortest way between two nodes if nothing is in it."""
    here, there = _indices(shape, node), _indices(shape, goal)
    x, y, z = abs(there[0] - here[0]), abs(there[1] - here[1]), abs(there[2] - here[2])
    most, least = max(max(x, y), z), min(min(x, y), z)
    diagonal = (math.sqrt(2.0) - 1.0) * (x + y + z - most - least)
    return most + diagonal + (math.sqrt(3.0) - math.sqrt(2.0)) * least


@inner
def _push(keys: Floats, nodes: Ints, size: int, key: float, node: int) -> None:
    """Add to a binary min-heap that holds ``size`` entries."""
    while size > 0 and keys[(size - 1) // 2] > key:
        keys[size], nodes[size] = keys[(size - 1) // 2], nodes[(size - 1) // 2]
        size = (size - 1) // 2
    keys[size], nodes[size] = key, node


@inner
def _pop(keys: Floats, nodes: Ints, size: int) -> int:
    """Take the node with the least key from a heap that holds ``size`` entries."""
    best, last, hole = nodes[0], size - 1, 0
    while 2 * hole + 1 < last:
        child = 2 * hole + 1
        child += child + 1 < last and keys[child + 1] < keys[child]
        if keys[child] >= keys[last]:
            break
        keys[hole], nodes[hole], hole = keys[child], nodes[child], child
    keys[hole], nodes[hole] = keys[last], nodes[last]
    return best


class _Search(NamedTuple):
    """What a search has found out about each node."""

    spent: Floats  # the cost of the way there, in cells
    arrival: NDArray[np.int8]  # which step led there
    closed: Bools


@allocating
def _explore(
    lattice: Lattice, grid: ObstacleGrid, start: int, goal: int, most: float, search: _Search
) -> bool:
    """Search the nodes that cost under ``most`` to reach. Stop at the goal, and return True."""
    (spent, arrival, closed), costs, size = search, lattice.costs, 1
    keys, nodes = np.empty(2 * len(costs) + 64), np.empty(2 * len(costs) + 64, np.int64)
    keys[0], nodes[0], spent[start] = 0.0, start, 0.0
    while 0 < size < len(keys) - len(lattice.steps):
        node, size = _pop(keys, nodes, size), size - 1
        if node == goal:
            return True
        if closed[node] or (node == start and _new_cost(lattice, grid, node) == math.inf):
            continue
        closed[node] = True
        for move in range(len(lattice.steps)):
            near = node + lattice.steps[move]
            if math.isnan(costs[near]):
                costs[near] = _new_cost(lattice, grid, near)
            total = spent[node] + costs[near] * lattice.lengths[move]
            if total < min(spent[near], most) and not closed[near]:
                spent[near], arrival[near] = total, move
                ahead = 0.0 if goal == _NO_GOAL else _open_distance(lattice.shape, near, goal)
                _push(keys, nodes, size, total + _GREED * ahead, near)
                size += 1
    return False


@allocating
def _new_search(count: int) -> _Search:
    return _Search(np.full(count, np.inf), np.zeros(count, np.int8), np.zeros(count, np.bool_))


@allocating
def route_between(lattice: Lattice, grid: ObstacleGrid, start: int, goal: int) -> Floats:
    """Return the way (P, D) between two nodes, in the grid's first world, or no rows if none."""
    search, corner, nodes = _new_search(len(lattice.costs)), lattice.corner, [goal]
    if not _explore(lattice, grid, start, goal, math.inf, search):
        return np.zeros((0, len(corner)))
    while nodes[-1] != start:
        nodes.append(nodes[-1] - lattice.steps[search.arrival[nodes[-1]]])
    route = np.empty((len(nodes), len(corner)))
    for row in range(len(nodes)):
        indices = _indices(lattice.shape, nodes[-1 - row])
        for axis in range(len(corner)):
            route[row, axis] = corner[axis] + (indices[axis] - 1) * lattice.cell
    return route


def reachable(lattice: Lattice, grid: ObstacleGrid, start: int, most: float) -> tuple[Ints, Floats]:
    """Return the nodes that cost under ``most`` (m) to reach from ``start``, and their costs."""
    search = _new_search(len(lattice.costs))
    _explore(lattice, grid, start, _NO_GOAL, most / lattice.cell, search)
    nodes = np.flatnonzero(search.closed)
    return nodes, search.spent[nodes] * lattice.cell


def shortest_route(
    grid: ObstacleGrid, box: Walls, start: Vec, goal: Vec, clearance: float, least_clearance: float
) -> Floats:
    """Return the target's way (P, 2) from start to goal, or no rows if there is none.

    The route stays in the box, avoids passing nearer an obstacle than ``clearance`` (m), and never
    passes nearer than ``least_clearance``.
    """
    lattice = lattice_over(box, CELL, Berth(clearance, least_clearance, _TIGHT_COST, NO_WALLS))
    return route_between(lattice, grid, *lattice.nodes_at(np.array([start, goal])).tolist())
