"""Solving the predictive problem of every drone in every world."""

from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.cells import Cells, empty_cells, file_points
from mrope_env.filters.core.grid import nearest_points
from mrope_env.filters.core.jit import Floats, Ints, inner, kernel
from mrope_env.filters.core.lanes import WIDTH
from mrope_env.filters.core.vectors import at, put, sub, within
from mrope_env.filters.ellipse.corridor import Corridor
from mrope_env.filters.psf.problem import (
    Givens,
    Problem,
    Weights,
    build_problems,
    empty_pack,
    make_weights,
    problem_in,
    seat_drone,
    seat_neighbour,
)
from mrope_env.filters.psf.solver import solve
from mrope_env.filters.psf.workspace import FLAGS, ITERATIONS, Workspace, empty_workspace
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


class Roll(NamedTuple):
    """The drones of W worlds that have a problem to solve, each numbered world N + drone."""

    queue: Ints  # (W N,) their numbers
    neighbours: Ints  # (W, N, K) each one's nearest in range, and then -1
    distances: Floats  # (K,) scratch
    cells: Cells


def empty_roll(shape: tuple[int, ...], n_planes: int) -> Roll:
    """Allocate for (W, N) drones."""
    neighbours = np.zeros((*shape, n_planes), dtype=np.int64)
    queue = np.zeros(shape[0] * shape[1], dtype=np.int64)
    return Roll(queue, neighbours, np.zeros(n_planes), empty_cells(shape[1]))


@kernel
def call_roll(roll: Roll, team: Team, flags: Ints, hard: bool, reach: float) -> int:
    """Add the corridor's ``flags``, find each drone's neighbours, and count those that plan."""
    count, n_drones = 0, team.positions.shape[1]
    for world in range(len(team.positions)):
        positions = team.positions[world]
        file_points(roll.cells, positions, reach, (0.0, 0.0))
        for drone in team.drones:
            team.status[world, drone] |= corridor_flags(flags[world, drone % flags.shape[1]], hard)
            nearest = roll.neighbours[world, drone]
            found = nearest_points(roll.cells, positions, drone, reach, nearest, roll.distances)
            for j in range(found, len(nearest)):
                nearest[j] = -1
            roll.queue[count] = world * n_drones + drone
            count += not team.status[world, drone] & UNPLANNED
    return count


@kernel
def _seat(
    givens: Givens, lane: int, number: int, team: Team, corridor: Corridor, roll: Roll
) -> None:
    """Write all that one drone knows to a lane."""
    world, drone = divmod(number, team.positions.shape[1])
    positions, view = team.positions[world], drone % corridor.flags.shape[1]
    origin, start = (
        at(positions, drone),
        (at(team.velocities[world], drone), at(team.inputs[world], drone)),
    )
    seat_drone(
        givens, lane, origin, start, corridor.targets[world, view], corridor.ellipses[world, view]
    )
    for j in range(roll.neighbours.shape[2]):
        other = roll.neighbours[world, drone, j]
        offset = sub(at(positions, other if other >= 0 else drone), origin)
        seat_neighbour(givens, lane, j, offset, other >= 0)


@inner
def _answer(team: Team, number: int, answer: Floats, limit: float, efforts: Ints) -> None:
    """Give a drone the ``answer`` (4,) of its lane."""
    world, drone = divmod(number, team.positions.shape[1])
    team.status[world, drone] |= int(answer[FLAGS])
    efforts[number] = int(answer[ITERATIONS])
    if answer[FLAGS] == 0.0:
        put(team.inputs[world], drone, within((answer[0], answer[1]), limit))


@kernel
def _plan(
    queue: Ints,
    team: Team,
    corridor: Corridor,
    roll: Roll,
    weights: Weights,
    limits: Limits,
    work: Workspace,
    efforts: Ints,
) -> None:
    """Solve the problems of the drones in the queue, a pack at a time."""
    for first in range(0, len(queue), WIDTH):
        count = min(WIDTH, len(queue) - first)
        for lane in range(count):
            _seat(work.pack.givens, lane, queue[first + lane], team, corridor, roll)
        build_problems(work.pack, limits.drone_gap)
        solve(weights, limits, work, count)
        for lane in range(count):
            answer = work.answers[0, :, lane]
            _answer(team, queue[first + lane], answer, limits.max_acceleration, efforts)


class FastPlanner:
    """Solves the drones' problems with the compiled solver, eight at a time."""

    def __init__(
        self, settings: FilterSettings, limits: Limits, shape: tuple[int, int], hard: bool
    ) -> None:
        self.limits = limits
        self.weights = make_weights(settings, settings.planned_neighbours, hard)
        self._work = empty_workspace(self.weights)
        self._roll = empty_roll(shape, settings.planned_neighbours)
        self._efforts = np.zeros_like(self._roll.queue)  # the iterations that each last took

    def plan(self, team: Team, corridor: Corridor) -> None:
        """Replace the team's wishes by the first inputs of their plans, and add to its flags."""
        roll, weights, limits = self._roll, self.weights, self.limits
        count = call_roll(roll, team, corridor.flags, weights.hard, limits.sensing_range)
        queue = roll.queue[:count]
        if count > WIDTH:  # a pack waits for its slowest, so seat like with like
            queue = queue[self._efforts[queue].astype(np.uint8).argsort(kind="stable")]
        _plan(queue, team, corridor, roll, weights, limits, self._work, self._efforts)


class Poser:
    """Builds the same problems one at a time, for another solver."""

    def __init__(self, weights: Weights, limits: Limits, shape: tuple[int, int]) -> None:
        self.pack, self._hard, self._limits = empty_pack(weights), weights.hard, limits
        self._roll = empty_roll(shape, len(self.pack.givens.others))

    def planning(self, team: Team, corridor: Corridor) -> list[tuple[int, int]]:
        """Add the corridor's flags, and list the (world, drone) that have a problem to solve."""
        count = call_roll(self._roll, team, corridor.flags, self._hard, self._limits.sensing_range)
        return [
            divmod(number, team.status.shape[1]) for number in self._roll.queue[:count].tolist()
        ]

    def pose(self, team: Team, corridor: Corridor, world: int, drone: int) -> tuple[Problem, Ints]:
        """After ``planning``, return a drone's problem, and the neighbour behind each plane."""
        _seat(self.pack.givens, 0, world * team.status.shape[1] + drone, team, corridor, self._roll)
        build_problems(self.pack, self._limits.drone_gap)
        neighbours = self._roll.neighbours[world, drone]
        return problem_in(self.pack, 0), neighbours[neighbours >= 0]
