"""How far a shielded body can be from its reference, and when it counts as settled.

A plan must keep the body within a tube around its reference. The margin is wider than the tube's
radius, by as much as the stated errors can add to a plan that has passed the check:

    margin = stretch * tube + reserve

The terms come from the linear closed loops of ``tuning.py``. They are estimates and not proofs.
Hostile flights test them, and the shield reports any body that leaves its margin.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.quadrotor.airframe import Airframe, Craft, Errors
from mrope_env.filters.quadrotor.body import model_of
from mrope_env.filters.quadrotor.rollout import Ellipsoid, Envelope, Plan
from mrope_env.filters.quadrotor.tuning import Chain, chains_of, gains_of
from mrope_env.filters.settings import Limits

LONGEST_DT = 0.05  # (s) a command that is held for longer turns a small quadrotor over
_PLAY = 0.05  # (m) extra radius of the tube, for a policy that asks for more than the limits
_UNSTATED = 1.15  # the stretch for errors that every model has, such as those of integration
# The margin allows for this many standard deviations of the noise's effect. The number is large
# because a policy gets a try at every step, and passes whenever the noise makes its command look
# safe. It is fitted to lie above the deviations of hostile flights.
_SIGMAS = 9.0
_BOTH_AXES = 1.6  # the mean of |x| + |y| for two standard normal draws
_MOST_WASTED = 0.25  # the largest fraction of the spare thrust that reacting to noise may take
_WIDEST = 1.0  # (m) a margin beyond this is refused
_RESPONSE_TIME = 5.0  # (s) for which a linear response is followed
_HORIZON, _STRIDE = 1.5, 0.06  # (s) the time that a plan has to settle, and between tests of that
# A new plan keeps within these rates (rad/s). In a faster spin, rotors that lag push the wrong way,
# and a small error in the model decides whether the body recovers.
_TILT_RATE, _YAW_RATE = 9.0, 4.0
_SETTLED_TILT, _SETTLED_YAW_RATE = 0.3, 2.0  # (rad) and (rad/s)


class Budget(NamedTuple):
    """The parts of the margin."""

    tube: float  # (m) the radius that a policy needs if it keeps to the limits
    stretch: float  # the factor by which errors in the model can lengthen a stop
    reserve: float  # (m) the further offset from a wrong mass, disturbances and noise

    @property
    def margin(self) -> float:
        """The margin for that tube, rounded up to a centimetre (m)."""
        return math.ceil(100.0 * (self.stretch * self.tube + self.reserve) - 1e-9) / 100.0

    def tube_within(self, margin: float) -> float:
        """Return the tube (m) that a given margin (m) leaves, or refuse one that is too narrow."""
        tube = (margin - self.reserve) / self.stretch
        if tube < self.tube - _PLAY:
            raise InputError(
                f"tracking_margin = {margin:g} m leaves this airframe no room to brake. Leave it "
                f"out, and it is {self.margin:g} m. Or lower max_acceleration or the stated errors."
            )
        return tube


def _offsets(chain: Chain, dt: float) -> Floats:
    """Return the offset (K, n) at each step after a unit error in each state."""
    rows, closed = [np.eye(len(chain.k))[0]], chain.closed
    for _ in range(math.ceil(_RESPONSE_TIME / dt)):
        rows.append(rows[-1] @ closed)
    return np.array(rows)


def _check_thrust(frame: Airframe, speed: float, acceleration: float, push: float) -> None:
    """Refuse limits that the rotors cannot follow while a push (m/s^2) works against them."""
    a = acceleration + frame.drag / frame.mass * speed
    needed = math.hypot(frame.gravity + a, a, a) + push
    if needed > frame.max_lift:
        raise InputError(
            f"This airframe is too weak: its rotors give {frame.max_lift:.1f} m/s^2, and it needs "
            f"{needed:.1f} to carry itself, fly at the limits and withstand the stated errors. "
            "Lower max_acceleration, max_speed, mass_error or disturbance."
        )


def _check_rate(dt: float) -> None:
    if dt > LONGEST_DT:
        raise InputError(
            f"A control rate of {1 / dt:.3g} Hz is too low to catch a quadrotor that starts to "
            f"tumble. Command the rotors at {1 / LONGEST_DT:g} Hz or more (dt <= {LONGEST_DT})."
        )


def _by_noise(chain: Chain, noise: Floats, dt: float) -> float:
    """Return the standard deviation (m) of the body's offset that measurement noise causes.

    ``noise`` (n,) has the standard deviation of each measured state. The three terms are the error
    in the state from which a plan is checked, the controller's reaction to the noise at every later
    step, and the error in the position that is compared with the margin.
    """
    offsets = _offsets(chain, dt)
    misled = np.linalg.norm(offsets * noise, axis=1).max()
    shaken = np.linalg.norm(offsets @ chain.b) * np.linalg.norm(chain.k * noise)
    return math.hypot(misled, shaken, noise[0])


def _wasted_thrust(level: Chain, noise: Floats) -> float:
    """Return the fraction of the spare thrust that the controller spends on reacting to noise."""
    share = _BOTH_AXES * float(np.linalg.norm(level.k * noise)) / level.authority
    if share > _MOST_WASTED:
        raise InputError(
            f"This much noise would take {share:.0%} of the rotors' spare thrust, and the limit is "
            f"{_MOST_WASTED:.0%}. Filter the measurements, and state the noise that is left."
        )
    return share


@functools.lru_cache(64)
def budget_of(
    frame: Airframe, errors: Errors, dt: float, speed: float, acceleration: float
) -> Budget:
    """Return the parts of the margin, or refuse an airframe or a rate that cannot be shielded.

    - The tube holds a body that is at full speed and acceleration on every axis when it must brake.
    - A wrong mass and the disturbance act as a push w (m/s^2). The push uses up spare thrust, which
      lengthens every stop in proportion. It also moves the body, by at most w times the summed
      impulse response of the closed loop.
    - A plan may saturate the rotors for a time t: their lag, plus the time of a stop in the tube.
      No feedback acts during t, so w moves the body by w t^2 / 2, and an error e in the velocity
      moves it by e t. The thrust that is spent on reacting to noise then acts as a push too.
    """
    _check_rate(dt)
    g, (level, vertical, _) = frame.gravity, chains_of(frame, dt)
    wrong_mass = errors.mass_error / (1.0 - errors.mass_error) * (g + acceleration)
    push, spare = wrong_mass + errors.disturbance, min(frame.max_lift - g, g)
    _check_thrust(frame, speed, acceleration, push)
    responses = [(chain, _offsets(chain, dt)) for chain in (level, level, vertical)]
    tube = _PLAY + 2.0 * acceleration * math.hypot(*(np.abs(x[:, 2]).max() for _, x in responses))
    stopping = math.sqrt(2.0 * tube / spare)  # the stretch covers the push in this part of t
    saturated = stopping + frame.rotor_lag
    compliance = max(np.abs(x @ chain.e).sum() for chain, x in responses)
    pushed = push * (compliance + 0.5 * (saturated**2 - stopping**2))

    noise = np.array([*errors[2:4], g * errors.attitude_noise, g * errors.rate_noise, 0.0])
    linear = max(_by_noise(level, noise, dt), _by_noise(vertical, noise[[0, 1, 4]], dt))
    wasted = _wasted_thrust(level, noise) * spare * (compliance + 0.5 * saturated**2)
    misread = math.hypot(_SIGMAS * linear, _SIGMAS * noise[1] * saturated, wasted)
    budget = Budget(tube, _UNSTATED * spare / max(spare - push, 1e-9), float(pushed + misread))
    if budget.margin > _WIDEST:
        raise InputError(
            f"This airframe would need a margin of {budget.margin:.3g} m, and the limit is "
            f"{_WIDEST:g} m. Lower max_acceleration, the stated errors or dt, and check that "
            "inertia and rotor_lag are in SI units."
        )
    return budget


def _settled_set(chain: Chain, bounds: dict[int, float], braking: Floats) -> Ellipsoid:
    """Return an ellipsoid that the linear loop never leaves, and in which it stays linear.

    ``bounds`` maps the index of a state to its limit. Inside the ellipsoid those limits hold, and
    the rotors and their command use at most half of their authority. With all of that written as
    |C x| <= 1 row by row, P = A' P A + C' C makes x' P x a Lyapunov function. P is then scaled so
    that the ellipsoid x' P x <= 1 just touches the tightest limit.
    """
    from scipy.linalg import solve_discrete_lyapunov

    unit = np.eye(len(chain.k))
    rotors = np.array([unit[-1], chain.k]) / (0.5 * chain.authority)
    rows = np.vstack([*(unit[state] / size for state, size in bounds.items()), rotors])
    shape = solve_discrete_lyapunov(chain.closed.T, rows.T @ rows, method="bilinear")
    shape *= np.diag(rows @ np.linalg.solve(shape, rows.T)).max()
    factor = np.linalg.cholesky(shape).T
    return Ellipsoid(tuple(map(tuple, factor.tolist())), (0.0, *braking[1:].tolist()))


def plan_of(craft: Craft, limits: Limits, margin: float) -> Plan:
    """Return the backup plan and its check for a margin (m)."""
    frame, dt, tau = craft.airframe, limits.dt, limits.tau
    budget = budget_of(frame, craft.errors, dt, limits.max_speed, limits.max_acceleration)
    tube, (level, vertical, yaw) = budget.tube_within(margin), chains_of(frame, dt)
    near, stride = {0: 0.8 * tube}, max(round(_STRIDE / dt), 1)
    return Plan(
        model=model_of(frame, dt),
        gains=gains_of(frame, dt, tau),
        tau=tau,
        level=_settled_set(
            level, near | {2: frame.gravity * _SETTLED_TILT}, level.braking(tau, dt)[0]
        ),
        vertical=_settled_set(vertical, near, vertical.braking(tau, dt)[0]),
        yaw=_settled_set(yaw, {0: _SETTLED_YAW_RATE}, np.zeros(2)),
        horizon=math.ceil(_HORIZON / dt),
        stride=stride,
        strict=Envelope(tube, math.cos(craft.max_tilt), _TILT_RATE, _YAW_RATE),
        loose=Envelope(margin, -2.0, 1e3, 1e3),
    )
