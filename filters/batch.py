"""The filter itself, on arrays with leading axes (worlds, drones). Every entry point calls it."""

import math
import operator
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from mrope_env.filters.admit import admit, measure_change
from mrope_env.filters.core.cause import CODE, Cause
from mrope_env.filters.core.errors import UnsafeStartError
from mrope_env.filters.core.graph import Graph
from mrope_env.filters.core.grid import ObstacleGrid, Obstacles, empty_grid, put_obstacles
from mrope_env.filters.core.jit import Bools, Floats, Ints
from mrope_env.filters.core.pipeline import Pipeline, Stages, refilled
from mrope_env.filters.ellipse.consensus import ConsensusCompression
from mrope_env.filters.ellipse.corridor import Corridor, SharedCompression, ellipse_rules
from mrope_env.filters.explain import explain_plan
from mrope_env.filters.guard.guard import brake, guard, least_rooms
from mrope_env.filters.guard.rows import ROUNDING, empty_space, scratch_for
from mrope_env.filters.modes import MODES, check_options
from mrope_env.filters.psf.planner import FastPlanner
from mrope_env.filters.settings import FilterSettings, Limits
from mrope_env.filters.status import FilterStatus, Team
from mrope_env.filters.steering.evade import Evasion
from mrope_env.filters.steering.give_way import give_way, no_requests
from mrope_env.filters.steering.make_room import make_room
from mrope_env.filters.steering.progress import FREE, RESTING, no_detours
from mrope_env.filters.steering.regroup import Regrouping
from mrope_env.filters.steering.sightings import sight_of
from mrope_env.filters.steering.unblock import unblock

_BROKEN = int(FilterStatus.INVARIANT_BROKEN)
_OVERFLOWING = int(FilterStatus.OVERFLOWING)
_PORTION = {True: 160, False: 40}  # drones in a portion of worlds, with a planner and without


class Readings(NamedTuple):
    """What the filter reads in one step. All arrays are contiguous, finite float64."""

    reference_positions: Floats  # (W, N, D) (m)
    reference_velocities: Floats  # (W, N, D) (m/s)
    positions: Floats  # (W, N, D) as measured, and advanced by the bodies' delay (m)
    velocities: Floats  # (W, N, D) likewise (m/s)
    target_paths: Floats  # (W, V, >= T + 1, >= 2) (m). V is 1, or N if each drone has its own.


class Planner(Protocol):
    """The predictive part of a mode."""

    def plan(self, team: Team, corridor: Corridor) -> None:
        """Replace the team's wishes by the first inputs of their plans, and add to its flags."""


