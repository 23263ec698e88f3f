"""How far each back end's body can be from its reference, which the tracking margin must cover.

The figures for PyBullet and the Crazyflie lie just above the worst input that the limits allow, as
``benchmarks/worst_case.py`` finds it. They are fitted up to 3 m/s^2 and 2 m/s, and are not proofs.
"""

import math
from typing import NamedTuple

BANDWIDTH = 5.0  # (rad/s) of the point mass's loop, and PyBullet's: a gust w moves them by w / 25
# Standard deviations which a measured position passes in 1 of 3,000 steps, by the number of axes.
_NOISE = {2: 4.0, 3: 4.32}
_AIRFRAMES = {"2.1+": 1.0, "brushless": 1.15}  # the same gains hold a heavier body less tightly
_FULL_THRUST = {"2.1+": 15.09, "brushless": 18.43}  # (m/s^2) over the mass that the drone is told
MOST_CLIMB = 0.4  # share of the spare thrust. Past it, some inputs make a Crazyflie lose control.
# (m per m/s^2) The firmware's estimator is blind to wind. This covers 99.99% of the steps under
# our gusts. Ones that were timed to its resonance would need twice as much.
_CRAZYFLIE_GUST = 0.3
# (m^3/s^2) The aviary's downwash pushes a drone that is z below another by 2.81 / z^2. The lowest
# of a stack feels 1 + 1/4 + 1/9 + ... = pi^2 / 6 times that.
DOWNWASH = 2.81 * math.pi**2 / 6.0


class Conditions(NamedTuple):
    """What the deviation depends on, each at its worst, in SI units."""

    physics: str
    airframe: str
    dimensions: int
    simulate_downwash: bool
    max_acceleration: float
    max_speed: float
    disturbance: float
    position_noise: float
    latency: float
    mass_error: float  # its size
    drone_radius: float
    safety_margin: float
    downwash: float


def spare_thrust(airframe: str, mass_error: float, latency: float) -> float:
    """Return the upward acceleration (m/s^2) that a Crazyflie has, less what its latency wastes."""
    spare = _FULL_THRUST[airframe] / (1.0 + max(mass_error, 0.1)) - 9.81
    return spare / (1.0 + 20.0 * max(latency - 0.04, 0.0))


def _vertical_factor(c: Conditions) -> float:
    """Return by how much flying in 3D multiplies the deviation that the limits cause.

    A drone that sinks tilts further for the same level input. A Crazyflie's height also rings,
    and much more once its rotors saturate.
    """
    if c.dimensions == 2:
        return 1.0
    if c.physics == "pybullet":
        return 1.0 + 0.075 * c.max_acceleration**2
    share = c.max_acceleration / spare_thrust(c.airframe, c.mass_error, c.latency)
    return 1.05 + share + 7.0 * max(share - 0.31, 0.0) + 0.1 * max(c.max_speed - 1.0, 0.0)


def _by_downwash(c: Conditions, others: float) -> float:
    """Return how far (m) the downwash pushes a body down, if all else takes it ``others`` (m).

    That push e widens the margin and so the vertical gap z, which weakens the push. This solves
    e = DOWNWASH / (25 z^2) by bisection.
    """
    low, high = 0.0, 2.0
    for _ in range(20):
        push = 0.5 * (low + high)
        gap = c.downwash * (2.0 * (c.drone_radius + others + push) + c.safety_margin)
        low, high = (push, high) if push < DOWNWASH / (BANDWIDTH * gap) ** 2 else (low, push)
    return high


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
    by_input, by_speed = (_vertical_factor(c) * term for term in (by_input, by_speed))
    terms = {"max_acceleration": by_input, "max_speed": by_speed, "disturbance": by_gust}
    if c.simulate_downwash:
        terms["simulate_downwash"] = _by_downwash(c, sum(terms.values()))
    return terms | {"position_noise": _NOISE[c.dimensions] * c.position_noise}
