"""Reading actions."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Bools, Floats, kernel
from mrope_env.filters.core.validation import as_floats
from mrope_env.filters.core.vectors import along, at, clip, largest, put, scale, shortened, within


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


@kernel
def _scale(actions: Floats, max_acceleration: float) -> None:
    """Scale actions (W, N, 2) in place to m/s^2. A huge one stays finite, and out of range."""
    for world in range(len(actions)):
        for drone in range(actions.shape[1]):
            for axis in range(2):
                x = actions[world, drone, axis]
                if math.isfinite(x):
                    actions[world, drone, axis] = clip(x, -2.0, 2.0) * max_acceleration


@kernel
def _seek(actions: Floats, velocities: Floats, form: "ActionForm", clipped: Bools) -> None:
    """Replace each finite action a (W, N, 2) by (v_max a - v) / dt, scaled down to the limit."""
    for world in range(len(actions)):
        for drone in range(actions.shape[1]):
            a, v = at(actions[world], drone), at(velocities[world], drone)
            if math.isfinite(a[0]) and math.isfinite(a[1]):
                clipped[world, drone] = largest(a) > 1.0 + 1e-6
                u = scale(-1.0 / form.dt, along(v, -form.max_speed, within(a, 1.0)))
                put(actions[world], drone, shortened(u, form.max_acceleration))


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
        if not self.velocity:
            _scale(actions, self.max_acceleration)
            return None
        clipped = np.zeros(actions.shape[:2], dtype=bool)
        _seek(actions, velocities, self, clipped)
        return clipped

    def write(self, accelerations: Floats, velocities: Floats) -> Floats:
        """Return the actions that ask for these accelerations."""
        if not self.velocity:
            return accelerations / self.max_acceleration
        return np.clip((velocities + self.dt * accelerations) / self.max_speed, -1.0, 1.0)

    def flown(self, accelerations: Floats, velocities: Floats) -> Floats:
        """Return the actions that were flown, given the velocities that they led to."""
        return self.write(0.0 * accelerations if self.velocity else accelerations, velocities)
