"""What policies have in common."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pettingzoo import ParallelEnv

from mrope_env.envs.parallel import SwarmEnv
from mrope_env.filters.core.errors import InputError

Actions = dict[str, NDArray[np.float32]]


class Policy(Protocol):
    """Maps the agents' observations and infos to their actions."""

    def reset(self) -> None:
        """Forget the last episode. Call it after ``env.reset``."""

    def __call__(self, observations: Any, infos: Any) -> Actions:
        """Return an action for each agent."""


def swarm_of(env: ParallelEnv) -> SwarmEnv:
    """Return the MRoPE environment under any wrappers."""
    base = getattr(env, "unwrapped", None)
    if not isinstance(base, SwarmEnv):
        raise InputError(
            f"This policy needs mrope_env.parallel_env(...), got {type(env).__name__}."
        )
    return base


def to_actions(env: SwarmEnv, rows: ArrayLike) -> Actions:
    """Convert accelerations (N, D), in units of ``max_acceleration``, to the env's actions."""
    form = env.config.action_form
    if (rotors := env.simulation.backend.rotors) is not None:
        rows = rotors.actions_for(np.multiply(rows, form.max_acceleration, dtype=np.float64))
    elif form.velocity:
        velocities = env.readings().reference_velocities[0]
        rows = form.write(np.multiply(rows, form.max_acceleration), velocities)
    return dict(zip(env.possible_agents, np.asarray(rows, dtype=np.float32), strict=True))
