"""One iteration of Mehrotra's method, in four sweeps along the horizon.

Eliminating each row's ds and dz, as ``rows.py`` does, leaves an unconstrained optimal control
problem for the Riccati recursion. A sweep backwards and one forwards solve it for the predictor,
and two more for the corrector. A sweep does all its work on a stage while that stage is in cache.

A row's "stiffness" is its term in the Hessian, and its "force" is its term in the gradient.
"""

from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.lanes import Lanes, spread
from mrope_env.filters.core.vectors import Mat, Vec, add, along, dot, mix, outer, scale, sub
from mrope_env.filters.psf.constraints import linearise_ellipse, normal_of, value_of
from mrope_env.filters.psf.problem import Weights, set_vec, vec
from mrope_env.filters.psf.riccati import (
    advance,
    best_input,
    factor_stage,
    plus_diagonal,
    substitute_stage,
)
from mrope_env.filters.psf.rows import (
    Progress,
    Reach,
    correct_force,
    correct_row,
    dual,
    for_precision,
    predict_row,
    update_row,
)
from mrope_env.filters.psf.workspace import (
    ON_INPUT,
    ON_POSITION,
    ON_VELOCITY,
    P,
    U,
    V,
    Workspace,
    blocks,
)
from mrope_env.filters.settings import Limits

_REST_STIFFNESS = (1e6, 1e9)  # weight of the proximal term for v_T = 0, in float32 and float64


@inner
def input_gradient(k: int, weights: Weights, work: Workspace) -> Vec:
    """Return the gradient of stage k's input cost."""
    if k == 0:
        wish = vec(work.pack.givens.start, 1, 0)
        return scale(2.0 * weights.rho_input, sub(vec(work.plan, 0, U), wish))
    return scale(2.0 * weights.rho_effort, vec(work.plan, k, U))


@inner
def _moved(work: Workspace, k: int, column: int, length: Lanes) -> Vec:
    """Take the last step in u, v or p, and return the result."""
    new = along(vec(work.plan, k, column), length, vec(work.step, k, column))
    set_vec(work.plan, k, column, new)
    return new


@inner
def _update_box(
    rows: Floats, k: int, row: int, x: Vec, bound: float, length: Lanes, so_far: Progress
) -> tuple[Vec, Vec, Progress]:
    """Update the four rows |x| <= bound. Returns their stiffness and force on each axis."""
    east, to_east, so_far = update_row(rows, k, row, x[0] - bound, 0.0, length, so_far)
    north, to_north, so_far = update_row(rows, k, row + 1, x[1] - bound, 0.0, length, so_far)
    west, to_west, so_far = update_row(rows, k, row + 2, -bound - x[0], 0.0, length, so_far)
    south, to_south, so_far = update_row(rows, k, row + 3, -bound - x[1], 0.0, length, so_far)
    return (east + west, north + south), (to_east - to_west, to_north - to_south), so_far


@inner
def _update_positions(
    k: int, pp: Mat, sp: Vec, length: Lanes, so_far: Progress, weights: Weights, work: Workspace
) -> tuple[Mat, Vec, Progress]:
    """Update stage k's position rows. Adds their stiffness to ``pp`` and their force to ``sp``."""
    pack, rows, count = work.pack, work.rows, work.pack.offsets.shape[1]
    p = _moved(work, k, P, length)
    bend = linearise_ellipse(k, p, pack)
    for first in blocks(rows, count):
        hard = first > ON_POSITION
        c = 0.0 if hard else 0.5 / weights.rho_slack
        for j in range(count):
            g, normal = value_of(pack, k, j, p), normal_of(pack, k, j)
            if hard:
                g -= weights.max_slack[k, j]
            stiffness, force, so_far = update_row(rows, k, first + j, g, c, length, so_far)
            pp, sp = mix(1.0, pp, stiffness, outer(normal)), along(sp, force, normal)
        pp = mix(1.0, pp, dual(rows, k, first), bend)
    return pp, sp, so_far


