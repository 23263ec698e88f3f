"""A swarm of Crazyflies follows a ground target through a forest, behind a safety filter."""

import importlib
from types import ModuleType

import gymnasium
import pettingzoo

from mrope_env import aliases
from mrope_env.config import Config
from mrope_env.config.presets import TASKS
from mrope_env.envs.factories import env, parallel_env, vector_env
from mrope_env.files.maps import read_map
from mrope_env.filters.core.errors import InputError, MissingExtraError
from mrope_env.tasks.views import WorldState

__version__ = "0.3.0"
__all__ = [
    "Config",
    "InputError",
    "MissingExtraError",
    "WorldState",
    "env",
    "parallel_env",
    "read_map",
    "vector_env",
]


def _register(name: str, **settings: str) -> None:
    identifier = f"mrope/{name}-v0"
    gymnasium.register(
        identifier,
        entry_point="mrope_env.envs.team:TeamEnv",
        vector_entry_point="mrope_env.envs.factories:flat_vector_env",
        kwargs=settings,
    )
    if hasattr(pettingzoo, "register"):  # it has had a registry since 1.27
        pettingzoo.register("parallel", identifier, "mrope_env:parallel_env", kwargs=settings)
        pettingzoo.register("aec", identifier, "mrope_env:env", kwargs=settings)


aliases.install()
_register("Swarm")
for _task in TASKS:
    _register(_task.title(), preset=_task)


def __getattr__(name: str) -> ModuleType:
    """Load ``mrope_env.hardware`` on first use, so that going to the lab changes only one line."""
    if name == "hardware":
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
