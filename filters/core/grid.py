"""Finding what is near a point. Trees are sorted into a uniform grid, and polygons into boxes."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mrope_env.filters.core.cells import Cells, count_around
from mrope_env.filters.core.jit import Floats, Ints, inlined, inner, kernel, scratch
from mrope_env.filters.core.polygons import (
    BOTTOM,
    NUMBER,
    TOP,
    Polygons,
    column_tags,
    corners_of,
    disc_for,
    is_near,
    next_around,
    no_polygons,
    store,
)
from mrope_env.filters.core.vectors import Vec, at, clip, dot, point, put, sub

SLOT = 3  # the last column of a search's result: a tree's row, or -1 - k for polygon k


class Obstacles(NamedTuple):
    """The still obstacles of one world."""

    trees: Floats  # (M, 3) x, y, radius (m), or (M, 5) with the bottom and the top too
    polygons: tuple[Floats, ...] = ()  # each (K, 2), convex and anticlockwise (m)
    tags: Floats | None = None  # (P, 3) each polygon's bottom, top and number; by default endless

    @property
    def tree_heights(self) -> Floats:
        """(M, 2) the bottom and the top of each tree (m), which may be infinite."""
        return self.trees[:, 3:] if self.trees.shape[1] > 3 else column_tags(len(self.trees))[:, :2]

    @property
    def polygon_tags(self) -> Floats:
        """(P, 3) the bottom, the top and the number of each polygon."""
        return column_tags(len(self.polygons)) if self.tags is None else self.tags

    @property
    def heights(self) -> Floats:
        """(M + P, 2) the bottom and the top of each tree, and then of each polygon (m)."""
        return np.vstack([self.tree_heights, self.polygon_tags[:, :NUMBER]])

    @property
    def highest(self) -> float:
        """The height (m) of the highest bottom or top that is finite, or 0."""
        return float(self.heights.max(initial=0.0, where=np.isfinite(self.heights)))

    def reaching(self, low: float, high: float) -> "Obstacles":
        """Return those whose top is over ``low`` and whose bottom is under ``high`` (m)."""
        trees, polygons = (
            (heights[:, TOP] > low) & (heights[:, BOTTOM] < high)
            for heights in (self.tree_heights, self.polygon_tags)
        )
        if trees.all() and polygons.all():
            return self
        kept = tuple(itertools.compress(self.polygons, polygons))
        return Obstacles(self.trees[trees], kept, self.polygon_tags[polygons])

    def is_same(self, other: "Obstacles") -> bool:
        """Say whether ``other`` holds the same obstacles."""
        if self.polygons is not other.polygons and not (
            len(self.polygons) == len(other.polygons)
            and all(map(np.array_equal, self.polygons, other.polygons))
        ):
            return False
        pairs: Any = (self.trees, other.trees), (self.tags, other.tags)
        return all(own is theirs or np.array_equal(own, theirs) for own, theirs in pairs)

    def outermost(self) -> Floats:
        """Return the lowest and the highest corner (2, 2) of a box around all, or no rows."""
        centres, radii = self.trees[:, :2], self.trees[:, 2:3]
        points = np.concatenate([centres - radii, centres + radii, *self.polygons])
        if not len(points):
            return points
        # One column at a time is much faster than axis=0, for millions of short rows.
        return np.array([[axis.min(), axis.max()] for axis in points.T]).T

    def with_columns(self, discs: Floats) -> "Obstacles":
        """Return these obstacles, with a tree of endless height appended for each disc (K, 3)."""
        columns = np.hstack([discs, Obstacles(discs).tree_heights])[:, : self.trees.shape[1]]
        return self._replace(trees=np.concatenate([self.trees, columns]))


class ObstacleGrid(NamedTuple):
    """The obstacles of W worlds: polygons, and trees sorted into G x G cells, row by row.

    G follows from a world's own trees, so their order does not depend on what the grid has held.
    """

    trees: Floats  # (W, M, 3) x, y, radius (m), in cell order. A spare row's radius is -inf.
    tags: Floats  # (W, M, 3) bottom, top and number, in the same order
    cell_start: Ints  # (W, G G + 1) index of each cell's first tree, then the number of trees
    corner: Floats  # (W, 2) lower corner of the grid (m)
    density: Floats  # (W, 2) cells per metre
    widest: Floats  # (W,) largest radius (m)
    sides: Ints  # (W,) G
    polygons: Polygons
    near: Floats  # (M + P + 1, 4) scratch for the result of a search


def empty_grid(n_worlds: int, capacity: int) -> ObstacleGrid:
    """Make worlds without obstacles, each with room for ``capacity`` trees."""
    side = max(1, math.isqrt(capacity))
    return ObstacleGrid(
        trees=np.full((n_worlds, capacity, 3), (0.0, 0.0, -np.inf)),
        tags=np.zeros((n_worlds, capacity, 3)),
        cell_start=np.zeros((n_worlds, side * side + 1), dtype=np.int64),
        corner=np.zeros((n_worlds, 2)),
        density=np.ones((n_worlds, 2)),
        widest=np.zeros(n_worlds),
        sides=np.ones(n_worlds, dtype=np.int64),
        polygons=no_polygons(n_worlds),
        near=scratch((capacity + 1, SLOT + 1)),
    )


def put_obstacles(
    grid: ObstacleGrid,
    world: int,
    trees: Floats,
    polygons: Sequence[Floats] = (),
    tags: Floats | None = None,
) -> ObstacleGrid:
    """Replace one world's ``Obstacles``. Returns the grid, which is a new one if it grew."""
    if len(trees) > grid.trees.shape[1]:
        old, grid = grid, with_polygons(empty_grid(len(grid.trees), len(trees)), grid.polygons)
        for other in np.flatnonzero(old.cell_start[:, -1]).tolist():
            tagged = np.hstack([old.trees[other], old.tags[other]])
            sort_into_cells(grid, other, tagged[: old.cell_start[other, -1]])
    sort_into_cells(grid, world, trees)
    if polygons or grid.polygons.discs.size:
        tags = column_tags(len(polygons)) if tags is None else tags
        table = store(grid.polygons, world, polygons, tags)
        return grid if table is grid.polygons else with_polygons(grid, table)
    return grid


