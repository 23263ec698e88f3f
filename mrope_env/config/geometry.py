"""Reading the settings that hold places and shapes, into the plain rows that a config keeps."""

from typing import Any, Self

import numpy as np

from mrope_env.files.mixtures import MAX_EXTENT
from mrope_env.files.options import is_source
from mrope_env.files.sizes import MAX_RADIUS
from mrope_env.files.survey import read_stem_map, read_waypoints
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.outlines import as_shapes, convex_pieces
from mrope_env.filters.core.validation import Settings, as_floats, as_rows, unrolled
from mrope_env.filters.obstacles import as_trees, read_shape

MAX_TREES = 1_000_000
MAX_CORNERS = 10_000  # of all polygons together. A map may have more.
MAX_COORDINATE = 1e8  # (m) beyond this, float64 is too coarse for the guard

Points = tuple[tuple[float, ...], ...]


class Shape(Settings):
    """A polygon whose height is limited, for the setting ``polygons``."""

    corners: Points
    """The corners of a polygon, as rows of ``[x, y]`` (m)."""
    bottom: float | None = None
    """The height of a polygon's underside (m). By default it reaches down without end."""
    top: float | None = None
    """The height of a polygon's top (m). By default it is infinitely tall."""

    @classmethod
    def of(cls, corners: Floats, bottom: float, top: float) -> Self:
        """Return the shape for corners (K, 2) and two heights, which may be infinite."""
        ends = {end: z for end, z in (("bottom", bottom), ("top", top)) if np.isfinite(z)}
        return cls(corners=corners.tolist(), **ends)


def _check_extent(what: str, points: Floats) -> None:
    if len(points) > MAX_TREES:
        raise InputError(f"{what} has {len(points):,} rows; the limit is {MAX_TREES:,}. Crop it.")
    if len(points) and np.abs(points).max() > MAX_COORDINATE:
        raise InputError(f"{what} has a coordinate over {MAX_COORDINATE:g} m. Check its unit.")
    extent = np.ptp(points, axis=0).max() if len(points) else 0.0
    if extent > MAX_EXTENT:
        raise InputError(
            f"{what} spans {extent:,.0f} m; the limit is {MAX_EXTENT:,.0f} m. "
            "Check its unit, look for a stray point, or crop it."
        )


def read_forest(value: Any) -> list[list[float]]:
    """Return rows of x, y and radius. If any tree has a bottom or a top, all rows have both.

    JSON has no infinity, so an infinite height is replaced by ``MAX_COORDINATE``.
    """
    trees = read_stem_map(value) if is_source(value) else as_trees("forest", value)
    _check_extent("forest", trees[:, :2])
    if len(trees) and trees[:, 2].max() > MAX_RADIUS:
        raise InputError(f"forest has a radius over {MAX_RADIUS:g} m. Give radii in metres.")
    trees = trees[:, :3] if np.isinf(trees[:, 3:]).all() else trees
    return trees.clip(-MAX_COORDINATE, MAX_COORDINATE).tolist()


def read_points(what: str, value: Any, axes: int) -> list[list[float]]:
    """Return rows of x and y. Starts and goals may have a z too, if there are three ``axes``."""
    of_drones = what != "target_path"
    if is_source(value):
        points = read_waypoints(value, what, heights=of_drones and axes == 3)
    else:
        points = as_floats(what, value)
        has_z = points.shape[1:] == (3,) and of_drones
        if has_z and axes == 2:
            raise InputError(
                f"{what} must be rows of (x, y) while the team keeps one height. For rows of "
                "(x, y, z), set dimensions = 3."
            )
        points = as_rows(what, points, ("x", "y", "z")[: 2 + has_z])
    if not len(points):
        raise InputError(f"{what} is empty. Give at least one row of x and y.")
    _check_extent(what, points)
    return points.tolist()


def read_polygons(value: Any) -> list[Any]:
    """Return each polygon as rows of x and y, or as a ``Shape`` if it has a bottom or a top."""
    if isinstance(value, list | tuple):
        value = [dict(shape) if isinstance(shape, Shape) else shape for shape in value]
    given = as_shapes("polygons", unrolled(value))
    shapes = [read_shape(f"polygons[{k}]", shape) for k, shape in enumerate(given)]
    corners = np.concatenate([np.zeros((0, 2)), *(shape[0] for shape in shapes)])
    if len(corners) > MAX_CORNERS:
        raise InputError(
            f"polygons has {len(corners):,} corners; the limit is {MAX_CORNERS:,}. "
            "Simplify them, give round obstacles as forest, or give a map's file as map."
        )
    _check_extent("polygons", corners)
    found: list[Any] = []
    for k, (outline, bottom, top) in enumerate(shapes):
        convex_pieces(f"polygons[{k}]", outline)  # refuses one that crosses itself
        endless = np.isinf([bottom, top]).all()
        found.append(outline.tolist() if endless else Shape.of(outline, bottom, top))
    return found
