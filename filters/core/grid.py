"""Finding what is near a point. Trees are sorted into a uniform grid."""

import math
from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.jit import Floats, Ints, inner, kernel
from mrope_env.filters.core.vectors import Vec, at, clip, dot, put, sub


class TreeGrid(NamedTuple):
    """The trees of W worlds, each sorted into G x G cells, row by row."""

    trees: Floats  # (W, M, 3) x, y, radius (m), in cell order
    cell_start: Ints  # (W, G G + 1) index of each cell's first tree, then the number of trees
    corner: Floats  # (W, 2) lower corner of the grid (m)
    density: Floats  # (W, 2) cells per metre
    widest: Floats  # (W,) largest radius (m)
    side: int  # G


def empty_grid(n_worlds: int, capacity: int) -> TreeGrid:
    """Make worlds without trees, each with room for ``capacity`` of them."""
    side = max(1, math.isqrt(capacity))
    return TreeGrid(
        trees=np.zeros((n_worlds, capacity, 3)),
        cell_start=np.zeros((n_worlds, side * side + 1), dtype=np.int64),
        corner=np.zeros((n_worlds, 2)),
        density=np.ones((n_worlds, 2)),
        widest=np.zeros(n_worlds),
        side=side,
    )


def plant(grid: TreeGrid, world: int, trees: Floats) -> TreeGrid:
    """Replace one world's trees (M, 3). Returns the grid, which is a new one if it had to grow."""
    if len(trees) > grid.trees.shape[1]:
        old, grid = grid, empty_grid(len(grid.trees), len(trees))
        for other in np.flatnonzero(old.cell_start[:, -1]).tolist():
            sort_into_cells(grid, other, old.trees[other, : old.cell_start[other, -1]])
    sort_into_cells(grid, world, trees)
    return grid


@inner
def _cell(grid: TreeGrid, world: int, axis: int, coordinate: float) -> int:
    """Return the column (axis 0) or row (axis 1) of a coordinate, limited to the grid."""
    cells = (coordinate - grid.corner[world, axis]) * grid.density[world, axis]
    return int(clip(cells, 0.0, grid.side - 1.0))


@inner
def _cell_of(grid: TreeGrid, world: int, point: Vec) -> int:
    return _cell(grid, world, 1, point[1]) * grid.side + _cell(grid, world, 0, point[0])


@kernel
def sort_into_cells(grid: TreeGrid, world: int, trees: Floats) -> None:
    """Fit the grid to the trees (M, 3), and fill it by a counting sort."""
    count, start = len(trees), grid.cell_start[world]
    for axis in range(2):
        low, high = math.inf, -math.inf
        for m in range(count):
            low, high = min(low, trees[m, axis]), max(high, trees[m, axis])
        grid.corner[world, axis] = low if count else 0.0
        grid.density[world, axis] = grid.side / max(high - low, 1.0)
    grid.widest[world] = 0.0
    for cell in range(len(start)):
        start[cell] = 0
    for m in range(count):
        start[_cell_of(grid, world, at(trees, m))] += 1
        grid.widest[world] = max(grid.widest[world], trees[m, 2])
    for cell in range(1, len(start)):
        start[cell] += start[cell - 1]
    for m in range(count - 1, -1, -1):
        cell = _cell_of(grid, world, at(trees, m))
        start[cell] -= 1
        for column in range(3):
            grid.trees[world, start[cell], column] = trees[m, column]


@kernel
def trees_near(grid: TreeGrid, world: int, point: Vec, reach: float, found: Floats) -> int:
    """Copy the trees whose bark is within ``reach`` (m) to ``found`` (M, 3), and count them."""
    trees, span = grid.trees[world], reach + grid.widest[world]
    left, right = _cell(grid, world, 0, point[0] - span), _cell(grid, world, 0, point[0] + span)
    low, high = _cell(grid, world, 1, point[1] - span), _cell(grid, world, 1, point[1] + span)
    count = 0
    for row in range(low, high + 1):
        first = grid.cell_start[world, row * grid.side + left]
        for m in range(first, grid.cell_start[world, row * grid.side + right + 1]):
            offset = sub(at(trees, m), point)
            put(found, count, at(trees, m))
            found[count, 2] = trees[m, 2]
            count += dot(offset, offset) <= (reach + trees[m, 2]) ** 2
    return count


@inner
def keep_nearest(index: int, distance: float, count: int, indices: Ints, distances: Floats) -> int:
    """Insert a candidate into a sorted list of fixed capacity, and return the new length."""
    capacity = len(indices)
    if count == capacity and distance >= distances[count - 1]:
        return count
    slot = min(count, capacity - 1)
    while slot > 0 and distances[slot - 1] > distance:
        indices[slot], distances[slot] = indices[slot - 1], distances[slot - 1]
        slot -= 1
    indices[slot], distances[slot] = index, distance
    return min(count + 1, capacity)


@inner
def nearest_points(points: Floats, own: int, reach: float, indices: Ints, distances: Floats) -> int:
    """List the others of ``points`` (N, 2) within ``reach`` (m), with their squared distances."""
    count = 0
    for other in range(len(points)):
        offset = sub(at(points, other), at(points, own))
        if other != own and dot(offset, offset) <= reach * reach:
            count = keep_nearest(other, dot(offset, offset), count, indices, distances)
    return count
