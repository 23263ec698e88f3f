"""The one filter, over arrays with leading axes (worlds, drones). Everything else adapts it."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from mrope_env.filters.core.errors import InputError, UnsafeStartError
from mrope_env.filters.core.grid import TreeGrid, empty_grid, plant
from mrope_env.filters.core.jit import Floats, Ints, kernel
from mrope_env.filters.core.validation import check_choice
from mrope_env.filters.core.vectors import at, clip, norm, put, sub
from mrope_env.filters.ellipse.consensus import ConsensusCompression
from mrope_env.filters.ellipse.corridor import Corridor, SharedCompression, ellipse_rules
from mrope_env.filters.guard.rows import FIXED_ROWS, brake_flagged, guard
from mrope_env.filters.psf.planner import FastPlanner
from mrope_env.filters.settings import FilterSettings, Limits
from mrope_env.filters.status import FilterStatus, Team
from mrope_env.filters.steering.regroup import Regrouping

MODES = ("certified", "guard", "paper", "centralized")
GUARDED_MODES = ("certified", "guard")
SOLVERS = ("fast", "clarabel")
COMPRESSIONS = ("shared", "consensus")

_CLIPPED = int(FilterStatus.CLIPPED_ACTION)
_INVALID = int(FilterStatus.INVALID_ACTION)
_TRACKING_MARGIN = int(FilterStatus.TRACKING_MARGIN)


class Scene(NamedTuple):
    """What the filter reads in one step. All arrays are contiguous, finite float64."""

    reference_positions: Floats  # (W, N, 2) (m)
    reference_velocities: Floats  # (W, N, 2) (m/s)
    positions: Floats  # (W, N, 2) as measured (m)
    velocities: Floats  # (W, N, 2) as measured (m/s)
    target_paths: Floats  # (W, V, >= T + 1, 2) now and ahead (m); V is 1, or N for a view each


def check_options(settings: FilterSettings, mode: str, solver: str, compression: str) -> None:
    """Refuse a filter that cannot be built."""
    check_choice("filter mode", mode, MODES)
    check_choice("solver", solver, SOLVERS)
    check_choice("compression", compression, COMPRESSIONS)
    to_stop = math.ceil(settings.max_speed / (settings.max_acceleration * settings.dt) - 1e-9)
    if mode != "guard" and settings.horizon <= to_stop:
        raise InputError(
            f"horizon = {settings.horizon} is too short: a plan ends at rest, and stopping from "
            f"max_speed takes {to_stop} steps. Use a horizon of at least {to_stop + 1}."
        )


def limits_for(settings: FilterSettings, mode: str) -> Limits:
    """Return the limits that a mode works with."""
    return settings.guard_limits() if mode in GUARDED_MODES else settings.paper_limits()


class Planner(Protocol):
    """The predictive part of a mode."""

    def plan(self, team: Team, corridor: Corridor) -> None:
        """Replace the team's wishes by the first inputs of their plans, and add to its flags."""


def _make_planner(
    settings: FilterSettings, limits: Limits, n_drones: int, mode: str, solver: str
) -> Planner | None:
    """Return a mode's planner. CVXPY is slow to import, so it is left until it is needed."""
    if mode == "guard":
        return None
    if mode == "centralized":
        from mrope_env.filters.psf.centralized import CentralizedPlanner

        return CentralizedPlanner(settings, limits, n_drones)
    if solver == "clarabel":
        from mrope_env.filters.psf.cvxpy_models import ClarabelPlanner

        return ClarabelPlanner(settings, limits, hard=mode == "paper")
    return FastPlanner(settings, limits, hard=mode == "paper")


@kernel
def _admit(
    scene: Scene, wishes: Floats, limit: float, margin: float, inputs: Floats, status: Ints
) -> None:
    """Copy the wishes to ``inputs``, finite and within the limit, and start each drone's flags.

    The whole team is flagged if one body is further than ``margin`` (m) from its reference.
    """
    for world in range(len(wishes)):
        measured, reference, team_flag = scene.positions[world], scene.reference_positions[world], 0
        for drone in range(len(measured)):
            if not norm(sub(at(measured, drone), at(reference, drone))) <= margin:
                team_flag = _TRACKING_MARGIN
        for drone in range(len(measured)):
            x, y = at(wishes[world], drone)
            flag = _CLIPPED if max(abs(x), abs(y)) > limit * (1.0 + 1e-6) else 0
            if not (math.isfinite(x) and math.isfinite(y)):
                x, y, flag = 0.0, 0.0, _INVALID
            put(inputs[world], drone, (clip(x, -limit, limit), clip(y, -limit, limit)))
            status[world, drone] = flag | team_flag


@kernel
def _measure_change(wishes: Floats, inputs: Floats, limit: float, change: Floats) -> None:
    """Write |input - wish| / limit. A wish counts as clipped, and as zero if it is not finite."""
    for world in range(len(wishes)):
        for drone in range(wishes.shape[1]):
            x, y = at(wishes[world], drone)
            finite = math.isfinite(x) and math.isfinite(y)
            wish = (clip(x, -limit, limit), clip(y, -limit, limit)) if finite else (0.0, 0.0)
            change[world, drone] = norm(sub(at(inputs[world], drone), wish)) / limit


