"""Ways over or under an obstacle that has a top or a bottom. Each is a route by two waypoints."""

import math
from typing import NamedTuple

from mrope_env.filters.core.grid import SLOT
from mrope_env.filters.core.jit import inner, kernel
from mrope_env.filters.core.polygons import BOTTOM, TOP
from mrope_env.filters.core.vectors import Vec, add, along, dot, norm, scale, sub, turned
from mrope_env.filters.core.view import (
    Band,
    View,
    band_around,
    is_clear_between,
    look_within,
    nearest_obstacle,
    next_in_view,
    passes_disc,
    passes_polygon,
)
from mrope_env.filters.guard.rows import Space
from mrope_env.filters.steering.scout import OPEN, STRIDE

_BERTH = 1.1  # (gaps) the clearance above a top, or below a bottom
_LAYERS = 4  # obstacles on top of each other that one climb may pass
_AHEAD = 0.3  # least cosine between a direction and the way to an obstacle that lies in it
_HEADINGS = 16  # the number of directions in which the edge of a slab is looked for


class Route(NamedTuple):
    """Two waypoints in space (m). There is no route if its extra length is infinite."""

    first: Vec
    second: Vec
    extra: float  # roughly by how much it is longer than the straight line (m)


class Climber(NamedTuple):
    """A drone in space."""

    world: int
    p: Vec  # (m)
    gap: float  # (m)
    heights: Band  # the floor and the ceiling (m)


@inner
def _view(drone: Climber, low: float, high: float, space: Space) -> View:
    """Return the obstacles that would stop a level flight at some height from low to high (m)."""
    band = band_around((0.0, 0.0, low), drone.gap)[0], band_around((0.0, 0.0, high), drone.gap)[1]
    reach = space.reach[drone.world]
    return look_within(space.grid, drone.world, drone.p[:2], reach, band, space.sensed)


@kernel
def _free_height(
    drone: Climber, line: tuple[Vec, Vec], height: float, up: bool, space: Space
) -> float:
    """Return the nearest height, up or down from the given one, at which a level line is free.

    It is NaN if there is none between the floor and the ceiling.
    """
    (a, b), gap, world = line, drone.gap, drone.world
    for _ in range(_LAYERS):
        if not drone.heights[0] + gap <= height <= drone.heights[1] - gap or math.isinf(height):
            break
        view, lowest, highest = _view(drone, height, height, space), math.inf, -math.inf
        for m in range(len(view.trees)):
            if not passes_disc(view.trees, m, a, b, 0.95 * gap):
                tag = space.grid.tags[world, int(view.trees[m, SLOT])]
                lowest, highest = min(lowest, tag[BOTTOM]), max(highest, tag[TOP])
        k = next_in_view(view, -1)
        while k >= 0:
            if not passes_polygon(view, k, a, b, 0.95 * gap):
                tag = view.polygons.tags[world, k]
                lowest, highest = min(lowest, tag[BOTTOM]), max(highest, tag[TOP])
            k = next_in_view(view, k)
        if lowest > highest:
            return height
        height = highest + _BERTH * gap if up else lowest - _BERTH * gap
    return math.nan


@inner
def _blocked_stretch(view: View, onward: Vec, gap: float) -> tuple[float, float]:
    """Return the distances (m) along a ray to just before the first obstacle, and just past it."""
    before, past, stride = math.inf, 0.0, STRIDE * gap
    for k in range(int(view.reach / stride)):
        if nearest_obstacle(view, along(view.eye, (k + 1) * stride, onward))[1] < 0.98 * gap:
            before, past = min(before, k * stride), (k + 2) * stride
        elif before < math.inf and k * stride > past + 0.5 * OPEN * gap:
            break
    return before, past


@inner
def extra_length(length: float, onward: float, aside: float) -> float:
    """Estimate by how much (m) a path is longer than the straight line.

    The path is ``length`` long, and ends ``onward`` along that line and ``aside`` from it (m). The
    last term is the cost of coming back to the line.
    """
    return length - onward + 0.4 * abs(aside)


@kernel
def over_or_under(drone: Climber, onward: Vec, space: Space) -> Route:
    """Return the shorter route, over or under, past the obstacle in the direction ``onward``."""
    eye, z, best = drone.p[:2], drone.p[2], Route(drone.p, drone.p, math.inf)
    before, past = _blocked_stretch(_view(drone, z, z, space), onward, drone.gap)
    if before == math.inf:
        return best
    a, b = along(eye, before, onward), along(eye, past, onward)
    for up in (True, False):
        height = _free_height(drone, (eye, b), z, up, space)
        extra = extra_length(math.hypot(before, height - z), before, height - z)
        if extra < best.extra:
            between = _view(drone, min(z, height), max(z, height), space)
            if is_clear_between(between, eye, a, 0.95 * drone.gap):
                best = Route((a[0], a[1], height), (b[0], b[1], height), extra)
    return best


@kernel
def straight_across(drone: Climber, onward: Vec, space: Space) -> Route:
    """Do as ``over_or_under`` at right angles to the nearest obstacle, if that lies ``onward``.

    A slanting line is longer, and may run into the side of a window or a column behind a wall.
    """
    away, distance = nearest_obstacle(_view(drone, drone.p[2], drone.p[2], space), drone.p[:2])
    if distance == math.inf or dot(away, onward) > -_AHEAD:
        return Route(drone.p, drone.p, math.inf)
    return over_or_under(drone, scale(-1.0, away), space)


@kernel
def leads_on(drone: Climber, route: Route, further: Vec, space: Space) -> bool:
    """Say whether the drone sees that the way is free for ``further`` (m) past a route's end."""
    start, end, z = route.second[:2], add(route.second[:2], further), route.second[2]
    view = _view(drone, z, z, space)
    in_range = norm(sub(end, view.eye)) < view.reach
    return in_range and is_clear_between(view, start, end, 0.95 * drone.gap)


@kernel
def round_the_edge(drone: Climber, up: bool, space: Space) -> Route:
    """Return the route by the nearest edge of what lies straight above or below, like a table."""
    eye, z, gap, best = drone.p[:2], drone.p[2], drone.gap, Route(drone.p, drone.p, math.inf)
    for depth in range(1, 2 + int(2.0 * OPEN)):  # the first height at which something is in the way
        inside = z + (depth * STRIDE * gap if up else -depth * STRIDE * gap)
        height = _free_height(drone, (eye, eye), inside, up, space)
        if height != inside:
            break
    if not abs(height - inside) > 0.0:
        return best
    for k in range(_HEADINGS):
        heading = turned((1.0, 0.0), 2.0 * math.pi * k / _HEADINGS)
        between = _view(drone, min(z, height), max(z, height), space)
        _, past = _blocked_stretch(between, heading, _BERTH * gap)
        x, y = along(eye, past, heading)
        free = nearest_obstacle(between, (x, y))[1] >= gap and norm(sub((x, y), eye)) < best.extra
        if free and is_clear_between(_view(drone, z, z, space), eye, (x, y), 0.95 * gap):
            best = Route((x, y, z), (x, y, height), past)
    return best
