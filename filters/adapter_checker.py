"""Trying an adapter on its environment, and naming what is wrong with it."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Discrete, MultiBinary, MultiDiscrete
from pettingzoo import ParallelEnv

from mrope_env.filters.adapter import AdaptedFilter, Adapter, read_states, read_wish
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats

_TRIES = 5  # episodes for each axis. Taking the median ignores the agents that hit something.
_TOLERANCE = 0.25  # the relative error allowed in a measured response. Feedback corrects that much.
_AXES = "xyz"


class _Response(NamedTuple):
    """How agents respond to a push along one axis and a coast, as medians over all flights."""

    gain: Floats  # (D,) the velocity gained, divided by the speed that the push should give
    kept: float  # the share of that velocity that is left at the end of the coast
    period: float  # the last step's distance divided by the velocity, which should be dt (s)
    delay: float  # how far the agents trail an exact double integrator (s)


def _round_trip_problem(env: ParallelEnv, adapter: Adapter, axes: int) -> str | None:
    """Convert the largest accelerations to actions and back, at rest and at full speed."""
    most, fastest = adapter.settings.max_acceleration, adapter.settings.max_speed
    directions = [np.array(d) for d in itertools.product((0.0, 1.0, -1.0), repeat=axes)]
    trials = [(0.1 * most * d, 0.0 * d) for d in directions]
    trials += [(most * d, speed * d) for speed in (0.0, -fastest, fastest) for d in directions]
    for agent in env.agents:
        space = env.action_space(agent)
        for number, (wanted, velocity) in enumerate(trials):
            action = adapter.to_action(wanted.copy(), velocity.copy(), space.sample())
            case = f"an acceleration of {wanted.tolist()} at a velocity of {velocity.tolist()}"
            back = read_wish(adapter, action, velocity)
            if not space.contains(action):
                return (
                    f"For {case}, to_action gives {action!r}, which is not in {agent}'s {space}. "
                    "Match its shape and dtype, and clip to its bounds."
                )
            if np.abs(back - wanted).max() <= 0.02 * most:
                continue
            if number < len(directions):
                return (
                    f"to_acceleration does not undo to_action: {case} comes back as "
                    f"{back.round(3).tolist()}. Correct one of them."
                )
            return (
                f"The actions cannot reach {case}: they give {back.round(3).tolist()}. "
                "Lower max_acceleration or max_speed in the adapter's settings."
            )
    return None


def _fly(env: ParallelEnv, adapter: Adapter, pushes: Floats, seed: int) -> Floats:
    """Return the states (K + 1, 2, N, D) under ``pushes`` (K, D), with no filter."""
    env.reset(seed=seed)
    agents, states = list(env.agents), [read_states(env, adapter)]
    for push in pushes:
        env.step(
            {
                agent: adapter.to_action(push.copy(), velocity, env.action_space(agent).sample())
                for agent, velocity in zip(agents, states[-1][1].copy(), strict=True)
            }
        )
        if list(env.agents) != agents:
            return np.zeros((len(pushes) + 1, 2, 0, len(push)))
        states.append(read_states(env, adapter))
    return np.array(states)


def _respond(env: ParallelEnv, adapter: Adapter, direction: Floats) -> _Response:
    """Push all agents to half of ``max_speed``, let them coast, and measure their response."""
    s, half = adapter.settings, math.ceil(2.0 * adapter.delay / adapter.settings.dt) + 3
    pushing = math.ceil(s.max_speed / s.max_acceleration / s.dt)
    speed, pushes = 0.5 * s.max_speed, np.zeros((pushing + 2 * half, len(direction)))
    pushes[:pushing] = speed / (pushing * s.dt) * direction
    flights = np.concatenate([_fly(env, adapter, pushes, seed) for seed in range(_TRIES)], axis=2)
    if not flights.size:
        raise InputError(
            f"The check needs episodes that keep their agents for {len(pushes)} steps. "
            "Raise the environment's step limit for it."
        )
    p, v = flights[:, 0], flights[:, 1]
    gained, ahead = v[-half - 1] - v[0], v[-1] @ direction
    travel = (p[-1] - p[0] - len(pushes) * s.dt * v[0]) @ direction
    with np.errstate(divide="ignore", invalid="ignore"):
        return _Response(
            gain=np.median(gained, axis=0) / speed,
            kept=float(np.median((v[-1] - v[0]) @ direction / (gained @ direction))),
            period=float(np.median((p[-1] - p[-2]) @ direction / ahead)),
            delay=float((0.5 * pushing + 2 * half) * s.dt - np.median(travel / ahead)),
        )


def _response_problem(response: _Response, axis: int, adapter: Adapter) -> str | None:
    """Return the most basic thing that is wrong with a response."""
    gain, strongest = response.gain[axis], int(np.abs(response.gain).argmax())
    push, dt = f"A push along +{_AXES[axis]}", adapter.settings.dt
    if not np.abs(response.gain).max() > 0.02:
        return f"{push} leaves the velocities as they were. Does state read the live ones?"
    if strongest != axis or gain < 0.0:
        way = f"{'+' if response.gain[strongest] > 0 else '-'}{_AXES[strongest]}"
        return f"{push} moves the agents along {way}. Correct the axes and signs of to_action."
    if not abs(response.kept - 1.0) <= _TOLERANCE:
        return (
            f"After {push.lower()}, coasting agents change speed by {response.kept - 1:+.0%}. "
            "Make up for drag in to_action, from the velocity; or if they lag, raise delay."
        )
    if not abs(response.period / dt - 1.0) <= _TOLERANCE:
        return (
            f"In a step, positions move by {response.period:.3g} s of velocity, and dt = {dt:g} s. "
            "Set dt in the adapter's settings, and give both in the same unit of length."
        )
    if abs(gain - 1.0) > _TOLERANCE:
        return f"{push} has {gain:.2f} times its effect. Correct the scale or mass in to_action."
    if abs(response.delay - adapter.delay) > max(_TOLERANCE * response.delay, 0.4 * dt, 0.03):
        return (
            f"{push} is followed {response.delay:.2f} s late, and the adapter has "
            f"delay={adapter.delay:g}. Set delay={max(response.delay, 0.0):.2f}."
        )
    return None


def check_adapter(env: ParallelEnv, adapter: Adapter) -> None:
    """Test an adapter on its environment, and raise an error that names the first fault.

    The check calls the adapter's functions, converts accelerations to actions and back, and then
    pushes the agents along each axis to see how they move. It finds:

    - a result of the wrong shape, or an action outside its space;
    - conversions that do not undo each other, or limits that the actions cannot reach;
    - swapped axes, a wrong sign or a wrong scale;
    - drag that ``to_action`` does not compensate for;
    - a wrong ``dt`` or ``delay``.

    The check resets the environment and flies it with no filter, so use it on a simulator only.

    Args:
        env: The PettingZoo parallel environment, without ``SafetyFilterWrapper``.
        adapter: The adapter to test.

    Raises:
        InputError: If the adapter does not fit. The message says what to change.
    """
    adapted = AdaptedFilter(env, adapter, mode="avoid")
    env.reset(seed=0)
    for agent in env.agents:
        if isinstance(space := env.action_space(agent), Discrete | MultiDiscrete | MultiBinary):
            raise InputError(
                f"{agent}'s actions are {space}, and a safe acceleration needs continuous ones. "
                "Build the environment with those."
            )
    adapted.start()
    adapted.filter({agent: env.action_space(agent).sample() for agent in env.agents})
    axes = read_states(env, adapter).shape[2]
    problem = _round_trip_problem(env, adapter, axes)
    for axis, direction in enumerate(np.eye(axes)):
        problem = problem or _response_problem(_respond(env, adapter, direction), axis, adapter)
    if problem:
        raise InputError(f"The adapter does not fit. {problem}")
