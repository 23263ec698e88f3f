"""The values of one stage's rows. See ``workspace.py`` for their order."""

import math

from mrope_env.filters.core.jit import inner
from mrope_env.filters.core.lanes import Lanes, load, store, where_positive
from mrope_env.filters.core.vectors import Mat, Vec, apply, dot, mix, outer, product, scale, sub
from mrope_env.filters.psf.problem import Pack, set_vec, symmetric, vec


@inner
def linearise_ellipse(k: int, p: Vec, pack: Pack) -> Mat:
    """Write the ellipse row's tangent at p as stage k's first plane, and return its Hessian.

    The row is |e| - r with e = S (p - c). Deep inside, where it cannot bind, the cone's tip is
    rounded off: with l = max(|e|, r / 2), the row is (|e|^2 + l^2) / (2 l) - r.
    """
    metric, radius = symmetric(pack.metrics, k, 0), load(pack.radii, k, 0)
    image = apply(metric, sub(p, vec(pack.givens.centres, k + 1, 0)))
    squared = dot(image, image)
    length = max(math.sqrt(squared), 0.5 * radius)
    reciprocal = 1.0 / length
    normal = scale(reciprocal, apply(metric, image))
    set_vec(pack.normals, k, 0, normal)
    store(pack.offsets, k, 0, 0.5 * (squared * reciprocal + length) - radius - dot(normal, p))
    on_cone = where_positive(length - 0.5 * radius, reciprocal, 0.0)
    return mix(reciprocal, product(metric, metric), -on_cone, outer(normal))


@inner
def normal_of(pack: Pack, k: int, j: int) -> Vec:
    """Return the gradient of stage k's position row j."""
    return vec(pack.normals, k, 2 * j)


@inner
def value_of(pack: Pack, k: int, j: int, p: Vec) -> Lanes:
    """Return the value of stage k's position row j, with the ellipse already linearised at p."""
    return load(pack.offsets, k, j) + dot(normal_of(pack, k, j), p)
