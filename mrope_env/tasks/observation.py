"""The terms of a drone's observation: local, in SI units along the world's axes, of fixed sizes."""

from mrope_env.filters.core.cells import file_points
from mrope_env.filters.core.grid import (
    SLOT,
    ObstacleGrid,
    discs_near,
    heights_of,
    keep_nearest,
    nearest_points,
)
from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.pipeline import Range
from mrope_env.filters.core.vectors import Vec, clip, dot, largest, lift, norm, point, scale, sub
from mrope_env.filters.guard.rows import distance_to_wall
from mrope_env.filters.quadrotor.body import Quadrotors, body_axes, four
from mrope_env.physics.backend import Bodies
from mrope_env.tasks.outcome import N_NEAREST, Rules, Work, end_of, goal_of
from mrope_env.tasks.term import observation
from mrope_env.world.solids import to_found, to_walker

BOUND = 10.0  # no entry is larger; longer vectors are shortened to this, keeping their direction
PREVIEW_TIMES = (0.5, 1.0, 2.0, 3.0)  # (s)
ATTITUDE_SIZE = 22


@inner
def _write(row: Floats, start: int, vector: Vec) -> None:
    """Write a vector's entries, shortened to fit the bound."""
    if largest(vector) > BOUND:
        vector = scale(BOUND / largest(vector), vector)
    for axis in range(len(vector)):
        row[start + axis] = vector[axis]


@inner
def _write_body(row: Floats, slot: int, offset: Vec, velocity: Vec, present: bool) -> None:
    """Write the 2 D + 1 entries about one of the nearest drones or walkers."""
    start = slot * (2 * len(offset) + 1)
    _write(row, start, offset)
    _write(row, start + len(offset), velocity)
    row[start + 2 * len(offset)] = present


@observation(lambda config: config.dimensions)
def velocity(worlds: Range, out: Floats, bodies: Bodies, rules: Rules) -> None:
    """The drone's own velocity."""
    for world in range(worlds[0], worlds[1]):
        for drone in range(out.shape[1]):
            _write(out[world, drone], 0, point(bodies.velocities[world], drone, rules.counted))


@observation(lambda config: config.dimensions * (2 + len(PREVIEW_TIMES)))
def target(worlds: Range, out: Floats, bodies: Bodies, known_paths: Floats, rules: Rules) -> None:
    """The offset to the target or the goal, its velocity, and where it goes from there."""
    dt, like = rules.limits.dt, rules.counted
    for world in range(worlds[0], worlds[1]):
        for drone in range(out.shape[1]):
            row, path = out[world, drone], known_paths[world, drone * (known_paths.shape[1] > 1)]
            now = point(path, 0, like)
            _write(row, 0, sub(now, point(bodies.positions[world], drone, like)))
            _write(row, len(like), scale(1.0 / dt, sub(point(path, 1, like), now)))
            for k, time in enumerate(PREVIEW_TIMES):
                _write(row, (2 + k) * len(like), sub(point(path, int(time / dt + 0.5), like), now))


@observation(lambda config: (2 * config.dimensions + 1) * N_NEAREST)
def neighbours(worlds: Range, out: Floats, bodies: Bodies, rules: Rules, work: Work) -> None:
    """For each of the nearest drones in range: the offset, the relative velocity, and 1."""
    reach, like = rules.limits.sensing_range, rules.counted
    for world in range(worlds[0], worlds[1]):
        p, v = bodies.positions[world], bodies.velocities[world]
        file_points(work.cells, p, reach, like)
        for drone in range(len(p)):
            own = point(p, drone, like)
            count = nearest_points(work.cells, p, drone, own, reach, work.indices, work.distances)
            for slot in range(N_NEAREST):
                other = work.indices[slot] if slot < count else drone
                offset = sub(point(p, other, like), own)
                relative = sub(point(v, other, like), point(v, drone, like))
                _write_body(out[world, drone], slot, offset, relative, slot < count)


@inner
def _write_obstacle(
    entries: Floats, grid: ObstacleGrid, world: int, m: int, p: Vec, reach: float
) -> None:
    """Write the entries about row m of the last search."""
    _write(entries, 0, to_found(grid, world, m, p)[0])
    _write(entries, len(p), (grid.near[m, 2], 1.0))
    if len(p) == 3:
        (bottom, top), most = heights_of(grid, world, grid.near[m, SLOT]), min(reach, BOUND)
        entries[5], entries[6] = clip(bottom - p[2], -most, most), clip(top - p[2], -most, most)


