"""The fast solver: Mehrotra's interior-point method, on eight problems at once.

It starts afresh each time, from a plan that a simple controller rolls out. So an answer depends on
its own problem alone: not on earlier steps, and not on the problems in the other lanes.

Only the first input is flown, and it settles long before the rest of the plan. So where a plan is
sure to exist, the solver stops once two Newton steps in a row point at the same first input.
Otherwise it goes on until the duality gap proves that the first input's error is small, or the
multipliers prove that no plan is feasible.
"""

from mrope_env.filters.core.jit import Floats, inner, kernel
from mrope_env.filters.core.lanes import Lanes, any_positive, load, spread, store, where_positive
from mrope_env.filters.core.vectors import Vec, add, along, clip, largest, norm, scale, sub, within
from mrope_env.filters.psf.certificates import infeasibility, stationarity
from mrope_env.filters.psf.constraints import linearise_ellipse, value_of
from mrope_env.filters.psf.newton import aim, correct, factor, predict
from mrope_env.filters.psf.problem import Weights, set_vec, vec
from mrope_env.filters.psf.riccati import advance, best_input
from mrope_env.filters.psf.rows import COLUMNS, Progress, for_precision, start_row
from mrope_env.filters.psf.workspace import (
    FLAGS,
    ITERATIONS,
    ON_POSITION,
    P,
    U,
    V,
    Workspace,
    blocks,
)
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import FilterStatus

INPUT_TOLERANCE = 7e-4  # (m/s^2) bound on the first input's error
_FEASIBLE = (1e-5, 1e-7)  # largest residual of a constraint, in float32 and in float64
_MAX_ITERATIONS = 80
_PATIENCE = 3.5  # a plan is accepted after more iterations than this within the gap's tolerance
_SHORT_STEP = 0.3  # after a shorter step, look for a proof of infeasibility
_INFEASIBLE = float(FilterStatus.INFEASIBLE)
_NOT_CONVERGED = float(FilterStatus.NOT_CONVERGED)

# The first input has settled when its Newton step, and the change in where that step leads, are
# under these shares of the tolerance, and the duality gap is under this share of rho_1. With ten
# times that gap, errors get through.
_LAST_STEP, _LAST_CHANGE, _SETTLED_GAP = 0.7, 0.43, 0.005

# The values below were tuned for the fewest iterations on tracking, trained and hostile missions.
_TO_BOUNDARY = 0.998
# The initial guess uses this share of the input limit, and this gain (1/s) on its velocity error.
_EFFORT, _GAIN = 0.65, 3.3
# In a step, the guess makes these shares of the target's move and of the way to the ellipse's
# centre.
_FOLLOWING, _CENTRING = 0.85, 0.013
_URGENT_STAGES, _AHEAD = 10, 19  # stages that count as early; how far ahead that centre is taken
_LEAST_SLACKS = (0.05, 0.16)  # of a box, and of a position row
_BARRIERS = (0.004, 0.3)  # the least s z to start with: with soft rows, and with hard ones
_URGENCY = (0.03, 1e-4)  # what a violated row adds to that, in rho_3 g^2: early, and late


@inner
def _roll_out_guess(weights: Weights, limits: Limits, work: Workspace) -> Lanes:
    """Start with the wish, then drift with the target, and brake in time, within the limits.

    Returns:
        The s z to give every row: more when the guess violates the first stages.
    """
    pack, givens, dt, horizon = work.pack, work.pack.givens, limits.dt, len(work.plan)
    most, gain = _EFFORT * limits.max_acceleration, min(_GAIN, 0.5 / dt)
    zero = spread(0.0, work.plan)
    p, v = (zero, zero), vec(givens.start, 0, 0)
    barrier = zero + (_BARRIERS[1] if weights.hard else _BARRIERS[0])
    for k in range(horizon):
        top_speed = min(0.9 * limits.max_speed, 0.5 * most * dt * (horizon - 1 - k))
        inward = sub(vec(givens.centres, min(k + 1 + _AHEAD, horizon), 0), p)
        onward = sub(vec(givens.travel, k + 1, 0), vec(givens.travel, k, 0))
        wanted = within(along(scale(_CENTRING / dt, inward), _FOLLOWING / dt, onward), top_speed)
        u = within(vec(givens.start, 1, 0) if k == 0 else scale(gain, sub(wanted, v)), most)
        p, v = advance(p, v, u, dt)
        for column, x in ((U, u), (V, v), (P, p)):
            set_vec(work.plan, k, column, x)
            set_vec(work.step, k, column, (0.0, 0.0))
        linearise_ellipse(k, p, pack)
        urgency = _URGENCY[0] if k < _URGENT_STAGES else _URGENCY[1]
        for j in range(pack.offsets.shape[1]):
            g = max(value_of(pack, k, j, p), 0.0)
            barrier += urgency * weights.rho_slack * g * g
    return barrier


