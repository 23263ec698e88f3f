"""A Crazyflie as its firmware sees it. The constants are those of its platform defaults."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from mrope_env.filters.quadrotor.airframe import CRAZYFLIES, Airframe

GRAVITY = 9.81  # (m/s^2)
FULL_SCALE = 65535.0  # the motor command that asks for a rotor's greatest thrust
STOCK_MASS_THRUST = 132000.0  # ctrlMel.massThrust: motor command for each newton of total thrust
MASS, THRUST_SCALE, POSE_ERROR = "ctrlMel.mass", "ctrlMel.massThrust", "locSrv.extPosStdDev"
STOCK_PARAMETERS = {  # the parameters that the model uses, besides MASS and THRUST_SCALE
    "ctrlMel.kp_xy": 0.4,  # (N/m)
    "ctrlMel.kp_z": 1.25,
    "ctrlMel.kd_xy": 0.2,  # (N s/m)
    "ctrlMel.kd_z": 0.4,
    "ctrlMel.ki_xy": 0.05,  # (N/(m s))
    "ctrlMel.ki_z": 0.05,
    "ctrlMel.kR_xy": 70000.0,
    "ctrlMel.kw_xy": 20000.0,
    "ctrlMel.kd_omega_rp": 200.0,
    POSE_ERROR: 0.01,  # (m)
}

FIRMWARE_MASSES = {CRAZYFLIES["2.1+"]: 0.029, CRAZYFLIES["brushless"]: 0.0393}  # ctrlMel.mass (kg)


def mass_thrust(max_thrust: float) -> float:
    """Return the ctrlMel.massThrust with which four such rotors (N) give the thrust asked for."""
    return FULL_SCALE / (4.0 * max_thrust)


class Build(NamedTuple):
    """One drone as it is and as its firmware believes it to be, in SI units."""

    mass: float
    mass_setting: float  # ctrlMel.mass
    thrust_gain: float  # thrust given, over thrust asked for
    max_thrust: float  # of all four rotors
    agility: float  # (rad/s^2) for each unit of the controller's moment
    rotor_lag: float
    drag: float  # (N s/m)
    pose_error: float  # locSrv.extPosStdDev
    kp: tuple[float, float, float]  # along x, y and z
    kd: tuple[float, float, float]
    ki: tuple[float, float, float]
    k_tilt: float
    k_rate: float
    k_spin: float
    heading: tuple[float, float] = (1.0, 0.0)  # cos and sin of the true yaw less the estimated


def make_build(frame: Airframe, parameters: Mapping[str, float] | None = None) -> Build:
    """Return a drone whose true mass equals its ctrlMel.mass, with some parameters changed.

    Unless ``parameters`` sets them, the mass and the scale of the thrust are right for the
    airframe.
    """
    right = {MASS: frame.mass, THRUST_SCALE: mass_thrust(frame.max_thrust)}
    values = STOCK_PARAMETERS | right | dict(parameters or {})
    per_count = frame.max_thrust / FULL_SCALE
    # The mixer gives each rotor half of the moment, on a lever of arm / sqrt(2).
    torque = 4 * 0.5 * per_count * (frame.arm or 0.0) / math.sqrt(2.0)

    def by_axis(gain: str) -> tuple[float, float, float]:
        level = values[f"ctrlMel.{gain}_xy"]
        return level, level, values[f"ctrlMel.{gain}_z"]

    return Build(
        mass=values[MASS],
        mass_setting=values[MASS],
        thrust_gain=values[THRUST_SCALE] / right[THRUST_SCALE],
        max_thrust=4.0 * frame.max_thrust,
        agility=torque / frame.inertia[0],
        rotor_lag=frame.rotor_lag,
        drag=frame.drag,
        pose_error=values[POSE_ERROR],
        kp=by_axis("kp"),
        kd=by_axis("kd"),
        ki=by_axis("ki"),
        k_tilt=values["ctrlMel.kR_xy"],
        k_rate=values["ctrlMel.kw_xy"],
        k_spin=values["ctrlMel.kd_omega_rp"],
    )
