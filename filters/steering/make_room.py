"""Making room for a drone that has to move out of a gap.

The guard pushes such a drone outwards, but never into a teammate's gap. So a teammate that wishes
to stay where it is could pin the drone against a trunk for good. To prevent that, drones draw back
from any nearby teammate that reported a broken invariant in the step before.
"""

from mrope_env.filters.core.cause import Kind, Stage, blame, thing
from mrope_env.filters.core.cells import count_around
from mrope_env.filters.core.jit import Bools
from mrope_env.filters.core.pipeline import Range, stage
from mrope_env.filters.core.vectors import add, norm, point, put, scale, sub, times, unit
from mrope_env.filters.guard.rows import Space, enter_world, senses_teammate
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import Team
from mrope_env.filters.steering.intent import drive

_NEARBY = 2.2  # (gaps) far enough to include the neighbours' own neighbours
_SPEED = 0.3  # share of the speed limit


@stage
def make_room(worlds: Range, team: Team, space: Space, limits: Limits, broken: Bools) -> None:
    """Steer each drone away from nearby ``broken`` (W, N) ones, unless it is broken itself."""
    m = limits.squash
    for world in range(worlds[0], worlds[1]):
        enter_world(world, team, space, limits)
        positions, excess = team.positions[world], space.excess[world]
        for drone in team.drones:
            p, away, helped = point(positions, drone, m), scale(0.0, m), 0
            for slot in range(0 if broken[world, drone] else count_around(space.cells, p)):
                other = space.cells.found[slot]
                offset = sub(p, point(positions, other, m))
                near = _NEARBY * (limits.drone_gap + excess[drone] + excess[other])
                sensed = senses_teammate(p, (world, drone), other, team, space)
                if broken[world, other] and sensed and norm(times(m, offset)) < near:
                    away, helped = add(away, unit(offset)), thing(Kind.DRONE, other)
            if norm(away) > 0.0:
                wanted = scale(_SPEED * limits.max_speed, unit(away))
                v = point(team.velocities[world], drone, m)
                u = drive(v, wanted, limits)
                change = norm(sub(u, point(team.inputs[world], drone, m)))
                blame(space.causes[world, drone], Stage.MAKE_ROOM, helped, change)
                put(team.inputs[world], drone, u)
