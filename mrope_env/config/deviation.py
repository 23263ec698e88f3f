"""How far each back end's body can be from its reference, which the tracking margin must cover.

The figures for PyBullet and the Crazyflie lie just above the worst input that the limits allow, as
``simulation/worst_case.py`` finds it. They are fitted up to 3 m/s^2 and 2 m/s, and are not proofs.
"""

import math
from typing import NamedTuple

# (rad/s) of the position loop of the point mass and of PyBullet. A gust w moves a body by w / 25.
BANDWIDTH = 5.0
# By the number of axes: position noise exceeds this many standard deviations in 1 of 3,000 steps.
_NOISE = {2: 4.0, 3: 4.32}
# A Crazyflie's deviation (m) is c0 + c1 a + c2 a^2 + c3 v, at the limits a and v.
_FITS = {"2.1+": (0.01, 0.0462, 0.0065, 0.0705), "brushless": (0.0065, 0.06, 0.0, 0.1195)}
# The fits allow for this latency (s) and mass error, so that a usual lab needs no wider margin.
USUAL_LATENCY, USUAL_MASS_ERROR = 0.04, 0.1
SETPOINT_RATE = 50.0  # (Hz)
_FULL_THRUST = {"2.1+": 15.09, "brushless": 18.43}  # (m/s^2) full thrust over the nominal mass
# In 3D, max_acceleration may use this share of the spare thrust. With more, some inputs make a
# Crazyflie lose control.
MOST_CLIMB = 0.4
# (m per m/s^2) The firmware's estimator is blind to wind. This covers 99.99% of the steps under
# our random gusts. Gusts that were timed to the drone's resonance would need twice as much.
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
    mass_error: float  # as an absolute value
    drone_radius: float
    safety_margin: float
    downwash: float
    dt: float


def ticks_per_period(dt: float, rate: float = SETPOINT_RATE) -> int:
    """Return how many setpoints go out in a control period: at least 30 in a second."""
    return max(math.floor(dt * rate + 1e-9), math.ceil(30.0 * dt - 1e-9))


def model_error(deviation: float) -> float:
    """Return how much further (m) a real Crazyflie may stray than its model does.

    In five recorded flights, the model's RMS error was 8 to 19% of the drone's own distance from
    its setpoints. In the four gentle ones it was 0.03 m on average.
    """
    return max(0.2 * deviation, 0.03)


def spare_thrust(airframe: str, mass_error: float, latency: float) -> float:
    """Return the upward acceleration (m/s^2) that a Crazyflie has, less what its latency wastes."""
    spare = _FULL_THRUST[airframe] / (1.0 + max(mass_error, USUAL_MASS_ERROR)) - 9.81
    return spare / (1.0 + 20.0 * max(latency - USUAL_LATENCY, 0.0))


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
    return 1.0 + share * (0.9 + 0.65 * c.max_speed)


def _loop_factor(c: Conditions) -> float:
    """Return the factor on a Crazyflie's deviation for an unusual latency, mass or period."""
    late, heavy = c.latency - USUAL_LATENCY, c.mass_error - USUAL_MASS_ERROR
    off_beat = abs(c.dt / ticks_per_period(c.dt) - 1.0 / SETPOINT_RATE)
    by_latency = 1.0 + (20.0 + 11.0 * c.max_acceleration) * max(late, 0.0)
    return by_latency * (1.0 + 3.0 * max(heavy, 0.0)) * (1.0 + 15.0 * off_beat)


def _by_downwash(c: Conditions, others: float) -> float:
    """Return how far (m) downwash pushes a body, if the other terms add up to ``others`` (m).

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
    """Return the parts (m) of the greatest deviation, by the cause of each."""
    a, v = c.max_acceleration, c.max_speed
    by_input, by_speed, by_gust = 0.0, 0.0, c.disturbance / BANDWIDTH**2
    if c.physics == "pybullet":
        by_input, by_speed = 0.016 * a, (0.005 + 0.002 * v) * v
    elif c.physics == "crazyflie":
        factor, (c0, c1, c2, c3) = _loop_factor(c), _FITS[c.airframe]
        by_input, by_speed = factor * (c0 + c1 * a + c2 * a * a), factor * c3 * v
        by_gust = factor * _CRAZYFLIE_GUST * c.disturbance
    by_input, by_speed = (_vertical_factor(c) * term for term in (by_input, by_speed))
    terms = {"max_acceleration": by_input, "max_speed": by_speed, "disturbance": by_gust}
    if c.physics == "crazyflie":
        terms["model_error"] = model_error(by_input + by_speed)
    if c.simulate_downwash:
        terms["simulate_downwash"] = _by_downwash(c, sum(terms.values()))
    return terms | {"position_noise": _NOISE[c.dimensions] * c.position_noise}
