"""The problems of dynobench and db-CBS: bounds, boxes and spheres, and each robot's two states."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from mrope_env.files.maps.model import Map, packed
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.validation import as_floats, as_list

KIND = "dynobench problem"
# Robot types whose third state variable is an angle or a velocity, and not a height.
_PLANAR = re.compile(r"unicycle|^car|2d|^(single|double)_integrator_0")
_PLACELESS = re.compile(r"acrobot")
_SQUARE = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])


def _numbers(entry: Any, key: str, what: str, least: int, most: int = 1000) -> Floats:
    """Return the list of numbers under a key."""
    if not isinstance(entry, dict) or entry.get(key) is None:
        raise InputError(f"{what} has no {key}. Add it, and check the indentation.")
    numbers = as_floats(f"The {key} of {what}", entry[key])
    if numbers.ndim != 1 or not least <= len(numbers) <= most or not np.isfinite(numbers).all():
        count = f"{least} or more" if most > 3 else " or ".join(map(str, sorted({least, most})))
        raise InputError(f"The {key} of {what} must be {count} finite numbers; got {entry[key]}.")
    return numbers


def _entries(holder: dict[str, Any], key: str) -> list[tuple[str, str, Any]]:
    """Return a label for messages, the type and the dict of each entry in the list at ``key``."""
    found = []
    for k, entry in enumerate(as_list(key, holder.get(key) or [], "a list, with '-' before each")):
        if not isinstance(entry, dict) or not isinstance(entry.get("type"), str):
            raise InputError(f"{key}[{k}] has no type. Add it, and check the indentation.")
        found.append((f"{key}[{k}]", entry["type"].lower(), entry))
    return found


def _shapes(environment: dict[str, Any], axes: int, left_out: list[str]) -> dict[str, Any]:
    """Return a map's fields for the obstacles. A sphere becomes the cylinder around it."""
    boxes, heights, trees = [], [], []
    for what, kind, entry in _entries(environment, "obstacles"):
        if kind not in ("box", "sphere"):
            left_out.append(f"{what} ({kind})")
            continue
        centre = _numbers(entry, "center", what, axes, 3)
        size = _numbers(entry, "size", what, *((len(centre),) * 2 if kind == "box" else (1, 3)))
        if size[: 2 if kind == "box" else 1].min() <= 0.0 or size.min() < 0.0:
            raise InputError(f"The size of {what} is {size.tolist()}. Give lengths above 0.")
        half = size[-1] / 2 if kind == "box" else size[0]
        ends = [centre[-1] - half, centre[-1] + half] if axes == 3 else []
        if kind == "sphere":
            trees.append([*centre[:2], size[0], *ends])
        else:
            boxes.append(np.round(centre[:2] + size[:2] * _SQUARE, 9))
            heights += [ends] if ends else []
        left_out += [f"the {key} of {what}" for key in entry.keys() - {"type", "center", "size"}]
    return packed(boxes, heights) | {"trees": trees}


def _read(path: Path, document: dict[str, Any]) -> Map:
    environment, robots = document["environment"], _entries(document, "robots")
    low = _numbers(environment, "min", "environment", 2, 3)
    high = _numbers(environment, "max", "environment", len(low), len(low))
    if (low > high).any():
        raise InputError(f"The min {low.tolist()} is over the max {high.tolist()}. Swap them.")
    left_out = [f"{what} ({kind})" for what, kind, _ in robots if _PLACELESS.search(kind)]
    robots = [robot for robot in robots if not _PLACELESS.search(robot[1])]
    planar = [bool(_PLANAR.search(kind)) for _, kind, _ in robots]
    if len(set(planar)) > 1 and len(low) == 3:
        raise InputError("Some robots move in the plane and some in space. Keep one kind.")
    in_space = len(low) == 3 or any(re.search(r"3d|^point", kind) for _, kind, _ in robots)
    axes = 3 if in_space and not any(planar) else 2
    starts, goals = (
        [_numbers(entry, key, what, axes)[:axes] for what, _, entry in robots] or None
        for key in ("start", "goal")
    )
    bounded = (low < high)[:axes].all()
    left_out += ["the bounds (min equals max)"] * (not bounded)
    known = {"min", "max", "obstacles"}
    left_out += [f"the {key} of environment" for key in environment.keys() - known]
    left_out += [f"{key} (outside environment)" for key in document.keys() & known]
    shapes = _shapes(environment, axes, left_out)
    return Map(
        file=str(path),
        kind=KIND,
        **shapes,
        arena=(low[0], high[0], low[1], high[1]) if bounded else None,
        levels=(low[2], high[2]) if bounded and axes == len(low) == 3 else None,
        starts=starts,
        goals=goals,
        is_team=True,
        notes=[
            "The robots' sizes and dynamics are not read.",
            *["Each sphere is the cylinder around it."] * (axes == 3 and any(shapes["trees"])),
        ],
        left_out=left_out,
    )


def read_dynobench(path: Path, document: dict[str, Any]) -> Map:
    """Return a problem's shapes and places. The robots' sizes and dynamics are not read."""
    try:
        return _read(path, document)
    except InputError as error:
        raise InputError(f"'{path}': {error}") from None
