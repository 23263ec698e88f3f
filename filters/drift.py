"""Checking that the states given to ``SafetyFilter`` follow from its own earlier answers."""

import warnings
from collections.abc import Callable

import numpy as np

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats, Ints, kernel
from mrope_env.filters.front import StepArguments
from mrope_env.filters.settings import FilterSettings
from mrope_env.filters.state import FilterState

_HARMLESS = 0.05  # share of safety_margin. The guard corrects a smaller error in the next step.


@kernel
def _adopt_if_near(
    given: tuple[Floats, Floats], expected: tuple[Floats, Floats], slack: tuple[float, float]
) -> bool:
    """Overwrite the expected states (W, N, D) with the given ones, if all are within ``slack``."""
    near = True
    for part in range(2):
        for new, old in zip(given[part].flat, expected[part].flat):  # noqa: B905
            near &= bool(abs(new - old) <= slack[part])
    if near:
        for part in range(2):
            for i, new in enumerate(given[part].flat):
                expected[part].flat[i] = new
    return near


class DriftWatch:
    """Takes each given state as the reference, after comparing it with where the last answer leads.

    Attributes:
        on: Whether a state that differs draws a warning. The first warning turns this off.
    """

    def __init__(self, settings: FilterSettings, on: bool) -> None:
        self.on, self._watching = on, on
        harmless, tau = _HARMLESS * settings.safety_margin, settings.backup_time(settings.max_speed)
        self._slack = harmless, harmless / tau  # (m) and (m/s)
        self._jump = max(settings.tracking_margin, settings.safety_margin)  # (m)

    def adopt(
        self, state: FilterState, given: StepArguments, rounding: Callable[[], float]
    ) -> Ints | None:
        """Make the fresh states the reference, and return the flags (W, N), if there are any.

        Args:
            state: The filter's state, whose reference is where the last answers lead.
            given: The step's arguments.
            rounding: Returns how far the positions may have been rounded by their dtype (m).
        """
        (p, v), marked = given[:2], given.stale
        expected = state.reference.positions, state.reference.velocities
        if marked is None and _adopt_if_near((p, v), expected, self._slack):
            state.remember(p, v)
            return None
        marked = np.zeros(p.shape[:2], dtype=bool) if marked is None else marked
        for name, values in (("positions", p), ("velocities", v)):
            if not np.isfinite(values[~marked]).all():
                raise InputError(
                    f"{name} holds a NaN or an infinity. Mark each drone that lacks a fresh state "
                    "with `stale`, and the filter will predict it."
                )
        error = rounding()
        if error > self._slack[0]:  # prefer the predicted positions, within the rounding error
            p = np.clip(expected[0], p - error, p + error)
        off_course, off_speed = (
            np.abs(a - b).max(axis=2) for a, b in zip((p, v), expected, strict=True)
        )
        slipped = self._watching & ~((off_course <= self._slack[0]) & (off_speed <= self._slack[1]))
        trusted = state.follows_on
        # If the whole team repeats its last state and no drone is marked, the caller is asking
        # about that state again, and no sensor has frozen.
        others_moved = ~state.repeats(*given[:2]).all(axis=1, keepdims=True)
        frozen = marked.any(axis=1, keepdims=True) | (others_moved & v.any(axis=2)) | state.frozen
        far = self._watching & (off_course > self._jump)
        verdict = state.judge(*given[:2], marked, slipped & frozen, far)
        fresh = ~verdict.stale
        state.move(verdict.jumped, p, v)
        state.place(fresh, p[fresh], v[fresh])
        if self.on and (unexplained := slipped & fresh & trusted).any():
            self._warn(off_course[unexplained].max(), off_speed[unexplained].max())
        return state.flags_for(verdict)

    def _warn(self, off_course: float, off_speed: float) -> None:
        self.on = False
        warnings.warn(
            f"This state is {off_course:.2g} m and {off_speed:.2g} m/s from where the filter's "
            "last accelerations lead a double integrator, so the guarantee does not hold. For "
            "bodies with lag, delay, drag or noise, use mrope_env.filters.GuardedReference. "
            "After moving drones yourself, call reset with recover=True.",
            stacklevel=4,
        )