def portion_for(mode: str | None, n_drones: int) -> int:
    """Return how many worlds to step together, which is few enough to stay in the CPU's cache."""
    return max(_PORTION[mode is not None and MODES[mode].predictive] // n_drones, 1)


def _make_planner(
    settings: FilterSettings, limits: Limits, shape: tuple[int, int], mode: str, solver: str
) -> Planner | None:
    """Return a mode's planner. CVXPY is slow to import, so it is left until it is needed."""
    if not MODES[mode].predictive:
        return None
    if mode == "centralized":
        from mrope_env.filters.psf.centralized import CentralizedPlanner

        return CentralizedPlanner(settings, limits, shape)
    if solver == "clarabel":
        from mrope_env.filters.psf.cvxpy_models import ClarabelPlanner

        return ClarabelPlanner(settings, limits, shape, hard=mode == "paper")
    return FastPlanner(settings, limits, shape, hard=mode == "paper")


class BatchFilter:
    """Filters the inputs of N drones in each of W worlds, in as many dimensions as the limits have.

    The results are attributes, overwritten at each step.

    Attributes:
        inputs: (W, N, D) the accelerations to apply (m/s^2).
        status: (W, N) ``FilterStatus`` flags.
        intervention: (W, N) size of the change to each wish, over ``max_acceleration``.
        drones: Which drones of each world are filtered. The others are only sensed.
        margin: How far a body may be from its reference (m).
        delay: How long the bodies take to follow their reference (s).
        space: The obstacles, the radii, the records of causes, and the guard's scratch arrays.
        detours: What each drone remembers of its way round an obstacle.
        explains: Whether ``cause`` covers the planner too, which costs an extra stage.
    """

    # A saved state leaves these out. The ellipses follow from the readings alone, and a plan starts
    # afresh at each step.
    not_saved: tuple[str, ...] = (
        "compressor",
        "planner",
        "grid",
        "drones",
        "_team",
        "_given",
        "_broken",
        "_level",
    )

    def __init__(
        self,
        settings: FilterSettings,
        limits: Limits,
        shape: tuple[int, int],
        mode: str,
        solver: str = "fast",
        compression: str = "shared",
        delay: float = 0.0,
    ) -> None:
        check_options(settings, mode, solver, compression)
        n_worlds, n_drones = shape
        self.settings, self.limits, self.mode = settings, limits, mode
        self.compression = compression
        self._has = MODES[mode]
        self.guarded = self._has.guarded
        self.inputs = np.zeros((*shape, len(limits.squash)))
        self.status = np.zeros(shape, dtype=np.int64)
        self.intervention = np.zeros(shape)
        self.drones = np.arange(n_drones)
        self.margin = settings.tracking_margin + 1e-9 if self.guarded else math.inf
        # Bodies start on their references, so a start need not leave room for a widened margin.
        spare = settings.widened
        gaps = limits.drone_gap - 2.0 * spare, limits.obstacle_gap - spare
        self._start_limits = limits._replace(drone_gap=gaps[0], obstacle_gap=gaps[1])
        self._team = Team(self.inputs, self.inputs, self.inputs, self.status, self.drones)
        self._pipeline = Pipeline(n_worlds, 1, portion_for(mode, n_drones))
        self._checking, self._fitting, self._leading = (Pipeline(n_worlds) for _ in range(3))
        self._given: list[Any] = [None] * 7  # copies of the arguments of ``step``
        self._broken = np.zeros(shape, dtype=bool)
        self.space, self.delay = empty_space(shape, limits), delay
        self._level = empty_grid(n_worlds, 0) if len(limits.squash) == 3 else None
        self.explains = False
        self._evasion = Evasion(sight_of(settings, limits, delay), limits, shape)
        self._recovering, self._parting = np.zeros(n_worlds, dtype=bool), False
        self._regrouping = Regrouping(limits, shape)
        rules = ellipse_rules(settings, limits, n_drones, self.guarded)
        self._unblocks = self._has.unblocks or (self._has.predictive and rules.least_radius > 0)
        self.detours = no_detours(n_worlds, n_drones if self._unblocks else 0)
        gives_way = settings.give_way and self._has.unblocks
        self._requests = no_requests(n_worlds, n_drones if gives_way else 0)

        self.planner = _make_planner(settings, limits, shape, mode, solver)
        fitter: Any = SharedCompression
        if solver == "clarabel" and self._has.predictive:
            from mrope_env.filters.psf.cvxpy_models import ClarabelCompression as fitter
        self.compressor: SharedCompression | ConsensusCompression
        if compression == "shared":
            self.compressor = fitter(rules, n_worlds, settings.horizon)
        else:
            along_horizon = fitter(rules, n_worlds, settings.horizon, n_drones)
            self.compressor = ConsensusCompression(along_horizon, limits.sensing_range)

    @property
    def commands(self) -> Floats:
        """What the drones are sent. Here that is ``inputs``, and a shield sends rotor commands."""
        return self.inputs

    def set_obstacles(self, world: int, obstacles: Obstacles) -> None:
        """Replace one world's obstacles."""
        space = self.space
        grid = put_obstacles(space.grid, world, *obstacles)
        if grid is not space.grid:
            self.space = space._replace(grid=grid, **scratch_for(grid, *self.inputs.shape[1:]))
        if self._level is not None:
            self._level = put_obstacles(
                self._level, world, *self.settings.bounding_ellipses(obstacles)
            )
        self.compressor.forget(world)
        if self._unblocks:  # a goal that could not be reached may be free now
            phases = self.detours["phase"][world]
            phases[phases == RESTING] = FREE

    def set_radii(self, world: int, radii: Floats) -> None:
        """Set one world's radii (N,). A sensing range that was left unset grows to suit them."""
        settings, limits = self.settings, self.limits
        self.space.excess[world] = excess = radii - settings.drone_radius
        needed = settings.range_needed(limits.max_speed, len(limits.squash), float(excess.max()))
        self.space.reach[world] = settings.sensing_range or needed

    def restart(
        self,
        world: int,
        obstacles: Obstacles,
        graph: Graph | None = None,
        readings: Readings | None = None,
    ) -> None:
        """Start an episode in one world, with nothing kept from the last but the radii."""
        if readings is not None and self._has.predictive:
            self._regrouping.expect(readings.target_paths)
        if graph is not None and isinstance(self.compressor, ConsensusCompression):
            self.compressor.connect(world, graph)
        self.set_obstacles(world, obstacles)
        self._regrouping.forget(world)
        self.forget(world)
        self._recovering[world] = False
        self.inputs[world] = self.intervention[world] = self.status[world] = 0
        self.space.causes[world] = 0.0

    def forget(self, drones: Any) -> None:
        """Clear the memory of the drones that ``drones`` selects from (W, N), as they restart."""
        self.space.ground[drones] = -np.inf
        for notes in (self.detours, self._requests, self._evasion.tracks):
            if notes.size:
                notes[drones] = 0

    def rooms(self, world: int, positions: Floats, velocities: Floats) -> Floats:
        """Return the least clearance (N,) that each drone of a world has beyond its gaps (m).

        The clearance is measured along the drone's stopping segment, from a state (W, N, D). The
        invariant holds where it is 0 or more.
        """
        rooms = np.full(self.status.shape[1], np.inf)
        team = Team(positions, velocities, *self._team[2:4], self.drones)
        least_rooms(team, self.space, self.limits, world, rooms)
        return rooms

    def check_start(self, world: int, readings: Readings) -> None:
        """Check a world's start.

        In three dimensions a drone may stand on the floor, or on top of an obstacle.

        Raises:
            UnsafeStartError: If the mode has a guard and the start breaks its invariant.
        """
        if not self.guarded:
            return
        limits = self._start_limits
        if len(limits.squash) == 3:
            low = self.rooms(world, *readings[:2]) < -ROUNDING
            self.space.ground[world, low] = readings.reference_positions[world, low, 2]
        check = guard(self._team_of(*readings[:2]), self.space, limits)
        self._checking.run([check], (world, world + 1))
        unsafe = (self.status[world] & _BROKEN).nonzero()[0]
        self.inputs[world] = self.status[world] = self.space.causes[world] = 0
        if unsafe.size:
            excess = float(self.space.excess[world].max())
            where = f" in world {world}" if len(self.status) > 1 else ""
            raise UnsafeStartError(
                f"Unsafe start for {', '.join(f'drone_{i}' for i in unsafe)}{where}. Each drone "
                f"must be able to stop {limits.drone_gap + 2 * excess:.2f} m from the others and "
                f"{limits.obstacle_gap + excess:.2f} m from obstacles and walls, and be within "
                f"{limits.max_speed:.2f} m/s per axis. Move them apart, and start at rest."
            )

    def reset(
        self, world: int, obstacles: Obstacles, readings: Readings, graph: Graph | None = None
    ) -> None:
        """Restart one world, and check its start."""
        self.restart(world, obstacles, graph, readings)
        self.check_start(world, readings)

    def cause(self, worlds: int | slice) -> Cause:
        """Return why the last step changed each wish, in one world or in some."""
        return Cause(self.space.causes[worlds, :, CODE].astype(np.int64))

    def recover(self, world: int) -> None:
        """Have a world's drones make room for any that is too close to something, until none is."""
        self._recovering[world] = self._parting = self.guarded

    def _still_broken(self) -> Bools:
        broken = self.status & _BROKEN != 0
        return broken & self._recovering[:, None]

    def _team_of(self, positions: Floats, velocities: Floats) -> Team:
        """Return the stages' ``Team``. It is reused while its arrays are, to avoid relinking."""
        parts = positions, velocities, self.inputs, self.status, self.drones
        if not all(map(operator.is_, parts, self._team)):
            self._team = Team(*parts)
        return self._team

    @property
    def _plan_grid(self) -> ObstacleGrid:
        """The obstacles that the planar stages see. In 3D, only the guard sees the others."""
        return self.space.grid if self._level is None else self._level

    def _fit(self, readings: Readings) -> Stages:
        paths, positions = readings.target_paths, readings.reference_positions
        return self.compressor.stages(paths, self._plan_grid, positions)

    def corridor(self, readings: Readings) -> Corridor:
        """Return the safe ellipses along the target's path. Asking twice costs nothing more."""
        self._fitting.run(self._fit(readings))
        return self.compressor.corridor

    def regroup(self, readings: Readings, corridor: Corridor, inputs: Floats) -> None:
        """Replace the inputs of the drones that obstacles cut off from the ellipse."""
        team = Team(*readings[:2], inputs, np.zeros_like(self.status), self.drones)
        paths, grid = readings.target_paths, self._plan_grid
        self._leading.run([self._regrouping.steer(team, paths, corridor, grid)])

    def step(
        self,
        readings: Readings,
        wishes: Floats,
        flags: Ints | None = None,
        movers: Floats | None = None,
        steer: bool = True,
    ) -> None:
        """Filter the wishes.

        Args:
            readings: The state of the drones and the target.
            wishes: (W, N, D) accelerations (m/s^2).
            flags: (W, N) status flags from the caller, which are added.
            movers: (W, K, 5 or 6) x, y, vx, vy, radius and top. A radius of -inf marks no mover.
            steer: False leaves out the steering, so that a wish goes straight to the guard.
        """
        given = self._given
        given[:6] = map(refilled, given, (*readings, wishes))
        given[6] = refilled(given[6], 0 * self.status if flags is None else flags, np.int64)
        self._pipeline.run(self.stages(Readings(*given[:5]), given[5], given[6], movers, steer))
        if self._parting:
            self._recovering &= self._still_broken().any(axis=1)
            self._parting = bool(self._recovering.any())

    def stages(
        self,
        readings: Readings,
        wishes: Floats,
        flags: Ints,
        movers: Floats | None,
        steer: bool = True,
    ) -> Stages:
        """Yield the stages of ``step``. Pass the same arrays each time, to avoid relinking."""
        limits, space = self.limits, self.space
        team = self._team_of(*readings[:2] if self.guarded else readings[2:4])
        if self._parting:  # the flags of the last step, before this one clears them
            self._broken[:] = self._still_broken()
        yield admit(team, readings.positions, wishes, flags, space.causes, limits, self.margin)
        if self.planner is not None:
            yield from self._plan(self.planner, team, readings, wishes)
        if steer:
            yield from self._steer(team, readings, wishes, movers)
        if self.guarded:
            yield guard(team, space, limits)
        else:
            yield brake(readings.reference_velocities, limits, self.inputs, self.status)
        yield measure_change(wishes, self.inputs, limits, self.intervention)

    def _plan(self, planner: Planner, team: Team, readings: Readings, wishes: Floats) -> Stages:
        yield from self._fit(readings)
        corridor = self.compressor.corridor
        if self.guarded:
            yield self._regrouping.steer(team, readings.target_paths, corridor, self._plan_grid)
        if type(planner) is FastPlanner:
            yield planner.stage(team, corridor)
        else:
            yield partial(planner.plan, team, corridor)
        if self.explains:
            yield explain_plan(team, wishes, self.space, self.limits)

    def _steer(
        self, team: Team, readings: Readings, wishes: Floats, movers: Floats | None
    ) -> Stages:
        limits, space = self.limits, self.space
        if self._has.unblocks:
            yield unblock(team, wishes, space, limits, self.detours, 0)
        elif self._unblocks:
            yield unblock(team, self.inputs, space, limits, self.detours, _OVERFLOWING)
        if self._requests.size:
            yield give_way(team, wishes, space, limits, self.detours, self._requests)
        if self._parting and self._broken.any():
            yield make_room(team, space, limits, self._broken)
        if movers is not None and self._has.evades:
            paths = readings.target_paths if self._has.predictive else None
            yield self._evasion.steer(team, space, movers, paths)
