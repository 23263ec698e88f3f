"""Shortest routes for drones, through all the obstacles of a map."""

import itertools
import math
from functools import cache

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.grid import ObstacleGrid, Obstacles, grid_of
from mrope_env.filters.core.jit import Floats
from mrope_env.world.astar import CELL, Berth, Lattice, lattice_over, route_between
from mrope_env.world.solids import clearances

_CELLS = (0.025, 0.05, CELL, 0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0)  # (m)
_MOST_NODES = 4_500_000
_AROUND = 3.0  # (m) how far a lattice reaches past the outermost obstacle, if no wall is near
_PITCH = 0.25  # (m) along an axis between two points of a route, at most
_BERTH = 0.3  # (m) on top of the gap, where there is room
_TIGHT_COST = 2.0


def _fitting_cells(box: Floats) -> list[float]:
    return [cell for cell in _CELLS if np.prod(np.diff(box)[::2] / cell + 3.0) <= _MOST_NODES]


def _box_for(walls: Floats, around: Floats) -> Floats:
    """Return the walls. If those are missing or very far, return a box around the obstacles."""
    box = np.where(np.isfinite(walls), walls, around)
    if CELL in _fitting_cells(box):
        return box
    return around.clip(walls[::2].repeat(2), walls[1::2].repeat(2))


def _line(points: Floats, parts: int) -> Floats:
    """Return a polyline's points (P, D), with each segment divided into ``parts`` equal ones."""
    along = np.arange((len(points) - 1) * parts + 1) / parts
    return np.column_stack([np.interp(along, range(len(points)), axis) for axis in points.T])


class Planner:
    """Finds a drone's route by A*.

    It searches a lattice of 0.1 m, and then finer ones if it finds no route. If a lattice of 0.1 m
    would have too many nodes, it searches only the finest lattice that fits.

    Args:
        config: The scenario.
        obstacles: What stands in the way.
        level: Whether routes keep one height. They always do if no obstacle has a top or a bottom.
        grid: An existing grid of exactly these obstacles, or None.

    Attributes:
        grid: The obstacles, in its only world.
        axes: The number of dimensions of the lattices, 2 or 3.
        cells: The spacings (m) of the lattices, in the order in which they are tried.
    """

    def __init__(
        self,
        config: Config,
        obstacles: Obstacles,
        level: bool = False,
        grid: ObstacleGrid | None = None,
    ) -> None:
        self.grid = grid_of(obstacles) if grid is None else grid
        self._gap, limits = config.obstacle_gap, config.limits()
        heights = obstacles.heights[np.isfinite(obstacles.heights)]
        self.axes = config.dimensions if heights.size and not level else 2
        self._walls = limits.box[: 2 * self.axes]
        middle = np.reshape(config.arena or (0.0,) * 4, (2, 2)).mean(axis=1, keepdims=True)
        x, y = corners.T if len(corners := obstacles.outermost()) else middle
        spans = x, y, np.append(heights, config.altitude)
        around = [end for span in spans for end in (span.min() - _AROUND, span.max() + _AROUND)]
        box = _box_for(np.array(self._walls), np.round(around[: 2 * self.axes]))
        self._box, fitting = tuple(box.tolist()), _fitting_cells(box)
        self.cells = [cell for cell in fitting if cell <= CELL][::-1] or [*fitting, _CELLS[-1]][:1]
        self.lattice = cache(self._new_lattice)

    def _new_lattice(self, cell: float) -> Lattice:
        """Return a lattice in which the line between any two open neighbours keeps the gap."""
        least = math.hypot(self._gap, 0.5 * math.sqrt(self.axes) * cell)
        berth = Berth(max(self._gap + _BERTH, least), least, _TIGHT_COST, self._walls)
        return lattice_over(self._box, cell, berth)

    def room_at(self, places: Floats, cap: float) -> Floats:
        """Return how far (m) each place (K, >= axes) is from obstacles and walls, up to ``cap``."""
        points = np.ascontiguousarray(places[:, : self.axes])
        return clearances(points, self.grid, 0, self._walls, cap)

    def node_near(self, lattice: Lattice, place: Floats) -> int | None:
        """Return the nearest node that has room, and no obstacle between it and a place (D,)."""
        here = place[None, : self.axes].clip(self._box[::2], self._box[1::2])  # beyond, all is open
        least = lattice.berth.least
        shifts = np.array(list(itertools.product((0, 1, -1, 2, -2), repeat=self.axes)))
        nodes = lattice.nodes_at(here + shifts * max(lattice.cell, least / 4))
        spots = lattice.places_of(nodes)
        distances = np.linalg.norm(spots - here, axis=1)
        rooms = self.room_at(np.vstack([spots, here]), least + distances.max())
        usable = (rooms[:-1] > least + 1e-4) & (distances < rooms[:-1] + rooms[-1])
        return int(nodes[usable][distances[usable].argmin()]) if usable.any() else None

    def route(self, start: Floats, goal: Floats) -> Floats:
        """Return the way (P, D) from near a start (D,) to a goal, or no rows if none is found."""
        parts = math.ceil(math.dist(start, goal) / _PITCH) + 1
        straight = _line(np.array([start, goal]), parts)
        inside = straight[:, : self.axes].clip(self._box[::2], self._box[1::2])
        if (inside != straight[:, : self.axes]).any(axis=1).all():  # it passes outside the lattice
            return straight
        for lattice in map(self.lattice, self.cells):
            first, last = self.node_near(lattice, start), self.node_near(lattice, goal)
            if first is None or last is None:
                continue
            if len(nodes := route_between(lattice, self.grid, first, last)):
                nodes = _line(nodes, math.ceil(lattice.cell / _PITCH))
                route = np.tile(goal, (len(nodes) + 1, 1))  # a level route is at the goal's height
                route[:-1, : self.axes] = nodes
                return route
        return np.zeros((0, len(goal)))