@inner
def factor(length: Lanes, weights: Weights, limits: Limits, work: Workspace) -> Progress:
    """Sweep backwards: take the last step by ``length``, factor, and solve for the predictor."""
    rows, last, zero = work.rows, len(work.plan) - 1, spread(0.0, work.rows)
    stiffness = for_precision(rows, _REST_STIFFNESS)
    aimed = add(vec(work.plan, last, V), vec(work.step, last, V))
    set_vec(work.rest, 0, 0, along(vec(work.rest, 0, 0), length * stiffness, aimed))
    final = along(vec(work.plan, last, V), length, vec(work.step, last, V))
    so_far = Progress(zero, max(abs(final[0]), abs(final[1])))
    pp = pv = (zero, zero, zero, zero)
    vv = plus_diagonal(pp, (stiffness, stiffness))
    sp, sv = (zero, zero), along(vec(work.rest, 0, 0), stiffness, final)
    for k in range(last, -1, -1):
        u, v = _moved(work, k, U, length), _moved(work, k, V, length)
        on_u, to_u, so_far = _update_box(
            rows, k, ON_INPUT, u, limits.max_acceleration, length, so_far
        )
        on_v, to_v, so_far = _update_box(rows, k, ON_VELOCITY, v, limits.max_speed, length, so_far)
        pp, sp, so_far = _update_positions(k, pp, sp, length, so_far, weights, work)
        cost = 2.0 * (weights.rho_input if k == 0 else weights.rho_effort)
        r, slope = add(on_u, (cost, cost)), add(to_u, input_gradient(k, weights, work))
        pp, pv, vv = factor_stage(k, pp, pv, plus_diagonal(vv, on_v), r, limits.dt, work.gains)
        sp, sv = substitute_stage(k, sp, add(sv, to_v), slope, limits.dt, work.gains)
    return so_far


@inner
def _predict_box(rows: Floats, k: int, row: int, dx: Vec, reach: Reach) -> Reach:
    reach = predict_row(rows, k, row + 1, dx[1], predict_row(rows, k, row, dx[0], reach))
    return predict_row(rows, k, row + 3, -dx[1], predict_row(rows, k, row + 2, -dx[0], reach))


@inner
def predict(dt: float, work: Workspace) -> Reach:
    """Sweep forwards: find how far the step for tau = 0 could go."""
    pack, rows, count = work.pack, work.rows, work.pack.offsets.shape[1]
    zero = spread(0.0, rows)
    dp, dv, reach = (zero, zero), (zero, zero), Reach(zero, zero)
    for k in range(len(rows)):
        du = best_input(k, dp, dv, work.gains)
        dp, dv = advance(dp, dv, du, dt)
        reach = _predict_box(rows, k, ON_VELOCITY, dv, _predict_box(rows, k, ON_INPUT, du, reach))
        for first in blocks(rows, count):
            for j in range(count):
                dg = dot(normal_of(pack, k, j), dp)
                reach = predict_row(rows, k, first + j, dg, reach)
    return reach


@inner
def _box_force(rows: Floats, k: int, row: int, target: Lanes) -> Vec:
    forwards = correct_force(rows, k, row, target), correct_force(rows, k, row + 1, target)
    back = correct_force(rows, k, row + 2, target), correct_force(rows, k, row + 3, target)
    return sub(forwards, back)


@inner
def aim(target: Lanes, dt: float, work: Workspace) -> None:
    """Sweep backwards: add to the predictor what it takes to aim each row's s z at ``target``."""
    pack, rows, count = work.pack, work.rows, work.pack.offsets.shape[1]
    sp = sv = (spread(0.0, rows), spread(0.0, rows))
    for k in range(len(rows) - 1, -1, -1):
        to_u, to_v = _box_force(rows, k, ON_INPUT, target), _box_force(rows, k, ON_VELOCITY, target)
        for first in blocks(rows, count):
            for j in range(count):
                sp = along(sp, correct_force(rows, k, first + j, target), normal_of(pack, k, j))
        sp, sv = substitute_stage(k, sp, add(sv, to_v), to_u, dt, work.gains)


@inner
def _correct_box(rows: Floats, k: int, row: int, dx: Vec, target: Lanes, steepest: Lanes) -> Lanes:
    steepest = correct_row(rows, k, row, dx[0], target, steepest)
    steepest = correct_row(rows, k, row + 1, dx[1], target, steepest)
    steepest = correct_row(rows, k, row + 2, -dx[0], target, steepest)
    return correct_row(rows, k, row + 3, -dx[1], target, steepest)


@inner
def correct(target: Lanes, dt: float, work: Workspace) -> Lanes:
    """Sweep forwards: write the step. Returns one over the longest that keeps s and z positive."""
    pack, rows, count = work.pack, work.rows, work.pack.offsets.shape[1]
    steepest = spread(0.0, rows)
    dp = dv = (steepest, steepest)
    for k in range(len(rows)):
        du = best_input(k, dp, dv, work.gains)
        dp, dv = advance(dp, dv, du, dt)
        set_vec(work.step, k, U, du)
        set_vec(work.step, k, V, dv)
        set_vec(work.step, k, P, dp)
        steepest = _correct_box(rows, k, ON_INPUT, du, target, steepest)
        steepest = _correct_box(rows, k, ON_VELOCITY, dv, target, steepest)
        for first in blocks(rows, count):
            for j in range(count):
                dg = dot(normal_of(pack, k, j), dp)
                steepest = correct_row(rows, k, first + j, dg, target, steepest)
    return steepest
