"""One drone's predictive problem, built from what the drone knows, for eight drones at a time.

    minimise    rho_1 |u_0 - wish|^2 + rho_2 sum_{k>0} |u_k|^2 + rho_3 sum_{k,j} max(0, g_kj)^2
    subject to  p_{k+1} = p_k + dt v_k + (dt^2 / 2) u_k,   v_{k+1} = v_k + dt u_k
                |u_k| <= a_max and |v_{k+1}| <= v_max on each axis,   v_T = 0
                g_kj <= max_slack_kj

Stage k holds the input u_k and the state after it. Its position rows g_kj, in metres, are

    j = 0, the ellipse:     |S_k (p_{k+1} - c_k)| - r_k,   with S_k = r_k B_k^-1
    j > 0, a neighbour:     b_kj - w_kj . p_{k+1}

where r_k is the ellipse's minor semi-axis. The paper's slacks are max(0, g_kj). The origin is the
drone's present position, so the numbers stay small on any map.
"""

import math
from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.jit import Floats, inner, kernel
from mrope_env.filters.core.lanes import lane_array, load, store, where_positive
from mrope_env.filters.core.vectors import (
    Mat,
    Vec,
    along,
    apply,
    at,
    dot,
    inverse,
    norm,
    scale,
    smallest_eigenvalue,
    sub,
    unit,
)
from mrope_env.filters.settings import FilterSettings

# (m) Each stage of a hard row is this much tighter than the one before. Otherwise a drone that
# brakes at its limit meets the next step's rows exactly, and rounding decides on feasibility.
_TIGHTENING = 1e-4


class Weights(NamedTuple):
    """The cost's weights, and the bounds on slack."""

    rho_input: float
    rho_effort: float
    rho_slack: float
    max_slack: Floats  # (T, 1 + K) (m), infinite for a soft row
    hard: bool  # whether any of them is finite


def make_weights(settings: FilterSettings, n_planes: int, hard: bool) -> Weights:
    """Return soft rows, or the paper's: no slack on the ellipse or on the first step."""
    max_slack = np.full((settings.horizon, 1 + n_planes), settings.max_slack if hard else math.inf)
    if hard:
        max_slack[0, :] = max_slack[:, 0] = 0.0
        max_slack -= _TIGHTENING * np.arange(settings.horizon)[:, None]
    return Weights(settings.rho_input, settings.rho_effort, settings.rho_slack, max_slack, hard)


class Givens(NamedTuple):
    """What eight drones know, with each drone's own position as its origin.

    The arrays are (rows, columns, WIDTH), with one SIMD lane for each drone. The shapes below leave
    out that last axis.
    """

    start: Floats  # (2, 2) v_0 (m/s), and the wish (m/s^2)
    shapes: Floats  # (T + 1, 3) B_xx, B_xy, B_yy of the ellipse now and at each step ahead (m)
    centres: Floats  # (T + 1, 2) its centre (m)
    travel: Floats  # (T + 1, 2) how far the target has moved by then (m)
    others: Floats  # (K, 4) the offset to a neighbour, and the unit vector from it; 0 for none


class Pack(NamedTuple):
    """Eight problems side by side, with P = 1 + K position rows g = offset + normal . p."""

    givens: Givens
    metrics: Floats  # (T, 3) S_xx, S_xy, S_yy
    radii: Floats  # (T, 1) r_k (m)
    normals: Floats  # (T, 2 P) first the ellipse's, which follows the plan; then each -w_kj
    offsets: Floats  # (T, P) (m)


def empty_pack(weights: Weights, kind: type = np.float64) -> Pack:
    """Allocate for the weights' horizon and number of neighbours."""
    horizon, n_rows = weights.max_slack.shape
    ahead = (lane_array(horizon + 1, columns, kind) for columns in (3, 2, 2))
    givens = Givens._make([lane_array(2, 2, kind), *ahead, lane_array(n_rows - 1, 4, kind)])
    return Pack(givens, *(lane_array(horizon, n, kind) for n in (3, 1, 2 * n_rows, n_rows)))


@inner
def vec(array: Floats, k: int, column: int) -> Vec:
    """Load two columns of row k."""
    return load(array, k, column), load(array, k, column + 1)


