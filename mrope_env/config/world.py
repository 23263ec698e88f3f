"""The part of a scenario that lays out a mission: the team, the forest, the target and walkers."""

import math
import warnings
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator

from mrope_env.config.geometry import (
    MAX_COORDINATE,
    MAX_TREES,
    Points,
    Shape,
    read_forest,
    read_points,
    read_polygons,
)
from mrope_env.config.tables import Range
from mrope_env.files.maps import Map, as_map
from mrope_env.files.mixtures import MAX_EXTENT
from mrope_env.files.sizes import MAX_RADIUS
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.grid import Obstacles
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.validation import Settings
from mrope_env.filters.obstacles import as_polygons

PLACES = ("start_positions", "goals")  # the settings with a row for each drone
FILE_SETTINGS = ("forest", "target_path", *PLACES)  # the settings that may name a table's file
SOURCES = (*FILE_SETTINGS, "map")  # the settings that may name a file
MAX_DRONES = 1024
ROOM_COLUMNS = 6
_FAR = 1000.0  # (m) a path this far from the forest probably has another coordinate system


class WorldSettings(Settings):
    """The layout of a mission: the team, the obstacles, the target or goals, and the walkers."""

    dimensions: Literal[2, 3] = 2
    """The number of axes along which the drones move. With 2, the whole team stays at ``altitude``.
    With 3, the drones also climb and sink, and actions, positions and velocities have a z entry.
    """
    objective: Literal["track", "navigate"] = "track"
    """What the drones must do. With ``track``, the team follows one target on the ground. With
    ``navigate``, each drone flies to a goal of its own.
    """
    n_drones: int = Field(5, ge=1, le=MAX_DRONES)
    """The number of drones in the team."""
    start_positions: Points | None = Field(None, repr=False)
    """Where the drones start (m): one row of ``[x, y]`` for each drone, or the name of a file of
    such rows. In 3D a row may be ``[x, y, z]``, and a row with no z is at ``altitude``. By default
    the task draws new starts for each episode, which for ``track`` form a ring around the target.
    """
    edge_probability: float = Field(0.4, ge=0.0, le=1.0)
    """How densely the communication graph is connected. The graph is a random spanning tree, and
    each other pair of drones is linked with this probability. Past 32 drones the probability is
    lowered, so that a drone has as many links on average as in a team of 32.
    """

    map: Map | None = None
    """A map to fly on, in place of the generated forest: a ROS map, a MovingAI grid, a dynobench
    problem or a Gazebo SDF world. Give the name of the file, or a table with the key ``file`` and
    the options ``cell`` and ``problem`` of ``read_map``. The map also supplies defaults for other
    settings, such as ``arena``, ``start_positions`` and ``goals``.
    """
    forest: Points | None = Field(None, repr=False)
    """Your own trees, in place of the generated forest. Give rows of ``[x, y, radius]`` or
    ``[x, y, radius, bottom, top]`` (m), the name of a stem map file, or a table with the key
    ``file`` and the options for reading that file. An empty list means no trees.
    """
    polygons: tuple[Points | Shape, ...] = Field((), repr=False)
    """Walls and furniture, which are added to the trees. Each entry is a list of corners ``[x, y]``
    (m): an outline, which may be concave, or a line. To limit its height in 3D, give a table with
    the key ``corners`` and a ``bottom``, a ``top`` or both (m).
    """
    stand: Literal["grid", "random", "clumped", "natural", "room"] = "grid"
    """Which obstacles are generated for each episode.

    - ``grid``: ``n_trees`` equal trees on a square grid.
    - ``random``: trees of varied size, scattered evenly at ``tree_density``.
    - ``clumped``: the same trees, in clumps of about five.
    - ``natural``: either ``random`` or ``clumped``, with equal chance in each episode.
    - ``room``: the walls, beams and columns of the ``room`` preset.
    """
    stand_size: tuple[float, float] = (12.0, 12.0)
    """The width and depth of a ``random``, ``clumped`` or ``natural`` stand (m). If there is an
    ``arena``, the stand is cut down to fit inside it.
    """
    tree_density: float = Field(0.5, ge=0.0, le=10.0)
    """The number of trees for each square metre of a ``random``, ``clumped`` or ``natural`` stand.
    """
    tree_radii: Range = (0.05, 0.25)
    """The smallest and the largest radius of a tree in a ``random``, ``clumped`` or ``natural``
    stand (m). Each radius is drawn uniformly between the two.
    """
    tree_height: float | None = Field(None, gt=0.0, le=1000.0)
    """In 3D, the height of every tree that is not given a top of its own (m). By default such trees
    are infinitely tall.
    """
    n_trees: int = Field(16, ge=0, le=MAX_TREES)
    """The number of trees in a ``grid`` stand."""
    tree_sites: int = Field(0, ge=0, le=MAX_TREES)
    """The number of sites in a ``grid`` stand. If there are more sites than ``n_trees``, the trees
    take random sites and the other sites stay empty.
    """
    tree_radius: float = Field(0.15, ge=0.0, le=MAX_RADIUS)
    """The radius of every tree in a ``grid`` stand (m)."""
    tree_pitch: float = Field(1.6, gt=0.0, le=1000.0)
    """The distance between neighbouring sites in a ``grid`` stand (m)."""
    tree_jitter: float = Field(0.15, ge=0.0, le=1000.0)
    """The furthest that a tree in a ``grid`` stand is moved from its site, at random (m)."""

    target_path: Points | None = Field(None, repr=False)
    """Your own waypoints for the target: rows of ``[x, y]`` (m), or the name of a waypoint file.
    The target follows a spline through them, and generated trees are moved out of its way. An
    evasive target takes one row only, as its start. By default ``target_route`` decides the path.
    """
    target_route: Literal["across", "winding", "evasive"] = "across"
    """How the target moves. With ``across``, it takes the shortest route across the forest. With
    ``winding``, it zigzags through the forest. With ``evasive``, it has no fixed path and flees
    from the drones. A ``target_path`` replaces an ``across`` or a ``winding`` route.
    """
    route_length: float = Field(20.0, ge=1.0, le=1000.0)
    """The minimum length of the target's route when ``target_route`` is ``winding`` (m)."""
    target_speed: float = Field(0.21, ge=0.0)
    """The speed of the target along its path, or the top speed of an evasive target (m/s). It may
    not exceed the drones' ``max_speed``.
    """
    path_clearance: float = Field(0.4, ge=0.1, le=10.0)
    """The distance that the target's generated route keeps from obstacles (m). Where the forest is
    too dense for that, the route comes as near as 0.25 m.
    """

    goals: Points | None = Field(None, repr=False)
    """Where each drone must fly when ``objective`` is ``navigate`` (m): one row of ``[x, y]`` or
    ``[x, y, z]`` for each drone, or the name of a file of such rows. Give a z both here and in
    ``start_positions``, or in neither. By default each episode draws goals on the side of the
    forest opposite to each drone's start.
    """

    n_walkers: int = Field(0, ge=0, le=1000)
    """The number of walkers: people who stroll between random points, go round obstacles and never
    give way to a drone. Touching a walker counts as a collision.
    """
    walker_speed: float = Field(0.5, ge=0.0, le=3.0)
    """The speed of each walker (m/s)."""
    walker_radius: float = Field(0.25, gt=0.0, le=1.0)
    """The radius of each walker (m)."""
    walker_height: float = Field(1.8, gt=0.0, le=10.0)
    """In 3D, the height of each walker (m). A drone can fly over a walker."""

    @field_validator("map", mode="before")
    @classmethod
    def _read_map(cls, value: Any) -> Any:
        return None if value is None else as_map(value)

    @field_validator("forest", mode="before")
    @classmethod
    def _read_forest(cls, value: Any) -> Any:
        return None if value is None else read_forest(value)

    @field_validator("target_path", *PLACES, mode="before")
    @classmethod
    def _read_points(cls, value: Any, info: ValidationInfo) -> Any:
        axes = info.data.get("dimensions", 3)
        return None if value is None else read_points(str(info.field_name), value, axes)

    @field_validator("polygons", mode="before")
    @classmethod
    def _read_polygons(cls, value: Any) -> Any:
        return read_polygons(() if value is None else value)

    def polygon_corners(self) -> tuple[Floats, ...]:
        """Return the corners (K, 2) of the polygons' convex pieces, anticlockwise."""
        return self.given_obstacles().polygons

    def given_obstacles(self) -> Obstacles:
        """Return the obstacles of ``forest``, ``polygons`` and ``map``, in that order.

        In the plane their heights are ignored, so each is infinitely tall.
        """
        shapes = [dict(shape) if isinstance(shape, Shape) else shape for shape in self.polygons]
        pieces, tags = as_polygons("polygons", shapes)
        trees = self.as_flown(np.array(self.forest or np.zeros((0, 3))))
        if self.map is not None:
            more = self._in_the_way(self.map.obstacles())
            trees, pieces = np.vstack([trees, self.as_flown(more.trees)]), pieces + more.polygons
            tags = np.vstack([tags, more.polygon_tags + np.array([0.0, 0.0, len(shapes)])])
        if self.dimensions == 2:
            tags[:, :2] = -np.inf, np.inf
        return Obstacles(trees, pieces, tags)

    def _in_the_way(self, obstacles: Obstacles) -> Obstacles:
        """Return the obstacles of a map that the team could hit. ``Config`` leaves some out."""
        return obstacles

    def as_flown(self, trees: Floats) -> Floats:
        """Return trees (M, 3 or 5) as (M, 3) in the plane, and with their heights in 3D."""
        if self.dimensions == 2:
            return trees if trees.shape[1] == 3 else trees[:, :3].copy()
        endless = -np.inf, self.tree_height or np.inf
        heights = Obstacles(trees).tree_heights
        heights = np.where(np.abs(heights) < MAX_COORDINATE, heights, endless)
        return np.hstack([trees[:, :3], np.maximum.accumulate(heights, axis=1)])

    @property
    def tree_count(self) -> int:
        """The largest number of trees that a mission can have."""
        if self.forest is not None:
            return len(self.forest) + (0 if self.map is None else len(self.map.trees))
        if self.stand == "grid":
            return self.n_trees
        if self.stand == "room":
            return ROOM_COLUMNS
        return round(self.tree_density * math.prod(self.stand_size))

    @model_validator(mode="after")
    def _check_forest(self) -> Self:
        grid = self.stand == "grid"
        on_grid = "n_trees", "tree_sites", "tree_radius", "tree_pitch", "tree_jitter"
        self.needs(grid, "stand = 'grid' (any other has tree_density and tree_radii)", *on_grid)
        self.needs(self.stand != "room", "a stand other than 'room'", "map")
        scattered = self.stand not in ("grid", "room")
        self.needs(scattered, "stand = 'natural'", "stand_size", "tree_density", "tree_radii")
        if not 0.0 <= self.tree_radii[0] <= self.tree_radii[1] <= MAX_RADIUS:
            raise InputError(f"tree_radii must be [low, high], from 0 to {MAX_RADIUS:g} m.")
        if not 1.0 <= min(self.stand_size) <= max(self.stand_size) <= MAX_EXTENT:
            raise InputError(f"stand_size must be [width, depth], from 1 to {MAX_EXTENT:,.0f} m.")
        if self.tree_count > MAX_TREES:
            raise InputError(f"The stand would have over {MAX_TREES:,} trees. Lower stand_size.")
        sites = max(self.n_trees, self.tree_sites)
        if self.forest is None and (math.sqrt(sites) - 1) * self.tree_pitch > MAX_EXTENT:
            raise InputError(f"The forest would span over {MAX_EXTENT:,.0f} m. Lower tree_pitch.")
        return self

    @model_validator(mode="after")
    def _check_same_map(self) -> Self:
        if (
            self.forest
            and self.target_path
            and math.dist(self.forest[0][:2], self.target_path[0]) > _FAR
        ):
            trees, path = np.array(self.forest)[:, :2], np.array(self.target_path)
            gap = max(
                *(path.min(axis=0) - trees.max(axis=0)), *(trees.min(axis=0) - path.max(axis=0))
            )
            if gap > _FAR:
                warnings.warn(
                    f"target_path is {gap / 1e3:,.0f} km from the forest, and meets none of its "
                    "trees. Give both on one map: see crs and to_crs.",
                    stacklevel=2,
                )
        return self

    @model_validator(mode="after")
    def _check_layout(self) -> Self:
        tracks = self.objective == "track"
        of_target = "target_path", "target_route", "target_speed", "path_clearance"
        self.needs(tracks, "objective = 'track'", *of_target)
        self.needs(not tracks, "objective = 'navigate'", "goals")
        self.needs(self.target_route == "winding", "target_route = 'winding'", "route_length")
        of_walkers = "walker_speed", "walker_radius", "walker_height"
        self.needs(self.n_walkers > 0, "n_walkers above 0", *of_walkers)
        if self.target_route == "evasive" and len(self.target_path or ()) > 1:
            raise InputError(
                "An evasive target follows no path. Give target_path one row, for its start."
            )
        for name in PLACES:
            if (rows := getattr(self, name)) is not None and len(rows) != self.n_drones:
                raise InputError(
                    f"{name} has {len(rows)} rows, and n_drones is {self.n_drones}. "
                    f"Give one row for each drone, or set n_drones = {len(rows)}."
                )
        starts, goals = self.start_positions, self.goals
        if starts and goals and len(starts[0]) != len(goals[0]):
            raise InputError(
                f"start_positions has {len(starts[0])} numbers in a row, and goals has "
                f"{len(goals[0])}. Give both as [x, y, z], or both as [x, y] for the altitude."
            )
        return self
