"""The reference: an exact double integrator that the guard acts on, and that bodies follow."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrope_env.filters.core.jit import Floats


class Reference:
    """Holds one input through each period, and remembers the last few periods.

    Args:
        shape: (W, N, D).
        dt: The period (s).
        memory: How far back it can be asked (s).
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
        """Put the drones that ``where`` picks of (W, N) in a state, as if they coasted there."""
        for age, (p, v, u) in enumerate(self._periods):
            p[where], v[where], u[where] = positions - age * self._dt * velocities, velocities, 0.0

    def advance(self, inputs: Floats) -> None:
        """Fly ``inputs`` (W, N, D) for one period."""
        self._periods[1:] = self._periods[:-1]
        p, v, u = self._periods[0]
        p += self._dt * (v + 0.5 * self._dt * inputs)
        v += self._dt * inputs
        u[:] = inputs

    def before_end(self, seconds: ArrayLike) -> tuple[Floats, Floats, Floats]:
        """Return p, v and u, each (..., W, N, D), at times (...) before the last period's end."""
        age = np.maximum(np.ceil(np.divide(seconds, self._dt) - 1e-9) - 1, 0).astype(np.int64)
        left = (seconds - age * self._dt)[..., None, None, None]
        p, v, u = np.moveaxis(self._periods[age], -4, 0)
        return p - left * (v - 0.5 * left * u), v - left * u, u
