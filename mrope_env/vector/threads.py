"""A pool of threads that survives a fork."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any


class Threads:
    """A forked child has none of its parent's threads, so it starts its own."""

    def __init__(self, count: int) -> None:
        self._count = max(count, 1)
        self._owner, self._pool = os.getpid(), ThreadPoolExecutor(self._count)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        """Start a call."""
        if self._owner != os.getpid():
            self._owner, self._pool = os.getpid(), ThreadPoolExecutor(self._count)
        return self._pool.submit(function, *arguments)

    def shutdown(self) -> None:
        """End the threads."""
        if self._owner == os.getpid():
            self._pool.shutdown()
