"""The interior-point method's Newton step.

Each row has a slack s > 0, a multiplier z > 0 and a compliance c, and must meet

    g - c z + s = 0        s z = tau

A hard row has c = 0. A soft row has c = 1 / (2 rho_3), and c z is then the paper's slack variable.
Eliminating ds and dz row by row, with w = 1 / (s + c z), gives

    dz = w (z (g - c z + dg) + tau)        ds = c (z + dz) - g - dg - s

which leaves an unconstrained optimal control problem for the Riccati recursion.
"""

from mrope_env.filters.core.jit import inner
from mrope_env.filters.core.lanes import Lanes, fma, load, spread, store
from mrope_env.filters.core.vectors import Vec, add, along, mix, scale, sub
from mrope_env.filters.psf.constraints import (
    gather_forces,
    gather_stiffness,
    linearise_ellipse,
    on_position,
    write_changes,
    write_values,
)
from mrope_env.filters.psf.problem import Weights
from mrope_env.filters.psf.riccati import (
    advance,
    best_input,
    factor_stage,
    plus_diagonal,
    substitute_stage,
)
from mrope_env.filters.psf.workspace import Rows, Workspace, set_vec, vec
from mrope_env.filters.settings import Limits

REST_STIFFNESS = 1e9  # of the proximal term that stands for v_T = 0
_LEAST_COMPLIANCE = 1e-13  # keeps the recursion's numbers in range as s goes to zero


@inner
def input_gradient(k: int, weights: Weights, work: Workspace) -> Vec:
    """Return the gradient of stage k's input cost."""
    if k == 0:
        return scale(
            2.0 * weights.rho_input, sub(vec(work.plan.u, 0, 0), vec(work.pack.start, 1, 0))
        )
    return scale(2.0 * weights.rho_effort, vec(work.plan.u, k, 0))


@inner
def _weigh_rows(k: int, rows: Rows, gap: Lanes, residual: Lanes) -> tuple[Lanes, Lanes]:
    """Write w, and the stiffness w z to the scratch. Adds to sum s z and max |g - c z + s|."""
    for row in range(len(rows.compliance)):
        s, z, c = load(rows.slack, k, row), load(rows.dual, k, row), rows.compliance[row]
        w = 1.0 / fma(c + _LEAST_COMPLIANCE, z, s)
        store(rows.scale, k, row, w)
        store(rows.scratch, 0, row, w * z)
        gap, residual = fma(s, z, gap), max(residual, abs(fma(-c, z, load(rows.value, k, row) + s)))
    return gap, residual


@inner
def factor(weights: Weights, limits: Limits, work: Workspace) -> tuple[Lanes, Lanes]:
    """Evaluate the rows at the plan, and factor the Newton system.

    Returns:
        The duality gap sum s z, and the largest residual of any constraint.
    """
    pack, rows, last = work.pack, work.rows, len(work.gains) - 1
    zero, final = spread(0.0), vec(work.plan.v, last, 0)
    gap, residual = zero, max(abs(final[0]), abs(final[1]))
    pp = pv = (zero, zero, zero, zero)
    vv = plus_diagonal(pp, (REST_STIFFNESS, REST_STIFFNESS))
    for k in range(last, -1, -1):
        bend = linearise_ellipse(k, vec(work.plan.p, k, 0), pack)
        write_values(k, work.plan, pack, weights, limits, rows.value)
        gap, residual = _weigh_rows(k, rows, gap, residual)
        pp = mix(1.0, pp, on_position(rows.dual, k, 0, pack, weights.hard), bend)
        on_u, on_v, pp = gather_stiffness(k, rows.scratch, pack, weights.hard, pp)
        cost = 2.0 * (weights.rho_input if k == 0 else weights.rho_effort)
        r = add(on_u, (cost, cost))
        pp, pv, vv = factor_stage(k, pp, pv, plus_diagonal(vv, on_v), r, limits.dt, work.gains)
    return gap, residual


@inner
def _write_forces(k: int, rows: Rows, target: Lanes, correcting: bool) -> None:
    """Write dz at dg = 0 to the dual step, and z + dz to the scratch.

    When correcting, tau = target - ds dz, with the predictor's steps. Otherwise it is zero.
    """
    for row in range(len(rows.compliance)):
        z = load(rows.dual, k, row)
        push = z * fma(-rows.compliance[row], z, load(rows.value, k, row))
        if correcting:
            push += fma(-load(rows.slack_step, k, row), load(rows.dual_step, k, row), target)
        dz = load(rows.scale, k, row) * push
        store(rows.dual_step, k, row, dz)
        store(rows.scratch, 0, row, z + dz)


@inner
def _recover_rows(k: int, rows: Rows, steepest: Lanes, cross: Lanes) -> tuple[Lanes, Lanes]:
    """Finish dz and ds from dg in the scratch. Adds to max(-ds / s, -dz / z) and sum ds dz."""
    for row in range(len(rows.compliance)):
        s, z, dg = load(rows.slack, k, row), load(rows.dual, k, row), load(rows.scratch, 0, row)
        dz = fma(load(rows.scale, k, row) * z, dg, load(rows.dual_step, k, row))
        ds = fma(rows.compliance[row], z + dz, _LEAST_COMPLIANCE * dz - s)
        ds -= load(rows.value, k, row) + dg
        store(rows.dual_step, k, row, dz)
        store(rows.slack_step, k, row, ds)
        steepest, cross = max(steepest, min(ds * z, dz * s) / -(s * z)), fma(ds, dz, cross)
    return steepest, cross


@inner
def direction(
    target: Lanes, correcting: bool, weights: Weights, dt: float, work: Workspace
) -> tuple[Lanes, Lanes]:
    """Solve the factored system for the steps of the plan and the rows.

    Returns:
        One over the longest step that keeps s and z positive, and sum ds dz.
    """
    pack, rows, last = work.pack, work.rows, len(work.gains) - 1
    zero = spread(0.0)
    sp, sv = (zero, zero), along(vec(work.rest, 0, 0), REST_STIFFNESS, vec(work.plan.v, last, 0))
    for k in range(last, -1, -1):
        _write_forces(k, rows, target, correcting)
        on_u, on_v, on_p = gather_forces(k, rows.scratch, pack, weights.hard)
        r = add(on_u, input_gradient(k, weights, work))
        sp, sv = substitute_stage(k, add(sp, on_p), add(sv, on_v), r, dt, work.gains)
    dp = dv = (zero, zero)
    steepest = cross = zero
    for k in range(last + 1):
        du = best_input(k, dp, dv, work.gains)
        dp, dv = advance(dp, dv, du, dt)
        set_vec(work.step.u, k, 0, du)
        set_vec(work.step.v, k, 0, dv)
        set_vec(work.step.p, k, 0, dp)
        write_changes(k, du, dv, dp, pack, weights.hard, rows.scratch)
        steepest, cross = _recover_rows(k, rows, steepest, cross)
    return steepest, cross
