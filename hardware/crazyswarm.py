"""Reading crazyswarm2's crazyflies.yaml, and the motion_capture.yaml beside it."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mrope_env.files.documents import read_document
from mrope_env.files.text import PathLike
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.validation import check_choice

_NEWEST = 3
_TOP_KEYS = ("fileversion", "robots", "robot_types", "all")
_ROBOT_KEYS = (
    *("enabled", "uri", "initial_position", "type"),
    *("firmware_params", "firmware_logging", "reference_frame"),
)


def is_crazyswarm(document: Mapping[str, Any]) -> bool:
    """Say whether a document is a crazyflies.yaml."""
    return any(key in document for key in _TOP_KEYS)


def _section(parent: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    section = parent.get(key) or {}
    if not isinstance(section, Mapping):
        raise InputError(
            f"'{key}' must hold named entries, got {section!r}. Check the indentation."
        )
    return section


def _is_on(value: Any, what: str) -> bool:
    words = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
    if str(value).strip().lower() not in words:
        raise InputError(f"{what} = {value!r} must be true or false.")
    return words[str(value).strip().lower()]


def _parameters(*levels: Mapping[str, Any]) -> dict[str, Any]:
    """Flatten ``firmware_params``; a later level overrides an earlier one."""
    return {
        f"{group}.{name}": value
        for groups in (_section(level, "firmware_params") for level in levels)
        for group in groups
        for name, value in _section(groups, group).items()
    }


def _is_tracked(kind: Mapping[str, Any]) -> bool:
    capture = _section(kind, "motion_capture")
    if capture.get("tracking") == "librigidbodytracker":
        warnings.warn(
            "librigidbodytracker needs the point cloud, which Python does not get. Define each "
            "drone as a rigid body, under its name, in the capture software.",
            stacklevel=2,
        )
    return _is_on(capture.get("enabled", "tracking" in capture), "motion_capture.enabled")


def _capture(path: Path) -> dict[str, Any]:
    if not path.exists():
        return {}
    node = _section(read_document(path, "motion_capture.yaml"), "/motion_capture_tracking")
    found = _section(node, "ros__parameters")
    return {"capture": {"kind": found.get("type"), "hostname": found.get("hostname")}}


def read_crazyswarm(document: Mapping[str, Any], path: PathLike) -> dict[str, Any]:
    """Return the fields of a ``Fleet``.

    Its battery thresholds are left out: they are resting voltages, and would end a flight early.
    """
    for key in document:
        check_choice(f"key in '{path}':", key, _TOP_KEYS)
    if str(document.get("fileversion", 1)) not in map(str, range(1, _NEWEST + 1)):
        raise InputError(
            f"'{path}' has fileversion {document['fileversion']}, and this release reads 1 to "
            f"{_NEWEST}. Upgrade mrope-env, or list the drones in a fleet file."
        )
    robots, kinds = _section(document, "robots"), _section(document, "robot_types")
    drones, tracked = [], set()
    for name in robots:
        robot = _section(robots, name)
        for key in robot:
            check_choice(f"key of robot {name}:", key, _ROBOT_KEYS)
        if not _is_on(robot.get("enabled", True), f"robots.{name}.enabled"):
            continue
        check_choice(f"type of robot {name}:", robot.get("type"), [str(kind) for kind in kinds])
        kind = _section(kinds, robot["type"])
        if kind.get("connection", "crazyflie") == "crazyflie":
            tracked.add(_is_tracked(kind))
            given = {key: robot[key] for key in ("uri", "initial_position") if key in robot}
            parameters = _parameters(_section(document, "all"), kind, robot)
            drones.append({"name": str(name), "parameters": parameters, **given})
    if not drones:
        raise InputError(f"'{path}' has no enabled Crazyflie under robots. Enable at least one.")
    if len(tracked) > 1:
        raise InputError(f"'{path}' mixes motion capture with on-board positioning. Choose one.")
    positioning = "capture" if True in tracked else "onboard"
    beside = Path(path).with_name("motion_capture.yaml")
    return {
        "drones": drones,
        "positioning": positioning,
        **(_capture(beside) if True in tracked else {}),
    }
