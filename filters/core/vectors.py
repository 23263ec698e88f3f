"""Small vectors and matrices as tuples, which kernels keep in registers.

A vector has two or three entries. Its length is known when a kernel is compiled, so a test of it
costs nothing, and one function serves both. Matrices are 2 x 2.
"""

import math
from typing import Any

from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.lanes import fma

Vec = tuple[Any, ...]  # of floats, or of lanes
Mat = tuple[Any, ...]  # row by row: xx, xy, yx, yy


@inner
def at(rows: Floats, i: int) -> Vec:
    """Read the first two columns of row i."""
    return rows[i, 0], rows[i, 1]


@inner
def point(rows: Floats, i: int, like: Vec) -> Vec:
    """Read as many columns of row i as ``like`` has entries."""
    if len(like) == 2:
        return rows[i, 0], rows[i, 1]
    return rows[i, 0], rows[i, 1], rows[i, 2]


@inner
def put(rows: Floats, i: int, a: Vec) -> None:
    """Write a to the first columns of row i."""
    rows[i, 0], rows[i, 1] = a[0], a[1]
    if len(a) == 3:
        rows[i, 2] = a[2]


@inner
def lift(a: Vec, like: Vec) -> Vec:
    """Return a vector of the plane, with a zero added if ``like`` has three entries."""
    if len(like) == 2:
        return a
    return a[0], a[1], 0.0


@inner
def axis(side: int, like: Vec) -> Vec:
    """Return +x, -x, +y, -y, +z or -z for the sides 0 to 5."""
    sign, k = 1.0 - 2.0 * (side % 2), side // 2
    if len(like) == 2:
        return sign * (k == 0), sign * (k == 1)
    return sign * (k == 0), sign * (k == 1), sign * (k == 2)


@inner
def add(a: Vec, b: Vec) -> Vec:
    """Return a + b."""
    if len(a) == 2:
        return a[0] + b[0], a[1] + b[1]
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@inner
def sub(a: Vec, b: Vec) -> Vec:
    """Return a - b."""
    if len(a) == 2:
        return a[0] - b[0], a[1] - b[1]
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inner
def scale(s: float, a: Vec) -> Vec:
    """Return s a."""
    if len(a) == 2:
        return s * a[0], s * a[1]
    return s * a[0], s * a[1], s * a[2]


@inner
def times(m: Vec, a: Vec) -> Vec:
    """Return diag(m) a."""
    if len(a) == 2:
        return m[0] * a[0], m[1] * a[1]
    return m[0] * a[0], m[1] * a[1], m[2] * a[2]


@inner
def along(a: Vec, s: float, b: Vec) -> Vec:
    """Return a + s b."""
    if len(a) == 2:
        return fma(s, b[0], a[0]), fma(s, b[1], a[1])
    return fma(s, b[0], a[0]), fma(s, b[1], a[1]), fma(s, b[2], a[2])


@inner
def dot(a: Vec, b: Vec) -> float:
    """Return a . b."""
    if len(a) == 2:
        return fma(a[0], b[0], a[1] * b[1])
    return fma(a[0], b[0], fma(a[1], b[1], a[2] * b[2]))


@inner
def cross(a: Vec, b: Vec) -> Vec:
    """Return a x b, in three dimensions."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inner
def largest(a: Vec) -> float:
    """Return the largest |a_k|."""
    return max(max(abs(a[0]), abs(a[1])), abs(a[-1]))


@inner
def norm(a: Vec) -> float:
    """Return |a|."""
    return math.sqrt(dot(a, a))


@inner
def unit(a: Vec) -> Vec:
    """Return a / |a|, or the x axis when a is zero."""
    length = norm(a)
    return scale(1.0 / length, a) if length > 0.0 else lift((1.0, 0.0), a)


@inner
def rightward(a: Vec) -> Vec:
    """Return a turned clockwise by a right angle, as seen from above. -a gives the opposite.

    In three dimensions the result is level. Straight up or down has no right, and takes +y or -y.
    """
    if len(a) == 2:
        return a[1], -a[0]
    level = norm(a[:2]) > 1e-3 * abs(a[2])
    return scale(norm(a), unit((a[1], -a[0], 0.0) if level else (0.0, a[2], -a[1])))


@inner
def turned(a: Vec, angle: float) -> Vec:
    """Return a turned by an angle (rad) towards its right."""
    return along(scale(math.cos(angle), a), math.sin(angle), rightward(a))


@inner
def clip(x: float, low: float, high: float) -> float:
    """Return x limited to [low, high]."""
    return min(max(x, low), high)


@inner
def within(a: Vec, bound: float) -> Vec:
    """Return a with each entry limited to [-bound, bound]."""
    if len(a) == 2:
        return clip(a[0], -bound, bound), clip(a[1], -bound, bound)
    return clip(a[0], -bound, bound), clip(a[1], -bound, bound), clip(a[2], -bound, bound)


@inner
def shortened(a: Vec, bound: float) -> Vec:
    """Return a, scaled down until no entry is over the bound."""
    return scale(bound / max(largest(a), bound), a)


@inner
def nearest_on_segment(a: Vec, b: Vec) -> Vec:
    """Return the point of the segment from a to b that is nearest the origin.

    It always computes the point between, which is faster than a branch that is hard to predict.
    """
    span = sub(b, a)
    share = max(-dot(a, span), 0.0) / max(dot(span, span), 1e-300)
    between = along(a, share, span)
    return b if share >= 1.0 else between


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
