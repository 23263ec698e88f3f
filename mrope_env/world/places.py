"""Drawing starts and goals on a map, such that a route joins them."""

import math
import warnings
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.grid import ObstacleGrid, Obstacles
from mrope_env.filters.core.jit import Floats
from mrope_env.world.astar import reachable
from mrope_env.world.mission import LayoutError
from mrope_env.world.planner import Planner
from mrope_env.world.routing import TEAM_ROOM, Crossing

_REACH = 20.0  # (m) how far a region extends along routes from its hub, unless the team needs more
_HUBS = 256
_PROBES = 250_000  # points at which a map is searched for open ground
_SPARE = 0.05  # (m) on top of the gap, at a start or a goal
_SMALLEST = 4.0  # (m) with no arena, places are drawn in an area at least this long and wide


class Trip(NamedTuple):
    """Where the drones fly."""

    starts: Floats  # (N, 2 or 3) (m)
    goals: Floats
    longest: float  # (m) no drone's route is longer


class _Region(NamedTuple):
    """The open ground that can be reached from one point, its hub."""

    spots: Floats  # (K, 2) far enough apart for a drone on each (m)
    distances: Floats  # (K,) along the way from the hub, at most (m)
    rooms: Floats  # (K,) from the nearest obstacle (m)


def _length(route: Floats) -> float:
    return float(np.linalg.norm(np.diff(route, axis=0), axis=1).sum())


