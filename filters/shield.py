"""The shield on plain arrays: the safety filter for a policy that commands four rotors."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from mrope_env.filters import arguments
from mrope_env.filters.batch import BatchFilter
from mrope_env.filters.core.cause import Cause
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Bools, Floats, Ints, kernel
from mrope_env.filters.core.validation import check_choice
from mrope_env.filters.follower import ABSURD
from mrope_env.filters.front import OMITTED, ArrayFilter
from mrope_env.filters.quadrotor.airframe import CRAZYFLIES, MAX_TILT, Airframe, Craft, Errors
from mrope_env.filters.quadrotor.body import (
    Model,
    Quadrotors,
    advance,
    blend,
    body_of,
    empty_quadrotors,
    four,
    put_body,
)
from mrope_env.filters.quadrotor.margin import budget_of
from mrope_env.filters.settings import FilterSettings, Limits
from mrope_env.filters.shielded_batch import ShieldedBatch
from mrope_env.filters.state import FilterState

_SLIP = 0.005  # (m or m/s) by which a state that repeats the last may miss the model's prediction
_PROPELLERS = 1.71  # the radius of an X-frame whose propellers touch each other, over its arm


class ShieldSettings(FilterSettings):
    """The filter's settings, and how wrong the shield's model and its sensors may be."""

    max_tilt: float = Field(MAX_TILT, ge=0.3, le=MAX_TILT)
    """How far from upright a command may take a drone (rad)."""
    mass_error: float = Field(0.05, ge=0.0, le=0.5)
    """By what share the true mass, or the rotors' strength, may differ from the airframe's."""
    disturbance: float = Field(0.0, ge=0.0, le=10.0)
    """Largest acceleration that the model leaves out, such as a gust's (m/s^2)."""
    position_noise: float = Field(0.0, ge=0.0, le=1.0)
    """Standard deviation of measured positions, on each axis (m)."""
    velocity_noise: float = Field(0.0, ge=0.0, le=1.0)
    """The same of velocities (m/s)."""
    attitude_noise: float = Field(0.0, ge=0.0, le=1.0)
    """The same of attitudes (rad)."""
    rate_noise: float = Field(0.0, ge=0.0, le=10.0)
    """The same of body rates (rad/s)."""


@dataclass(frozen=True)
class ShieldResult:
    """One step's answer. The arrays have the leading axes of the positions.

    Attributes:
        thrusts: (..., N, 4) what to command for the next ``dt`` (N).
        intervention: (..., N) size of the change to each command, over half of ``max_thrust``. It
            is zero for a command that has passed untouched.
        status: (..., N) ``FilterStatus`` flags; zero when there is nothing to report.
        deviations: (..., N) each body's distance from its reference (m).
        cause: (..., N) why each command was changed, such as ``"guard: drone 2"``.
    """

    thrusts: Floats
    intervention: Floats
    status: Ints
    deviations: Floats
    cause: Cause = field(default_factory=Cause, kw_only=True)


@kernel
def _predict(drones: Quadrotors, commands: Floats, model: Model) -> None:
    """Move every drone on by one step of its commanded thrusts (W, N, 4)."""
    for world in range(commands.shape[0]):
        for drone in range(commands.shape[1]):
            sent, given = four(commands[world], drone), four(drones.thrusts[world], drone)
            body = advance(body_of(drones, world, drone, model), sent, model, 1.0, (0.0, 0.0, 0.0))
            put_body(drones, world, drone, body, blend(sent, model.left[0], given))


def _unit_attitudes(attitudes: Floats, known: Bools | bool) -> Floats:
    """Return quaternions (W, N, 4) of unit length, and refuse a known one that is far from it."""
    lengths = np.where(known, np.hypot.reduce(attitudes, axis=2), 1.0)
    if np.abs(lengths - 1.0).max() > 0.1:
        raise InputError(
            "attitudes must be unit quaternions x, y, z, w, and one has a length of "
            f"{lengths.flat[np.abs(lengths - 1.0).argmax()]:.3g}. A level drone's is [0, 0, 0, 1]."
        )
    return attitudes / lengths[..., None]


