"""The controller's gains, from the airframe and the control period.

Near hover a quadrotor is three kinds of chain of integrators, each driven through the rotors' lag:

    level, along x or y:  position, velocity, acceleration, jerk, snap
    vertical:             position, velocity, acceleration
    yaw:                  rate, angular acceleration

Each chain gets discrete LQR gains. The cost divides every state, and the command, by its tolerable
size (Bryson's rule). So a weak, laggy or slowly controlled drone is flown more gently.
"""

import functools
from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.jit import Floats
from mrope_env.filters.quadrotor.airframe import Airframe
from mrope_env.filters.quadrotor.controller import Gains, Mixer

_OFFSET, _DRIFT = 0.05, 0.5  # tolerable errors of position (m) and velocity (m/s)
_TILT, _RATE = 0.4, 3.0  # tolerable tilt (rad) and body rate (rad/s)
_OVERDRIVE = 1500.0  # (rad/s^3) how much the tolerable command grows with each second of lag
_NO_LAG = 1e-6  # (s) stands in for a lag of zero


class Chain(NamedTuple):
    """One axis, from step to step: x+ = A x + B c + E w, under the command c = -K x."""

    a: Floats  # (n, n)
    b: Floats  # (n,)
    e: Floats  # (n,) for an acceleration w from outside
    k: Floats  # (n,)
    authority: float  # the largest command that the rotors can add to a hover

    @property
    def closed(self) -> Floats:
        """A - B K."""
        return self.a - np.outer(self.b, self.k)

    @property
    def stiffness(self) -> float:
        """The command for each m/s^2 of wanted acceleration."""
        return float(self.k[2] + (len(self.k) == 3))

    def braking(self, tau: float, dt: float) -> tuple[Floats, float]:
        """Return the state (n,) and the command that track a braking reference exactly.

        Both are for a reference that moves at 1 m/s under its backup input. Its velocity shrinks by
        the factor r = 1 - dt / tau in a step, and its position is counted from its stop point.
        So r x = A x + B c, with a position of -(tau - dt / 2).
        """
        n = len(self.b)
        equations = np.vstack(
            [np.c_[self.a - (1.0 - dt / tau) * np.eye(n), self.b], np.eye(n + 1)[0]]
        )
        solution = np.linalg.solve(equations, -(tau - 0.5 * dt) * np.eye(n + 1)[-1])
        return solution[:-1], float(solution[-1])


class Chains(NamedTuple):
    """An airframe's three kinds of axis."""

    level: Chain
    vertical: Chain
    yaw: Chain


def _chain(sizes: list[float], authority: float, most: float, frame: Airframe, dt: float) -> Chain:
    """Return a chain with its LQR gains, for tolerable state ``sizes`` and command ``most``."""
    from scipy.linalg import expm, solve_discrete_are

    n, lag = len(sizes) + 1, max(frame.rotor_lag, _NO_LAG)
    rates = np.zeros((n + 2, n + 2))  # of the state, the command and the push
    rates[: n - 1, 1:n] = np.eye(n - 1)
    rates[n - 1, n - 1 : n + 1] = -1.0 / lag, 1.0 / lag
    if n > 2:
        rates[1, 1], rates[1, -1] = -frame.drag / frame.mass, 1.0
    step, units = expm(rates * dt)[:n], np.array([*sizes, most])
    a, b = step[:, :n] * units / units[:, None], step[:, n : n + 1] * most / units[:, None]
    cost = solve_discrete_are(a, b, np.diag([1.0] * (n - 1) + [0.0]), np.eye(1))
    k = np.linalg.solve(1.0 + b.T @ cost @ b, b.T @ cost @ a)[0] * most / units
    return Chain(step[:, :n], step[:, n], step[:, n + 1], k, authority)


def mixer_of(frame: Airframe) -> Mixer:
    """Return how an airframe's lift and spin are shared among its rotors."""
    loads = np.linalg.inv(frame.effects).T[1:] / frame.shares
    rows = map(tuple, [frame.shares.tolist(), *loads.tolist()])
    return Mixer(*rows, frame.max_lift, 1.0 / float(np.abs(loads[2]).max()))  # type: ignore[call-arg, arg-type]


@functools.lru_cache(64)
def chains_of(frame: Airframe, dt: float) -> Chains:
    """Return an airframe's closed loops, at a control period (s)."""
    g, mixer = frame.gravity, mixer_of(frame)
    spare = min(frame.max_lift - g, g)  # (m/s^2) by which a load can go up and down
    tilting = spare / float(np.abs([mixer.roll, mixer.pitch]).max())  # (rad/s^2)
    yawing = spare * mixer.yaw_per_load
    # A strong rotor that does not lag would be driven so hard that any delay made it ring.
    gentle = _RATE / (dt + 0.5 * frame.rotor_lag) + _OVERDRIVE * frame.rotor_lag
    level = [_OFFSET, _DRIFT, g * _TILT, g * _RATE]
    return Chains(
        level=_chain(level, g * tilting, g * min(0.5 * tilting, gentle), frame, dt),
        vertical=_chain([_OFFSET, _DRIFT], spare, min(spare, 0.6 * g), frame, dt),
        yaw=_chain([_RATE], yawing, min(yawing, 10.0 * _RATE), frame, dt),
    )


def gains_of(frame: Airframe, dt: float, tau: float) -> Gains:
    """Return the gains for a control period, and for a backup input with this time constant (s)."""
    level, vertical, yaw = chains_of(frame, dt)
    outer = []
    for chain in (level, level, vertical):
        state, command = chain.braking(tau, dt)
        lead = command + chain.k[2:] @ state[2:] + chain.k[1] * (state[1] - 1.0)
        outer.append(np.array([*chain.k[:2], lead]) / chain.stiffness)
    position, velocity, braking = map(tuple, np.transpose(outer).tolist())
    (*_, tilt, rate, spin), (yaw_rate, yaw_spin) = level.k.tolist(), yaw.k.tolist()
    return Gains(
        position=position,
        velocity=velocity,
        braking=braking,
        lift=float(vertical.k[2]),
        tilt=tilt / rate,
        rate=(rate, rate, yaw_rate),
        spin=(spin, spin, yaw_spin),
        mixer=mixer_of(frame),
    )