class OpenGround:
    """A map's free space at ``altitude``. Each region is explored when it is first drawn.

    Args:
        config: The scenario.
        obstacles: The scenario's obstacles, including the map's.
        given: The scenario's starts and its goals, each (N, D) or None.
        grid: An existing grid of exactly these obstacles, or None. Sharing it saves memory.

    Attributes:
        bounds: Where places are drawn: the arena, or else the box around the obstacles (m).
    """

    def __init__(
        self,
        config: Config,
        obstacles: Obstacles,
        given: list[Floats | None],
        grid: ObstacleGrid | None,
    ) -> None:
        self._config, self._obstacles, self._given, self._grid = config, obstacles, given, grid
        gap, height = config.obstacle_gap, config.altitude
        level = obstacles.reaching(height - gap - _SPARE, height + gap + _SPARE)
        low, high = corners if len(corners := obstacles.outermost()) else np.zeros((2, 2))
        pad = (_SMALLEST - (high - low)).clip(0.0) / 2
        self._ground = (
            np.reshape(config.arena, (2, 2)).T if config.arena else (low - pad, high + pad)
        )
        self.bounds: Any = tuple(np.transpose(self._ground).ravel().tolist())
        self._level = Planner(config, level, level=True, grid=grid if level is obstacles else None)
        self._region = cache(self._explore)

    @cached_property
    def _hubs(self) -> Floats:
        """(H, 2) points in the open, spread evenly over it."""
        (low, high), lattice = self._ground, self._level.lattice(self._level.cells[0])
        pitch = lattice.cell * math.ceil(math.sqrt(np.prod(high - low) / _PROBES) / lattice.cell)
        x, y = np.meshgrid(*(np.arange(a, b, pitch) for a, b in zip(low, high, strict=True)))
        probes = lattice.places_of(lattice.nodes_at(np.column_stack([x.ravel(), y.ravel()])))
        rooms = self._level.room_at(probes, lattice.berth.wanted)
        if rooms.max() <= lattice.berth.least:
            raise InputError(
                f"The map has no free place {lattice.berth.least:.2f} m from every obstacle. Check "
                "its scale, and which cells are free, with mrope inspect."
            )
        return np.random.default_rng(0).choice(probes[rooms >= rooms.max()], _HUBS)

    def _explore(self, hub: tuple[float, float]) -> _Region:
        config, planner = self._config, self._level
        lattice, (low, high) = planner.lattice(planner.cells[0]), self._ground
        if (first := planner.node_near(lattice, np.array(hub))) is None:
            return _Region(np.zeros((0, 2)), np.zeros(0), np.zeros(0))
        reach = max(_REACH, 4.0 * config.drone_gap * math.sqrt(config.n_drones))
        nodes, distances = reachable(lattice, planner.grid, first, reach)
        places = lattice.places_of(nodes)
        offsets = np.round((places - lattice.places_of(np.array([first]))) / lattice.cell)
        inside = ((low <= places) & (places <= high)).all(axis=1)
        for gaps in (2.0, 1.1):  # first wide enough for a drone to pass between two, then packed
            stride = math.ceil(gaps * config.drone_gap / lattice.cell)
            kept = np.flatnonzero(inside & (offsets % stride == 0).all(axis=1))
            rooms = planner.room_at(places[kept], config.path_clearance + TEAM_ROOM + 1.0)
            roomy = rooms >= config.obstacle_gap + _SPARE
            if roomy.sum() >= 2 * config.n_drones:
                break
        return _Region(places[kept[roomy]], distances[kept[roomy]], rooms[roomy])

    def _draw_region(self, rng: np.random.Generator, hub: Floats | None, count: int) -> _Region:
        x, y = (self._hubs[rng.integers(_HUBS)] if hub is None else hub[:2]).tolist()
        region = self._region((x, y))
        if hub is not None and not len(region.spots):
            raise LayoutError(
                f"The start or goal at ({x:.1f}, {y:.1f}) is not in the map's free space. Move it, "
                "or check the map's origin with mrope inspect."
            )
        if len(region.spots) < count:
            raise LayoutError(
                f"No room for the team on this map: only {len(region.spots)} free places can be "
                f"reached from ({x:.1f}, {y:.1f}), and it needs {count}. Use fewer drones, or give "
                "start_positions and goals."
            )
        return region

    @cached_property
    def _longest_given(self) -> float:
        """The longest route (m) from a given start to its goal, or else between given places."""
        known = [places for places in self._given if places is not None]
        planner = Planner(self._config, self._obstacles, grid=self._grid)
        firsts = known[0] if len(known) == 2 else np.broadcast_to(known[0][0], known[0].shape)
        lengths = []
        for row, (start, goal) in enumerate(zip(firsts, known[-1], strict=True)):
            if not len(route := planner.route(start, goal)):
                warnings.warn(
                    f"No route from {start.round(2).tolist()} to {goal.round(2).tolist()} "
                    f"keeps {self._config.obstacle_gap:.2f} m from obstacles, so drone {row} "
                    "may not arrive. Check the map's scale with mrope inspect, or move either end.",
                    stacklevel=2,
                )
            lengths.append(_length(np.vstack([start, route, goal])))
        return max(lengths)

    def trip(self, rng: np.random.Generator) -> Trip:
        """Return the starts and the goals. Those that are not given are drawn, in one region."""
        (starts, goals), count = self._given, self._config.n_drones
        if starts is not None and goals is not None:
            return Trip(starts, goals, self._longest_given)
        known = goals if starts is None else starts
        region = self._draw_region(rng, None if known is None else known[0], max(count, 2))
        order = rng.permutation(len(region.spots))
        first, last = order[:count], np.roll(order, -min(count, len(order) - 1))[:count]
        drawn, distances = region.spots[first], region.distances[first]
        if known is None:
            return Trip(drawn, region.spots[last], (distances + region.distances[last]).max())
        ends = (drawn, known) if starts is None else (known, drawn)
        return Trip(*ends, self._longest_given + distances.max())

    def crossing(self, rng: np.random.Generator) -> Crossing:
        """Return a crossing of one region for the target. Both ends have room for the team."""
        starts, room = self._given[0], self._config.path_clearance + TEAM_ROOM
        region = self._draw_region(rng, None if starts is None else starts[0], 2)
        spots = region.spots[region.rooms >= min(room, np.sort(region.rooms)[-2])]
        spans = [tuple(span) for span in np.sort(spots, axis=0)[[0, -1]].T.tolist()]
        axis = int(np.ptp(spots, axis=0).argmax())
        return Crossing(axis, spans[axis], spans[1 - axis])
