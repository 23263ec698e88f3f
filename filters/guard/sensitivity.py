"""The derivative of the guard's answer with respect to the wish.

The answer is a projection. While the same rows bind, it moves with the wish in their null space.
So its Jacobian is the projector P = I - Q Q', where Q is an orthonormal basis of their normals.
"""

from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.pipeline import Range, stage
from mrope_env.filters.core.vectors import (
    Vec,
    add,
    along,
    axis,
    dot,
    largest,
    norm,
    point,
    put,
    scale,
    sub,
    within,
)
from mrope_env.filters.guard.guard import EFFORTS
from mrope_env.filters.guard.projection import project, shortfall_of
from mrope_env.filters.guard.rows import Space, enter_world, write_rows
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import BRAKING, Team

_BINDING = 1e-8  # (m/s^2) a row binds if its slack is below this
_DEPENDENT = 1e-7  # a normal is dependent if its part outside the earlier ones is this short


@inner
def _remove(normal: Vec, projector: Floats) -> None:
    """Take a normal out of the range of a projector (D, D): P -= n n', with n along P normal."""
    new = scale(0.0, normal)
    for i in range(len(normal)):
        new = along(new, normal[i], point(projector, i, normal))
    if norm(new) > _DEPENDENT:
        for i in range(len(normal)):
            put(projector, i, along(point(projector, i, normal), -new[i] / dot(new, new), new))


@inner
def _null_space(wish: Vec, rows: Floats, count: int, projector: Floats) -> Vec:
    """Return the guard's projection of a wished d, and write its Jacobian (D, D)."""
    d = wish
    for effort in EFFORTS:
        d, met = project(wish, rows, count, effort)
        if met:
            for i in range(len(d)):
                put(projector, i, axis(2 * i, d))
            for row in range(count if d != wish else 0):
                if shortfall_of(rows, row, d, effort) > -_BINDING:
                    _remove(point(rows, row, d), projector)
            break
    return d


@stage
def differentiate(
    worlds: Range, team: Team, wishes: Floats, space: Space, limits: Limits, jacobians: Floats
) -> None:
    """Write d input_i / d wish_j to ``jacobians`` (W, N, D, D), once the guard has run.

    Column j is zero if entry j of the wish was clipped, and row i is zero if entry i of the input
    was clipped. The whole Jacobian is zero for a drone that was made to brake instead.
    """
    most = limits.max_acceleration
    for world in range(worlds[0], worlds[1]):
        enter_world(world, team, space, limits)
        for drone in team.drones:
            wish, jacobian = point(wishes[world], drone, limits.squash), jacobians[world, drone]
            backup = scale(-1.0 / limits.tau, point(team.velocities[world], drone, wish))
            count = write_rows(world, drone, team, space, limits)[2].used
            u = add(
                backup, _null_space(sub(within(wish, most), backup), space.rows, count, jacobian)
            )
            same = largest(sub(within(u, most), point(team.inputs[world], drone, u))) <= _BINDING
            heeded = same and not team.status[world, drone] & BRAKING
            for i in range(len(u)):
                for j in range(len(u)):
                    if not (heeded and abs(wish[j]) <= most and abs(u[i]) <= most + _BINDING):
                        jacobian[i, j] = 0.0
