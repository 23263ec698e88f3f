"""Drawing one episode's layout from a config and a random generator."""

import contextlib
import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np

from mrope_env.config import Config, make_config
from mrope_env.files.callables import import_callable
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.graph import Graph
from mrope_env.filters.core.grid import ObstacleGrid, Obstacles, empty_grid, plant
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.polygons import outward
from mrope_env.filters.settings import Walls
from mrope_env.tuning import LAYOUT, retuned
from mrope_env.world.forest import clear_the_way, clearances, generate_forest, natural_stand
from mrope_env.world.goals import opposite_places
from mrope_env.world.routing import TEAM_ROOM, Crossing, plan_crossing, route_across
from mrope_env.world.spline import length_of, through_waypoints
from mrope_env.world.team import NoRoomError, random_graph, random_starts
from mrope_env.world.winding import route_winding

TARGET_RADIUS = 0.1  # (m) a TurtleBot 3 Burger
_LONGEST_PATH = 100_000.0  # (m)
_OPEN_GROUND = 2.0  # (m) between a natural stand and each end of an arena
_WALKERS_START = 2.0  # (m) from the nearest drone, at least


def _nowhere() -> Floats:
    return np.zeros((0, 2))


@dataclass(frozen=True)
class Mission:
    """Everything that a seed fixes about an episode."""

    trees: Floats  # (M, 3) x, y, radius (m)
    knots: Floats  # (P, 2) evenly spaced along the target's path (m)
    length: float  # of the path (m)
    target_speed: float  # (m/s)
    starts: Floats  # (N, 2) (m)
    links: Graph  # who talks to whom, with doubly stochastic weights
    disturbance: float  # (m/s^2)
    noise_seed: int
    polygons: tuple[Floats, ...] = ()  # each (K, 2) (m)
    latency: float = 0.02  # (s)
    mass_error: float = 0.0
    goals: Floats = field(default_factory=_nowhere)  # (N, 2) if the drones navigate (m)
    walkers: Floats = field(default_factory=_nowhere)  # (K, 2) their starts (m)
    walker_speed: float = 0.0  # (m/s)
    bounds: Walls = (0.0, 0.0, 0.0, 0.0)  # of the ground that they and an evasive target roam

    @cached_property
    def obstacles(self) -> Obstacles:
        """The trees and the polygons: the same object each time."""
        return Obstacles(self.trees, self.polygons)

    @property
    def graph(self) -> Floats:
        """The weights of the links, as a matrix (N, N)."""
        return self.links.dense()

    def duration(self, dt: float) -> float:
        """Return the steps to the end of the path, or infinity for a target that stays put."""
        moves = self.length > 0.0 and self.target_speed > 0.0
        return math.ceil(self.length / (self.target_speed * dt)) if moves else math.inf


