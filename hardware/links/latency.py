"""Measuring how late a drone learns its own position, which is what makes it oscillate."""

import math
import statistics
from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mrope_env.filters.core.jit import Floats

_WRAP = 2**24 / 1000  # (s) a log's timestamp has 24 bits of milliseconds: 4 h 40 min
_DRIFT = 4e-5  # (s) of clock drift that is allowed for each report. At 0.1%, it is generous.
_SAMPLES = 5  # echoes whose median is taken, so that one hiccup of the host raises no alarm
_LONGEST_WAIT = 5.0  # (s) of a report in any queue

_SPAN = 0.08  # (s) to each side, over which a height's second difference is taken: two reports
# (s) The lags that are tried. A longer range needs older samples, so it shows a change later.
_LAGS, _ALL_LAGS = np.arange(-0.05, 0.3, 0.004), np.arange(-0.05, 0.8, 0.008)
_SHORT, _LONG = 20, 55  # reports in a quick fit, and in a precise one
_LEAST_MATCH = 0.8  # the least correlation of a usable fit
# A wave also matches itself one period later. So a fit is used only if every lag that is further
# from it than this (s) has at least twice its misfit.
_RIVAL = 0.2
_PRECISE = 0.007  # (s) the greatest standard error of a fit that is kept
_KEPT = 25  # fits whose median is taken
_ACCELEROMETER_AGE = 0.005  # (s) of a logged acceleration, which the firmware has filtered


class LatencyMeter:
    """Finds a link's latency from the round trips of echoes and the timestamps of reports.

    The drone's clock and ours differ by an unknown constant. So the timestamps show only how much
    slower the downlink is than at its best. At its best, the downlink is taken to need half of the
    quickest round trip. The uplink's latency is a round trip less those two times.

    Attributes:
        latency: The uplink's latency (s).
        down: The downlink's latency at its best (s).
        restarted: Whether the drone's clock has started again.
    """

    def __init__(self) -> None:
        self.latency, self.down, self.restarted = 0.0, math.inf, False
        self._mark: float | None = None  # arrival less timestamp, of the quickest report
        self._last = 0.0, 0.0  # a report's timestamp and arrival
        self._extra = 0.0
        self._up: deque[float] = deque([0.0], maxlen=_SAMPLES)

    def report(self, milliseconds: int, now: float) -> float:
        """Note a report's timestamp. Return when it would have arrived at the downlink's best."""
        stamp, (last, then) = milliseconds / 1000, self._last
        step = math.remainder(stamp - last, _WRAP)
        if self._mark is not None and not -1.0 < step < now - then + _LONGEST_WAIT:
            self._mark, self.restarted = None, True
        mark = now - stamp if self._mark is None else self._mark + _DRIFT
        extra = math.remainder(now - stamp - mark, _WRAP)
        self._mark, self._extra, self._last = mark + min(extra, 0.0), max(extra, 0.0), (stamp, now)
        return now - self._extra

    def echo(self, seconds: float) -> None:
        """Note a round trip."""
        self.down = min(self.down, 0.5 * seconds)
        self._up.append(seconds - self._extra - self.down)
        self.latency = max(statistics.median_low(self._up), 0.0)


def probe(seconds: float) -> float:
    """Return a wave of amplitude 1. It sweeps from 1.2 to 2.4 Hz and back, so periods differ."""
    return math.sin(math.tau * 1.8 * seconds + 1.5 * math.sin(math.tau * 0.4 * seconds))


class Fit(NamedTuple):
    """A lag, and its standard error (s)."""

    lag: float
    error: float


def fit_lag(
    felt: ArrayLike, heights: ArrayLike, count: int = _LONG, lags: Floats = _LAGS
) -> Fit | None:
    """Return by how long captured heights trail the accelerometer, if their motion shows it.

    No capture system tells Python how old a frame is. But the second difference of a drone's
    captured height is its upward acceleration, late. This finds the lag at which the two match
    best, over the last ``count`` reports. Both are given as rows of a time (s) and a value.
    """
    (times, values), (arrivals, z) = (np.reshape(rows, (-1, 2)).T for rows in (felt, heights))
    if min(len(times), len(arrivals)) < count:
        return None
    middles = times[1:-1]
    usable = np.abs(times[2:] - times[:-2] - _SPAN) < 0.25 * _SPAN
    usable &= middles + lags[-1] + _SPAN <= arrivals[-1]
    usable &= middles + lags[0] - _SPAN >= arrivals[0]
    if usable.sum() < count:
        return None
    # A second difference is the acceleration under a triangular window, so smooth it likewise.
    smooth = np.convolve(values, (0.25, 0.5, 0.25), "valid")[usable][-count:]
    grid = np.arange(arrivals[0], arrivals[-1], lags[1] - lags[0])
    before, at, after = (np.interp(grid + side, arrivals, z) for side in (-_SPAN, 0.0, _SPAN))
    second = (before - 2.0 * at + after) / _SPAN**2
    seen = np.interp(middles[usable][-count:] + lags[:, None], grid, second)
    misfits = (seen - smooth).var(axis=1) / (seen.var(axis=1) + smooth.var() + 1e-9)
    best = int(misfits.argmin())
    if not 0 < best < len(lags) - 1 or misfits[best] > 1.0 - _LEAST_MATCH:
        return None
    if (misfits[np.abs(lags - lags[best]) > _RIVAL] < 2.0 * misfits[best]).any():
        return None
    # Fit a parabola to the nearby misfits. Its minimum is the lag, and its curvature, which grows
    # with the drone's jerk, gives the error.
    near = np.abs(lags - lags[best]) < 0.05
    bend, slope, _ = np.polyfit(lags[near], misfits[near], 2)
    if bend <= 0.0 or not lags[near][0] < (lag := -0.5 * slope / bend) < lags[near][-1]:
        return None
    error = 1.5 * math.sqrt(misfits[best] / (count * bend))  # neighbouring samples share noise
    return Fit(_ACCELEROMETER_AGE + lag, error)


class CaptureMeter:
    """Estimates how far one drone's captured poses trail its accelerometer's reports.

    Attributes:
        lag: The estimate (s), or NaN until the drone has moved enough.
    """

    def __init__(self) -> None:
        self.lag = math.nan
        self._fits: deque[float] = deque(maxlen=_KEPT)

    def forget(self) -> None:
        """Measure afresh."""
        self.lag = math.nan
        self._fits.clear()

    def update(self, felt: ArrayLike, heights: ArrayLike) -> None:
        """Take the newest samples. A fit that is far from the present estimate replaces it."""
        known = 0.0 if math.isnan(self.lag) else self.lag
        precise, quick = fit_lag(felt, heights), None
        if known < _LAGS[-1]:  # a quick fit can make a long lag seem one period shorter
            quick = fit_lag(felt, heights, _SHORT) or fit_lag(felt, heights, _SHORT, _ALL_LAGS)
        for fit in filter(None, (quick, precise)):
            changed = abs(fit.lag - known) > 0.02 + 4.0 * fit.error
            if changed and fit.error < 0.2 * max(fit.lag, 0.07):
                self._fits.clear()
                self.lag = fit.lag
                return
        if precise is not None and precise.error < _PRECISE:
            self._fits.append(precise.lag)
            if len(self._fits) >= 3:
                self.lag = statistics.median(self._fits)
