"""The safety filter on plain arrays, for use with any simulator."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrope_env.filters.batch import BatchFilter, Scene, check_options, limits_for
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats, Ints
from mrope_env.filters.core.validation import as_floats, as_rows
from mrope_env.filters.settings import FilterSettings
from mrope_env.filters.status import FilterStatus


@dataclass(frozen=True)
class FilterResult:
    """One step's answer. The arrays have the leading axes of the positions.

    Attributes:
        accelerations: (..., N, 2) what to apply for the next ``dt`` (m/s^2).
        intervention: (..., N) size of the change to each wish, over ``max_acceleration``.
        status: (..., N) ``FilterStatus`` flags; zero when there is nothing to report.
    """

    accelerations: Floats
    intervention: Floats
    status: Ints


def as_trees(what: str, value: ArrayLike) -> Floats:
    """Return checked rows of x, y and radius."""
    trees = as_rows(what, value, ("x", "y", "radius"))
    negative = np.flatnonzero(trees[:, 2] < 0)
    if negative.size:
        raise InputError(f"Row {negative[0]} of {what} has a negative radius. Give 0 or more.")
    return trees


def _as_graph(graph: ArrayLike, n_drones: int) -> Floats:
    from scipy.sparse.csgraph import connected_components

    links = as_floats("graph", graph) != 0.0
    undirected = links.shape == (n_drones, n_drones) and (links == links.T).all()
    if not undirected or connected_components(links)[0] != 1:
        raise InputError(
            f"graph must be symmetric and connected, of shape ({n_drones}, {n_drones})."
        )
    return links.astype(np.float64)


class SafetyFilter:
    """Turns any accelerations into safe ones, for one team (N, 2) or a batch of teams (W, N, 2).

    The positions and velocities must be those of an exact double integrator that is driven by the
    results: ``p += dt * v + dt**2 / 2 * u``, then ``v += dt * u``. With real dynamics, integrate
    such a reference, make the bodies track it, and pass their positions as ``measured_positions``.

    Example:
        >>> safety = SafetyFilter(mode="guard")
        >>> positions, velocities = [[0.0, 0.0], [0.33, 0.0]], [[0.0, 0.0], [0.0, 0.0]]
        >>> safety.reset(positions, velocities, trees=[[0.0, 2.0, 0.15]])
        >>> result = safety.step(positions, velocities, [[1.5, 0.0], [0.0, 1.0]])
        >>> result.accelerations.round(2).tolist()
        [[0.07, 0.0], [0.0, 1.0]]

    Args:
        settings: Limits, margins and weights. An environment's config serves too.
        mode: ``"certified"``, ``"guard"``, ``"paper"`` or ``"centralized"``.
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
        given = {name: getattr(settings, name) for name in FilterSettings.model_fields if settings}
        self.settings = FilterSettings(**(given | overrides))
        check_options(self.settings, mode, solver, compression)
        self.mode, self.solver, self.compression = mode, solver, compression
        self._limits = limits_for(self.settings, mode)
        self._batch: BatchFilter | None = None
        self._shape: tuple[int, ...] = ()

    @property
    def max_speed(self) -> float:
        """The speed limit in force (m/s): lower than the setting if the sensing range is short."""
        return self._limits.max_speed

    def reset(
        self,
        positions: ArrayLike,
        velocities: ArrayLike,
        trees: Any = (),
        *,
        graph: ArrayLike | None = None,
    ) -> None:
        """Start an episode.

        Args:
            positions: (N, 2) or (W, N, 2) (m).
            velocities: Of the same shape (m/s).
            trees: Rows of x, y and radius (m), or one set of rows for each world.
            graph: (N, N) nonzero where two drones talk in the consensus. By default all do.

        Raises:
            UnsafeStartError: If a drone starts too near something, or too fast, to stop in time.
        """
        self._batch = None
        self._shape = as_floats("positions", positions).shape
        if len(self._shape) not in (2, 3) or self._shape[-1] != 2 or 0 in self._shape:
            raise InputError(f"positions must have shape (N, 2) or (W, N, 2), got {self._shape}.")
        p, v = self._state("positions", positions), self._state("velocities", velocities)
        n_worlds, n_drones = p.shape[:2]
        per_world = len(trees) > 0 and np.ndim(trees[0]) == 2
        if per_world and len(trees) != n_worlds:
            raise InputError(f"trees has {len(trees)} sets of rows for {n_worlds} worlds.")
        links = None if graph is None else _as_graph(graph, n_drones)
        options = self.mode, self.solver, self.compression
        batch = BatchFilter(self.settings, self._limits, (n_worlds, n_drones), *options)
        scene = Scene(p, v, p, v, np.zeros((n_worlds, 1, 1, 2)))
        for world in range(n_worlds):
            batch.reset(
                world, as_trees("trees", trees[world] if per_world else trees), scene, links
            )
        self._batch = batch

    def step(
        self,
        positions: ArrayLike,
        velocities: ArrayLike,
        accelerations: ArrayLike,
        target_path: ArrayLike | None = None,
        *,
        measured_positions: ArrayLike | None = None,
        stale: ArrayLike | None = None,
    ) -> FilterResult:
        """Filter one step's accelerations.

        Args:
            positions: Reference positions (m), in the shape given to ``reset``.
            velocities: Reference velocities (m/s).
            accelerations: What the policy wants (m/s^2). Any value is survived.
            target_path: (..., K, 2) the target now and after each ``dt`` (m). It is held at its
                last point, so one point is a target at rest. Not needed in ``guard`` mode.
            measured_positions: Where the bodies are (m). Past ``tracking_margin``, the team brakes.
            stale: (..., N) true for a drone that lacks a fresh state from a neighbour. It brakes.
        """
        if self._batch is None:
            raise InputError("Call SafetyFilter.reset(positions, velocities, trees) before step.")
        batch = self._batch
        p, v = self._state("positions", positions), self._state("velocities", velocities)
        measured = p
        if measured_positions is not None and batch.guarded:
            measured = self._array("measured_positions", measured_positions)
        flags = None
        if stale is not None:
            if np.shape(stale) != self._shape[:-1]:
                raise InputError(f"stale must have shape {self._shape[:-1]}, one per drone.")
            flags = np.where(stale, FilterStatus.STALE_STATE.value, 0).reshape(p.shape[:2])
        scene = Scene(p, v, measured, v, self._paths(target_path, len(p)))
        batch.step(scene, self._array("accelerations", accelerations), flags)
        return FilterResult(
            accelerations=batch.inputs.reshape(self._shape).copy(),
            intervention=batch.intervention.reshape(self._shape[:-1]).copy(),
            status=batch.status.reshape(self._shape[:-1]).copy(),
        )

    def _array(self, what: str, value: ArrayLike) -> Floats:
        array = as_floats(what, value)
        if array.shape != self._shape:
            raise InputError(f"{what} must have shape {self._shape}, got {array.shape}.")
        return array.reshape(-1, *self._shape[-2:])

    def _state(self, what: str, value: ArrayLike) -> Floats:
        array = self._array(what, value)
        if not np.isfinite(array).all():
            raise InputError(
                f"{what} holds a NaN or an infinity. Pass the last known state, and mark the "
                "drones that lack a fresh one with `stale`."
            )
        return array

    def _paths(self, target_path: ArrayLike | None, n_worlds: int) -> Floats:
        if self.mode == "guard":
            return np.zeros((n_worlds, 1, 1, 2))
        if target_path is None:
            raise InputError(
                f"Mode '{self.mode}' keeps the team around a target: pass target_path, "
                "or use mode='guard', which needs none."
            )
        path = np.atleast_2d(as_floats("target_path", target_path))
        fits = path.shape[:-2] in ((), (n_worlds,)) and path.shape[-1] == 2 and path.size > 0
        if not fits or not np.isfinite(path).all():
            raise InputError(
                f"target_path must be finite, of shape (K, 2) or ({n_worlds}, K, 2); "
                f"got shape {path.shape}."
            )
        stages = np.minimum(np.arange(self.settings.horizon + 1), path.shape[-2] - 1)
        paths = np.empty((n_worlds, 1, len(stages), 2))
        paths[:, 0] = path[..., stages, :]
        return paths
