"""Naming what made the planner change a wish.

A plan weighs all its constraints at once, over the whole horizon, so no single one is the cause.
This names the nearest thing that the change leads away from, and otherwise the ellipse.
"""

import math

from mrope_env.filters.admit import usable
from mrope_env.filters.core.cause import Kind, Stage, blame, thing
from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.pipeline import Range, stage
from mrope_env.filters.core.vectors import Vec, along, dot, norm, point, sub, unit
from mrope_env.filters.guard.projection import shortfall_of
from mrope_env.filters.guard.rows import ROOM, Space, enter_world, thing_of, write_rows
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import BRAKING, FilterStatus, Team

_AWAY = 0.5  # least cosine between the change and the direction away from a thing
_BEHIND_ALL = 1e6  # (m) the room given to a violated limit, so that solid things rank before it
_REGROUPING = int(FilterStatus.REGROUPING)


@inner
def _responsible(
    wish: Vec, change: Vec, world: int, drone: int, team: Team, space: Space, limits: Limits
) -> int:
    """Return the thing, among the guard's rows, that best explains a change to a wish."""
    count = write_rows(world, drone, team, space, limits)[2].used
    d = along(wish, 1.0 / limits.tau, point(team.velocities[world], drone, wish))
    found, least, away = thing(Kind.ELLIPSE, 0), math.inf, unit(change)
    for i in range(count):
        room = min(space.rows[i, ROOM], _BEHIND_ALL)  # a limit's is infinite
        counts = room < _BEHIND_ALL or shortfall_of(space.rows, i, d, 1.0) > 0.0
        if counts and room < least and dot(point(space.rows, i, away), away) > _AWAY:
            found, least = thing_of(space, world, i), room
    return found


@stage
def explain_plan(worlds: Range, team: Team, wishes: Floats, space: Space, limits: Limits) -> None:
    """Blame the regrouping or the planner for each input that differs from its wish (W, N, D)."""
    for world in range(worlds[0], worlds[1]):
        enter_world(world, team, space, limits)
        for drone in team.drones:
            wish, _ = usable(point(wishes[world], drone, limits.squash), limits.max_acceleration)
            record, flags = space.causes[world, drone], team.status[world, drone]
            change = sub(point(team.inputs[world], drone, wish), wish)
            if flags & BRAKING:  # only an infeasible problem has not been blamed yet
                blame(record, Stage.PLANNER, thing(Kind.ELLIPSE, 0), limits.max_acceleration)
            elif flags & _REGROUPING:
                blame(record, Stage.REGROUP, thing(Kind.ELLIPSE, 0), norm(change))
            else:
                what = _responsible(wish, change, world, drone, team, space, limits)
                blame(record, Stage.PLANNER, what, norm(change))
