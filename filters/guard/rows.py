"""The guard, on which the safety guarantee rests. docs/filter.md has the proof.

The backup input u = -v / tau takes a drone along a straight segment from p to its stop point
q = p + (tau - dt/2) v. With any input written as u = -v / tau + d, one step gives

    p+ = p + (dt - dt^2 / (2 tau)) v + (dt^2 / 2) d        q+ = q + tau dt d

Invariant: the segment from p to q, taken relative to any other drone, tree or wall, stays a gap
away from the origin. The guard returns the input nearest the wish that keeps it so.
"""

import math

from mrope_env.filters.core.grid import TreeGrid, trees_near
from mrope_env.filters.core.jit import Floats, Ints, inner, kernel
from mrope_env.filters.core.vectors import (
    Vec,
    add,
    along,
    at,
    clip,
    dot,
    nearest_on_segment,
    norm,
    put,
    scale,
    sub,
    unit,
)
from mrope_env.filters.guard.projection import project
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import BRAKING, FilterStatus

ROUNDING = 1e-6  # a gap (m) or speed limit (m/s) missed by less than this is not reported
PUSH = 0.5  # share of the acceleration limit with which a drone moves back out of a gap
FIXED_ROWS = 8  # input limits and walls
_BROKEN = int(FilterStatus.INVARIANT_BROKEN)
_NOT_CONVERGED = int(FilterStatus.NOT_CONVERGED)


@inner
def backup_input(velocity: Vec, limits: Limits) -> Vec:
    """Return -v / tau (m/s^2), which is within the limit for any speed that is."""
    return _within_limit(scale(-1.0 / limits.tau, velocity), limits)


@inner
def _within_limit(u: Vec, limits: Limits) -> Vec:
    a = limits.max_acceleration
    return clip(u[0], -a, a), clip(u[1], -a, a)


@inner
def _add_limit_rows(rows: Floats, v: Vec, limits: Limits) -> None:
    """Write rows 0 to 3: |u| <= a_max and |v + dt u| <= v_max on each axis, in terms of d."""
    for row, w in enumerate(((1.0, 0.0), (-1.0, 0.0), (0.0, 1.0), (0.0, -1.0))):
        least = max(-limits.max_acceleration, (-limits.max_speed - dot(w, v)) / limits.dt)
        put(rows, row, w)
        rows[row, 2] = min(least + dot(w, v) / limits.tau, 0.0)


@inner
def _add_row(
    rows: Floats, count: int, w: Vec, room: float, closing: float, share: float, limits: Limits
) -> int:
    """Append g w.d >= -share (w.x - gap) for both ends x of the next segment, as one row.

    Args:
        rows: (R, 3) normals and bounds on d (m/s^2).
        count: Rows in use.
        w: Unit normal, pointing away from the other body.
        room: w.p - gap for the relative position p (m).
        closing: w.v for the relative velocity v (m/s).
        share: How much of the room this drone may use.
        limits: The drones' limits.
    """
    dt, tau = limits.dt, limits.tau
    near_end = -share * (room + (dt - dt * dt / (2.0 * tau)) * closing) / (0.5 * dt * dt)
    far_end = -share * (room + (tau - 0.5 * dt) * closing) / (tau * dt)
    put(rows, count, w)
    rows[count, 2] = min(max(near_end, far_end), PUSH * limits.max_acceleration)
    # The limits keep |d| under 2 sqrt(2) a_max, so a lower bound cannot bind.
    return count + (rows[count, 2] > -3.0 * limits.max_acceleration)


@inner
def _separating_normal(p: Vec, v: Vec, side: float, limits: Limits) -> tuple[Vec, float]:
    """Return the unit vector to the relative segment's nearest point, and that point's distance.

    A segment through the origin has no such vector: the drone then steps aside, or, at rest,
    along ``side`` (+1 or -1) times x. Either way the other drone finds the opposite vector.
    """
    nearest = nearest_on_segment(p, along(p, limits.tau - 0.5 * limits.dt, v))
    distance = norm(nearest)
    if distance > 1e-9:
        return scale(1.0 / distance, nearest), distance
    return (unit((-v[1], v[0])) if norm(v) > 0.0 else (side, 0.0)), 0.0


