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

_SLIP = 0.005  # (m or m/s) a repeated state is stale if it is further than this from the prediction
_PROPELLERS = 1.71  # the radius of an X-frame whose propellers touch each other, in arm lengths


class ShieldSettings(FilterSettings):
    """The filter's settings, and how wrong the shield's model and its sensors may be."""

    max_tilt: float = Field(MAX_TILT, ge=0.3, le=MAX_TILT)
    """How far from upright a command may take a drone (rad)."""
    mass_error: float = Field(0.05, ge=0.0, le=0.5)
    """Fraction by which the true mass, or the rotors' strength, may differ from the airframe's."""
    disturbance: float = Field(0.0, ge=0.0, le=10.0)
    """Largest acceleration that the model leaves out, such as a gust's (m/s^2)."""
    position_noise: float = Field(0.0, ge=0.0, le=1.0)
    """Standard deviation of measured positions, on each axis (m)."""
    velocity_noise: float = Field(0.0, ge=0.0, le=1.0)
    """Standard deviation of measured velocities, on each axis (m/s)."""
    attitude_noise: float = Field(0.0, ge=0.0, le=1.0)
    """Standard deviation of measured attitudes, about each axis (rad)."""
    rate_noise: float = Field(0.0, ge=0.0, le=10.0)
    """Standard deviation of measured body rates, about each axis (rad/s)."""


