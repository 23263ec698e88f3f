"""Convex polygons of the plane: storing them, finding those near a point, and distances to them.

A polygon is its corners (K, 2), anticlockwise, in metres. Two corners make a line, and one a point.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.jit import Floats, Ints, inner, kernel, slicing
from mrope_env.filters.core.vectors import Vec, at, dot, nearest_on_segment, norm, scale, sub, unit

# The columns of an obstacle's tag: its heights (m), and its place in the list that the user gave.
BOTTOM, TOP, NUMBER = 0, 1, 2


def column_tags(count: int) -> Floats:
    """Return the tags (count, 3) of obstacles that have no bottom and no top."""
    return np.column_stack([np.tile([-np.inf, np.inf], (count, 1)), np.arange(count)])


class Polygons(NamedTuple):
    """Up to P polygons in each of W worlds.

    The boxes are a binary tree over L >= P leaves. Row 1 is its root, row n covers rows 2 n and
    2 n + 1, and row L + k covers polygon k. A search is quick if neighbours are listed together.
    """

    corners: Floats  # (W, C, 2) one polygon after another (m)
    starts: Ints  # (W, P + 1) the row of each polygon's first corner
    discs: Floats  # (W, P, 3) a disc around each: x, y, radius (m), or -inf where there is none
    tags: Floats  # (W, P, 3)
    boxes: Floats  # (W, 2 L, 4) x_min, y_min, -x_max, -y_max (m), or inf where there is none


def no_polygons(n_worlds: int) -> Polygons:
    """Make worlds without polygons."""
    starts = np.zeros((n_worlds, 1), dtype=np.int64)
    corners, discs, tags, boxes = (np.zeros((n_worlds, 0, width)) for width in (2, 3, 3, 4))
    return Polygons(corners, starts, discs, tags, boxes)


def store(table: Polygons, world: int, polygons: Sequence[Floats], tags: Floats) -> Polygons:
    """Replace one world's polygons. Returns the table, which is a new one if it had to grow."""
    ends = np.cumsum([0, *map(len, polygons)])
    more_corners = max(ends[-1] - table.corners.shape[1], 0)
    more = max(len(polygons) - table.discs.shape[1], 0)
    changed: Iterable[int] = [world]
    if more or more_corners:
        leaves = 1 << (table.discs.shape[1] + more - 1).bit_length()
        table = Polygons(
            np.pad(table.corners, ((0, 0), (0, more_corners), (0, 0))),
            np.pad(table.starts, ((0, 0), (0, more))),
            np.pad(table.discs, ((0, 0), (0, more), (0, 0)), constant_values=-np.inf),
            np.pad(table.tags, ((0, 0), (0, more), (0, 0))),
            np.empty((len(table.boxes), 2 * leaves, 4)),
        )
        changed = range(len(table.boxes))
    table.starts[world, : len(ends)], table.discs[world] = ends, -np.inf
    table.tags[world, : len(tags)] = tags
    if len(polygons):
        np.concatenate(polygons, out=table.corners[world, : ends[-1]])
        _fill_discs(table, world, len(polygons))
    for each in changed:
        _fill_boxes(table, each)
    return table


@slicing
def corners_of(table: Polygons, world: int, k: int) -> Floats:
    """Return the corners (K, 2) of a world's polygon k."""
    return table.corners[world, table.starts[world, k] : table.starts[world, k + 1]]


@kernel
def _fill_discs(table: Polygons, world: int, count: int) -> None:
    """Fit a disc around each of a world's polygons, with its centre at the mean of the corners."""
    for k in range(count):
        corners, disc = corners_of(table, world, k), table.discs[world, k]
        disc[0], disc[1], disc[2] = corners[:, 0].mean(), corners[:, 1].mean(), 0.0
        for corner in corners:
            disc[2] = max(disc[2], math.hypot(corner[0] - disc[0], corner[1] - disc[1]))


@kernel
def _fill_boxes(table: Polygons, world: int) -> None:
    """Fit a world's boxes to its polygons, from the leaves up."""
    boxes, leaves = table.boxes[world], table.boxes.shape[1] // 2
    for node in range(len(boxes) - 1, 0, -1):
        k = node - leaves
        is_used = 0 <= k < table.discs.shape[1] and table.discs[world, k, 2] >= 0.0
        for side in range(4):
            least = min(boxes[2 * node, side], boxes[2 * node + 1, side]) if k < 0 else math.inf
            if is_used:
                for corner in corners_of(table, world, k):
                    least = min(least, corner[side] if side < 2 else -corner[side - 2])
            boxes[node, side] = least


@inner
def _highest(node: int) -> int:
    """Return the highest node whose first leaf is the same as this one's."""
    while node & 1 == 0:
        node >>= 1
    return node


