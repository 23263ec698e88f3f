"""A* on a grid laid over a box of the forest."""

import math

import numpy as np
from numpy.typing import NDArray

from mrope_env.filters.core.grid import ObstacleGrid
from mrope_env.filters.core.jit import Floats, Ints, allocating, inner
from mrope_env.filters.core.polygons import corners_of, outward
from mrope_env.filters.core.vectors import Vec, at, clip, norm, put, sub
from mrope_env.filters.settings import Walls

CELL = 0.1  # (m)
_MOVES = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1))
_GREED = 1.1  # the heuristic's weight: the path is at most this much longer than the shortest
_TIGHT_COST = 100.0  # extra cost of a metre of path, for each metre of clearance that it lacks


@inner
def _index(coordinate: float, low: float, count: int) -> int:
    """Return the nearest cell on one axis. The outermost cells are a closed border."""
    return int(clip((coordinate - low) / CELL + 1.501, 1.0, count - 2.0))


@inner
def _cells(centre: float, reach: float, count: int) -> range:
    """Return the cells on one axis that are within ``reach`` (m) of a coordinate in the box."""
    return range(_index(centre - reach, 0.0, count), _index(centre + reach, 0.0, count) + 1)


@inner
def _cost(room: float, clearance: float, least_clearance: float) -> float:
    """Return the cost per metre of passing ``room`` (m) from an obstacle."""
    # In whole tenths of a millimetre, so that moving the map moves the route with it.
    room = math.floor(room * 1e4 + 0.37) / 1e4
    return 1.0 + _TIGHT_COST * (clearance - room) if room >= least_clearance else math.inf


@inner
def _stamp_costs(
    costs: Floats, grid: ObstacleGrid, world: int, box: Walls, clearance: float, least: float
) -> None:
    """Write each cell's (X, Y) cost per metre: 1 in the open, infinite too near an obstacle."""
    (nx, ny), trees, discs = costs.shape, grid.trees[world], grid.polygons.discs[world]
    for i in range(nx):
        for j in range(ny):
            costs[i, j] = 1.0 if 0 < i < nx - 1 and 0 < j < ny - 1 else math.inf
    for m in range(grid.cell_start[world, -1]):
        x, y = sub(at(trees, m), (box[0], box[2]))
        for i in _cells(x, trees[m, 2] + clearance, nx):
            for j in _cells(y, trees[m, 2] + clearance, ny):
                room = norm(((i - 1) * CELL - x, (j - 1) * CELL - y)) - trees[m, 2]
                costs[i, j] = max(costs[i, j], _cost(room, clearance, least))
    for k in range(len(discs)):
        corners = corners_of(grid.polygons, world, k)
        for i in _cells(discs[k, 0] - box[0], discs[k, 2] + clearance, nx):
            for j in _cells(discs[k, 1] - box[2], discs[k, 2] + clearance, ny):
                _, room = outward(corners, (box[0] + (i - 1) * CELL, box[2] + (j - 1) * CELL))
                costs[i, j] = max(costs[i, j], _cost(room, clearance, least))


@inner
def _push(keys: Floats, cells: Ints, size: int, key: float, cell: int) -> None:
    """Add to a binary min-heap that holds ``size`` entries."""
    while size > 0 and keys[(size - 1) // 2] > key:
        keys[size], cells[size] = keys[(size - 1) // 2], cells[(size - 1) // 2]
        size = (size - 1) // 2
    keys[size], cells[size] = key, cell


@inner
def _pop(keys: Floats, cells: Ints, size: int) -> int:
    """Take the cell with the least key from a heap that holds ``size`` entries."""
    best, last, hole = cells[0], size - 1, 0
    while 2 * hole + 1 < last:
        child = 2 * hole + 1
        child += child + 1 < last and keys[child + 1] < keys[child]
        if keys[child] >= keys[last]:
            break
        keys[hole], cells[hole], hole = keys[child], cells[child], child
    keys[hole], cells[hole] = keys[last], cells[last]
    return best


@inner
def _search(
    costs: Floats,
    start: int,
    goal: int,
    spent: Floats,
    arrival: NDArray[np.int8],
    keys: Floats,
    cells: Ints,
) -> bool:
    """Record in ``arrival`` the move into each cell reached; say whether the goal is one.

    Cells are numbered i Y + j. A cell is closed by making its cost infinite.
    """
    ny, size = costs.shape[1], 1
    keys[0], cells[0], spent[start] = 0.0, start, 0.0
    while 0 < size < len(keys) - len(_MOVES):
        cell = _pop(keys, cells, size)
        size -= 1
        if cell == goal:
            return True
        i, j = divmod(cell, ny)
        if costs[i, j] == math.inf:
            continue
        costs[i, j] = math.inf
        for move, (di, dj) in enumerate(_MOVES):
            neighbour = cell + di * ny + dj
            total = spent[cell] + costs[i + di, j + dj] * (1.0 if move < 4 else math.sqrt(2.0))
            if total < spent[neighbour]:
                spent[neighbour], arrival[neighbour] = total, move
                far_x, far_y = abs(goal // ny - i - di), abs(goal % ny - j - dj)
                octile = max(far_x, far_y) + (math.sqrt(2.0) - 1.0) * min(far_x, far_y)
                _push(keys, cells, size, total + _GREED * octile, neighbour)
                size += 1
    return False


@allocating
def shortest_route(
    grid: ObstacleGrid,
    world: int,
    box: Walls,
    start: Vec,
    goal: Vec,
    clearance: float,
    least_clearance: float,
) -> Floats:
    """Return the cells' centres (P, 2) from start to goal, or no rows if there is no route.

    The route stays in the box, avoids passing nearer an obstacle than ``clearance`` (m), and never
    passes nearer than ``least_clearance``.
    """
    nx, ny = int((box[1] - box[0]) / CELL + 3.001), int((box[3] - box[2]) / CELL + 3.001)
    costs, spent = np.empty((nx, ny)), np.empty(nx * ny)
    for cell in range(nx * ny):
        spent[cell] = math.inf
    arrival = np.empty(nx * ny, np.int8)
    keys, cells = np.empty(2 * nx * ny + 64), np.empty(2 * nx * ny + 64, np.int64)
    _stamp_costs(costs, grid, world, box, clearance, least_clearance)
    first = _index(start[0], box[0], nx) * ny + _index(start[1], box[2], ny)
    cell = _index(goal[0], box[0], nx) * ny + _index(goal[1], box[2], ny)
    count = 0
    if _search(costs, first, cell, spent, arrival, keys, cells):
        while cell != first:
            cells[count], count = cell, count + 1
            di, dj = _MOVES[arrival[cell]]
            cell -= di * ny + dj
        cells[count], count = first, count + 1
    route = np.empty((count, 2))
    for k in range(count):
        i, j = divmod(cells[count - 1 - k], ny)
        put(route, k, (box[0] + (i - 1) * CELL, box[2] + (j - 1) * CELL))
    return route
