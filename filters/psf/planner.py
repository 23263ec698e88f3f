"""Solving the predictive problem of every drone in every world."""

import numpy as np

from mrope_env.filters.core.jit import Ints, inner, kernel
from mrope_env.filters.core.lanes import WIDTH
from mrope_env.filters.core.vectors import at, clip
from mrope_env.filters.ellipse.corridor import Corridor
from mrope_env.filters.psf.problem import (
    Problem,
    Weights,
    build_problem,
    empty_problem,
    make_weights,
)
from mrope_env.filters.psf.solver import solve
from mrope_env.filters.psf.workspace import Workspace, empty_workspace, pack_problem
from mrope_env.filters.settings import FilterSettings, Limits
from mrope_env.filters.status import BRAKING, FilterStatus, Team

UNPLANNED = BRAKING | int(FilterStatus.REGROUPING)  # flags that leave nothing to plan
_NARROW_GAP = int(FilterStatus.NARROW_GAP)
_INFEASIBLE = int(FilterStatus.INFEASIBLE)


@kernel
def corridor_flags(flags: Ints, hard: bool) -> int:
    """Join the flags (T + 1,) of the ellipses ahead. With hard rows, a narrow gap is infeasible."""
    joined = 0
    for k in range(1, len(flags)):
        joined |= flags[k]
    return joined | _INFEASIBLE if hard and joined & _NARROW_GAP else joined


@kernel
def pose_problem(
    problem: Problem, team: Team, corridor: Corridor, world: int, drone: int, limits: Limits
) -> int:
    """Fill in one drone's problem, and return how many neighbour planes it has."""
    view = drone % corridor.flags.shape[1]
    return build_problem(
        problem,
        drone,
        team.positions[world],
        at(team.velocities[world], drone),
        at(team.inputs[world], drone),
        corridor.targets[world, view],
        corridor.ellipses[world, view],
        limits,
    )


@inner
def _fill_pack(
    first: int,
    team: Team,
    corridor: Corridor,
    weights: Weights,
    limits: Limits,
    problem: Problem,
    work: Workspace,
    seats: Ints,
) -> tuple[int, int]:
    """Pack problems, from number ``first`` on, and note each lane's (world, drone) in ``seats``.

    Returns:
        The number of the next problem, and how many lanes are in use.
    """
    count, total = 0, len(team.positions) * len(team.drones)
    while first < total and count < len(seats):
        world, drone = first // len(team.drones), team.drones[first % len(team.drones)]
        view, first = drone % corridor.flags.shape[1], first + 1
        team.status[world, drone] |= corridor_flags(corridor.flags[world, view], weights.hard)
        if not team.status[world, drone] & UNPLANNED:
            n_planes = pose_problem(problem, team, corridor, world, drone, limits)
            pack_problem(problem, n_planes, work.pack, count)
            seats[count, 0], seats[count, 1], count = world, drone, count + 1
    return first, count


@kernel
def _plan(
    team: Team,
    corridor: Corridor,
    weights: Weights,
    limits: Limits,
    problem: Problem,
    work: Workspace,
    seats: Ints,
) -> None:
    first, limit = 0, limits.max_acceleration
    while True:
        first, count = _fill_pack(first, team, corridor, weights, limits, problem, work, seats)
        if count == 0:
            return
        solve(weights, limits, work, count)
        for lane in range(count):
            world, drone, flags = seats[lane, 0], seats[lane, 1], int(work.flags[0, 0, lane])
            team.status[world, drone] |= flags
            for axis in range(2 if flags == 0 else 0):
                team.inputs[world, drone, axis] = clip(work.plan.u[0, axis, lane], -limit, limit)


class FastPlanner:
    """Solves the drones' problems with the compiled solver, eight at a time."""

    def __init__(self, settings: FilterSettings, limits: Limits, hard: bool) -> None:
        self.limits = limits
        self.weights = make_weights(settings, settings.planned_neighbours, hard)
        self._problem = empty_problem(settings.horizon, settings.planned_neighbours)
        self._work = empty_workspace(self.weights)
        self._seats = np.zeros((WIDTH, 2), dtype=np.int64)

    def plan(self, team: Team, corridor: Corridor) -> None:
        """Replace the team's wishes by the first inputs of their plans, and add to its flags."""
        _plan(team, corridor, self.weights, self.limits, self._problem, self._work, self._seats)
