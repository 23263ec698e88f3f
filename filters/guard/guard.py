"""The guard: the input nearest the wish that meets the rows of ``rows.py``."""

import math

from mrope_env.filters.core.cause import Stage, blame
from mrope_env.filters.core.jit import Floats, Ints, inner, kernel
from mrope_env.filters.core.pipeline import Range, stage
from mrope_env.filters.core.vectors import Vec, add, largest, norm, point, put, scale, sub, within
from mrope_env.filters.guard.braking import full_braking, row_that_loses_room
from mrope_env.filters.guard.projection import BOUND, project, shortfall_of
from mrope_env.filters.guard.rows import ROOM, ROUNDING, Space, enter_world, thing_of, write_rows
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import BRAKING, FilterStatus, Team

EFFORTS = (1.0, 0.25, 0.0625, 0.0)  # the shares of the pushes outwards that are tried
_BROKEN = int(FilterStatus.INVARIANT_BROKEN)
_NOT_CONVERGED = int(FilterStatus.NOT_CONVERGED)


@inner
def backup_input(velocity: Vec, limits: Limits) -> Vec:
    """Return -v / tau (m/s^2), clipped to the limit. Only a drone that is too fast is clipped."""
    return within(scale(-1.0 / limits.tau, velocity), limits.max_acceleration)


@kernel
def nearest_safe(wish: Vec, rows: Floats, count: int) -> tuple[Vec, bool]:
    """Project the wished d onto the rows, and say whether that succeeded.

    A bound is positive only where the invariant is broken, and then asks for a push outwards. If
    the pushes conflict, they are scaled down, as far as zero, where the rows still say "come no
    closer". If rounding makes even that projection fail, the answer is d = 0, the backup input.
    """
    for effort in EFFORTS:
        d, met = project(wish, rows, count, effort)
        if met:
            return d, True
    return scale(0.0, wish), False


@inner
def _binding_row(wish: Vec, d: Vec, rows: Floats, count: int) -> int:
    """Return the row that the wish violates most, among those active at its projection d."""
    binding, most = 0, -math.inf
    for i in range(count):
        missed = shortfall_of(rows, i, wish, 1.0)
        if (missed > most) & (shortfall_of(rows, i, d, 1.0) > -ROUNDING):
            binding, most = i, missed
    return binding


@inner
def _brake_hard(v: Vec, rows: Floats, count: int, limits: Limits) -> Vec:
    """Return the d nearest to braking at the limit that meets the rows whose invariant holds."""
    for i in range(count):
        if rows[i, ROOM] < -ROUNDING:
            rows[i, BOUND] = -math.inf
    return nearest_safe(add(full_braking(v, limits), scale(1.0 / limits.tau, v)), rows, count)[0]


@stage
def guard(worlds: Range, team: Team, space: Space, limits: Limits) -> None:
    """Replace each input in a range of worlds by the nearest safe one, and add to the flags.

    If a drone has one of the ``BRAKING`` flags, its wish is replaced by the backup input. If the
    caller has set its ``INVARIANT_BROKEN`` flag, the wish is replaced by braking at the limit.
    """
    for world in range(worlds[0], worlds[1]):
        enter_world(world, team, space, limits)
        inputs, status = team.inputs[world], team.status[world]
        for drone in team.drones:
            v = point(team.velocities[world], drone, limits.squash)
            _, _, rows = write_rows(world, drone, team, space, limits)
            backup = scale(-1.0 / limits.tau, v)
            wish = backup if status[drone] & BRAKING else point(inputs, drone, v)
            wish = sub(full_braking(v, limits) if status[drone] & _BROKEN else wish, backup)
            d, solved = nearest_safe(wish, space.rows, rows.used)
            culprit = _binding_row(wish, d, space.rows, rows.used) if d != wish else 0
            if min(rows.room, limits.max_speed - largest(v)) < -ROUNDING:
                status[drone] |= _BROKEN
                u = within(add(backup, d), limits.max_acceleration)
                losing = row_that_loses_room(u, (world, drone), rows.used, team, space, limits)
                if losing >= 0:
                    d, culprit = _brake_hard(v, space.rows, rows.used, limits), losing
            put(inputs, drone, within(add(backup, d), limits.max_acceleration))
            if d != wish:
                what = thing_of(space, world, culprit)
                blame(space.causes[world, drone], Stage.GUARD, what, norm(sub(d, wish)))
            if not solved:
                status[drone] |= _NOT_CONVERGED


@kernel
def least_rooms(team: Team, space: Space, limits: Limits, world: int, rooms: Floats) -> None:
    """Write to ``rooms`` (N,) the least distance (m) by which each segment clears its gaps."""
    enter_world(world, team, space, limits)
    for drone in team.drones:
        rooms[drone] = write_rows(world, drone, team, space, limits)[2].room


@kernel
def brake_flagged(velocities: Floats, limits: Limits, inputs: Floats, status: Ints) -> None:
    """With no guard: give the backup input to each drone that is flagged or has no plan."""
    for world in range(len(velocities)):
        for drone in range(velocities.shape[1]):
            if status[world, drone] & (BRAKING | _NOT_CONVERGED):
                v = point(velocities[world], drone, limits.squash)
                put(inputs[world], drone, backup_input(v, limits))


@stage
def brake(worlds: Range, velocities: Floats, limits: Limits, inputs: Floats, status: Ints) -> None:
    """Run ``brake_flagged`` as a stage. It takes the guard's place in modes that have none."""
    rows = slice(worlds[0], worlds[1])
    brake_flagged(velocities[rows], limits, inputs[rows], status[rows])