@inner
def _add_drone_rows(
    rows: Floats, count: int, drone: int, positions: Floats, velocities: Floats, limits: Limits
) -> tuple[int, float]:
    """Append a row for each drone in range. Also returns the least room (m) over the gap."""
    least = math.inf
    for other in range(len(positions)):
        p = sub(at(positions, drone), at(positions, other))
        if other == drone or dot(p, p) > limits.sensing_range**2:
            continue
        v = sub(at(velocities, drone), at(velocities, other))
        w, distance = _separating_normal(p, v, 1.0 if drone < other else -1.0, limits)
        count = _add_row(rows, count, w, dot(w, p) - limits.drone_gap, dot(w, v), 0.5, limits)
        least = min(least, distance - limits.drone_gap)
    return count, least


@inner
def _add_obstacle_rows(
    rows: Floats, count: int, position: Vec, v: Vec, trees: Floats, limits: Limits
) -> tuple[int, float]:
    """Append a row for each of ``trees`` (M, 3) and each wall. Also returns the least room (m)."""
    least = math.inf
    for m in range(len(trees)):
        p, gap = sub(position, at(trees, m)), limits.obstacle_gap + trees[m, 2]
        w, distance = _separating_normal(p, v, 1.0, limits)
        count = _add_row(rows, count, w, dot(w, p) - gap, dot(w, v), 1.0, limits)
        least = min(least, distance - gap)
    for wall, w in enumerate(((1.0, 0.0), (-1.0, 0.0), (0.0, 1.0), (0.0, -1.0))):
        room = dot(w, position) - (w[0] + w[1]) * limits.walls[wall] - limits.obstacle_gap
        if room < math.inf:
            count = _add_row(rows, count, w, room, dot(w, v), 1.0, limits)
            least = min(least, room, room + (limits.tau - 0.5 * limits.dt) * dot(w, v))
    return count, least


@inner
def _nearest_safe(wish: Vec, rows: Floats, count: int) -> tuple[Vec, bool]:
    """Project the wished d onto the rows; d = 0 is the answer if rounding defeats that.

    Only a broken invariant makes a bound positive, asking for a push outwards. If the pushes
    conflict they are eased, down to zero, where the rows still say "come no closer".
    """
    for effort in (1.0, 0.25, 0.0625, 0.0):
        d, met = project(wish, rows, count, effort)
        if met:
            return d, True
    return (0.0, 0.0), False


@kernel
def guard(
    positions: Floats,
    velocities: Floats,
    grid: TreeGrid,
    limits: Limits,
    worlds: tuple[int, int],
    drones: Ints,
    inputs: Floats,
    status: Ints,
    rows: Floats,
    sensed: Floats,
) -> None:
    """Replace each input by the nearest safe one.

    Args:
        positions: (W, N, 2) reference positions (m).
        velocities: (W, N, 2) reference velocities (m/s).
        grid: The trees.
        limits: The drones' limits.
        worlds: The range of worlds to guard.
        drones: Which drones of each world to guard.
        inputs: (W, N, 2) accelerations (m/s^2), changed in place.
        status: (W, N) flags. A drone with a braking flag wishes for d = 0. New flags are added.
        rows: (N + M + FIXED_ROWS, 3) scratch.
        sensed: (M + 1, 3) scratch.
    """
    for world in range(worlds[0], worlds[1]):
        for drone in drones:
            p, v = at(positions[world], drone), at(velocities[world], drone)
            trees = sensed[: trees_near(grid, world, p, limits.sensing_range, sensed)]
            _add_limit_rows(rows, v, limits)
            count, drone_room = _add_drone_rows(
                rows, 4, drone, positions[world], velocities[world], limits
            )
            count, obstacle_room = _add_obstacle_rows(rows, count, p, v, trees, limits)
            backup = scale(-1.0 / limits.tau, v)
            braking = status[world, drone] & BRAKING
            wish = (0.0, 0.0) if braking else sub(at(inputs[world], drone), backup)
            d, solved = _nearest_safe(wish, rows, count)
            put(inputs[world], drone, _within_limit(add(backup, d), limits))
            speed_room = limits.max_speed - max(abs(v[0]), abs(v[1]))
            if min(drone_room, obstacle_room, speed_room) < -ROUNDING:
                status[world, drone] |= _BROKEN
            if not solved:
                status[world, drone] |= _NOT_CONVERGED


@kernel
def brake_flagged(velocities: Floats, limits: Limits, inputs: Floats, status: Ints) -> None:
    """With no guard: give the backup input to each drone that is flagged or has no plan."""
    for world in range(len(velocities)):
        for drone in range(velocities.shape[1]):
            if status[world, drone] & (BRAKING | _NOT_CONVERGED):
                put(inputs[world], drone, backup_input(at(velocities[world], drone), limits))
