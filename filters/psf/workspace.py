"""The fast solver's arrays. Each is (T, columns, WIDTH): stages first, and problems last.

Stage k holds the input u_k and the state after it. Every constraint is a row g <= 0:

    0-3     u_x, u_y, -u_x, -u_y, less a_max
    4-7     v_x, v_y, -v_x, -v_y, less v_max
    then    the P = 1 + K position rows g_kj, which are soft: the ellipse, then the neighbours
    then    the same less max_slack, in paper mode only
"""

from typing import NamedTuple

from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.lanes import lane_array
from mrope_env.filters.psf.problem import Pack, Weights, empty_pack
from mrope_env.filters.psf.riccati import GAIN_COLUMNS
from mrope_env.filters.psf.rows import COLUMNS

ON_INPUT, ON_VELOCITY, ON_POSITION = 0, 4, 8  # the first row of each kind
U, V, P = 0, 2, 4  # columns of a trajectory
FLAGS, ITERATIONS = 2, 3  # columns of the answers


class Workspace(NamedTuple):
    """All that one solve of WIDTH problems needs."""

    pack: Pack
    plan: Floats  # (T, 6) u (m/s^2), v (m/s) and p (m)
    step: Floats  # (T, 6) the Newton step of each
    rows: Floats  # (T, R COLUMNS) see rows.py
    gains: Floats  # (T, GAIN_COLUMNS) see riccati.py
    rest: Floats  # (1, 2) multiplier of v_T = 0
    answers: Floats  # (1, 4) the first input, the ``FilterStatus`` flags, and the iterations taken


def empty_workspace(weights: Weights, kind: type = float) -> Workspace:
    """Allocate for the weights' horizon and number of neighbours, in float32 or float64."""
    horizon, n_positions = weights.max_slack.shape
    n_rows = ON_POSITION + n_positions * (2 if weights.hard else 1)
    return Workspace(
        pack=empty_pack(weights, kind),
        plan=lane_array(horizon, 6, kind),
        step=lane_array(horizon, 6, kind),
        rows=lane_array(horizon, n_rows * COLUMNS, kind),
        gains=lane_array(horizon, GAIN_COLUMNS, kind),
        rest=lane_array(1, 2, kind),
        answers=lane_array(1, 4, kind),
    )


@inner
def blocks(rows: Floats, count: int) -> range:
    """Return where each block of ``count`` position rows begins: the soft ones, and any hard."""
    return range(ON_POSITION, rows.shape[1] // COLUMNS, count)
