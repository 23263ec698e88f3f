"""A large batch's step as one kernel, which several threads run at once.

Where a step is a dozen short kernels, threads spend it waiting for the GIL between them. Here each
thread enters one kernel. It steps its own part of the worlds, which so stays in its core's cache,
and then helps with the others'. The caller's thread first draws the missions that the step will
need. The kernel calls the stages that ``BatchFilter.step`` and ``Task.step`` do, in their order, so
the results are the same to the bit.
"""

from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray

from mrope_env.config import Config
from mrope_env.filters.actions import ActionForm, read_actions, write_actions
from mrope_env.filters.admit import admit, measure_change
from mrope_env.filters.core.grid import ObstacleGrid
from mrope_env.filters.core.jit import Bools, Floats, Ints, fetch_and_add, inner, kernel
from mrope_env.filters.guard.guard import guard
from mrope_env.filters.guard.rows import Space
from mrope_env.filters.modes import MODES
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import FilterStatus, Team
from mrope_env.filters.steering.unblock import unblock
from mrope_env.physics.backend import Bodies, admit_inputs
from mrope_env.physics.point_mass import fly
from mrope_env.task.outcome import Outcome, Rules, Scratch, empty_scratch, judge
from mrope_env.vector.threads import Threads
from mrope_env.vector.worlds import FilterChoice, Worlds
from mrope_env.world.target import Course, look_ahead

_WORTHWHILE = 320  # drones, below which the time to compile this kernel would not be won back
_PORTION = 20  # drones that a thread takes at a time
_APART = 16  # entries between what two threads write: processors fetch cache lines in pairs
_SPINS = 20_000  # reads of the counter, about as long as a thread takes to finish its portion
_CLIPPED = int(FilterStatus.CLIPPED_ACTION)


def can_fuse(config: Config, count: int, choice: FilterChoice | None) -> bool:
    """Say whether a batch has only the stages that the kernel has, and is large enough."""
    return (
        choice is not None
        and not MODES[choice.mode].predictive
        and count * config.n_drones >= _WORTHWHILE
        and (config.physics, config.target_knowledge) == ("point_mass", "shared")
        and config.target_route != "evasive"
        and not (config.n_walkers or config.position_noise or config.velocity_noise)
        and not config.give_way
    )


class _Filter(NamedTuple):
    """The filter's part. See ``BatchFilter``."""

    team: Team
    intervention: Floats
    limits: Limits
    margin: float
    form: ActionForm
    commands: Floats  # (W, N, 2) the actions, and then the accelerations
    clipped: Bools  # (W, N) scratch
    no_flags: Ints  # (W, N) zeros


class _Flight(NamedTuple):
    """The task's part. See ``Task`` and ``PointMass``."""

    bodies: Bodies
    inputs: Floats
    faulty: Bools
    gusts: Floats
    errors: Floats
    grid: ObstacleGrid
    paths: Floats
    steps: Ints
    last_steps: Floats
    rules: Rules
    outcome: Outcome
    handed_out: NDArray[np.float32]  # (W, N, SIZE) a copy of the observations, or no worlds


@inner
def _filter(
    first: int, last: int, f: _Filter, measured: Floats, space: Space, detours: Any
) -> None:
    """Replace the commands of a range of worlds by the safe accelerations."""
    team, limits, rows = f.team, f.limits, slice(first, last)
    limit, like, wishes = limits.max_acceleration, limits.squash, f.commands[rows]
    for w in range(first, last):
        read_actions(f.commands[w], team.velocities[w], f.form, f.clipped[w])
    admit(team, measured, f.commands, f.no_flags, space.causes, limits, f.margin, (first, last))
    if detours is not None:
        unblock(team, f.commands, space, limits, detours, (first, last), 0)
    guard(team, space, limits, (first, last))
    measure_change(wishes, team.inputs[rows], limit, like, f.intervention[rows])
    for w in range(first, last):
        for drone in team.drones:
            team.status[w, drone] |= _CLIPPED * f.clipped[w, drone]
        write_actions(team.inputs[w], team.velocities[w], f.form, f.commands[w])
        read_actions(f.commands[w], team.velocities[w], f.form, f.clipped[w])


@inner
def _advance(
    first: int, last: int, commands: Floats, f: _Flight, course: Any, work: Scratch
) -> None:
    """Fly and judge a range of worlds."""
    rows, worlds, limits = slice(first, last), (first, last), f.rules.limits
    velocities = f.bodies.reference_velocities[rows]
    admit_inputs(commands[rows], velocities, limits, f.inputs[rows], f.faulty[rows])
    fly(worlds, f.inputs, f.gusts, limits.dt, f.errors, f.bodies)
    if course is not None:
        look_ahead(worlds, course, 1, f.paths)
    judge(
        worlds, f.bodies, f.grid, f.paths, f.paths, f.steps, f.last_steps, f.rules, work, f.outcome
    )
    for w in range(first, min(last, len(f.handed_out))):  # while they are in this core's cache
        for drone in range(f.handed_out.shape[1]):
            for k in range(f.handed_out.shape[2]):
                f.handed_out[w, drone, k] = f.outcome.observations[w, drone, k]


