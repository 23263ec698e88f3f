"""Generated forests."""

import math

import numpy as np

from mrope_env.filters.core.jit import Floats, allocating
from mrope_env.filters.core.vectors import Vec
from mrope_env.filters.settings import Walls
from mrope_env.world.mission import LayoutError

_CLUMP_SIZE = 5  # trees, on average
_CLUMP_SPREAD = 0.8  # (m) standard deviation of a tree's offset from its clump's centre
_BARK_GAP = 0.05  # (m) the least between two trunks
_CANDIDATES = 3  # positions drawn for each tree, since those that overlap are dropped


@allocating
def _place(sites: Floats, columns: int, half: Vec, pitch: float, jitter: float) -> Floats:
    """Turn rows of (site number, two uniform draws) into points in a disc at each site."""
    trees = np.empty((len(sites), 3))
    for m in range(len(sites)):
        row, column = divmod(int(sites[m, 0]), columns)
        shift, angle = jitter * math.sqrt(sites[m, 1]), 2.0 * math.pi * sites[m, 2]
        trees[m, 0] = column * pitch - half[0] + shift * math.cos(angle)
        trees[m, 1] = row * pitch - half[1] + shift * math.sin(angle)
    return trees


def generate_forest(
    rng: np.random.Generator, n_trees: int, n_sites: int, pitch: float, jitter: float, radius: float
) -> tuple[Floats, Walls]:
    """Scatter trees over a square grid around the origin. Returns them (M, 3), and its bounds."""
    n_sites = max(n_trees, n_sites, 1)
    columns = math.isqrt(n_sites - 1) + 1
    rows = -(-n_sites // columns)
    half = (0.5 * (columns - 1) * pitch, 0.5 * (rows - 1) * pitch)
    sites = rng.random((n_trees, 3))
    sites[:, 0] = rng.permutation(rows * columns)[:n_trees]
    trees = _place(sites, columns, half, pitch, jitter)
    trees[:, 2] = radius
    return trees, (-half[0], half[0], -half[1], half[1])


def natural_stand(
    rng: np.random.Generator, size: Vec, density: float, radii: Vec, clumped: bool
) -> tuple[Floats, Walls]:
    """Scatter trees around the origin, uniformly or by a Thomas cluster process. None overlap.

    Returns:
        The trees (M, 3), and the stand's bounds.
    """
    from scipy.spatial import KDTree

    count = round(density * size[0] * size[1])
    draws = _CANDIDATES * count
    points = rng.random((draws, 2)) * size
    if clumped and count:
        centres = points[rng.integers(-(-count // _CLUMP_SIZE), size=draws)]
        points = (centres + rng.normal(0.0, _CLUMP_SPREAD, (draws, 2))) % size
    sizes = rng.uniform(radii[0], radii[1], draws)
    i, j = KDTree(points).query_pairs(2.0 * radii[1] + _BARK_GAP, output_type="ndarray").T
    overlap = np.hypot(*(points[i] - points[j]).T) < sizes[i] + sizes[j] + _BARK_GAP
    trees = np.delete(np.column_stack([points - np.divide(size, 2), sizes]), j[overlap], axis=0)
    if len(trees) < count:
        raise LayoutError(
            f"Only {len(trees)} of {count} trunks fit the stand. Lower tree_density or tree_radii."
        )
    return trees[:count], (-size[0] / 2, size[0] / 2, -size[1] / 2, size[1] / 2)


def clear_the_way(trees: Floats, path: Floats, clearance: float) -> None:
    """Move generated trees (M, 3) off a user's path (P, 2), each to the nearest free spot found."""
    from scipy.spatial import KDTree

    route = KDTree(path)
    turns = np.arange(2000)
    spiral = (
        0.1 * np.sqrt(turns)[:, None] * np.column_stack([np.cos(2.4 * turns), np.sin(2.4 * turns)])
    )
    for tree in np.flatnonzero(route.query(trees[:, :2])[0] < clearance + trees[:, 2]):
        spots = trees[tree, :2] + spiral
        free = np.flatnonzero(route.query(spots)[0] >= clearance + trees[tree, 2])
        if not free.size:
            raise LayoutError(
                "target_path leaves no room for the generated trees. Give your own forest, "
                "or fewer trees."
            )
        trees[tree, :2] = spots[free[0]]
