"""Changing the settings of an environment that is already built, as a curriculum does."""

from collections.abc import Collection, Mapping
from typing import Any

from mrope_env.config.scenario import Config, make_config
from mrope_env.config.world import WorldSettings
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.validation import check_choice

# These fix the shapes of arrays, so they cannot change. Nor can the map, which sets the arena.
_SHAPING = {"dimensions", "objective", "n_drones", "n_walkers", "walker_radius", "walker_height"}
LAYOUT = WorldSettings.model_fields.keys() - _SHAPING - {"map"}
_RULES = {"max_cycles", "reward", "max_tracking_error", "goal_radius"}
TUNABLE = LAYOUT | _RULES | {"randomize", "scenario_fn"}
SETTINGS = frozenset(Config.model_fields)


def retuned(config: Config, changes: Mapping[str, Any], allowed: Collection[str]) -> Config:
    """Return the config with the changes made. A value replaces a range under ``randomize``."""
    for name in changes:
        check_choice("setting", name, sorted(SETTINGS))
        if name not in allowed:
            raise InputError(
                f"{name} is fixed when an environment is built, so build a new one. Between "
                f"episodes, these can change: {', '.join(sorted(allowed))}."
            )
    dropped = {name: None for name in changes if getattr(config.randomize, name, None)}
    new = make_config(config, randomize=dropped) if dropped else config
    new = make_config(new, **changes)
    if (new.target_route == "evasive") != (config.target_route == "evasive"):
        raise InputError("An evasive target changes the observation, so build a new environment.")
    if (new.stand == "room") != (config.stand == "room"):
        raise InputError("The room is a task of its own, so build a new environment.")
    if any(new.worst(name) != config.worst(name) for name in ("disturbance", "latency")) or (
        new.tracking_margin != config.tracking_margin
    ):
        raise InputError(
            "The tracking margin follows from the largest disturbance, latency and mass_error, so "
            "those are fixed when an environment is built. Build it with the widest ranges."
        )
    return new
