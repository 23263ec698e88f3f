"""The stable-baselines3 vector environment: one slot for each drone, for a shared policy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray

from mrope_env.checkpoint import State
from mrope_env.config import Config, config_from_keywords
from mrope_env.files.text import PathLike
from mrope_env.filters.core.errors import InputError, MissingExtraError
from mrope_env.filters.modes import AUTO
from mrope_env.task.spaces import Spaces
from mrope_env.tuning import Tunable
from mrope_env.vector.batch import Batch, as_actions
from mrope_env.vector.infos import drone_infos
from mrope_env.vector.worlds import Frame, choose_filter

try:
    from stable_baselines3.common.vec_env import VecEnv
except ImportError as error:
    raise MissingExtraError("Training with stable-baselines3", "rl") from error

__all__ = ["SharedPolicyVecEnv"]

_LEFT_OUT = ("target_distance", "invalid_action", "applied_action")  # a dict for each slot is slow


def _check_penalty(penalty: float) -> float:
    if not 0.0 <= penalty < np.inf:
        raise InputError(f"intervention_penalty must be 0 or more, got {penalty}.")
    return penalty


class SharedPolicyVecEnv(Tunable, VecEnv):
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
        self.config = config_from_keywords(config, overrides)
        self.intervention_penalty = _check_penalty(intervention_penalty)
        self.collisions = 0
        choice = choose_filter(self.config, mode, "fast", compression)
        self._batch = Batch(self.config, n_worlds, choice, AutoresetMode.SAME_STEP, workers)
        self._actions: Any = None
        self.render_mode, made = self.config.render_mode, Spaces(self.config)
        super().__init__(n_worlds * self.config.n_drones, made.observation(), made.action())
        self.metadata = {**self.metadata, "render_fps": 1.0 / self.config.dt}

    def _retune(self, config: Config) -> None:
        self._batch.retune(config)

    def get_state(self) -> list[State]:
        """Return, for each world, all that its future depends on."""
        return self._batch.get_state()

    def set_state(self, states: State | Sequence[State]) -> NDArray[np.float32]:
        """Go on from a state for each world, or from one for all. Returns the observations."""
        return self._batch.set_state(states).observations.reshape(self.num_envs, -1)

    def reset(self) -> NDArray[np.float32]:
        """Reset every world."""
        frame = self._batch.reset(dict(enumerate(self._seeds[: self._batch.shape[0]])))
        self._reset_seeds()
        self.reset_infos = self._infos(frame)
        return frame.observations.reshape(self.num_envs, -1)

    def step_async(self, actions: NDArray) -> None:
        """Take the actions (slots, 2)."""
        self._actions = as_actions(actions, (self.num_envs, 2)).reshape(*self._batch.shape, 2)

    def step_wait(self) -> tuple[NDArray, NDArray, NDArray, list[dict[str, Any]]]:
        """Filter and fly the actions."""
        stepped, current = self._batch.step(self._actions)
        n_drones, infos = self.config.n_drones, self._infos(stepped)
        dones = np.repeat(stepped.terminated | stepped.truncated, n_drones)
        flag = float if self.config.infos == "numeric" else bool
        for slot in dones.nonzero()[0].tolist():
            world, drone = divmod(slot, n_drones)
            infos[slot]["terminal_observation"] = stepped.observations[world, drone]
            infos[slot]["TimeLimit.truncated"] = bool(stepped.truncated[world])
            infos[slot]["is_success"] = flag(stepped.succeeding[world])
            infos[slot]["episode_cost"] = infos[slot]["cost"]  # a collision ends the episode
        self.collisions += int(stepped.costs.sum())
        rewards = stepped.rewards - self.intervention_penalty * stepped.intervention
        observations = current.observations.reshape(self.num_envs, -1)
        return observations, rewards.ravel().astype(np.float32), dones, infos

    def _infos(self, frame: Frame) -> list[dict[str, Any]]:
        slots = self.num_envs
        columns = {
            "cost": frame.costs,
            "tracking_error": np.repeat(frame.tracking_errors, self.config.n_drones),
            **drone_infos(frame, self.config, filtered=True),
        }
        if self.config.infos == "numeric":
            columns |= {"is_success": np.zeros(slots), "episode_cost": frame.costs}
        lists = {
            key: values.ravel().tolist() if values.ndim < 3 else values.reshape(slots, -1)
            for key, values in columns.items()
            if key not in _LEFT_OUT
        }
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]

    def get_images(self) -> list[Any]:
        """Return a frame of each world, for ``render`` to tile."""
        return self._batch.render(self.render_mode, range(self._batch.shape[0]))

    def close(self) -> None:
        """Stop the workers."""
        self._batch.close()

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
            return list(map(self._batch.snapshot, worlds))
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
