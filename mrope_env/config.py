"""The typed description of a scenario."""

import math
import os
from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from pydantic import BaseModel, Field, ValidationInfo, field_validator, model_validator

from mrope_env.config_tables import Randomization, RewardWeights, TrackerSettings
from mrope_env.files.documents import read_document, resolve
from mrope_env.files.survey import MAX_RADIUS, read_stem_map, read_waypoints
from mrope_env.files.text import PathLike
from mrope_env.filters.arguments import as_trees
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.polygons import as_polygons
from mrope_env.filters.core.validation import as_rows, check_choice
from mrope_env.filters.settings import FilterSettings
from mrope_env.physics.deviation import Conditions, deviation_terms
from mrope_env.presets import PRESETS

SCENARIO_VERSION = 2  # adds optional keys to version 1, which so needs no migration
FILE_SETTINGS = ("forest", "target_path", "start_positions")  # those that may name a file
MAX_DRONES = 1024
MAX_TREES = 1_000_000
MAX_CORNERS = 10_000  # of all polygons together, which each drone scans at each step
MAX_EXTENT = 10_000.0  # (m) of a stand or a path
MAX_COORDINATE = 1e8  # (m) beyond this, float64 is too coarse for the guard
LONGEST_FLYABLE_DT = 0.5  # (s)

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


