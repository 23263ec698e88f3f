"""The typed description of a scenario."""

import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Self

import cloudpickle
from pydantic import Field, model_validator

from mrope_env.config.deviation import MOST_CLIMB, Conditions, spare_thrust
from mrope_env.config.layers import over_scenario, with_preset
from mrope_env.config.mapped import implied_by_map
from mrope_env.config.physics import PhysicsSettings, deviation_bound, worst
from mrope_env.config.rotors import (
    ROTOR_ACTIONS,
    craft_of,
    shield_margin,
)
from mrope_env.config.task import FUNCTIONS, TaskSettings
from mrope_env.config.world import WorldSettings
from mrope_env.files.text import PathLike
from mrope_env.filters.actions import ActionForm
from mrope_env.filters.core.errors import InputError, KeywordError
from mrope_env.filters.core.grid import Obstacles
from mrope_env.filters.core.validation import nearest_name
from mrope_env.filters.quadrotor.airframe import Craft, Errors
from mrope_env.filters.settings import USUAL_MARGIN, FilterSettings

LONGEST_FLYABLE_DT = 0.5  # (s)
TARGET_HEIGHT = 0.19  # (m) a TurtleBot 3 Burger
_DOWNWASH_IN_SPACE = 2.5
_FLOORING = 0.15  # (m) the thickest slab or mat that is no obstacle to a team that keeps one height


def _margin_for(values: dict[str, Any]) -> float:
    """Return the default margin (m), from the settings that pydantic has validated so far.

    A setting that failed validation is missing from ``values``. The margin is then never used.
    """
    complete = values.keys() >= {"randomize", "action", *Conditions._fields, *Errors._fields}
    least = max(USUAL_MARGIN, values.get("least_margin", 0.0))
    return max(least, _bound_for(values) if complete else 0.0)


def _bound_for(values: Mapping[str, Any]) -> float:
    return (shield_margin if values["action"] in ROTOR_ACTIONS else deviation_bound)(values)


def _in_space(value: float, otherwise: float | None) -> Callable[[dict[str, Any]], Any]:
    """Return a default factory that gives ``value`` in 3D, and ``otherwise`` in the plane."""
    return lambda values: value if values.get("dimensions") == 3 else otherwise


