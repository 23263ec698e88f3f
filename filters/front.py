"""What ``SafetyFilter`` and ``GuardedReference`` share: starting episodes, and changing obstacles.

Each call parses all its arguments before it changes anything, so bad input leaves the filter as it
was.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mrope_env.filters import arguments
from mrope_env.filters.batch import BatchFilter
from mrope_env.filters.core.cause import Cause
from mrope_env.filters.core.errors import InputError, UnsafeStartError
from mrope_env.filters.core.graph import Graph, from_dense
from mrope_env.filters.core.grid import Obstacles
from mrope_env.filters.core.jit import Bools, Floats, Ints
from mrope_env.filters.modes import MODES, check_options, limits_for, require
from mrope_env.filters.obstacles import as_polygons, as_trees
from mrope_env.filters.settings import FilterSettings, Limits
from mrope_env.filters.state import NO_OBSTACLES, FilterState
from mrope_env.filters.steering.sightings import check_mover_range

_COARSE = 0.05  # share of safety_margin. The guard corrects a smaller error in the next step.


class _Omitted(tuple):
    """The default for ``trees``. It is empty, but can be told from a user's own empty list."""


OMITTED = _Omitted()


@dataclass(frozen=True)
class FilterResult:
    """What ``SafetyFilter.step`` returns.

    The arrays have the leading axes of the positions: (N) for a team, or (W, N) for a batch.

    Attributes:
        accelerations: (..., N, D) the safe accelerations, to apply for the next ``dt`` (m/s^2).
        intervention: (..., N) how much the filter changed each acceleration, as a fraction of
            ``max_acceleration``. Clipping an acceleration that was out of range does not count.
        status: (..., N) the ``FilterStatus`` flags of each drone, or 0 if nothing unusual happened.
        cause: (..., N) a ``Cause``, which names the ``stage`` that changed each acceleration most,
            and the ``kind`` and ``index`` of the thing responsible. ``str(cause[0])`` is a text
            such as ``"guard: tree 2"``.
    """

    accelerations: Floats
    intervention: Floats
    status: Ints
    cause: Cause = field(default_factory=Cause, kw_only=True)


class StepArguments(NamedTuple):
    """The arguments of a step, checked, with the leading axes (W, N)."""

    positions: Floats
    velocities: Floats
    wishes: Floats
    paths: Floats | None
    stale: Bools | None
    movers: Floats | None


