"""The quadrotor's equations of motion, for one body or for eight in lanes.

    p' = v        v' = lift b - g e_z - drag v + push
    q' = q (omega, 0) / 2        omega' = spin - J^-1 (omega x J omega)

b is the body's z axis, and J its inertia. The lift is the total thrust over the mass (m/s^2), and
the spin is J^-1 times the rotors' torque (rad/s^2). Both are linear in the four thrusts, and follow
their commands with the rotors' first-order lag. The push is any acceleration from outside (m/s^2).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.lanes import fma
from mrope_env.filters.core.vectors import Vec, add, along, dot, put, scale, sub, times, within
from mrope_env.filters.quadrotor.airframe import Airframe

Four = tuple[Any, ...]  # one entry for each rotor, or a quaternion, or a lift and three body rates
_FASTEST_TURN = 100.0  # (rad/s) as in PyBullet. It keeps a body that tumbles for long finite.


class Quadrotors(NamedTuple):
    """The states of N drones in each of W worlds."""

    positions: Floats  # (W, N, 3) (m)
    velocities: Floats  # (W, N, 3) (m/s)
    attitudes: Floats  # (W, N, 4) unit quaternions x, y, z, w, from the body to the world
    body_rates: Floats  # (W, N, 3) about the body's axes (rad/s)
    thrusts: Floats  # (W, N, 4) what the rotors give now (N)


def empty_quadrotors(shape: tuple[int, ...]) -> Quadrotors:
    """Allocate for (W, N) drones."""
    return Quadrotors(*(np.zeros((*shape, size)) for size in (3, 3, 4, 3, 4)))


def body_rates(attitudes: Floats, angular_velocities: Floats) -> Floats:
    """Rotate angular velocities (N, 3) from the world's frame into each body's frame (rad/s)."""
    from scipy.spatial.transform import Rotation  # SciPy is slow to import

    return Rotation.from_quat(attitudes).apply(angular_velocities, inverse=True)


class Body(NamedTuple):
    """One drone's state, in SI units."""

    p: Vec
    v: Vec
    q: Four
    omega: Vec
    lift: float
    spin: Vec


class Model(NamedTuple):
    """An airframe's constants, for steps of one length."""

    dt: float  # (s)
    gravity: float  # (m/s^2)
    drag: float  # (1/s)
    effects: tuple[Four, ...]  # the rows of ``Airframe.effects``
    coupling: Vec  # (J_z - J_y) / J_x, and so on in turn
    # The fraction of a rotor's error, its thrust less its command, that remains in a step: at the
    # end, on average, and on an average that is weighted towards the start as in a double integral.
    left: tuple[float, float, float]


def model_of(frame: Airframe, dt: float) -> Model:
    """Return the constants for steps of ``dt`` (s)."""
    (x, y, z), lags = frame.inertia, frame.rotor_lag / dt
    at_end = math.exp(-1.0 / lags) if lags else 0.0
    mean = lags * (1.0 - at_end)
    return Model(
        dt=dt,
        gravity=frame.gravity,
        drag=frame.drag / frame.mass,
        effects=tuple(map(tuple, frame.effects.tolist())),
        coupling=((z - y) / x, (x - z) / y, (y - x) / z),
        left=(at_end, mean, 2.0 * lags * (1.0 - mean)),
    )


@inner
def four(rows: Floats, i: int) -> Four:
    """Read row i of (N, 4)."""
    return rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3]


@inner
def put_four(rows: Floats, i: int, a: Four) -> None:
    """Write row i of (N, 4)."""
    rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3] = a


@inner
def blend(a: Four, share: float, b: Four) -> Four:
    """Return a + share (b - a)."""
    return along(a[:2], share, sub(b[:2], a[:2])) + along(a[2:], share, sub(b[2:], a[2:]))


@inner
def _dot4(a: Four, b: Four) -> float:
    return dot(a[:2], b[:2]) + dot(a[2:], b[2:])


@inner
def effect_of(thrusts: Four, model: Model) -> tuple[float, Vec]:
    """Return the lift (m/s^2) and the spin (rad/s^2) of four thrusts (N)."""
    lift, x, y, z = model.effects
    return _dot4(lift, thrusts), (_dot4(x, thrusts), _dot4(y, thrusts), _dot4(z, thrusts))


