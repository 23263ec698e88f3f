"""A Crazyflie as its firmware sees it. The constants are those of its platform defaults."""

import math
from typing import NamedTuple

from mrope_env.filters.quadrotor.airframe import CRAZYFLIES, Airframe

GRAVITY = 9.81  # (m/s^2)
FULL_SCALE = 65535.0  # the motor command that asks for a rotor's greatest thrust
STOCK_MASS_THRUST = 132000.0  # ctrlMel.massThrust: motor command for each newton of total thrust
STOCK_POSE_ERROR = 0.01  # (m) locSrv.extPosStdDev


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
    heading: tuple[float, float] = (1.0, 0.0)  # cos and sin of the true yaw less the estimated


def make_build(frame: Airframe, setting: float | None = None, **changes: float) -> Build:
    """Return a drone that weighs what it is told, with ctrlMel.massThrust right or as given."""
    per_count = frame.max_thrust / FULL_SCALE
    # The mixer gives each rotor half of the moment, on a lever of arm / sqrt(2).
    torque = 4 * 0.5 * per_count * (frame.arm or 0.0) / math.sqrt(2.0)
    return Build(
        mass=frame.mass,
        mass_setting=frame.mass,
        thrust_gain=1.0 if setting is None else setting / mass_thrust(frame.max_thrust),
        max_thrust=4.0 * frame.max_thrust,
        agility=torque / frame.inertia[0],
        rotor_lag=frame.rotor_lag,
        drag=frame.drag,
        pose_error=STOCK_POSE_ERROR,
    )._replace(**changes)  # type: ignore[arg-type]
