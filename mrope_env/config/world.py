"""The part of a scenario that lays out a mission: the team, the forest, the target and walkers."""

import math
import warnings
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator

from mrope_env.config.tables import Range
from mrope_env.files.mixtures import MAX_EXTENT
from mrope_env.files.options import is_source
from mrope_env.files.sizes import MAX_RADIUS
from mrope_env.files.survey import read_stem_map, read_waypoints
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.outlines import as_outlines, convex_pieces
from mrope_env.filters.core.validation import Settings, as_discs, as_rows

FILE_SETTINGS = ("forest", "target_path", "start_positions", "goals")  # those that may name a file
MAX_DRONES = 1024
MAX_TREES = 1_000_000
MAX_CORNERS = 10_000  # of all polygons together, which each drone scans at each step
_FAR = 1000.0  # (m) between a stand and a path that were meant for each other
MAX_COORDINATE = 1e8  # (m) beyond this, float64 is too coarse for the guard

Points = tuple[tuple[float, float], ...]


def _check_extent(what: str, points: Floats) -> None:
    if len(points) > MAX_TREES:
        raise InputError(f"{what} has {len(points):,} rows; the limit is {MAX_TREES:,}. Crop it.")
    if len(points) and np.abs(points).max() > MAX_COORDINATE:
        raise InputError(f"{what} has a coordinate over {MAX_COORDINATE:g} m. Check its unit.")
    extent = np.ptp(points, axis=0).max() if len(points) else 0.0
    if extent > MAX_EXTENT:
        raise InputError(
            f"{what} spans {extent:,.0f} m; the limit is {MAX_EXTENT:,.0f} m. "
            "Check its unit, look for a stray point, or crop it."
        )


class WorldSettings(Settings):
    """What a mission is drawn from."""

    objective: Literal["track", "navigate"] = "track"
    """track: the team follows one target. navigate: each drone flies to a goal of its own."""
    n_drones: int = Field(5, ge=1, le=MAX_DRONES)
    """Size of the team."""
    start_positions: Points | None = Field(None, repr=False)
    """Rows of [x, y], one for each drone (m). By default a random formation around the target."""
    edge_probability: float = Field(0.4, ge=0.0, le=1.0)
    """Chance of each link in the communication graph, on top of a tree; lower past 32 drones."""

    forest: tuple[tuple[float, float, float], ...] | None = Field(None, repr=False)
    """A stem map file or its options, or rows of [x, y, radius] (m). By default generated."""
    polygons: tuple[Points, ...] = Field((), repr=False)
    """Walls and furniture: outlines or lines, each as rows of [x, y] (m)."""
    stand: Literal["grid", "random", "clumped", "natural"] = "grid"
    """How a forest is generated: grid, random, clumped, or natural for either of the last two."""
    stand_size: tuple[float, float] = (12.0, 12.0)
    """Width and depth of a stand that is no grid (m)."""
    tree_density: float = Field(0.5, ge=0.0, le=10.0)
    """Trunks in each square metre of it."""
    tree_radii: Range = (0.05, 0.25)
    """Their least and greatest radius (m)."""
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
    """To navigate: rows of [x, y], one for each drone (m). By default across the forest."""

    n_walkers: int = Field(0, ge=0, le=1000)
    """People who cross the forest, go round its trunks, and do not give way to drones."""
    walker_speed: float = Field(0.5, ge=0.0, le=3.0)
    """Their speed (m/s)."""
    walker_radius: float = Field(0.25, gt=0.0, le=1.0)
    """Their radius (m)."""

    @field_validator("forest", mode="before")
    @classmethod
    def _read_forest(cls, value: Any) -> Any:
        if value is None:
            return None
        trees = read_stem_map(value) if is_source(value) else as_discs("forest", value)
        _check_extent("forest", trees[:, :2])
        if len(trees) and trees[:, 2].max() > MAX_RADIUS:
            raise InputError(f"forest has a radius over {MAX_RADIUS:g} m. Give radii in metres.")
        return trees.tolist()

    @field_validator("target_path", "start_positions", "goals", mode="before")
    @classmethod
    def _read_points(cls, value: Any, info: ValidationInfo) -> Any:
        if value is None:
            return None
        what = str(info.field_name)
        points = (
            read_waypoints(value, what) if is_source(value) else as_rows(what, value, ("x", "y"))
        )
        if not len(points):
            raise InputError(f"{what} is empty. Give at least one row of x and y.")
        _check_extent(what, points)
        return points.tolist()

    @field_validator("polygons", mode="before")
    @classmethod
    def _read_polygons(cls, value: Any) -> Any:
        polygons = as_outlines("polygons", () if value is None else value)
        corners = np.concatenate([np.zeros((0, 2)), *polygons])
        if len(corners) > MAX_CORNERS:
            raise InputError(
                f"polygons has {len(corners):,} corners; the limit is {MAX_CORNERS:,}. "
                "Simplify them, and give round obstacles as forest."
            )
        _check_extent("polygons", corners)
        for k, outline in enumerate(polygons):
            convex_pieces(f"polygons[{k}]", outline)  # refuses one that crosses itself
        return [polygon.tolist() for polygon in polygons]

    def polygon_corners(self) -> tuple[Floats, ...]:
        """Return the corners (K, 2) of the polygons' convex pieces, anticlockwise."""
        outlines = map(np.array, self.polygons)
        return tuple(piece for outline in outlines for piece in convex_pieces("polygons", outline))

    @property
    def tree_count(self) -> int:
        """How many trees a mission has, at most."""
        if self.forest is not None:
            return len(self.forest)
        if self.stand == "grid":
            return self.n_trees
        return round(self.tree_density * math.prod(self.stand_size))

    @model_validator(mode="after")
    def _check_forest(self) -> Self:
        grid = self.stand == "grid"
        on_grid = "n_trees", "tree_sites", "tree_radius", "tree_pitch", "tree_jitter"
        self.needs(grid, "stand = 'grid' (any other has tree_density and tree_radii)", *on_grid)
        self.needs(not grid, "stand = 'natural'", "stand_size", "tree_density", "tree_radii")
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
        self.needs(self.n_walkers > 0, "n_walkers above 0", "walker_speed", "walker_radius")
        if self.target_route == "evasive" and len(self.target_path or ()) > 1:
            raise InputError(
                "An evasive target follows no path. Give target_path one row, for its start."
            )
        for name in ("start_positions", "goals"):
            if (rows := getattr(self, name)) is not None and len(rows) != self.n_drones:
                raise InputError(
                    f"{name} has {len(rows)} rows, and n_drones is {self.n_drones}. "
                    "Give one row for each drone."
                )
        return self