class Config(FilterSettings):
    """A scenario: the team, the forest, the target, the physics, and the filter's settings.

    It is frozen, and checked when it is made. Files that it names are read then, so a config is
    complete in itself. ``mrope scenario`` prints every field with its meaning and default.
    """

    preset: str = "default"
    """Values to start from: default, lab, paper_sim, paper_monte_carlo or paper_hardware."""
    n_drones: int = Field(5, ge=1, le=MAX_DRONES)
    """Size of the team."""
    start_positions: Points | None = Field(None, repr=False)
    """Rows of [x, y], one for each drone (m). By default a random formation around the target."""
    edge_probability: float = Field(0.4, ge=0.0, le=1.0)
    """Chance of each link in the communication graph, on top of a random spanning tree."""

    forest: tuple[tuple[float, float, float], ...] | None = Field(None, repr=False)
    """A stem map file, or rows of [x, y, radius] (m). By default a forest is generated."""
    polygons: tuple[Points, ...] = Field((), repr=False)
    """Walls and furniture: convex polygons, each as rows of [x, y] (m)."""
    n_trees: int = Field(16, ge=0, le=MAX_TREES)
    """Trees in a generated forest."""
    tree_sites: int = Field(0, ge=0, le=MAX_TREES)
    """Grid sites to scatter those trees over, when that is more than n_trees."""
    tree_radius: float = Field(0.15, ge=0.0, le=MAX_RADIUS)
    """Radius of generated trees (m)."""
    tree_pitch: float = Field(1.6, gt=0.0, le=1000.0)
    """Spacing of the generated forest's grid (m)."""
    tree_jitter: float = Field(0.15, ge=0.0, le=1000.0)
    """How far a generated tree may stand from its site (m)."""

    target_path: Points | None = Field(None, repr=False)
    """A waypoint file, or rows of [x, y] (m). By default the target is routed across the forest."""
    target_speed: float = Field(0.21, ge=0.0)
    """Speed of the target along its path (m/s)."""
    path_clearance: float = Field(0.4, ge=0.1, le=10.0)
    """Distance that a routed path keeps from bark, where the forest allows (m)."""

    target_knowledge: Literal["shared", "estimated"] = "shared"
    """shared: the target tells its path. estimated: the drones see it, and predict it."""
    target_noise: float = Field(0.05, ge=0.001, le=10.0)
    """Standard deviation of a drone's measurement of an estimated target, on each axis (m)."""

    physics: Literal["point_mass", "pybullet", "crazyflie"] = "point_mass"
    """point_mass; pybullet for gym-pybullet-drones; or crazyflie, the real closed loop."""
    airframe: Literal["2.1+", "brushless"] = "2.1+"
    """Which Crazyflie the crazyflie physics and the emulator model: 2.1+ or brushless."""
    latency: float = Field(0.02, ge=0.0, le=0.06)
    """How late setpoints and poses reach a drone, in the crazyflie physics (s)."""
    mass_error: float = Field(0.0, ge=-0.2, le=0.2)
    """By what share a drone is heavier than its firmware is told, in the crazyflie physics."""
    altitude: float = Field(1.0, ge=0.3, le=30.0)
    """Height at which every drone flies (m)."""
    disturbance: float = Field(0.0, ge=0.0, le=10.0)
    """Largest gust, as an acceleration (m/s^2)."""
    position_noise: float = Field(0.0, ge=0.0, le=1.0)
    """Standard deviation of measured positions, on each axis (m)."""
    velocity_noise: float = Field(0.0, ge=0.0, le=1.0)
    """Standard deviation of measured velocities, on each axis (m/s)."""

    standoff: float = Field(0.5, ge=0.0, le=100.0)
    """Distance from which each drone should watch the target (m)."""
    view_range: float = Field(1.5, gt=0.0, le=100.0)
    """How far away a drone can still see the target (m)."""
    max_tracking_error: float = Field(0.8, gt=0.0)
    """A mission succeeds if nothing collides and the tracking error stays under this (m)."""
    max_cycles: int | None = Field(None, ge=1)
    """Step limit. An episode also ends when the target reaches the end of its path."""
    render_mode: Literal["human", "rgb_array"] | None = None
    """What render() does: human, or rgb_array."""
    render_view: Literal["auto", "top", "camera", "both"] = "auto"
    """top, camera (PyBullet only) or both; auto shows all that the physics offers."""

    reward: RewardWeights = RewardWeights()
    """Weights of the reward."""
    tracker: TrackerSettings = TrackerSettings()
    """Gains of the aggregative tracker."""
    randomize: Randomization = Randomization()
    """Ranges for domain randomization."""

    def __init__(self, **values: Any) -> None:
        super().__init__(**merge(preset_values(values), values))

    @field_validator("forest", mode="before")
    @classmethod
    def _read_forest(cls, value: Any) -> Any:
        if value is None:
            return None
        is_file = isinstance(value, str | os.PathLike)
        trees = read_stem_map(value) if is_file else as_trees("forest", value)
        _check_extent("forest", trees[:, :2])
        if len(trees) and trees[:, 2].max() > MAX_RADIUS:
            raise InputError(f"forest has a radius over {MAX_RADIUS:g} m. Give radii in metres.")
        return trees.tolist()

    @field_validator("target_path", "start_positions", mode="before")
    @classmethod
    def _read_points(cls, value: Any, info: ValidationInfo) -> Any:
        if value is None:
            return None
        what, is_file = str(info.field_name), isinstance(value, str | os.PathLike)
        points = read_waypoints(value) if is_file else as_rows(what, value, ("x", "y"))
        if not len(points):
            raise InputError(f"{what} is empty. Give at least one row of x and y.")
        _check_extent(what, points)
        return points.tolist()

    @field_validator("polygons", mode="before")
    @classmethod
    def _read_polygons(cls, value: Any) -> Any:
        polygons = as_polygons("polygons", () if value is None else value)
        corners = np.concatenate([np.zeros((0, 2)), *polygons])
        if len(corners) > MAX_CORNERS:
            raise InputError(
                f"polygons has {len(corners):,} corners; the limit is {MAX_CORNERS:,}. "
                "Simplify them, and give round obstacles as forest."
            )
        _check_extent("polygons", corners)
        return [polygon.tolist() for polygon in polygons]

    def worst(self, name: str) -> float:
        """Return a setting's greatest size, over the range that it may be drawn from."""
        return max(map(abs, getattr(self.randomize, name, None) or [getattr(self, name)]))

    def polygon_corners(self) -> tuple[Floats, ...]:
        """Return each polygon's corners (K, 2), anticlockwise."""
        return tuple(map(np.array, self.polygons))

    def deviation_terms(self) -> dict[str, float]:
        """Return how far (m) each setting can take a body from its reference."""
        numbers = map(self.worst, Conditions._fields[2:])
        return deviation_terms(Conditions(self.physics, self.airframe, *numbers))

    @property
    def deviation_bound(self) -> float:
        """All of those together, rounded up to a centimetre (m). Noise adds in quadrature."""
        terms = self.deviation_terms()
        total = math.hypot(terms.pop("position_noise"), sum(terms.values()))
        return math.ceil(100.0 * total - 1e-9) / 100.0

    @model_validator(mode="after")
    def _suit_margin(self) -> Self:
        self.suit_margin(self.deviation_bound, f"under physics = '{self.physics}' as it is set")
        return self

    @model_validator(mode="after")
    def _check_altitude(self) -> Self:
        floor, ceiling = self.heights
        if not floor + self.obstacle_gap <= self.altitude <= ceiling - self.obstacle_gap:
            raise InputError(
                f"altitude = {self.altitude:g} m must be {self.obstacle_gap:.2f} m clear of the "
                f"floor ({floor:g} m) and the ceiling ({ceiling:g} m). Change it."
            )
        return self

    @model_validator(mode="after")
    def _check_mission(self) -> Self:
        if self.target_speed > self.max_speed:
            raise InputError(
                f"target_speed = {self.target_speed:g} m/s is faster than the drones' max_speed = "
                f"{self.max_speed:g} m/s. Slow the target, or raise max_speed."
            )
        if self.dt > LONGEST_FLYABLE_DT:
            raise InputError(
                f"dt = {self.dt:g} s is too long to steer a drone between trees. "
                f"Use at most {LONGEST_FLYABLE_DT} s."
            )
        if self.start_positions is not None and len(self.start_positions) != self.n_drones:
            raise InputError(
                f"start_positions has {len(self.start_positions)} rows, and n_drones is "
                f"{self.n_drones}. Give one row for each drone."
            )
        if self.render_view in ("camera", "both") and self.physics != "pybullet":
            raise InputError(f"render_view = '{self.render_view}' needs physics = 'pybullet'.")
        for name in ("airframe", "latency", "mass_error") if self.physics != "crazyflie" else ():
            if getattr(self, name) != type(self).model_fields[name].default:
                raise InputError(f"{name} needs physics = 'crazyflie'. Set that, or leave it out.")
        sites = max(self.n_trees, self.tree_sites)
        if self.forest is None and (math.sqrt(sites) - 1) * self.tree_pitch > MAX_EXTENT:
            raise InputError(f"The forest would span over {MAX_EXTENT:,.0f} m. Lower tree_pitch.")
        return self

    @model_validator(mode="after")
    def _check_randomization(self) -> Self:
        """Each end of a range must be a valid setting itself."""
        ranges = self.randomize.model_dump(exclude_none=True)
        kept = {"max_speed": self.max_speed, "physics": self.physics, "target_speed": 0.0}
        for end in (0, 1) if ranges else ():
            drawn = {name: ends[end] for name, ends in ranges.items()}
            try:
                Config(**(kept | drawn))
            except InputError as error:
                raise InputError(f"randomize: {error}") from None
        return self


