"""The largest ellipse {B r + c : |r| <= 1} around the target among half-planes.

    maximise    beta_1 log det B - beta_2 |c|^2
    subject to  |B a_j| + a_j . c <= b_j

with the target at the origin. The unknowns are x = (B_xx, B_xy, B_yy, c_x, c_y), found by a
primal-dual interior-point method. It always starts from the same point, so the result depends on
the half-planes alone, and two drones that know the same trees hold the same ellipse.
"""

import math
from typing import NamedTuple

from mrope_env.filters.core.jit import Floats, inner, kernel, scratch
from mrope_env.filters.core.vectors import Mat, apply, at, dot, norm, scale, smallest_eigenvalue

_MAX_ITERATIONS = 60
_TOLERANCE = 1e-9
_TO_BOUNDARY = 0.99  # the fraction of the longest feasible step that is taken


class EllipseWork(NamedTuple):
    """The problem, the iterate and scratch for up to R half-planes."""

    planes: Floats  # (R, 3) unit normal a and offset b > 0 (m)
    x: Floats  # (5,) the unknowns (m)
    multiplier: Floats  # (R,) positive where a half-plane touches the ellipse
    slack: Floats  # (R,) (m)
    excess: Floats  # (R,) constraint value plus slack (m)
    jacobian: Floats  # (R, 5)
    hessian: Floats  # (5, 5) lower triangle, then its Cholesky factor
    step: Floats  # (5,)
    slack_step: Floats  # (R,)
    multiplier_step: Floats  # (R,)


def ellipse_work(capacity: int) -> EllipseWork:
    """Allocate for problems of up to ``capacity`` half-planes."""
    return EllipseWork(
        planes=scratch((capacity, 3)),
        x=scratch(5),
        multiplier=scratch(capacity),
        slack=scratch(capacity),
        excess=scratch(capacity),
        jacobian=scratch((capacity, 5)),
        hessian=scratch((5, 5)),
        step=scratch(5),
        slack_step=scratch(capacity),
        multiplier_step=scratch(capacity),
    )


@inner
def shape_of(x: Floats) -> Mat:
    """Return B from an array that starts with B_xx, B_xy, B_yy."""
    return x[0], x[1], x[1], x[2]


@inner
def _start_system(work: EllipseWork, beta_area: float, beta_centre: float) -> None:
    """Set the Newton system to the Hessian and negative gradient of the cost."""
    x, hessian = work.x, work.hessian
    determinant = x[0] * x[2] - x[1] * x[1]
    slope = (x[2] / determinant, -2.0 * x[1] / determinant, x[0] / determinant)  # of log det B
    for i in range(5):
        for j in range(i + 1):
            hessian[i, j] = beta_area * slope[i] * slope[j] if i < 3 else 0.0
        work.step[i] = beta_area * slope[i] if i < 3 else -2.0 * beta_centre * x[i]
    hessian[1, 1] += 2.0 * beta_area / determinant
    hessian[2, 0] -= beta_area / determinant
    hessian[3, 3] = hessian[4, 4] = 2.0 * beta_centre


@inner
def _add_plane(work: EllipseWork, row: int, barrier: float) -> None:
    """Add one half-plane to the Newton system, with its slack and multiplier eliminated."""
    a, x = at(work.planes, row), work.x
    y, s = work.multiplier[row], work.slack[row]
    image = apply(shape_of(x), a)
    length = norm(image)
    n = scale(1.0 / length, image)
    slope = (n[0] * a[0], n[0] * a[1] + n[1] * a[0], n[1] * a[1], a[0], a[1])
    bend = (-n[1] * a[0], n[0] * a[0] - n[1] * a[1], n[0] * a[1], 0.0, 0.0)
    work.excess[row] = length + dot(a, (x[3], x[4])) - work.planes[row, 2] + s
    pull, stiffness, curvature = (barrier + y * work.excess[row]) / s, y / s, y / length
    for i in range(5):
        work.jacobian[row, i] = slope[i]
        work.step[i] -= pull * slope[i]
        for j in range(i + 1):
            work.hessian[i, j] += stiffness * slope[i] * slope[j] + curvature * bend[i] * bend[j]


@inner
def _cholesky_solve(matrix: Floats, vector: Floats) -> None:
    """Solve a positive definite 5 x 5 system in place, from its lower triangle."""
    for i in range(5):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = math.sqrt(max(rest, 1e-12)) if i == j else rest / matrix[j, j]
        for k in range(i):
            vector[i] -= matrix[i, k] * vector[k]
        vector[i] /= matrix[i, i]
    for i in range(4, -1, -1):
        for k in range(i + 1, 5):
            vector[i] -= matrix[k, i] * vector[k]
        vector[i] /= matrix[i, i]


@inner
def _step_length(work: EllipseWork, count: int, barrier: float) -> float:
    """Recover the slack and multiplier steps, and go as far as keeps them and B positive."""
    steepest = _TO_BOUNDARY
    for row in range(count):
        y, s = work.multiplier[row], work.slack[row]
        ds = -work.excess[row]
        for i in range(5):
            ds -= work.jacobian[row, i] * work.step[i]
        dy = (barrier - y * ds) / s - y
        work.slack_step[row], work.multiplier_step[row] = ds, dy
        steepest = max(steepest, -ds / s, -dy / y)
    length, x, dx = _TO_BOUNDARY / steepest, work.x, work.step
    for _ in range(40):  # B may lose at most half of itself: B / 2 + length dB stays positive
        xy = 0.5 * x[1] + length * dx[1]
        half = (0.5 * x[0] + length * dx[0], xy, xy, 0.5 * x[2] + length * dx[2])
        if smallest_eigenvalue(half) > 0.0:
            break
        length *= 0.5
    return length


@kernel
def fit_ellipse(work: EllipseWork, count: int, beta_area: float, beta_centre: float) -> bool:
    """Solve for the first ``count`` of ``work.planes`` into ``work.x``; say if it converged."""
    radius = math.inf
    for row in range(count):
        radius = min(radius, 0.7 * work.planes[row, 2])
    for i, value in enumerate((radius, 0.0, radius, 0.0, 0.0)):
        work.x[i] = value
    for row in range(count):
        work.slack[row] = work.planes[row, 2] - radius
        work.multiplier[row] = 0.5 * beta_area / work.slack[row]
    centring = 0.3
    for _ in range(_MAX_ITERATIONS):
        gap = 0.0
        for row in range(count):
            gap += work.slack[row] * work.multiplier[row] / count
        barrier = max(centring * gap, 0.1 * _TOLERANCE * beta_area)
        _start_system(work, beta_area, beta_centre)
        for row in range(count):
            _add_plane(work, row, barrier)
        _cholesky_solve(work.hessian, work.step)
        length, change = _step_length(work, count, barrier), 0.0
        for i in range(5):
            work.x[i] += length * work.step[i]
            change += abs(work.step[i])
        for row in range(count):
            work.slack[row] += length * work.slack_step[row]
            work.multiplier[row] += length * work.multiplier_step[row]
        if gap < _TOLERANCE * beta_area and change < 1e-4:
            return True
        centring = max(0.03, (1.0 - length) ** 2)
    return False
