"""Choosing where the target enters and leaves the forest, and routing it across."""

from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.grid import ObstacleGrid
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.vectors import Vec
from mrope_env.filters.settings import NO_WALLS, Walls
from mrope_env.world.astar import CELL, shortest_route
from mrope_env.world.mission import LayoutError
from mrope_env.world.solids import clearances
from mrope_env.world.spline import smooth

LEAST_CLEARANCE = 0.25  # (m) the least distance from the path to a trunk, even in a dense forest
TEAM_ROOM = 0.3  # (m) on top of the clearance, where a path starts, turns or ends
_APPROACH = 1.6  # (m) of open ground before and after the forest
_FROM_WALLS = 0.9  # (m)
_NARROWEST = 1.5  # (m) a stand narrower than this may be passed on the outside
_MOST_DRIFT = 10.0  # (m) sideways, between entry and exit
_MAX_CELLS = 25_000_000

Span = tuple[float, float]


def _spans(bounds: Walls, walls: Walls, axis: int) -> tuple[Span, Span]:
    """Return the range that the path may use along the axis, and the range across it."""
    spans = []
    for k in (axis, 1 - axis):
        low, high = bounds[2 * k : 2 * k + 2]
        pad = _APPROACH if k == axis or high - low < _NARROWEST else 0.0
        inside = walls[2 * k] + _FROM_WALLS, walls[2 * k + 1] - _FROM_WALLS
        if inside[0] > inside[1]:
            raise InputError(
                f"The arena is too small to route the target: it must be {2 * _FROM_WALLS} m "
                "wide. Enlarge it, or give target_path."
            )
        low, high = max(low - pad, inside[0]), min(high + pad, inside[1])
        fills_arena = k == axis and walls != NO_WALLS
        spans.append(inside if fills_arena or low > high else (low, high))
    return spans[0], spans[1]


def _including(bounds: Walls, points: Floats) -> Walls:
    """Return the bounds, widened to take in ``points`` (K, 2)."""
    if not len(points):
        return bounds
    x, y = np.vstack([points, np.reshape(bounds, (2, 2)).T]).T.tolist()
    return min(x), max(x), min(y), max(y)


def _inside(span: Span, walls: Walls, axis: int) -> Span:
    """Return the part of a span in which the target keeps ``LEAST_CLEARANCE`` from the walls."""
    low, high = walls[2 * axis] + LEAST_CLEARANCE, walls[2 * axis + 1] - LEAST_CLEARANCE
    return max(span[0], low), min(span[1], high)


def _point(axis: int, forward: float, sideways: float) -> Vec:
    return (forward, sideways) if axis == 0 else (sideways, forward)


class Crossing(NamedTuple):
    """A way across the forest: along an axis, between two lines in the open."""

    axis: int
    ends: Span  # the first line and the last, on the axis (m)
    across: Span  # (m)

    def box(self, inset: bool = False) -> Walls:
        """Return the box between the two lines. ``inset`` cuts off the open ground at each end."""
        low, high = sorted(self.ends)
        cut = min(_APPROACH, (high - low) / 4) * inset
        forward = low + cut, high - cut
        return forward + self.across if self.axis == 0 else self.across + forward

    def somewhere(self, share: float) -> float:
        """Return the place across the forest for a draw in [0, 1], keeping off its edges."""
        return self.across[0] + (self.across[1] - self.across[0]) * (0.1 + 0.8 * share)

    def open_spot(self, grid: ObstacleGrid, end: int, sideways: float, room: float) -> Vec:
        """Return a point near ``sideways`` on the first line (``end`` = 0) or the last (1).

        It has ``room`` (m) around it, or else as much as any point of that line has.
        """
        spot = _point(self.axis, self.ends[end], sideways)
        if clearances(np.array([spot]), grid, 0, NO_WALLS, room)[0] >= room:
            return spot
        offsets = np.arange(self.across[0], self.across[1] + 1e-6, CELL)
        offsets = offsets[np.argsort(abs(offsets - sideways))]
        spots = np.array([_point(self.axis, self.ends[end], offset) for offset in offsets])
        x, y = spots[clearances(spots, grid, 0, NO_WALLS, room).argmax()].tolist()
        return x, y


def plan_crossing(grid: ObstacleGrid, bounds: Walls, walls: Walls, heading: int) -> Crossing:
    """Lay a crossing over the stand's ``bounds``. A heading is 0 to 3, for +x, +y, -x and -y."""
    forward, across = _spans(_including(bounds, grid.polygons.corners[0]), walls, heading % 2)
    return Crossing(heading % 2, forward if heading < 2 else forward[::-1], across)


def route_across(
    rng: np.random.Generator, grid: ObstacleGrid, crossing: Crossing, walls: Walls, clearance: float
) -> Floats:
    """Return the knots of a path through the forest, from one side to the other.

    Args:
        rng: Chooses the entry and the exit.
        grid: The obstacles, in its first world.
        crossing: The sides. The path may not go around the stand.
        walls: The arena.
        clearance: The distance to keep from bark where possible (m).
    """
    axis, ends, across = crossing
    forward = min(ends), max(ends)
    entry, exit_ = map(crossing.somewhere, rng.random(2).tolist())
    exit_ = min(max(exit_, entry - _MOST_DRIFT), entry + _MOST_DRIFT)
    start = crossing.open_spot(grid, 0, entry, clearance + TEAM_ROOM)
    goal = crossing.open_spot(grid, 1, exit_, clearance + TEAM_ROOM)
    if grid.polygons.corners[0].size:  # unlike a stand, a polygon may be passed on the outside
        across = _inside((across[0] - _APPROACH, across[1] + _APPROACH), walls, 1 - axis)
    low, high = sorted((start[1 - axis], goal[1 - axis]))
    # Search a strip around the straight line first: a large stand would not fit in memory.
    margin, searched, least = 5.0, (0.0, 0.0), min(clearance, LEAST_CLEARANCE)
    while searched != across:
        strip = max(low - margin, across[0]), min(high + margin, across[1])
        if (strip[1] - strip[0]) * (forward[1] - forward[0]) > _MAX_CELLS * CELL**2:
            break
        box = forward + strip if axis == 0 else strip + forward
        route = shortest_route(grid, box, start, goal, clearance, least)
        if len(route):
            return smooth(route, grid, 0, clearance)
        margin, searched = 3.0 * margin, strip
    raise LayoutError(
        f"No route through the forest: no gap in a strip {searched[1] - searched[0]:.1f} m wide "
        f"leaves {least} m on each side of the target. Thin or crop the forest, widen the "
        "gaps between any polygons, or give target_path."
    )
