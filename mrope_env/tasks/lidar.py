"""A lidar on each drone, which traces eight rays at a time.

Ray k of a ring points 2 pi k / R anticlockwise from +x. In 3D there is a ring for each elevation. A
ray returns the distance from the drone's centre to the first thing that it meets, up to its range.
"""

import math
from typing import NamedTuple

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.cells import Cells, count_around, empty_cells, file_points
from mrope_env.filters.core.grid import SLOT, ObstacleGrid, heights_of
from mrope_env.filters.core.jit import Floats, inner, scratch
from mrope_env.filters.core.lanes import (
    WIDTH,
    Lanes,
    lane_array,
    load,
    spread,
    store,
    where_positive,
)
from mrope_env.filters.core.pipeline import Range
from mrope_env.filters.core.polygons import corners_of
from mrope_env.filters.core.vectors import Vec, at, dot, point, put, rightward, sub
from mrope_env.filters.core.view import ALL_HEIGHTS, Band, look, next_in_view, senses
from mrope_env.physics.backend import Bodies
from mrope_env.tasks.outcome import end_of
from mrope_env.tasks.term import observation
from mrope_env.world.solids import Box


class Rays(NamedTuple):
    """The rays of all rings, in G groups of eight."""

    directions: Floats  # (G, 3, WIDTH) unit vectors
    distances: Floats  # (G, 1, WIDTH) scratch (m)
    eyes: Floats  # (N, D) scratch (m)
    cells: Cells  # scratch
    reach: float  # (m)
    drone_radius: float  # (m)
    box: Box


