"""A route that zigzags through the forest: legs found by A*, with a sharp turn between each two."""

import math

import numpy as np

from mrope_env.filters.core.grid import ObstacleGrid
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.settings import NO_WALLS
from mrope_env.world.astar import shortest_route
from mrope_env.world.mission import LayoutError
from mrope_env.world.routing import LEAST_CLEARANCE, TEAM_ROOM, Crossing
from mrope_env.world.solids import clearances
from mrope_env.world.spline import length_of, smooth

_LEG = (3.0, 6.0)  # (m) in a straight line
_TURN = (math.radians(90.0), math.radians(140.0))
_CANDIDATES = 32  # for the end of a leg
_DETOUR = 2.5  # (m) how far a leg may stray from the box around its ends
_SETBACKS = 40  # legs that may find no end or no way, and one more for each metre of route


def _next_leg(
    rng: np.random.Generator, grid: ObstacleGrid, crossing: Crossing, last: Floats, clearance: float
) -> Floats:
    """Return the cells (P, 2) of a leg that turns off the ``last`` one, or none."""
    here, way = last[-1], last[-1] - last[0]
    stand, ground = np.reshape(crossing.box(inset=True), (2, 2)), np.reshape(crossing.box(), (2, 2))
    turn = _TURN if len(last) > 1 else (0.0, math.pi)  # the first leg leads in from the open
    turns = rng.uniform(*turn, _CANDIDATES) * rng.choice((-1.0, 1.0), _CANDIDATES)
    angles = math.atan2(way[1], way[0]) + turns
    reach = rng.uniform(*_LEG, _CANDIDATES) * min(1.0, np.ptp(stand, axis=1).max() / _LEG[1])
    ends = here + reach[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    ends = ends[((stand[:, 0] <= ends) & (ends <= stand[:, 1])).all(axis=1)]
    if not len(ends):
        return ends
    end = ends[clearances(ends, grid, 0, NO_WALLS, clearance + TEAM_ROOM).argmax()]
    low = np.maximum(np.minimum(here, end) - _DETOUR, ground[:, 0]).tolist()
    high = np.minimum(np.maximum(here, end) + _DETOUR, ground[:, 1]).tolist()
    box, least = (low[0], high[0], low[1], high[1]), min(clearance, LEAST_CLEARANCE)
    return shortest_route(grid, box, tuple(here.tolist()), tuple(end.tolist()), clearance, least)


def route_winding(
    rng: np.random.Generator,
    grid: ObstacleGrid,
    crossing: Crossing,
    length: float,
    clearance: float,
) -> Floats:
    """Return the knots of a path of at least ``length`` (m), from the open into the forest."""
    start = crossing.open_spot(grid, 0, crossing.somewhere(rng.random()), clearance + TEAM_ROOM)
    legs, setbacks = [np.array([start])], 0
    while setbacks < _SETBACKS + length:
        leg = _next_leg(rng, grid, crossing, legs[-1], clearance)
        if len(leg) < 2:  # a corner or a pocket: take the last leg back
            setbacks, legs = setbacks + 1, legs[:-1] or legs
            continue
        legs.append(leg)
        if length_of(route := np.concatenate(legs)) >= length:
            knots = smooth(route, grid, 0, clearance)
            if length_of(knots) >= length:
                return knots
    raise LayoutError(
        f"No winding route of {length:g} m through this forest. Thin or enlarge it, lower "
        "route_length, or give target_path."
    )
