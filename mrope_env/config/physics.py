"""The part of a scenario that says how the drones move, and so how far they can stray."""

import math
from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from mrope_env.config.deviation import Conditions, deviation_terms
from mrope_env.config.tables import Randomization
from mrope_env.filters.core.validation import Settings


def worst(values: Mapping[str, Any], name: str) -> float:
    """Return a setting's largest absolute value, over its range if it is randomized."""
    return max(map(abs, getattr(values["randomize"], name, None) or [values[name]]))


def deviations(values: Mapping[str, Any]) -> dict[str, float]:
    """Return how far (m) each of a scenario's settings can take a body from its reference."""
    kinds = (values[name] for name in Conditions._fields[:4])
    return deviation_terms(Conditions(*kinds, *(worst(values, n) for n in Conditions._fields[4:])))


def deviation_bound(values: Mapping[str, Any]) -> float:
    """Return the total of ``deviations`` (m), rounded up to a centimetre.

    The term for sensor noise is added in quadrature.
    """
    terms = deviations(values)
    total = math.hypot(terms.pop("position_noise"), sum(terms.values()))
    return math.ceil(100.0 * total - 1e-9) / 100.0


class PhysicsSettings(Settings):
    """The simulator that moves the drones, and the gusts and noise that disturb them."""

    physics: Literal["point_mass", "pybullet", "crazyflie"] = "point_mass"
    """The simulator that moves the drones.

    - ``point_mass``: ideal drones, which only gusts push off their course. It is the fastest.
    - ``pybullet``: rigid bodies in gym-pybullet-drones. It needs the ``pybullet`` extra.
    - ``crazyflie``: a compiled model of a real Crazyflie, its firmware and its radio link.
    """
    airframe: Literal["2.1+", "brushless"] = "2.1+"
    """Which drone the ``crazyflie`` physics and the emulator model: ``2.1+`` for the Crazyflie
    2.1+, or ``brushless`` for the Crazyflie Brushless.
    """
    latency: float = Field(0.02, ge=0.0, le=0.06)
    """In the ``crazyflie`` physics, the time that a setpoint or a measured position takes to reach
    a drone by radio (s). It cannot be set when ``action`` is ``motors`` or ``rates``.
    """
    mass_error: float = Field(0.0, ge=-0.2, le=0.2)
    """In the ``crazyflie`` physics, how much heavier each drone is than its controller assumes, as
    a fraction. For example, 0.1 is 10% heavier and -0.1 is 10% lighter.
    """
    altitude: float = Field(1.0, ge=0.3, le=30.0)
    """The height at which every drone flies when ``dimensions`` is 2 (m). In 3D it is the height of
    starts and goals that have no z, and the height from which a target should be watched.
    """
    simulate_downwash: bool = False
    """Whether each drone's airflow pushes down the drones below it, by the model of
    gym-pybullet-drones. It needs the ``pybullet`` physics and three dimensions.
    """
    disturbance: float = Field(0.0, ge=0.0, le=10.0)
    """The strength of the strongest gust, as the acceleration that it gives a drone (m/s^2). Each
    drone has its own random gusts, which last about a second.
    """
    position_noise: float = Field(0.0, ge=0.0, le=1.0)
    """The standard deviation of the noise on each axis of a measured position (m)."""
    velocity_noise: float = Field(0.0, ge=0.0, le=1.0)
    """The standard deviation of the noise on each axis of a measured velocity (m/s)."""
    attitude_noise: float = Field(0.0, ge=0.0, le=1.0)
    """The standard deviation of the noise about each axis of a measured attitude (rad). It needs
    ``action`` to be ``motors`` or ``rates``.
    """
    rate_noise: float = Field(0.0, ge=0.0, le=10.0)
    """The standard deviation of the noise on each axis of a measured body rate (rad/s). It needs
    ``action`` to be ``motors`` or ``rates``.
    """
    least_margin: float = Field(0.0, ge=0.0, le=2.0)
    """A lower limit on the ``tracking_margin`` that is derived from the physics (m). It has no
    effect if you set ``tracking_margin`` yourself. The hardware environment raises this limit if
    the drones of its fleet need a wider margin.
    """

    randomize: Randomization = Randomization()
    """Ranges for domain randomization. Each entry is a range ``[low, high]`` for the setting of the
    same name. Every reset draws a new value uniformly from that range.
    """

    @model_validator(mode="after")
    def _check_physics(self) -> Self:
        of_model = "airframe", "latency", "mass_error"
        self.needs(self.physics == "crazyflie", "physics = 'crazyflie'", *of_model)
        return self