def make_rays(config: Config) -> Rays:
    """Spread the rays of each ring evenly."""
    groups, per_ring = -(-config.lidar_size // WIDTH), max(config.lidar_rays, 1)
    ring, k = np.divmod(np.arange(groups * WIDTH).reshape(groups, WIDTH), per_ring)
    azimuths = 2.0 * math.pi * k / per_ring
    elevations = np.radians(config.lidar_elevations).take(ring, mode="wrap")
    directions, distances = lane_array(groups, 3), lane_array(groups, 1)
    directions[:, 0], directions[:, 1] = np.cos(elevations) * [np.cos(azimuths), np.sin(azimuths)]
    directions[:, 2] = np.sin(elevations)
    team = config.n_drones, config.dimensions
    sizes = config.lidar_range, config.drone_radius, config.limits().box
    return Rays(directions, distances, scratch(team), empty_cells(*team), *sizes)


@inner
def _group(rays: Rays, group: int, like: Vec) -> Vec:
    x, y = load(rays.directions, group, 0), load(rays.directions, group, 1)
    if len(like) == 2:
        return x, y
    return x, y, load(rays.directions, group, 2)


@inner
def _shorten(rays: Rays, group: int, hits: Lanes, distances: Lanes) -> None:
    """End the rays of a group for which ``hits`` is positive, unless they have ended sooner."""
    old = load(rays.distances, group, 0)
    store(rays.distances, group, 0, where_positive(hits, min(distances, old), old))


@inner
def _between(hits: Lanes, ray: Vec, distances: Lanes, heights: Band, eye: Vec) -> Lanes:
    """Keep ``hits`` positive only where a ray is between two heights after its distance (m)."""
    if len(eye) == 2:
        return hits
    z = eye[2] + max(distances, 0.0) * ray[2]
    return min(hits, min(z - heights[0], heights[1] - z))


@inner
def _meet_walls(rays: Rays, eye: Vec) -> None:
    """Start each ray at the range, or at the wall, the floor or the ceiling that it meets first."""
    for group in range(len(rays.distances)):
        ray, least = _group(rays, group, eye), spread(rays.reach, rays.distances)
        for axis in range(len(eye)):
            back, ahead = eye[axis] - rays.box[2 * axis], rays.box[2 * axis + 1] - eye[axis]
            if back < math.inf:
                least = min(where_positive(ray[axis], ahead, back) / abs(ray[axis]), least)
        store(rays.distances, group, 0, least)


@inner
def _meet_round(rays: Rays, centre: Vec, radius: float, heights: Band, eye: Vec) -> None:
    """Meet a ball, or the side of a cylinder if its centre c has only two entries.

    With d the ray's part along the axes of c, it ends at (d.c - sqrt((d.c)^2 - |d|^2 b)) / |d|^2,
    where b = |c|^2 - r^2.
    """
    beyond = dot(centre, centre) - radius * radius
    in_range = beyond < rays.reach * (rays.reach + 2 * radius)
    for group in range(len(rays.distances) if in_range else 0):
        part = _group(rays, group, centre)
        ahead, squared = dot(part, centre), spread(1.0, rays.distances)
        if len(centre) < len(eye):
            squared = dot(part, part)
        chord = ahead * ahead - squared * beyond
        hits = min(chord, ahead) if beyond > 0.0 else spread(1.0, rays.distances)
        new = ahead - math.sqrt(max(chord, 0.0))
        if len(centre) < len(eye):
            new = new / squared
        _shorten(rays, group, _between(hits, _group(rays, group, eye), new, heights, eye), new)


@inner
def _meet_side(rays: Rays, a: Vec, b: Vec, heights: Band, eye: Vec) -> None:
    """Meet the side from corner a to b, at n.a / n.d for its normal n."""
    normal = rightward(sub(b, a))
    for group in range(len(rays.distances) if dot(normal, a) < 0.0 else 0):
        ray, level = _group(rays, group, eye), _group(rays, group, a)
        hits = min(dot(level, rightward(a)), -dot(level, rightward(b))) + 1e-12
        new = dot(normal, a) / dot(level, normal)
        _shorten(rays, group, _between(min(hits, new), ray, new, heights, eye), new)


@inner
def _meet_lid(rays: Rays, corners: Floats, radius: float, heights: Band, eye: Vec) -> None:
    """In space, meet the top or the bottom of a polygon (K, >= 2), or of a disc on one corner."""
    if len(eye) == 2:
        return
    rise = min(max(eye[2], heights[0]), heights[1]) - eye[2]
    for group in range(len(rays.distances) if rise != 0.0 and len(corners) != 2 else 0):
        ray = _group(rays, group, eye)
        hits, new = rise * ray[2], min(abs(rise) / max(abs(ray[2]), 1e-12), rays.reach)
        there = eye[0] + new * ray[0], eye[1] + new * ray[1]
        for k in range(len(corners)):
            offset = sub(there, at(corners, k))
            side = sub(at(corners, (k + 1) % len(corners)), at(corners, k))
            if len(corners) == 1:
                hits = min(hits, radius * radius - dot(offset, offset))
            else:
                hits = min(hits, -dot(offset, rightward(side)))
        _shorten(rays, group, hits, new)


@inner
def _meet_cylinder(rays: Rays, discs: Floats, radius: float, heights: Band, eye: Vec) -> None:
    """Meet the cylinder whose centre is the first row of ``discs``."""
    _meet_round(rays, sub(at(discs, 0), eye[:2]), radius, heights, eye)
    _meet_lid(rays, discs[:1], radius, heights, eye)


@inner
def _meet_obstacles(rays: Rays, grid: ObstacleGrid, world: int, eye: Vec) -> None:
    view = look(grid, world, eye[:2], rays.reach)
    for m in range(len(view.trees)):
        heights = heights_of(grid, world, view.trees[m, SLOT])
        _meet_cylinder(rays, view.trees[m:], view.trees[m, 2], heights, eye)
    k = next_in_view(view, -1)
    while k >= 0:
        if senses(view, k):
            corners, heights = corners_of(grid.polygons, world, k), heights_of(grid, world, -1 - k)
            for c in range(len(corners)):
                a, b = at(corners, c), at(corners, (c + 1) % len(corners))
                _meet_side(rays, sub(a, view.eye), sub(b, view.eye), heights, eye)
            _meet_lid(rays, corners, 0.0, heights, eye)
        k = next_in_view(view, k)


@observation(lambda config: config.lidar_size)
def lidar(
    worlds: Range, out: Floats, bodies: Bodies, grid: ObstacleGrid, movers: Floats, rays: Rays
) -> None:
    """Observation term: the distance along each ray of a lidar (m), with no noise.

    A ray runs from the drone's centre to the first tree, polygon, wall, drone or walker that it
    meets, and at most to ``lidar_range``. Of a ring's R = ``lidar_rays`` rays, ray k points
    360 k / R degrees anticlockwise from +x. In 3D the term has one ring after another, one for each
    angle in ``lidar_elevations``.
    """
    eyes, cells, like = rays.eyes, rays.cells, rays.box[::2]
    for world in range(worlds[0], worlds[1]):
        for drone in range(len(eyes)):
            put(eyes, drone, end_of(bodies, world, drone, like))
        file_points(cells, eyes, rays.reach + rays.drone_radius, like)
        for drone in range(len(eyes)):
            eye, walkers = point(eyes, drone, like), movers[world]
            _meet_walls(rays, eye)
            _meet_obstacles(rays, grid, world, eye)
            for other in cells.found[: count_around(cells, eye)]:
                if other != drone:
                    centre = sub(point(eyes, other, like), eye)
                    _meet_round(rays, centre, rays.drone_radius, ALL_HEIGHTS, eye)
            for k in range(len(walkers)):
                _meet_cylinder(rays, walkers[k:], walkers[k, 4], (-math.inf, walkers[k, -1]), eye)
            for ray in range(out.shape[2]):
                distance = rays.distances[ray // WIDTH, 0, ray % WIDTH]
                out[world, drone, ray] = max(distance, 0.0)
