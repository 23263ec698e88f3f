"""A BenchMARL task over the batched TorchRL environment."""

import io
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from mrope_env.agents.torchrl import GROUP, TorchRLEnv
from mrope_env.envs.seeds import apart, calling
from mrope_env.filters.core.errors import InputError, MissingExtraError
from mrope_env.tasks.missions import MissionFactory

try:
    from benchmarl.environments import TaskClass
    from benchmarl.experiment import Experiment
    from benchmarl.experiment import experiment as library
except ImportError as error:
    raise MissingExtraError("The BenchMARL task", "benchmarl") from error

__all__ = ["BenchMARLTask"]

_SEEDS_APART = 1_000_000  # so that the worlds of two experiments' seeds fly different missions
_SAMPLED_MISSIONS = 64  # to find how long an episode can last


@contextmanager
def quiet() -> Iterator[None]:
    """Keep BenchMARL and TorchRL from printing, since a command has its own progress and result."""
    log, no_bar = logging.getLogger("torchrl"), partial(library.tqdm, disable=True)
    with (
        redirect_stdout(io.StringIO()),
        mock.patch.object(library, "tqdm", no_bar),
        mock.patch.object(log, "disabled", True),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "SyncDataCollector|No episode terminated")
        yield


def _without(env: TorchRLEnv, *keys: str | tuple[str, str]) -> Any:
    """Return one world's full observation spec, without the given keys."""
    spec = env.full_observation_spec_unbatched.clone()
    for key in set(keys) & set(spec.keys(include_nested=True)):
        del spec[key]
    return spec


class BenchMARLTask(TaskClass):
    """A task to pass to BenchMARL's ``Experiment``. It needs the ``benchmarl`` extra.

    The task builds a ``TorchRLEnv``, and adds the collisions and the success rate to BenchMARL's
    logs. Actions are continuous. BenchMARL calls the methods, so you rarely need them.

    Args:
        name: The name of a preset, such as ``"winding"`` or ``"default"``.
        config: Further keyword arguments of ``TorchRLEnv``: the filter's ``mode``, and any setting.
            An example is ``{"mode": "avoid", "n_drones": 3}``.
    """

    def __init__(self, name: str = "default", config: dict[str, Any] | None = None) -> None:
        super().__init__(name, config)

    def get_env_fun(
        self, num_envs: int, continuous_actions: bool, seed: int | None, device: Any
    ) -> Callable[[], TorchRLEnv]:
        """Return a function that builds a ``TorchRLEnv``.

        Args:
            num_envs: The number of worlds.
            continuous_actions: Must be True.
            seed: The experiment's seed. World k gets the seed 1,000,000 (``seed`` + 1) + k. An
                experiment that is restored from a checkpoint gets other seeds, and thus new
                missions.
            device: The torch device of the tensors.

        Raises:
            InputError: If discrete actions are asked for.
        """
        if not continuous_actions:
            raise InputError("Actions are continuous. Choose an algorithm such as MAPPO or MASAC.")
        first = None if seed is None else _SEEDS_APART * (seed + 1)
        checkpoint = (experiment := calling(Experiment)) and experiment.config.restore_file
        if first is not None and checkpoint:
            first = apart(first, Path(checkpoint).name)
        arguments = {"preset": self.name.lower(), **self.config}
        return partial(TorchRLEnv, num_envs, seed=first, device=device, **arguments)

    def get_env_transforms(self, env: TorchRLEnv) -> list[Any]:
        """Return no transforms, and reseed ``env`` so that its missions differ from training's.

        BenchMARL calls this method with the environment that it evaluates in.
        """
        if experiment := calling(Experiment):
            env.set_seed(apart(_SEEDS_APART * experiment.seed, "evaluation"))
        return []

    def supports_continuous_actions(self) -> bool:
        """Return True, since actions are continuous."""
        return True

    def supports_discrete_actions(self) -> bool:
        """Return False, since there are no discrete actions."""
        return False

    def max_steps(self, env: TorchRLEnv) -> int:
        """Return ``max_cycles``, or if that is None, 1.5 times the longest of 64 missions."""
        if env.config.max_cycles is not None:
            return env.config.max_cycles
        factory, rng = MissionFactory(env.config), np.random.default_rng(0)
        lengths = (
            factory.draw(rng).duration(env.config.dt, None) for _ in range(_SAMPLED_MISSIONS)
        )
        return int(1.5 * max(lengths))

    def has_render(self, env: TorchRLEnv) -> bool:
        """Return True. BenchMARL's videos show the first world."""
        return True

    def group_map(self, env: TorchRLEnv) -> dict[str, list[str]]:
        """Return the names of the drones, which form the one group ``"agents"``."""
        return env.group_map

    def observation_spec(self, env: TorchRLEnv) -> Any:
        """Return the spec of one world's observations."""
        return _without(env, "state", (GROUP, "info"))

    def info_spec(self, env: TorchRLEnv) -> Any:
        """Return the spec of one world's infos."""
        return _without(env, "state", (GROUP, "observation"))

    def state_spec(self, env: TorchRLEnv) -> Any:
        """Return the spec of the global state, or None unless ``global_state`` is set."""
        return _without(env, GROUP) if env.config.global_state else None

    def action_spec(self, env: TorchRLEnv) -> Any:
        """Return the spec of one world's actions."""
        return env.full_action_spec_unbatched

    def action_mask_spec(self, env: TorchRLEnv) -> None:
        """Return None: no action is masked."""

    @staticmethod
    def log_info(batch: Any) -> dict[str, float]:
        """Return a batch's collisions, and the success rate of the episodes that ended in it."""
        infos, ended = batch["next", GROUP, "info"], batch["next", "done"][..., 0]
        logged = {"collection/collisions": float(infos["cost"].sum())}
        if ended.any():
            logged["collection/success_rate"] = float(infos["is_success"][ended].mean())
        return logged

    @staticmethod
    def env_name() -> str:
        """Return ``"mrope"``, the name under which BenchMARL files the results."""
        return "mrope"
