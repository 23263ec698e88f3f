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
    """Build the PettingZoo parallel environment, in which each drone is an agent.

    The environment has no safety filter until you wrap it in ``SafetyFilterWrapper``.

    Args:
        config: A ``Config``, or the path of a TOML or YAML scenario file. By default every setting
            has its default value.
        **overrides: Settings to change, such as ``preset="crowd"`` or ``n_drones=8``.

    Returns:
        The environment. Call ``reset`` before the first step.

    Raises:
        InputError: A setting is unknown or invalid, or a file cannot be read.
        MissingExtraError: ``physics`` is ``pybullet``, and that extra is not installed.
    """
    return SwarmEnv(config_from_keywords(config, overrides))


def env(
    config: Config | PathLike | None = None, *, mode: str | None = None, **overrides: Any
) -> AECEnv:
    """Build the PettingZoo AEC environment, in which the drones give their actions in turn.

    Args:
        config: A ``Config``, or the path of a TOML or YAML scenario file.
        mode: The safety filter's mode, such as ``"avoid"``, or ``"auto"`` for the task's own mode.
            By default there is no filter.
        **overrides: Settings to change, such as ``preset="crowd"`` or ``n_drones=8``.

    Returns:
        A ``SwarmAECEnv``.
    """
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
    """Build a Gymnasium vector environment: a batch of worlds behind the safety filter.

    Args:
        num_envs: The number of worlds. Each has a whole team of drones.
        mode: The safety filter's mode, such as ``"avoid"``. ``"auto"`` chooses the task's own mode,
            and None means no filter.
        config: A ``Config``, or the path of a TOML or YAML scenario file.
        solver: The solver of the filter's planner. ``"fast"`` is compiled, and ``"clarabel"``
            solves the same problems through CVXPY. The modes ``avoid`` and ``guard`` use neither.
        compression: How the planner's ellipses are fitted. With ``"shared"``, one fit knows every
            obstacle. With ``"consensus"``, each drone fits its own, from the obstacles that it
            senses or hears of.
        autoreset_mode: When a world whose episode has ended is reset: in the ``"next_step"``, in
            the ``"same_step"``, or only by your own call if it is ``"disabled"``. A member of
            Gymnasium's ``AutoresetMode`` is accepted too.
        workers: The number of threads that share the worlds, or of processes with PyBullet. By
            default every core is used, if the batch is large enough to keep them busy.
        flatten: Whether to join the observations of a world's drones in one row, as
            ``gymnasium.make`` does.
        flat_actions: Whether the actions of a world's drones are given as one row.
        **overrides: Settings to change, such as ``preset="crowd"`` or ``n_drones=8``.

    Returns:
        The batch. Call ``reset`` before the first step.

    Raises:
        InputError: An argument or a setting is invalid, or the batch does not fit in memory.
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
    """Build the batch for ``gymnasium.make_vec``, with the spaces of ``gymnasium.make``.

    ``disable_env_checker`` is ignored, since a batch has no checker. A ``max_episode_steps`` of -1
    means no limit, as it does in Gymnasium.
    """
    if max_episode_steps is not None and max_episode_steps != -1:
        settings = {key: value for key, value in arguments.items() if key in Config.model_fields}
        own = make_config(arguments.get("config"), **settings).max_cycles
        arguments["max_cycles"] = min(own or max_episode_steps, max_episode_steps)
    arguments.setdefault("flatten", True)
    return vector_env(num_envs, **arguments)
