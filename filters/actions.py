"""Reading actions."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Bools, Floats, kernel
from mrope_env.filters.core.validation import as_floats
from mrope_env.filters.core.vectors import along, at, largest, put, scale, shortened, within


def check_agents(actions: Mapping[Any, Any], agents: Sequence, allowed: Collection) -> None:
    """Refuse actions that leave out one of ``agents``, or name one that is not ``allowed``."""
    if not agents:
        raise ResetNeeded("No episode is running. Call env.reset() before env.step().")
    if not isinstance(actions, Mapping):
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


def stack_actions(actions: Mapping[str, Any], agents: Sequence[str]) -> Floats:
    """Return the actions as (1, N, 2), in the agents' order. The values are not judged here."""
    check_agents(actions, agents, agents)
    stacked = np.empty((1, len(agents), 2))
    for index, agent in enumerate(agents):
        action = actions[agent]
        if not (isinstance(action, np.ndarray) and action.dtype.kind == "f"):
            action = as_floats(f"The action of {agent}", action)
        if action.shape != (2,):
            raise InputError(
                f"The action of {agent} must have shape (2,), for x and y; got {action.shape}."
            )
        stacked[0, index] = action
    return stacked


class ActionForm(NamedTuple):
    """What an action in [-1, 1] asks for: a share of ``max_acceleration``, or of ``max_speed``."""

    velocity: bool
    dt: float  # (s)
    max_speed: float  # (m/s)
    max_acceleration: float  # (m/s^2)

    def read(self, actions: Floats, velocities: Floats) -> Bools | None:
        """Turn actions (W, N, 2) into accelerations in place, given the references' velocities.

        Returns:
            Which velocities (W, N) were out of range. An acceleration that is stays so.
        """
        clipped = np.empty(actions.shape[:2], dtype=bool)
        read_actions(actions.reshape(-1, 2), velocities.reshape(-1, 2), self, clipped.reshape(-1))
        return clipped if self.velocity else None

    def write(self, accelerations: Floats, velocities: Floats) -> Floats:
        """Return the actions (..., 2) that ask for these accelerations."""
        actions = np.empty(velocities.shape)
        inputs = accelerations.reshape(-1, 2)
        write_actions(inputs, velocities.reshape(-1, 2), self, actions.reshape(-1, 2))
        return actions

    def flown(self, accelerations: Floats, velocities: Floats) -> Floats:
        """Return the actions that were flown, given the velocities that they led to."""
        if self.velocity:
            return np.clip(velocities / self.max_speed, -1.0, 1.0)
        return accelerations / self.max_acceleration


@kernel
def read_actions(actions: Floats, velocities: Floats, form: ActionForm, clipped: Bools) -> None:
    """Replace each finite action a (M, 2) by a_max a, or by (v_max a - v) / dt within the limit.

    A huge acceleration stays finite, and out of range. A velocity that is, is ``clipped`` (M,).
    """
    for i in range(len(actions)):
        a, clipped[i] = at(actions, i), False
        if not (math.isfinite(a[0]) and math.isfinite(a[1])):
            continue
        if form.velocity:
            clipped[i] = largest(a) > 1.0 + 1e-6
            u = scale(-1.0 / form.dt, along(at(velocities, i), -form.max_speed, within(a, 1.0)))
            put(actions, i, shortened(u, form.max_acceleration))
        else:
            put(actions, i, scale(form.max_acceleration, within(a, 2.0)))


@kernel
def write_actions(inputs: Floats, velocities: Floats, form: ActionForm, actions: Floats) -> None:
    """Write the actions (M, 2) that ask for accelerations u: u / a_max, or (v + dt u) / v_max."""
    for i in range(len(actions)):
        u, limit = at(inputs, i), form.max_acceleration
        if form.velocity:
            u, limit = within(along(at(velocities, i), form.dt, u), form.max_speed), form.max_speed
        put(actions, i, (u[0] / limit, u[1] / limit))
