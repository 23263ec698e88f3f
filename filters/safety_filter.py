"""The safety filter on plain arrays, for use with any simulator."""

import math
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrope_env.filters import arguments
from mrope_env.filters.arguments import as_batch, settings_from
from mrope_env.filters.batch import BatchFilter, Scene
from mrope_env.filters.core.errors import InputError, UnsafeStartError
from mrope_env.filters.core.graph import from_dense
from mrope_env.filters.core.grid import Obstacles
from mrope_env.filters.core.jit import Floats, Ints
from mrope_env.filters.core.polygons import as_polygons
from mrope_env.filters.drift import DriftWatch
from mrope_env.filters.modes import MODES, check_options, limits_for, require
from mrope_env.filters.settings import FilterSettings, Limits
from mrope_env.filters.status import FilterStatus


class _Omitted(tuple):
    """No trees, as a default that can be told from a user's own empty list."""


OMITTED = _Omitted()


@dataclass(frozen=True)
class FilterResult:
    """One step's answer. The arrays have the leading axes of the positions.

    Attributes:
        accelerations: (..., N, D) what to apply for the next ``dt`` (m/s^2).
        intervention: (..., N) size of the change to each wish, over ``max_acceleration``.
        status: (..., N) ``FilterStatus`` flags; zero when there is nothing to report.
    """

    accelerations: Floats
    intervention: Floats
    status: Ints


