"""The typed description of a scenario."""

import math
import os
from collections.abc import Callable, Mapping
from typing import Any, Literal, Self

import cloudpickle
from pydantic import BaseModel, Field, field_serializer, field_validator, model_validator

from mrope_env.config_tables import Randomization, RewardWeights, TrackerSettings
from mrope_env.config_world import FILE_SETTINGS, WorldSettings
from mrope_env.files.documents import read_document, resolve
from mrope_env.files.options import is_source
from mrope_env.files.text import PathLike
from mrope_env.filters.actions import ActionForm
from mrope_env.filters.core.errors import InputError, KeywordError
from mrope_env.filters.core.validation import check_choice, nearest_name
from mrope_env.filters.modes import AUTO, MODES
from mrope_env.physics.deviation import Conditions, deviation_terms
from mrope_env.presets import PRESETS

SCENARIO_VERSION = 4  # each only adds optional keys, so that none needs a migration
FUNCTIONS = ("reward_fn", "observation_fn", "scenario_fn")
LONGEST_FLYABLE_DT = 0.5  # (s)

Function = Callable[..., Any] | str | None


class Config(WorldSettings):
    """A scenario: the team, the forest, the target, the physics, and the filter's settings.

    It is frozen, and checked when it is made. Files that it names are read then, so a config is
    complete in itself. ``mrope scenario`` prints every field with its meaning and default.
    """

    preset: str = "default"
    """Values to start from: winding, evasive, crowd, navigate, lab, or one of the paper's."""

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
    goal_radius: float = Field(0.25, gt=0.0, le=100.0)
    """To navigate, it succeeds if nothing collides and each drone ends this near its goal (m)."""
    max_cycles: int | None = Field(None, ge=1)
    """Step limit. An episode also ends when the target reaches the end of its path."""

    action: Literal["acceleration", "velocity"] = "acceleration"
    """What an action asks for: an acceleration, or a velocity."""
    lidar_rays: int = Field(0, ge=0, le=1024)
    """Rays of a lidar, whose distances are added to the observation."""
    lidar_range: float = Field(3.0, gt=0.0, le=10.0)
    """How far they reach (m)."""
    proximity_graph: bool = False
    """Tell in the infos which drones are within sensing range of each other."""
    global_state: bool = False
    """Have state() return the true state of the world, and not the observations."""
    infos: Literal["default", "numeric"] = "default"
    """numeric: only numbers, under the same keys at every step."""
    reward_fn: Function = None
    """Your own reward: a function from a WorldState to (worlds, drones), or module:function."""
    observation_fn: Function = None
    """Your own observation: a function from a WorldState to (worlds, drones, size)."""
    scenario_fn: Function = None
    """Your own layout: a function from a random generator to the settings of one episode."""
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

    def __getstate__(self) -> dict[Any, Any]:
        """Pack functions by value, so that a lambda reaches a worker's process too."""
        state = super().__getstate__()
        packed = {n: cloudpickle.dumps(f) for n in FUNCTIONS if callable(f := getattr(self, n))}
        return state | {"__dict__": state["__dict__"] | packed}

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(state)
        for name in FUNCTIONS:
            if isinstance(packed := getattr(self, name), bytes):
                vars(self)[name] = cloudpickle.loads(packed)

    @field_validator(*FUNCTIONS, mode="before")
    @classmethod
    def _check_function(cls, value: Any) -> Any:
        if not (value is None or callable(value) or (isinstance(value, str) and ":" in value)):
            raise InputError(f"Give a function, or its name as module:function; got {value!r}.")
        return value

    @field_serializer(*FUNCTIONS)
    def _name_function(self, function: Function) -> str | None:
        if not callable(function):
            return function
        named = function if hasattr(function, "__qualname__") else type(function)
        return f"{named.__module__}:{named.__qualname__}"

    @property
    def action_form(self) -> ActionForm:
        """What an action means."""
        return ActionForm(self.action == "velocity", self.dt, self.max_speed, self.max_acceleration)

    def filter_mode(self, mode: str) -> str:
        """Return the mode that ``"auto"`` stands for, and refuse one that cannot serve the task."""
        navigates = self.objective == "navigate"
        if mode == AUTO:  # the ellipse would hold back a team that has to search
            return "avoid" if navigates or self.target_route == "evasive" else "certified"
        check_choice("filter mode", mode, MODES)
        if navigates and MODES[mode].predictive:
            raise InputError(
                f"Mode '{mode}' keeps the team around one target, and here each drone has its own "
                "goal. Use mode='avoid'."
            )
        return mode

    def worst(self, name: str) -> float:
        """Return a setting's greatest size, over the range that it may be drawn from."""
        return max(map(abs, getattr(self.randomize, name, None) or [getattr(self, name)]))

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
        if self.objective == "track" and self.target_speed > self.max_speed:
            raise InputError(
                f"target_speed = {self.target_speed:g} m/s is faster than the drones' max_speed = "
                f"{self.max_speed:g} m/s. Slow the target, or raise max_speed."
            )
        if self.dt > LONGEST_FLYABLE_DT:
            raise InputError(
                f"dt = {self.dt:g} s is too long to steer a drone between trees. "
                f"Use at most {LONGEST_FLYABLE_DT} s."
            )
        if self.render_view in ("camera", "both") and self.physics != "pybullet":
            raise InputError(f"render_view = '{self.render_view}' needs physics = 'pybullet'.")
        of_model = "airframe", "latency", "mass_error"
        self.needs(self.physics == "crazyflie", "physics = 'crazyflie'", *of_model)
        tracks = self.objective == "track"
        self.needs(tracks, "objective = 'track'", "target_knowledge", "max_tracking_error")
        self.needs(not tracks, "objective = 'navigate'", "goal_radius")
        self.needs(self.lidar_rays > 0, "lidar_rays above 0", "lidar_range")
        return self

    @model_validator(mode="after")
    def _check_randomization(self) -> Self:
        """Each end of a range must be a valid setting itself."""
        ranges = self.randomize.model_dump(exclude_none=True)
        kept: dict[str, Any] = {
            "max_speed": self.max_speed,
            "physics": self.physics,
            "stand": self.stand,
        }
        kept |= {"target_speed": 0.0} if self.objective == "track" else {"objective": "navigate"}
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
        if key in FILE_SETTINGS and is_source(old) and is_source(value):
            first, second = (s if isinstance(s, Mapping) else {"file": s} for s in (old, value))
            if not ("file" in first and "file" in second):  # another file has other options
                value = merge(first, second)
        elif isinstance(value, Mapping) and isinstance(old, Mapping | BaseModel):
            value = merge(dict(old), value)
        merged[key] = value
    return merged


def read_scenario(path: PathLike) -> dict[str, Any]:
    """Return a scenario file's values, with relative paths starting from the file."""
    values = read_document(path, "scenario")
    resolve(values, path, SCENARIO_VERSION, FILE_SETTINGS)
    for name in FUNCTIONS:
        if values.get(name) is not None:
            raise InputError(
                f"'{path}' sets {name}, and a scenario file runs no code. Pass it as a keyword, "
                f"or as --set {name}=module:function."
            )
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


def config_from_keywords(config: Config | PathLike | None, keywords: dict[str, Any]) -> Config:
    """Do as ``make_config`` for an environment's keywords, and word a wrong one as Python does.

    Libraries try a keyword such as ``frameskip``, and look for those words in a ``TypeError``.
    """
    for name in keywords.keys() - Config.model_fields.keys():
        raise KeywordError(
            f"Unknown setting: got an unexpected keyword argument '{name}'. "
            f"{nearest_name(name, Config.model_fields)}"
        )
    return make_config(config, **keywords)