class MissionFactory:
    """Draws missions. What the config fixes is prepared, and checked, once."""

    def __init__(self, config: Config) -> None:
        self._config, self._limits = config, config.limits()
        self._polygons, self._widened = config.polygon_corners(), config.widened
        self._grid = plant(empty_grid(1, 0), 0, np.zeros((0, 3)), self._polygons)
        self._stand = self._knots = None
        self._scenario = config.scenario_fn and import_callable("scenario_fn", config.scenario_fn)
        if config.target_path is not None:
            waypoints = np.array(config.target_path)
            if length_of(waypoints) > _LONGEST_PATH:
                raise InputError(f"target_path is over {_LONGEST_PATH:,.0f} m long. Shorten it.")
            self._knots = through_waypoints(waypoints)
        if config.forest is not None:
            self._stand = np.array(config.forest).reshape(-1, 3)
            self._grid = plant(self._grid, 0, self._stand, self._polygons)
        if self._knots is not None:
            self._check_path(np.array(config.target_path), self._knots)

    def _check_path(self, waypoints: Floats, knots: Floats) -> None:
        for points in (waypoints, knots):
            room = clearances(points, self._grid, 0, self._limits.walls, TARGET_RADIUS)
            if room.min() < TARGET_RADIUS:
                first = int((room < TARGET_RADIUS).argmax())
                x, y = points[first]
                x_min, x_max, y_min, y_max = self._limits.walls
                point = (float(x), float(y))
                place = "inside a tree"
                if min(x - x_min, x_max - x, y - y_min, y_max - y) < TARGET_RADIUS:
                    place = "outside the arena"
                elif any(outward(c, point)[1] < TARGET_RADIUS for c in self._polygons):
                    place = "inside a polygon"
                subject = (
                    f"Waypoint {first + 1} of " if points is waypoints else "Between waypoints, "
                )
                raise InputError(
                    f"{subject}target_path is {place} at ({x:.2f}, {y:.2f}), counting the target's "
                    f"radius of {TARGET_RADIUS} m. Move the waypoint, or add one that leads around."
                )

    def _value(self, name: str, rng: np.random.Generator) -> float:
        """Return a setting, drawn from its range if it has one."""
        ends = getattr(self._config.randomize, name)
        return getattr(self._config, name) if ends is None else float(rng.uniform(*ends))

    def _forest(self, rng: np.random.Generator) -> tuple[Floats, Walls]:
        config, stand = self._config, self._stand
        if stand is not None:
            x, y = stand[:, :2].T if len(stand) else np.zeros((2, 1))
            return stand, (float(x.min()), float(x.max()), float(y.min()), float(y.max()))
        trees, bounds = self._generate(rng)
        if config.arena is not None:
            x, y = sum(config.arena[:2]) / 2, sum(config.arena[2:]) / 2
            trees[:, :2] += x, y
            bounds = (bounds[0] + x, bounds[1] + x, bounds[2] + y, bounds[3] + y)
        if self._knots is not None:
            clear_the_way(trees, self._knots, config.path_clearance)
        for given in (config.start_positions, config.goals) if config.stand != "grid" else ():
            if given is not None:
                clear_the_way(trees, np.array(given), config.obstacle_gap + TEAM_ROOM)
        self._grid = plant(self._grid, 0, trees, self._polygons)
        return trees, bounds

    def _generate(self, rng: np.random.Generator) -> tuple[Floats, Walls]:
        config = self._config
        if config.stand == "grid":
            pitch, radius = self._value("tree_pitch", rng), self._value("tree_radius", rng)
            sites = config.n_trees, config.tree_sites
            return generate_forest(rng, *sites, pitch, config.tree_jitter, radius)
        size = config.stand_size
        if config.arena is not None:  # leave open ground at both ends, for the team to start on
            sides = np.ptp(np.reshape(config.arena, (2, 2)), axis=1)
            sides[sides.argmax()] -= 2.0 * _OPEN_GROUND
            size = tuple(np.clip(sides, 0.1, size).tolist())
        clumped = config.stand == "clumped" or (config.stand == "natural" and rng.random() < 0.5)
        return natural_stand(rng, size, config.tree_density, config.tree_radii, clumped)

    def _heading(self, rng: np.random.Generator) -> int:
        """Cross an arena along its length, a given stand towards +x, and the rest any way."""
        arena = self._config.arena
        if arena is not None:
            return int(arena[3] - arena[2] > arena[1] - arena[0])
        return 0 if self._stand is not None else int(4 * rng.random())

    def _starts(self, centre: Floats, rng: np.random.Generator, grid: ObstacleGrid) -> Floats:
        config, (x, y) = self._config, centre.tolist()
        return random_starts(rng, config.n_drones, (x, y), config.standoff, grid, self._limits)

    def starts_around(self, centre: Floats, rng: np.random.Generator, trees: Floats) -> Floats:
        """Return a safe formation (N, 2) around a point among ``trees`` (M, 3)."""
        return self._starts(centre, rng, plant(empty_grid(1, 0), 0, trees, self._polygons))

    def draw(self, rng: np.random.Generator) -> Mission:
        """Return a new mission."""
        if self._scenario:
            return self._scripted(self._scenario(rng)).draw(rng)
        before = rng.bit_generator.state if self._widened else None
        try:
            return self._draw(rng)
        except NoRoomError as error:
            raise InputError(f"{error}{self._what_to_lower(rng, before)}") from None

    def _scripted(self, changes: Any) -> "MissionFactory":
        """Return the factory of one episode, for the settings that ``scenario_fn`` returned."""
        try:
            if not isinstance(changes, Mapping):
                raise InputError(f"Return a dict of settings, not {type(changes).__name__}.")
            config = retuned(self._config, changes, LAYOUT)
            return MissionFactory(config.model_copy(update={"scenario_fn": None}))
        except InputError as error:
            raise InputError(f"scenario_fn: {error}") from None

    def _what_to_lower(self, like: np.random.Generator, state: Any) -> str:
        """Name the limit, and its value, with which the margin lets the team in."""
        config, terms = self._config, self._config.deviation_terms()
        name = max(terms, key=terms.__getitem__)
        for share in (0.75, 0.5, 0.33, 0.2, 0.1) if state is not None else ():
            value, rng = float(f"{share * config.worst(name):.2g}"), copy.deepcopy(like)
            rng.bit_generator.state = state
            drawn = {"randomize": {name: None}} if getattr(config.randomize, name, None) else {}
            with contextlib.suppress(InputError):
                MissionFactory(make_config(config, **{name: value}, **drawn))._draw(rng)
                return (
                    f" The dynamics need a tracking margin of {config.tracking_margin:g} m. "
                    f"The team fits if you lower {name} to {value:g} (--set {name}={value:g})."
                )
        return ""

    def _route(self, rng: np.random.Generator, crossing: Crossing) -> Floats:
        """Return the knots of the target's path. An evasive one has only a start."""
        config, grid, clearance = self._config, self._grid, self._config.path_clearance
        if config.target_route == "across":
            return route_across(rng, grid, crossing, self._limits.walls, clearance)
        if config.target_route == "winding":
            return route_winding(rng, grid, crossing, config.route_length, clearance)
        start = crossing.open_spot(grid, 0, crossing.somewhere(rng.random()), clearance + TEAM_ROOM)
        return np.array([start, start])

    def _trip(self, rng: np.random.Generator, crossing: Crossing | None) -> tuple[Floats, Floats]:
        """Return the starts and the goals of drones that navigate."""
        config, limits = self._config, self._limits
        places: Any = config.start_positions, config.goals
        if crossing is not None:
            drawn = opposite_places(rng, config.n_drones, self._grid, crossing, limits)
            places = [given or default for given, default in zip(places, drawn, strict=True)]
        starts, goals = map(np.array, places)
        room = clearances(goals, self._grid, 0, limits.walls, limits.obstacle_gap)
        if room.min() < limits.obstacle_gap - config.goal_radius:
            raise InputError(
                f"Row {room.argmin() + 1} of goals is out of reach: drones keep "
                f"{limits.obstacle_gap:.2f} m from obstacles and walls. Move it."
            )
        return starts, goals

    def _walkers(self, rng: np.random.Generator, bounds: Walls, starts: Floats) -> Floats:
        """Return free places (K, 2) for the walkers, away from the drones."""
        count, room = self._config.n_walkers, self._config.walker_radius + 0.05
        if not count:
            return _nowhere()
        spots = rng.uniform(bounds[::2], bounds[1::2], (10 * count + 40, 2))
        spots = spots[clearances(spots, self._grid, 0, self._limits.walls, room) >= room]
        spots = spots[np.linalg.norm(spots[:, None] - starts, axis=2).min(axis=1) > _WALKERS_START]
        if len(spots) < count:
            raise InputError(
                f"No room for {count} walkers to start {_WALKERS_START:g} m from the team. "
                "Enlarge or thin the forest, or lower n_walkers."
            )
        return spots[:count]

    def _draw(self, rng: np.random.Generator) -> Mission:
        config, knots, goals = self._config, self._knots, _nowhere()
        trees, bounds = self._forest(rng)
        navigates, crossing = config.objective == "navigate", None
        if not (config.start_positions and config.goals) if navigates else knots is None:
            crossing = plan_crossing(self._grid, bounds, self._limits.walls, self._heading(rng))
            bounds = crossing.box(inset=True)
        if navigates:
            starts, goals = self._trip(rng, crossing)
            knots = np.repeat(starts.mean(axis=0)[None], 2, axis=0)
        else:
            knots = self._route(rng, crossing) if crossing is not None else cast(Floats, knots)
            given = config.start_positions
            starts = np.array(given) if given else self._starts(knots[0], rng, self._grid)
        return Mission(
            trees=trees,
            knots=knots,
            length=length_of(knots),
            target_speed=self._value("target_speed", rng),
            starts=starts,
            links=random_graph(rng, config.n_drones, config.edge_probability),
            disturbance=self._value("disturbance", rng),
            noise_seed=int(rng.bit_generator.random_raw()),
            polygons=self._polygons,
            latency=self._value("latency", rng),
            mass_error=self._value("mass_error", rng),
            goals=goals,
            walkers=self._walkers(rng, bounds, starts),
            walker_speed=config.walker_speed,
            bounds=bounds,
        )
