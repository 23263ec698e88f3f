"""A drone's state: an array (ROWS, 3) of vectors in the world frame, with the rows named here."""

from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.vectors import Vec

POSITION, VELOCITY = 0, 1  # (m), (m/s)
TILT = 2  # x and y of the thrust's unit vector
RATE = 3  # (rad/s) at which it tilts towards x and y
ROTORS = 4  # their output: angular acceleration towards x and y (rad/s^2), and thrust (N)
ESTIMATE, ESTIMATED_VELOCITY = 5, 6  # (m), (m/s)
BIAS = 7  # (m/s^2) gravity times the estimated tilt's error
SPREAD = 8  # two rows: the covariance of those three along x or y, as pp, pv, pb and vv, vb, bb
HEIGHT_SPREAD = 10  # two rows: the same along z, which has no bias
INTEGRAL = 12  # (m s) of the position error
SETPOINT = 13  # three rows: position, velocity and acceleration
ROWS = 16


@inner
def row(state: Floats, i: int) -> Vec:
    """Read row i."""
    return state[i, 0], state[i, 1], state[i, 2]
