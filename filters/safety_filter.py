"""The safety filter on plain arrays, for use with any simulator."""

from typing import Any

from numpy.typing import ArrayLike

from mrope_env.filters.arguments import as_batch, rounding_error, settings_from
from mrope_env.filters.drift import DriftWatch
from mrope_env.filters.front import ArrayFilter, FilterResult
from mrope_env.filters.modes import MODES
from mrope_env.filters.settings import FilterSettings


class SafetyFilter(ArrayFilter):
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
        >>> result.cause
        [guard: drone 1, none]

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
            positions: Reference positions (m), in the shape given to ``reset``.
            velocities: Reference velocities (m/s).
            accelerations: What the policy wants (m/s^2). Any value is survived.
            target_path: (..., K, 2) the target now and after each ``dt`` (m). It is held at its
                last point, so one point is a target at rest. ``avoid`` and ``guard`` need none.
            measured_positions: Where the bodies are (m). Past ``tracking_margin``, the team brakes.
            stale: (..., N) true for a drone that lacks a fresh state, its own or a neighbour's. It
                brakes. Its row of the state is ignored, and predicted from its earlier answers.
            movers: Rows of x, y, vx, vy, radius and optionally top, or one set of rows for each
                world: things that move and do not give way. ``avoid`` and ``certified`` steer round
                them, but no proof covers that.
        """
        given = self._read_step(positions, velocities, accelerations, target_path, stale, movers)
        state, measured = self._running("step"), None
        if measured_positions is not None and state.batch.guarded:
            measured = as_batch("measured_positions", measured_positions, self._shape)
        flags = self.drift.adopt(state, given, lambda: rounding_error(positions))
        state.step(given.wishes, flags, measured, given.paths, given.movers)
        return FilterResult(state.batch.inputs.reshape(self._shape).copy(), **self._results(state))
