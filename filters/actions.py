"""Checking an environment's actions, and converting them to and from accelerations."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats, Ints, kernel
from mrope_env.filters.core.pipeline import Range, Stage, stage
from mrope_env.filters.core.validation import as_floats
from mrope_env.filters.core.vectors import along, largest, point, put, scale, shortened, within
from mrope_env.filters.status import FilterStatus

_CLIPPED = int(FilterStatus.CLIPPED_ACTION)


def check_agents(actions: Mapping[Any, Any], agents: Sequence, allowed: Collection) -> None:
    """Refuse actions that leave out one of ``agents``, or name one that is not ``allowed``."""
    if not agents:
        raise ResetNeeded("No episode is running. Call env.reset() before env.step().")
    if not isinstance(actions, (dict, Mapping)):  # testing for dict first is faster
        raise InputError(
            f"Actions must be a dict from agent name to action, got {type(actions).__name__}. "
            "For an array, pass dict(zip(env.agents, array))."
        )
    for agent in agents:
        if agent not in actions:
            raise InputError(f"No action for {agent}. Give one for each of env.agents.")
    for name in actions if len(actions) > len(agents) else ():
        if name not in allowed:
            raise InputError(f"There is no agent {name!r}. Give actions only for env.agents.")


def stack_actions(actions: Mapping[str, Any], agents: Sequence[str], axes: int) -> Floats:
    """Return the actions as (1, N, D), in the agents' order. Their values are not checked here."""
    check_agents(actions, agents, agents)
    try:
        stacked = np.array([[actions[agent] for agent in agents]], np.float64)
        if stacked.shape[2:] == (axes,):
            return stacked
    except (TypeError, ValueError):
        pass  # convert them one at a time below, to name the agent at fault
    rows = [as_floats(f"The action of {agent}", actions[agent]) for agent in agents]
    for agent, row in zip(agents, rows, strict=True):
        if row.shape != (axes,):
            raise InputError(
                f"The action of {agent} must have shape ({axes},), as its action space has; "
                f"got {row.shape}."
            )
    return np.array([rows])


def as_actions(actions: Any, shape: tuple[int, ...]) -> Floats:
    """Return actions of exactly the given shape."""
    if not (isinstance(actions, np.ndarray) and actions.dtype.kind == "f"):
        actions = as_floats("Actions", actions)
    if actions.shape != shape:
        raise InputError(f"Actions must have shape {shape}, got {actions.shape}.")
    return actions


class ActionForm(NamedTuple):
    """What an action in [-1, 1] asks for: a share of ``max_acceleration``, or of ``max_speed``."""

    velocity: bool  # whether an action asks for a velocity, instead of an acceleration
    dt: float  # (s)
    max_speed: float  # (m/s)
    max_acceleration: float  # (m/s^2)
    like: tuple[float, ...] = (0.0, 0.0)  # its length is the number of axes

    def reading(self, actions: Floats, velocities: Floats, wishes: Floats, flags: Ints) -> Stage:
        """Return the stage that writes the wishes (W, N, D) for actions, and flags clipped ones."""
        return read_actions(actions, velocities, self, wishes, flags)

    def writing(self, inputs: Floats, velocities: Floats, actions: Floats) -> Stage:
        """Return the stage that writes the actions (W, N, D) that ask for the filter's inputs."""
        return write_actions(inputs, velocities, self, actions)

    def write(self, accelerations: Floats, velocities: Floats) -> Floats:
        """Return the actions (N, D) that ask for these accelerations."""
        actions = np.empty(velocities.shape)
        _write_actions(accelerations, velocities, self, actions)
        return actions

    def flown(self, accelerations: Floats, velocities: Floats) -> Floats:
        """Return the actions that were flown, given the velocities that they led to."""
        if self.velocity:
            return np.clip(velocities / self.max_speed, -1.0, 1.0)
        return accelerations / self.max_acceleration


@stage
def read_actions(
    worlds: Range,
    actions: Floats,
    velocities: Floats,
    form: ActionForm,
    wishes: Floats,
    flags: Ints,
) -> None:
    """Convert each action a (W, N, D) to a wish: a_max a, or (v_max a - v) / dt for a velocity.

    A huge acceleration is limited to twice a_max, so that it stays finite and ``admit`` still flags
    it. A velocity that is out of range is clipped and flagged here. An action that is not finite is
    passed on as it is.
    """
    for world in range(worlds[0], worlds[1]):
        for i in range(actions.shape[1]):
            a, v = point(actions[world], i, form.like), point(velocities[world], i, form.like)
            finite = math.isfinite(a[0]) and math.isfinite(a[1]) and math.isfinite(a[-1])
            flags[world, i] = _CLIPPED * (finite and form.velocity and largest(a) > 1.0 + 1e-6)
            u = scale(form.max_acceleration, within(a, 2.0))
            if form.velocity:
                u = scale(-1.0 / form.dt, along(v, -form.max_speed, within(a, 1.0)))
                u = shortened(u, form.max_acceleration)
            put(wishes[world], i, u if finite else a)


@kernel
def _write_actions(inputs: Floats, velocities: Floats, form: ActionForm, actions: Floats) -> None:
    """Write the actions (N, D) that ask for accelerations u: u / a_max, or (v + dt u) / v_max."""
    for i in range(len(actions)):
        u, limit = point(inputs, i, form.like), form.max_acceleration
        if form.velocity:
            limit = form.max_speed
            u = within(along(point(velocities, i, u), form.dt, u), limit)
        for axis in range(len(u)):
            actions[i, axis] = u[axis] / limit


@stage
def write_actions(
    worlds: Range, inputs: Floats, velocities: Floats, form: ActionForm, actions: Floats
) -> None:
    """Write the actions (W, N, D) that ask for the filter's inputs."""
    for world in range(worlds[0], worlds[1]):
        _write_actions(inputs[world], velocities[world], form, actions[world])
