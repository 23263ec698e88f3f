"""Noticing states that do not follow the filter's own answers, which voids its guarantee."""

import math
import warnings
from typing import Any

import numpy as np

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats, kernel
from mrope_env.filters.settings import FilterSettings

_HARMLESS = 0.05  # of safety_margin: the guard makes up for so small a slip in the next step
_FLOAT32 = 3e-7  # the relative error of a few roundings in single precision


@kernel
def _slips(p: Floats, v: Floats, expected: Floats) -> tuple[float, float]:
    """Return how far p and v (W, N, D) are from ``expected`` (2, W, N, D), beyond rounding.

    That is infinite for a state that is not finite. What is expected to be NaN is left out.
    """
    worst = (0.0, 0.0)
    for part, state in enumerate((p, v)):
        most = 0.0
        for i in np.ndindex(state.shape):
            slip = abs(state[i] - expected[part][i]) - _FLOAT32 * abs(state[i])
            most = math.inf if not math.isfinite(state[i]) else slip if slip > most else most
        worst = (worst[1], most)
    return worst


@kernel
def _predict(p: Floats, v: Floats, u: Floats, dt: float, expected: Floats) -> None:
    """Write p + dt v + (dt^2 / 2) u and v + dt u, each (W, N, D), to ``expected``."""
    for i in np.ndindex(p.shape):
        expected[0][i], expected[1][i] = p[i] + dt * (v[i] + 0.5 * dt * u[i]), v[i] + dt * u[i]


class DriftWatch:
    """Compares each state with the one that the last answer leads to.

    Attributes:
        on: Whether a slip draws a warning. The first one turns this off.
    """

    def __init__(self, settings: FilterSettings, on: bool) -> None:
        self.on = on
        self._dt, self._tau = settings.dt, settings.backup_time(settings.max_speed)
        self._harmless = _HARMLESS * settings.safety_margin
        self._expected = np.zeros((2, 0, 0, 0))

    def forget(self, worlds: Any, shape: tuple[int, ...]) -> None:
        """Expect nothing of some worlds, in a batch of shape (W, N, D)."""
        if self._expected.shape[1:] != shape:
            self._expected = np.zeros((2, *shape))
        self._expected[:, worlds] = np.nan

    def expect(self, positions: Floats, velocities: Floats, inputs: Floats) -> None:
        """Note a step's state and answer."""
        _predict(positions, velocities, inputs, self._dt, self._expected)

    def check(self, positions: Floats, velocities: Floats) -> None:
        """Refuse a state that is not finite, and warn of one that has slipped."""
        off_course, off_speed = _slips(positions, velocities, self._expected)
        if off_course + off_speed == math.inf:
            raise InputError(
                f"{'positions' if off_course == math.inf else 'velocities'} holds a NaN or an "
                "infinity. Pass the last known state, and mark the drones that lack a fresh one "
                "with `stale`."
            )
        if self.on and max(off_course, self._tau * off_speed) > self._harmless:
            self.on = False
            warnings.warn(
                f"This state is {off_course:.2g} m and {off_speed:.2g} m/s from where the filter's "
                "last accelerations lead a double integrator, so the guarantee does not hold. For "
                "bodies with lag, delay, drag or noise, use mrope_env.filters.GuardedReference. "
                "After moving drones yourself, call reset.",
                stacklevel=3,
            )
