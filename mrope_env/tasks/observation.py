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
    """Observation term: the drone's measured velocity (m/s). It has 2 entries, or 3 in 3D."""
    for world in range(worlds[0], worlds[1]):
        for drone in range(out.shape[1]):
            _write(out[world, drone], 0, point(bodies.velocities[world], drone, rules.counted))


@observation(lambda config: config.dimensions * (2 + len(PREVIEW_TIMES)))
def target(worlds: Range, out: Floats, bodies: Bodies, known_paths: Floats, rules: Rules) -> None:
    """Observation term: the target or the drone's goal. It has 12 entries, or 18 in 3D.

    The six vectors are the offset from the drone to the target (m), the target's velocity (m/s),
    and how far the target will have moved after 0.5, 1, 2 and 3 s (m). If the target is estimated,
    all six come from the drone's own forecast.
    """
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
    """Observation term: the four nearest drones. It has 20 entries, or 28 in 3D.

    Each drone within ``sensing_range`` fills one slot, nearest first. A slot holds the offset to
    that drone (m), its relative velocity (m/s), and a 1. An empty slot is all zeros.
    """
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
    """Write the entries for the obstacle in row m of what ``discs_near`` last found."""
    _write(entries, 0, to_found(grid, world, m, p)[0])
    _write(entries, len(p), (grid.near[m, 2], 1.0))
    if len(p) == 3:
        (bottom, top), most = heights_of(grid, world, grid.near[m, SLOT]), min(reach, BOUND)
        entries[5], entries[6] = clip(bottom - p[2], -most, most), clip(top - p[2], -most, most)


@observation(lambda config: (4 if config.dimensions == 2 else 7) * N_NEAREST)
def obstacles(
    worlds: Range, out: Floats, bodies: Bodies, grid: ObstacleGrid, rules: Rules, work: Work
) -> None:
    """Observation term: the four nearest trees or polygons. It has 16 entries, or 28 in 3D.

    Each obstacle within ``sensing_range`` fills one slot, nearest first. A slot holds the offset to
    the obstacle's nearest point (m), its radius (m, or 0 for a polygon), and a 1. In 3D the heights
    of its bottom and its top above the drone follow (m), limited to ``sensing_range``. An empty
    slot is all zeros.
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
    """Observation term: the nearness of each wall of the arena. It has 4 entries, or 6 in 3D.

    The order is -x, +x, -y and +y, and in 3D then the floor and the ceiling. An entry rises from 0,
    when the wall is ``sensing_range`` or more away, to 1 when the drone's centre is at the wall.
    """
    limits = rules.limits
    for world in range(worlds[0], worlds[1]):
        for drone in range(out.shape[1]):
            p = point(bodies.positions[world], drone, rules.counted)
            for side in range(2 * len(p)):
                distance = distance_to_wall(side, p, limits)
                out[world, drone, side] = clip(1.0 - distance / limits.sensing_range, 0.0, 1.0)


@observation(2)
def sighting(worlds: Range, out: Floats, sightings: Floats, rules: Rules) -> None:
    """Observation term: whether an estimated target is in sight. It has 2 entries.

    The first is 1 if this drone sees the target, and otherwise 0. The second is the time since the
    drone last saw it, or heard of a sighting from the team (s), up to 10. For a target that shares
    its path, the entries are always 1 and 0.
    """
    for world in range(worlds[0], worlds[1]):
        for drone in range(out.shape[1]):
            for k in range(2):
                out[world, drone, k] = min(sightings[world, drone, k], BOUND)


@observation(lambda config: (2 * config.dimensions + 1) * N_NEAREST * (config.n_walkers > 0))
def walkers(
    worlds: Range, out: Floats, bodies: Bodies, movers: Floats, rules: Rules, work: Work
) -> None:
    """Observation term: the four nearest walkers. It has 20 entries, or 28 in 3D.

    Each walker within ``sensing_range`` fills one slot, nearest first. A slot holds the offset to
    the walker's nearest point (m), the walker's own velocity (m/s), and a 1. An empty slot is all
    zeros. The term has no entries if ``n_walkers`` is 0.
    """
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
    """Observation term: the state of the drone's body and rotors. It has 22 entries.

    They are the body's x, y and z axes (9), its body rates (3, rad/s), and each rotor's thrust
    divided by its thrust in a hover, minus 1 (4). Two vectors follow, along the body's axes because
    the rotors act along those: the velocity (3, m/s), and the offset to the target or the goal,
    shortened to at most 1 m (3). The term has no entries unless ``action`` is ``motors`` or
    ``rates``.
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
