"""Checking eight plans at once, by flying them in the model.

A plan is one step of given thrusts, while the reference flies a given input. From there on the
reference flies its backup input, and the controller follows it. A plan passes if the body stays in
an envelope until it has settled. Lanes never affect each other's verdict.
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
_OFFSET, _VELOCITY, _ATTITUDE, _OMEGA, _ROTORS, _THRUSTS, _REFERENCE, _INPUT, VERDICT = range(9)
_NO_PUSH = (0.0, 0.0, 0.0)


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
    stride: int  # steps between two tests of that
    strict: Envelope  # for a new plan
    loose: Envelope  # for the plan that passed at the last step, which model error has moved


def empty_pack() -> Floats:
    """Allocate scratch for eight plans."""
    return lane_array(VERDICT + 1, 4, np.float32)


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
def unrest(body: Body, p: Vec, v: Vec, plan: Plan) -> Lanes:
    """Return the sum of the chains' Lyapunov functions. Under 1, the body has settled."""
    (x, y, z), g, offset = body_axes(body.q), plan.model.gravity, sub(body.p, p)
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
def _room(body: Body, p: Vec, envelope: Envelope) -> Lanes:
    """Return a number that is positive inside the envelope."""
    offset = sub(body.p, p)
    near = envelope.radius**2 - dot(offset, offset)
    tilting = envelope.tilt_rate**2 - dot(body.omega[:2], body.omega[:2])
    calm = min(tilting, envelope.yaw_rate - abs(body.omega[2]))
    return min(min(body_axes(body.q)[2][2] - envelope.upright, calm), near)


@kernel
def check_plans(pack: Floats, count: int, plan: Plan, envelope: Envelope) -> None:
    """Fly the plans in the first ``count`` lanes, and set the verdict to 1 where one passes."""
    rotors, thrusts, dt = _row(pack, _ROTORS), _row(pack, _THRUSTS), plan.model.dt
    motion = _row(pack, _OFFSET)[:3], _row(pack, _VELOCITY)[:3], _row(pack, _ATTITUDE)
    body = Body(*motion, _row(pack, _OMEGA)[:3], rotors[3], rotors[:3])
    v, u, passed = _row(pack, _REFERENCE)[:3], _row(pack, _INPUT)[:3], spread(0.0, pack)
    for lane in range(pack.shape[2]):
        pack[VERDICT, 0, lane] = lane < count
    p, undecided = (passed, passed, passed), load(pack, VERDICT, 0)
    for _ in range(0, plan.horizon, plan.stride):
        for _ in range(plan.stride):
            body = advance(body, thrusts, plan.model, 1.0, _NO_PUSH)
            p, v = along(p, dt, along(v, 0.5 * dt, u)), along(v, dt, u)
            undecided = where_positive(_room(body, p, envelope), undecided, 0.0)
            command = aim(body, pull(body, p, v, plan.gains), plan.model, plan.gains)
            thrusts, u = rate_loop(body, command, plan.model, plan.gains), scale(-1.0 / plan.tau, v)
        settled = where_positive(1.0 - unrest(body, p, v, plan), undecided, 0.0)
        passed, undecided = passed + settled, undecided - settled
        if not any_positive(undecided):
            break
    store(pack, VERDICT, 0, passed)