class ArrayFilter:
    """The base of the entry points that take arrays, for a team (N, D) or a batch (W, N, D)."""

    def __init__(
        self, settings: FilterSettings, mode: str, solver: str, compression: str, delay: float
    ) -> None:
        check_options(settings, mode, solver, compression)
        self.settings, self.delay = settings, delay
        self.mode, self.solver, self.compression = mode, solver, compression
        self._limits = limits_for(settings, mode)
        self._state: FilterState | None = None
        self._shape: tuple[int, ...] = ()
        self._said: set[str] = set()

    @property
    def max_speed(self) -> float:
        """The speed limit in force (m/s): lower than the setting if the sensing range is short."""
        return self._limits.max_speed

    def _settings_for(self, axes: int) -> FilterSettings:
        """Return the settings for an episode in ``axes`` dimensions."""
        return self.settings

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
        """Start an episode. Call this before the first ``step``.

        In a batch, each of ``trees``, ``polygons`` and ``radii`` is either one value that all
        worlds share, or a list with one value for each world. An obstacle without heights is an
        endless column, and in the plane every obstacle counts, whatever its heights.

        A plain reset forgets the obstacles, radii and graph of the last episode. With ``worlds`` or
        ``recover``, those that you leave out are kept.

        Args:
            positions: (N, D) for a team of N drones, or (W, N, D) for a batch of W worlds (m). D is
                2 or 3. In 3D a drone may start on the floor, or on top of an obstacle.
            velocities: The drones' velocities, in the same shape (m/s).
            trees: The round obstacles, as rows of x, y and radius (m). A row may go on with the
                heights of the obstacle's bottom and top.
            graph: (N, N) nonzero where two drones exchange messages, for
                ``compression="consensus"``. It must be symmetric and connected. By default every
                pair is linked.
            polygons: A list of outlines, each as rows of x and y in either direction round it (m).
                Outlines may be concave and may overlap, but must not cross themselves. Two rows
                make a line. To give heights, use a dict with ``corners``, and ``bottom`` or ``top``
                or both.
            radii: (N,) a radius for each drone, in place of ``drone_radius`` (m). The ``paper`` and
                ``centralized`` modes refuse it.
            worlds: The worlds to reset while the others go on, as numbers or as a boolean mask. Row
                k of each array belongs to the kth of those worlds. If you list only some of the
                worlds, the arrays may cover the whole batch instead.
            recover: Whether to accept an unsafe start. The drones concerned report
                ``INVARIANT_BROKEN`` until they have moved clear, and have the guarantee from then
                on. A drone that stands on the floor or on an obstacle is lifted off it.

        Raises:
            UnsafeStartError: If a drone starts too near something, or too fast, to stop in time.
                The filter then takes no step until it is reset again.
            InputError: If an argument has a wrong shape or value. The filter is left as it was.
        """
        self._reset(positions, velocities, trees, graph, polygons, radii, worlds, recover)

    def _reset(
        self,
        positions: Any,
        velocities: Any,
        trees: Any,
        graph: Any,
        polygons: Any,
        radii: Any,
        worlds: Any,
        recover: bool,
        place: Callable[[BatchFilter, Floats, Floats], None] | None = None,
    ) -> None:
        """Carry out ``reset``. ``place`` receives the parsed state before the start is checked."""
        state = None if worlds is None else self._running("resetting some worlds")
        shape = self._checked_shape(positions) if state is None else self._shape
        n_worlds, n_drones = (1, *shape)[-3:-1]
        chosen = arguments.as_worlds(worlds, n_worlds)
        p = arguments.as_start("positions", positions, shape, chosen)
        v = arguments.as_start("velocities", velocities, shape, chosen)
        former = self._state if recover or state is not None else None
        kept = self._kept_obstacles(former, n_worlds, trees is OMITTED or polygons is None)
        obstacles = self._read_obstacles(trees, polygons, kept, chosen)
        sizes = self._read_radii(radii, former, (n_worlds, n_drones), chosen)
        links = self._read_graph(graph, former, n_drones)
        self._check_precision("positions", positions)
        widest = max((float(own.max()) for own in sizes), default=0.0)
        if state is None:
            state = self._begin(shape, widest)
        elif sizes:
            state.check_radius(widest)
        state.graph = links
        for world, own in zip(chosen, sizes, strict=False):
            state.set_radii(world, own)
        if place is not None:
            place(state.batch, p, v)
        try:
            state.start(chosen, p, v, obstacles, recover)
        except UnsafeStartError as error:
            raise UnsafeStartError(f"{error} Or pass recover=True.") from None

    def set_obstacles(
        self, trees: Any = OMITTED, polygons: Any = None, *, worlds: ArrayLike | None = None
    ) -> None:
        """Replace the trees, the polygons or both during an episode.

        A drone that cannot stop clear of a new obstacle reports ``INVARIANT_BROKEN``, brakes, and
        moves out. For obstacles that move, pass ``movers`` to ``step`` instead.

        Args:
            trees: The new round obstacles, in the form that ``reset`` takes. Leave this out to keep
                the present ones, or pass ``[]`` to remove them.
            polygons: The new outlines and lines, which are kept or removed in the same way.
            worlds: The worlds of a batch to change, as numbers or as a boolean mask. By default all
                worlds are changed.
        """
        state = self._running("set_obstacles")
        chosen = arguments.as_worlds(worlds, len(state.obstacles))
        found = self._read_obstacles(trees, polygons, state.obstacles, chosen)
        for world, obstacles in zip(chosen, found, strict=True):
            state.set_obstacles(world, obstacles)

    def _running(self, action: str) -> FilterState:
        if self._state is None:
            raise InputError(f"Call reset(positions, velocities, trees) before {action}.")
        return self._state

    def _begin(self, shape: tuple[int, ...], radius: float) -> FilterState:
        """Replace the state by a new one, for drones of up to ``radius`` (m)."""
        settings, axes, limits = self._settings_for(shape[-1]), shape[-1], self._limits
        if MODES[self.mode].guarded:
            limits = settings.guard_limits(False, axes, radius - settings.drone_radius)
        if limits.max_speed < self.max_speed:  # repeat the call, only for its warning
            settings.guard_limits(True, axes, radius - settings.drone_radius)
        batch = self._make_batch(settings, limits, (1, *shape)[-3:-1])
        self.settings, self._limits, self._shape = settings, limits, shape
        self._state = FilterState(batch)
        return self._state

    def _make_batch(self, settings: FilterSettings, limits: Limits, shape: Any) -> BatchFilter:
        options = self.mode, self.solver, self.compression, self.delay
        return BatchFilter(settings, limits, shape, *options)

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

    def _check_precision(self, what: str, value: Any) -> None:
        """Warn, once, of numbers whose type is too coarse for coordinates of their size."""
        error = arguments.rounding_error(value)
        if error > _COARSE * self.settings.safety_margin and what not in self._said:
            self._said.add(what)
            warnings.warn(
                f"{what} is of a type such as float32, which at this distance from the origin "
                f"rounds by up to {error:.2g} m, so the guarantee does not hold. Use float64 "
                "throughout, or subtract a nearby origin before rounding.",
                stacklevel=4,
            )

    def _kept_obstacles(
        self, former: FilterState | None, n_worlds: int, used: bool
    ) -> list[Obstacles]:
        """Return the obstacles that each world keeps if the reset gives it no new ones."""
        if former is None:
            return [NO_OBSTACLES] * n_worlds
        if len(former.obstacles) == n_worlds:
            return former.obstacles
        if former.shares_obstacles:
            return former.obstacles[:1] * n_worlds
        if used:
            warnings.warn(
                "The number of worlds has changed, so their obstacles cannot be kept. Pass trees "
                "and polygons again.",
                stacklevel=3,
            )
        return [NO_OBSTACLES] * n_worlds

    def _read_obstacles(
        self, trees: Any, polygons: Any, kept: list[Obstacles], chosen: list[int]
    ) -> list[Obstacles]:
        found = [kept[world] for world in chosen]
        each: Any = partial(arguments.for_each_world, worlds=chosen, n_worlds=len(kept))
        if trees is not OMITTED:
            new = each("trees", trees, 2, as_trees)
            found = [old._replace(trees=rows) for old, rows in zip(found, new, strict=True)]
            self._check_precision("trees", trees)
        if polygons is not None:
            new = each("polygons", polygons, 3, as_polygons)
            found = [Obstacles(old.trees, *cut) for old, cut in zip(found, new, strict=True)]
            self._check_precision("polygons", polygons)
        return found

    def _read_radii(
        self, radii: Any, former: FilterState | None, shape: tuple[int, int], chosen: list[int]
    ) -> list[Floats]:
        """Return the radii (N,) of each chosen world, or an empty list if all are the default."""
        if radii is not None:
            require(self.mode, "guarded", "radii")
            check = partial(arguments.as_radii, n_drones=shape[1])
            return arguments.for_each_world("radii", radii, 1, check, chosen, shape[0])
        if former is None or not former.batch.space.excess.any():
            return []
        if former.radii.shape == shape:
            return list(former.radii[chosen])
        warnings.warn(
            "The team has changed size, so its radii cannot be kept. Pass radii again.",
            stacklevel=3,
        )
        return []

    def _read_graph(self, graph: Any, former: FilterState | None, n_drones: int) -> Graph | None:
        if graph is not None:
            return from_dense(arguments.as_graph(graph, n_drones))
        if former is not None and len(former.present) == n_drones:
            return former.graph
        return from_dense(np.ones((n_drones,) * 2)) if self.compression == "consensus" else None

    def _read_step(
        self,
        positions: Any,
        velocities: Any,
        wishes: Any,
        target_path: Any,
        stale: Any,
        movers: Any,
    ) -> StepArguments:
        shape, state = self._shape, self._running("step")
        state.require_start()
        p, paths = arguments.as_state("positions", positions, shape), None
        if MODES[self.mode].predictive:
            paths = arguments.as_target_paths(target_path, self.mode, len(p), self.settings.horizon)
        if getattr(positions, "dtype", None) != p.dtype:
            self._check_precision("positions", positions)
        return StepArguments(
            positions=p,
            velocities=arguments.as_batch("velocities", velocities, shape),
            wishes=arguments.as_batch("accelerations", wishes, shape),
            paths=paths,
            stale=None if stale is None else arguments.as_stale(stale, shape),
            movers=None if movers is None else self._read_movers(movers, len(p)),
        )

    def _read_movers(self, movers: Any, n_worlds: int) -> Floats | None:
        rows = arguments.as_padded_movers(movers, n_worlds)
        if not rows.size:
            return None
        require(self.mode, "evades", "movers")
        self._check_precision("movers", movers)
        if "mover_range" not in self._said:
            self._said.add("mover_range")
            check_mover_range(self.settings, self._limits)
        return rows

    def _results(self, state: FilterState) -> dict[str, Any]:
        """Return copies of what the last step reports, in the shape of the positions."""
        batch, which = state.batch, 0 if len(self._shape) == 2 else slice(None)
        return {
            "intervention": batch.intervention[which].copy(),
            "status": batch.status[which].copy(),
            "cause": batch.cause(which),
        }
