"""The safety filter for bodies with lag, delay, drag or noise."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrope_env.filters.arguments import settings_from
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.follower import follow
from mrope_env.filters.front import ArrayFilter, FilterResult
from mrope_env.filters.modes import require
from mrope_env.filters.settings import FilterSettings

MAX_DELAY = 2.0  # (s)
_NOISE = 0.04  # (m) of the margin, for sensors that err by about 1 cm


@dataclass(frozen=True)
class ReferenceResult(FilterResult):
    """One step's answer. Send the bodies either the accelerations or the setpoint.

    Attributes:
        accelerations: (..., N, D) the reference's, plus feedback (m/s^2). Feedback can take it
            past ``max_acceleration``, by about a third, and further for a body that is thrown off.
        positions: (..., N, D) the setpoint: where the reference is after this step (m).
        velocities: (..., N, D) its velocity then (m/s).
        deviations: (..., N) each body's distance from the delayed reference (m).
    """

    positions: Floats
    velocities: Floats
    deviations: Floats


def deviation_bound(settings: FilterSettings, delay: float, axes: int) -> float:
    """Return how far (m) lag and a wrong ``delay`` take a body from its reference, at the limits.

    It is fitted to lie above simulated bang-bang flights with up to 0.2 s of lag, from 0.3 to 2 m/s
    and 0.5 to 4 m/s^2. It is not proven: ``step`` watches the real deviation.
    """
    return 0.26 * delay * math.sqrt(axes * settings.max_speed * settings.max_acceleration)


class GuardedReference(ArrayFilter):
    """Owns a reference, keeps it safe, and steers real bodies along it.

    The guard needs an exact double integrator, which no real body is. So this guards one of its
    own. A delay that all bodies share costs no safety, since they then fly a safe motion late.
    Each is therefore compared with the reference of ``delay`` seconds ago, and pulled towards it.
    If one strays by more than ``tracking_margin``, the team brakes and reports it. If one is
    much further off, as after a respawn, its reference starts again from where the body is.

    A start that is too tight only for a widened margin is accepted, and spreads out.

    Example:
        >>> guarded = GuardedReference(delay=0.25)
        >>> positions, velocities = [[0.0, 0.0], [3.0, 0.0]], [[0.0, 0.0], [0.0, 0.0]]
        >>> guarded.reset(positions, velocities)
        >>> result = guarded.step(positions, velocities, [[1.0, 0.0], [0.0, 0.0]])
        >>> result.velocities.round(2).tolist()
        [[0.1, 0.0], [0.0, 0.0]]

    Args:
        settings: As for ``SafetyFilter``. Unless ``tracking_margin`` is set, it is widened to suit
            the delay and the limits. One that is set too small draws a warning.
        mode: ``"avoid"``, ``"guard"`` or ``"certified"``.
        delay: How long the bodies take to follow a command: their lag plus any dead time (s).
        solver: As for ``SafetyFilter``.
        compression: As for ``SafetyFilter``.
        **overrides: Fields of ``FilterSettings`` to change.

    Attributes:
        settings: Those in force. A margin that is derived grows a little for a start in 3D.
    """

    def __init__(
        self,
        settings: FilterSettings | None = None,
        *,
        mode: str = "avoid",
        delay: float = 0.0,
        solver: str = "fast",
        compression: str = "shared",
        **overrides: Any,
    ) -> None:
        number = isinstance(delay, int | float | np.number) and not isinstance(delay, bool)
        if not (number and 0.0 <= delay <= MAX_DELAY):
            raise InputError(f"delay must be from 0 to {MAX_DELAY:g} seconds, got {delay!r}.")
        self._given = settings_from(settings, overrides)
        self._suited: dict[int, FilterSettings] = {}
        self.delay = float(delay)
        super().__init__(self._settings_for(2), mode, solver, compression, self.delay)
        require(mode, "guarded", "a guarded reference")

    def _settings_for(self, axes: int) -> FilterSettings:
        if axes not in self._suited:
            settings = self._given
            needed = deviation_bound(settings, self.delay, axes)
            needed += 0.0 if "tracking_margin" in settings.model_fields_set else _NOISE
            self._suited[axes] = settings = settings.with_margin(needed)
            settings.warn_of_margin(needed, f"with a delay of {self.delay:g} s at these limits")
        return self._suited[axes]

    def step(
        self,
        positions: ArrayLike,
        velocities: ArrayLike,
        accelerations: ArrayLike,
        target_path: ArrayLike | None = None,
        *,
        stale: ArrayLike | None = None,
        movers: Any = None,
    ) -> ReferenceResult:
        """Filter one step's wishes, and move the reference on.

        Args:
            positions: As measured (m). The team brakes while one is NaN.
            velocities: As measured (m/s).
            accelerations: What the policy wants (m/s^2). Any value is survived.
            target_path: As for ``SafetyFilter.step``.
            stale: As for ``SafetyFilter.step``. Such a drone gets no feedback from a state that is
                past the margin. No drone gets any from a state that is exactly the last one.
            movers: As for ``SafetyFilter.step``.
        """
        given = self._read_step(positions, velocities, accelerations, target_path, stale, movers)
        state, shape = self._running("step"), self._shape
        commands, deviations = follow(state, given)
        return ReferenceResult(
            accelerations=commands.reshape(shape),
            positions=state.reference.positions.reshape(shape).copy(),
            velocities=state.reference.velocities.reshape(shape).copy(),
            deviations=deviations.reshape(shape[:-1]),
            **self._results(state),
        )
