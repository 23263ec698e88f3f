"""The target's path: a Catmull-Rom spline through knots that are evenly spaced along it."""

import numpy as np

from mrope_env.filters.core.grid import ObstacleGrid, discs_near
from mrope_env.filters.core.jit import Floats, allocating, inner, kernel
from mrope_env.filters.core.vectors import Vec, add, along, at, clip, norm, put, scale, sub, unit

KNOT_SPACING = 0.1  # (m)
_BAND_SPACING = 0.2  # (m)
_BAND_PASSES = 24


@inner
def point_at(knots: Floats, s: float) -> Vec:
    """Evaluate the spline through ``knots`` (P >= 2, 2) at the fractional index s, clipped."""
    last = len(knots) - 1
    i = int(clip(s, 0.0, last - 1.0))
    t, p = clip(s - i, 0.0, 1.0), at(knots, i)
    chord = sub(at(knots, i + 1), p)
    leaving = scale(0.5, sub(at(knots, i + 1), at(knots, i - 1))) if i > 0 else chord
    arriving = scale(0.5, sub(at(knots, i + 2), p)) if i + 1 < last else chord
    offset = along(scale(t * t * (3.0 - 2.0 * t), chord), t * (1.0 - t) ** 2, leaving)
    return add(p, along(offset, t * t * (t - 1.0), arriving))


@kernel
def length_of(points: Floats) -> float:
    """Return the length (m) of the polyline through ``points`` (P, 2)."""
    length = 0.0
    for i in range(1, len(points)):
        length += norm(sub(at(points, i), at(points, i - 1)))
    return length


@allocating
def resample(points: Floats, spacing: float) -> Floats:
    """Return at least two points, evenly and about ``spacing`` (m) apart, along a polyline."""
    length = length_of(points)
    count = max(int(length / spacing + 0.637), 1)
    result = np.empty((count + 1, 2))
    i, passed = 0, 0.0
    for k in range(count):
        wanted, piece = k * length / count, (0.0, 0.0)
        while i + 1 < len(points):
            piece = sub(at(points, i + 1), at(points, i))
            if passed + norm(piece) >= wanted:
                break
            i, passed = i + 1, passed + norm(piece)
        put(result, k, along(at(points, i), wanted - passed, unit(piece)))
    put(result, count, at(points, len(points) - 1))
    return result


@inner
def _push_clear(point: Vec, trees: Floats, clearance: float) -> Vec:
    """Move a point out to ``clearance`` from bark. In a narrow gap the pushes meet midway."""
    push, count = (0.0, 0.0), 0
    for m in range(len(trees)):
        away = sub(point, at(trees, m))
        push = along(push, clearance + trees[m, 2] - norm(away), unit(away))
        count += 1
    return along(point, 1.0 / max(count, 1), push)


@allocating
def smooth(route: Floats, grid: ObstacleGrid, world: int, clearance: float) -> Floats:
    """Relax a grid route (P, 2) like an elastic band among the obstacles, and return its knots."""
    band = resample(route, _BAND_SPACING)
    for sweep in range(_BAND_PASSES + 2):
        for i in range(1, len(band) - 1):
            point = at(band, i)
            if sweep < _BAND_PASSES:
                middle = scale(0.5, add(at(band, i - 1), at(band, i + 1)))
                point = along(point, 0.5, sub(middle, point))
            count = discs_near(grid, world, point, clearance)
            put(band, i, _push_clear(point, grid.near[:count], clearance))
    dense = np.empty((4 * len(band) - 3, 2))
    for k in range(len(dense)):
        put(dense, k, point_at(band, 0.25 * k))
    return resample(dense, KNOT_SPACING)


def through_waypoints(waypoints: Floats) -> Floats:
    """Return the knots of a smooth path through each of ``waypoints`` (K, 2).

    Long legs get extra points, so that the cubic spline bends only near the waypoints.
    """
    from scipy.interpolate import CubicSpline

    legs = np.linalg.norm(np.diff(waypoints, axis=0), axis=1)
    waypoints, legs = waypoints[np.r_[True, legs > 1e-6]], legs[legs > 1e-6]
    if len(waypoints) == 1:
        return np.repeat(waypoints, 2, axis=0)
    pieces = [resample(waypoints[i : i + 2], 0.6)[1:] for i in range(len(legs))]
    points = np.concatenate([waypoints[:1], *pieces])
    chords = np.r_[0.0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum()]
    samples = np.linspace(0.0, chords[-1], int(4 * chords[-1] / KNOT_SPACING) + 2)
    return resample(CubicSpline(chords, points, bc_type="natural")(samples), KNOT_SPACING)
