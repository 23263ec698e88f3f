"""Vectors and matrices of the plane as tuples, which kernels keep in registers."""

import math

from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.lanes import fma

Vec = tuple[float, float]
Mat = tuple[float, float, float, float]  # row by row: xx, xy, yx, yy


@inner
def at(rows: Floats, i: int) -> Vec:
    """Read the first two columns of row i."""
    return rows[i, 0], rows[i, 1]


@inner
def put(rows: Floats, i: int, a: Vec) -> None:
    """Write a to the first two columns of row i."""
    rows[i, 0], rows[i, 1] = a


@inner
def add(a: Vec, b: Vec) -> Vec:
    """Return a + b."""
    return a[0] + b[0], a[1] + b[1]


@inner
def sub(a: Vec, b: Vec) -> Vec:
    """Return a - b."""
    return a[0] - b[0], a[1] - b[1]


@inner
def scale(s: float, a: Vec) -> Vec:
    """Return s a."""
    return s * a[0], s * a[1]


@inner
def along(a: Vec, s: float, b: Vec) -> Vec:
    """Return a + s b."""
    return fma(s, b[0], a[0]), fma(s, b[1], a[1])


@inner
def dot(a: Vec, b: Vec) -> float:
    """Return a . b."""
    return fma(a[0], b[0], a[1] * b[1])


@inner
def norm(a: Vec) -> float:
    """Return |a|."""
    return math.sqrt(dot(a, a))


@inner
def unit(a: Vec) -> Vec:
    """Return a / |a|, or the x axis when a is zero."""
    length = norm(a)
    return scale(1.0 / length, a) if length > 0.0 else (1.0, 0.0)


@inner
def clip(x: float, low: float, high: float) -> float:
    """Return x limited to [low, high]."""
    return min(max(x, low), high)


@inner
def nearest_on_segment(a: Vec, b: Vec) -> Vec:
    """Return the point of the segment from a to b that is nearest the origin."""
    span = sub(b, a)
    reach, length_squared = -dot(a, span), dot(span, span)
    if reach <= 0.0:
        return a
    return b if reach >= length_squared else along(a, reach / length_squared, span)


@inner
def apply(m: Mat, a: Vec) -> Vec:
    """Return M a."""
    return dot(m[:2], a), dot(m[2:], a)


@inner
def transpose(m: Mat) -> Mat:
    """Return M'."""
    return m[0], m[2], m[1], m[3]


@inner
def inverse(m: Mat) -> Mat:
    """Return the inverse of M."""
    r = 1.0 / fma(m[0], m[3], -m[1] * m[2])
    return r * m[3], -r * m[1], -r * m[2], r * m[0]


@inner
def product(m: Mat, n: Mat) -> Mat:
    """Return M N."""
    return apply(transpose(n), m[:2]) + apply(transpose(n), m[2:])


@inner
def mix(s: float, m: Mat, t: float, n: Mat) -> Mat:
    """Return s M + t N."""
    return along(scale(s, m[:2]), t, n[:2]) + along(scale(s, m[2:]), t, n[2:])


@inner
def outer(a: Vec) -> Mat:
    """Return a a'."""
    return a[0] * a[0], a[0] * a[1], a[0] * a[1], a[1] * a[1]


@inner
def smallest_eigenvalue(m: Mat) -> float:
    """Return the smaller eigenvalue of a symmetric M."""
    return 0.5 * (m[0] + m[3]) - norm((0.5 * (m[0] - m[3]), m[1]))