@inner
def body_axes(q: Four) -> tuple[Vec, Vec, Vec]:
    """Return the body's x, y and z axes in the world's frame."""
    x, y, z, w = q
    return (
        (1 - 2 * (y * y + z * z), 2 * (x * y + z * w), 2 * (x * z - y * w)),
        (2 * (x * y - z * w), 1 - 2 * (x * x + z * z), 2 * (y * z + x * w)),
        (2 * (x * z + y * w), 2 * (y * z - x * w), 1 - 2 * (x * x + y * y)),
    )


@inner
def rotated(q: Four, angles: Vec) -> Four:
    """Return an attitude after a turn about the body's axes (rad), exact to the fourth order."""
    (x, y, z, w), (a, b, c) = q, scale(fma(dot(angles, angles), 1.0 / 24.0, 0.5), angles)
    axis = add(
        (x, y, z),
        (dot((w, -z, y), (a, b, c)), dot((z, w, -x), (a, b, c)), dot((-y, x, w), (a, b, c))),
    )
    real = w - dot((x, y, z), (a, b, c))
    size = 1.0 / math.sqrt(fma(real, real, dot(axis, axis)))
    return size * axis[0], size * axis[1], size * axis[2], size * real


@inner
def gyroscopic(omega: Vec, model: Model) -> Vec:
    """Return J^-1 (omega x J omega) (rad/s^2)."""
    return times(model.coupling, (omega[1] * omega[2], omega[2] * omega[0], omega[0] * omega[1]))


@inner
def acceleration_of(lift: float, b: Vec, v: Vec, model: Model) -> Vec:
    """Return lift b - g e_z - drag v (m/s^2)."""
    x, y, z = along(scale(lift, b), -model.drag, v)
    return x, y, z - model.gravity


@inner
def advance(body: Body, thrusts: Four, model: Model, lightness: float, push: Vec) -> Body:
    """Return the state after one step of commanded thrusts (N), by the midpoint rule.

    Args:
        body: The state now.
        thrusts: The commands, which are held through the step.
        model: The airframe and the step.
        lightness: The model's mass divided by the true mass.
        push: An acceleration from outside (m/s^2).
    """
    h, (at_end, mean, early) = model.dt, model.left
    lift, spin = effect_of(thrusts, model)
    lift_error, spin_error = body.lift - lift, sub(body.spin, spin)
    turning = sub(along(spin, early, spin_error), gyroscopic(body.omega, model))
    midway = along(body.omega, 0.5 * h, turning)
    omega = along(body.omega, h, sub(along(spin, mean, spin_error), gyroscopic(midway, model)))
    q = rotated(body.q, scale(h, midway))
    b = scale(0.5, add(body_axes(body.q)[2], body_axes(q)[2]))
    a = add(acceleration_of(lightness * fma(mean, lift_error, lift), b, body.v, model), push)
    v = along(body.v, h * (1.0 - 0.5 * h * model.drag), a)
    p = along(body.p, 0.5 * h, add(body.v, v))
    rotors = fma(at_end, lift_error, lift), along(spin, at_end, spin_error)
    return Body(p, v, q, within(omega, _FASTEST_TURN), *rotors)


@inner
def body_of(drones: Quadrotors, world: int, drone: int, model: Model) -> Body:
    """Read one drone's state."""
    p, v, omega = drones.positions[world], drones.velocities[world], drones.body_rates[world]
    return Body(
        (p[drone, 0], p[drone, 1], p[drone, 2]),
        (v[drone, 0], v[drone, 1], v[drone, 2]),
        four(drones.attitudes[world], drone),
        (omega[drone, 0], omega[drone, 1], omega[drone, 2]),
        *effect_of(four(drones.thrusts[world], drone), model),
    )


@inner
def put_body(drones: Quadrotors, world: int, drone: int, body: Body, thrusts: Four) -> None:
    """Write one drone's state, with what its rotors give (N)."""
    put(drones.positions[world], drone, body.p)
    put(drones.velocities[world], drone, body.v)
    put_four(drones.attitudes[world], drone, body.q)
    put(drones.body_rates[world], drone, body.omega)
    put_four(drones.thrusts[world], drone, thrusts)
