"""The saved state of one world: a versioned dict of settings, numbers and arrays."""

import copy
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import cloudpickle

from mrope_env.config import Config, make_config
from mrope_env.config.task import FUNCTIONS
from mrope_env.config.tuning import TUNABLE
from mrope_env.files.text import check_version
from mrope_env.filters.batch import BatchFilter
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.graph import Graph
from mrope_env.simulation.memory import capture, restore
from mrope_env.simulation.old_states import predates_smoothing, upgraded
from mrope_env.tasks.worlds import Worlds
from mrope_env.world.mission import Mission

FORMAT = "mrope-state"
VERSION = 7
# The settings that a state does not depend on. It carries all others.
_FREE = {"preset", "render_mode", "render_view", "action", "infos", "proximity_graph"}
_FREE |= {"global_state", "tracker", *FUNCTIONS}
_FIXED = [name for name in Config.model_fields if name not in _FREE | TUNABLE]
# The values of the settings that older versions of a state do not record.
_BEFORE = {"dimensions": 2, "an action for the rotors": None, "map": None}

State = dict[str, Any]


def _fixed_settings(worlds: Worlds, safety: BatchFilter | None) -> dict[str, Any]:
    """Return the settings that must be equal for a state to be restored in an environment."""
    config = worlds.config
    return {name: getattr(config, name) for name in _FIXED} | {
        "map": config.map and config.map.digest(),
        "mode": safety and safety.mode,
        "an evasive target": config.target_route == "evasive",
        "an action for the rotors": config.action if config.commands_rotors else None,
        "gusts": config.worst("disturbance") > 0.0,
        "the largest latency": config.worst("latency"),
        "the observation's size": worlds.observations.shape[2],
        "task": type(worlds.task).__name__,
    }


def _tunable_settings(config: Config, built: Config) -> dict[str, Any]:
    """Return what ``configure`` can change. A function is held only if that has replaced it."""
    values = {name: getattr(config, name) for name in TUNABLE}
    values |= {name: dict(values[name]) for name in ("reward", "randomize")}
    values |= config.model_dump(include={"polygons"})
    same = config.scenario_fn is built.scenario_fn
    return values | {"scenario_fn": None if same else cloudpickle.dumps(config.scenario_fn)}


def require_saving(worlds: Worlds) -> None:
    """Refuse a back end whose state is not ours to save."""
    if not worlds.backend.saves_state:
        raise InputError(
            f"The state of {type(worlds.backend).__name__} lives outside MRoPE, so it cannot be "
            "saved or restored. Use physics='point_mass' or 'crazyflie'."
        )


def save(worlds: Worlds, safety: BatchFilter | None, built: Config) -> list[State]:
    """Return all that each world's future depends on. ``built`` is the config before any change."""
    require_saving(worlds)
    settings = _fixed_settings(worlds, safety), _tunable_settings(worlds.config, built)
    states, count = [], worlds.shape[0]
    for world in range(count):
        mission = worlds.missions[world]
        layout = {field.name: getattr(mission, field.name) for field in fields(mission)}
        states.append(
            {
                "format": FORMAT,
                "version": VERSION,
                "settings": dict(settings[0]),
                "tunable": dict(settings[1]),
                "mission": copy.deepcopy(layout | {"links": tuple(mission.links)}),
                "worlds": capture(worlds, [world], count),
                "filter": safety and capture(safety, [world], count),
            }
        )
    return states


def config_for(
    states: list[Any], worlds: Worlds, safety: BatchFilter | None, built: Config
) -> Config:
    """Return the config that the states were saved with, or refuse them before anything changes."""
    require_saving(worlds)
    fixed, own = _fixed_settings(worlds, safety), _tunable_settings(worlds.config, built)
    for state in states:
        if not isinstance(state, Mapping) or state.get("format") != FORMAT:
            raise InputError(
                f"set_state takes what get_state returned, got {type(state).__name__}."
            )
        check_version(state, VERSION, "the state")
        settings = _BEFORE | state["settings"]
        if predates_smoothing(state, worlds):  # such a state has a wider derived margin
            settings.pop("tracking_margin")
        for name, value in fixed.items():
            if (saved := settings.get(name, value)) != value:
                raise InputError(
                    f"The state was saved with {name} = {saved!r}, and this environment has "
                    f"{value!r}. Build it with the same settings and filter."
                )
    first, *others = [state["tunable"] for state in states if "tunable" in state] or [own]
    for name in (name for other in others for name in first if other[name] != first[name]):
        raise InputError(
            f"These states were saved with different values of {name}, and the worlds of a batch "
            "share their settings. Restore them in separate environments."
        )
    changes = {name: value for name, value in first.items() if value != own[name]}
    if packed := changes.get("scenario_fn"):
        changes["scenario_fn"] = cloudpickle.loads(packed)
    elif "scenario_fn" in changes:
        changes["scenario_fn"] = built.scenario_fn
    return make_config(worlds.config, **changes)


def load(state: State, world: int, worlds: Worlds, safety: BatchFilter | None) -> None:
    """Put a checked state in a world."""
    layout = copy.deepcopy(state["mission"])
    mission = Mission(**layout | {"links": Graph(*layout["links"])})
    worlds.start(world, mission)
    unsmoothed = predates_smoothing(state, worlds)
    state = state if state["version"] >= 3 else upgraded(state, worlds, safety)
    restore(worlds, [world], state["worlds"])
    if unsmoothed:
        worlds.backend.forget_past(world)  # type: ignore[attr-defined]
    if safety is not None:
        safety.restart(world, mission.obstacles, mission.links, worlds.readings)
        restore(safety, [world], state["filter"])