@inner
def symmetric(array: Floats, k: int, column: int) -> Mat:
    """Load a symmetric matrix from three columns of row k."""
    return vec(array, k, column) + vec(array, k, column + 1)


@inner
def set_vec(array: Floats, k: int, column: int, a: Vec) -> None:
    """Store two columns of row k."""
    store(array, k, column, a[0])
    store(array, k, column + 1, a[1])


@inner
def _write_lane(array: Floats, k: int, column: int, lane: int, a: Vec) -> None:
    array[k, column, lane], array[k, column + 1, lane] = a


@inner
def write_drone(
    givens: Givens, lane: int, origin: Vec, start: tuple[Vec, Vec], path: Floats, ellipses: Floats
) -> None:
    """Write a drone's velocity and wish, the path (T + 1, 2) and the ellipses to a lane."""
    _write_lane(givens.start, 0, 0, lane, start[0])
    _write_lane(givens.start, 1, 0, lane, start[1])
    for k in range(len(givens.shapes)):
        _write_lane(givens.shapes, k, 0, lane, at(ellipses, k))
        givens.shapes[k, 2, lane] = ellipses[k, 2]
        _write_lane(givens.centres, k, 0, lane, sub((ellipses[k, 3], ellipses[k, 4]), origin))
        _write_lane(givens.travel, k, 0, lane, sub(at(path, k), at(path, 0)))


@inner
def write_neighbour(givens: Givens, lane: int, j: int, to_other: Vec, present: bool) -> None:
    """Write the offset to a drone's neighbour j, or that it has none."""
    _write_lane(givens.others, j, 0, lane, to_other)
    _write_lane(
        givens.others, j, 2, lane, scale(1.0 if present else 0.0, unit(scale(-1.0, to_other)))
    )


@kernel
def build_problems(pack: Pack, gap: float) -> None:
    """Compute the pack's position rows from ``pack.givens``.

    The plane between two drones turns with the ellipse: w_k is along B_k B_0^-1 w_0. Its midpoint
    moves with the target, and the drone keeps half of the ``gap`` (m) on its own side. A missing
    neighbour becomes the row -1 <= 0, which always holds.
    """
    givens = pack.givens
    to_disc = inverse(symmetric(givens.shapes, 0, 0))
    for k in range(len(pack.radii)):
        shape = symmetric(givens.shapes, k + 1, 0)
        radius, metric = smallest_eigenvalue(shape), inverse(shape)
        store(pack.radii, k, 0, radius)
        set_vec(pack.metrics, k, 0, scale(radius, metric[:2]))
        store(pack.metrics, k, 2, radius * metric[3])
        for j in range(len(givens.others)):
            away = apply(shape, apply(to_disc, vec(givens.others, j, 2)))
            length = norm(away)
            normal = scale(-1.0 / max(length, 1e-30), away)
            midpoint = along(vec(givens.travel, k + 1, 0), 0.5, vec(givens.others, j, 0))
            set_vec(pack.normals, k, 2 * j + 2, normal)
            offset = where_positive(length, 0.5 * gap - dot(normal, midpoint), -1.0)
            store(pack.offsets, k, j + 1, offset)


class Problem(NamedTuple):
    """One lane of a pack, as plain arrays."""

    velocity: Floats  # (2,) v_0 (m/s)
    wish: Floats  # (2,) the policy's input (m/s^2)
    centres: Floats  # (T, 2) c_k (m)
    metrics: Floats  # (T, 3) S_xx, S_xy, S_yy
    radii: Floats  # (T,) r_k (m)
    planes: Floats  # (T, K, 3) unit normal w_kj and offset b_kj (m)


def problem_in(pack: Pack, lane: int) -> Problem:
    """Return a copy of one lane's problem."""
    normals = -pack.normals[:, 2:, lane].reshape(len(pack.radii), -1, 2)
    planes = np.dstack([normals, pack.offsets[:, 1:, lane]])
    velocity, wish = pack.givens.start[..., lane]
    ellipses = pack.givens.centres[1:, :, lane], pack.metrics[..., lane], pack.radii[:, 0, lane]
    return Problem._make(map(np.array, (velocity, wish, *ellipses, planes)))
