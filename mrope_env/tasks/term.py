"""Terms, of which a task's observation and its reward are composed.

A user's term is a function of a ``WorldState``. A built-in one is compiled. Its first arguments
are the range of worlds and its own output, and the others name the attributes of ``Worlds`` that it
reads.
"""

import inspect
import operator
from collections.abc import Callable
from typing import Any

from mrope_env.config import Config
from mrope_env.filters.core.pipeline import Stage, stage


class Term:
    """A compiled term. ``size`` gives the number of its entries, and is None for a reward's."""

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
    """Compile a term that writes so many entries, to an array (W, N, size) of its own."""
    return lambda function: Term(function, size if callable(size) else lambda config: size)
