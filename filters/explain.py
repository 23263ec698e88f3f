"""Naming what made the planner change a wish.

A plan weighs all its constraints at once, over the whole horizon, so no single one is the cause.
This names the nearest thing that the change leads away from, and otherwise the ellipse.
"""

from mrope_env.filters.core.cause import Kind, Stage, blame, thing
from mrope_env.filters.core.jit import Floats, inner, kernel
from mrope_env.filters.core.vectors import Vec, along, at, dot, norm, sub, unit
from mrope_env.filters.guard.projection import shortfall_of
from mrope_env.filters.guard.rows import ROOM, Space, enter_world, thing_of, write_rows
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import BRAKING, FilterStatus, Team

_AWAY = 0.5  # least cosine between the change and the direction away from a thing
_REGROUPING = int(FilterStatus.REGROUPING)


@inner
def _responsible(
    wish: Vec, change: Vec, world: int, drone: int, team: Team, space: Space, limits: Limits
) -> int:
    """Return the thing, among the guard's rows, that best explains a change to a wish."""
    count = write_rows(world, drone, team, space, limits)[2].used
    d = along(wish, 1.0 / limits.tau, at(team.velocities[world], drone))
    found, least = thing(Kind.ELLIPSE, 0), 1e9
    for i in range(count):
        is_limit = i < 4  # which counts only if the wish misses it, and after anything solid
        room = (
            (1e6 if shortfall_of(space.rows, i, d, 1.0) > 0.0 else 1e9)
            if is_limit
            else space.rows[i, ROOM]
        )
        if room < least and dot(at(space.rows, i), unit(change)) > _AWAY:
            found, least = thing_of(space, world, i), room
    return found


@kernel
def explain_plan(team: Team, before: Floats, space: Space, limits: Limits) -> None:
    """Blame the regrouping or the planner for each input that differs from ``before`` (W, N, 2)."""
    for world in range(len(before)):
        enter_world(world, team, space, limits)
        for drone in team.drones:
            wish, record = at(before[world], drone), space.causes[world, drone]
            change, flags = sub(at(team.inputs[world], drone), wish), team.status[world, drone]
            if flags & BRAKING:  # only an infeasible problem has not been blamed yet
                blame(record, Stage.PLANNER, thing(Kind.ELLIPSE, 0), limits.max_acceleration)
            elif flags & _REGROUPING:
                blame(record, Stage.REGROUP, thing(Kind.ELLIPSE, 0), norm(change))
            else:
                what = _responsible(wish, change, world, drone, team, space, limits)
                blame(record, Stage.PLANNER, what, norm(change))
