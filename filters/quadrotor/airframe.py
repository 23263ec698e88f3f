"""A quadrotor as its user describes it, and the Crazyflies that we know."""

import math
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.validation import Settings

Positive = Annotated[float, Field(gt=0.0)]
Place = tuple[float, float]
Sign = Literal[-1, 1]

MAX_TILT = math.pi / 4.0  # (rad)
X_FRAME = np.array([[1.0, -1.0], [-1.0, -1.0], [-1.0, 1.0], [1.0, 1.0]]) / math.sqrt(2.0)


class Airframe(Settings):
    """The physical description of a quadrotor, in SI units, from which ``Shield`` builds its model.

    The body's frame has its origin at the centre of mass, with x forward, y to the left, and z
    along the thrust. Pass the fields as keywords, and give either ``arm`` or ``rotor_positions``.

    Raises:
        InputError: If both or neither of ``arm`` and ``rotor_positions`` are given, if the rotors
            cannot hold the body level, or if they are too weak to hover.
    """

    mass: Positive
    """The mass of the whole drone (kg)."""
    inertia: tuple[Positive, Positive, Positive]
    """The moments of inertia about the body's x, y and z axes (kg m^2)."""
    max_thrust: Positive
    """The greatest thrust of one rotor (N)."""
    arm: Positive | None = None
    """The distance from the centre to each rotor of an X-frame (m).

    The rotors are numbered as on a Crazyflie: front right, back right, back left and front left.
    """
    rotor_positions: tuple[Place, Place, Place, Place] | None = None
    """The x and y of each rotor in the body's frame, for a frame of any other shape (m)."""
    torque_ratio: Positive
    """A rotor's torque about the body's z axis, divided by its thrust (m)."""
    torque_signs: tuple[Sign, Sign, Sign, Sign] = (-1, 1, -1, 1)
    """The sign of each rotor's torque on the body: 1 turns it anticlockwise, seen from above."""
    rotor_lag: float = Field(0.0, ge=0.0, le=1.0)
    """Time constant with which a rotor's thrust follows its command (s)."""
    drag: float = Field(0.0, ge=0.0)
    """The linear drag coefficient: the force against the motion for each m/s of speed (N s/m)."""
    gravity: Positive = 9.81
    """The acceleration of gravity (m/s^2)."""

    @property
    def rotors(self) -> Floats:
        """(4, 2) the x and y of each rotor (m)."""
        return np.array(self.rotor_positions) if self.arm is None else self.arm * X_FRAME

    @property
    def effects(self) -> Floats:
        """(4, 4) the accelerations that one newton of each rotor's thrust causes.

        Each column is a rotor. The rows are the acceleration along the body's z axis (m/s^2), and
        the angular accelerations about its x, y and z axes (rad/s^2).
        """
        x, y = self.rotors.T
        wrench = np.array([np.ones(4), y, -x, self.torque_ratio * np.array(self.torque_signs)])
        return wrench / np.array([self.mass, *self.inertia])[:, None]

    @property
    def shares(self) -> Floats:
        """(4,) each rotor's thrust (N) for 1 m/s^2 along the body's z axis, with no torque."""
        return np.linalg.inv(self.effects)[:, 0].astype(np.float64)

    @property
    def max_lift(self) -> float:
        """The greatest total thrust with no torque, divided by the mass (m/s^2)."""
        return self.max_thrust / float(self.shares.max())

    @model_validator(mode="after")
    def _check_flight(self) -> Self:
        if (self.arm is None) == (self.rotor_positions is None):
            raise InputError("Give either arm, for an X-frame, or rotor_positions.")
        rows = self.effects / np.abs(self.effects).max(axis=1, keepdims=True).clip(1e-300)
        if np.linalg.cond(rows) > 1e3 or self.shares.min() <= 0.0:
            raise InputError(
                "These rotors cannot hold the body level. rotor_positions must surround the centre "
                "of mass, and torque_signs must alternate from each rotor to the next one round."
            )
        if self.max_lift <= self.gravity:
            raise InputError(
                f"This airframe is too weak to hover: at {self.mass:g} kg a rotor must give "
                f"{self.gravity * self.shares.max():.3g} N, and max_thrust is "
                f"{self.max_thrust:g} N. Check that both are in SI units."
            )
        return self


class Errors(NamedTuple):
    """How wrong the model and the sensors may be. ``ShieldSettings`` explains each."""

    mass_error: float = 0.0
    disturbance: float = 0.0
    position_noise: float = 0.0
    velocity_noise: float = 0.0
    attitude_noise: float = 0.0
    rate_noise: float = 0.0


class Craft(NamedTuple):
    """What the shield is told of the drones."""

    airframe: Airframe
    errors: Errors
    rates: bool  # whether a command is a lift and three body rates, and not four thrusts
    max_tilt: float = MAX_TILT  # (rad) the greatest tilt that a plan may reach


# Mass, inertia, torque, rotor lag and drag are those that utiasDSL/drone-models identified. The arm
# and the greatest thrust are the firmware's, from its platform defaults. None is fitted by us.
CRAZYFLIES = {
    "2.1+": Airframe(
        mass=0.0318,
        inertia=(16.8e-6, 16.8e-6, 29.8e-6),
        max_thrust=0.12,
        arm=0.046,
        torque_ratio=0.0070,
        rotor_lag=0.13,
        drag=0.0135,
    ),
    "brushless": Airframe(
        mass=0.0434,
        inertia=(25.0e-6, 28.0e-6, 49.0e-6),
        max_thrust=0.2,
        arm=0.050,
        torque_ratio=0.0061,
        rotor_lag=0.065,
        drag=0.0215,
    ),
}
