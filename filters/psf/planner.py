"""Solving the predictive problem of every drone in every world.

The solver is twice as fast in float32. That keeps the first input within its tolerance as long as
the multipliers stay small, which they do near the target. The problem of a drone that is further
away, and any problem that ends with a flag, is solved in float64.
"""

import math
from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.cells import Cells, empty_cells, file_points
from mrope_env.filters.core.grid import nearest_points
from mrope_env.filters.core.jit import Floats, Ints, inner, kernel, scratch
from mrope_env.filters.core.lanes import WIDTH
from mrope_env.filters.core.pipeline import Pipeline, Range, Stage, stage
from mrope_env.filters.core.vectors import at, norm, point, put, sub, times, within
from mrope_env.filters.ellipse.corridor import Corridor
from mrope_env.filters.psf.problem import (
    Givens,
    Problem,
    Weights,
    build_problems,
    empty_pack,
    make_weights,
    problem_in,
    write_drone,
    write_neighbour,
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


class Queue(NamedTuple):
    """The drones of W worlds that have a problem to solve. Each is numbered world * N + drone."""

    numbers: Ints  # (W N,) scratch
    neighbours: Ints  # (W, N, K) each drone's nearest neighbours in range, padded with -1
    packed: Ints  # (WIDTH,) scratch: the drone in each lane
    efforts: Ints  # (W N,) the iterations that each drone's last problem took
    distances: Floats  # (K,) scratch
    cells: Cells


def empty_queue(shape: tuple[int, ...], n_planes: int, limits: Limits) -> Queue:
    """Allocate for (W, N) drones."""
    count, neighbours = shape[0] * shape[1], np.zeros((*shape, n_planes), dtype=np.int64)
    numbers, efforts = scratch(count, np.int64), np.zeros(count, dtype=np.int64)
    packed, cells = scratch(WIDTH, np.int64), empty_cells(shape[1], len(limits.squash))
    return Queue(numbers, neighbours, packed, efforts, scratch(n_planes), cells)


@inner
def _enqueue(queue: Queue, count: int, number: int) -> None:
    """Insert a drone into the queue, which is sorted by the iterations of its last problem.

    A pack of eight takes as long as its slowest problem, so similar problems should share a pack.
    """
    while count and queue.efforts[queue.numbers[count - 1]] > queue.efforts[number]:
        queue.numbers[count], count = queue.numbers[count - 1], count - 1
    queue.numbers[count] = number


@inner
def _find_neighbours(
    queue: Queue, positions: Floats, drone: int, nearest: Ints, limits: Limits
) -> None:
    """Write the nearest drones in range, padded with -1. In 3D, skip those far above or below."""
    p, reach, kept = point(positions, drone, limits.squash), limits.sensing_range, 0
    for j in range(
        nearest_points(queue.cells, positions, drone, p, reach, nearest, queue.distances)
    ):
        apart = times(limits.squash, sub(point(positions, nearest[j], p), p))
        if len(p) == 2 or abs(apart[-1]) < limits.drone_gap:
            nearest[kept], kept = nearest[j], kept + 1
    for j in range(kept, len(nearest)):
        nearest[j] = -1


@kernel
def fill_queue(
    worlds: Range, queue: Queue, team: Team, flags: Ints, hard: bool, limits: Limits
) -> int:
    """Add the corridor's ``flags``, find each drone's neighbours, and count those that plan."""
    count, n_drones = 0, team.positions.shape[1]
    for world in range(worlds[0], worlds[1]):
        positions = team.positions[world]
        file_points(queue.cells, positions, limits.sensing_range, limits.squash)
        for drone in team.drones:
            team.status[world, drone] |= corridor_flags(flags[world, drone % flags.shape[1]], hard)
            _find_neighbours(queue, positions, drone, queue.neighbours[world, drone], limits)
            if not team.status[world, drone] & UNPLANNED:
                _enqueue(queue, count, world * n_drones + drone)
                count += 1
    return count


@kernel
def _write_lane(
    givens: Givens, lane: int, number: int, team: Team, corridor: Corridor, queue: Queue
) -> None:
    """Write all that one drone knows to a lane."""
    world, drone = divmod(number, team.positions.shape[1])
    positions, view = team.positions[world], drone % corridor.flags.shape[1]
    origin = at(positions, drone)
    start = at(team.velocities[world], drone), at(team.inputs[world], drone)
    write_drone(
        givens, lane, origin, start, corridor.targets[world, view], corridor.ellipses[world, view]
    )
    for j in range(queue.neighbours.shape[2]):
        other = queue.neighbours[world, drone, j]
        offset = sub(at(positions, other if other >= 0 else drone), origin)
        write_neighbour(givens, lane, j, offset, other >= 0)


@inner
def _answer(team: Team, number: int, answer: Floats, limit: float, efforts: Ints) -> None:
    """Give a drone the ``answer`` (4,) of its lane."""
    world, drone = divmod(number, team.positions.shape[1])
    team.status[world, drone] |= int(answer[FLAGS])
    efforts[number] = int(answer[ITERATIONS])
    if answer[FLAGS] == 0.0:
        first = np.float64(answer[0]), np.float64(answer[1])
        put(team.inputs[world], drone, within(first, limit))


@inner
def _distance_to_corridor(number: int, team: Team, corridor: Corridor) -> float:
    """Return how far (m) a drone is from the target now or at the horizon, whichever is more."""
    world, drone = divmod(number, team.positions.shape[1])
    p = at(team.positions[world], drone)
    path = corridor.targets[world, drone % corridor.flags.shape[1]]
    return max(norm(sub(at(path, 0), p)), norm(sub(at(path, len(path) - 1), p)))


@inner
def _solve_within(
    reach: float,
    total: int,
    team: Team,
    corridor: Corridor,
    queue: Queue,
    weights: Weights,
    limits: Limits,
    work: Workspace,
) -> int:
    """Answer the queued drones within ``reach`` (m) of the corridor, a pack at a time.

    Returns:
        How many are left in the queue. With a finite reach, an answer with a flag stays there too.
    """
    left, lanes, may_leave = 0, 0, reach < math.inf
    for place in range(total):
        number = queue.numbers[place]
        if may_leave and _distance_to_corridor(number, team, corridor) >= reach:
            queue.numbers[left], left = number, left + 1
        else:
            _write_lane(work.pack.givens, lanes, number, team, corridor, queue)
            queue.packed[lanes], lanes = number, lanes + 1
        if lanes == WIDTH or (lanes and place == total - 1):
            build_problems(work.pack, limits.drone_gap)
            solve(weights, limits, work, lanes)
            for lane in range(lanes):
                number, answer = queue.packed[lane], work.answers[0, :, lane]
                if may_leave and answer[FLAGS]:
                    queue.numbers[left], left = number, left + 1
                else:
                    _answer(team, number, answer, limits.max_acceleration, queue.efforts)
            lanes = 0
    return left


@stage
def _plan(
    worlds: Range,
    team: Team,
    corridor: Corridor,
    queue: Queue,
    weights: Weights,
    limits: Limits,
    reach: float,
    works: tuple[Workspace, Workspace],
) -> None:
    """Solve the problems of a range of worlds: in float32 within ``reach`` (m), then in float64."""
    total = fill_queue(worlds, queue, team, corridor.flags, weights.hard, limits)
    total = _solve_within(reach, total, team, corridor, queue, weights, limits, works[0])
    _solve_within(math.inf, total, team, corridor, queue, weights, limits, works[1])


def float32_reach(weights: Weights, dt: float) -> float:
    """Return how far (m) from the target float32 is exact enough, as measured against float64.

    The gradient of the slack's cost grows with that distance. Its rounding error must stay small
    beside the gradient of the effort's cost.
    """
    if weights.hard or dt < 0.02 or weights.rho_effort < 0.04 * dt * dt:
        return 0.0
    return min(5e5 * weights.rho_effort / weights.rho_slack, 10.0)


class FastPlanner:
    """Solves the drones' problems with the compiled solver, eight at a time."""

    def __init__(
        self, settings: FilterSettings, limits: Limits, shape: tuple[int, int], hard: bool
    ) -> None:
        self.limits = limits
        self.weights = weights = make_weights(settings, settings.planned_neighbours, hard)
        self._reach = float32_reach(weights, limits.dt)
        self._works = empty_workspace(weights, np.float32), empty_workspace(weights)
        self._queue = empty_queue(shape, settings.planned_neighbours, limits)

    def stage(self, team: Team, corridor: Corridor) -> Stage:
        """Return ``plan`` as a compiled stage."""
        constants = self.weights, self.limits, self._reach
        return _plan(team, corridor, self._queue, *constants, self._works)

    def plan(self, team: Team, corridor: Corridor) -> None:
        """Replace the team's wishes by the first inputs of their plans, and add to its flags."""
        Pipeline(len(team.inputs)).run([self.stage(team, corridor)])


class Poser:
    """Builds the fast solver's problems one at a time, for Clarabel to solve."""

    def __init__(self, weights: Weights, limits: Limits, shape: tuple[int, int]) -> None:
        self.pack, self._hard, self._limits = empty_pack(weights), weights.hard, limits
        self._queue = empty_queue(shape, len(self.pack.givens.others), limits)

    def planning(self, team: Team, corridor: Corridor) -> list[tuple[int, int]]:
        """Add the corridor's flags, and list the (world, drone) that have a problem to solve."""
        (n_worlds, n_drones), limits = team.status.shape, self._limits
        count = fill_queue((0, n_worlds), self._queue, team, corridor.flags, self._hard, limits)
        return [divmod(number, n_drones) for number in self._queue.numbers[:count].tolist()]

    def pose(self, team: Team, corridor: Corridor, world: int, drone: int) -> tuple[Problem, Ints]:
        """After ``planning``, return a drone's problem, and the neighbour behind each plane."""
        number = world * team.status.shape[1] + drone
        _write_lane(self.pack.givens, 0, number, team, corridor, self._queue)
        build_problems(self.pack, self._limits.drone_gap)
        neighbours = self._queue.neighbours[world, drone]
        return problem_in(self.pack, 0), neighbours[neighbours >= 0]
