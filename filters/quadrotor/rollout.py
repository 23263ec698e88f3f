"""Checking eight plans at once, by flying them in the model.

A plan is one step of given thrusts, while the reference flies a given input. From there on the
reference flies its backup input, and the controller follows it. A plan passes if the body stays in
an envelope until it has settled.

Each plan occupies one SIMD lane of an array called the pack. Most plans that fail do so early, so a
lane takes its next plan as soon as it has a verdict. Lanes never affect each other.
"""

from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.jit import Floats, inner, kernel
from mrope_env.filters.core.lanes import (
    Lanes,
    any_positive,
    fma,
    lane_array,
    load,
    spread,
    store,
    where_positive,
)
from mrope_env.filters.core.vectors import Vec, along, dot, scale, sub
from mrope_env.filters.quadrotor.body import Body, Four, Model, advance, body_axes
from mrope_env.filters.quadrotor.controller import Gains, aim, pull, rate_loop

# The rows of a pack. The body's position is counted from its reference, so float32 is enough.
_OFFSET, _VELOCITY, _ATTITUDE, _OMEGA, _ROTORS, _THRUSTS, _REFERENCE, _INPUT = range(8)
_ENVELOPE, _PROGRESS = 8, 9
_STEPS_LEFT, _VERDICT = 0, 1  # the columns of the _PROGRESS row
PASSED, UNDECIDED, FAILED = 1.0, 0.0, -1.0
_ORIGIN = _NO_PUSH = (0.0, 0.0, 0.0)


class Envelope(NamedTuple):
    """Where a plan must stay."""

    radius: float  # (m) around the reference
    upright: float  # the least cosine of the tilt
    tilt_rate: float  # (rad/s)
    yaw_rate: float  # (rad/s)


class Ellipsoid(NamedTuple):
    """The states x of one chain with |R (x - m v)|^2 <= 1, where v is the reference's velocity."""

    factor: tuple[tuple[float, ...], ...]  # the rows of R, which is upper triangular
    braking: tuple[float, ...]  # m


class Plan(NamedTuple):
    """All that the backup plan and its check need."""

    model: Model
    gains: Gains
    tau: float  # (s) of the backup input
    level: Ellipsoid
    vertical: Ellipsoid
    yaw: Ellipsoid
    horizon: int  # steps within which a plan must settle
    stride: int  # steps between two tests of whether it has settled
    strict: Envelope  # for a new plan
    loose: Envelope  # for the rest of the last step's plan, which model error may have shifted


def empty_pack() -> Floats:
    """Allocate scratch for eight plans."""
    return lane_array(_PROGRESS + 1, 4, np.float32)


@inner
def _put(pack: Floats, row: int, lane: int, a: Vec) -> None:
    for column in range(len(a)):
        pack[row, column, lane] = a[column]


@inner
def put_plan(pack: Floats, lane: int, body: Body, thrusts: Four, p: Vec, v: Vec, u: Vec) -> None:
    """Write one plan: a body and its first thrusts (N), and its reference with its first input."""
    _put(pack, _OFFSET, lane, sub(body.p, p))
    _put(pack, _VELOCITY, lane, body.v)
    _put(pack, _ATTITUDE, lane, body.q)
    _put(pack, _OMEGA, lane, body.omega)
    _put(pack, _ROTORS, lane, (body.spin[0], body.spin[1], body.spin[2], body.lift))
    _put(pack, _THRUSTS, lane, thrusts)
    _put(pack, _REFERENCE, lane, v)
    _put(pack, _INPUT, lane, u)


@inner
def open_lane(pack: Floats, lane: int, envelope: Envelope, steps: int) -> None:
    """Start the check of a lane's plan, which must settle within ``steps`` steps."""
    _put(pack, _ENVELOPE, lane, envelope[:])
    _put(pack, _PROGRESS, lane, (float(steps), UNDECIDED))


@inner
def take_verdict(pack: Floats, lane: int) -> float:
    """Return and clear a lane's verdict. It is ``UNDECIDED`` for a running or an idle lane."""
    verdict = pack[_PROGRESS, _VERDICT, lane]
    pack[_PROGRESS, _VERDICT, lane] = UNDECIDED
    return verdict


@inner
def _store(pack: Floats, row: int, a: Vec) -> None:
    for column in range(len(a)):
        store(pack, row, column, a[column])