def grid_of(obstacles: Obstacles) -> ObstacleGrid:
    """Return a grid with some obstacles in its only world."""
    return put_obstacles(empty_grid(1, 0), 0, *obstacles)


def with_polygons(grid: ObstacleGrid, table: Polygons) -> ObstacleGrid:
    """Return a grid with another table of polygons, and room to find them."""
    most = grid.trees.shape[1] + table.discs.shape[1] + 1
    return grid._replace(polygons=table, near=scratch((most, SLOT + 1)))


@inner
def _cell(grid: ObstacleGrid, world: int, axis: int, coordinate: float) -> int:
    """Return the column (axis 0) or row (axis 1) of a coordinate, limited to the grid."""
    cells = (coordinate - grid.corner[world, axis]) * grid.density[world, axis]
    return int(clip(cells, 0.0, grid.sides[world] - 1.0))


@inner
def _cell_of(grid: ObstacleGrid, world: int, point: Vec) -> int:
    return _cell(grid, world, 1, point[1]) * grid.sides[world] + _cell(grid, world, 0, point[0])


@kernel
def sort_into_cells(grid: ObstacleGrid, world: int, trees: Floats) -> None:
    """Fit the grid to the trees, and fill it by a counting sort.

    A row of ``trees`` has x, y and the radius, and may go on with the first entries of a tag.
    """
    count, start = len(trees), grid.cell_start[world]
    grid.sides[world] = max(int(math.sqrt(count)), 1)
    for m in range(count, start[-1]):
        put(grid.trees[world], m, (0.0, 0.0, -math.inf))
    for axis in range(2):
        low, high = math.inf, -math.inf
        for m in range(count):
            low, high = min(low, trees[m, axis]), max(high, trees[m, axis])
        grid.corner[world, axis] = low if count else 0.0
        grid.density[world, axis] = grid.sides[world] / max(high - low, 1.0)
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
        tag = grid.tags[world, start[cell]]
        tag[BOTTOM], tag[TOP], tag[NUMBER] = -math.inf, math.inf, m
        for column in range(3):
            grid.trees[world, start[cell], column] = trees[m, column]
        for column in range(3, trees.shape[1]):
            tag[column - 3] = trees[m, column]


@inlined
def trees_near(grid: ObstacleGrid, world: int, point: Vec, reach: float, found: Floats) -> int:
    """Copy the trees whose surface is within ``reach`` (m) to ``found`` (M, 4), and count them."""
    trees, span = grid.trees[world], reach + grid.widest[world]
    left, right = _cell(grid, world, 0, point[0] - span), _cell(grid, world, 0, point[0] + span)
    low, high = _cell(grid, world, 1, point[1] - span), _cell(grid, world, 1, point[1] + span)
    count, starts, side = 0, grid.cell_start[world], grid.sides[world]
    for row in range(low, high + 1):
        for m in range(starts[row * side + left], starts[row * side + right + 1]):
            offset = sub(at(trees, m), point)
            put(found, count, at(trees, m))
            found[count, 2], found[count, SLOT] = trees[m, 2], m
            count += dot(offset, offset) <= (reach + trees[m, 2]) ** 2
    return count


@kernel
def add_polygons(
    table: Polygons, world: int, eye: Vec, reach: float, point: Vec, found: Floats, count: int
) -> int:
    """Append each polygon within ``reach`` (m) of ``eye``, as its ``disc_for`` the point."""
    k = next_around(table, world, -1, eye, reach)
    while k >= 0:
        if is_near(table, world, k, eye, reach):
            centre, found[count, 2] = disc_for(corners_of(table, world, k), point)
            put(found, count, centre)
            found[count, SLOT], count = -1 - k, count + 1
        k = next_around(table, world, k, eye, reach)
    return count


@inlined
def discs_near(grid: ObstacleGrid, world: int, point: Vec, reach: float) -> int:
    """Write the trees within ``reach`` (m), and a disc for each such polygon, to ``grid.near``."""
    count = trees_near(grid, world, point, reach, grid.near)
    if grid.polygons.discs.shape[1]:
        count = add_polygons(grid.polygons, world, point, reach, point, grid.near, count)
    return count


@inner
def heights_of(grid: ObstacleGrid, world: int, slot: float) -> tuple[float, float]:
    """Return the bottom and the top (m) of the tree or the polygon that a search has found."""
    tag = grid.tags[world, int(slot)] if slot >= 0 else grid.polygons.tags[world, int(-1 - slot)]
    return tag[BOTTOM], tag[TOP]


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
def nearest_points(
    cells: Cells, points: Floats, own: int, p: Vec, reach: float, indices: Ints, distances: Floats
) -> int:
    """List the ``points`` (N, D) that are nearest to p, with their squared distances.

    The points must have been sorted into ``cells``. Point ``own`` is left out, as are those beyond
    ``reach`` (m). Distances use only the axes that p has.
    """
    count = 0
    for slot in range(count_around(cells, p)):
        other = cells.found[slot]
        offset = sub(point(points, other, p), p)
        if other != own and dot(offset, offset) <= reach * reach:
            count = keep_nearest(other, dot(offset, offset), count, indices, distances)
    return count
