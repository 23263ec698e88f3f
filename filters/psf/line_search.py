"""The minimum of the augmented Lagrangian along the Newton direction, for a step t in (0, 1].

Along a line, the Lagrangian is a quadratic plus terms (weight / 2) max(0, z(t))^2 with z convex:
hinges, where z is linear, and arcs, where z = sqrt(a + 2 b t + c t^2) - r. A term that is zero at
both ends of the step is zero all along, so only the few others are listed.
"""

import math

from mrope_env.filters.ellipse import shape_of
from mrope_env.filters.jit import Floats, inner, kernel
from mrope_env.filters.plane import Vec, add, apply, at, dot
from mrope_env.filters.psf.lagrangian import ellipse_image, input_cost, speed_bound
from mrope_env.filters.psf.problem import Problem, Weights
from mrope_env.filters.psf.workspace import Penalties, Workspace
from mrope_env.filters.settings import Limits

_MAX_ITERATIONS = 40
_FLAT = 1e-3  # stop once the slope has fallen to this share of its size at t = 0


@inner
def _list_hinge(hinges: Floats, count: int, value: float, slope: float, weight: float) -> int:
    if value <= 0.0 and value + slope <= 0.0:
        return count
    hinges[count, 0], hinges[count, 1], hinges[count, 2] = value, slope, weight
    return count + 1


@inner
def _list_box(hinges: Floats, count: int, x: float, dx: float, bound: float, weight: float) -> int:
    if max(abs(x), abs(x + dx)) <= bound:
        return count
    count = _list_hinge(hinges, count, x - bound, dx, weight)
    return _list_hinge(hinges, count, -x - bound, -dx, weight)


@inner
def _list_arc(arcs: Floats, count: int, image: Vec, move: Vec, radius: float, weight: float) -> int:
    end = add(image, move)
    if radius > 0.0 and max(dot(image, image), dot(end, end)) <= radius * radius:
        return count
    arc = arcs[count]
    arc[0], arc[1], arc[2] = dot(image, image), dot(image, move), dot(move, move)
    arc[3], arc[4] = radius, weight
    return count + 1


@inner
def _list_position_terms(
    problem: Problem, n_planes: int, weights: Weights, sigma: float, work: Workspace
) -> tuple[int, int]:
    """List the terms of the ellipse and the neighbour planes; count the hinges and the arcs."""
    n_hinges = n_arcs = 0
    soft, y, softness = 2.0 * weights.rho_slack, work.multipliers.p, 1.0 / sigma
    for k in range(len(problem.radii)):
        dp, radius = at(work.step.p, k), problem.radii[k]
        image, move = ellipse_image(k, problem, work), apply(shape_of(problem.metrics[k]), dp)
        n_arcs = _list_arc(work.arcs, n_arcs, image, move, radius, soft)
        if weights.hard:
            radius += weights.max_slack[k, 0] - y[k, 0] * softness
            n_arcs = _list_arc(work.arcs, n_arcs, image, move, radius, sigma)
        for j in range(1, 1 + n_planes):
            g, dg = work.rows[k, j], -dot(at(problem.planes[k], j - 1), dp)
            n_hinges = _list_hinge(work.hinges, n_hinges, g, dg, soft)
            if weights.hard:
                g += y[k, j] * softness - weights.max_slack[k, j]
                n_hinges = _list_hinge(work.hinges, n_hinges, g, dg, sigma)
    return n_hinges, n_arcs


@inner
def _derivatives(t: float, quadratic: Vec, hinges: Floats, arcs: Floats) -> tuple[float, float]:
    """Return the Lagrangian's slope and curvature at step t."""
    slope, curvature = quadratic[0] + t * quadratic[1], quadratic[1]
    for i in range(len(hinges)):
        z, dz = hinges[i, 0] + t * hinges[i, 1], hinges[i, 1]
        pull = hinges[i, 2] * dz if z > 0.0 else 0.0
        slope, curvature = slope + pull * z, curvature + pull * dz
    for i in range(len(arcs)):
        a, b, c, radius, weight = arcs[i, 0], arcs[i, 1], arcs[i, 2], arcs[i, 3], arcs[i, 4]
        length = math.sqrt(max(a + t * (2.0 * b + t * c), 1e-24))
        if length > radius:
            z, dz = length - radius, (b + t * c) / length
            slope += weight * z * dz
            curvature += weight * (dz * dz + z * (c - dz * dz) / length)
    return slope, curvature


@inner
def _minimise(quadratic: Vec, hinges: Floats, arcs: Floats) -> float:
    """Find the slope's root by Newton's method, kept inside a shrinking bracket."""
    flat = _FLAT * abs(_derivatives(0.0, quadratic, hinges, arcs)[0])
    low, high, t = 0.0, 1.0, 1.0
    for _ in range(_MAX_ITERATIONS):
        slope, curvature = _derivatives(t, quadratic, hinges, arcs)
        if abs(slope) <= flat or (slope < 0.0 and t == 1.0):
            break
        low, high = (t, high) if slope < 0.0 else (low, t)
        t -= slope / curvature
        if not low < t < high:
            t = 0.5 * (low + high)
    return t


@kernel
def step_length(
    problem: Problem,
    n_planes: int,
    weights: Weights,
    limits: Limits,
    sigma: Penalties,
    work: Workspace,
) -> float:
    """Return the best step along ``work.step``, with ``work.rows`` up to date."""
    plan, step, y, hinges = work.plan, work.step, work.multipliers, work.hinges
    count, n_arcs = _list_position_terms(problem, n_planes, weights, sigma.p, work)
    slope = curvature = 0.0
    horizon, soft_u, soft_v = len(problem.radii), 1.0 / sigma.u, 1.0 / sigma.v
    for k in range(horizon):
        for axis in range(2):
            weight, centre = input_cost(k, axis, problem, weights)
            u, du = plan.u[k, axis], step.u[k, axis]
            slope, curvature = slope + weight * (u - centre) * du, curvature + weight * du * du
            u += y.u[k, axis] * soft_u
            count = _list_box(hinges, count, u, du, limits.max_acceleration, sigma.u)
            v, bound = plan.v[k, axis] + y.v[k, axis] * soft_v, speed_bound(k, horizon, limits)
            count = _list_box(hinges, count, v, step.v[k, axis], bound, sigma.v)
    return _minimise((slope, curvature), hinges[:count], work.arcs[:n_arcs])
