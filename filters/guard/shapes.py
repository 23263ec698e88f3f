"""For each shape, the half-space that separates it from a drone's stopping segment.

The segment runs from p to p + travel (m). Each ``past_*`` function returns the unit vector w from
the shape's nearest point to the segment's nearest point, and the distance w . p - h (m), where h is
the shape's support along w. Since h is computed for the w that was found, the half-space is clear
of the shape even if rounding has turned w.
"""

import math
from typing import NamedTuple

from mrope_env.filters.core.jit import Floats, inner, kernel
from mrope_env.filters.core.polygons import beyond_support, outward, parting
from mrope_env.filters.core.vectors import (
    Vec,
    add,
    along,
    at,
    clip,
    dot,
    lift,
    nearest_on_segment,
    norm,
    rightward,
    scale,
    sub,
    unit,
)

_HALVINGS = 44  # bisection steps, which find a segment's nearest point to 1e-13 of its length
_GOLDEN_ANGLE = math.pi * (3.0 - math.sqrt(5.0))


@kernel
def _spoke(number: int) -> Vec:
    """Return a point on the unit circle, which is different for every number."""
    return math.cos(_GOLDEN_ANGLE * number), math.sin(_GOLDEN_ANGLE * number)


@inner
def past_point(p: Vec, travel: Vec, pair: tuple[int, int]) -> tuple[Vec, float]:
    """Separate the origin from the segment from p to p + travel.

    If the segment passes through the origin, no direction separates them, and w points sideways so
    that the drone steps aside. If the segment is the origin itself, w is derived from ``pair``, the
    numbers of this drone and the other, so that any number of drones on one point spread out in a
    ring. In every case the other drone finds the opposite vector.
    """
    nearest = nearest_on_segment(p, add(p, travel))
    if norm(nearest) > 1e-9:
        w = scale(1.0 / norm(nearest), nearest)
    elif norm(travel) > 0.0:
        w = scale(-1.0 / norm(travel), rightward(travel))
    else:
        w = lift(unit(sub(_spoke(pair[0]), _spoke(pair[1]))), p)
    return w, dot(w, p)


@inner
def past_tree(tree: Floats, p: Vec, travel: Vec) -> tuple[Vec, float]:
    """Separate an upright column on the disc ``tree`` (3,) from the segment."""
    w, distance = past_point((p[0] - tree[0], p[1] - tree[1]), travel[:2], (0, 1))
    return lift(w, p), distance - tree[2]


@inner
def past_polygon(corners: Floats, p: Vec, travel: Vec) -> tuple[Vec, float]:
    """Separate an upright column on the convex polygon ``corners`` (K, 2) from the segment."""
    w, _ = parting(corners, p[:2], add(p, travel)[:2])
    return lift(w, p), beyond_support(corners, p[:2], w)


class Prism(NamedTuple):
    """All points within ``radius`` of a convex polygon, as seen from above, between two heights."""

    corners: Floats  # (K, >= 2) starts with x and y. A tree has one corner.
    radius: float  # (m)
    bottom: float  # (m) may be -inf
    top: float  # (m) may be inf


@inner
def _offset(prism: Prism, x: Vec) -> Vec:
    """Return the vector (m) from the prism's nearest point to x."""
    w, distance = outward(prism.corners, x[:2])
    side = max(distance - prism.radius, 0.0)
    return side * w[0], side * w[1], x[2] - clip(x[2], prism.bottom, prism.top)


@kernel
def out_of_prism(prism: Prism, x: Vec) -> tuple[Vec, float]:
    """Return the unit vector out of a prism at x, and the distance (m), which is negative inside.

    In the plane, the heights do not count.
    """
    w, distance = outward(prism.corners, x[:2])
    if len(x) == 2:
        return w, distance - prism.radius
    side, above, below = distance - prism.radius, x[2] - prism.top, prism.bottom - x[2]
    if side > 0.0 and max(above, below) > 0.0:  # nearest to an edge
        offset = _offset(prism, x)
        return unit(offset), norm(offset)
    if side >= max(above, below):
        return lift(w, x), side
    return (0.0, 0.0, 1.0 if above > below else -1.0), max(above, below)


@inner
def _is_beside(prism: Prism, a: float, b: float) -> bool:
    return prism.bottom <= min(a, b) and max(a, b) <= prism.top


@inner
def _nearest_offset(prism: Prism, p: Vec, travel: Vec) -> Vec:
    """Return the shortest offset from the prism to the segment, by bisection.

    The squared distance is convex along the segment, and its slope is 2 offset . travel. A segment
    beside a tree needs no search, since it is nearest where it is nearest to the tree's axis.
    """
    if len(prism.corners) == 1 and _is_beside(prism, p[2], p[2] + travel[2]):
        start = sub(p[:2], at(prism.corners, 0))
        level = nearest_on_segment(start, add(start, travel[:2]))
        return lift(scale(max(norm(level) - prism.radius, 0.0), unit(level)), p)
    offset = _offset(prism, p)
    if dot(offset, travel) >= 0.0:
        return offset
    offset = _offset(prism, add(p, travel))
    low, high = 0.0, 1.0
    for _ in range(_HALVINGS if dot(offset, travel) > 0.0 else 0):
        middle = 0.5 * (low + high)
        offset = _offset(prism, along(p, middle, travel))
        low, high = (middle, high) if dot(offset, travel) < 0.0 else (low, middle)
    return offset


@kernel
def past_prism(prism: Prism, p: Vec, travel: Vec) -> tuple[Vec, float]:
    """Separate a prism from the segment, in three dimensions.

    The prism's support is that of its outline along the horizontal part of w, plus w_z times its
    top or bottom. If the segment meets the prism, w is the direction out of the prism at p.
    """
    offset = _nearest_offset(prism, p, travel)
    w = unit(offset) if norm(offset) > 1e-9 else out_of_prism(prism, p)[0]
    past = beyond_support(prism.corners, p[:2], w[:2]) - prism.radius * norm(w[:2])
    if w[2] != 0.0:
        past += w[2] * (p[2] - (prism.top if w[2] > 0.0 else prism.bottom))
    return w, past