@observation(lambda config: (4 if config.dimensions == 2 else 7) * N_NEAREST)
def obstacles(
    worlds: Range, out: Floats, bodies: Bodies, grid: ObstacleGrid, rules: Rules, work: Work
) -> None:
    """For each of the nearest trees or polygons in range: the offset to it, its radius, and 1.

    In 3D, the heights of its bottom and its top over the drone follow, as far as the range.
    """
    reach, like, size = rules.limits.sensing_range, rules.counted, out.shape[2] // N_NEAREST
    for world in range(worlds[0], worlds[1]):
        for drone in range(out.shape[1]):
            true = end_of(bodies, world, drone, like)
            p = point(bodies.positions[world], drone, like)
            row, count = out[world, drone], 0
            for m in range(discs_near(grid, world, true[:2], max(reach, rules.view_range))):
                distance = to_found(grid, world, m, p)[1]
                if distance <= reach:
                    count = keep_nearest(m, distance, count, work.indices, work.distances)
            for slot in range(count):
                _write_obstacle(row[size * slot :], grid, world, work.indices[slot], p, reach)
            for entry in range(size * count, len(row)):
                row[entry] = 0.0


@observation(lambda config: 2 * config.dimensions)
def walls(worlds: Range, out: Floats, bodies: Bodies, rules: Rules) -> None:
    """The nearness of the sides at -x, +x, -y, +y, -z and +z: 0 out of range, and 1 touching."""
    limits = rules.limits
    for world in range(worlds[0], worlds[1]):
        for drone in range(out.shape[1]):
            p = point(bodies.positions[world], drone, rules.counted)
            for side in range(2 * len(p)):
                distance = distance_to_wall(side, p, limits)
                out[world, drone, side] = clip(1.0 - distance / limits.sensing_range, 0.0, 1.0)


@observation(2)
def sighting(worlds: Range, out: Floats, sightings: Floats, rules: Rules) -> None:
    """1 if the drone sees the target, and for how long (s) the team has lost it."""
    for world in range(worlds[0], worlds[1]):
        for drone in range(out.shape[1]):
            for k in range(2):
                out[world, drone, k] = min(sightings[world, drone, k], BOUND)


@observation(lambda config: (2 * config.dimensions + 1) * N_NEAREST * (config.n_walkers > 0))
def walkers(
    worlds: Range, out: Floats, bodies: Bodies, movers: Floats, rules: Rules, work: Work
) -> None:
    """For each of the nearest walkers in range: the offset to them, their velocity, and 1."""
    for world in range(worlds[0], worlds[1]):
        for drone in range(out.shape[1]):
            p, count = point(bodies.positions[world], drone, rules.counted), 0
            for k in range(movers.shape[1]):
                distance = to_walker(movers[world], k, p)[1]
                if distance <= rules.limits.sensing_range:
                    count = keep_nearest(k, distance, count, work.indices, work.distances)
            for slot in range(N_NEAREST):
                offset = v = lift((0.0, 0.0), p)
                if slot < count:
                    k = work.indices[slot]
                    offset = to_walker(movers[world], k, p)[0]
                    v = lift((movers[world, k, 2], movers[world, k, 3]), p)
                _write_body(out[world, drone], slot, offset, v, slot < count)


@observation(lambda config: ATTITUDE_SIZE * config.commands_rotors)
def attitude(
    worlds: Range, out: Floats, quadrotors: Quadrotors, known_paths: Floats, hover_thrust: float
) -> None:
    """The body's three axes, its rates, and each rotor's thrust over that of a hover, less 1.

    Then come two vectors along the body's axes, since the rotors act along those: its velocity, and
    the offset to the target or the goal, shortened to 1 m.
    """
    for world in range(worlds[0], worlds[1]):
        for drone in range(out.shape[1]):
            row, (x, y, z) = out[world, drone], body_axes(four(quadrotors.attitudes[world], drone))
            for k, vector in enumerate((x, y, z, point(quadrotors.body_rates[world], drone, x))):
                _write(row, 3 * k, vector)
            for k in range(4):
                row[12 + k] = quadrotors.thrusts[world, drone, k] / hover_thrust - 1.0
            p, v = (
                point(quadrotors.positions[world], drone, x),
                point(quadrotors.velocities[world], drone, x),
            )
            way = sub(goal_of(known_paths, world, drone, x), p)
            way = scale(1.0 / max(norm(way), 1.0), way)
            _write(row, 16, (dot(x, v), dot(y, v), dot(z, v)))
            _write(row, 19, (dot(x, way), dot(y, way), dot(z, way)))
