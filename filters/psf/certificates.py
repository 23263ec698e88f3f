"""Checks, from the multipliers, that a plan is optimal or that no plan exists."""

from mrope_env.filters.core.jit import inner
from mrope_env.filters.core.lanes import Lanes, fma, load, spread, store
from mrope_env.filters.core.vectors import add, dot
from mrope_env.filters.psf.constraints import gather_forces
from mrope_env.filters.psf.newton import input_gradient
from mrope_env.filters.psf.problem import Weights
from mrope_env.filters.psf.riccati import pull_back
from mrope_env.filters.psf.workspace import Workspace, vec
from mrope_env.filters.settings import Limits


@inner
def stationarity(weights: Weights, dt: float, work: Workspace) -> Lanes:
    """Return sum_k |dL/du_k|^2 / (4 rho_k), for the Lagrangian L.

    L is at least as curved as the input cost, so this bounds how far it is above its minimum.
    Added to the duality gap, it bounds rho_1 |u_0 - u_0*|^2.
    """
    rows, excess = work.rows, spread(0.0)
    sp, sv = (excess, excess), vec(work.rest, 0, 0)
    for k in range(len(work.gains) - 1, -1, -1):
        for row in range(len(rows.compliance)):
            store(rows.scratch, 0, row, load(rows.dual, k, row))
        on_u, on_v, on_p = gather_forces(k, rows.scratch, work.pack, weights.hard)
        sp = add(sp, on_p)
        through_state, sv = pull_back(sp, add(sv, on_v), dt)
        slope = add(add(on_u, input_gradient(k, weights, work)), through_state)
        excess += dot(slope, slope) * (0.25 / (weights.rho_input if k == 0 else weights.rho_effort))
    return excess


@inner
def infeasibility(weights: Weights, limits: Limits, work: Workspace) -> Lanes:
    """Return a number that is positive only if no plan is feasible (Farkas).

    A feasible plan has sum z g <= 0 over the hard rows on the state. That sum is convex, so it
    lies above its tangent at the present plan. This is the tangent's minimum over the input box.
    """
    rows, last, size = work.rows, len(work.gains) - 1, spread(0.0)
    sp, sv = (size, size), vec(work.rest, 0, 0)
    least = dot(sv, vec(work.plan.v, last, 0))
    for k in range(last, -1, -1):
        for row in range(len(rows.compliance)):
            counts = row >= 4 and rows.compliance[row] == 0.0
            z = load(rows.dual, k, row) if counts else spread(0.0)
            store(rows.scratch, 0, row, z)
            least, size = fma(z, load(rows.value, k, row), least), size + z
        _, on_v, on_p = gather_forces(k, rows.scratch, work.pack, weights.hard)
        sp = add(sp, on_p)
        slope, sv = pull_back(sp, add(sv, on_v), limits.dt)
        least -= dot(slope, vec(work.plan.u, k, 0))
        least -= limits.max_acceleration * (abs(slope[0]) + abs(slope[1]))
    return least - 1e-10 * size
