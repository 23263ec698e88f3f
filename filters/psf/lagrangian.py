"""The augmented Lagrangian of the predictive problem: its derivatives and its multipliers.

A constraint g <= 0 with multiplier y becomes the term (sigma / 2) max(0, g + y / sigma)^2. The
term's slope, max(0, y + sigma g), is the multiplier's next value.
"""

import math

from mrope_env.filters.ellipse import shape_of
from mrope_env.filters.jit import inner, kernel
from mrope_env.filters.plane import (
    Vec,
    add,
    along,
    apply,
    at,
    clip,
    dot,
    mix,
    norm,
    outer,
    put,
    scale,
    sub,
)
from mrope_env.filters.psf.problem import Problem, Weights
from mrope_env.filters.psf.riccati import pull_back
from mrope_env.filters.psf.workspace import Penalties, Workspace
from mrope_env.filters.settings import Limits


@inner
def speed_bound(k: int, horizon: int, limits: Limits) -> float:
    """Return the bound on stage k's velocity (m/s). The last is zero: the terminal set."""
    return limits.max_speed if k + 1 < horizon else 0.0


@inner
def input_cost(k: int, axis: int, problem: Problem, weights: Weights) -> tuple[float, float]:
    """Return the curvature and the centre of stage k's quadratic input cost."""
    if k == 0:
        return 2.0 * weights.rho_input, problem.wish[axis]
    return 2.0 * weights.rho_effort, 0.0


@inner
def _box_term(x: float, y: float, bound: float, sigma: float) -> tuple[float, float]:
    """Return the slope and curvature of the term for |x| <= bound."""
    force, limit = y + sigma * x, sigma * bound
    return force - clip(force, -limit, limit), sigma if abs(force) >= limit else 0.0


@inner
def _row_term(
    k: int, j: int, weights: Weights, sigma: float, work: Workspace
) -> tuple[float, float]:
    """Return the slope and curvature in g_kj of its slack's cost and of its slack's bound."""
    g, slope, curvature = work.rows[k, j], 0.0, 0.0
    if g > 0.0:
        slope, curvature = 2.0 * weights.rho_slack * g, 2.0 * weights.rho_slack
    if weights.hard:
        force = work.multipliers.p[k, j] + sigma * (g - weights.max_slack[k, j])
        if force > 0.0:
            slope, curvature = slope + force, curvature + sigma
    return slope, curvature


@inner
def ellipse_image(k: int, problem: Problem, work: Workspace) -> Vec:
    """Return S_k (p - c_k) for the plan's position (m)."""
    return apply(shape_of(problem.metrics[k]), sub(at(work.plan.p, k), at(problem.centres, k)))


@inner
def _position_terms(
    k: int, problem: Problem, n_planes: int, weights: Weights, sigma: float, work: Workspace
) -> None:
    """Write stage k's row values, and its gradient and Hessian in position."""
    gradient, hessian = (0.0, 0.0), (0.0, 0.0, 0.0, 0.0)
    image = ellipse_image(k, problem, work)
    length = max(norm(image), 1e-12)
    work.rows[k, 0] = length - problem.radii[k]
    slope, curvature = _row_term(k, 0, weights, sigma, work)
    if curvature > 0.0:
        metric, n = shape_of(problem.metrics[k]), scale(1.0 / length, image)
        normal, tangent = apply(metric, n), apply(metric, (-n[1], n[0]))
        gradient = scale(slope, normal)
        hessian = mix(curvature, outer(normal), slope / length, outer(tangent))
    for j in range(n_planes):
        normal = at(problem.planes[k], j)
        work.rows[k, 1 + j] = problem.planes[k, j, 2] - dot(normal, at(work.plan.p, k))
        slope, curvature = _row_term(k, 1 + j, weights, sigma, work)
        if curvature > 0.0:
            gradient = along(gradient, -slope, normal)
            hessian = mix(1.0, hessian, curvature, outer(normal))
    put(work.gradient.p, k, gradient)
    work.hessian.p[k, 0], work.hessian.p[k, 1], _, work.hessian.p[k, 2] = hessian


