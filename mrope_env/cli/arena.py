"""The arena that a rehearsal flies in when it is given no scenario."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from mrope_env.config import Config, make_config
from mrope_env.config.layers import with_preset
from mrope_env.config.presets import TASKS
from mrope_env.filters.core.errors import InputError
from mrope_env.hardware.factory import FLEET_VARIABLE, PAPER_ARENA
from mrope_env.hardware.fleet import read_fleet

_OWN_ROOM = "Describe your own room with --scenario, or"


def rehearsal_scenario(
    fleet: Path | None, overrides: dict[str, Any], check: bool = True
) -> Config | None:
    """Return the paper's arena, sized for the whole fleet, or None if the task has its own layout.

    A task keeps its own layout if it has a map, if it needs no target path, or if it is a task's
    preset and no fleet is named. With ``check``, a drone that stands at one of the arena's pillars
    or walls is refused.
    """
    values = with_preset({}, overrides)
    if values.get("map") is not None:
        return None
    if values.get("objective") == "navigate" or values.get("target_route") == "evasive":
        return None
    if not (source := fleet or os.environ.get(FLEET_VARIABLE)):
        return None if values.get("preset") in TASKS else make_config(PAPER_ARENA)
    with warnings.catch_warnings(action="ignore"):  # the environment repeats these warnings
        drones = read_fleet(source).drones
        arena = make_config(PAPER_ARENA, n_drones=len(drones))
        config = make_config(arena, **overrides | {"physics": "crazyflie"})
    room = config.obstacle_gap - config.widened
    for drone in drones[: config.n_drones] if check else ():
        x, y, _ = drone.initial_position
        for pillar in () if "forest" in overrides else config.forest or ():
            if np.hypot(x - pillar[0], y - pillar[1]) - pillar[2] < room:
                raise InputError(
                    f"{drone.name} stands at ({x:g}, {y:g}), too near the built-in arena's "
                    f"pillar at ({pillar[0]:g}, {pillar[1]:g}). {_OWN_ROOM} take the pillars out "
                    "with --set 'forest=[]'"
                )
        x_min, x_max, y_min, y_max = config.limits().walls
        if "arena" not in overrides and min(x - x_min, x_max - x, y - y_min, y_max - y) < room:
            places = np.abs([drone.initial_position[:2] for drone in drones]).max(axis=0)
            width, depth = np.maximum(np.ceil(2.0 * places + 3.0), (x_max - x_min, y_max - y_min))
            raise InputError(
                f"{drone.name} stands at ({x:g}, {y:g}), at or outside the walls of the "
                f"built-in arena. {_OWN_ROOM} widen it with --set 'arena=[{width:g},{depth:g}]'"
            )
    return arena
