"""Checks, from the multipliers, that a plan is optimal or that no plan exists."""

from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.lanes import Lanes, fma, spread
from mrope_env.filters.core.vectors import Vec, add, along, dot
from mrope_env.filters.psf.constraints import normal_of
from mrope_env.filters.psf.newton import input_gradient
from mrope_env.filters.psf.problem import Weights, vec
from mrope_env.filters.psf.riccati import pull_back
from mrope_env.filters.psf.rows import dual, violation
from mrope_env.filters.psf.workspace import (
    ON_INPUT,
    ON_POSITION,
    ON_VELOCITY,
    U,
    V,
    Workspace,
    blocks,
)
from mrope_env.filters.settings import Limits


@inner
def _box_force(rows: Floats, k: int, row: int) -> Vec:
    """Return J' z over the four rows of a box."""
    east = dual(rows, k, row) - dual(rows, k, row + 2)
    return east, dual(rows, k, row + 1) - dual(rows, k, row + 3)


@inner
def stationarity(weights: Weights, dt: float, work: Workspace) -> Lanes:
    """Return sum_k |dL/du_k|^2 / (4 rho_k), for the Lagrangian L.

    L is at least as curved as the input cost, so this bounds how far it is above its minimum.
    Added to the duality gap, it bounds rho_1 |u_0 - u_0*|^2.
    """
    rows, count, excess = work.rows, work.pack.offsets.shape[1], spread(0.0, work.plan)
    sp, sv = (excess, excess), vec(work.rest, 0, 0)
    for k in range(len(rows) - 1, -1, -1):
        for first in blocks(rows, count):
            for j in range(count):
                sp = along(sp, dual(rows, k, first + j), normal_of(work.pack, k, j))
        through_state, sv = pull_back(sp, add(sv, _box_force(rows, k, ON_VELOCITY)), dt)
        on_input = add(_box_force(rows, k, ON_INPUT), input_gradient(k, weights, work))
        slope = add(on_input, through_state)
        excess += dot(slope, slope) * (0.25 / (weights.rho_input if k == 0 else weights.rho_effort))
    return excess


@inner
def infeasibility(weights: Weights, limits: Limits, work: Workspace) -> Lanes:
    """Return a number that is positive only if no plan is feasible (Farkas).

    A feasible plan has sum z g <= 0 over the hard rows on the state. That sum is convex, so it
    lies above its tangent at the present plan. This is the tangent's minimum over the input box.
    """
    rows, count, size = work.rows, work.pack.offsets.shape[1], spread(0.0, work.plan)
    sp, sv = (size, size), vec(work.rest, 0, 0)
    least = dot(sv, vec(work.plan, len(rows) - 1, V))
    for k in range(len(rows) - 1, -1, -1):
        for row in range(ON_VELOCITY, ON_POSITION):
            z = dual(rows, k, row)
            least, size = fma(z, violation(rows, k, row), least), size + z
        for j in range(count if weights.hard else 0):
            row = ON_POSITION + count + j
            z, g = dual(rows, k, row), violation(rows, k, row)
            least, size, sp = fma(z, g, least), size + z, along(sp, z, normal_of(work.pack, k, j))
        slope, sv = pull_back(sp, add(sv, _box_force(rows, k, ON_VELOCITY)), limits.dt)
        least -= dot(slope, vec(work.plan, k, U))
        least -= limits.max_acceleration * (abs(slope[0]) + abs(slope[1]))
    return least - 1e-10 * size
