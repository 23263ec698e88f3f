"""Reading the fleet files of crazyswarm2, its forks and Crazyswarm 1."""

import difflib
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from mrope_env.files.documents import read_document
from mrope_env.files.text import PathLike
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.validation import check_choice

CAPTURE_KINDS = (
    *("vicon", "optitrack", "optitrack_closed_source", "qualisys", "vrpn", "motionanalysis"),
    *("nokov", "fzmotion", "mock", "emulated"),
)
_NEWEST = 3
_TOP_KEYS = ("fileversion", "robots", "robot_types", "all")
_ROBOT_KEYS = (
    *("enabled", "uri", "initial_position", "type"),
    *("firmware_params", "firmware_logging", "reference_frame"),
)


def is_crazyswarm(document: Mapping[str, Any]) -> bool:
    """Say whether a document is a crazyflies.yaml."""
    return any(key in _unwrapped(document) for key in (*_TOP_KEYS, "crazyflies"))


def _unwrapped(document: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the parameters of a document that is laid out as a ROS 2 node's, or else itself."""
    nodes = (node for node in document.values() if isinstance(node, Mapping))
    return next((_section(n, "ros__parameters") for n in nodes if "ros__parameters" in n), document)


def _foreign_keys(section: Mapping[str, Any], known: Collection[str], what: str) -> set[str]:
    """Return the keys that a fork has added, and refuse one that looks misspelt."""
    foreign = {str(key) for key in section if key not in known}
    absent = [key for key in known if key not in section]
    for key in foreign:
        if difflib.get_close_matches(key.lower(), absent, cutoff=0.85):
            check_choice(what, key, absent)
    return foreign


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


def _is_tracked(kind: Mapping[str, Any], by_server: bool) -> bool:
    capture = _section(kind, "motion_capture")
    if capture.get("tracking") == "librigidbodytracker" and not by_server:
        warnings.warn(
            "librigidbodytracker needs the point cloud, which Python does not get. Define each "
            "drone as a rigid body, under its name, in the capture software, or fly with "
            "link = 'crazyswarm2'.",
            stacklevel=2,
        )
    return _is_on(capture.get("enabled", "tracking" in capture), "motion_capture.enabled")


def _capture(path: Path) -> dict[str, Any]:
    """Return the capture system. A rehearsal needs none, so an unreadable one only warns."""
    if not path.exists():
        return {}
    try:
        found = _unwrapped(read_document(path, "motion_capture.yaml"))
        kind = str(found.get("type")).lower()
        check_choice("type of capture system", kind, CAPTURE_KINDS)
        if not found.get("hostname"):
            raise InputError("It has no hostname.")
    except InputError as error:
        warnings.warn(f"'{path}' is left out, and a real flight needs it. {error}", stacklevel=2)
        return {}
    return {"capture": {"kind": kind, "hostname": str(found["hostname"])}}


def _first_version(entries: Any, path: PathLike) -> dict[str, Any]:
    """Read Crazyswarm 1's list. Each channel has a radio, and an address ends in the id, in hex."""
    try:
        places = [(int(e["id"]), int(e["channel"]), e["initialPosition"]) for e in entries]
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"Each entry under crazyflies in '{path}' needs a whole id and channel, and an "
            "initialPosition."
        ) from None
    radios = sorted({channel for _, channel, _ in places})
    drones = [
        {
            "name": f"cf{number}",
            "uri": f"radio://{radios.index(channel)}/{channel}/2M/E7E7E7E7{number:02X}",
            "initial_position": position,
        }
        for number, channel, position in places
    ]
    return {"drones": drones, **_capture(Path(path).with_name("motion_capture.yaml"))}


def read_crazyswarm(
    document: Mapping[str, Any], path: PathLike, by_server: bool = False
) -> dict[str, Any]:
    """Return the fields of a ``Fleet``. With ``by_server``, Crazyswarm2 does the tracking.

    The file's battery thresholds are left out. They are voltages at rest, and under load they would
    end a flight early.
    """
    document = _unwrapped(document)
    if "crazyflies" in document and "robots" not in document:
        return _first_version(document["crazyflies"], path)
    foreign = _foreign_keys(document, _TOP_KEYS, f"key in '{path}':")
    if str(document.get("fileversion", 1)) not in map(str, range(1, _NEWEST + 1)):
        raise InputError(
            f"'{path}' has fileversion {document['fileversion']}, and this release reads 1 to "
            f"{_NEWEST}. Upgrade mrope-env, or list the drones in a fleet file."
        )
    robots, kinds = _section(document, "robots"), _section(document, "robot_types")
    drones, tracked = [], set()
    for name in robots:
        robot = _section(robots, name)
        foreign |= _foreign_keys(robot, _ROBOT_KEYS, f"key of robot {name}:")
        if not _is_on(robot.get("enabled", True), f"robots.{name}.enabled"):
            continue
        check_choice(f"type of robot {name}:", robot.get("type"), [str(kind) for kind in kinds])
        kind = _section(kinds, robot["type"])
        if kind.get("connection", "crazyflie") == "crazyflie":
            tracked.add(_is_tracked(kind, by_server))
            given = {key: robot[key] for key in ("uri", "initial_position") if key in robot}
            parameters = _parameters(_section(document, "all"), kind, robot)
            drones.append({"name": str(name), "parameters": parameters, **given})
    if foreign:
        warnings.warn(
            f"'{path}' has keys that are not used: {', '.join(sorted(foreign))}.", stacklevel=2
        )
    if not drones:
        raise InputError(f"'{path}' has no enabled Crazyflie under robots. Enable at least one.")
    if len(tracked) > 1:
        raise InputError(f"'{path}' mixes motion capture with on-board positioning. Choose one.")
    positioning = "capture" if True in tracked else "onboard"
    beside = Path(path).with_name("motion_capture.yaml")
    return {
        "drones": drones,
        "positioning": positioning,
        **(_capture(beside) if True in tracked and not by_server else {}),
    }