@kernel
def differentiate(
    problem: Problem,
    n_planes: int,
    weights: Weights,
    limits: Limits,
    sigma: Penalties,
    work: Workspace,
) -> float:
    """Write each stage's gradient and Hessian at the plan.

    Returns:
        A bound on how far the Lagrangian is above its minimum. It is at least as curved as the
        input cost, so that bound is sum_k |dL/du_k|^2 / (4 rho_k).
    """
    horizon, excess = len(problem.radii), 0.0
    plan, y = work.plan, work.multipliers
    sp, sv = (0.0, 0.0), (0.0, 0.0)
    for k in range(horizon - 1, -1, -1):
        _position_terms(k, problem, n_planes, weights, sigma.p, work)
        for axis in range(2):
            weight, centre = input_cost(k, axis, problem, weights)
            u = plan.u[k, axis]
            slope, curvature = _box_term(u, y.u[k, axis], limits.max_acceleration, sigma.u)
            work.gradient.u[k, axis] = slope + weight * (u - centre)
            work.hessian.u[k, axis] = curvature + weight
            work.gradient.v[k, axis], work.hessian.v[k, axis] = _box_term(
                plan.v[k, axis], y.v[k, axis], speed_bound(k, horizon, limits), sigma.v
            )
        sp = add(sp, at(work.gradient.p, k))
        through_state, sv = pull_back(sp, add(sv, at(work.gradient.v, k)), limits.dt)
        total = add(at(work.gradient.u, k), through_state)
        excess += dot(total, total) * (weights.rho_effort / weights.rho_input if k == 0 else 1.0)
    return excess / (4.0 * weights.rho_effort)


@kernel
def update_multipliers(
    n_planes: int, weights: Weights, limits: Limits, sigma: Penalties, work: Workspace
) -> float:
    """Set each multiplier to its term's slope.

    Returns:
        The largest error in feasibility or complementarity, |y+ - y| / sigma, expressed as the
        change of input (m/s^2) that would mend it in one step.
    """
    plan, y, horizon = work.plan, work.multipliers, len(work.rows)
    change_u = change_v = change_p = 0.0
    for k in range(horizon):
        for axis in range(2):
            new_u, _ = _box_term(plan.u[k, axis], y.u[k, axis], limits.max_acceleration, sigma.u)
            bound = speed_bound(k, horizon, limits)
            new_v, _ = _box_term(plan.v[k, axis], y.v[k, axis], bound, sigma.v)
            change_u = max(change_u, abs(new_u - y.u[k, axis]))
            change_v = max(change_v, abs(new_v - y.v[k, axis]))
            y.u[k, axis], y.v[k, axis] = new_u, new_v
        for j in range(1 + n_planes if weights.hard else 0):
            new = max(0.0, y.p[k, j] + sigma.p * (work.rows[k, j] - weights.max_slack[k, j]))
            change_p = max(change_p, abs(new - y.p[k, j]))
            y.p[k, j] = new
    dt = limits.dt
    return max(change_u / sigma.u, change_v / (sigma.v * dt), change_p / (sigma.p * 0.5 * dt * dt))


@kernel
def proves_infeasible(
    problem: Problem, n_planes: int, weights: Weights, limits: Limits, work: Workspace
) -> bool:
    """Say whether the multipliers are a certificate of infeasibility (Farkas).

    A feasible plan has sum_i y_i g_i <= 0. That sum is convex, so it lies above its tangent at
    the present plan. If the tangent is positive over the whole input box, no plan is feasible.
    """
    plan, y, horizon = work.plan, work.multipliers, len(work.rows)
    least = size = 0.0
    sp, sv = (0.0, 0.0), (0.0, 0.0)
    for k in range(horizon - 1, -1, -1):
        for j in range(1 + n_planes if weights.hard else 0):
            if y.p[k, j] > 0.0:
                least += y.p[k, j] * (work.rows[k, j] - weights.max_slack[k, j])
                size += y.p[k, j]
                sp = along(sp, y.p[k, j], _row_gradient(k, j, problem, work))
        pressure = abs(y.v[k, 0]) + abs(y.v[k, 1])
        least += dot(at(y.v, k), at(plan.v, k)) - pressure * speed_bound(k, horizon, limits)
        size += pressure
        slope, sv = pull_back(sp, add(sv, at(y.v, k)), limits.dt)
        least -= dot(slope, at(plan.u, k))
        least -= limits.max_acceleration * (abs(slope[0]) + abs(slope[1]))
    return math.isfinite(least) and least > 1e-10 * size


@inner
def _row_gradient(k: int, j: int, problem: Problem, work: Workspace) -> Vec:
    if j > 0:
        return scale(-1.0, at(problem.planes[k], j - 1))
    image = ellipse_image(k, problem, work)
    return apply(shape_of(problem.metrics[k]), scale(1.0 / max(norm(image), 1e-12), image))
