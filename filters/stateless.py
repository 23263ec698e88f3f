"""The guard as a function of any batch of states, with its derivative."""

import math
from typing import Any

import numpy as np

from mrope_env.filters.arguments import as_batch
from mrope_env.filters.batch import BatchFilter, Readings
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats, Ints
from mrope_env.filters.core.pipeline import Pipeline
from mrope_env.filters.core.validation import as_floats
from mrope_env.filters.front import ArrayFilter
from mrope_env.filters.guard.sensitivity import differentiate
from mrope_env.filters.modes import require
from mrope_env.filters.state import NO_OBSTACLES, FilterState
from mrope_env.filters.status import Team

_KEPT = 4  # how many batch shapes keep their arrays, such as one for acting and one for learning


class _Batch:
    """A guard for batches (W, N, D) of one shape, and the arrays that it works in."""

    def __init__(self, safety: ArrayFilter, shape: tuple[int, int, int], widest: float) -> None:
        settings, worlds = safety.settings, shape[0]
        limits = settings.guard_limits(False, shape[2], widest)
        self.filter = batch = BatchFilter(settings, limits, shape[:2], "guard")
        self.given, self.jacobians = np.zeros((3, *shape)), np.zeros((*shape, shape[2]))
        p, v, self.wishes = self.given
        self.readings = Readings(p, v, p, v, np.zeros((worlds, 1, 1, 2)))
        self.team = Team(p, v, batch.inputs, batch.status, batch.drones)
        self.flags, self.pipeline = np.zeros_like(batch.status), Pipeline(worlds)
        self.obstacles = [NO_OBSTACLES] * worlds

    def adopt(self, state: FilterState) -> None:
        """Copy a filter's obstacles and radii, world by world or from its first world to all."""
        batch, theirs, count = self.filter, state.batch.space, len(self.obstacles)
        own = len(state.obstacles) == count
        if not own and not (state.shares_obstacles and (theirs.excess == theirs.excess[0]).all()):
            raise InputError(
                f"The filter's {len(state.obstacles)} worlds differ, and this batch has {count}. "
                "Give a state for each world, or reset the filter with shared obstacles."
            )
        same_team = theirs.excess.shape[1] == batch.space.excess.shape[1]
        if not same_team and theirs.excess.any():
            raise InputError(
                "The filter has radii for another number of drones. Reset it for these."
            )
        for world, obstacles in enumerate(state.obstacles if own else state.obstacles[:1] * count):
            if obstacles is not self.obstacles[world]:
                batch.set_obstacles(world, obstacles)
                self.obstacles[world] = obstacles
        rows = slice(None if own else 1)
        batch.space.excess[:] = theirs.excess[rows] if same_team else 0.0
        if state.batch.inputs.shape[2] == batch.inputs.shape[2]:
            batch.space.reach[:] = theirs.reach[rows]
        elif theirs.excess.any():
            raise InputError("The filter has radii for other dimensions. Reset it for these.")
        batch.space.ground[:] = theirs.ground if own and same_team else -np.inf

    def run(self) -> None:
        """Guard the wishes, and differentiate the answers."""
        batch = self.filter
        last = differentiate(self.team, self.wishes, batch.space, batch.limits, self.jacobians)
        self.pipeline.run([*batch.stages(self.readings, self.wishes, self.flags, None), last])


class StatelessGuard:
    """Guards states (..., N, D) with a filter's settings and obstacles, which it only reads."""

    def __init__(self, safety: ArrayFilter) -> None:
        require(safety.mode, "guarded", "a safety layer")
        self._safety = safety
        self._batches: dict[Any, _Batch] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return StatelessGuard, (self._safety,)  # pickling would turn its views into copies

    def __call__(self, positions: Any, velocities: Any, wishes: Any) -> tuple[Floats, Floats, Ints]:
        """Return the safe accelerations, their Jacobians (..., N, D, D), and the flags (..., N)."""
        p = as_floats("positions", positions)
        if p.ndim < 2 or p.shape[-1] not in (2, 3) or not p.size:
            raise InputError(f"positions must have shape (..., N, 2 or 3), got {p.shape}.")
        v, u = as_batch("velocities", velocities, p.shape), as_batch("wishes", wishes, p.shape)
        if not (np.isfinite(p).all() and np.isfinite(v).all()):
            raise InputError(
                "positions or velocities holds a NaN or an infinity. Give known states."
            )
        shape, state = (math.prod(p.shape[:-2]), *p.shape[-2:]), self._safety._state
        widest = 0.0 if state is None else float(state.batch.space.excess.max())
        key = shape, widest
        batch = self._batches.pop(key, None) or _Batch(self._safety, shape, widest)  # type: ignore[arg-type]
        self._batches = dict(list(self._batches.items())[1 - _KEPT :]) | {key: batch}
        if state is not None:
            batch.adopt(state)
        for array, values in zip(batch.given, (p, v, u), strict=True):
            array[:] = values.reshape(shape)
        batch.run()
        return (
            batch.filter.inputs.reshape(p.shape).copy(),
            batch.jacobians.reshape(*p.shape, -1).copy(),
            batch.filter.status.reshape(p.shape[:-1]).copy(),
        )
