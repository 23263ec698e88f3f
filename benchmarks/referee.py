"""Judging safety from positions alone, with none of the product's geometry."""

import numpy as np

from mrope_env.filters.core.jit import Floats


def _least_along(offsets: Floats) -> Floats:
    """Return the distance from the origin to each polyline (..., K, 2)."""
    start, span = offsets[..., :-1, :], np.diff(offsets, axis=-2)
    share = -(start * span).sum(-1) / np.maximum((span * span).sum(-1), 1e-300)
    return np.linalg.norm(start + np.clip(share, 0, 1)[..., None] * span, axis=-1).min(-1)


def least_distances(trace: Floats, trees: Floats) -> tuple[float, float]:
    """Return the least distance between centres, and from a centre to bark, along (N, K, 2)."""
    first, second = np.triu_indices(len(trace), 1)
    between = _least_along(trace[first] - trace[second])
    to_bark = _least_along(trace[:, None] - trees[None, :, None, :2]) - trees[:, 2]
    return float(between.min(initial=np.inf)), float(to_bark.min(initial=np.inf))


def parabola(positions: Floats, velocities: Floats, inputs: Floats, dt: float) -> Floats:
    """Return points (N, 41, 2) along one step of a double integrator."""
    t = np.linspace(0.0, dt, 41)[:, None]
    return positions[:, None] + t * velocities[:, None] + t**2 / 2 * inputs[:, None]
