"""Measuring how late packets reach a drone, which is what makes it oscillate."""

import math
import statistics
from collections import deque

_WRAP = 2**24 / 1000  # (s) a log's timestamp has 24 bits of milliseconds: 4 h 40 min
_DRIFT = 4e-5  # (s) for each report: 0.1%, which is more than two clocks drift apart
_SAMPLES = 5  # of which the median counts, so that a hiccup of the host's is no alarm


class LatencyMeter:
    """Joins the round trips of echoes with the timestamps of reports.

    The two clocks differ by an unknown constant, so reports show only by how much the downlink is
    slower than at its best. Take that, and half of the quickest round trip, off a round trip: what
    is left is the uplink's.
    """

    def __init__(self) -> None:
        self._mark: float | None = None  # arrival less timestamp, of the quickest report
        self._quickest = math.inf
        self._down: deque[float] = deque([0.0], maxlen=_SAMPLES)
        self._up: deque[float] = deque([0.0], maxlen=_SAMPLES)

    def report(self, milliseconds: int, now: float) -> None:
        """Note a report's timestamp, and when it arrived."""
        delay = now - milliseconds / 1000
        mark = delay if self._mark is None else self._mark + _DRIFT
        extra = math.remainder(delay - mark, _WRAP)
        self._mark = mark + min(extra, 0.0)
        self._down.append(max(extra, 0.0))

    def echo(self, seconds: float) -> None:
        """Note a round trip."""
        self._quickest = min(self._quickest, seconds)
        self._up.append(seconds - self._down[-1] - 0.5 * self._quickest)

    @property
    def latency(self) -> float:
        """The uplink's, or the downlink's extra if that is more, which shows sooner (s)."""
        return max(statistics.median_low(self._up), statistics.median_low(self._down))
