"""The stable-baselines3 vector environment: one slot for each drone, for a shared policy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray

from mrope_env.config import Config, config_from_keywords
from mrope_env.envs.form import BatchForm
from mrope_env.envs.seeds import apart, calling, seeds_for
from mrope_env.files.text import PathLike
from mrope_env.filters.actions import as_actions
from mrope_env.filters.core.errors import InputError, MissingExtraError
from mrope_env.filters.modes import AUTO
from mrope_env.simulation.batch import make_batch
from mrope_env.simulation.checkpoint import State
from mrope_env.simulation.infos import ENDING, Frame, for_drones
from mrope_env.simulation.simulation import as_seed, choose_filter

try:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.vec_env import VecEnv
except ImportError as error:
    raise MissingExtraError("Training with stable-baselines3", "rl") from error

__all__ = ["SharedPolicyVecEnv"]

_LEFT_OUT = ("target_distance", "invalid_action", "applied_action")  # a dict for each slot is slow


def _check_penalty(penalty: float) -> float:
    if not 0.0 <= penalty < np.inf:
        raise InputError(f"intervention_penalty must be 0 or more, got {penalty}.")
    return penalty


class SharedPolicyVecEnv(BatchForm, VecEnv):
    """Worlds of N drones, in which slot ``w * N + i`` is drone i of world w.

    A world's slots end together and reset in the same step, with ``terminal_observation`` and
    ``TimeLimit.truncated`` in their infos. After ``seed(s)``, world w is seeded with ``s + w``.

    Args:
        n_worlds: How many worlds. This alone only widens the batch; ``workers`` uses more cores.
        mode: The filter's mode, by default the task's own, or None for no filter.
        config: A ``Config``, or a scenario file.
        intervention_penalty: Taken from the reward for each unit of the filter's intervention.
        workers: Threads, or with PyBullet processes. By default all cores that can be kept busy.
        compression: How the team gets its ellipses.
        **overrides: Fields of ``Config`` to change, such as ``randomize``.

    Attributes:
        collisions: How many drones have touched something so far.
    """

    metadata: dict[str, Any]

    def __init__(
        self,
        n_worlds: int,
        mode: str | None = AUTO,
        *,
        config: Config | PathLike | None = None,
        intervention_penalty: float = 0.0,
        workers: int | None = None,
        compression: str = "shared",
        **overrides: Any,
    ) -> None:
        config = config_from_keywords(config, overrides)
        self.intervention_penalty = _check_penalty(intervention_penalty)
        self.collisions = 0
        choice = choose_filter(config, mode, "fast", compression)
        self.simulation = make_batch(config, n_worlds, choice, AutoresetMode.SAME_STEP, workers)
        self._actions: Any = None
        self.render_mode, made = self.config.render_mode, self.simulation.spaces
        super().__init__(n_worlds * self.config.n_drones, made.observation(), made.action())
        self.metadata = {**self.metadata, "render_fps": 1.0 / self.config.dt}

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Seed world w with ``seed`` + w at the next reset.

        A model that is loaded passes the seed that it was trained with. It gets new missions.
        """
        if seed is not None:
            seed, trained = as_seed(seed) or 0, getattr(calling(BaseAlgorithm), "num_timesteps", 0)
            seed = seeds_for(self, apart(seed, f"after {trained}") if trained else seed).start
        return super().seed(seed)

    def set_state(self, states: State | Sequence[State]) -> NDArray[np.float32]:
        """Go on from a state for each world, or from one for all. Returns the observations."""
        return self._open.set_state(states).observations.reshape(self.num_envs, -1)

    def reset(self) -> NDArray[np.float32]:
        """Reset every world."""
        frame = self._open.reset(dict(enumerate(self._seeds[: self.simulation.shape[0]])))
        self._reset_seeds()
        self.reset_infos = self._infos(frame)
        return frame.observations.reshape(self.num_envs, -1)

    def step_async(self, actions: NDArray) -> None:
        """Take the actions (slots, D)."""
        self._actions = as_actions(actions, (self.num_envs, self.config.action_size))

    def step_wait(self) -> tuple[NDArray, NDArray, NDArray, list[dict[str, Any]]]:
        """Filter and fly the actions."""
        stepped, current = self._open.step(self._actions.reshape(*self.simulation.shape, -1))
        n_drones, infos = self.config.n_drones, self._infos(stepped)
        dones, told = stepped.ended.repeat(n_drones), stepped.infos
        for slot in dones.nonzero()[0].tolist():
            world, drone = divmod(slot, n_drones)
            infos[slot]["terminal_observation"] = stepped.observations[world, drone]
            infos[slot]["TimeLimit.truncated"] = bool(stepped.truncated[world])
            infos[slot]["is_success"] = told["is_success"].item(world)
            infos[slot]["episode_cost"] = told["episode_cost"].item(slot)
        self.collisions += int(told["cost"].sum())
        rewards = stepped.rewards - self.intervention_penalty * told.get("intervention", 0.0)
        observations = current.observations.reshape(self.num_envs, -1)
        return observations, rewards.ravel().astype(np.float32), dones, infos

    def _infos(self, frame: Frame) -> list[dict[str, Any]]:
        numeric, infos = self.config.infos == "numeric", frame.infos
        if "intervention" not in infos:  # with no filter, the keys stay
            status = np.full(frame.ended.shape, 0 if numeric else "ok")
            infos = infos | {"intervention": np.zeros(status.shape), "filter_status": status}
        left_out = _LEFT_OUT + (() if numeric else ENDING)
        return for_drones(
            {k: v for k, v in infos.items() if k not in left_out}, self.config.n_drones
        )

    def get_images(self) -> list[Any]:
        """Return a frame of each world, for ``render`` to tile."""
        return self._open.render(self.render_mode, range(self.simulation.shape[0]))

    def close(self) -> None:
        """Stop the workers."""
        self._close()

    def _slots(self, indices: Any) -> Sequence[int]:
        return list(self._get_indices(indices))

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        """Return an attribute of this object, which all slots share, once for each."""
        return [getattr(self, attr_name)] * len(self._slots(indices))

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Change ``intervention_penalty``, or a setting as ``configure`` does, for all slots."""
        if len(self._slots(indices)) != self.num_envs:
            raise InputError("All slots share their attributes. Leave out the indices.")
        if attr_name == "intervention_penalty":
            self.intervention_penalty = _check_penalty(value)
        elif attr_name == "collisions":
            self.collisions = value
        else:
            self.configure(**{attr_name: value})

    def env_method(
        self, method_name: str, *arguments: Any, indices: Any = None, **keywords: Any
    ) -> list[Any]:
        """Call, for each slot, one of the few methods that a slot has."""
        worlds = [slot // self.config.n_drones for slot in self._slots(indices)]
        if method_name == "snapshot":
            return list(map(self._open.snapshot, worlds))
        if method_name == "render":
            frames = self.get_images()
            return [frames[world] for world in worlds]
        if method_name == "get_wrapper_attr":
            return self.get_attr(arguments[0], indices)
        if method_name not in ("set_wrapper_attr", "configure"):
            raise AttributeError(
                f"Slots have no method '{method_name}', only snapshot, render, configure, "
                "get_wrapper_attr and set_wrapper_attr."
            )
        for name, value in keywords.items() if method_name == "configure" else [arguments]:
            self.set_attr(name, value, indices)
        return [None] * len(worlds)

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        """Return False for each slot: there are no Gymnasium wrappers inside."""
        return [False] * len(self._slots(indices))
