"""Where a share of the worlds runs: in the caller's thread, in another, or in a subprocess.

Each kind takes a method call with ``send`` and answers with ``receive``, so that all the shares
work at the same time. The kernels release the GIL; PyBullet does not, so it needs processes.
"""

from collections.abc import Callable
from typing import Any

from mrope_env.remote import Remote
from mrope_env.vector.threads import Threads
from mrope_env.vector.worlds import Worlds

Call = tuple[str, tuple[Any, ...]]


def _answer(worlds: Worlds, call: Call) -> Any:
    try:
        return getattr(worlds, call[0])(*call[1])
    except Exception as error:  # the caller raises it, once every share has answered
        return error


class InlineWorker:
    """Does its work when asked for the answer."""

    def __init__(self, *arguments: Any, kind: Callable[..., Worlds] = Worlds) -> None:
        self.worlds = kind(*arguments)
        self._call: Call = ("", ())

    def send(self, call: Call) -> None:
        """Start a call."""
        self._call = call

    def receive(self) -> Any:
        """Return the call's result, or the exception that it raised."""
        return _answer(self.worlds, self._call)

    def close(self) -> None:
        """Release the worlds."""
        self.worlds.close()


class ThreadWorker(InlineWorker):
    """Works in whichever thread of a pool is free next."""

    def __init__(self, pool: Threads, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._pool = pool

    def send(self, call: Call) -> None:
        """Start a call."""
        self._future = self._pool.submit(_answer, self.worlds, call)

    def receive(self) -> Any:
        """Return the call's result, or the exception that it raised."""
        return self._future.result()


class ProcessWorker:
    """Works in a child process."""

    def __init__(self, *arguments: Any) -> None:
        self.remote = Remote("A simulation worker", Worlds, *arguments)
        self.receive, self.close = self.remote.receive, self.remote.close

    def send(self, call: Call) -> None:
        """Start a call."""
        self.remote.send(call[0], *call[1])