class SafetyFilter:
    """Turns any accelerations into safe ones, for one team (N, D) or a batch of teams (W, N, D).

    D is 2, or in ``avoid`` and ``guard`` also 3, with z up. The positions and velocities must be
    those of an exact double integrator that is driven by the results:
    ``p += dt * v + dt**2 / 2 * u``, then ``v += dt * u``. For bodies with lag, delay, drag or
    noise, use ``GuardedReference``.

    Example:
        >>> safety = SafetyFilter(mode="guard")
        >>> positions, velocities = [[0.0, 0.0], [0.33, 0.0]], [[0.0, 0.0], [0.0, 0.0]]
        >>> safety.reset(positions, velocities, trees=[[0.0, 2.0, 0.15]])
        >>> result = safety.step(positions, velocities, [[1.5, 0.0], [0.0, 1.0]])
        >>> result.accelerations.round(2).tolist()
        [[0.07, 0.0], [0.0, 1.0]]

    Args:
        settings: Limits, margins and weights. An environment's config serves too.
        mode: ``"certified"`` to follow a target, and ``"avoid"`` for any other task. Or
            ``"guard"``, ``"paper"`` or ``"centralized"``.
        solver: ``"fast"``, or ``"clarabel"`` for the CVXPY models.
        compression: ``"shared"``, or ``"consensus"`` for ellipses that each drone fits itself.
        **overrides: Fields of ``FilterSettings`` to change.
    """

    def __init__(
        self,
        settings: FilterSettings | None = None,
        *,
        mode: str = "certified",
        solver: str = "fast",
        compression: str = "shared",
        **overrides: Any,
    ) -> None:
        self.settings = settings_from(settings, overrides)
        check_options(self.settings, mode, solver, compression)
        self.mode, self.solver, self.compression = mode, solver, compression
        self._limits = limits_for(self.settings, mode)
        self._batch: BatchFilter | None = None
        self._shape: tuple[int, ...] = ()
        self._obstacles: dict[int, Obstacles] = {}
        self._refused: set[int] = set()
        self.drift = DriftWatch(self.settings, on=MODES[mode].guarded)

    @property
    def max_speed(self) -> float:
        """The speed limit in force (m/s): lower than the setting if the sensing range is short."""
        return self._limits.max_speed

    def reset(
        self,
        positions: ArrayLike,
        velocities: ArrayLike,
        trees: Any = OMITTED,
        *,
        graph: ArrayLike | None = None,
        polygons: Any = None,
        radii: ArrayLike | None = None,
        worlds: ArrayLike | None = None,
        recover: bool = False,
    ) -> None:
        """Start an episode. In a batch, obstacles and radii are shared, or listed world by world.

        Args:
            positions: (N, D) or (W, N, D) (m).
            velocities: Of the same shape (m/s).
            trees: Rows of x, y and radius (m). In three dimensions they are upright columns.
            graph: (N, N) nonzero where two drones talk in the consensus. By default all do.
            polygons: Convex ones, each as rows of x and y (m). They are columns too.
            radii: (N,) each drone's own, in place of ``drone_radius`` (m).
            worlds: The numbers, or a mask, of the worlds to reset while the others go on. The
                arrays cover the whole batch, or just those. What is not given stays as it was.
            recover: Accept an unsafe start. Those drones report ``INVARIANT_BROKEN`` at each step
                until they have moved out, and have the guarantee from then on.

        Raises:
            UnsafeStartError: If a drone starts too near something, or too fast, to stop in time.
        """
        if worlds is None:
            self._batch, self._shape = None, self._checked_shape(positions)
        else:
            self._running("resetting some worlds")
        n_worlds, n_drones = (1, *self._shape)[-3:-1]
        chosen = arguments.as_worlds(worlds, n_worlds)
        if worlds is None:
            self._obstacles = dict.fromkeys(chosen, Obstacles(np.zeros((0, 3))))
        p = arguments.as_start("positions", positions, self._shape, chosen)
        v = arguments.as_start("velocities", velocities, self._shape, chosen)
        obstacles = self._read_obstacles(trees, polygons, chosen)
        if graph is None and self.compression == "consensus":
            graph = np.ones((n_drones, n_drones))
        links = None if graph is None else from_dense(arguments.as_graph(graph, n_drones))
        sizes = self._read_radii(radii, chosen)
        batch = self._fitting_batch(max((float(r.max()) for r in sizes), default=0.0))
        for world, own in zip(chosen, sizes, strict=False):
            batch.set_radii(world, own)
        self._refused |= set(chosen)
        self.drift.forget(chosen, p.shape)
        self._obstacles.update(obstacles)
        for world in chosen:
            batch.restart(world, obstacles[world], links)
            if recover:
                batch.recover(world)
            else:
                self._check_start(batch, world, Scene(p, v, p, v, self._no_paths))
            self._refused.remove(world)
        self._batch = batch

    def _check_start(self, batch: BatchFilter, world: int, scene: Scene) -> None:
        try:
            batch.check_start(world, scene)
        except UnsafeStartError as error:
            raise UnsafeStartError(f"{error} Or pass recover=True.") from None

    def _checked_shape(self, positions: ArrayLike) -> tuple[int, ...]:
        shape = arguments.team_shape(positions)
        if shape[-1] == 3 and MODES[self.mode].predictive:
            raise InputError(
                f"Mode '{self.mode}' is planar, and positions has shape {shape}. Use mode='avoid' "
                "or mode='guard' in 3D, or pass only x and y."
            )
        if shape[-1] == 2 and self.settings.heights != (-math.inf, math.inf):
            warnings.warn(
                "floor and ceiling have no effect on planar positions. Pass x, y and z.",
                stacklevel=3,
            )
        return shape

    def _read_obstacles(self, trees: Any, polygons: Any, chosen: list[int]) -> dict[int, Obstacles]:
        found = [self._obstacles[world] for world in chosen]
        each: Any = partial(arguments.for_each_world, worlds=chosen, n_worlds=len(self._obstacles))
        if trees is not OMITTED:
            new = each("trees", trees, 2, arguments.as_trees)
            found = [old._replace(trees=rows) for old, rows in zip(found, new, strict=True)]
        if polygons is not None:
            new = each("polygons", polygons, 3, as_polygons)
            found = [old._replace(polygons=shapes) for old, shapes in zip(found, new, strict=True)]
        return dict(zip(chosen, found, strict=True))

    def _read_radii(self, radii: ArrayLike | None, chosen: list[int]) -> list[Floats]:
        if radii is None:
            return []
        require(self.mode, "guarded", "radii")
        check = partial(arguments.as_radii, n_drones=self._shape[-2])
        return arguments.for_each_world("radii", radii, 1, check, chosen, len(self._obstacles))

    def _limits_with(self, radius: float) -> Limits:
        if not MODES[self.mode].guarded:
            return self._limits
        return self.settings.guard_limits(
            False, self._shape[-1], radius - self.settings.drone_radius
        )

    def _fitting_batch(self, radius: float) -> BatchFilter:
        """Return the running batch or a new one, for drones whose radius is at most this (m)."""
        limits, axes = self._limits_with(radius), self._shape[-1]
        if self._batch is not None:
            if limits.max_speed < self.max_speed:
                raise InputError(
                    f"A radius of {radius:g} m needs a lower speed limit than the other worlds "
                    "fly at. Reset them all, or raise sensing_range."
                )
            return self._batch
        if limits.max_speed < self.max_speed:
            self.settings.guard_limits(True, axes, radius - self.settings.drone_radius)
        shape = (len(self._obstacles), self._shape[-2])
        self._limits, self._refused = limits, set()
        self._no_paths = np.zeros((shape[0], 1, 1, 2))
        return BatchFilter(self.settings, limits, shape, self.mode, self.solver, self.compression)

    def _running(self, action: str) -> BatchFilter:
        if self._batch is None:
            raise InputError(f"Call reset(positions, velocities, trees) before {action}.")
        return self._batch

    def set_obstacles(
        self, trees: Any = OMITTED, polygons: Any = None, *, worlds: ArrayLike | None = None
    ) -> None:
        """Replace the trees, the polygons or both in mid-episode. A kind that is not given stays.

        A drone that cannot stop clear of a new obstacle reports ``INVARIANT_BROKEN``, and moves
        out. For things that move, use ``movers`` in ``step``. The arguments are those of ``reset``.
        """
        batch = self._running("set_obstacles")
        chosen = arguments.as_worlds(worlds, len(self._obstacles))
        for world, obstacles in self._read_obstacles(trees, polygons, chosen).items():
            self._obstacles[world] = obstacles
            batch.set_obstacles(world, obstacles)
            batch.recover(world)

    def step(
        self,
        positions: ArrayLike,
        velocities: ArrayLike,
        accelerations: ArrayLike,
        target_path: ArrayLike | None = None,
        *,
        measured_positions: ArrayLike | None = None,
        stale: ArrayLike | None = None,
        movers: Any = None,
    ) -> FilterResult:
        """Filter one step's accelerations.

        Args:
            positions: Reference positions (m), in the shape given to ``reset``.
            velocities: Reference velocities (m/s).
            accelerations: What the policy wants (m/s^2). Any value is survived.
            target_path: (..., K, 2) the target now and after each ``dt`` (m). It is held at its
                last point, so one point is a target at rest. ``avoid`` and ``guard`` need none.
            measured_positions: Where the bodies are (m). Past ``tracking_margin``, the team brakes.
            stale: (..., N) true for a drone that lacks a fresh state from a neighbour. It brakes.
            movers: Rows of x, y, vx, vy and radius, or one set of rows for each world: things that
                move and do not give way. ``avoid`` and ``certified`` steer round them, but no
                proof covers that.
        """
        batch, shape = self._running("step"), self._shape
        if self._refused:
            raise InputError(f"The reset of worlds {sorted(self._refused)} failed. Reset them.")
        p, v = as_batch("positions", positions, shape), as_batch("velocities", velocities, shape)
        measured = p
        if measured_positions is not None and batch.guarded:
            measured = as_batch("measured_positions", measured_positions, shape)
        flags = None if stale is None else self._stale_flags(stale)
        if movers is not None and (movers := arguments.as_movers(movers, len(p))).size:
            require(self.mode, "evades", "movers")
        scene = Scene(p, v, measured, v, self._paths(target_path, len(p)))
        wishes = as_batch("accelerations", accelerations, shape)
        if flags is not None:  # a last known state follows from nothing, and leads to nothing
            self.drift.forget(flags.any(axis=1), p.shape)
        self.drift.check(p, v)
        batch.step(scene, wishes, flags, movers)
        self.drift.expect(p, v, batch.inputs)
        if flags is not None:
            self.drift.forget(flags.any(axis=1), p.shape)
        return FilterResult(
            accelerations=batch.inputs.reshape(shape).copy(),
            intervention=batch.intervention.reshape(shape[:-1]).copy(),
            status=batch.status.reshape(shape[:-1]).copy(),
        )

    def _stale_flags(self, stale: ArrayLike) -> Ints:
        if np.shape(stale) != self._shape[:-1]:
            raise InputError(f"stale must have shape {self._shape[:-1]}, one per drone.")
        return np.where(stale, FilterStatus.STALE_STATE.value, 0).reshape(-1, self._shape[-2])

    def _paths(self, target_path: ArrayLike | None, n_worlds: int) -> Floats:
        if not MODES[self.mode].predictive:
            return self._no_paths
        if target_path is None:
            raise InputError(
                f"Mode '{self.mode}' keeps the team around a target: pass target_path, "
                "or use mode='avoid', which needs none."
            )
        return arguments.as_target_paths(target_path, n_worlds, self.settings.horizon)
