"""Finding the point that made the filter change an action, for a flight log."""

from bisect import bisect_left

import numpy as np

from mrope_env.envs.parallel import SwarmEnv
from mrope_env.files.flight_log import Record
from mrope_env.filters.core.grid import Obstacles
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.polygons import NUMBER


def _on_cylinder(p: Floats, centre: Floats, radius: float, heights: Floats) -> Floats:
    """Return the point (3,) of an upright cylinder that is nearest to p (3,)."""
    offset = p[:2] - centre
    inside = min(radius / max(float(np.linalg.norm(offset)), 1e-12), 1.0)
    return np.append(centre + inside * offset, np.clip(p[2], *heights))


def _on_prism(p: Floats, corners: Floats, heights: Floats) -> Floats:
    """Return the point (3,) nearest to p of a prism on a convex, anticlockwise base (K, 2)."""
    sides, offsets = np.roll(corners, -1, axis=0) - corners, p[:2] - corners
    shares = ((offsets * sides).sum(axis=1) / (sides * sides).sum(axis=1)).clip(0.0, 1.0)
    feet = corners + shares[:, None] * sides
    inside = (sides[:, 0] * offsets[:, 1] > sides[:, 1] * offsets[:, 0]).all()
    level = p[:2] if inside else feet[np.linalg.norm(feet - p[:2], axis=1).argmin()]
    return np.append(level, np.clip(p[2], *heights))


def _on_polygon(p: Floats, number: int, obstacles: Obstacles) -> Floats:
    """Return the nearest point (3,) of all the convex pieces of one polygon."""
    tags = obstacles.polygon_tags
    first, end = (bisect_left(tags[:, NUMBER], each) for each in (number, number + 1))
    points = (_on_prism(p, obstacles.polygons[k], tags[k, :2]) for k in range(first, end))
    return min(points, key=lambda point: float(np.linalg.norm(point - p)))


def _point_of(
    kind: str, index: int, drone: int, places: Floats, swarm: SwarmEnv, ellipse: Floats | None
) -> Floats | None:
    """Return the point (3,) to draw for a drone's cause, or None if the cause has no position."""
    p, obstacles, movers = places[drone], swarm.mission().obstacles, swarm.movers()
    if kind == "drone" and index != drone:
        return places[index]
    if kind == "tree":
        tree = obstacles.trees[index]
        return _on_cylinder(p, tree[:2], tree[2], obstacles.tree_heights[index])
    if kind == "polygon":
        return _on_polygon(p, index, obstacles)
    if kind == "mover" and movers is not None and index < movers.shape[1]:
        mover = np.append(movers[0, index], np.inf)  # one in the plane has no top
        return _on_cylinder(p, mover[:2], mover[4], np.array([0.0, mover[5]]))
    if kind == "wall":
        return np.where(np.arange(3) == index // 2, swarm.config.limits().box[index], p)
    if kind == "ellipse" and ellipse is not None:
        return np.append(ellipse[3:], p[2])
    return None


def causes_of(swarm: SwarmEnv, ellipse: Floats | None) -> Record:
    """Return a step's ``causes`` as text, and the ``cause_points`` (3,) that they stand for."""
    if swarm.safety is None:
        return {}
    bodies, cause = swarm.simulation.bodies, swarm.safety.cause(0)
    places = np.column_stack([bodies.positions[0, :, :2], bodies.altitudes[0]])
    things = enumerate(zip(cause.kind.tolist(), cause.index.tolist(), strict=True))
    return {
        "causes": [str(cause[drone]) for drone in range(len(cause))],
        "cause_points": [_point_of(*thing, k, places, swarm, ellipse) for k, thing in things],
    }
