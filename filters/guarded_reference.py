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
_NOISE = 0.04  # (m) the part of the margin that allows for about 1 cm of sensor noise


@dataclass(frozen=True)
class ReferenceResult(FilterResult):
    """What ``GuardedReference.step`` returns.

    Send the drones either ``accelerations``, or the setpoint in ``positions`` and ``velocities``.
    The fields ``intervention``, ``status`` and ``cause`` are as in ``FilterResult``, and describe
    the change to the reference's acceleration, without the feedback.

    Attributes:
        accelerations: (..., N, D) the reference's acceleration, plus feedback that pulls the drone
            towards the reference (m/s^2). The sum can exceed ``max_acceleration`` by about a third,
            and by more for a drone that has been thrown off course.
        positions: (..., N, D) where the reference is at the end of this step (m).
        velocities: (..., N, D) the reference's velocity at the end of this step (m/s).
        deviations: (..., N) each drone's distance from where its reference was about ``delay``
            seconds ago (m). The guarantee holds while this is within ``tracking_margin``.
    """

    positions: Floats
    velocities: Floats
    deviations: Floats


def deviation_bound(settings: FilterSettings, delay: float, axes: int) -> float:
    """Return how far (m) lag and a wrong ``delay`` take a body from its reference, at the limits.

    The formula is fitted to lie above the deviations of simulated bang-bang flights, with up to
    0.2 s of lag, at 0.3 to 2 m/s and 0.5 to 4 m/s^2. It is not proved, so ``step`` watches the real
    deviation.
    """
    return 0.26 * delay * math.sqrt(axes * settings.max_speed * settings.max_acceleration)


class GuardedReference(ArrayFilter):
    """The safety filter for drones with lag, delay, drag or noise.

    The guard's proof needs an exact double integrator, which no real drone is. This class therefore
    simulates one for each drone, called its reference. It keeps the references safe, and adds
    feedback that makes each drone follow its reference.

    It works on arrays, for a team (N, D) or a batch of teams (W, N, D). D is 2, or in ``avoid`` and
    ``guard`` also 3, with z up. Call ``reset`` once, and then ``step`` every ``dt`` seconds.

    Each drone is compared with where its reference was ``delay`` seconds ago, because a team that
    flies a safe motion late is still safe. If a drone strays by more than ``tracking_margin``, the
    team brakes and reports it. If a drone is much further off, as after a respawn, its reference
    restarts from where the drone is.

    Examples:
        >>> guarded = GuardedReference(delay=0.25)
        >>> positions, velocities = [[0.0, 0.0], [3.0, 0.0]], [[0.0, 0.0], [0.0, 0.0]]
        >>> guarded.reset(positions, velocities)
        >>> result = guarded.step(positions, velocities, [[1.0, 0.0], [0.0, 0.0]])
        >>> result.velocities.round(2).tolist()
        [[0.1, 0.0], [0.0, 0.0]]

    Args:
        settings: The limits, margins and weights, as a ``FilterSettings`` or an environment's
            ``Config``. If you leave ``tracking_margin`` unset, it is widened to suit the delay and
            the limits. If you set it too small, you get a warning.
        mode: Use ``"certified"`` to follow a target, and ``"avoid"`` for any other task.
            ``"guard"`` prevents collisions but does not steer round anything.
        delay: How long the drones take to follow a command, which is their lag plus any dead time
            (s). It can be from 0 to 2 s, and may be up to 20% off.
        solver: ``"fast"`` for the compiled solvers, or ``"clarabel"`` for CVXPY models of the same
            problems. It has no effect in ``avoid`` and ``guard``, which have no planner.
        compression: How the safe ellipses around the target are fitted. With ``"shared"``, one node
            that knows every tree fits them. With ``"consensus"``, each drone fits its own, from the
            trees that it senses and those that its neighbours send it. It has no effect in
            ``avoid`` and ``guard``.
        **overrides: Fields of ``FilterSettings`` to change, such as ``dt=0.05``.

    Attributes:
        settings: The settings in force, including the widened ``tracking_margin``. That margin
            grows a little more when you reset with 3D positions.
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
        """Filter one step's accelerations, and advance the reference by ``dt``.

        Args:
            positions: The measured positions, in the shape given to ``reset`` (m). The team brakes
                for as long as one of them is NaN.
            velocities: The measured velocities, in the same shape (m/s).
            accelerations: What the policy asks for, in the same shape (m/s^2). A value out of range
                is clipped, and a NaN or an infinity makes the drone brake.
            target_path: (K, 2), or (W, K, 2) in a batch: the target's position now and after each
                ``dt`` (m). The target is taken to stop at the last point, so one point is a target
                at rest. ``avoid`` and ``guard`` need no path.
            stale: (..., N) true for each drone that lacks a fresh state, its own or a neighbour's.
                Such a drone brakes, and gets no feedback if its state is outside the margin. No
                drone gets feedback from a state that is exactly the previous one.
            movers: The moving obstacles that do not give way, such as people, as rows of x, y, vx,
                vy, radius and optionally the height of the top (m, m/s). In a batch, give one set
                of rows for all worlds, or a set for each. ``avoid`` and ``certified`` steer round
                movers, with no guarantee. ``guard`` refuses them.

        Returns:
            The commands for the drones, as accelerations and as a setpoint, and a report on each.

        Raises:
            InputError: If an argument has a wrong shape, or ``reset`` has not succeeded. The filter
                is left as it was.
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
