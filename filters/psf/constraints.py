"""One stage's rows: their values, and products with their Jacobian J. See ``workspace.py``."""

import math

from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.lanes import Lanes, load, spread, store, where_positive
from mrope_env.filters.core.vectors import (
    Mat,
    Vec,
    along,
    apply,
    dot,
    mix,
    outer,
    product,
    scale,
    sub,
)
from mrope_env.filters.psf.problem import Weights
from mrope_env.filters.psf.workspace import BOX_ROWS, Pack, Trajectory, mat, set_vec, vec
from mrope_env.filters.settings import Limits


@inner
def _write_box(out: Floats, k: int, first: int, x: Vec, bound: float) -> None:
    set_vec(out, k, first, (x[0] - bound, x[1] - bound))
    set_vec(out, k, first + 2, (-bound - x[0], -bound - x[1]))


@inner
def linearise_ellipse(k: int, p: Vec, pack: Pack) -> Mat:
    """Write the ellipse row's tangent at p as stage k's first plane, and return its Hessian.

    The row is |e| - r with e = S (p - c). Deep inside, where it cannot bind, the cone's tip is
    rounded off: with l = max(|e|, r / 2), the row is (|e|^2 + l^2) / (2 l) - r.
    """
    metric, radius = mat(pack.metrics, k, 0), load(pack.radii, k, 0)
    image = apply(metric, sub(p, vec(pack.centres, k, 0)))
    squared = dot(image, image)
    length = max(math.sqrt(squared), 0.5 * radius)
    reciprocal = 1.0 / length
    normal = scale(reciprocal, apply(metric, image))
    set_vec(pack.normals, k, 0, normal)
    store(pack.offsets, k, 0, 0.5 * (squared * reciprocal + length) - radius - dot(normal, p))
    on_cone = where_positive(length - 0.5 * radius, reciprocal, 0.0)
    return mix(reciprocal, product(metric, metric), -on_cone, outer(normal))


@inner
def write_values(
    k: int, plan: Trajectory, pack: Pack, weights: Weights, limits: Limits, values: Floats
) -> None:
    """Write stage k's g, with the ellipse already linearised at the plan."""
    _write_box(values, k, 0, vec(plan.u, k, 0), limits.max_acceleration)
    _write_box(values, k, 4, vec(plan.v, k, 0), limits.max_speed)
    p, count = vec(plan.p, k, 0), pack.offsets.shape[1]
    for j in range(count):
        g = load(pack.offsets, k, j) + dot(vec(pack.normals, k, 2 * j), p)
        store(values, k, BOX_ROWS + j, g)
        if weights.hard:
            store(values, k, BOX_ROWS + count + j, g - weights.max_slack[k, j])


@inner
def write_changes(k: int, du: Vec, dv: Vec, dp: Vec, pack: Pack, hard: bool, out: Floats) -> None:
    """Write J (du, dv, dp) to ``out`` (1, R)."""
    _write_box(out, 0, 0, du, 0.0)
    _write_box(out, 0, 4, dv, 0.0)
    count = pack.offsets.shape[1]
    for j in range(count):
        change = dot(vec(pack.normals, k, 2 * j), dp)
        store(out, 0, BOX_ROWS + j, change)
        if hard:
            store(out, 0, BOX_ROWS + count + j, change)


@inner
def on_position(rows: Floats, k: int, j: int, pack: Pack, hard: bool) -> Lanes:
    """Return the sum of ``rows`` (T, R) over the soft and the hard form of position row j."""
    soft = load(rows, k, BOX_ROWS + j)
    return soft + load(rows, k, BOX_ROWS + pack.offsets.shape[1] + j) if hard else soft


@inner
def gather_forces(k: int, forces: Floats, pack: Pack, hard: bool) -> tuple[Vec, Vec, Vec]:
    """Return J' f for ``forces`` (1, R): its parts in u, v and p."""
    on_p = (spread(0.0), spread(0.0))
    for j in range(pack.offsets.shape[1]):
        on_p = along(on_p, on_position(forces, 0, j, pack, hard), vec(pack.normals, k, 2 * j))
    return (
        sub(vec(forces, 0, 0), vec(forces, 0, 2)),
        sub(vec(forces, 0, 4), vec(forces, 0, 6)),
        on_p,
    )


@inner
def gather_stiffness(
    k: int, stiffness: Floats, pack: Pack, hard: bool, on_p: Mat
) -> tuple[Vec, Vec, Mat]:
    """Return J' D J for ``stiffness`` (1, R): its diagonals in u and v, and added to ``on_p``."""
    for j in range(pack.offsets.shape[1]):
        weight = on_position(stiffness, 0, j, pack, hard)
        on_p = mix(1.0, on_p, weight, outer(vec(pack.normals, k, 2 * j)))
    on_u = along(vec(stiffness, 0, 0), 1.0, vec(stiffness, 0, 2))
    return on_u, along(vec(stiffness, 0, 4), 1.0, vec(stiffness, 0, 6)), on_p
