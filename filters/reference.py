"""The reference: an exact double integrator that the guard acts on, and that bodies follow."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrope_env.filters.core.jit import Floats, kernel


@kernel
def _advance(periods: Floats, inputs: Floats, dt: float) -> None:
    """Shift the history (K, 3, M) back, and make the newest p + dt v + dt^2 u / 2, v + dt u, u."""
    for age in range(len(periods) - 1, 0, -1):
        for part in range(3):
            for i in range(len(inputs)):
                periods[age, part, i] = periods[age - 1, part, i]
    for i, u in enumerate(inputs):
        periods[0, 0, i] += dt * (periods[0, 1, i] + 0.5 * dt * u)
        periods[0, 1, i] += dt * u
        periods[0, 2, i] = u


class Reference:
    """Double integrators that hold one input through each period, with their recent history.

    Args:
        shape: The numbers of worlds, drones and axes.
        dt: The period (s).
        memory: How far back ``before_end`` must be able to look (s).
    """

    def __init__(self, shape: tuple[int, ...], dt: float, memory: float) -> None:
        self._dt = dt
        self._periods = np.zeros((math.ceil(memory / dt) + 1, 3, *shape))  # the newest first

    @property
    def positions(self) -> Floats:
        """(W, N, D) at the end of the last period (m): a view, which stays up to date."""
        return self._periods[0, 0]

    @property
    def velocities(self) -> Floats:
        """(W, N, D) at the end of the last period (m/s)."""
        return self._periods[0, 1]

    def place(self, where: Any, positions: Floats, velocities: Floats | float) -> None:
        """Set the state of the drones that ``where`` selects, with a history of coasting there."""
        for age, (p, v, u) in enumerate(self._periods):
            p[where], v[where], u[where] = positions - age * self._dt * velocities, velocities, 0.0

    def advance(self, inputs: Floats) -> None:
        """Fly ``inputs`` (W, N, D) for one period."""
        _advance(self._periods.reshape(len(self._periods), 3, -1), inputs.reshape(-1), self._dt)

    def before_end(self, seconds: ArrayLike) -> tuple[Floats, Floats, Floats]:
        """Return p, v and u, each (..., W, N, D), at times (...) before the last period's end."""
        age = np.maximum(np.ceil(np.divide(seconds, self._dt) - 1e-9) - 1, 0).astype(np.int64)
        left = (seconds - age * self._dt)[..., None, None, None]
        p, v, u = np.moveaxis(self._periods[age], -4, 0)
        return p - left * (v - 0.5 * left * u), v - left * u, u
