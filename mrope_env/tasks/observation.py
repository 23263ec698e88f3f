"""The terms of a drone's observation: local, in SI units along the world's axes, of fixed sizes."""

from mrope_env.filters.core.cells import file_points
from mrope_env.filters.core.grid import ObstacleGrid, discs_near, keep_nearest, nearest_points
from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.pipeline import Range
from mrope_env.filters.core.vectors import Vec, at, clip, largest, norm, scale, sub, unit
from mrope_env.physics.backend import Bodies
from mrope_env.tasks.outcome import N_NEAREST, Rules, Work
from mrope_env.tasks.term import observation

BOUND = 10.0  # no entry is larger; longer vectors are shortened to this, keeping their direction
PREVIEW_TIMES = (0.5, 1.0, 2.0, 3.0)  # (s)


@inner
def _write(row: Floats, start: int, vector: Vec) -> None:
    """Write two entries, shortened to fit the bound."""
    if largest(vector) > BOUND:
        vector = scale(BOUND / largest(vector), vector)
    row[start], row[start + 1] = vector


@inner
def _nearest_discs(discs: Floats, radius: int, p: Vec, reach: float, work: Work) -> int:
    """List the nearest ``discs`` whose edge is in reach (m) of p. ``radius`` is their column."""
    count = 0
    for m in range(len(discs)):
        distance = norm(sub(at(discs, m), p)) - discs[m, radius]
        if distance <= reach:
            count = keep_nearest(m, distance, count, work.indices, work.distances)
    return count


@observation(2)
def velocity(worlds: Range, out: Floats, bodies: Bodies, rules: Rules) -> None:
    """The drone's own velocity."""
    for world in range(worlds[0], worlds[1]):
        for drone in range(out.shape[1]):
            _write(out[world, drone], 0, at(bodies.velocities[world], drone))


@observation(4 + 2 * len(PREVIEW_TIMES))
def target(worlds: Range, out: Floats, bodies: Bodies, known_paths: Floats, rules: Rules) -> None:
    """The offset to the target or the goal, its velocity, and where it goes from there."""
    dt = rules.limits.dt
    for world in range(worlds[0], worlds[1]):
        for drone in range(out.shape[1]):
            row, path = out[world, drone], known_paths[world, drone * (known_paths.shape[1] > 1)]
            _write(row, 0, sub(at(path, 0), at(bodies.positions[world], drone)))
            _write(row, 2, scale(1.0 / dt, sub(at(path, 1), at(path, 0))))
            for k, time in enumerate(PREVIEW_TIMES):
                _write(row, 4 + 2 * k, sub(at(path, int(time / dt + 0.5)), at(path, 0)))


@observation(5 * N_NEAREST)
def neighbours(worlds: Range, out: Floats, bodies: Bodies, rules: Rules, work: Work) -> None:
    """For each of the nearest drones in range: the offset, the relative velocity, and 1."""
    reach = rules.limits.sensing_range
    for world in range(worlds[0], worlds[1]):
        p, v = bodies.positions[world], bodies.velocities[world]
        file_points(work.cells, p, reach, (0.0, 0.0))
        for drone in range(len(p)):
            count = nearest_points(work.cells, p, drone, reach, work.indices, work.distances)
            for slot in range(N_NEAREST):
                row, other = out[world, drone], work.indices[slot] if slot < count else drone
                _write(row, 5 * slot, sub(at(p, other), at(p, drone)))
                _write(row, 5 * slot + 2, sub(at(v, other), at(v, drone)))
                row[5 * slot + 4] = slot < count


@observation(4 * N_NEAREST)
def obstacles(
    worlds: Range, out: Floats, bodies: Bodies, grid: ObstacleGrid, rules: Rules, work: Work
) -> None:
    """For each of the nearest trees or polygons in range: the offset to it, its radius, and 1."""
    reach, end = rules.limits.sensing_range, bodies.trace.shape[2] - 1
    for world in range(worlds[0], worlds[1]):
        for drone in range(out.shape[1]):
            true, p = at(bodies.trace[world, drone], end), at(bodies.positions[world], drone)
            discs = grid.near[: discs_near(grid, world, true, max(reach, rules.view_range))]
            count = _nearest_discs(discs, 2, p, reach, work)
            for slot in range(N_NEAREST):
                offset, rest = (0.0, 0.0), (0.0, 0.0)
                if slot < count:
                    m = work.indices[slot]
                    offset = scale(work.distances[slot], unit(sub(at(discs, m), p)))
                    rest = discs[m, 2], 1.0
                _write(out[world, drone], 4 * slot, offset)
                _write(out[world, drone], 4 * slot + 2, rest)


@observation(4)
def walls(worlds: Range, out: Floats, bodies: Bodies, rules: Rules) -> None:
    """The nearness of the -x, +x, -y and +y walls: 0 out of range, and 1 touching."""
    limits = rules.limits
    for world in range(worlds[0], worlds[1]):
        for drone in range(out.shape[1]):
            for wall in range(4):
                past = bodies.positions[world, drone, wall // 2] - limits.walls[wall]
                distance = past * (1 - 2 * (wall % 2))
                out[world, drone, wall] = clip(1.0 - distance / limits.sensing_range, 0.0, 1.0)


@observation(2)
def sighting(worlds: Range, out: Floats, sightings: Floats, rules: Rules) -> None:
    """1 if the drone sees the target, and for how long (s) the team has lost it."""
    for world in range(worlds[0], worlds[1]):
        for drone in range(out.shape[1]):
            for k in range(2):
                out[world, drone, k] = min(sightings[world, drone, k], BOUND)


@observation(lambda config: 5 * N_NEAREST * (config.n_walkers > 0))
def walkers(
    worlds: Range, out: Floats, bodies: Bodies, movers: Floats, rules: Rules, work: Work
) -> None:
    """For each of the nearest walkers in range: the offset to their side, their velocity, and 1."""
    for world in range(worlds[0], worlds[1]):
        for drone in range(out.shape[1]):
            row, p = out[world, drone], at(bodies.positions[world], drone)
            count = _nearest_discs(movers[world], 4, p, rules.limits.sensing_range, work)
            for slot in range(N_NEAREST):
                offset, v = (0.0, 0.0), (0.0, 0.0)
                if slot < count:
                    k = work.indices[slot]
                    offset = scale(work.distances[slot], unit(sub(at(movers[world], k), p)))
                    v = movers[world, k, 2], movers[world, k, 3]
                _write(row, 5 * slot, offset)
                _write(row, 5 * slot + 2, v)
                row[5 * slot + 4] = slot < count