@inner
def _start(weights: Weights, limits: Limits, work: Workspace) -> None:
    """Guess a plan, and start each row from its value there."""
    barrier, count = _roll_out_guess(weights, limits, work), work.pack.offsets.shape[1]
    set_vec(work.rest, 0, 0, (0.0, 0.0))
    for k in range(len(work.plan)):
        for row in range(ON_POSITION):
            x = load(work.plan, k, row // 4 * 2 + row % 2) * (1.0 - 2.0 * (row // 2 % 2))
            s = max(
                (limits.max_acceleration if row < 4 else limits.max_speed) - x, _LEAST_SLACKS[0]
            )
            start_row(work.rows, k, row, s, _EFFORT * barrier / s)
        for first in blocks(work.rows, count):
            for j in range(count):
                room = weights.max_slack[k, j] if first > ON_POSITION else 0.0
                s = max(room - value_of(work.pack, k, j, vec(work.plan, k, P)), _LEAST_SLACKS[1])
                start_row(work.rows, k, first + j, s, barrier / s)


@inner
def _mehrotra_step(gap: Lanes, least: float, dt: float, work: Workspace) -> Lanes:
    """Predict, aim at a gap that the prediction sets, and correct. Returns the step's length."""
    steepest, cross = predict(dt, work)
    length = 1.0 / max(steepest, 1.0)
    shrink = clip(1.0 - length + length * length * cross / gap, 0.0, 1.0)
    n_rows = len(work.rows) * work.rows.shape[1] // COLUMNS
    target = max(shrink * shrink * shrink * gap, least) / n_rows
    aim(target, dt, work)
    return _TO_BOUNDARY / max(correct(target, dt, work), _TO_BOUNDARY)


@inner
def _settled(step: Vec, change: Vec, gap: Lanes, weights: Weights) -> Lanes:
    """Return a number that is positive where the first input has settled."""
    small = min(
        _LAST_STEP * INPUT_TOLERANCE - norm(step), _LAST_CHANGE * INPUT_TOLERANCE - norm(change)
    )
    return min(_SETTLED_GAP * weights.rho_input - gap, small)


@inner
def _end(answers: Floats, ending: Lanes, u: Vec, flags: float, iterations: int) -> Lanes:
    """Write the answer in the running lanes where ``ending`` is positive.

    A lane is running while it has the flag ``NOT_CONVERGED``, which is the largest flag used here.

    Returns:
        A number that is positive in the lanes that are still running.
    """
    ending = where_positive(load(answers, 0, FLAGS) - _INFEASIBLE, ending, 0.0)
    for column, new in enumerate((u[0], u[1], spread(flags, answers), spread(iterations, answers))):
        store(answers, 0, column, where_positive(ending, new, load(answers, 0, column)))
    return load(answers, 0, FLAGS) - _INFEASIBLE


@kernel
def solve(weights: Weights, limits: Limits, work: Workspace, count: int) -> None:
    """Solve the first ``count`` problems of ``work.pack``, into ``work.answers``."""
    for lane in range(work.answers.shape[2]):
        work.answers[0, FLAGS, lane] = _NOT_CONVERGED if lane < count else 0.0
        work.answers[0, ITERATIONS, lane] = _MAX_ITERATIONS
    _start(weights, limits, work)
    tolerance, zero = weights.rho_input * INPUT_TOLERANCE**2, spread(0.0, work.plan)
    within_limits = 1.000001 * limits.max_speed + 1e-6 - largest(vec(work.pack.givens.start, 0, 0))
    has_plan = zero if weights.hard else within_limits
    feasible = for_precision(work.rows, _FEASIBLE)
    length, streak, aimed = zero, zero, (zero + 1e9, zero)
    for iteration in range(_MAX_ITERATIONS):
        progress: Progress = factor(length, weights, limits, work)
        u, step = vec(work.plan, 0, U), best_input(0, (zero, zero), (zero, zero), work.gains)
        before, aimed = aimed, within(add(u, step), limits.max_acceleration)
        settled = min(has_plan, _settled(step, sub(aimed, before), progress.gap, weights))
        running = _end(work.answers, settled, aimed, 0.0, iteration)
        close = min(running, min(tolerance - progress.gap, feasible - progress.residual))
        streak = where_positive(close, streak + 1.0, 0.0)
        if any_positive(close):
            # With huge multipliers, rounding alone can keep the gradient above the tolerance.
            margin = tolerance - progress.gap - stationarity(weights, limits.dt, work)
            running = _end(
                work.answers, min(close, max(margin, streak - _PATIENCE)), u, 0.0, iteration
            )
        stuck = where_positive(has_plan, 0.0, min(running, _SHORT_STEP - length))
        if iteration and any_positive(stuck):
            proof = min(stuck, infeasibility(weights, limits, work))
            running = _end(work.answers, proof, u, _INFEASIBLE, iteration)
        if not any_positive(running):
            return
        length = _mehrotra_step(progress.gap, 0.05 * tolerance, limits.dt, work)
        length = where_positive(running, length, 0.0)
