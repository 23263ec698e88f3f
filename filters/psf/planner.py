"""Solving the predictive problem of every drone in every world."""

from typing import NamedTuple

import numpy as np

from mrope_env.filters.compression import Corridor
from mrope_env.filters.guard import BRAKING
from mrope_env.filters.jit import Floats, Ints, inner, kernel
from mrope_env.filters.plane import at, clip, put
from mrope_env.filters.psf.problem import (
    Problem,
    Weights,
    build_problem,
    empty_problem,
    make_weights,
)
from mrope_env.filters.psf.solver import solve
from mrope_env.filters.psf.workspace import Workspace, empty_workspace
from mrope_env.filters.settings import FilterSettings, Limits
from mrope_env.filters.status import FilterStatus

UNPLANNED = BRAKING | int(FilterStatus.REGROUPING)  # flags that leave nothing to plan
_NARROW_GAP = int(FilterStatus.NARROW_GAP)
_INFEASIBLE = int(FilterStatus.INFEASIBLE)


class Team(NamedTuple):
    """What a planner reads and writes in one step."""

    positions: Floats  # (W, N, 2) (m)
    velocities: Floats  # (W, N, 2) (m/s)
    inputs: Floats  # (W, N, 2) the wishes (m/s^2), replaced by the plans' first inputs
    status: Ints  # (W, N) flags
    drones: Ints  # which drones of each world to plan for


@kernel
def corridor_flags(flags: Ints, hard: bool) -> int:
    """Join the flags (T + 1,) of the ellipses ahead. With hard rows, a narrow gap is infeasible."""
    joined = 0
    for k in range(1, len(flags)):
        joined |= flags[k]
    return joined | _INFEASIBLE if hard and joined & _NARROW_GAP else joined


@kernel
def recall(memory: Floats, problem: Problem, work: Workspace) -> None:
    """Start from the last solution, one step on.

    Args:
        memory: (3, T, 2) the last inputs, and the multipliers of the input and speed limits.
        problem: The new problem.
        work: Receives the starting point.
    """
    horizon, y = len(problem.radii), work.multipliers
    for k in range(horizon):
        source = min(k + 1, horizon - 1)
        put(work.plan.u, k, at(memory[0], source) if k + 1 < horizon else (0.0, 0.0))
        put(y.u, k, at(memory[1], source))
        put(y.v, k, at(memory[2], source) if k + 2 != horizon else (0.0, 0.0))
        for j in range(y.p.shape[1]):
            y.p[k, j] = 0.0


@kernel
def remember(memory: Floats, work: Workspace, solved: bool) -> None:
    """Keep the solution in ``memory`` (3, T, 2), or clear it if there is none."""
    for k in range(memory.shape[1]):
        put(memory[0], k, at(work.plan.u, k) if solved else (0.0, 0.0))
        put(memory[1], k, at(work.multipliers.u, k) if solved else (0.0, 0.0))
        put(memory[2], k, at(work.multipliers.v, k) if solved else (0.0, 0.0))


@inner
def _first_input(work: Workspace, velocity: Floats, limits: Limits, result: Floats) -> None:
    """Write u_0 to ``result`` (2,), within the limits that it meets only to a tolerance."""
    for axis in range(2):
        low = (-limits.max_speed - velocity[axis]) / limits.dt
        high = (limits.max_speed - velocity[axis]) / limits.dt
        u = clip(work.plan.u[0, axis], low, high)
        result[axis] = clip(u, -limits.max_acceleration, limits.max_acceleration)


@kernel
def _plan(
    team: Team,
    corridor: Corridor,
    weights: Weights,
    limits: Limits,
    memory: Floats,
    problem: Problem,
    work: Workspace,
) -> None:
    for world in range(len(team.positions)):
        for drone in team.drones:
            view = drone % corridor.flags.shape[1]
            team.status[world, drone] |= corridor_flags(corridor.flags[world, view], weights.hard)
            solved = False
            if not team.status[world, drone] & UNPLANNED:
                n_planes = build_problem(
                    problem,
                    drone,
                    team.positions[world],
                    at(team.velocities[world], drone),
                    at(team.inputs[world], drone),
                    corridor.targets[world, view],
                    corridor.ellipses[world, view],
                    limits,
                )
                recall(memory[world, drone], problem, work)
                flags, _ = solve(problem, n_planes, weights, limits, work)
                team.status[world, drone] |= flags
                solved = flags == 0
            if solved:
                _first_input(work, problem.velocity, limits, team.inputs[world, drone])
            remember(memory[world, drone], work, solved)


class FastPlanner:
    """Solves each drone's problem with the compiled solver, warm-started from its last plan."""

    def __init__(
        self, settings: FilterSettings, limits: Limits, shape: tuple[int, int], hard: bool
    ) -> None:
        n_planes = settings.planned_neighbours
        self.limits = limits
        self.weights = make_weights(settings, n_planes, hard)
        self._memory = np.zeros((*shape, 3, settings.horizon, 2))
        self._problem = empty_problem(settings.horizon, n_planes)
        self._work = empty_workspace(settings.horizon, n_planes)

    def forget(self, world: int) -> None:
        """Drop a world's plans."""
        self._memory[world] = 0.0

    def plan(self, team: Team, corridor: Corridor) -> None:
        """Replace the team's wishes by the first inputs of their plans, and add to its flags."""
        _plan(team, corridor, self.weights, self.limits, self._memory, self._problem, self._work)
