"""The guard: the input nearest the wish that meets the rows of ``rows.py``."""

from mrope_env.filters.core.jit import Floats, Ints, inner, kernel
from mrope_env.filters.core.vectors import Vec, add, largest, point, put, scale, sub, within
from mrope_env.filters.guard.projection import project
from mrope_env.filters.guard.rows import Space, enter_world, write_rows
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import BRAKING, FilterStatus, Team

ROUNDING = 1e-6  # a gap (m) or speed limit (m/s) missed by less than this is not reported
_BROKEN = int(FilterStatus.INVARIANT_BROKEN)
_NOT_CONVERGED = int(FilterStatus.NOT_CONVERGED)


@inner
def backup_input(velocity: Vec, limits: Limits) -> Vec:
    """Return -v / tau (m/s^2), which is within the limit for any speed that is."""
    return within(scale(-1.0 / limits.tau, velocity), limits.max_acceleration)


@kernel
def nearest_safe(wish: Vec, rows: Floats, count: int) -> tuple[Vec, bool]:
    """Project the wished d onto the rows; d = 0 is the answer if rounding defeats that.

    Only a broken invariant makes a bound positive, asking for a push outwards. If the pushes
    conflict they are eased, down to zero, where the rows still say "come no closer".
    """
    for effort in (1.0, 0.25, 0.0625, 0.0):
        d, met = project(wish, rows, count, effort)
        if met:
            return d, True
    return scale(0.0, wish), False


@kernel
def guard(team: Team, space: Space, limits: Limits, worlds: tuple[int, int]) -> None:
    """Replace each input in a range of worlds by the nearest safe one, and add to the flags.

    A drone with a braking flag wishes for d = 0.
    """
    for world in range(worlds[0], worlds[1]):
        enter_world(world, team, space, limits)
        inputs, status = team.inputs[world], team.status[world]
        for drone in team.drones:
            v = point(team.velocities[world], drone, limits.squash)
            _, _, rows = write_rows(world, drone, team, space, limits)
            backup = scale(-1.0 / limits.tau, v)
            wish = backup if status[drone] & BRAKING else point(inputs, drone, v)
            d, solved = nearest_safe(sub(wish, backup), space.rows, rows.used)
            put(inputs, drone, within(add(backup, d), limits.max_acceleration))
            if min(rows.room, limits.max_speed - largest(v)) < -ROUNDING:
                status[drone] |= _BROKEN
            if not solved:
                status[drone] |= _NOT_CONVERGED


@kernel
def brake_flagged(velocities: Floats, limits: Limits, inputs: Floats, status: Ints) -> None:
    """With no guard: give the backup input to each drone that is flagged or has no plan."""
    for world in range(len(velocities)):
        for drone in range(velocities.shape[1]):
            if status[world, drone] & (BRAKING | _NOT_CONVERGED):
                v = point(velocities[world], drone, limits.squash)
                put(inputs[world], drone, backup_input(v, limits))
