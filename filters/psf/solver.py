"""The fast solver: Mehrotra's interior-point method, on eight problems at once.

It starts afresh each time, from a plan that a simple controller rolls out. So an answer depends on
its own problem alone: not on earlier steps, and not on the problems in the other lanes.
"""

from mrope_env.filters.core.jit import Floats, inner, kernel
from mrope_env.filters.core.lanes import (
    Lanes,
    any_positive,
    fma,
    load,
    spread,
    store,
    where_positive,
)
from mrope_env.filters.core.vectors import add, along, clip, scale, sub, within
from mrope_env.filters.psf.certificates import infeasibility, stationarity
from mrope_env.filters.psf.constraints import linearise_ellipse, write_values
from mrope_env.filters.psf.newton import REST_STIFFNESS, direction, factor
from mrope_env.filters.psf.problem import Weights
from mrope_env.filters.psf.riccati import advance
from mrope_env.filters.psf.workspace import BOX_ROWS, Workspace, set_vec, vec
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import FilterStatus

INPUT_TOLERANCE = 7e-4  # (m/s^2) bound on the first input's error
_FEASIBLE = 1e-7  # largest residual of a constraint, in its own unit
_MAX_ITERATIONS = 80
_PATIENCE = 3.5  # iterations
_TO_BOUNDARY = 0.995
_SHORT_STEP = 0.3  # after a shorter step, look for a proof of infeasibility
_URGENT_STAGES = 10
_INFEASIBLE = float(FilterStatus.INFEASIBLE)
_NOT_CONVERGED = float(FilterStatus.NOT_CONVERGED)


@inner
def _roll_out_guess(limits: Limits, work: Workspace) -> None:
    """Start with the wish, then drift with the ellipse, and brake in time, within the limits."""
    pack, dt, horizon = work.pack, limits.dt, len(work.gains)
    most, gain = 0.6 * limits.max_acceleration, min(3.0, 0.5 / dt)
    p, v = (spread(0.0), spread(0.0)), vec(pack.start, 0, 0)
    for k in range(horizon):
        top_speed = min(0.9 * limits.max_speed, 0.5 * most * dt * (horizon - 1 - k))
        ahead = sub(vec(pack.centres, min(k + _URGENT_STAGES, horizon - 1), 0), p)
        wanted = within(scale(0.06 / dt, ahead), top_speed)
        u = within(vec(pack.start, 1, 0) if k == 0 else scale(gain, sub(wanted, v)), most)
        p, v = advance(p, v, u, dt)
        set_vec(work.plan.u, k, 0, u)
        set_vec(work.plan.v, k, 0, v)
        set_vec(work.plan.p, k, 0, p)


@inner
def _start(weights: Weights, limits: Limits, work: Workspace) -> None:
    """Guess a plan, and give every row the same s z: more when the first stages are violated."""
    rows = work.rows
    _roll_out_guess(limits, work)
    set_vec(work.rest, 0, 0, (0.0, 0.0))
    barrier = spread(0.3)
    for k in range(len(work.gains)):
        linearise_ellipse(k, vec(work.plan.p, k, 0), work.pack)
        write_values(k, work.plan, work.pack, weights, limits, rows.value)
        for row in range(BOX_ROWS, len(rows.compliance) if k < _URGENT_STAGES else 0):
            g = max(load(rows.value, k, row), 0.0)
            barrier += 0.01 * weights.rho_slack * g * g
    for k in range(len(work.gains)):
        for row in range(len(rows.compliance)):
            s = max(-load(rows.value, k, row), 0.15)
            store(rows.slack, k, row, s)
            store(rows.dual, k, row, barrier / s)


@inner
def _move(array: Floats, running: Lanes, length: Lanes, step: Floats) -> None:
    for k in range(len(array)):
        for column in range(array.shape[1]):
            old = load(array, k, column)
            new = fma(length, load(step, k, column), old)
            store(array, k, column, where_positive(running, new, old))


@inner
def _take_step(running: Lanes, length: Lanes, work: Workspace) -> None:
    last, plan, step = len(work.gains) - 1, work.plan, work.step
    final = add(vec(plan.v, last, 0), vec(step.v, last, 0))
    set_vec(work.rest, 0, 0, along(vec(work.rest, 0, 0), length * REST_STIFFNESS, final))
    _move(plan.u, running, length, step.u)
    _move(plan.v, running, length, step.v)
    _move(plan.p, running, length, step.p)
    _move(work.rows.slack, running, length, work.rows.slack_step)
    _move(work.rows.dual, running, length, work.rows.dual_step)


@inner
def _mehrotra_step(
    gap: Lanes, least_gap: float, weights: Weights, dt: float, work: Workspace
) -> Lanes:
    """Predict with tau = 0, aim at a gap that the prediction's progress sets, and correct.

    Returns:
        The length of the step to take.
    """
    steepest, cross = direction(gap, False, weights, dt, work)
    length = 1.0 / max(steepest, 1.0)
    shrink = clip(1.0 - length + length * length * cross / gap, 0.0, 1.0)
    n_rows = len(work.gains) * len(work.rows.compliance)
    target = max(shrink * shrink * shrink * gap, least_gap) / n_rows
    steepest, _ = direction(target, True, weights, dt, work)
    return _TO_BOUNDARY / max(steepest, _TO_BOUNDARY)


@kernel
def solve(weights: Weights, limits: Limits, work: Workspace, count: int) -> int:
    """Solve the first ``count`` problems of ``work.pack``, into ``work.plan`` and ``work.flags``.

    A problem that has ended keeps its plan while the others go on.

    Returns:
        The number of iterations.
    """
    for lane in range(work.flags.shape[2]):
        work.flags[0, 0, lane] = _NOT_CONVERGED if lane < count else 0.0
    flags = running = load(work.flags, 0, 0)
    _start(weights, limits, work)
    tolerance = weights.rho_input * INPUT_TOLERANCE**2
    length, streak, iterations = spread(1.0), spread(0.0), 0
    while True:
        gap, residual = factor(weights, limits, work)
        close = min(running, min(tolerance - gap, _FEASIBLE - residual))
        streak = where_positive(close, streak + 1.0, 0.0)
        if any_positive(close):
            # With huge multipliers, rounding alone can keep the gradient above the tolerance.
            margin = tolerance - gap - stationarity(weights, limits.dt, work)
            solved = min(close, max(margin, streak - _PATIENCE))
            flags, running = (
                where_positive(solved, 0.0, flags),
                where_positive(solved, 0.0, running),
            )
        stuck = min(running, _SHORT_STEP - length)
        if any_positive(stuck):
            proof = min(stuck, infeasibility(weights, limits, work))
            flags = where_positive(proof, _INFEASIBLE, flags)
            running = where_positive(proof, 0.0, running)
        if iterations == _MAX_ITERATIONS or not any_positive(running):
            store(work.flags, 0, 0, flags)
            return iterations
        length = _mehrotra_step(gap, 0.05 * tolerance, weights, limits.dt, work)
        _take_step(running, length, work)
        iterations += 1
