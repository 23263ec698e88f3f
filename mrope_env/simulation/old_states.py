"""Opening the saved states of earlier versions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.lib.recfunctions import require_fields

from mrope_env.filters.batch import BatchFilter
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.settings import Limits
from mrope_env.filters.steering.bearings import FAR
from mrope_env.filters.steering.progress import FOLLOWING, Detour, no_detours
from mrope_env.filters.steering.scout import send
from mrope_env.physics.crazyflie.backend import Crazyflie
from mrope_env.tasks.worlds import Worlds

# For an old entry that has been renamed, the attributes that may hold it.
_RENAMED = {"gusts": ["_state"], "generator": ["_generators"], "post": ["packets"]}
_RENAMED |= {"noise": ["_stream", "noise"]}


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


def _placed(saved: dict[str, Any], owner: Any) -> dict[str, Any]:
    """Return old entries nested as ``capture`` nests them.

    An old state is flatter: it keeps the fields of a named tuple directly under the tuple's owner.
    """
    found: dict[str, Any] = {}
    live = owner.memory() if hasattr(owner, "memory") else vars(owner)
    homes = {None: live} | {k: v._asdict() for k, v in live.items() if hasattr(v, "_asdict")}
    for old, part in saved.items():
        names = [*_RENAMED.get(old, ()), old, f"_{old}"]
        home, name = next((home, name) for name in names for home in homes if name in homes[home])
        if isinstance(part, np.ndarray):
            part = part[None]
        elif part is not None:
            part = [part] if "bit_generator" in part else _placed(part, homes[home][name])
        if part is not None:
            (found.setdefault(home, {}) if home else found)[name] = part
    return found


def predates_smoothing(state: Mapping[str, Any], worlds: Worlds) -> bool:
    """Say whether a state is of Crazyflies whose setpoints were not smoothed."""
    return state["version"] < 6 and isinstance(worlds.backend, Crazyflie)


def upgraded(state: dict[str, Any], worlds: Worlds, safety: BatchFilter | None) -> dict[str, Any]:
    """Return the arrays of a state of version 1 or 2, under the present version's names."""
    found = {"worlds": _placed(state["task"] | {"generator": state["generator"]}, worlds)}
    if safety is not None:
        saved = dict(state["filter"])
        if "notes" in saved:
            traces = saved.pop("notes"), saved.pop("points")
            saved["detours"] = _detours_of_version_1(*traces, safety.limits)
        if "detours" in saved:  # a field that the state lacks starts at zero
            saved["detours"] = require_fields(saved["detours"], Detour)
        if "tracks" in saved:
            saved["evasion"] = {"tracks": saved.pop("tracks")}
        found["filter"] = _placed(saved, safety)
    return found
