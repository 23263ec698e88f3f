"""A policy's meaning: the settings that decide what its observations and actions stand for.

A saved policy records its meaning, which is compared with the scenario's before the policy flies.
"""

import json
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from mrope_env.config import Config
from mrope_env.files.text import PathLike
from mrope_env.filters.core.errors import InputError
from mrope_env.tasks import task_of

Meaning = dict[str, Any]

_SETTINGS = ("dimensions", "action", "max_acceleration", "max_speed", "dt", "objective")
_SCALES = {"acceleration": "max_acceleration", "velocity": "max_speed"}  # scales the action
_LIDAR = ("lidar_rays", "lidar_range", "lidar_elevations")


def meaning_of(config: Config, sizes: Sequence[int]) -> Meaning:
    """Return a scenario's meaning. ``sizes`` is ``Spaces.sizes``, the length of each term."""
    names = [*_SETTINGS, *_LIDAR]
    if config.commands_rotors:
        names += ["physics", "airframe"]
    terms = [
        getattr(term, "__name__", type(term).__name__)
        for term in task_of(config).observations(config)
    ]
    layout = [pair for pair in zip([*terms, "observation_fn"], sizes, strict=True) if pair[1]]
    found = {name: getattr(config, name) for name in names} | {"observation": layout}
    return json.loads(json.dumps(found))  # as it will be read back


def observation_size(meaning: Meaning) -> int:
    """Return the length of the observation that a meaning describes."""
    terms = meaning["observation"]
    return terms[-1][1] if terms[-1][0] == "observation_fn" else sum(size for _, size in terms)


def _listed(terms: Any) -> str:
    return ", ".join(f"{name} ({size})" for name, size in terms)


def _explain(name: str, was: Any, now: Any) -> str:
    """Say what a policy was trained with, what it would get here, and what to do."""
    if name == "observation":
        return (
            f"was trained on observations of {_listed(was)}, and here they are {_listed(now)}. "
            "Fly it in the task that it was trained on."
        )
    typed = was if isinstance(was, str) else json.dumps(was, separators=(",", ":"))
    return (
        f"was trained with {name} = {was!r}, and this scenario has {now!r}, so its numbers mean "
        f"something else. Set that here too (--set {name}={typed}), or train it again."
    )


def check_meaning(path: PathLike, trained: Mapping[str, Any], here: Meaning, strict: bool) -> None:
    """Refuse a policy, or warn about it, if it was trained with another meaning than ``here``.

    A different ``action`` or ``dimensions`` is always refused, and so is any difference if the
    policy commands the rotors. Otherwise a different ``dt`` draws a warning, and the remaining
    differences are refused only if ``strict``. Settings that ``trained`` does not record are not
    compared, nor is a limit that does not scale the action.
    """
    on_rotors = "airframe" in here
    unused = set(_SCALES.values()) - {_SCALES.get(here["action"])}
    for name, now in here.items():
        if name in unused or (was := trained.get(name)) in (None, now):
            continue
        message = f"'{path}' {_explain(name, was, now)}"
        if name in ("dimensions", "action") or on_rotors or (strict and name != "dt"):
            raise InputError(message)
        warnings.warn(message, stacklevel=4)
