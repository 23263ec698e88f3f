"""The fast solver: an augmented Lagrangian method with semismooth Newton steps.

The inner loop minimises the Lagrangian over the inputs, by a Riccati recursion and a line search.
The outer loop updates the multipliers and stiffens the penalties. From the shifted plan of the
step before, a handful of Newton steps usually suffice.
"""

from mrope_env.filters.jit import inner, kernel
from mrope_env.filters.plane import along, at, put
from mrope_env.filters.psf.lagrangian import differentiate, proves_infeasible, update_multipliers
from mrope_env.filters.psf.line_search import step_length
from mrope_env.filters.psf.problem import Problem, Weights
from mrope_env.filters.psf.riccati import advance, newton_direction
from mrope_env.filters.psf.workspace import Penalties, Workspace
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import FilterStatus

INPUT_TOLERANCE = 1e-4  # on the first input (m/s^2)
_MAX_NEWTON_STEPS = 400
_MAX_ROUNDS = 40
import os
_FIRST_PENALTY = float(os.environ.get("S0", 10.0))
_LAST_PENALTY = 1e8
_GROWTH = float(os.environ.get("GR", 10.0))
_SV = float(os.environ.get("SV", 10.0))
_SP = float(os.environ.get("SP", 1000.0))
_LOOSE = float(os.environ.get("LO", 1e-2))
_INFEASIBLE = int(FilterStatus.INFEASIBLE)
_NOT_CONVERGED = int(FilterStatus.NOT_CONVERGED)


@inner
def _roll_out(problem: Problem, dt: float, work: Workspace) -> None:
    p, v = (0.0, 0.0), (problem.velocity[0], problem.velocity[1])
    for k in range(len(problem.radii)):
        p, v = advance(p, v, at(work.plan.u, k), dt)
        put(work.plan.p, k, p)
        put(work.plan.v, k, v)


@inner
def _take_step(t: float, work: Workspace) -> None:
    plan, step = work.plan, work.step
    for k in range(len(plan.u)):
        put(plan.u, k, along(at(plan.u, k), t, at(step.u, k)))
        put(plan.v, k, along(at(plan.v, k), t, at(step.v, k)))
        put(plan.p, k, along(at(plan.p, k), t, at(step.p, k)))


@kernel
def solve(
    problem: Problem, n_planes: int, weights: Weights, limits: Limits, work: Workspace
) -> tuple[int, int]:
    """Solve from the inputs and multipliers in ``work``, and leave the solution there.

    Returns:
        The status flags, and the number of Newton steps taken.
    """
    _roll_out(problem, limits.dt, work)
    tight = weights.rho_input * INPUT_TOLERANCE**2
    penalty, steps, tolerance = _FIRST_PENALTY, 0, max(tight, _LOOSE)
    for _ in range(_MAX_ROUNDS):
        sigma = Penalties(penalty, _SV * penalty, _SP * penalty)
        excess = differentiate(problem, n_planes, weights, limits, sigma, work)
        while excess > tolerance and steps < _MAX_NEWTON_STEPS:
            newton_direction(work.gradient, work.hessian, limits.dt, work.gains, work.step)
            _take_step(step_length(problem, n_planes, weights, limits, sigma, work), work)
            excess = differentiate(problem, n_planes, weights, limits, sigma, work)
            steps += 1
        error = update_multipliers(n_planes, weights, limits, sigma, work)
        if error <= INPUT_TOLERANCE and excess <= tight:
            return 0, steps
        if proves_infeasible(problem, n_planes, weights, limits, work):
            return _INFEASIBLE, steps
        penalty = min(_GROWTH * penalty, _LAST_PENALTY)
        tolerance = tight if error < 1e-2 else max(tight, 0.1 * tolerance)
    return _NOT_CONVERGED, steps
