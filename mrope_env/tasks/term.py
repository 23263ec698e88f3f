"""The class of the built-in terms, of which a task's observation and reward are composed.

A user's term is a plain function of a ``WorldState``. A built-in term is a compiled stage. Its
first argument is the range of worlds, and its second is its output array or its reward's weight.
Each further argument is the attribute of ``Worlds`` that has the same name.
"""

import inspect
import operator
from collections.abc import Callable
from typing import Any

from mrope_env.config import Config
from mrope_env.filters.core.pipeline import Stage, stage


class Term:
    """A compiled term. ``size`` returns its length for a config, and is None for a reward term."""

    def __init__(self, function: Any, size: Callable[[Config], int] | None = None) -> None:
        self.size, self.__doc__, self.__name__ = size, function.__doc__, function.__name__
        self.__module__ = function.__module__
        self._read = operator.attrgetter(*list(inspect.signature(function).parameters)[2:])
        self._stage = stage(function)

    def __repr__(self) -> str:
        return f"terms.{self.__name__}"

    def __reduce__(self) -> str:
        return self.__name__

    def stage(self, own: Any, worlds: Any) -> Stage:
        """Return its stage, given the entries that it writes or the weight of its reward."""
        return self._stage(own, *self._read(worlds))


def observation(size: int | Callable[[Config], int]) -> Callable[[Any], Term]:
    """Return a decorator for a term that writes ``size`` entries to an array (W, N, size)."""
    return lambda function: Term(function, size if callable(size) else lambda config: size)
