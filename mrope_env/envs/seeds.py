"""Keeping evaluations and resumed runs off the missions that a policy was trained on."""

import inspect
import warnings
import weakref
import zlib
from typing import Any

from mrope_env.config.tuning import LAYOUT
from mrope_env.simulation.simulation import as_seed

_seeded: weakref.WeakKeyDictionary[Any, range] = weakref.WeakKeyDictionary()


def seeds_for(env: Any, seed: Any, allow_replay: bool = False) -> range:
    """Return seed + k for each world k, and warn if another open batch flies those missions.

    With ``allow_replay``, a batch that has just the same seeds is taken to be a deliberate replay.
    """
    first = as_seed(seed) or 0
    seeds = _seeded[env] = range(first, first + env.simulation.shape[0])
    for other, taken in list(_seeded.items()):
        shared = max(seeds.start, taken.start) < min(seeds.stop, taken.stop)
        if other is env or other._closed or not shared or (allow_replay and taken == seeds):
            continue
        if all(getattr(env.config, name) == getattr(other.config, name) for name in LAYOUT):
            warnings.warn(
                f"The seeds {seeds.start} to {seeds[-1]} repeat missions of another open batch, "
                f"which has {taken.start} to {taken[-1]}. To evaluate on new missions, use a seed "
                f"of {taken.stop} or more.",
                stacklevel=3,
            )
            break
    return seeds


def apart(seed: int, purpose: str) -> int:
    """Return a first seed for some purpose, far from the given one and from those of others."""
    return seed + ((1 + zlib.crc32(purpose.encode())) << 64)


def is_apart(seed: int) -> bool:
    """Say whether a seed came from ``apart``."""
    return seed >= 1 << 64


def calling(kind: type) -> Any:
    """Return the nearest object of class ``kind`` that has a method on the call stack, if any.

    A library seeds the environment of a resumed run as it did for the first run, and does not say
    that it is resuming. Its own object is the only place to find that out.
    """
    frame = inspect.currentframe()
    while frame is not None and not isinstance(frame.f_locals.get("self"), kind):
        frame = frame.f_back
    return frame and frame.f_locals["self"]
