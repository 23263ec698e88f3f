"""Copying everything that an object holds about some worlds, and putting it back.

No list of attributes is kept. ``capture`` follows every attribute, down to arrays whose first axis
is the world and to dicts with a random generator for each world. It leaves out scratch arrays and
constants. It also leaves out the attributes and tuple fields that a class names in ``not_saved``,
because a reset rebuilds those.
"""

import copy
from typing import Any

import numpy as np

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Scratch
from mrope_env.filters.core.pipeline import Pipeline
from mrope_env.filters.core.validation import Settings

_NO_STATE = (Scratch, Pipeline, Settings)


def _is_ours(value: Any) -> bool:
    return type(value).__module__.startswith("mrope_env.")


def _attributes(owner: Any) -> dict[str, Any]:
    if hasattr(owner, "memory"):  # a user's back end may list them itself
        return owner.memory()
    return owner._asdict() if hasattr(owner, "_asdict") else vars(owner)


def _is_constant(value: Any) -> bool:
    return type(value) is tuple or isinstance(value, int | float | str | None)


def _by_world(value: Any) -> bool:
    return isinstance(value, dict) and all(
        isinstance(entry, np.random.Generator) for entry in value.values()
    )


def generator_from(state: dict[str, Any]) -> np.random.Generator:
    """Return a generator for the state of its bit generator."""
    bits = getattr(np.random, state["bit_generator"])(0)
    bits.state = state
    return np.random.Generator(bits)


def capture(
    owner: Any, worlds: list[int], n_worlds: int, seen: Any = None, skipped: Any = ()
) -> dict[str, Any]:
    """Return copies of some worlds' rows, in dicts that are nested as the attributes are."""
    found: dict[str, Any] = {}
    seen = set() if seen is None else seen
    skipped = skipped if isinstance(owner, tuple) else getattr(owner, "not_saved", ())
    for name, value in _attributes(owner).items():
        if name in skipped or id(value) in seen or callable(value) or isinstance(value, _NO_STATE):
            continue
        if isinstance(value, np.ndarray) and value.shape[:1] == (n_worlds,):
            found[name] = value[worlds]
        elif _is_ours(owner) and _is_constant(value):
            continue
        elif _by_world(value) and value.keys() >= set(worlds):
            found[name] = [value[world].bit_generator.state for world in worlds]
        elif _is_ours(value) or hasattr(value, "memory") or name in ("backend", "target"):
            found[name] = capture(value, worlds, n_worlds, seen, skipped)
        elif not _is_ours(owner) and n_worlds == 1:  # a user's class may hold anything
            found[name] = (copy.deepcopy(value),)
            continue
        else:
            raise InputError(f"{type(owner).__name__}.{name} has no row for each world to save.")
        seen.add(id(value))
    return {name: part for name, part in found.items() if len(part)}


def restore(owner: Any, worlds: list[int], saved: dict[str, Any]) -> None:
    """Write back what ``capture`` returned, to any worlds of an object that was built alike."""
    live = _attributes(owner)
    for name, part in saved.items():
        if isinstance(part, dict):
            restore(live[name], worlds, part)
        elif isinstance(part, list):
            live[name].update(zip(worlds, map(generator_from, part), strict=True))
        elif isinstance(part, np.ndarray) and name in live:
            live[name][worlds] = part
        elif isinstance(old := live.get(name), np.ndarray) and old.shape == np.shape(part[0]):
            old[...] = part[0]
        else:
            setattr(owner, name, copy.deepcopy(part if isinstance(part, np.ndarray) else part[0]))
