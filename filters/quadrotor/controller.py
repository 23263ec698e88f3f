"""The controller that flies the shield's backup plan, for one body or for eight in lanes.

It is a cascade. ``pull`` turns the offset from the reference into an acceleration, ``aim`` turns
that into a lift and three body rates, and ``rate_loop`` turns those into four thrusts. Each stage
feeds back what the rotors give now, and so overdrives a rotor that lags. See ``tuning.py``.
"""

import math
from typing import NamedTuple

from mrope_env.filters.core.jit import inner
from mrope_env.filters.core.lanes import fma, where_positive
from mrope_env.filters.core.vectors import Vec, add, along, clip, dot, norm, scale, sub, times
from mrope_env.filters.quadrotor.body import Body, Four, Model, body_axes, gyroscopic

MAX_RATES = (2.0 * math.pi, 2.0 * math.pi, math.pi)  # (rad/s) limits on the commanded body rates
_LEAST_LIFT = 0.3  # least upward part of the wanted force, as a fraction of gravity
_STEEPEST = 1.0  # the tangent of the wanted force's greatest tilt


class Mixer(NamedTuple):
    """How the lift and the spin are shared among the rotors.

    A rotor's load is its thrust divided by its entry of ``shares``. That is the lift (m/s^2) which
    the drone would have if all four rotors had this load.
    """

    shares: Four  # each rotor's thrust (N) for a load of 1
    roll: Four  # each rotor's load for a spin of 1 rad/s^2 about x
    pitch: Four
    yaw: Four
    max_lift: float  # (m/s^2)
    yaw_per_load: float  # the spin about z (rad/s^2) that moves no load by more than 1


class Gains(NamedTuple):
    """The controller's constants, in SI units. A vector has an entry for each axis."""

    position: Vec  # (1/s^2)
    velocity: Vec  # (1/s)
    braking: Vec  # (1/s) feed-forward of the reference's velocity, exact while that brakes
    lift: float  # gain on the lift's error, which overdrives a lagging rotor
    tilt: float  # (1/s)
    rate: Vec  # (1/s)
    spin: Vec  # gain on the spin's error, for the same purpose
    mixer: Mixer


@inner
def pull(body: Body, p: Vec, v: Vec, gains: Gains) -> Vec:
    """Return kp (p - body.p) + kv (v - body.v) + kb v (m/s^2), for a reference on its backup."""
    feedback = add(times(gains.position, sub(p, body.p)), times(gains.velocity, sub(v, body.v)))
    return add(feedback, times(gains.braking, v))


@inner
def aim(body: Body, wanted: Vec, model: Model, gains: Gains) -> Four:
    """Return the lift (m/s^2) and the body rates (rad/s) that lead to an acceleration (m/s^2).

    The rates turn the body's z axis towards the force by the shortest way, and leave its heading.
    """
    up = max(wanted[2] + model.gravity, _LEAST_LIFT * model.gravity)
    sideways = scale(min(_STEEPEST * up / max(norm(wanted[:2]), 1e-6), 1.0), wanted[:2])
    force = sideways[0], sideways[1], up
    x, y, z = body_axes(body.q)
    turn, lift = gains.tilt / norm(force), dot(force, z)
    right, overturned = -dot(force, y), max(-lift, 0.0)
    right += where_positive(right, overturned, -overturned)  # on its back, it rolls over
    return (
        clip(fma(gains.lift, lift - body.lift, lift), 0.0, gains.mixer.max_lift),
        clip(turn * right, -MAX_RATES[0], MAX_RATES[0]),
        clip(turn * dot(force, x), -MAX_RATES[1], MAX_RATES[1]),
        0.0 * lift,
    )


@inner
def _mix(lift: float, spin: Vec, mixer: Mixer) -> Four:
    """Return thrusts (N) in range. Roll and pitch come first, then the lift, and last the yaw."""
    top = mixer.max_lift
    front = along(scale(spin[0], mixer.roll[:2]), spin[1], mixer.pitch[:2])
    back = along(scale(spin[0], mixer.roll[2:]), spin[1], mixer.pitch[2:])
    low = min(min(front[0], front[1]), min(back[0], back[1]))
    high = max(max(front[0], front[1]), max(back[0], back[1]))
    fits = top / max(high - low, top)
    lift = clip(lift, -fits * low, top - fits * high)
    spare = min(lift + fits * low, top - lift - fits * high) * mixer.yaw_per_load
    yaw = clip(spin[2], -spare, spare)
    front = along(along((lift, lift), fits, front), yaw, mixer.yaw[:2])
    back = along(along((lift, lift), fits, back), yaw, mixer.yaw[2:])
    return times(mixer.shares[:2], front) + times(mixer.shares[2:], back)


@inner
def rate_loop(body: Body, command: Four, model: Model, gains: Gains) -> Four:
    """Return the thrusts (N) for a lift (m/s^2) and three body rates (rad/s).

    spin = kr (rates - omega) + c - ks (body.spin - c), where c is the gyroscopic term.
    """
    coupled = gyroscopic(body.omega, model)
    held = sub(coupled, times(gains.spin, sub(body.spin, coupled)))
    return _mix(command[0], add(times(gains.rate, sub(command[1:], body.omega)), held), gains.mixer)
