"""The fast solver's arrays. Each is (T, columns, WIDTH): stages first, and problems last.

Stage k holds the input u_k and the state after it. Every constraint is a row g <= 0:

    0-3     u_x, u_y, -u_x, -u_y, less a_max
    4-7     v_x, v_y, -v_x, -v_y, less v_max
    then    the P = 1 + K position rows g_kj, which are soft: the ellipse, then the neighbours
    then    the same less max_slack, in paper mode only
"""

from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.jit import Floats, inner, kernel
from mrope_env.filters.core.lanes import lane_array, load, store
from mrope_env.filters.core.vectors import Mat, Vec
from mrope_env.filters.psf.problem import Problem, Weights

BOX_ROWS = 8


class Pack(NamedTuple):
    """WIDTH problems side by side. The fields are those of ``Problem``."""

    start: Floats  # (2, 2) v_0, and the wish
    centres: Floats  # (T, 2)
    metrics: Floats  # (T, 4)
    radii: Floats  # (T, 1)
    normals: Floats  # (T, 2 P) gradient of each position row; the ellipse's follows the plan
    offsets: Floats  # (T, P)


class Trajectory(NamedTuple):
    """Inputs, velocities and positions."""

    u: Floats  # (T, 2) (m/s^2)
    v: Floats  # (T, 2) (m/s)
    p: Floats  # (T, 2) (m)


class Rows(NamedTuple):
    """The interior-point method's variables for each of R rows."""

    value: Floats  # (T, R) g
    slack: Floats  # (T, R) s > 0
    dual: Floats  # (T, R) z > 0
    scale: Floats  # (T, R) 1 / (s + c z)
    slack_step: Floats  # (T, R)
    dual_step: Floats  # (T, R)
    scratch: Floats  # (1, R) one stage's forces, stiffnesses or changes
    compliance: Floats  # (R,) c: 1 / (2 rho_3) for a soft row, else 0; the same in every lane


class Workspace(NamedTuple):
    """All that one solve of WIDTH problems needs."""

    pack: Pack
    plan: Trajectory
    step: Trajectory
    rows: Rows
    gains: Floats  # (T, 14) H^-1, K_p, K_v, and the feed-forward
    rest: Floats  # (1, 2) multiplier of v_T = 0
    flags: Floats  # (1, 1) how each solve ended, as ``FilterStatus`` flags


def empty_workspace(weights: Weights) -> Workspace:
    """Allocate for the weights' horizon and number of neighbours."""
    horizon, n_positions = weights.max_slack.shape
    n_rows = BOX_ROWS + n_positions * (2 if weights.hard else 1)
    compliance = np.zeros(n_rows)
    compliance[BOX_ROWS : BOX_ROWS + n_positions] = 0.5 / weights.rho_slack

    def staged(columns: int) -> Floats:
        return lane_array(horizon, columns)

    return Workspace(
        pack=Pack(
            start=lane_array(2, 2),
            centres=staged(2),
            metrics=staged(4),
            radii=staged(1),
            normals=staged(2 * n_positions),
            offsets=staged(n_positions),
        ),
        plan=Trajectory(staged(2), staged(2), staged(2)),
        step=Trajectory(staged(2), staged(2), staged(2)),
        rows=Rows(
            value=staged(n_rows),
            slack=staged(n_rows),
            dual=staged(n_rows),
            scale=staged(n_rows),
            slack_step=staged(n_rows),
            dual_step=staged(n_rows),
            scratch=lane_array(1, n_rows),
            compliance=compliance,
        ),
        gains=staged(14),
        rest=lane_array(1, 2),
        flags=lane_array(1, 1),
    )


@inner
def vec(array: Floats, k: int, column: int) -> Vec:
    """Load two columns of stage k."""
    return load(array, k, column), load(array, k, column + 1)


@inner
def mat(array: Floats, k: int, column: int) -> Mat:
    """Load four columns of stage k."""
    return vec(array, k, column) + vec(array, k, column + 2)


@inner
def set_vec(array: Floats, k: int, column: int, a: Vec) -> None:
    """Store two columns of stage k."""
    store(array, k, column, a[0])
    store(array, k, column + 1, a[1])


@inner
def set_mat(array: Floats, k: int, column: int, m: Mat) -> None:
    """Store four columns of stage k."""
    set_vec(array, k, column, m[:2])
    set_vec(array, k, column + 2, m[2:])


@kernel
def pack_problem(problem: Problem, n_planes: int, pack: Pack, lane: int) -> None:
    """Copy a problem into one lane. A missing neighbour becomes the row -1 <= 0."""
    for axis in range(2):
        pack.start[0, axis, lane], pack.start[1, axis, lane] = (
            problem.velocity[axis],
            problem.wish[axis],
        )
    for k in range(len(problem.radii)):
        pack.radii[k, 0, lane] = problem.radii[k]
        pack.centres[k, 0, lane], pack.centres[k, 1, lane] = (
            problem.centres[k, 0],
            problem.centres[k, 1],
        )
        for column, source in enumerate((0, 1, 1, 2)):
            pack.metrics[k, column, lane] = problem.metrics[k, source]
        for j in range(problem.planes.shape[1]):
            plane, present = problem.planes[k, j], j < n_planes
            pack.normals[k, 2 * j + 2, lane] = -plane[0] if present else 0.0
            pack.normals[k, 2 * j + 3, lane] = -plane[1] if present else 0.0
            pack.offsets[k, j + 1, lane] = plane[2] if present else -1.0
