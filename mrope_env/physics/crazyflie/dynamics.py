"""The firmware's Mellinger controller, and the body that it flies. Hats are estimates.

    F = m_set (a_ref + g e_z) + kp (p_ref - p^) + kd (v_ref - v^) + ki integral(p_ref - p^)
    thrust = gain F . b^                M = -2 kR (b^ - F / |F|) - kw omega - kd_omega omega'

b is the thrust's unit vector. The rotors follow both demands with a first-order lag, and

    b'' = agility M (x and y only)      m v' = thrust b - m g e_z - drag v + m gust

Yaw is held, so only an error in its estimate matters: that turns the tilt which the body takes up.
"""

import math

from mrope_env.filters.core.jit import Floats, inner, kernel
from mrope_env.filters.core.vectors import (
    Vec,
    add,
    along,
    at,
    clip,
    dot,
    norm,
    put,
    scale,
    sub,
    times,
    unit,
    within,
)
from mrope_env.physics.crazyflie.airframes import GRAVITY, Build
from mrope_env.physics.crazyflie.estimator import grow_doubt, predict, restart_estimate, take_pose
from mrope_env.physics.crazyflie.state import (
    BIAS,
    ESTIMATE,
    ESTIMATED_VELOCITY,
    INTEGRAL,
    POSITION,
    RATE,
    ROTORS,
    ROWS,
    SETPOINT,
    TILT,
    VELOCITY,
    row,
)

LONGEST_STEP = 0.005  # (s) the attitude loop rings at 32 rad/s
OFF, LEVEL, TRACK = range(3)  # the motors stop; only the height is held; the setpoint is flown
_INTEGRAL_RANGE = (2.0, 2.0, 0.4)  # (m s)
_MOST_MOMENT = 32000.0
_MOST_TILT = 0.95  # the sine of the tilt. The model cannot represent a body that turns over.
_UP = (0.0, 0.0, GRAVITY)


@inner
def _upright(tilt: Vec) -> Vec:
    """Return the unit vector whose x and y are the tilt, limited to what the model holds."""
    x, y = scale(_MOST_TILT / max(norm(tilt), _MOST_TILT), tilt)
    return x, y, math.sqrt(1.0 - x * x - y * y)


@inner
def _turn(a: Vec, cos: float, sin: float) -> Vec:
    return cos * a[0] - sin * a[1], sin * a[0] + cos * a[1]


@inner
def _force(state: Floats, build: Build, level: bool, h: float) -> Vec:
    """Return F (N), and add h (s) of the position error to the integral."""
    error = sub(row(state, SETPOINT), row(state, ESTIMATE))
    for axis in range(3):
        most = _INTEGRAL_RANGE[axis]
        state[INTEGRAL, axis] = clip(state[INTEGRAL, axis] + h * error[axis], -most, most)
    lag = sub(row(state, SETPOINT + 1), row(state, ESTIMATED_VELOCITY))
    feedback = add(times(build.kp, error), times(build.kd, lag))
    feedback = add(feedback, times(build.ki, row(state, INTEGRAL)))
    force = along(feedback, build.mass_setting, add(row(state, SETPOINT + 2), _UP))
    return (0.0, 0.0, force[2]) if level else force


@inner
def _demand(state: Floats, build: Build, believed: Vec, mode: int, h: float) -> Vec:
    """Return what the rotors are asked for, as the row ``ROTORS`` holds it."""
    if mode == OFF:
        put(state, INTEGRAL, (0.0, 0.0, 0.0))
        return 0.0, 0.0, 0.0
    force = _force(state, build, mode == LEVEL, h)
    thrust = clip(build.thrust_gain * dot(force, believed), 0.0, build.max_thrust)
    off_tilt = _turn(sub(believed, unit(force)), build.heading[0], build.heading[1])
    moment = along(scale(-2.0 * build.k_tilt, off_tilt), -build.k_rate, at(state, RATE))
    x, y = within(along(moment, -build.k_spin, at(state, ROTORS)), _MOST_MOMENT if thrust else 0.0)
    return build.agility * x, build.agility * y, thrust


@kernel
def advance(state: Floats, build: Build, gust: Vec, mode: int, floor: float, h: float) -> float:
    """Fly one drone for h (s), at most ``LONGEST_STEP``, in a gust (m/s^2) over a floor (m).

    Returns the upward acceleration (m/s^2) that its accelerometer measures.
    """
    tilt = at(state, TILT)
    seen = _turn(tilt, build.heading[0], -build.heading[1])
    believed = _upright(along(seen, 1.0 / GRAVITY, at(state, BIAS)))
    rotors, share = row(state, ROTORS), h / (build.rotor_lag + 0.5 * h)
    rotors = along(rotors, share, sub(_demand(state, build, believed, mode, h), rotors))
    rate = along(at(state, RATE), h, rotors[:2])
    direction, lift = _upright(along(tilt, h, rate)), rotors[2] / build.mass
    velocity = row(state, VELOCITY)
    felt = along(along(gust, lift, direction), -build.drag / build.mass, velocity)
    change, expected = scale(h, sub(felt, _UP)), sub(scale(dot(felt, direction), believed), _UP)
    if state[POSITION, 2] + h * (velocity[2] + change[2]) <= floor:  # it rests on the floor
        change, rate, direction = scale(-1.0, velocity), (0.0, 0.0), (0.0, 0.0, 1.0)
        state[POSITION, 2], expected = floor, add(scale(1.0 / h, change), row(state, BIAS))
    put(state, ROTORS, rotors)
    put(state, RATE, rate)
    put(state, TILT, direction[:2])
    put(state, VELOCITY, add(velocity, change))
    put(state, POSITION, along(row(state, POSITION), h, row(state, VELOCITY)))
    predict(state, expected, h)
    return expected[2]


@kernel
def hover(state: Floats, build: Build, setpoint: Vec, pose_period: float) -> None:
    """Set the state to a settled hover. With a wrong mass, the drone may sag a little."""
    for i in range(ROWS):
        put(state, i, (0.0, 0.0, 0.0))
    lacking = GRAVITY * (build.mass / build.thrust_gain - build.mass_setting)
    ki, most = build.ki[2], _INTEGRAL_RANGE[2]
    state[INTEGRAL, 2] = clip(lacking / ki, -most, most) if ki else 0.0
    position = sub(setpoint, (0.0, 0.0, (lacking - ki * state[INTEGRAL, 2]) / build.kp[2]))
    restart_estimate(state)
    put(state, SETPOINT, setpoint)
    put(state, POSITION, position)
    put(state, ESTIMATE, position)
    state[ROTORS, 2] = build.mass * GRAVITY
    for _ in range(int(3.0 / pose_period)):  # long enough for the covariance to settle
        grow_doubt(state, pose_period)
        take_pose(state, position, build.pose_error)
