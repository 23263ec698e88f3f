"""The ground on which a task lays out its missions: the forest, and free places in it."""

import numpy as np

from mrope_env.config import Config
from mrope_env.config.scenario import TARGET_HEIGHT
from mrope_env.config.world import PLACES
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.grid import Obstacles, empty_grid, grid_of, put_obstacles
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.polygons import outward
from mrope_env.filters.settings import NO_WALLS, Walls
from mrope_env.world.forest import clear_the_way, generate_forest, natural_stand
from mrope_env.world.mission import TARGET_RADIUS, LayoutError
from mrope_env.world.places import OpenGround
from mrope_env.world.routing import TEAM_ROOM, Crossing, plan_crossing
from mrope_env.world.solids import clearances
from mrope_env.world.spline import length_of, through_waypoints
from mrope_env.world.team import random_starts

_LONGEST_PATH = 100_000.0  # (m)
_OPEN_GROUND = 2.0  # (m) between a natural stand and each end of an arena
_WALKERS_START = 2.0  # (m) from the nearest drone, at least
_SIDES = (
    ("outside the arena", "a wall"),
    ("under the floor", "the floor"),
    ("above the ceiling", "the ceiling"),
)


class Site:
    """Prepares and checks once what a config fixes, and draws the rest for each mission.

    Attributes:
        given: The obstacles that the config gives.
        obstacles: The obstacles of the current mission.
        grid: A grid with one world, of the current obstacles that block the way on the ground.
        bounds: The bounds of the current mission's forest (m).
        knots: (P, 2) the knots of the config's ``target_path`` (m), or None.
        open_ground: Where the team can fly, if the config has a map.
    """

    def __init__(self, config: Config) -> None:
        self.config, self.limits = config, config.limits()
        self.given, self.grid = config.given_obstacles(), empty_grid(1, 0)
        self.adopt(self.given, NO_WALLS)
        self.knots = None
        if config.target_path is not None:
            waypoints = np.array(config.target_path)
            if length_of(waypoints) > _LONGEST_PATH:
                raise InputError(f"target_path is over {_LONGEST_PATH:,.0f} m long. Shorten it.")
            self.knots = through_waypoints(waypoints)
            self._check_path(waypoints, self.knots)
        for name in PLACES if config.dimensions == 3 else ():
            if rows := getattr(config, name):
                self.check_places(name, self.at_altitude(np.array(rows)))
        self.open_ground = None
        if config.map is not None:
            rows = config.start_positions, config.goals
            places = [None if each is None else self.at_altitude(np.array(each)) for each in rows]
            whole = self.grid if self._on_the_ground(self.given) is self.given else None
            self.open_ground = OpenGround(config, self.given, places, whole)

    def _on_the_ground(self, obstacles: Obstacles) -> Obstacles:
        planar = self.config.dimensions == 2
        return obstacles if planar else obstacles.reaching(-np.inf, self.config.headroom)

    def adopt(self, obstacles: Obstacles, bounds: Walls) -> Obstacles:
        """Set the obstacles and the bounds of the current mission, and return the obstacles."""
        self.obstacles, self.bounds = obstacles, bounds
        self.grid = put_obstacles(self.grid, 0, *self._on_the_ground(obstacles))
        return obstacles

    def at_altitude(self, places: Floats) -> Floats:
        """Return places (N, 2 or 3) as (N, D). In 3D, those with no height are at ``altitude``."""
        if places.shape[1] == self.config.dimensions:
            return places
        return np.column_stack([places, np.full(len(places), self.config.altitude)])

    def check_places(self, name: str, places: Floats) -> None:
        """Refuse ``start_positions`` or ``goals`` (N, D) at which a drone cannot be."""
        config, gap, box = self.config, self.limits.obstacle_gap, self.limits.box
        needed = gap - (config.goal_radius if name == "goals" else config.widened + 1e-9)
        grid = self.grid
        if config.dimensions == 3:  # what hangs over the ground counts too
            needed, grid = max(needed, 0.0), grid_of(self.obstacles)
        room = clearances(places, grid, 0, box, gap)
        if room.min() < needed:
            place = places[room.argmin()]
            inside = (place.repeat(2) - box) * np.resize([1.0, -1.0], len(box))
            if inside.min() <= room.min():
                outside, near = _SIDES[max(inside.argmin() - 3, 0)]
                where = outside if room.min() < 0.0 else f"too near {near}"
            else:
                where = "inside an obstacle" if room.min() < 0.0 else "too near an obstacle"
            raise LayoutError(
                f"Row {room.argmin() + 1} of {name} is out of reach: {place.round(3).tolist()} is "
                f"{where}, and drones keep {gap:.2f} m from obstacles and walls. Move it."
            )

    def _check_path(self, waypoints: Floats, knots: Floats) -> None:
        low = self.given.reaching(-np.inf, TARGET_HEIGHT)
        for points in (waypoints, knots):
            room = clearances(points, grid_of(low), 0, self.limits.walls, TARGET_RADIUS)
            if room.min() < TARGET_RADIUS:
                first = int((room < TARGET_RADIUS).argmax())
                x, y = points[first]
                x_min, x_max, y_min, y_max = self.limits.walls
                point = (float(x), float(y))
                place = "inside a tree"
                if min(x - x_min, x_max - x, y - y_min, y_max - y) < TARGET_RADIUS:
                    place = "outside the arena"
                elif any(outward(c, point)[1] < TARGET_RADIUS for c in low.polygons):
                    place = "inside a polygon"
                subject = (
                    f"Waypoint {first + 1} of " if points is waypoints else "Between waypoints, "
                )
                raise InputError(
                    f"{subject}target_path is {place} at ({x:.2f}, {y:.2f}), counting the target's "
                    f"radius of {TARGET_RADIUS} m. Move the waypoint, or add one that leads around."
                )

    def value(self, name: str, rng: np.random.Generator) -> float:
        """Return a setting, drawn from its range if it has one."""
        ends = getattr(self.config.randomize, name)
        return getattr(self.config, name) if ends is None else float(rng.uniform(*ends))

    def grow(self, rng: np.random.Generator) -> Obstacles:
        """Return the obstacles of a new mission. A forest is generated unless one is given."""
        config, stand = self.config, self.given.trees
        if self.open_ground is not None:
            self.bounds = self.open_ground.bounds
            return self.given
        if config.forest is not None:
            x, y = stand[:, :2].T if len(stand) else np.zeros((2, 1))
            self.bounds = float(x.min()), float(x.max()), float(y.min()), float(y.max())
            return self.given
        trees, bounds = self._generate(rng)
        if config.arena is not None:
            x, y = sum(config.arena[:2]) / 2, sum(config.arena[2:]) / 2
            trees[:, :2] += x, y
            bounds = (bounds[0] + x, bounds[1] + x, bounds[2] + y, bounds[3] + y)
        if self.knots is not None:
            clear_the_way(trees, self.knots, config.path_clearance)
        for given in (config.start_positions, config.goals) if config.stand != "grid" else ():
            if given is not None:
                clear_the_way(trees, np.array(given)[:, :2], config.obstacle_gap + TEAM_ROOM)
        return self.adopt(self.given._replace(trees=config.as_flown(trees)), bounds)

    def _generate(self, rng: np.random.Generator) -> tuple[Floats, Walls]:
        config = self.config
        if config.stand == "grid":
            pitch, radius = self.value("tree_pitch", rng), self.value("tree_radius", rng)
            sites = config.n_trees, config.tree_sites
            return generate_forest(rng, *sites, pitch, config.tree_jitter, radius)
        size = config.stand_size
        if config.arena is not None:  # leave open ground at both ends, for the team to start on
            sides = np.ptp(np.reshape(config.arena, (2, 2)), axis=1)
            sides[sides.argmax()] -= 2.0 * _OPEN_GROUND
            size = tuple(np.clip(sides, 0.1, size).tolist())
        clumped = config.stand == "clumped" or (config.stand == "natural" and rng.random() < 0.5)
        return natural_stand(rng, size, config.tree_density, config.tree_radii, clumped)

    def cross(self, rng: np.random.Generator) -> Crossing:
        """Choose how the target crosses the site.

        It crosses an arena along its length, a given stand towards +x, and a generated forest in
        one of four directions at random.
        """
        if self.open_ground is not None:
            crossing = self.open_ground.crossing(rng)
            self.bounds = crossing.box()
            return crossing
        if (arena := self.config.arena) is not None:
            heading = int(arena[3] - arena[2] > arena[1] - arena[0])
        else:
            heading = 0 if self.config.forest is not None else int(4 * rng.random())
        crossing = plan_crossing(self.grid, self.bounds, self.limits.walls, heading)
        self.bounds = crossing.box(inset=True)
        return crossing

    def starts_around(
        self, centre: Floats, rng: np.random.Generator, obstacles: Obstacles | None = None
    ) -> Floats:
        """Return safe starts (N, D) around a point, among ``obstacles`` or the current ones."""
        config, (x, y) = self.config, centre.tolist()
        grid = self.grid if obstacles is None else grid_of(self._on_the_ground(obstacles))
        places = random_starts(rng, config.n_drones, (x, y), config.standoff, grid, self.limits)
        return self.at_altitude(places)

    def walkers(self, rng: np.random.Generator, starts: Floats) -> Floats:
        """Return free places (K, 2) for the walkers, away from the drones."""
        count, room = self.config.n_walkers, self.config.walker_radius + 0.05
        if not count:
            return np.zeros((0, 2))
        spots = rng.uniform(self.bounds[::2], self.bounds[1::2], (10 * count + 40, 2))
        spots = spots[clearances(spots, self.grid, 0, self.limits.walls, room) >= room]
        apart = np.linalg.norm(spots[:, None] - starts[:, :2], axis=2)
        spots = spots[apart.min(axis=1) > _WALKERS_START]
        if len(spots) < count:
            raise LayoutError(
                f"No room for {count} walkers to start {_WALKERS_START:g} m from the team. "
                "Enlarge or thin the forest, or lower n_walkers."
            )
        return spots[:count]
