"""For each shape, the half-space that parts it from a drone's stopping segment.

Each function returns w, the unit vector from the shape's nearest point to the segment's, and how
far (m) along w the segment's start is past the whole shape. That second number comes from the
shape's support, so the half-space is clear of the shape even if rounding has turned w.
"""

from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.polygons import beyond_support, parting
from mrope_env.filters.core.vectors import (
    Vec,
    add,
    dot,
    lift,
    nearest_on_segment,
    norm,
    rightward,
    scale,
)


@inner
def past_point(p: Vec, travel: Vec, side: float) -> tuple[Vec, float]:
    """Part the origin from the segment from p to p + travel.

    A segment through the origin has no such w. The drone then steps aside, or, at rest, along
    ``side`` (+1 or -1) times x. Either way another drone finds the opposite vector.
    """
    nearest = nearest_on_segment(p, add(p, travel))
    if norm(nearest) > 1e-9:
        w = scale(1.0 / norm(nearest), nearest)
    elif norm(travel) > 0.0:
        w = scale(-1.0 / norm(travel), rightward(travel))
    else:
        w = lift((side, 0.0), p)
    return w, dot(w, p)


@inner
def past_tree(tree: Floats, p: Vec, travel: Vec) -> tuple[Vec, float]:
    """Part an upright column on the disc ``tree`` (3,) from the segment."""
    w, distance = past_point((p[0] - tree[0], p[1] - tree[1]), travel[:2], 1.0)
    return lift(w, p), distance - tree[2]


@inner
def past_polygon(corners: Floats, p: Vec, travel: Vec) -> tuple[Vec, float]:
    """Part an upright column on the convex polygon ``corners`` (K, 2) from the segment."""
    w, _ = parting(corners, p[:2], add(p, travel)[:2])
    return lift(w, p), beyond_support(corners, p[:2], w)