class Config(FilterSettings, TaskSettings, PhysicsSettings, WorldSettings):
    """The settings of a scenario: the team, the obstacles, the task, the physics and the filter.

    Give any setting as a keyword, as in ``Config(preset="crowd", n_drones=8)``. The reference of
    settings describes each one, and ``mrope scenario`` prints them with their defaults.

    A config cannot be changed. It is checked when it is made, and any file that it names is read
    then, so the config does not need that file later.

    Args:
        **values: The settings that differ from their defaults. A nested table, such as ``reward``,
            is given as a dict of the entries to change.

    Raises:
        InputError: A setting is unknown, is out of range, or contradicts another setting.
    """

    floor: float | None = Field(default_factory=_in_space(0.0, None))
    """The height of the floor, which the drones keep clear of as they do of a wall (m). In 3D the
    default is the ground, at 0. In the plane the floor only limits ``altitude``.
    """
    downwash: float = Field(default_factory=_in_space(_DOWNWASH_IN_SPACE, 1.0), ge=1.0, le=10.0)
    """The factor by which two drones keep further apart vertically than horizontally. The default
    is 2.5 in 3D. In the plane this setting has no effect.
    """
    tracking_margin: float = Field(default_factory=_margin_for, ge=0.0, le=2.0)
    """How far a drone may stray from its reference, the ideal point that it follows (m). By default
    the margin is derived from the physics, the limits, the gusts and the noise, and is at least
    0.05 m. Setting less than the physics needs draws a warning.
    """

    def __init__(self, **values: Any) -> None:
        values = with_preset({}, values)
        implied: dict[str, Any] = {}
        if values.get("map") is not None:
            values["map"], implied = implied_by_map(values)
        super().__init__(**values | implied)
        self.model_fields_set.difference_update(implied)  # a changed config derives them anew

    def __getstate__(self) -> dict[Any, Any]:
        """Pack functions by value, so that a lambda reaches a worker's process too."""
        state = super().__getstate__()
        packed = {n: cloudpickle.dumps(f) for n in FUNCTIONS if (f := getattr(self, n))}
        return state | {"__dict__": state["__dict__"] | packed}

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(state)
        for name in FUNCTIONS:
            if isinstance(packed := getattr(self, name), bytes):
                vars(self)[name] = cloudpickle.loads(packed)

    @property
    def axes(self) -> int:
        """D, the number of axes along which the drones move."""
        return self.dimensions

    @property
    def heights(self) -> tuple[float, float]:
        """The floor and the ceiling (m). In 3D there is always the ground."""
        floor, ceiling = super().heights
        return (0.0 if self.floor is None and self.dimensions == 3 else floor), ceiling

    def _in_the_way(self, obstacles: Obstacles) -> Obstacles:
        """In the plane, leave out a map's flooring, and its roofs and lintels."""
        if self.dimensions == 3:
            return obstacles
        low = min(_FLOORING, self.altitude - self.obstacle_gap)
        kept = obstacles.reaching(low, self.headroom)
        count = (
            len(obstacles.trees) + len(obstacles.polygons) - len(kept.trees) - len(kept.polygons)
        )
        if count:
            warnings.warn(
                f"The team keeps one height, so {count} of the map's obstacles are left out: those "
                f"under {low:g} m or over {self.headroom:.2f} m. With dimensions = 3, all count.",
                stacklevel=2,
            )
        return kept

    def bounding_ellipses(self, obstacles: Obstacles) -> Obstacles:
        """Return the obstacles that the ellipses avoid, which span the ground to ``altitude``."""
        return obstacles.reaching(self.altitude - self.obstacle_gap, TARGET_HEIGHT)

    @property
    def headroom(self) -> float:
        """The height (m) under which an obstacle blocks the target and the walkers.

        The team has to follow the target, so the target also avoids an overhanging obstacle that
        the drones could not pass under at ``altitude``.
        """
        return max(self.altitude + self.obstacle_gap, self.walker_height * bool(self.n_walkers))

    @property
    def commands_rotors(self) -> bool:
        """Whether ``action`` is ``motors`` or ``rates``, in which case the filter is the shield."""
        return self.action in ROTOR_ACTIONS

    @property
    def craft(self) -> Craft:
        """The airframe and the bounds on its errors, as the shield needs them."""
        return craft_of(vars(self))

    @property
    def action_size(self) -> int:
        """How many entries an action has."""
        return 4 if self.commands_rotors else self.dimensions

    @property
    def action_form(self) -> ActionForm:
        """The conversion between actions and accelerations, unless actions command the rotors."""
        limits = self.dt, self.max_speed, self.max_acceleration
        return ActionForm(self.action == "velocity", *limits, (0.0,) * self.dimensions)

    def worst(self, name: str) -> float:
        """Return a setting's largest absolute value, over its range if it is randomized."""
        return worst(vars(self), name)

    @property
    def deviation_bound(self) -> float:
        """How far a body can stray from its reference (m)."""
        return _bound_for(vars(self))

    @model_validator(mode="after")
    def _check_rotors(self) -> Self:
        self.needs(
            self.commands_rotors, "action = 'motors' or 'rates'", "attitude_noise", "rate_noise"
        )
        if not self.commands_rotors:
            return self
        if self.physics == "point_mass" or self.dimensions != 3:
            raise InputError(
                f"action = '{self.action}' flies a rigid body in space. It needs dimensions = 3 "
                "and physics = 'crazyflie' or 'pybullet'. Set those, or leave them out."
            )
        if self.latency != Config.model_fields["latency"].default or self.randomize.latency:
            raise InputError(
                f"With action = '{self.action}' the policy runs on board, where there is no radio "
                "link. Leave out latency."
            )
        shield_margin(vars(self))  # raises if the shield cannot work at this dt or these limits
        return self

    @model_validator(mode="after")
    def _check_margin(self) -> Self:
        if self.commands_rotors:  # the shield enforces the margin itself
            return self
        most = MOST_CLIMB * spare_thrust(
            self.airframe, self.worst("mass_error"), self.worst("latency")
        )
        if self.physics == "crazyflie" and self.dimensions == 3 and self.max_acceleration > most:
            raise InputError(
                f"max_acceleration = {self.max_acceleration:g} m/s^2 is more than the rotors of "
                f"this Crazyflie can follow in 3D. Lower it to {most - 0.005:.2f} or less."
            )
        self.warn_of_margin(self.deviation_bound, f"under physics = '{self.physics}' as it is set")
        return self

    @model_validator(mode="after")
    def _check_dimensions(self) -> Self:
        in_space = self.dimensions == 3
        self.needs(in_space, "dimensions = 3", "simulate_downwash", "lidar_elevations")
        self.needs(self.physics == "pybullet", "physics = 'pybullet'", "simulate_downwash")
        if in_space and self.heights[0] < 0.0:
            raise InputError(f"floor = {self.floor:g} m is under the ground, at 0 m. Raise it.")
        if self.stand == "room":
            if not (in_space and self.objective == "navigate" and self.arena and self.ceiling):
                raise InputError(
                    "The room is always flown with dimensions = 3 and objective = 'navigate', and "
                    "needs an arena and a ceiling. Start from preset = 'room', and keep those."
                )
            x_min, x_max, y_min, y_max = self.arena
            if x_max - x_min < 8.0 or y_max - y_min < 4.0 or self.ceiling < 2.0:
                raise InputError("The room must be at least 8 x 4 x 2 m. Enlarge arena or ceiling.")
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
        has_camera = self.physics == "pybullet" or self.dimensions == 3
        if self.render_view in ("camera", "both") and not has_camera:
            raise InputError(
                f"render_view = '{self.render_view}' needs physics = 'pybullet', or dimensions = 3."
            )
        tracks = self.objective == "track"
        self.needs(tracks, "objective = 'track'", "target_knowledge", "max_tracking_error")
        self.needs(not tracks, "objective = 'navigate'", "goal_radius")
        return self

    @model_validator(mode="after")
    def _check_randomization(self) -> Self:
        """Each end of a range must be a valid setting itself."""
        ranges = self.randomize.model_dump(exclude_none=True)
        kept: dict[str, Any] = {
            "max_speed": self.max_speed,
            "physics": self.physics,
            "stand": "natural" if self.stand == "room" else self.stand,
        }
        kept |= {"target_speed": 0.0} if self.objective == "track" else {"objective": "navigate"}
        for end in (0, 1) if ranges else ():
            drawn = {name: ends[end] for name, ends in ranges.items()}
            try:
                Config(**(kept | drawn))
            except InputError as error:
                raise InputError(f"randomize: {error}") from None
        return self


def make_config(config: Config | PathLike | None = None, /, **overrides: Any) -> Config:
    """Return a config with some settings changed. A preset among them is applied first."""
    if isinstance(config, Config):
        if not overrides:
            return config
        values = {name: getattr(config, name) for name in config.model_fields_set}
    elif isinstance(config, str | os.PathLike):
        return Config(**over_scenario(config, overrides))
    elif config is None:
        values = {}
    else:
        raise InputError(
            f"config must be a Config or a scenario file, got {type(config).__name__}. "
            "Pass single settings by name, as in n_drones=5."
        )
    return Config(**with_preset(values, overrides))


def config_from_keywords(config: Config | PathLike | None, keywords: dict[str, Any]) -> Config:
    """Call ``make_config``, but report an unknown keyword in the words that Python uses.

    Libraries try a keyword such as ``frameskip``, and look for those words in a ``TypeError``.
    """
    for name in keywords.keys() - Config.model_fields.keys():
        raise KeywordError(
            f"Unknown setting: got an unexpected keyword argument '{name}'. "
            f"{nearest_name(name, Config.model_fields)}"
        )
    return make_config(config, **keywords)
