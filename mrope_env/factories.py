"""The functions that build environments."""

from typing import Any

from pettingzoo import AECEnv
from pettingzoo.utils.conversions import parallel_to_aec

from mrope_env.config import Config, make_config
from mrope_env.files.text import PathLike
from mrope_env.filters.wrapper import SafetyFilterWrapper
from mrope_env.parallel import SwarmEnv


def parallel_env(config: Config | PathLike | None = None, **overrides: Any) -> SwarmEnv:
    """Build the PettingZoo parallel environment. It has no filter: wrap it in one.

    Args:
        config: A ``Config``, or a TOML or YAML scenario file.
        **overrides: Fields of ``Config`` to change, such as ``n_drones`` or ``physics``.
    """
    return SwarmEnv(make_config(config, **overrides))


def env(
    config: Config | PathLike | None = None, *, mode: str | None = None, **overrides: Any
) -> AECEnv:
    """Build the PettingZoo AEC environment, behind the safety filter if ``mode`` names one."""
    bare = parallel_env(config, **overrides)
    return parallel_to_aec(bare if mode is None else SafetyFilterWrapper(bare, mode))
