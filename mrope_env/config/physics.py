"""The part of a scenario that says how the drones move, and so how far they can stray."""

import math
from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from mrope_env.config.deviation import Conditions, deviation_terms
from mrope_env.config.tables import Randomization
from mrope_env.filters.core.validation import Settings


def worst(values: Mapping[str, Any], name: str) -> float:
    """Return a setting's greatest size, over the range that it may be drawn from."""
    return max(map(abs, getattr(values["randomize"], name, None) or [values[name]]))


def deviations(values: Mapping[str, Any]) -> dict[str, float]:
    """Return how far (m) each of a scenario's settings can take a body from its reference."""
    kinds = (values[name] for name in Conditions._fields[:4])
    return deviation_terms(Conditions(*kinds, *(worst(values, n) for n in Conditions._fields[4:])))


def deviation_bound(values: Mapping[str, Any]) -> float:
    """Return all of those together, rounded up to a centimetre (m). Noise adds in quadrature."""
    terms = deviations(values)
    total = math.hypot(terms.pop("position_noise"), sum(terms.values()))
    return math.ceil(100.0 * total - 1e-9) / 100.0


class PhysicsSettings(Settings):
    """The simulator, and what disturbs the drones."""

    physics: Literal["point_mass", "pybullet", "crazyflie"] = "point_mass"
    """point_mass; pybullet for gym-pybullet-drones; or crazyflie, the real closed loop."""
    airframe: Literal["2.1+", "brushless"] = "2.1+"
    """Which Crazyflie the crazyflie physics and the emulator model: 2.1+ or brushless."""
    latency: float = Field(0.02, ge=0.0, le=0.06)
    """How late setpoints and poses reach a drone, in the crazyflie physics (s)."""
    mass_error: float = Field(0.0, ge=-0.2, le=0.2)
    """By what share a drone is heavier than it is known to be, in the crazyflie physics."""
    altitude: float = Field(1.0, ge=0.3, le=30.0)
    """Height at which every drone flies (m). In 3D they start there, and may leave it."""
    simulate_downwash: bool = False
    """In PyBullet in 3D, a drone pushes down those below it, by the aviary's own model."""
    disturbance: float = Field(0.0, ge=0.0, le=10.0)
    """Largest gust, as an acceleration (m/s^2)."""
    position_noise: float = Field(0.0, ge=0.0, le=1.0)
    """Standard deviation of measured positions, on each axis (m)."""
    velocity_noise: float = Field(0.0, ge=0.0, le=1.0)
    """Standard deviation of measured velocities, on each axis (m/s)."""
    attitude_noise: float = Field(0.0, ge=0.0, le=1.0)
    """The same of attitudes, for the actions rates and motors (rad)."""
    rate_noise: float = Field(0.0, ge=0.0, le=10.0)
    """The same of body rates (rad/s)."""
    least_margin: float = Field(0.0, ge=0.0, le=2.0)
    """The least that tracking_margin comes to if it is not set (m). A lab's fleet may raise it."""

    randomize: Randomization = Randomization()
    """Ranges for domain randomization."""

    @model_validator(mode="after")
    def _check_physics(self) -> Self:
        of_model = "airframe", "latency", "mass_error"
        self.needs(self.physics == "crazyflie", "physics = 'crazyflie'", *of_model)
        return self
