"""The setpoints that a Crazyflie is sent for a reference whose input jumps at every period.

The drone takes about 0.14 s to tilt, and it rings at 0.7 Hz. So it is sent a moving average of the
reference, and its acceleration is led by the jerk:

    p_set = mean of p over the last WINDOW      v_set = p_set'      a_set = p_set'' + LEAD p_set'''

The body then follows the reference of ``DELAY`` ago. That costs no safety, since all drones fly the
same safe motion equally late.

All of this is linear in the reference's *past*: its position and velocity at the end of the running
period, and then its last K inputs, the newest first. The functions here return weights on those
2 + K rows. The physics and the pilot apply the same ones.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from mrope_env.filters.core.jit import Floats

WINDOW, LEAD, DELAY = 0.2, 0.08, 0.12  # (s)
MEMORY = 0.4  # (s) before the running period, for which the past is kept


def past_length(dt: float) -> int:
    """Return 2 + K for a period (s)."""
    return 3 + math.ceil(MEMORY / dt - 1e-9)


def pulses(order: int, times: ArrayLike, dt: float, count: int) -> Floats:
    """Return (..., count) the integrals of this order, at times (...), of pulses that last dt.

    Pulse k is 1 from k dt to (k + 1) dt.
    """
    ramps = np.subtract.outer(times, dt * np.arange(count + 1)).clip(0.0) ** order
    return -np.diff(ramps) / math.factorial(order)


def _integral(order: int, ages: Floats, dt: float) -> Floats:
    """Return weights (..., 2 + K) that give a quantity at some ages (s) before the period's end.

    The quantity is -v for order 1, p for order 2, and the integral of p over the age for order 3.
    """
    powers = [0.0 * ages, 1.0 + 0.0 * ages, ages, 0.5 * ages**2]
    state = np.stack([powers[order - 1], -powers[order]], axis=-1)
    return np.concatenate([state, pulses(order, ages, dt, past_length(dt) - 2)], axis=-1)


def reference_weights(ages: ArrayLike, dt: float) -> Floats:
    """Return (..., 2, 2 + K) for the position and the velocity, at ages (s) before the end."""
    ages = np.asarray(ages, dtype=np.float64)
    return np.stack([_integral(2, ages, dt), -_integral(1, ages, dt)], axis=-2)


def lag_weights(dt: float) -> Floats:
    """Return (2, 2 + K) for how far a body that follows exactly is behind, in p and in v."""
    return reference_weights(0.0, dt) - reference_weights(DELAY, dt)


def setpoint_weights(dt: float, ticks: int) -> Floats:
    """Return (ticks, 3, 2 + K) for the position, velocity and acceleration of each setpoint.

    The firmware holds a setpoint until the next, so each is for the middle of its tick.
    """

    def mean(order: int, ages: Floats) -> Floats:
        return (_integral(order, ages + WINDOW, dt) - _integral(order, ages, dt)) / WINDOW

    edges = np.linspace(dt, 0.0, ticks + 1)
    middles, jerks = edges[1:] + 0.5 * dt / ticks, np.diff(mean(1, edges), axis=0) * ticks / dt
    return np.stack([mean(3, middles), -mean(2, middles), mean(1, middles) + LEAD * jerks], axis=1)