class BatchFilter:
    """Filters the inputs of N drones in each of W worlds.

    The results are attributes, overwritten at each step.

    Attributes:
        inputs: (W, N, 2) the accelerations to apply (m/s^2).
        status: (W, N) ``FilterStatus`` flags.
        intervention: (W, N) size of the change to each wish, over ``max_acceleration``.
        drones: Which drones of each world are filtered. The others are only sensed.
    """

    def __init__(
        self,
        settings: FilterSettings,
        limits: Limits,
        shape: tuple[int, int],
        mode: str,
        solver: str = "fast",
        compression: str = "shared",
    ) -> None:
        check_options(settings, mode, solver, compression)
        n_worlds, n_drones = shape
        self.settings, self.limits, self.mode = settings, limits, mode
        self.compression = compression
        self.guarded = mode in GUARDED_MODES
        self.inputs = np.zeros((*shape, 2))
        self.status = np.zeros(shape, dtype=np.int64)
        self.intervention = np.zeros(shape)
        self.drones = np.arange(n_drones)
        self._margin = settings.tracking_margin + 1e-9 if self.guarded else math.inf
        self._use_grid(empty_grid(n_worlds, 0))
        self._regrouping = Regrouping(limits, n_worlds)

        self.planner = _make_planner(settings, limits, n_drones, mode, solver)
        rules = ellipse_rules(settings, limits, n_drones)
        fitter: Any = SharedCompression
        if solver == "clarabel" and mode != "guard":
            from mrope_env.filters.psf.cvxpy_models import ClarabelCompression as fitter
        self.compressor: SharedCompression | ConsensusCompression
        if compression == "shared":
            self.compressor = fitter(rules, n_worlds, settings.horizon)
        else:
            along_horizon = fitter(rules, n_worlds * n_drones, settings.horizon)
            self.compressor = ConsensusCompression(along_horizon, shape, limits.sensing_range)

    def _use_grid(self, grid: TreeGrid) -> None:
        self._grid = grid
        capacity = grid.trees.shape[1]
        self._rows = np.zeros((self.inputs.shape[1] + capacity + FIXED_ROWS, 3))
        self._sensed = np.zeros((capacity + 1, 3))

    def set_trees(self, world: int, trees: Floats) -> None:
        """Replace one world's trees (M, 3)."""
        grid = plant(self._grid, world, trees)
        if grid is not self._grid:
            self._use_grid(grid)
        self.compressor.forget(world)

    def forget(self, world: int, trees: Floats, graph: Floats | None = None) -> None:
        """Drop all memory of one world, and give it new trees (M, 3) and links (N, N)."""
        if graph is not None and isinstance(self.compressor, ConsensusCompression):
            self.compressor.graphs[world] = graph
        self.set_trees(world, trees)
        self._regrouping.forget(world)

    def reset(self, world: int, trees: Floats, scene: Scene, graph: Floats | None = None) -> None:
        """Start an episode in one world, with nothing kept from the last.

        Raises:
            UnsafeStartError: If the mode has a guard and the start breaks its invariant.
        """
        self.forget(world, trees, graph)
        self.inputs[world] = self.intervention[world] = self.status[world] = 0
        if not self.guarded:
            return
        self._guard(scene, world, world + 1)
        unsafe = np.flatnonzero(self.status[world] & FilterStatus.INVARIANT_BROKEN.value)
        self.inputs[world] = self.status[world] = 0
        if unsafe.size:
            limits = self.limits
            raise UnsafeStartError(
                f"Unsafe start for {', '.join(f'drone_{i}' for i in unsafe)}. Each drone must be "
                f"able to stop {limits.drone_gap:.2f} m from the others and "
                f"{limits.obstacle_gap:.2f} m from bark and walls, and be within "
                f"{limits.max_speed:.2f} m/s per axis. Move them apart, and start at rest."
            )

    def corridor(self, scene: Scene) -> Corridor:
        """Return the safe ellipses along the target's path. Asking twice costs nothing more."""
        return self.compressor.update(scene.target_paths, self._grid, scene.reference_positions)

    def regroup(self, scene: Scene, corridor: Corridor, inputs: Floats, status: Ints) -> None:
        """Replace and flag the inputs of the drones that trees have cut off from the ellipse."""
        team = Team(*scene[:2], inputs, status, self.drones)
        self._regrouping.steer(team, scene.target_paths, corridor, self._grid)

    def step(self, scene: Scene, wishes: Floats, flags: Ints | None = None) -> None:
        """Filter ``wishes`` (W, N, 2), in m/s^2. ``flags`` (W, N) adds the caller's own."""
        limit = self.limits.max_acceleration
        _admit(scene, wishes, limit, self._margin, self.inputs, self.status)
        if flags is not None:
            self.status |= flags
        if self.planner is not None:
            state = scene[:2] if self.guarded else scene[2:4]
            team = Team(state[0], state[1], self.inputs, self.status, self.drones)
            corridor = self.corridor(scene)
            if self.guarded:
                self.regroup(scene, corridor, self.inputs, self.status)
            self.planner.plan(team, corridor)
        if self.guarded:
            self._guard(scene, 0, len(wishes))
        else:
            brake_flagged(scene.reference_velocities, self.limits, self.inputs, self.status)
        _measure_change(wishes, self.inputs, limit, self.intervention)

    def _guard(self, scene: Scene, first: int, last: int) -> None:
        guard(
            scene.reference_positions,
            scene.reference_velocities,
            self._grid,
            self.limits,
            (first, last),
            self.drones,
            self.inputs,
            self.status,
            self._rows,
            self._sensed,
        )
