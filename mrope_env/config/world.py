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
FILE_SETTINGS = ("forest", "target_path", *PLACES)  # those that may name a table
SOURCES = (*FILE_SETTINGS, "map")  # all that may name a file
MAX_DRONES = 1024
ROOM_COLUMNS = 6
_FAR = 1000.0  # (m) between a stand and a path that were meant for each other


class WorldSettings(Settings):
    """What a mission is drawn from."""

    dimensions: Literal[2, 3] = 2
    """2: the team keeps one height. 3: drones also climb and sink."""
    objective: Literal["track", "navigate"] = "track"
    """track: the team follows one target. navigate: each drone flies to a goal of its own."""
    n_drones: int = Field(5, ge=1, le=MAX_DRONES)
    """Size of the team."""
    start_positions: Points | None = Field(None, repr=False)
    """Rows of [x, y], or in 3D of [x, y, z], one for each drone (m). By default a formation."""
    edge_probability: float = Field(0.4, ge=0.0, le=1.0)
    """Chance of each link in the communication graph, on top of a tree; lower past 32 drones."""

    map: Map | None = None
    """A ROS, MovingAI, dynobench or SDF file, or {file, cell, problem}. It replaces the stand."""
    forest: Points | None = Field(None, repr=False)
    """A stem map file or its options, or rows of [x, y, radius] or [x, y, radius, bottom, top]."""
    polygons: tuple[Points | Shape, ...] = Field((), repr=False)
    """Walls and furniture: outlines or lines, as rows of [x, y] or {corners, bottom, top} (m)."""
    stand: Literal["grid", "random", "clumped", "natural", "room"] = "grid"
    """What is generated: a forest (grid, random, clumped, natural for either of those), or room."""
    stand_size: tuple[float, float] = (12.0, 12.0)
    """Width and depth of a stand that is no grid (m)."""
    tree_density: float = Field(0.5, ge=0.0, le=10.0)
    """Trunks in each square metre of it."""
    tree_radii: Range = (0.05, 0.25)
    """Their least and greatest radius (m)."""
    tree_height: float | None = Field(None, gt=0.0, le=1000.0)
    """In 3D, the top of each tree that has none of its own (m). By default they have no end."""
    n_trees: int = Field(16, ge=0, le=MAX_TREES)
    """Trees in a generated grid."""
    tree_sites: int = Field(0, ge=0, le=MAX_TREES)
    """Grid sites to scatter those trees over, when that is more than n_trees."""
    tree_radius: float = Field(0.15, ge=0.0, le=MAX_RADIUS)
    """Radius of the grid's trees (m)."""
    tree_pitch: float = Field(1.6, gt=0.0, le=1000.0)
    """Spacing of the generated forest's grid (m)."""
    tree_jitter: float = Field(0.15, ge=0.0, le=1000.0)
    """How far a generated tree may stand from its site (m)."""

    target_path: Points | None = Field(None, repr=False)
    """A waypoint file, or rows of [x, y] (m). By default the target is routed across the forest."""
    target_route: Literal["across", "winding", "evasive"] = "across"
    """across the forest; winding through it; or evasive, which reacts to the drones."""
    route_length: float = Field(20.0, ge=1.0, le=1000.0)
    """Least length of a winding route (m)."""
    target_speed: float = Field(0.21, ge=0.0)
    """Speed of the target along its path, or an evasive one's top speed (m/s)."""
    path_clearance: float = Field(0.4, ge=0.1, le=10.0)
    """Distance that a routed path keeps from bark, where the forest allows (m)."""

    goals: Points | None = Field(None, repr=False)
    """To navigate: rows as in start_positions (m). By default across the forest."""

    n_walkers: int = Field(0, ge=0, le=1000)
    """People who cross the forest, go round its trunks, and do not give way to drones."""
    walker_speed: float = Field(0.5, ge=0.0, le=3.0)
    """Their speed (m/s)."""
    walker_radius: float = Field(0.25, gt=0.0, le=1.0)
    """Their radius (m)."""
    walker_height: float = Field(1.8, gt=0.0, le=10.0)
    """Their height, in 3D (m)."""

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
        """Return ``forest`` and ``polygons``, and then the map's. In the plane none has an end."""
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
        """Return those of a map's obstacles that count."""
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
        """How many trees a mission has, at most."""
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
                    "Give one row for each drone."
                )
        starts, goals = self.start_positions, self.goals
        if starts and goals and len(starts[0]) != len(goals[0]):
            raise InputError(
                f"start_positions has {len(starts[0])} numbers in a row, and goals has "
                f"{len(goals[0])}. Give both as [x, y, z], or both as [x, y] for the altitude."
            )
        return self
