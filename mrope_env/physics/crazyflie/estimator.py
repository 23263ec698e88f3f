"""The firmware's Kalman filter, axis by axis: position p, velocity v, and a bias b.

    p' = v        v' = a + b        b' = 0        y = p

In flight it reads the accelerometer along the thrust only, and so misses drag and wind from the
side. It puts those down to an error in tilt, which is b. It takes each pose to be new, however
late it comes. The noise densities are the firmware's: (noise x 1 ms)^2 is added every millisecond.
"""

from mrope_env.filters.core.jit import Floats, inner, kernel
from mrope_env.filters.core.vectors import Vec, along, put
from mrope_env.physics.crazyflie.airframes import GRAVITY
from mrope_env.physics.crazyflie.state import (
    BIAS,
    ESTIMATE,
    ESTIMATED_VELOCITY,
    HEIGHT_SPREAD,
    SPREAD,
    row,
)

_LEVEL_NOISE, _HEIGHT_NOISE = 0.5**2 * 1e-3, 1.0**2 * 1e-3  # (m^2/s^3) on v
_BIAS_NOISE = (0.1 * GRAVITY) ** 2 * 1e-3  # (m^2/s^5) from the gyroscope's 0.1 rad/s
_FLOOR = 1e-6  # the firmware's least variance of any state


@kernel
def restart_estimate(state: Floats) -> None:
    """Forget the position, as kalman.resetEstimation does."""
    for i in (ESTIMATE, ESTIMATED_VELOCITY, BIAS):
        put(state, i, (0.0, 0.0, 0.0))
    put(state, SPREAD, (100.0, 0.0, 0.0))
    put(state, SPREAD + 1, (1e-4, 0.0, 1e-4 * GRAVITY**2))
    put(state, HEIGHT_SPREAD, (1.0, 0.0, 0.0))
    put(state, HEIGHT_SPREAD + 1, (1e-4, 0.0, 0.0))


@inner
def predict(state: Floats, acceleration: Vec, h: float) -> None:
    """Move the estimate on by h (s), under the acceleration that the firmware believes in."""
    velocity = along(row(state, ESTIMATED_VELOCITY), h, acceleration)
    put(state, ESTIMATED_VELOCITY, velocity)
    put(state, ESTIMATE, along(row(state, ESTIMATE), h, velocity))


@inner
def _spread(state: Floats, first: int, t: float, on_v: float, on_b: float) -> None:
    """Set P = F P F' + Q, with F the double integrator over t (s), and Q = t diag(0, v, b)."""
    (pp, pv, pb), (vv, vb, bb), half = row(state, first), row(state, first + 1), 0.5 * t * t
    new_pb, new_vb = pb + t * vb + half * bb, vb + t * bb
    with_v = pv + t * vv + half * vb
    new_pp = pp + t * pv + half * pb + t * with_v + half * new_pb
    new_vv = vv + t * (vb + new_vb + on_v)
    put(state, first, (max(new_pp, _FLOOR), with_v + t * new_pb, new_pb))
    put(state, first + 1, (max(new_vv, _FLOOR), new_vb, bb + t * on_b))


@kernel
def grow_doubt(state: Floats, seconds: float) -> None:
    """Propagate the covariance over some seconds, as a Kalman filter's prediction does."""
    _spread(state, SPREAD, seconds, _LEVEL_NOISE, _BIAS_NOISE)
    _spread(state, HEIGHT_SPREAD, seconds, _HEIGHT_NOISE, 0.0)


@inner
def _gain(state: Floats, first: int, variance: float) -> Vec:
    """Return K = P H' / (H P H' + R), and set P = P - K H P."""
    (pp, pv, pb), (vv, vb, bb) = row(state, first), row(state, first + 1)
    kp, kv, kb = pp / (pp + variance), pv / (pp + variance), pb / (pp + variance)
    put(state, first, (pp - kp * pp, pv - kp * pv, pb - kp * pb))
    put(state, first + 1, (vv - kv * pv, vb - kv * pb, bb - kb * pb))
    return kp, kv, kb


@kernel
def take_pose(state: Floats, position: Vec, error: float) -> None:
    """Correct the estimate by a measured position, with an assumed standard deviation (m)."""
    level, upright = _gain(state, SPREAD, error**2), _gain(state, HEIGHT_SPREAD, error**2)
    for axis in range(3):
        kp, kv, kb = level if axis < 2 else upright
        innovation = position[axis] - state[ESTIMATE, axis]
        state[ESTIMATE, axis] += kp * innovation
        state[ESTIMATED_VELOCITY, axis] += kv * innovation
        state[BIAS, axis] += kb * innovation