@kernel
def _next_leaf(boxes: Floats, k: int, x: float, y: float, reach: float) -> int:
    """Return the first leaf from k on whose box is within ``reach`` (m) on both axes, or -1."""
    leaves = len(boxes) // 2
    node = _highest(leaves + k)
    while node > 0:
        before = max(boxes[node, 0] - x, boxes[node, 1] - y)
        after = max(boxes[node, 2] + x, boxes[node, 3] + y)
        if not (before < reach and after < reach):
            node = _highest(node + 1)
            node = 0 if node == 1 else node  # that was the last of its level
        elif node < leaves:
            node *= 2
        else:
            return node - leaves
    return -1


@inner
def next_around(table: Polygons, world: int, last: int, point: Vec, reach: float) -> int:
    """Return the next polygon after ``last`` that may be within ``reach`` (m) of a point, or -1.

    A search starts from -1. It skips no polygon that ``is_near``.
    """
    if last + 1 >= table.discs.shape[1]:
        return -1
    return _next_leaf(table.boxes[world], last + 1, point[0], point[1], reach + 1e-6)


@kernel
def outward(corners: Floats, point: Vec) -> tuple[Vec, float]:
    """Return the unit vector out of a polygon at a point, and the distance (m): negative inside."""
    nearest, face, beyond = (math.inf, 0.0), (1.0, 0.0), -math.inf
    before = sub(point, at(corners, len(corners) - 1))
    for k in range(len(corners)):
        after = sub(point, at(corners, k))
        offset = nearest_on_segment(before, after)
        normal = unit((before[1] - after[1], after[0] - before[0]))
        if dot(offset, offset) < dot(nearest, nearest):
            nearest = offset
        if dot(normal, after) > beyond:
            face, beyond = normal, dot(normal, after)
        before = after
    outside = beyond > 0.0 or (len(corners) < 3 and norm(nearest) > 0.0)  # as past a line's end
    return (unit(nearest), norm(nearest)) if outside else (face, beyond)


@inner
def beyond_support(corners: Floats, point: Vec, w: Vec) -> float:
    """Return min_k w . (point - corner_k): how far (m) along w a point is past all the polygon."""
    least = math.inf
    for k in range(len(corners)):
        least = min(least, dot(w, sub(point, at(corners, k))))
    return least


@kernel
def parting(corners: Floats, a: Vec, b: Vec) -> tuple[Vec, float]:
    """Return the unit vector from a polygon to the segment from a to b, and their distance (m).

    Two segments that do not cross are nearest at an end of one. If the segment meets the polygon,
    the vector is the way out at a, and the distance along it is at most zero.
    """
    nearest, before = (math.inf, 0.0), at(corners, len(corners) - 1)
    for k in range(len(corners)):
        corner = at(corners, k)
        for offset in (
            nearest_on_segment(sub(a, corner), sub(b, corner)),
            nearest_on_segment(sub(a, before), sub(a, corner)),
            nearest_on_segment(sub(b, before), sub(b, corner)),
        ):
            if dot(offset, offset) < dot(nearest, nearest):
                nearest = offset
        before = corner
    w = unit(nearest)
    if min(beyond_support(corners, a, w), beyond_support(corners, b, w)) <= 0.0:
        w, _ = outward(corners, a)
    return w, min(beyond_support(corners, a, w), beyond_support(corners, b, w))


@inner
def is_near(table: Polygons, world: int, k: int, point: Vec, reach: float) -> bool:
    """Say whether a world has a polygon k, within ``reach`` (m) of a point."""
    offset, furthest = sub(point, at(table.discs[world], k)), reach + table.discs[world, k, 2]
    if not dot(offset, offset) <= furthest * abs(furthest):
        return False
    return outward(corners_of(table, world, k), point)[1] <= reach


@kernel
def passing_distance(table: Polygons, world: int, a: Vec, b: Vec, reach: float) -> float:
    """Return the least distance (m) from a segment to the polygons within ``reach`` of a."""
    least = math.inf
    k = next_around(table, world, -1, a, reach)
    while k >= 0:
        if is_near(table, world, k, a, reach):
            least = min(least, parting(corners_of(table, world, k), a, b)[1])
        k = next_around(table, world, k, a, reach)
    return least


@inner
def disc_for(corners: Floats, point: Vec) -> tuple[Vec, float]:
    """Return the centre and radius of a disc that stands in for a polygon, as seen from a point.

    The disc has the same distance and direction from the point as the polygon. If the point is
    outside, the disc is just the polygon's nearest point. Its tangent is then a supporting line, so
    whatever stays on the point's side of the tangent stays clear of the whole polygon.
    """
    w, distance = outward(corners, point)
    radius = 0.0 if distance > 1e-9 else 1.0 - distance
    return sub(point, scale(distance + radius, w)), radius