def preset_values(values: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the values of the preset that ``values`` names, if it names one."""
    name = values.get("preset", "default")
    check_choice("preset", name, PRESETS)
    return PRESETS[name]


def merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return ``base`` with the changes made. A dict changes only the keys that it names."""
    merged = dict(base)
    for key, value in changes.items():
        old = merged.get(key)
        if isinstance(value, Mapping) and isinstance(old, Mapping | BaseModel):
            value = merge(dict(old), value)
        merged[key] = value
    return merged


def read_scenario(path: PathLike) -> dict[str, Any]:
    """Return a scenario file's values, with relative paths starting from the file."""
    values = read_document(path, "scenario")
    resolve(values, path, SCENARIO_VERSION, FILE_SETTINGS)
    return values


def make_config(config: Config | PathLike | None = None, /, **overrides: Any) -> Config:
    """Return a config or a scenario file's, changed by a preset and then by the other overrides."""
    if isinstance(config, Config):
        if not overrides:
            return config
        values = {name: getattr(config, name) for name in config.model_fields_set}
    elif isinstance(config, str | os.PathLike):
        values = read_scenario(config)
    elif config is None:
        values = {}
    else:
        raise InputError(
            f"config must be a Config or a scenario file, got {type(config).__name__}. "
            "Pass single settings by name, as in n_drones=5."
        )
    return Config(**merge(merge(values, preset_values(overrides)), overrides))
