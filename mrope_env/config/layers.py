"""Laying the sources of settings over each other: a file, a preset, a task and keywords."""

import warnings
from collections.abc import Mapping
from functools import partial, reduce
from typing import Any

import numpy as np
from pydantic import BaseModel

from mrope_env.config.mapped import for_a_map
from mrope_env.config.presets import PRESETS
from mrope_env.config.rotors import ROTOR_ACTIONS, ROTOR_DEFAULTS, for_rotors
from mrope_env.config.task import FUNCTIONS, as_task
from mrope_env.config.world import SOURCES
from mrope_env.files.documents import read_document, resolve
from mrope_env.files.maps import is_read
from mrope_env.files.maps.kinds import FLEET_KEYS, refuse_map
from mrope_env.files.options import is_source
from mrope_env.files.text import PathLike
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.validation import check_choice

SCENARIO_VERSION = 8  # each version only adds optional keys, so none needs a migration


def with_preset(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return ``base``, overridden in turn by the preset, the task's settings and ``changes``.

    An action for the rotors has defaults of its own, and the preset is adapted to its shorter
    period.
    """
    task = None if changes.get("task") is None else as_task(changes["task"])
    own = {} if task is None else settings_of(task)
    given = {**base, **own, **changes}
    on_rotors = given.get("action") in ROTOR_ACTIONS
    dt = {**ROTOR_DEFAULTS, **base, **changes}["dt"]
    suited = partial(for_rotors, dt=dt) if on_rotors else dict
    if task is not None:
        written_for_rotors = own.get("action") in ROTOR_ACTIONS
        changes = merge(own if written_for_rotors else suited(own), changes) | {"task": task}
    name = changes.get("preset", "default")
    check_choice("preset", name, PRESETS)
    preset = PRESETS[name] if given.get("map") is None else for_a_map(PRESETS[name])
    values = merge(merge(base, suited(preset)), changes)
    return ROTOR_DEFAULTS | values if on_rotors else values


def settings_of(task: Any) -> dict[str, Any]:
    """Return a task's settings, laid over those of its base classes."""
    inherited = [vars(base).get("settings", {}) for base in reversed(type(task).__mro__)]
    return reduce(merge, [*inherited, task.settings], {})


def merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return ``base`` with the changes made. A dict changes only the keys that it names."""
    merged = dict(base)
    for key, value in changes.items():
        old = merged.get(key)
        if key == "map" and (is_read(old) or is_read(value)):
            pass  # a map that has been read has no options to merge
        elif key in SOURCES and is_source(old) and is_source(value):
            first, second = (s if isinstance(s, Mapping) else {"file": s} for s in (old, value))
            if not ("file" in first and "file" in second):  # another file has other options
                value = merge(first, second)
        elif isinstance(value, Mapping) and isinstance(old, Mapping | BaseModel):
            value = merge(dict(old), value)
        merged[key] = value
    return merged


def read_scenario(path: PathLike) -> dict[str, Any]:
    """Return a scenario file's values, with relative paths starting from the file."""
    refuse_map(path, "scenario")
    values = read_document(path, "scenario")
    if values.keys() & FLEET_KEYS:
        raise InputError(
            f"'{path}' is a fleet file, and not a scenario. Give it as fleet (--fleet)."
        )
    resolve(values, path, SCENARIO_VERSION, SOURCES)
    for name in FUNCTIONS:
        if values.get(name) is not None:
            raise InputError(
                f"'{path}' sets {name}, and a scenario file runs no code. Pass it as a keyword, "
                f"or as --set {name}=module:function."
            )
    return values


def _by_full_name(values: Mapping[str, Any]) -> dict[str, Any]:
    """Flatten the tables, so that each value has a name such as ``reward.sight``."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}.{name}": each for name, each in value.items()}
        else:
            flat[key] = value
    return flat


def over_scenario(path: PathLike, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return a scenario file's values, with the overrides made.

    A preset or a task among the overrides replaces values that the user has not named, which may
    include a lab's geofence. A warning names those that the file states.
    """
    stated = read_scenario(path)
    values = with_preset(stated, overrides)
    asked, final = merge(stated, overrides), _by_full_name(values)
    wanted = _by_full_name({key: asked[key] for key in stated if key not in FUNCTIONS})
    replaced = [
        name
        for name, value in wanted.items()
        if name not in final or not (final[name] is value or np.array_equal(final[name], value))
    ]
    if replaced:
        cause = " or ".join(key for key in ("preset", "task") if overrides.get(key) is not None)
        warnings.warn(
            f"The {cause} that you chose replaces these values of '{path}': {', '.join(replaced)}. "
            "To keep one, also give it as a keyword, or with --set.",
            stacklevel=2,
        )
    return values