@dataclass(frozen=True)
class ShieldResult:
    """What ``Shield.step`` returns. In a batch, each array has a leading axis of W worlds.

    Attributes:
        thrusts: (..., N, 4) the safe thrust of each rotor, to be commanded for the next ``dt`` (N).
        intervention: (..., N) the Euclidean norm of the change to each drone's four thrusts,
            divided by half of ``max_thrust``. It is zero for a command that passed untouched.
            Clipping a thrust to its range does not count as a change.
        status: (..., N) each drone's ``FilterStatus`` flags, or zero if there is nothing to report.
        deviations: (..., N) the distance from each body to its reference (m).
        cause: (..., N) why each command was changed. For example, ``str(cause[0])`` may be
            ``"guard: drone 2"``.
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
    """Normalise quaternions (W, N, 4). Refuse a ``known`` one whose length is far from 1."""
    lengths = np.where(known, np.hypot.reduce(attitudes, axis=2), 1.0)
    if np.abs(lengths - 1.0).max() > 0.1:
        raise InputError(
            "attitudes must be unit quaternions x, y, z, w, and one has a length of "
            f"{lengths.flat[np.abs(lengths - 1.0).argmax()]:.3g}. A level drone's is [0, 0, 0, 1]."
        )
    return attitudes / lengths[..., None]


class Shield(ArrayFilter):
    """Turns any rotor thrusts into safe ones, for one team of N drones or a batch of W teams.

    Each drone has a reference: an ideal point that follows its body, and that the guard keeps clear
    of everything. A command passes untouched if, in the shield's model, a backup controller can
    afterwards stop the body without leaving the margin around that reference. Otherwise the command
    is blended with the controller's command, or replaced by it.

    The margin, ``tracking_margin``, is derived from the airframe, the limits and the errors that
    you state. It is checked in the model at each step, and is not proved.

    Examples:
        >>> shield = Shield("2.1+", dt=0.02, floor=0.0)
        >>> state = [[0.0, 0.0, 1.0]], [[0.0, 0.0, 0.0]], [[0.0, 0.0, 0.0, 1.0]], [[0.0, 0.0, 0.0]]
        >>> shield.reset(*state)
        >>> shield.step(*state, [[0.08, 0.08, 0.08, 0.08]]).thrusts.tolist()
        [[0.08, 0.08, 0.08, 0.08]]

    Args:
        airframe: The drones' ``Airframe``, or ``"2.1+"`` or ``"brushless"`` for those Crazyflies.
        dt: The control period (s), at most 0.05.
        mode: How the reference is filtered. ``"avoid"`` steers it round whatever blocks it, and
            ``"guard"`` only keeps it clear.
        **overrides: Any field of ``FilterSettings``, and the keywords below. Unless you set
            ``drone_radius``, it is 1.71 times the longest arm, and at least 0.1 m.

    Keyword Args:
        max_tilt (float): How far from upright a command may take a drone (rad), from 0.3 to the
            default of pi/4.
        mass_error (float): The fraction by which the true mass, or the rotors' strength, may
            differ from the airframe's. The default is 0.05.
        disturbance (float): The largest acceleration that the model leaves out, such as that of a
            gust, ground effect or downwash (m/s^2). It and the four kinds of noise default to 0.
        position_noise (float): The standard deviation of measured positions, on each axis (m).
        velocity_noise (float): The standard deviation of measured velocities, on each axis (m/s).
        attitude_noise (float): The standard deviation of measured attitudes, about each axis (rad).
        rate_noise (float): The standard deviation of measured body rates, about each axis (rad/s).

    Attributes:
        airframe: The ``Airframe`` in use.
        settings: The settings in force, including the derived ``tracking_margin``.

    Raises:
        InputError: If the airframe is too weak to fly at the limits, if ``dt`` is over 0.05 s, if
            the noise would saturate the rotors, if the margin would have to be over 1 m, or if a
            given ``tracking_margin`` leaves no room to brake.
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
        budget.tube_within(settings.tracking_margin)  # raises if the margin is too narrow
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
        """Start an episode, in every world or in some.

        In a batch, ``trees``, ``polygons`` and ``radii`` are each either shared or listed world by
        world. With ``worlds`` or ``recover``, those that you leave out stay as they were.

        Args:
            positions: (N, 3) or (W, N, 3) positions, with z up (m). A drone that starts on the
                floor is lifted off it.
            velocities: (..., N, 3) velocities in the world's frame (m/s).
            attitudes: (..., N, 4) unit quaternions x, y, z, w, from the body's frame to the
                world's. A level drone has ``[0, 0, 0, 1]``.
            body_rates: (..., N, 3) angular velocities about the body's own axes (rad/s).
            trees: Upright cylinders, as rows of x, y and radius. A row may go on with the heights
                of the bottom and the top (m).
            thrusts: (..., N, 4) the thrust that each rotor gives now (N). The default is the thrust
                of a hover.
            polygons: Outlines or lines, each as rows of x and y (m). To give one heights, pass a
                dict with ``corners``, and ``bottom`` or ``top`` or both.
            radii: (N,) each drone's own radius, in place of ``drone_radius`` (m).
            worlds: The numbers, or a mask, of the worlds to reset while the others go on. The
                arrays then have one row for each of those worlds, or else cover the whole batch.
            recover: Whether to accept an unsafe start. The backup controller then flies the unsafe
                drones, which report ``INVARIANT_BROKEN`` until they are upright and have room.

        Raises:
            UnsafeStartError: If a drone starts too near something, too fast or too tilted, and
                ``recover`` is false.
            InputError: If an array has the wrong shape, or an attitude is not a unit quaternion.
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
        """Filter one step's commands.

        Always send the returned thrusts to the rotors. The shield does not measure the rotors: it
        estimates their thrust from the commands that it has returned.

        Args:
            positions: (..., N, 3) measured positions, in the shape given to ``reset`` (m).
            velocities: (..., N, 3) measured velocities in the world's frame (m/s).
            attitudes: (..., N, 4) measured attitudes, as unit quaternions x, y, z, w.
            body_rates: (..., N, 3) measured angular velocities about the body's axes (rad/s).
            thrusts: (..., N, 4) the thrust that the policy asks of each rotor (N). A value out of
                range is clipped, and a value that is not finite makes that drone brake.
            stale: (..., N) true for each drone that lacks a fresh state. Such a drone brakes, and
                the model's prediction stands in for its state. A drone whose state is not finite
                counts as stale too.
            movers: Moving obstacles, as rows of x, y, vx, vy, radius and optionally a top, in
                metres and m/s. Only ``"avoid"`` mode accepts them, and it evades them with no
                guarantee.

        Returns:
            The safe thrusts, with each drone's status and the cause of any change.

        Raises:
            InputError: If ``reset`` has not succeeded, if an array has the wrong shape, or if an
                attitude is not a unit quaternion.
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
    """Replace the predicted states by the measured ones, except where those are stale.

    A body has jumped if it is further from its reference than the gap to an obstacle. Its reference
    then starts again from the body, and is at rest if the body is over the speed limit.

    Returns:
        Each drone's flags (W, N), and its deviation (W, N) (m).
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
