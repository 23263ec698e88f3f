"""A geometric tracking controller for a quadrotor, after Mellinger and Kumar (2011)."""

from typing import NamedTuple

from mrope_env.filters.core.jit import Floats, inner, kernel
from mrope_env.filters.core.vectors import Vec, clip, cross, dot, unit
from mrope_env.filters.quadrotor.body import body_axes

POSITION_GAIN = 25.0  # (1/s^2)
VELOCITY_GAIN = 9.0  # (1/s)
ATTITUDE_BANDWIDTH = 30.0  # (rad/s)
_ATTITUDE_DAMPING = 0.8


class XFrame(NamedTuple):
    """An X-frame with motors 0 to 3 at (+,-), (-,-), (-,+) and (+,+), in SI units."""

    mass: float
    gravity: float
    inertia: Vec
    arm: float  # from the centre to a motor, along each body axis
    drag_ratio: float  # a rotor's yaw torque over its thrust
    max_thrust: float  # of one rotor


@inner
def _torque(error: float, rate: float, inertia: float) -> float:
    return (
        -inertia * ATTITUDE_BANDWIDTH * (ATTITUDE_BANDWIDTH * error + 2 * _ATTITUDE_DAMPING * rate)
    )


@inner
def _through_rotors(thrust: float, torque: Vec, frame: XFrame, wrench: Floats) -> None:
    """Share the demand among the four rotors, limit each, and write what they give (4,)."""
    roll, pitch, yaw = torque[0] / frame.arm, torque[1] / frame.arm, torque[2] / frame.drag_ratio
    f0 = clip(0.25 * (thrust - roll - pitch - yaw), 0.0, frame.max_thrust)
    f1 = clip(0.25 * (thrust - roll + pitch + yaw), 0.0, frame.max_thrust)
    f2 = clip(0.25 * (thrust + roll + pitch - yaw), 0.0, frame.max_thrust)
    f3 = clip(0.25 * (thrust + roll - pitch + yaw), 0.0, frame.max_thrust)
    wrench[0] = f0 + f1 + f2 + f3
    wrench[1] = frame.arm * (-f0 - f1 + f2 + f3)
    wrench[2] = frame.arm * (-f0 + f1 + f2 - f3)
    wrench[3] = frame.drag_ratio * (-f0 + f1 - f2 + f3)


@kernel
def track(
    poses: Floats, twists: Floats, reference: Floats, t: float, frame: XFrame, wrenches: Floats
) -> None:
    """Compute each drone's thrust and torque, holding yaw at zero.

        a = a_ref + kp (p_ref - p) + kv (v_ref - v) + g e_z        thrust = m a . z_body
        e_R = (R_des' R - R' R_des)^vee / 2,  with z_des = a / |a|
        torque = -J (b^2 e_R + 2 zeta b omega)

    Args:
        poses: (N, 7) position (m) and quaternion x, y, z, w.
        twists: (N, 6) velocity (m/s) and angular velocity (rad/s), in the world frame.
        reference: (N, 3, 3) position, velocity and acceleration at the start of the step.
        t: Time since then (s).
        frame: The airframe.
        wrenches: (N, 4) receives thrust (N), and torque in the body frame (N m).
    """
    for drone in range(len(poses)):
        pose, twist, wanted = poses[drone], twists[drone], wrenches[drone]
        for axis in range(3):
            p, v, a = (
                reference[drone, 0, axis],
                reference[drone, 1, axis],
                reference[drone, 2, axis],
            )
            wanted[axis] = a + POSITION_GAIN * (p + t * (v + 0.5 * t * a) - pose[axis])
            wanted[axis] += VELOCITY_GAIN * (v + t * a - twist[axis])
        demand = (wanted[0], wanted[1], max(wanted[2] + frame.gravity, 0.2 * frame.gravity))
        x, y, z = body_axes((pose[3], pose[4], pose[5], pose[6]))
        z_des = unit(demand)
        y_des = unit(cross(z_des, (1.0, 0.0, 0.0)))
        x_des, omega = cross(y_des, z_des), (twist[3], twist[4], twist[5])
        torque = (
            _torque(0.5 * (dot(z_des, y) - dot(y_des, z)), dot(omega, x), frame.inertia[0]),
            _torque(0.5 * (dot(x_des, z) - dot(z_des, x)), dot(omega, y), frame.inertia[1]),
            _torque(0.5 * (dot(y_des, x) - dot(x_des, y)), dot(omega, z), frame.inertia[2]),
        )
        _through_rotors(frame.mass * dot(demand, z), torque, frame, wanted)