class Shield(ArrayFilter):
    """Turns any rotor thrusts into safe ones, for one team (N, ...) or a batch (W, N, ...).

    A guarded reference follows each body. A command passes untouched if, in the model, a backup
    controller can afterwards stop the body without leaving its margin around that reference.
    Otherwise it is blended with that controller's command, or replaced by it.

    Example:
        >>> shield = Shield("2.1+", dt=0.02, floor=0.0)
        >>> state = [[0.0, 0.0, 1.0]], [[0.0, 0.0, 0.0]], [[0.0, 0.0, 0.0, 1.0]], [[0.0, 0.0, 0.0]]
        >>> shield.reset(*state)
        >>> shield.step(*state, [[0.08, 0.08, 0.08, 0.08]]).thrusts.tolist()
        [[0.08, 0.08, 0.08, 0.08]]

    Args:
        airframe: An ``Airframe``, or ``"2.1+"`` or ``"brushless"`` for those Crazyflies.
        dt: The control period (s), at most 0.05.
        mode: How the reference is filtered: ``"avoid"`` or ``"guard"``.
        **overrides: Fields of ``FilterSettings``, and ``max_tilt`` (rad). Also how wrong the model
            may be: ``mass_error`` (a share, 0.05 by default), ``disturbance`` (m/s^2), and the
            standard deviations ``position_noise``, ``velocity_noise``, ``attitude_noise`` and
            ``rate_noise``.

    Attributes:
        settings: Those in force, with the ``tracking_margin`` that follows from all of the above.
    """

    def __init__(
        self, airframe: Airframe | str, dt: float = 0.02, *, mode: str = "avoid", **overrides: Any
    ) -> None:
        if not isinstance(airframe, Airframe):
            check_choice("airframe", airframe, CRAZYFLIES)
            airframe = CRAZYFLIES[airframe]
        check_choice("mode for a shield", mode, ("avoid", "guard"))
        span = _PROPELLERS * float(np.hypot(*airframe.rotors.T).max())
        settings = ShieldSettings(**{"dt": dt, "drone_radius": max(span, 0.1)} | overrides)
        errors = Errors(*(getattr(settings, name) for name in Errors._fields))
        self.airframe, self._craft = airframe, Craft(airframe, errors, False, settings.max_tilt)
        limits = settings.dt, settings.max_speed, settings.max_acceleration
        budget = budget_of(airframe, errors, *limits)
        settings = settings.with_margin(budget.margin)
        budget.tube_within(settings.tracking_margin)  # which refuses one that is too narrow
        super().__init__(settings, mode, "fast", "shared", 0.0)

    def _make_batch(self, settings: FilterSettings, limits: Limits, shape: Any) -> BatchFilter:
        return ShieldedBatch(self._craft, empty_quadrotors(shape), settings, limits, self.mode)

    def _checked_shape(self, positions: ArrayLike) -> tuple[int, ...]:
        shape = arguments.team_shape(positions)
        if shape[-1] != 3:
            raise InputError(
                f"A quadrotor flies in 3D, so positions needs x, y and z; got {shape}."
            )
        return shape

    def reset(  # type: ignore[override]
        self,
        positions: ArrayLike,
        velocities: ArrayLike,
        attitudes: ArrayLike,
        body_rates: ArrayLike,
        trees: Any = OMITTED,
        *,
        thrusts: ArrayLike | None = None,
        polygons: Any = None,
        radii: ArrayLike | None = None,
        worlds: ArrayLike | None = None,
        recover: bool = False,
    ) -> None:
        """Start an episode. Obstacles, radii and ``worlds`` are as for ``SafetyFilter.reset``.

        Args:
            positions: (N, 3) or (W, N, 3) (m), with z up. A drone on the floor is lifted off it.
            velocities: In the world's frame (m/s).
            attitudes: Quaternions x, y, z, w, from the body to the world.
            body_rates: About the body's own axes (rad/s).
            trees: Rows of x, y and radius, each optionally followed by a bottom and a top (m).
            thrusts: What the rotors give now (N). By default, they hover.
            polygons: Outlines or lines.
            radii: (N,) each drone's own (m).
            worlds: The worlds to reset, while the others go on.
            recover: Accept an unsafe start. The controller then flies those drones, and they
                report ``INVARIANT_BROKEN``, until they are upright and have room.

        Raises:
            UnsafeStartError: If a drone starts too near something, too fast, or too tilted.
        """
        if worlds is not None:
            self._running("resetting some worlds")
        shape = self._checked_shape(positions) if worlds is None else self._shape
        chosen, of_four = arguments.as_worlds(worlds, (1, *shape)[-3]), (*shape[:-1], 4)
        q = arguments.as_start("attitudes", attitudes, of_four, chosen)
        omega = arguments.as_start("body_rates", body_rates, shape, chosen)
        rotors = self.airframe.gravity * self.airframe.shares
        if thrusts is not None:
            rotors = arguments.as_start("thrusts", thrusts, of_four, chosen)
        rest = _unit_attitudes(q, True), omega, rotors.clip(0.0, self.airframe.max_thrust)

        def place(batch: Any, p: Floats, v: Floats) -> None:
            for array, rows in zip(batch.quadrotors, (p, v, *rest), strict=True):
                array[chosen] = rows

        which = None if worlds is None else chosen
        self._reset(positions, velocities, trees, None, polygons, radii, which, recover, place)

    def step(
        self,
        positions: ArrayLike,
        velocities: ArrayLike,
        attitudes: ArrayLike,
        body_rates: ArrayLike,
        thrusts: ArrayLike,
        *,
        stale: ArrayLike | None = None,
        movers: Any = None,
    ) -> ShieldResult:
        """Filter one step's commands. The rotors are estimated from the results, so send those.

        Args:
            positions: As measured, like the next three, in the shapes given to ``reset``.
            velocities: (m/s).
            attitudes: Quaternions x, y, z, w.
            body_rates: (rad/s).
            thrusts: (..., N, 4) what the policy asks of each rotor (N). Any value is survived.
            stale: (..., N) true for a drone that lacks a fresh state. It brakes, and is flown on
                the model's prediction. So is one whose state is not finite.
            movers: As for ``SafetyFilter.step``.
        """
        state, shape = self._running("step"), self._shape
        state.require_start()
        batch, of_four = state.batch, (*shape[:-1], 4)
        assert isinstance(batch, ShieldedBatch)
        measured = [
            arguments.as_batch("positions", positions, shape),
            arguments.as_batch("velocities", velocities, shape),
            arguments.as_batch("attitudes", attitudes, of_four),
            arguments.as_batch("body_rates", body_rates, shape),
        ]
        commands = arguments.as_batch("thrusts", thrusts, of_four)
        marked = ~(np.abs(np.concatenate(measured, axis=2)).max(axis=2) < ABSURD)
        if stale is not None:
            marked |= arguments.as_stale(stale, shape)
        measured[2] = _unit_attitudes(measured[2], ~marked)
        sighted = None if movers is None else self._read_movers(movers, len(commands))
        if getattr(positions, "dtype", None) != np.float64:
            self._check_precision("positions", positions)
        flags, deviations = _adopt(state, batch.quadrotors, measured, marked)
        state.step(commands, flags, batch.quadrotors.positions, movers=sighted)
        _predict(batch.quadrotors, batch.commands, batch.plan.model)
        return ShieldResult(
            thrusts=batch.commands.reshape(of_four).copy(),
            deviations=deviations.reshape(shape[:-1]),
            **self._results(state),
        )


def _adopt(
    state: FilterState, drones: Quadrotors, measured: list[Floats], marked: Bools
) -> tuple[Ints, Floats]:
    """Put the fresh states over the predicted ones. Returns the flags and the deviations (W, N).

    A body that is further from its reference than an obstacle has to be has jumped, and its
    reference starts again from it. If it is over the speed limit, that reference is at rest.
    """
    (p, v), limits = measured[:2], state.batch.limits
    with np.errstate(invalid="ignore", over="ignore"):
        off = np.abs([p - drones.positions, v - drones.velocities]).max(axis=(0, 3)) > _SLIP
        apart = np.linalg.norm(p - state.reference.positions, axis=2)
    verdict = state.judge(p, v, marked, off, apart > limits.obstacle_gap + state.batch.space.excess)
    for array, rows in zip(drones, measured, strict=False):
        np.copyto(array, rows, where=~verdict.stale[..., None])
    deviations = np.linalg.norm(drones.positions - state.reference.positions, axis=2)
    if verdict.jumped.any():
        thrown = np.abs(v).max(axis=2, keepdims=True) > limits.max_speed
        state.move(verdict.jumped, p, np.where(thrown, 0.0, v))
    return state.flags_for(verdict), deviations
