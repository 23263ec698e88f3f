"""Calling a user's reward and observation functions, and checking what they return."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.validation import as_floats
from mrope_env.task.views import WorldState

Function = Callable[[WorldState], Any]


def _checked(name: str, result: Any, fits: Callable[[tuple[int, ...]], bool], form: str) -> NDArray:
    if not (isinstance(result, np.ndarray) and result.dtype.kind in "fiub"):
        result = as_floats(f"What {name} returns", result)
    if not fits(result.shape):
        raise InputError(f"{name} must return shape {form}, got {result.shape}.")
    if not np.isfinite(result).all():
        raise InputError(
            f"{name} returned a NaN or an infinity. Look for a division by zero, and for the spare "
            "rows of state.trees, whose radius is -inf."
        )
    return result


def rewards_from(function: Function, state: WorldState) -> NDArray:
    """Return the function's rewards: (W, N), or (W, 1) if it gave one for each team."""
    shape = state.rewards.shape
    form = f"(worlds, drones) = {shape}, or (worlds,) for the team"
    rewards = _checked("reward_fn", function(state), lambda s: s in (shape, shape[:1]), form)
    return rewards.reshape(len(rewards), -1)


def observations_from(function: Function, state: WorldState, size: int | None) -> NDArray:
    """Return the function's observations (W, N, size). The first call, with None, sets the size."""
    shape = state.rewards.shape

    def fits(found: tuple[int, ...]) -> bool:
        return len(found) == 3 and found == (*shape, size or max(found[2], 1))

    form = f"(worlds, drones, size) = ({shape[0]}, {shape[1]}, {size or 'size'})"
    return _checked("observation_fn", function(state), fits, form)
