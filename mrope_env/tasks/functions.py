"""Calling a user's functions of the state, and checking what they return."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrope_env.config import Config
from mrope_env.files.callables import import_callable
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.pipeline import Stage
from mrope_env.filters.core.validation import as_floats
from mrope_env.tasks import task_of
from mrope_env.tasks.term import Term
from mrope_env.tasks.views import WorldState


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


class Function(NamedTuple):
    """A user's function, and what to call it in an error."""

    name: str
    call: Callable[[WorldState], Any]

    def array(self, state: WorldState, shape: tuple[int, ...]) -> NDArray:
        """Return its result, which has exactly this shape."""
        return _checked(self.name, self.call(state), shape.__eq__, str(shape))

    def rewards(self, state: WorldState) -> NDArray:
        """Return its rewards: (W, N), or (W, 1) if it gave one for each team."""
        shape = state.rewards.shape
        form = f"(worlds, drones) = {shape}, or (worlds,) for the team"
        rewards = _checked(self.name, self.call(state), lambda s: s in (shape, shape[:1]), form)
        return rewards.reshape(len(rewards), -1)

    def observations(self, state: WorldState, size: int | None = None) -> NDArray:
        """Return its observations (W, N, size). With no size, any will do."""
        shape = state.rewards.shape

        def fits(found: tuple[int, ...]) -> bool:
            return len(found) == 3 and found == (*shape, size or max(found[2], 1))

        form = f"(worlds, drones, size) = ({shape[0]}, {shape[1]}, {size or 'size'})"
        return _checked(self.name, self.call(state), fits, form)


def given(config: Config, name: str) -> Function | None:
    """Return the function that a setting holds or names, if any."""
    value = getattr(config, name)
    return None if value is None else Function(name, import_callable(name, value))


def as_term(term: Any, of_reward: bool) -> Term | Function:
    """Return a built-in term as it is, wrap a user's function, and refuse anything else."""
    if isinstance(term, Term) and (term.size is None) == of_reward:
        return term
    if not callable(term):
        raise InputError(
            f"{term!r} is no term of {'a reward' if of_reward else 'an observation'}. Give a "
            "built-in one of that kind, or a function of the state."
        )
    return Function(f"The term {getattr(term, '__name__', term)}", term)


class Terms:
    """A task's terms and the user's functions, sorted by how they are called.

    Args:
        config: The scenario.
        sizes: The length of each observation term, and then of ``observation_fn``'s result.
        out: (W, N, size) receives the task's observations.

    Attributes:
        observations: The user's observation terms, each with its slice of ``out``.
        rewards: The user's reward terms, each with its weight.
    """

    def __init__(self, config: Config, sizes: Sequence[int], out: NDArray[np.float32]) -> None:
        task, ends = task_of(config), np.cumsum(sizes)
        listed = zip(task.observations(config), sizes, ends, strict=False)
        observed = [
            (as_term(t, False), out[..., end - size : end]) for t, size, end in listed if size
        ]
        rewarded = [(as_term(t, True), float(w)) for t, w in task.rewards(config).items() if w]
        if not np.isfinite([weight for _, weight in rewarded]).all():
            raise InputError("A weight of the task's reward is not finite. Give a number.")
        self._compiled, self._grid = (_only(Term, observed), _only(Term, observed + rewarded)), None
        self.observations, self.rewards = _only(Function, observed), _only(Function, rewarded)
        self.reward_fn = given(config, "reward_fn")
        self.observation_fn = given(config, "observation_fn") if sizes[-1] else None
        own = self.observations, self.rewards, self.reward_fn, self.observation_fn, task.success
        self.calls_python = any(own)

    def stages(self, worlds: Any) -> list[list[Stage]]:
        """Return the built-in terms' stages: those after a reset, and those after a step."""
        if worlds.grid is not self._grid:  # the terms' other inputs are never replaced
            self._stages = [[t.stage(own, worlds) for t, own in each] for each in self._compiled]
            self._grid = worlds.grid
        return self._stages


def _only(kind: type, pairs: list[Any]) -> list[Any]:
    return [pair for pair in pairs if isinstance(pair[0], kind)]