@kernel
def _work(
    thread: int,
    counters: Ints,
    safety: _Filter,
    flight: _Flight,
    detours: np.ndarray | None,
    course: Course | None,
    space: Space,
    scratch: Scratch,
) -> bool:
    """Step portions of worlds until all are taken. Thread 0 then says whether all are done.

    ``counters`` (T + 1, _APART) has how many worlds of each part are taken, and how many are done.
    """
    (n_worlds, n_drones), parts = flight.faulty.shape, len(counters) - 1
    size = max(_PORTION // n_drones, 1)
    for turn in range(parts):
        part = (thread + turn) % parts
        start, end = part * n_worlds // parts, (part + 1) * n_worlds // parts
        for _ in range(n_worlds):
            first = start + fetch_and_add(counters[part], 0, size)
            if first >= end:
                break
            last = min(first + size, end)
            _filter(first, last, safety, flight.bodies.positions, space, detours)
            _advance(first, last, safety.commands, flight, course, scratch)
            fetch_and_add(counters[parts], 0, last - first)
    for _ in range(_SPINS * (thread == 0)):
        if fetch_and_add(counters[parts], 0, 0) == n_worlds:
            return True
    return False


def _padded(scratch: Any) -> Any:
    """Return a copy of a tuple of arrays, none of which shares a cache line with anything else."""
    if isinstance(scratch, tuple):
        return type(scratch)(*map(_padded, scratch))
    if not isinstance(scratch, np.ndarray):
        return scratch
    return np.pad(scratch.ravel(), _APART)[_APART:-_APART].reshape(scratch.shape)


class FusedWorlds(Worlds):
    """Worlds that ``can_fuse``, stepped by the caller's thread and ``threads`` - 1 others."""

    def __init__(
        self,
        threads: int,
        config: Config,
        count: int,
        choice: FilterChoice,
        autoreset: AutoresetMode,
    ) -> None:
        super().__init__(config, count, choice, autoreset)
        self._threads, self._pool = threads, Threads(threads - 1)
        self._clipped = np.zeros_like(self.task.faulty)
        self._no_flags = np.zeros(self._clipped.shape, dtype=np.int64)
        self._own: list[tuple[Space, Scratch]] = []
        self._grids: tuple[Any, Any] = None, None

    def _scratches(self, space: Space, grid: ObstacleGrid) -> list[tuple[Space, Scratch]]:
        """Return each thread's own scratch, which is made anew when the obstacles outgrow it."""
        if self._grids[0] is not space.grid or self._grids[1] is not grid:
            count, self._grids = self.task.config.n_drones, (space.grid, grid)
            names = "rows", "sensed", "cells"
            self._own = [
                (
                    space._replace(**{name: _padded(getattr(space, name)) for name in names}),
                    _padded(empty_scratch(count, grid)),
                )
                for _ in range(self._threads)
            ]
        return self._own

    def _arguments(self, seen: NDArray[np.float32]) -> tuple[Any, ...]:
        task: Any = self.task
        safety: Any = self.safety
        backend, form = task.backend, task.config.action_form
        results = safety.team(*task.scene[:2]), safety.intervention
        moved = task.bodies, task.inputs, task.faulty, backend.noise.blow(), backend.errors
        judged = (
            task.grid,
            task.target.paths,
            task.steps,
            task.last_steps,
            task.rules,
            task.built_in,
        )
        return (
            _Filter(
                *results,
                safety.limits,
                safety.margin,
                form,
                self._commands,
                self._clipped,
                self._no_flags,
            ),
            _Flight(*moved, *judged, seen),
            safety.detours if MODES[safety.mode].unblocks else None,
            getattr(task.target, "course", None),
        )

    def _fly(self) -> NDArray[np.float32] | None:
        task, counters = self.task, np.zeros((self._threads + 1, _APART), dtype=np.int64)
        task.steps += 1
        final = task.config.observation_fn is None and not task.config.lidar_rays
        seen = np.empty_like(task.built_in.observations[: None if final else 0])
        shared: Any = counters, *self._arguments(seen)
        mine, *others = self._scratches(self.safety.space, task.grid)  # type: ignore[union-attr]
        helpers = [self._pool.submit(_work, k + 1, *shared, *own) for k, own in enumerate(others)]
        try:
            self._draw_ahead(task.steps >= task.last_steps)
        finally:  # a helper that starts late finds the counters used up, and touches nothing
            for helper in () if _work(0, *shared + mine) else helpers:
                helper.result()
        task.conclude()
        return seen if final else None

    def close(self) -> None:
        """Release the threads too."""
        self._pool.shutdown()
        super().close()
