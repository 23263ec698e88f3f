"""Judging safety from positions alone, with none of the product's geometry."""

from collections.abc import Sequence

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


def room_to_obstacles(
    trace: Floats,
    radii: Floats | float,
    trees: Floats | Sequence = (),
    polygons: Sequence = (),
    box: Sequence[float] = (),
) -> float:
    """Return the least room from a rim to a column, or to a box (x_min, x_max, y_min, ...)."""
    trees, flat = np.reshape(trees, (-1, 3)), trace[..., :2]
    to_bark = least_along(flat[:, None] - trees[None, :, None, :2]) - trees[:, 2]
    distances = [to_bark.min(axis=1, initial=np.inf)]
    if len(polygons):
        shapes = np.array([shapely.Polygon(corners) for corners in polygons])
        distances.append(shapely.distance(shapely.linestrings(flat)[:, None], shapes).min(axis=1))
    for side, place in enumerate(box):
        distances.append(((trace[..., side // 2] - place) * (1 - 2 * (side % 2))).min(axis=1))
    return float((np.min(distances, axis=0) - radii).min())


def parabola(
    positions: Floats, velocities: Floats, inputs: Floats, dt: float, points: int = 41
) -> Floats:
    """Return points (N, K, D) along one step of a double integrator."""
    t = np.linspace(0.0, dt, points)[:, None]
    return positions[:, None] + t * velocities[:, None] + t**2 / 2 * inputs[:, None]
