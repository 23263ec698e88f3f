"""The clocks that the pilot, the supervisor and the emulator run on: real or simulated."""

import heapq
import itertools
import threading
import time
from collections.abc import Callable
from typing import Any

_MOST_CATCH_UP = 0.5  # (s)
_POLL = 0.01  # (s)


class Clock:
    """The real clock.

    Attributes:
        lock: It is held while a repeated action runs. Hold it to use any data of that action.
    """

    def __init__(self) -> None:
        self.lock = threading.Condition()

    def time(self) -> float:
        """Return the time (s), from an arbitrary start."""
        return time.monotonic()

    def sleep(self, seconds: float) -> None:
        """Let some time pass."""
        time.sleep(max(seconds, 0.0))

    def repeat(self, interval: float, action: Callable[[], bool]) -> None:
        """Call an action at every interval (s), in the background, until it returns False."""

        def run() -> None:
            due, going_on = self.time(), True
            while going_on:
                due = max(due + interval, self.time() - _MOST_CATCH_UP)
                self.sleep(due - self.time())
                with self.lock:
                    going_on = action()
                    self.lock.notify_all()

        threading.Thread(target=run, daemon=True).start()

    def wait_until(self, condition: Callable[[], object], timeout: float) -> bool:
        """Wait for a condition, which is tested under the lock. Say whether it came in time."""
        deadline = self.time() + timeout
        with self.lock:
            while not condition():
                if self.time() > deadline:
                    return False
                self._pause()
        return True

    def _pause(self) -> None:
        self.lock.wait(2.0 * _POLL)


class SimulatedClock(Clock):
    """A clock that advances only during ``sleep`` and ``wait_until``, and then as fast as it can.

    The waiting thread runs every action that falls due, in order, so a run repeats exactly.
    """

    def __init__(self) -> None:
        super().__init__()
        self._now, self._order = 0.0, itertools.count()
        self._due: list[tuple[float, int, Callable[..., Any], tuple[Any, ...]]] = []

    def time(self) -> float:
        """Return the time (s) since the clock was made."""
        return self._now

    def call_later(self, delay: float, action: Callable[..., Any], *arguments: Any) -> None:
        """Call an action after a delay (s), as asyncio's loop does."""
        heapq.heappush(self._due, (self._now + delay, next(self._order), action, arguments))

    def sleep(self, seconds: float) -> None:
        """Run all that falls due in this time."""
        with self.lock:
            end = self._now + max(seconds, 0.0)
            while self._due and self._due[0][0] <= end:
                self._now, _, action, arguments = heapq.heappop(self._due)
                action(*arguments)
            self._now = end

    def repeat(self, interval: float, action: Callable[[], bool]) -> None:
        """Call an action at every interval (s), until it returns False."""
        self.call_later(interval, lambda: action() and self.repeat(interval, action))  # type: ignore[func-returns-value]

    def _pause(self) -> None:
        self.sleep(_POLL)
