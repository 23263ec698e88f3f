"""Saving and restoring one world in mid-episode, as plain dicts of numbers and arrays.

Whatever changes in an episode has a method ``memory``, which returns its live parts by name: arrays
whose first axis is the world, random generators by world, or further things with a memory.
"""

import copy
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.lib.recfunctions import require_fields

from mrope_env.config import FUNCTIONS, Config
from mrope_env.files.text import check_version
from mrope_env.filters.batch import BatchFilter
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.graph import Graph
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.settings import Limits
from mrope_env.filters.steering.bearings import FAR
from mrope_env.filters.steering.progress import FOLLOWING, Detour, no_detours
from mrope_env.filters.steering.scout import send
from mrope_env.task.task import Task
from mrope_env.tuning import TUNABLE
from mrope_env.world.mission import Mission

FORMAT = "mrope-state"
VERSION = 2
# The settings that a state does not depend on.
_FREE = {"preset", "render_mode", "render_view", "action", "infos", "proximity_graph"}
_FREE |= {
    "global_state",
    "tracker",
    *FUNCTIONS,
    *TUNABLE,
}
_BINDING = [name for name in Config.model_fields if name not in _FREE]

State = dict[str, Any]


def capture(part: Any, world: int) -> Any:
    """Return a copy of one world's share of a memory."""
    if part is None or isinstance(part, np.ndarray):
        return None if part is None else np.array(part[world])
    if isinstance(part, dict):
        return part[world].bit_generator.state
    return {name: capture(inner, world) for name, inner in part.memory().items()}


def restore(part: Any, world: int, saved: Any) -> None:
    """Write back what ``capture`` returned, to any world of the same shapes."""
    if isinstance(part, np.ndarray):
        part[world] = saved
    elif isinstance(part, dict):
        part[world].bit_generator.state = saved
    elif part is not None:
        for name, inner in part.memory().items():
            restore(inner, world, saved[name])


def _settings(task: Task, safety: BatchFilter | None) -> dict[str, Any]:
    config = task.config
    settings = {name: getattr(config, name) for name in _BINDING}
    return settings | {
        "mode": safety and safety.mode,
        "an evasive target": config.target_route == "evasive",
        "gusts": config.worst("disturbance") > 0.0,
        "the observation's size": task.outcome.observations.shape[2],
    }


def save_world(
    task: Task, safety: BatchFilter | None, world: int, generator: np.random.Generator
) -> State:
    """Return all that a world's future depends on. ``generator`` draws its later missions."""
    mission = task.missions[world]
    layout = {field.name: getattr(mission, field.name) for field in fields(mission)}
    return {
        "format": FORMAT,
        "version": VERSION,
        "settings": _settings(task, safety),
        "mission": copy.deepcopy(layout | {"links": tuple(mission.links)}),
        "generator": generator.bit_generator.state,
        "task": capture(task, world),
        "filter": capture(safety, world),
    }


def check_state(task: Task, safety: BatchFilter | None, state: Any) -> None:
    """Refuse a state that this task and filter cannot take, before anything is changed."""
    task.backend.memory()
    if not isinstance(state, Mapping) or state.get("format") != FORMAT:
        raise InputError(f"set_state takes what get_state returned, got {type(state).__name__}.")
    check_version(state, VERSION, "the state")
    for name, value in _settings(task, safety).items():
        if (saved := state["settings"].get(name, value)) != value:
            raise InputError(
                f"The state was saved with {name} = {saved!r}, and this environment has {value!r}. "
                "Build it with the same settings and filter."
            )


def _detours_of_version_1(notes: np.ndarray, traces: Floats, limits: Limits) -> np.ndarray:
    """Return detours (N,) for those that were kept as traces (N, L, 2) of points (m).

    Each goes on from the point that its drone was heading for, round the same side.
    """
    detours = no_detours(1, len(notes))[0]
    for name in ("seconds", "crowded", "place", "waited"):
        detours[name] = notes[name]
    detours["scout"]["side"] = np.where(notes["left"], -1.0, 1.0)
    for drone in np.flatnonzero(notes["count"]):
        detour, trace, aim = detours[drone], traces[drone], notes["aim"][drone]
        scout, speed = detour["scout"], np.linalg.norm(notes["intent"][drone])
        goal = trace[0] + FAR * notes["intent"][drone] / speed
        stride = np.diff(trace, axis=0)[max(aim - 1, 0)]
        send(scout, tuple(trace[aim]), scout["side"], limits.obstacle_gap)
        scout["following"], scout["heading"] = True, stride / np.linalg.norm(stride)
        scout["nearest"] = trace[np.linalg.norm(trace[: aim + 1] - goal, axis=1).argmin()]
        detour["phase"], detour["speed"], detour["aim"][:2] = FOLLOWING, speed, trace[aim]
        detour["bearings"] = True, goal, trace[0]
    return detours


def load_world(
    task: Task, safety: BatchFilter | None, world: int, state: State
) -> np.random.Generator:
    """Put a checked state in a world, and return the generator of its later missions."""
    layout = copy.deepcopy(state["mission"])
    mission = Mission(**layout | {"links": Graph(*layout["links"])})
    task.reset(world, mission)
    restore(task, world, state["task"])
    if safety is not None:
        safety.restart(world, mission.obstacles, mission.links, task.scene)
        saved = state["filter"]
        if "notes" in saved:
            detours = _detours_of_version_1(saved["notes"], saved["points"], safety.limits)
            saved = capture(safety, world) | saved | {"detours": detours}
        if "detours" in saved:  # a field that the state lacks starts at zero
            saved = saved | {"detours": require_fields(saved["detours"], Detour)}
        restore(safety, world, saved)
    generator = np.random.default_rng(0)
    generator.bit_generator.state = state["generator"]
    return generator
