"""Tracing a way past what a drone senses: straight on where it can, and else along the outline."""

import math

from mrope_env.filters.core.jit import Floats, inner, kernel
from mrope_env.filters.core.vectors import Vec, along, dot, norm, put, rightward, scale, sub, turned
from mrope_env.filters.core.view import View, nearest_obstacle
from mrope_env.filters.settings import Walls

STRIDE = 0.5  # gaps between the points of a trace
_BERTH = 1.02  # gaps from an obstacle. More would shut ways that a drone can take.
_TURNS = 16  # headings that are tried at each point
_OPEN = 6  # strides straight on, after which a trace is past: no pocket's mouth is that deep


@kernel
def _is_free(view: View, p: Vec, heading: Vec, gap: float) -> bool:
    """Say whether a stride keeps its berth, or at least gains on it."""
    end, middle = along(p, STRIDE * gap, heading), along(p, 0.5 * STRIDE * gap, heading)
    distance = nearest_obstacle(view, end)[1]
    if distance >= (_BERTH + STRIDE) * gap:
        return True
    wanted = min(_BERTH * gap, 1.01 * nearest_obstacle(view, p)[1])
    return distance >= wanted and nearest_obstacle(view, middle)[1] >= min(wanted, gap)


@inner
def _hug(view: View, p: Vec, heading: Vec, side: float, gap: float) -> Vec:
    """Return the first heading with a free stride, turning to one side from the given one."""
    for _ in range(_TURNS):
        if _is_free(view, p, heading, gap):
            break
        heading = turned(heading, side * 2.0 * math.pi / _TURNS)
    return heading


@kernel
def trace(
    view: View, onward: Vec, side: float, gap: float, walls: Walls, points: Floats
) -> tuple[int, float]:
    """Trace from the eye in the direction of a unit vector.

    The trace leaves an outline only where it is further on than it has been, so it never turns
    back into a pocket that it has come out of.

    Args:
        view: The obstacles.
        onward: The direction.
        side: 1 to turn right at an obstacle, and -1 to turn left.
        gap: The distance to keep from them (m).
        walls: The arena.
        points: (L, 2) receives the trace.

    Returns:
        How many points lead up to the open way, which is none if nothing is in the way. And their
        cost: that number, or L if the trace runs out of range, or infinity if it ends at a wall
        or goes in circles.
    """
    p, heading, furthest, count = view.eye, onward, 0.0, 0
    for k in range(len(points)):
        progress = dot(sub(p, view.eye), onward)
        if progress >= furthest and _is_free(view, p, onward, gap):
            heading = onward
        else:
            towards_it = onward if count < k or k == 0 else scale(-side, rightward(heading))
            heading, count = _hug(view, p, towards_it, side, gap), k + 1
        p, furthest = along(p, STRIDE * gap, heading), max(furthest, progress)
        put(points, k, p)
        if k + 1 - count >= _OPEN:
            return count, float(count)
        if min(p[0] - walls[0], walls[1] - p[0], p[1] - walls[2], walls[3] - p[1]) < gap:
            return count, math.inf if count == k + 1 else float(count)
        if norm(sub(p, view.eye)) > view.reach:
            return count, float(len(points) if count == k + 1 else count)
    enclosed = norm(sub(p, view.eye)) < 0.25 * len(points) * STRIDE * gap
    return len(points), math.inf if enclosed else float(len(points))
