"""How far each back end's body can be from its reference, which the tracking margin must cover.

The figures for PyBullet and the Crazyflie lie just above the worst input that the limits allow, as
``benchmarks/worst_case.py`` finds it. They are fitted up to 3 m/s^2 and 2 m/s, and are not proofs.
"""

from typing import NamedTuple

BANDWIDTH = 5.0  # (rad/s) of the point mass's loop, and PyBullet's: a gust w moves them by w / 25
_NOISE = 4.0  # standard deviations, which a measured position passes in 1 of 3,000 steps
_AIRFRAMES = {"2.1+": 1.0, "brushless": 1.15}  # the same gains hold a heavier body less tightly
# (m per m/s^2) The firmware's estimator is blind to wind. This covers 99.99% of the steps under
# our gusts. Ones that were timed to its resonance would need twice as much.
_CRAZYFLIE_GUST = 0.3


class Conditions(NamedTuple):
    """What the deviation depends on, each at its worst, in SI units."""

    physics: str
    airframe: str
    max_acceleration: float
    max_speed: float
    disturbance: float
    position_noise: float
    latency: float
    mass_error: float  # its size


def deviation_terms(c: Conditions) -> dict[str, float]:
    """Return the parts (m) of the greatest deviation, by the setting behind each."""
    a, v = c.max_acceleration, c.max_speed
    by_input, by_speed, by_gust = 0.0, 0.0, c.disturbance / BANDWIDTH**2
    if c.physics == "pybullet":
        by_input, by_speed = 0.016 * a, (0.005 + 0.002 * v) * v
    elif c.physics == "crazyflie":
        # Always allow for 40 ms and 10% of mass, so that the lab needs no other margin.
        factor = _AIRFRAMES[c.airframe] * (1.0 + 35.0 * max(c.latency - 0.04, 0.0))
        factor *= 1.0 + 3.0 * max(c.mass_error - 0.1, 0.0)
        by_input, by_speed = factor * (0.12 + 0.007 * a) * a, factor * 0.055 * v
        by_gust = factor * _CRAZYFLIE_GUST * c.disturbance
    return {
        "max_acceleration": by_input,
        "max_speed": by_speed,
        "disturbance": by_gust,
        "position_noise": _NOISE * c.position_noise,
    }
