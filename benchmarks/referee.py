"""Judging safety from positions alone, with none of the product's geometry."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

Floats = np.ndarray


def least_along(offsets: Floats) -> Floats:
    """Return the distance from the origin to each polyline (..., K, D)."""
    start, span = offsets[..., :-1, :], np.diff(offsets, axis=-2)
    share = -(start * span).sum(-1) / np.maximum((span * span).sum(-1), 1e-300)
    return np.linalg.norm(start + np.clip(share, 0, 1)[..., None] * span, axis=-1).min(-1)


def least_distances(trace: Floats, trees: Floats) -> tuple[float, float]:
    """Return the least distance between centres, and from a centre to bark, along (N, K, 2)."""
    return room_between(trace, 0.0), room_to_obstacles(trace, 0.0, trees)


def room_between(trace: Floats, radii: Floats | float, downwash: float = 1.0) -> float:
    """Return the least room between two rims along (N, K, D), with heights over the downwash."""
    radii, trace = np.broadcast_to(radii, len(trace)), trace / [1, 1, downwash][: trace.shape[2]]
    first, second = np.triu_indices(len(trace), 1) if len(trace) <= 32 else _near(trace, radii)
    room = least_along(trace[first] - trace[second]) - radii[first] - radii[second]
    return float(room.min(initial=np.inf))


def _near(trace: Floats, radii: Floats) -> Floats:
    """Return the pairs (2, P) among which is the one with the least room."""
    tree, travel = KDTree(trace[:, 0]), np.linalg.norm(trace - trace[:, :1], axis=2).max()
    reach = tree.query(trace[:, 0], 2)[0][:, 1].min() + 2 * (travel + np.ptp(radii)) + 1e-9
    return tree.query_pairs(reach, output_type="ndarray").T


def shape_of(polygon: Any) -> tuple[shapely.Geometry, float, float]:
    """Return one of a filter's ``polygons`` as shapely's shape, with its bottom and its top."""
    given = polygon if isinstance(polygon, dict) else {"corners": polygon}
    kind = shapely.LineString if len(given["corners"]) == 2 else shapely.Polygon
    return kind(given["corners"]), given.get("bottom", -np.inf), given.get("top", np.inf)


def _room_to_prism(trace: Floats, radii: Floats, prism: tuple, grown: float, least: float) -> float:
    """Return the least room from a rim to a shape between two heights, to within 0.1 mm.

    A chord is no nearer than its level and its vertical distance allow. Chords that might be the
    nearest are halved until that bound is tight.
    """
    shape, bottom, top = prism
    if trace.shape[2] == 2 or (bottom, top) == (-np.inf, np.inf):
        distances = shapely.distance(shapely.linestrings(trace[..., :2]), shape)
        return (distances - grown - radii).min()

    def bound(chords: Floats) -> Floats:
        level = shapely.distance(shapely.linestrings(chords[..., :2]), shape) - grown
        vertical = np.maximum(chords[..., 2].min(axis=1) - top, bottom - chords[..., 2].max(axis=1))
        return np.hypot(level.clip(0.0), vertical.clip(0.0)) - radii

    chords = np.stack([trace[:, :-1], trace[:, 1:]], axis=2).reshape(-1, 2, 3)
    radii, (low, high) = np.repeat(radii, trace.shape[1] - 1), np.reshape(shape.bounds, (2, 2))
    off_the_box = np.maximum(low - chords[..., :2].max(axis=1), chords[..., :2].min(axis=1) - high)
    near = off_the_box.max(axis=1) - grown - radii < least  # the rest need not go to shapely
    chords, radii = chords[near], radii[near]
    while len(chords):
        doubtful = bound(chords) < least - 1e-4
        chords, radii, middles = chords[doubtful], radii[doubtful], chords[doubtful].mean(axis=1)
        least = bound(np.stack([middles, middles], axis=1)).min(initial=least)
        halves = np.stack([chords[:, 0], middles, middles, chords[:, 1]], axis=1)
        chords, radii = halves.reshape(-1, 2, 3), np.repeat(radii, 2)
    return least


def room_to_obstacles(
    trace: Floats,
    radii: Floats | float,
    trees: Floats | Sequence = (),
    polygons: Sequence = (),
    box: Sequence[float] = (),
    enough: float = np.inf,
) -> float:
    """Return the least room from a rim to an obstacle, or to a box (x_min, x_max, y_min, ...).

    More room than ``enough`` may be given as that, which saves time.
    """
    trees, radii = np.asarray(trees, dtype=float), np.broadcast_to(radii, len(trace))
    rooms = [_room_to_prism(trace, radii, shape_of(polygon), 0.0, enough) for polygon in polygons]
    if trees.shape[-1] == 5:
        rooms += [
            _room_to_prism(trace, radii, (shapely.Point(t[:2]), *t[3:]), t[2], enough)
            for t in trees
        ]
    elif trees.size:
        to_bark = least_along(trace[:, None, :, :2] - trees[None, :, None, :2]) - trees[:, 2]
        rooms.append((to_bark.min(axis=1) - radii).min())
    for side, place in enumerate(box):
        inside = (trace[..., side // 2] - place) * (1 - 2 * (side % 2))
        rooms.append((inside.min(axis=1) - radii).min())
    return float(min(rooms, default=np.inf))


def parabola(
    positions: Floats, velocities: Floats, inputs: Floats, dt: float, points: int = 41
) -> Floats:
    """Return points (N, K, D) along one step of a double integrator."""
    t = np.linspace(0.0, dt, points)[:, None]
    return positions[:, None] + t * velocities[:, None] + t**2 / 2 * inputs[:, None]
