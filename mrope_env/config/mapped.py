"""The settings that follow from a map, unless they are given."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from mrope_env.config.world import PLACES, WorldSettings
from mrope_env.files.maps import Map, as_map
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.settings import FilterSettings

_OF_THE_GROUND = {"stand", "n_trees", "tree_pitch", "arena", "ceiling"}
_OF_THE_GAP = {"drone_radius", "tracking_margin", "safety_margin"}
_DEEPEST = 5.0  # (m) a problem that is moved up keeps at most this much room under its lowest robot


def for_a_map(preset: Mapping[str, Any]) -> dict[str, Any]:
    """Return a preset without the settings that a map replaces: its ground and its time limit."""
    navigates = preset.get("objective") == "navigate"
    dropped = _OF_THE_GROUND | ({"max_cycles"} if navigates else set())
    return {name: value for name, value in preset.items() if name not in dropped}


def _above_ground(site: Map, gap: float) -> Map:
    """Move a problem up if a start or a goal is too near z = 0, where our ground is."""
    if site.starts is None or site.starts.shape[1] == 2:
        return site
    if (lowest := np.vstack([site.starts, site.goals])[:, 2].min()) >= gap:
        return site
    floor = np.clip(site.levels[0], lowest - _DEEPEST, lowest) if site.levels else lowest
    by = math.ceil(10.0 * (gap - floor)) / 10.0
    warnings.warn(
        f"'{site.file}' has a robot at z = {lowest:g} m, so it is flown {by:g} m higher, to clear "
        "the ground.",
        stacklevel=2,
    )
    return site.raised(by)


def _bounds(site: Map, gap: float) -> dict[str, Any]:
    """Return the walls, the floor and the ceiling.

    dynobench's bounds are for a robot's centre. Each side that a start or a goal is too near moves
    out by the gap, so that a drone's centre can reach it.
    """
    if site.arena is None:
        return {}
    box = np.array([*site.arena, *(site.levels or ())])
    if site.is_team and site.starts is not None:
        places = np.vstack([site.starts, site.goals])[:, : len(box) // 2]
        outward = np.resize([-1.0, 1.0], len(box))
        room = (outward * (box - places.repeat(2, axis=1))).min(axis=0)
        box += outward * (gap + 1e-3) * (room <= gap)
    levels = {"floor": max(box[4], 0.0), "ceiling": box[5]} if site.levels else {}
    return {"arena": tuple(box[:4].tolist()), **levels}


def _team(site: Map, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return ``n_drones``, and that many of the map's starts and goals, taken from the first."""
    if site.starts is None or all(values.get(name) is not None for name in PLACES):
        return {}
    usual = min(len(site.starts), WorldSettings.model_fields["n_drones"].default)
    count = values.get("n_drones", len(site.starts) if site.is_team else usual)
    count = WorldSettings(n_drones=count).n_drones
    if count > len(site.starts):
        raise InputError(
            f"n_drones = {count}, and '{site.file}' has starts and goals for {len(site.starts)}. "
            "Lower it, or give start_positions and goals."
        )
    axes = 2 if values.get("dimensions") == 2 else 3
    starts, goals = (rows[:count, :axes].tolist() for rows in (site.starts, site.goals))
    return {"n_drones": count, "start_positions": starts, "goals": goals}


def implied_by_map(values: Mapping[str, Any]) -> tuple[Map, dict[str, Any]]:
    """Return the map that some settings name, and the other settings that it supplies."""
    gap = FilterSettings(
        **{name: values[name] for name in values.keys() & _OF_THE_GAP}
    ).obstacle_gap
    site = _above_ground(as_map(values["map"]), gap)
    implied: dict[str, Any] = {"forest": (), **_bounds(site, gap)}
    if (
        site.starts is not None
        and values.get("target_path") is None
        and "target_route" not in values
    ):
        implied["objective"] = "navigate"
    if (implied | dict(values)).get("objective") == "navigate":
        implied |= {"give_way": True, **_team(site, values)}
    if site.levels or np.shape(site.starts)[1:] == (3,):
        implied["dimensions"] = 3
    low, high = implied.get("floor", 0.0), implied.get("ceiling", math.inf)
    if not low + 2.0 * gap <= 1.0 <= high - 2.0 * gap and site.levels:
        implied["altitude"] = (low + high) / 2.0
    return site, {name: value for name, value in implied.items() if values.get(name) is None}
