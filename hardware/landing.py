"""Choosing where drones that fly in 3D can come straight down."""

import numpy as np

from mrope_env.filters.core.grid import Obstacles, grid_of
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.settings import Limits
from mrope_env.world.solids import clearances

_GRAZING = 0.02  # (m) of a gap that a drone may lack, and still stay where it is
_SPARE = 0.15  # (m) on top of the gaps, at a place that a drone has to fly to
_TURNS = np.arange(1000)[:, None]
_SPIRAL = 0.1 * np.sqrt(_TURNS) * np.hstack([np.cos(2.4 * _TURNS), np.sin(2.4 * _TURNS)])  # to 3 m


def _room(
    spots: Floats, height: float, taken: Floats, obstacles: Obstacles, limits: Limits
) -> Floats:
    """Return the clearance (m) beyond the gaps, on the way down at each of ``spots`` (P, 2)."""
    below = grid_of(obstacles.reaching(0.0, height + limits.obstacle_gap - _GRAZING))
    to_obstacles = clearances(spots, below, 0, limits.walls, limits.obstacle_gap + 1.0)
    to_drones = np.linalg.norm(spots[:, None] - taken, axis=2).min(axis=1, initial=np.inf)
    return np.minimum(to_obstacles - limits.obstacle_gap, to_drones - limits.drone_gap)


def _first_in_reach(
    place: Floats, spots: Floats, obstacles: Obstacles, limits: Limits
) -> Floats | None:
    """Return the first of ``spots`` (P, 2) with no wall between it and a drone's place (3,)."""
    beside, half = grid_of(obstacles.reaching(place[2], place[2])), limits.obstacle_gap / 2
    for spot in spots:
        room = clearances(np.linspace(place[:2], spot, 40), beside, 0, limits.walls, half)
        if room.min() >= room[0]:  # a drone over the robot starts inside its column
            return spot
    return None


def landing_places(
    places: Floats, obstacles: Obstacles, limits: Limits
) -> tuple[Floats, list[int]]:
    """Return the nearest places (N, 3), at the same heights, that have a clear way down.

    A way is clear if no obstacle and no other drone is in it. Lower drones have the first claim to
    their own places. A drone with no free spot within 3 m keeps its place, and the indices of such
    drones are returned too.
    """
    found, settled, stuck = places.copy(), np.zeros(len(places), dtype=bool), []
    for drone in np.argsort(places[:, 2]).tolist():
        own = places[drone : drone + 1, :2].copy()
        room = _room(own, places[drone, 2], found[settled, :2], obstacles, limits)
        settled[drone] = room[0] >= -_GRAZING
    for drone in np.flatnonzero(~settled).tolist():
        place, spots = places[drone], places[drone, :2] + _SPIRAL
        free = spots[_room(spots, place[2], found[settled, :2], obstacles, limits) >= _SPARE]
        if (spot := _first_in_reach(place, free[:50], obstacles, limits)) is None:
            stuck.append(drone)
        else:
            found[drone, :2] = spot
        settled[drone] = True
    return found, stuck