@inner
def _row(pack: Floats, row: int) -> Four:
    return load(pack, row, 0), load(pack, row, 1), load(pack, row, 2), load(pack, row, 3)


@inner
def _size(x: Vec, v: Lanes, shape: Ellipsoid) -> Lanes:
    """Return |R (x - m v)|^2."""
    total = 0.0 * v
    for i in range(len(x)):
        entry = 0.0 * v
        for j in range(i, len(x)):
            entry = fma(shape.factor[i][j], fma(-shape.braking[j], v, x[j]), entry)
        total = fma(entry, entry, total)
    return total


@inner
def unrest(body: Body, v: Vec, plan: Plan) -> Lanes:
    """Return the sum of the chains' Lyapunov functions. Under 1, the body has settled."""
    (x, y, z), g, offset = body_axes(body.q), plan.model.gravity, body.p
    a = scale(body.lift, z)
    jerk = along(scale(g * body.omega[1], x), -g * body.omega[0], y)
    snap = along(scale(g * body.spin[1], x), -g * body.spin[0], y)
    return (
        _size((offset[0], body.v[0], a[0], jerk[0], snap[0]), v[0], plan.level)
        + _size((offset[1], body.v[1], a[1], jerk[1], snap[1]), v[1], plan.level)
        + _size((offset[2], body.v[2], a[2] - g), v[2], plan.vertical)
        + _size((body.omega[2], body.spin[2]), v[2], plan.yaw)
    )


@inner
def _room(body: Body, envelope: Envelope) -> Lanes:
    """Return a number that is positive inside the envelope."""
    near = envelope.radius * envelope.radius - dot(body.p, body.p)
    tilting = envelope.tilt_rate * envelope.tilt_rate - dot(body.omega[:2], body.omega[:2])
    calm = min(tilting, envelope.yaw_rate - abs(body.omega[2]))
    return min(min(body_axes(body.q)[2][2] - envelope.upright, calm), near)


@kernel
def check_plans(pack: Floats, plan: Plan) -> bool:
    """Fly the open lanes on until one has a verdict. Returns False if none was open."""
    steps_left, dt = load(pack, _PROGRESS, _STEPS_LEFT), plan.model.dt
    if not any_positive(steps_left):
        return False
    motion = _row(pack, _OFFSET)[:3], _row(pack, _VELOCITY)[:3], _row(pack, _ATTITUDE)
    rotors, thrusts, verdict = _row(pack, _ROTORS), _row(pack, _THRUSTS), spread(UNDECIDED, pack)
    body = Body(*motion, _row(pack, _OMEGA)[:3], rotors[3], rotors[:3])
    v, u, envelope = (
        _row(pack, _REFERENCE)[:3],
        _row(pack, _INPUT)[:3],
        Envelope(*_row(pack, _ENVELOPE)),
    )
    while not any_positive(abs(verdict)):
        is_open, inside = steps_left, spread(1.0, pack)
        for _ in range(plan.stride):
            body = advance(body, thrusts, plan.model, 1.0, _NO_PUSH)
            offset, v = along(body.p, -dt, along(v, 0.5 * dt, u)), along(v, dt, u)
            body = Body(offset, *body[1:])
            inside = where_positive(_room(body, envelope), inside, 0.0)
            command = aim(body, pull(body, _ORIGIN, v, plan.gains), plan.model, plan.gains)
            thrusts, u = rate_loop(body, command, plan.model, plan.gains), scale(-1.0 / plan.tau, v)
        steps_left = max(steps_left - plan.stride, 0.0)
        unsettled = where_positive(steps_left, UNDECIDED, FAILED)
        verdict = where_positive(1.0 - unrest(body, v, plan), PASSED, unsettled)
        verdict = where_positive(is_open, where_positive(inside, verdict, FAILED), UNDECIDED)
    _store(pack, _OFFSET, body.p)
    _store(pack, _VELOCITY, body.v)
    _store(pack, _ATTITUDE, body.q)
    _store(pack, _OMEGA, body.omega)
    _store(pack, _ROTORS, (body.spin[0], body.spin[1], body.spin[2], body.lift))
    _store(pack, _THRUSTS, thrusts)
    _store(pack, _REFERENCE, v)
    _store(pack, _INPUT, u)
    _store(pack, _PROGRESS, (where_positive(abs(verdict), 0.0, steps_left), verdict))
    return True
