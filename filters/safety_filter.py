"""The safety filter on plain arrays, for use with any simulator."""

from typing import Any

from numpy.typing import ArrayLike

from mrope_env.filters.arguments import as_batch, rounding_error, settings_from
from mrope_env.filters.drift import DriftWatch
from mrope_env.filters.front import ArrayFilter, FilterResult
from mrope_env.filters.modes import MODES
from mrope_env.filters.settings import FilterSettings


class SafetyFilter(ArrayFilter):
    """Turns any accelerations into safe ones, for drones that are exact double integrators.

    It works on arrays, for a team (N, D) or a batch of teams (W, N, D). D is 2, or in ``avoid`` and
    ``guard`` also 3, with z up. Call ``reset`` once, and then ``step`` every ``dt`` seconds.

    Your simulator must apply each result ``u`` exactly: ``p += dt * v + dt**2 / 2 * u``, and then
    ``v += dt * u``. For drones with lag, delay, drag or noise, use ``GuardedReference``.

    Examples:
        >>> safety = SafetyFilter(mode="guard")
        >>> positions, velocities = [[0.0, 0.0], [0.33, 0.0]], [[0.0, 0.0], [0.0, 0.0]]
        >>> safety.reset(positions, velocities, trees=[[0.0, 2.0, 0.15]])
        >>> result = safety.step(positions, velocities, [[1.5, 0.0], [0.0, 1.0]])
        >>> result.accelerations.round(2).tolist()
        [[0.07, 0.0], [0.0, 1.0]]
        >>> result.cause
        [guard: drone 1, none]

    Args:
        settings: The limits, margins and weights, as a ``FilterSettings`` or an environment's
            ``Config``. By default it is ``FilterSettings()``.
        mode: Use ``"certified"`` to follow a target, and ``"avoid"`` for any other task.
            ``"guard"`` prevents collisions but does not steer round anything. ``"paper"`` and
            ``"centralized"`` are the paper's filter and its baseline, and have no guarantee.
        solver: ``"fast"`` for the compiled solvers, or ``"clarabel"`` for CVXPY models of the same
            problems. It has no effect in ``avoid`` and ``guard``, which have no planner.
        compression: How the safe ellipses around the target are fitted. With ``"shared"``, one node
            that knows every tree fits them. With ``"consensus"``, each drone fits its own, from the
            trees that it senses and those that its neighbours send it. It has no effect in
            ``avoid`` and ``guard``.
        **overrides: Fields of ``FilterSettings`` to change, such as ``dt=0.05``.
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
        super().__init__(settings_from(settings, overrides), mode, solver, compression, 0.0)
        self.drift = DriftWatch(self.settings, on=MODES[mode].guarded)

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
            positions: The positions of the double integrators, in the shape given to ``reset`` (m).
            velocities: Their velocities, in the same shape (m/s).
            accelerations: What the policy asks for, in the same shape (m/s^2). A value out of range
                is clipped, and a NaN or an infinity makes the drone brake.
            target_path: (K, 2), or (W, K, 2) in a batch: the target's position now and after each
                ``dt`` (m). The target is taken to stop at the last point, so one point is a target
                at rest. ``avoid`` and ``guard`` need no path.
            measured_positions: Where the drones really are, if a controller of your own makes them
                follow ``positions`` (m). If one is further off than ``tracking_margin``, the team
                brakes. ``paper`` and ``centralized`` ignore this argument.
            stale: (..., N) true for each drone that lacks a fresh state, its own or a neighbour's.
                Such a drone brakes. The filter ignores its position and velocity, and predicts them
                from the accelerations that it returned earlier.
            movers: The moving obstacles that do not give way, such as people, as rows of x, y, vx,
                vy, radius and optionally the height of the top (m, m/s). In a batch, give one set
                of rows for all worlds, or a set for each. ``avoid`` and ``certified`` steer round
                movers, with no guarantee. The other modes refuse them.

        Returns:
            The safe accelerations, and a report on each drone.

        Raises:
            InputError: If an argument has a wrong shape, the state of a drone that is not ``stale``
                is not finite, or ``reset`` has not succeeded. The filter is left as it was.
        """
        given = self._read_step(positions, velocities, accelerations, target_path, stale, movers)
        state, measured = self._running("step"), None
        if measured_positions is not None and state.batch.guarded:
            measured = as_batch("measured_positions", measured_positions, self._shape)
        flags = self.drift.adopt(state, given, lambda: rounding_error(positions))
        state.step(given.wishes, flags, measured, given.paths, given.movers)
        return FilterResult(state.batch.inputs.reshape(self._shape).copy(), **self._results(state))
