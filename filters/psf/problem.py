"""One drone's predictive problem, and how it is built from what the drone knows.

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

from mrope_env.filters.core.grid import nearest_points
from mrope_env.filters.core.jit import Floats, Ints, inner
from mrope_env.filters.core.vectors import (
    Vec,
    along,
    apply,
    at,
    dot,
    inverse,
    put,
    smallest_eigenvalue,
    sub,
    unit,
)
from mrope_env.filters.ellipse.fit import shape_of
from mrope_env.filters.settings import FilterSettings, Limits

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


class Problem(NamedTuple):
    """The data of one problem with horizon T and room for K neighbours."""

    velocity: Floats  # (2,) v_0 (m/s)
    wish: Floats  # (2,) the policy's input (m/s^2)
    centres: Floats  # (T, 2) c_k (m)
    metrics: Floats  # (T, 3) S_xx, S_xy, S_yy
    radii: Floats  # (T,) r_k (m)
    planes: Floats  # (T, K, 3) unit normal w_kj and offset b_kj (m)
    neighbours: Ints  # (K,) the drone behind each plane, nearest first
    distances: Floats  # (K,) their squared distances (m^2)


def empty_problem(horizon: int, n_planes: int) -> Problem:
    """Allocate a problem."""
    return Problem(
        velocity=np.zeros(2),
        wish=np.zeros(2),
        centres=np.zeros((horizon, 2)),
        metrics=np.zeros((horizon, 3)),
        radii=np.zeros(horizon),
        planes=np.zeros((horizon, n_planes, 3)),
        neighbours=np.zeros(n_planes, dtype=np.int64),
        distances=np.zeros(n_planes),
    )


@inner
def _write_ellipses(problem: Problem, ellipses: Floats, origin: Vec) -> None:
    for k in range(len(problem.radii)):
        shape = shape_of(ellipses[k + 1])
        radius, metric = smallest_eigenvalue(shape), inverse(shape)
        problem.radii[k] = radius
        put(problem.metrics, k, (radius * metric[0], radius * metric[1]))
        problem.metrics[k, 2] = radius * metric[3]
        put(problem.centres, k, sub((ellipses[k + 1, 3], ellipses[k + 1, 4]), origin))


@inner
def _write_plane(
    problem: Problem, j: int, to_other: Vec, path: Floats, ellipses: Floats, gap: float
) -> None:
    """Carry the plane between two drones along the horizon.

    Its normal turns with the ellipse, w_k ~ B_k B_0^-1 w_0, and its midpoint moves with the
    target. The drone keeps half of the gap on its own side.
    """
    in_disc = apply(inverse(shape_of(ellipses[0])), unit((-to_other[0], -to_other[1])))
    for k in range(len(problem.radii)):
        normal = unit(apply(shape_of(ellipses[k + 1]), in_disc))
        midpoint = along(sub(at(path, k + 1), at(path, 0)), 0.5, to_other)
        put(problem.planes[k], j, normal)
        problem.planes[k, j, 2] = dot(normal, midpoint) + 0.5 * gap


@inner
def build_problem(
    problem: Problem,
    drone: int,
    positions: Floats,
    velocity: Vec,
    wish: Vec,
    path: Floats,
    ellipses: Floats,
    limits: Limits,
) -> int:
    """Fill in a drone's problem, and return how many neighbour planes it has.

    Args:
        problem: Where to write.
        drone: The drone's row in ``positions``.
        positions: (N, 2) (m). Only drones in sensing range have any effect.
        velocity: The drone's own (m/s).
        wish: The policy's input (m/s^2).
        path: (T + 1, 2) the target, now and at each step ahead (m).
        ellipses: (T + 1, 5) the safe ellipse at each of those points.
        limits: The drones' limits.
    """
    origin = at(positions, drone)
    problem.velocity[0], problem.velocity[1] = velocity
    problem.wish[0], problem.wish[1] = wish
    _write_ellipses(problem, ellipses, origin)
    count = nearest_points(
        positions, drone, limits.sensing_range, problem.neighbours, problem.distances
    )
    for j in range(count):
        to_other = sub(at(positions, problem.neighbours[j]), origin)
        _write_plane(problem, j, to_other, path, ellipses, limits.drone_gap)
    return count
