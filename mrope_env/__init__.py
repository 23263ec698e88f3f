"""A swarm of Crazyflies follows a ground target through a forest, behind a safety filter."""

import importlib
from types import ModuleType

import gymnasium
import pettingzoo

from mrope_env.config import Config
from mrope_env.factories import env, parallel_env, vector_env
from mrope_env.filters.core.errors import InputError, MissingExtraError

__all__ = [
    "Config",
    "InputError",
    "MissingExtraError",
    "env",
    "parallel_env",
    "vector_env",
]

pettingzoo.register("parallel", "mrope/Swarm-v0", entry_point="mrope_env:parallel_env")
pettingzoo.register("aec", "mrope/Swarm-v0", entry_point="mrope_env:env")
gymnasium.register(
    "mrope/Swarm-v0",
    entry_point="mrope_env.vector.team_env:TeamEnv",
    vector_entry_point="mrope_env.factories:flat_vector_env",
)


def __getattr__(name: str) -> ModuleType:
    """Load ``mrope_env.hardware`` on first use, so that going to the lab changes only one line."""
    if name == "hardware":
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
