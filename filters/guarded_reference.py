"""The safety filter for bodies with lag, delay, drag or noise."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrope_env.filters.arguments import (
    as_batch,
    as_movers,
    as_start,
    as_worlds,
    settings_from,
    team_shape,
)
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Bools, Floats
from mrope_env.filters.modes import require
from mrope_env.filters.reference import Reference
from mrope_env.filters.safety_filter import OMITTED, FilterResult, SafetyFilter
from mrope_env.filters.settings import FilterSettings
from mrope_env.filters.status import FilterStatus

MAX_DELAY = 2.0  # (s)
# With T = delay + 2 dt, kp = 0.15 / T^2 and kv = 0.8 / T. On a grid of gains, these are within 10%
# of the least worst deviation on average, over lags to 0.2 s and delays to two steps.
_POSITION_GAIN, _VELOCITY_GAIN = 0.15, 0.8
_TRUE_DELAYS = 1 / np.linspace(1.2, 0.8, 7)  # times ``delay``, if that is up to 20% off
_UNSETTLED = int(FilterStatus.INVARIANT_BROKEN | FilterStatus.TRACKING_MARGIN)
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


class GuardedReference:
    """Owns a reference, keeps it safe, and steers real bodies along it.

    The guard needs an exact double integrator, which no real body is. So this guards one of its
    own. A delay that all bodies share costs no safety, since they then fly a safe motion late.
    Each is therefore compared with the reference of ``delay`` seconds ago, and pulled towards it.
    If one strays by more than ``tracking_margin``, the team brakes and reports it.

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
        self.mode, self.delay = mode, float(delay)
        self._options = {"mode": mode, "solver": solver, "compression": compression}
        self._shape: tuple[int, ...] = ()
        self._axes = 0
        self._suit(2)
        require(mode, "guarded", "a guarded reference")
        response = self.delay + 2.0 * self.settings.dt
        self._slip = self.settings.max_acceleration * response  # (m/s) more than lag explains
        self._gains = _POSITION_GAIN / response**2, _VELOCITY_GAIN / response

    def _suit(self, axes: int) -> None:
        """Build the filter, with the margin for this many dimensions."""
        if axes == self._axes:
            return
        self.settings = settings_from(self._given, {})
        needed = deviation_bound(self.settings, self.delay, axes)
        needed += 0.0 if "tracking_margin" in self.settings.model_fields_set else _NOISE
        self.settings.suit_margin(needed, f"with a delay of {self.delay:g} s at these limits")
        self._filter, self._axes = SafetyFilter(self.settings, **self._options), axes
        self._filter.drift.on = False  # the reference follows by construction

    @property
    def max_speed(self) -> float:
        """The speed limit in force (m/s): lower than the setting if the sensing range is short."""
        return self._filter.max_speed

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
        """Put the reference on the bodies, and start an episode as ``SafetyFilter.reset`` does.

        A start that is too tight only for the widened margin is accepted, as with ``recover``.
        """
        if worlds is None:
            self._shape, shape = (), team_shape(positions)
            self._suit(shape[-1])
        else:
            shape = self._running("resetting some worlds")
        chosen = as_worlds(worlds, (1, *shape)[-3])
        v = as_start("velocities", velocities, shape, chosen)
        p = as_start("positions", positions, shape, chosen) + self.delay * v
        self._filter.reset(
            p.reshape(shape),
            v.reshape(shape),
            trees,
            graph=graph,
            polygons=polygons,
            radii=radii,
            worlds=worlds,
            recover=recover,
        )
        if worlds is None:
            self._shape = shape
            self._reference = Reference(p.shape, self.settings.dt, _TRUE_DELAYS[-1] * self.delay)
            self._settling = np.zeros(len(p), dtype=bool)
            self._absent = np.zeros(p.shape[:2], dtype=bool)
        self._reference.place(chosen, p[chosen], v[chosen])
        self._settling[chosen] = recover

    def _running(self, action: str) -> tuple[int, ...]:
        if not self._shape:
            raise InputError(f"Call reset(positions, velocities, trees) before {action}.")
        return self._shape

    def _seat(self, joining: Bools, absent: Bools, positions: Floats, velocities: Floats) -> None:
        """Put the reference on the bodies (W, N, D) of drones (W, N) that join or are absent."""
        drones = joining | absent
        v = velocities[drones]
        self._reference.place(drones, positions[drones] + self.delay * v, v)
        self._settling |= joining.any(axis=1)
        self._absent = absent

    def set_obstacles(
        self, trees: Any = OMITTED, polygons: Any = None, *, worlds: ArrayLike | None = None
    ) -> None:
        """Replace the trees, the polygons or both, as ``SafetyFilter.set_obstacles`` does."""
        self._filter.set_obstacles(trees, polygons, worlds=worlds)

    def _offsets(self, positions: Floats) -> Floats:
        """Return the bodies' offsets (W, N, D) from the reference, at the delay that fits best.

        The reference was safe at every moment, so any one moment that all bodies are near will do.
        """
        offsets = positions - self._reference.before_end(self.delay * _TRUE_DELAYS)[0]
        best = (offsets * offsets).sum(axis=3).max(axis=2).argmin(axis=0)
        return offsets[best, np.arange(len(best))]

    def _catch_thrown(self, positions: Floats, velocities: Floats, offsets: Floats) -> Bools:
        """Put the reference at rest on each body that an unsafe start has thrown, and mark them.

        A simulator parts bodies that overlap by force. Pulling one back to its reference would
        pull it into the same contact, unseen by the guard.
        """
        margin, slip = self.settings.tracking_margin, velocities - self._reference.velocities
        thrown = np.linalg.norm(offsets, axis=2) > margin + 1e-9
        thrown |= np.abs(slip).max(axis=2) > self._slip
        thrown &= self._settling[:, None] & np.isfinite(positions + velocities).all(axis=2)
        self._reference.place(thrown, positions[thrown], 0.0)
        return thrown

    def _feedback(self, positions: Floats, velocities: Floats) -> Floats:
        """Return kp (p_ref - p) + kv (v_ref - v), or zero for a body that is not measured."""
        p, v, _ = self._reference.before_end(self.delay)
        with np.errstate(invalid="ignore", over="ignore"):
            pull = self._gains[0] * (p - positions) + self._gains[1] * (v - velocities)
        limit = self.settings.max_acceleration
        return np.where(np.isfinite(pull), pull.clip(-limit, limit), 0.0)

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
            stale: As for ``SafetyFilter.step``.
            movers: As for ``SafetyFilter.step``, where they are now.
        """
        shape, reference = self._running("step"), self._reference
        p, v = as_batch("positions", positions, shape), as_batch("velocities", velocities, shape)
        offsets, thrown = self._offsets(p), np.zeros(p.shape[:2], dtype=bool)
        if self._settling.any():
            thrown = self._catch_thrown(p, v, offsets)
        feedback = self._feedback(p, v)
        if movers is not None:  # the bodies will be where the reference is now only after the delay
            movers = as_movers(movers, len(p))
            movers[..., :2] += self.delay * movers[..., 2:4]
            movers = [rows[rows[:, 4] >= 0.0] for rows in movers]
        result = self._filter.step(
            reference.positions.reshape(shape),
            reference.velocities.reshape(shape),
            accelerations,
            target_path,
            measured_positions=(reference.positions + offsets).reshape(shape),
            stale=stale,
            movers=movers,
        )
        reference.advance(result.accelerations.reshape(p.shape))
        commands, status = result.accelerations.reshape(p.shape) + feedback, result.status
        if self._settling.any():
            commands[thrown] = -v[thrown] / max(self.settings.dt, 2.0 * self.delay)
            status |= thrown.reshape(status.shape) * FilterStatus.INVARIANT_BROKEN.value
            unsettled = status.reshape(thrown.shape) & _UNSETTLED != 0
            self._settling &= (unsettled & ~self._absent).any(axis=1)
        return ReferenceResult(
            accelerations=commands.reshape(shape),
            intervention=result.intervention,
            status=status,
            positions=reference.positions.reshape(shape).copy(),
            velocities=reference.velocities.reshape(shape).copy(),
            deviations=np.linalg.norm(offsets, axis=2).reshape(shape[:-1]),
        )
