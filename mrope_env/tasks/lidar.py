"""A planar lidar on each drone, which traces eight rays at a time.

Ray k points 2 pi k / R anticlockwise from +x. It returns the distance from the drone's centre to
the first tree, polygon, wall, drone or walker, up to its range.
"""

import math
from typing import NamedTuple

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.cells import Cells, count_around, empty_cells, file_points
from mrope_env.filters.core.grid import ObstacleGrid
from mrope_env.filters.core.jit import Floats, inner, scratch
from mrope_env.filters.core.lanes import WIDTH, lane_array, load, spread, store, where_positive
from mrope_env.filters.core.pipeline import Range
from mrope_env.filters.core.polygons import corners_of
from mrope_env.filters.core.vectors import Vec, at, dot, put, rightward, sub
from mrope_env.filters.core.view import View, look, senses
from mrope_env.filters.settings import Walls
from mrope_env.physics.backend import Bodies
from mrope_env.tasks.term import observation


class Rays(NamedTuple):
    """R rays in G groups of eight."""

    directions: Floats  # (G, 2, WIDTH) unit vectors
    distances: Floats  # (G, 1, WIDTH) scratch (m)
    eyes: Floats  # (N, 2) scratch (m)
    cells: Cells  # scratch
    total: int  # R
    reach: float  # (m)
    drone_radius: float  # (m)
    walls: Walls


def make_rays(config: Config) -> Rays:
    """Spread the rays evenly."""
    groups, walls = -(-config.lidar_rays // WIDTH), config.limits().walls
    angles = (
        2.0 * math.pi * np.arange(groups * WIDTH).reshape(groups, WIDTH) / max(config.lidar_rays, 1)
    )
    directions, distances = lane_array(groups, 2), lane_array(groups, 1)
    directions[:, 0], directions[:, 1] = np.cos(angles), np.sin(angles)
    sizes = config.lidar_rays, config.lidar_range, config.drone_radius
    work = distances, scratch((config.n_drones, 2)), empty_cells(config.n_drones)
    return Rays(directions, *work, *sizes, walls)


@inner
def _group(rays: Rays, group: int) -> Vec:
    return load(rays.directions, group, 0), load(rays.directions, group, 1)


@inner
def _meet_walls(rays: Rays, eye: Vec) -> None:
    """Start each ray at the range, or at the wall that it meets first."""
    for group in range(len(rays.distances)):
        ray, least = _group(rays, group), spread(rays.reach, rays.distances)
        for axis in range(2 if rays.walls[0] > -math.inf else 0):
            back, ahead = eye[axis] - rays.walls[2 * axis], rays.walls[2 * axis + 1] - eye[axis]
            least = min(where_positive(ray[axis], ahead, back) / abs(ray[axis]), least)
        store(rays.distances, group, 0, least)


@inner
def _meet_disc(rays: Rays, centre: Vec, radius: float) -> None:
    """Shorten the rays d that meet a disc at c, to d.c - sqrt((d.c)^2 - |c|^2 + r^2)."""
    beyond = dot(centre, centre) - radius * radius
    for group in range(
        len(rays.distances) if beyond < rays.reach * (rays.reach + 2 * radius) else 0
    ):
        ahead, old = dot(_group(rays, group), centre), load(rays.distances, group, 0)
        chord = ahead * ahead - beyond
        hits = min(chord, ahead) if beyond > 0.0 else spread(1.0, rays.distances)
        new = min(ahead - math.sqrt(max(chord, 0.0)), old)
        store(rays.distances, group, 0, where_positive(hits, new, old))


@inner
def _meet_side(rays: Rays, a: Vec, b: Vec) -> None:
    """Shorten the rays d that pass between corners a and b, to n.a / n.d for the normal n."""
    normal = rightward(sub(b, a))
    for group in range(len(rays.distances) if dot(normal, a) < 0.0 else 0):
        ray, old = _group(rays, group), load(rays.distances, group, 0)
        between = min(dot(ray, rightward(a)), -dot(ray, rightward(b))) + 1e-12
        new = min(dot(normal, a) / dot(ray, normal), old)
        store(rays.distances, group, 0, where_positive(between, new, old))


@inner
def _meet_obstacles(rays: Rays, view: View) -> None:
    for m in range(len(view.trees)):
        _meet_disc(rays, sub(at(view.trees, m), view.eye), view.trees[m, 2])
    for k in range(view.polygons.discs.shape[1]):
        corners = corners_of(view.polygons, view.world, k)
        for c in range(len(corners) if senses(view, k) else 0):
            following = at(corners, (c + 1) % len(corners))
            _meet_side(rays, sub(at(corners, c), view.eye), sub(following, view.eye))


@observation(lambda config: config.lidar_rays)
def lidar(
    worlds: Range, out: Floats, bodies: Bodies, grid: ObstacleGrid, movers: Floats, rays: Rays
) -> None:
    """The distance (m) along each of ``lidar_rays`` rays."""
    end = bodies.trace.shape[2] - 1
    eyes, cells = rays.eyes, rays.cells
    for world in range(worlds[0], worlds[1]):
        for drone in range(len(eyes)):
            put(eyes, drone, at(bodies.trace[world, drone], end))
        file_points(cells, eyes, rays.reach + rays.drone_radius, (0.0, 0.0))
        for drone in range(len(eyes)):
            eye = at(eyes, drone)
            _meet_walls(rays, eye)
            _meet_obstacles(rays, look(grid, world, eye, rays.reach))
            for other in cells.found[: count_around(cells, eye)]:
                if other != drone:
                    _meet_disc(rays, sub(at(eyes, other), eye), rays.drone_radius)
            for k in range(movers.shape[1]):
                _meet_disc(rays, sub(at(movers[world], k), eye), movers[world, k, 4])
            for ray in range(rays.total):
                distance = rays.distances[ray // WIDTH, 0, ray % WIDTH]
                out[world, drone, ray] = max(distance, 0.0)
