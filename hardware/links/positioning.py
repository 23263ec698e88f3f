"""Judging a drone's own estimate of its position, and how far one that has lost it may be off."""

import math
from collections import deque

_STEADY_SPAN = 1e-3  # (m^2) the most that a steady variance varies in a second, as in cflib
_WORST_VARIANCE = 0.1  # (m^2) a bound is needed, since a variance at the firmware's cap is steady
_SAMPLES = 10
_GROWTH = 3.0  # times the usual variance. With no measurement, that takes about 0.2 s.
_CREEP = 1.02  # for each report: the usual variance may grow by 22% a second, across a room
# An estimator that gets no positions keeps part of the drag that it last met, as an error in its
# acceleration. In the model, that error is up to 0.26 m/s^2 for each m/s of speed.
_DRAG, _LEAST_BIAS = 0.35, 0.05  # (1/s), (m/s^2)


class VarianceWatch:
    """Follows the variance of an estimated position. Its size depends on the deck and the room.

    Attributes:
        lost: Whether it has grown well past what is usual for this drone.
    """

    def __init__(self) -> None:
        self._recent: deque[float] = deque(maxlen=_SAMPLES)
        self._usual, self.lost = math.inf, False

    def add(self, variance: float) -> None:
        """Take a report (m^2)."""
        self._recent.append(variance)
        self.lost = not variance <= min(_GROWTH * self._usual, _WORST_VARIANCE)
        if not self.lost:
            self._usual = min(self._usual * _CREEP, max(self._recent))

    @property
    def steady(self) -> bool:
        """Whether the estimator has converged."""
        recent = list(self._recent)
        settled = len(recent) == _SAMPLES and max(recent) - min(recent) < _STEADY_SPAN
        return settled and not self.lost


def blind_drift(speed: float, seconds: float) -> float:
    """Return how far (m) from its reference a drone may be, so long after its last pose."""
    return 0.5 * (_DRAG * speed + _LEAST_BIAS) * seconds**2
