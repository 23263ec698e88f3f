"""The functions that build environments."""

from typing import Any

from gymnasium.vector import AutoresetMode
from pettingzoo import AECEnv

from mrope_env.config import Config, config_from_keywords, make_config
from mrope_env.envs.aec import SwarmAECEnv
from mrope_env.envs.parallel import SwarmEnv
from mrope_env.envs.vector import SwarmVectorEnv, read_autoreset
from mrope_env.files.text import PathLike
from mrope_env.filters.modes import AUTO, NO_FILTER
from mrope_env.filters.wrapper import SafetyFilterWrapper
from mrope_env.simulation.simulation import choose_filter


def parallel_env(config: Config | PathLike | None = None, **overrides: Any) -> SwarmEnv:
    """Build the PettingZoo parallel environment. It has no filter: wrap it in one.

    Args:
        config: A ``Config``, or a TOML or YAML scenario file.
        **overrides: Fields of ``Config`` to change, such as ``n_drones`` or ``physics``.
    """
    return SwarmEnv(config_from_keywords(config, overrides))


def env(
    config: Config | PathLike | None = None, *, mode: str | None = None, **overrides: Any
) -> AECEnv:
    """Build the PettingZoo AEC environment, behind the safety filter if ``mode`` names one."""
    bare = parallel_env(config, **overrides)
    return SwarmAECEnv(bare if mode in (None, NO_FILTER) else SafetyFilterWrapper(bare, str(mode)))


def vector_env(
    num_envs: int,
    mode: str | None = AUTO,
    *,
    config: Config | PathLike | None = None,
    solver: str = "fast",
    compression: str = "shared",
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    workers: int | None = None,
    flatten: bool = False,
    flat_actions: bool = False,
    **overrides: Any,
) -> SwarmVectorEnv:
    """Build a Gymnasium vector environment of ``num_envs`` worlds, behind the safety filter.

    Args:
        num_envs: How many worlds.
        mode: The filter's mode, by default the task's own, or None for no filter.
        config: A ``Config``, or a scenario file.
        solver: The filter's solver.
        compression: How the team gets its ellipses.
        autoreset_mode: When a world that has ended starts again.
        workers: Threads, or with PyBullet processes. By default all cores, if the batch is large
            enough to keep them busy.
        flatten: Put a world's observations in one row, as ``gymnasium.make`` does.
        flat_actions: Take a world's actions in one row too.
        **overrides: Fields of ``Config`` to change.
    """
    config = config_from_keywords(config, overrides)
    choice = choose_filter(config, mode, solver, compression)
    return SwarmVectorEnv(
        config, num_envs, choice, read_autoreset(autoreset_mode), workers, flatten, flat_actions
    )


def flat_vector_env(
    num_envs: int,
    max_episode_steps: int | None = None,
    disable_env_checker: bool | None = None,
    **arguments: Any,
) -> SwarmVectorEnv:
    """Serve ``gymnasium.make_vec``, which has the spaces and the keywords of ``gymnasium.make``.

    A batch has no checker to disable. A step limit of -1 means none, as it does there.
    """
    if max_episode_steps is not None and max_episode_steps != -1:
        settings = {key: value for key, value in arguments.items() if key in Config.model_fields}
        own = make_config(arguments.get("config"), **settings).max_cycles
        arguments["max_cycles"] = min(own or max_episode_steps, max_episode_steps)
    arguments.setdefault("flatten", True)
    return vector_env(num_envs, **arguments)
