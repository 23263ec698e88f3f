"""The stable-baselines3 vector environment: one slot for each drone, for a shared policy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray

from mrope_env.config import Config, make_config
from mrope_env.files.text import PathLike
from mrope_env.filters.core.errors import InputError, MissingExtraError
from mrope_env.task import observation
from mrope_env.vector.batch import Batch, as_actions
from mrope_env.vector.infos import status_names
from mrope_env.vector.worlds import Frame, choose_filter

try:
    from stable_baselines3.common.vec_env import VecEnv
except ImportError as error:
    raise MissingExtraError("Training with stable-baselines3", "rl") from error

__all__ = ["SharedPolicyVecEnv"]


class SharedPolicyVecEnv(VecEnv):
    """Worlds of N drones, in which slot ``w * N + i`` is drone i of world w.

    A world's slots end together and reset in the same step, with ``terminal_observation`` and
    ``TimeLimit.truncated`` in their infos. After ``seed(s)``, world w is seeded with ``s + w``.

    Args:
        n_worlds: How many worlds. This alone only widens the batch; ``workers`` uses more cores.
        mode: The filter's mode, or None for no filter.
        config: A ``Config``, or a scenario file.
        intervention_penalty: Taken from the reward for each unit of the filter's intervention.
        workers: Threads, or with PyBullet processes. By default all cores that can be kept busy.
        compression: How the team gets its ellipses.
        **overrides: Fields of ``Config`` to change, such as ``randomize``.

    Attributes:
        collisions: How many drones have touched something so far.
    """

    render_mode = None

    def __init__(
        self,
        n_worlds: int,
        mode: str | None = "certified",
        *,
        config: Config | PathLike | None = None,
        intervention_penalty: float = 0.0,
        workers: int | None = None,
        compression: str = "shared",
        **overrides: Any,
    ) -> None:
        if not 0.0 <= intervention_penalty < np.inf:
            raise InputError(f"intervention_penalty must be 0 or more, got {intervention_penalty}.")
        self.config = make_config(config, **overrides)
        self.intervention_penalty = intervention_penalty
        self.collisions = 0
        choice = choose_filter(self.config, mode, "fast", compression)
        self._batch = Batch(self.config, n_worlds, choice, AutoresetMode.SAME_STEP, workers)
        self._actions: Any = None
        slots = n_worlds * self.config.n_drones
        super().__init__(slots, observation.observation_space(), observation.action_space())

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
        for slot in dones.nonzero()[0].tolist():
            world, drone = divmod(slot, n_drones)
            infos[slot]["terminal_observation"] = stepped.observations[world, drone]
            infos[slot]["TimeLimit.truncated"] = bool(stepped.truncated[world])
            infos[slot]["is_success"] = bool(stepped.succeeding[world])
        self.collisions += int(stepped.costs.sum())
        rewards = stepped.rewards - self.intervention_penalty * stepped.intervention
        observations = current.observations.reshape(self.num_envs, -1)
        return observations, rewards.ravel().astype(np.float32), dones, infos

    def _infos(self, frame: Frame) -> list[dict[str, Any]]:
        return [
            {"cost": cost, "tracking_error": error, "intervention": change, "filter_status": status}
            for cost, error, change, status in zip(
                frame.costs.ravel().tolist(),
                np.repeat(frame.tracking_errors, self.config.n_drones).tolist(),
                frame.intervention.ravel().tolist(),
                status_names()[frame.status.ravel()].tolist(),
                strict=True,
            )
        ]

    def close(self) -> None:
        """Stop the workers."""
        self._batch.close()

    def _slots(self, indices: Any) -> Sequence[int]:
        return list(self._get_indices(indices))

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        """Return an attribute of this object, which all slots share, once for each."""
        return [getattr(self, attr_name)] * len(self._slots(indices))

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Set an attribute, such as ``intervention_penalty``, for all slots."""
        if len(self._slots(indices)) != self.num_envs:
            raise InputError("All slots share their attributes. Leave out the indices.")
        setattr(self, attr_name, value)

    def env_method(
        self, method_name: str, *arguments: Any, indices: Any = None, **keywords: Any
    ) -> list[Any]:
        """Call ``snapshot``, the one method that slots have, for each slot's world."""
        if method_name != "snapshot":
            raise AttributeError(f"Slots have no method '{method_name}', only 'snapshot'.")
        return [self._batch.snapshot(slot // self.config.n_drones) for slot in self._slots(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        """Return False for each slot: there are no Gymnasium wrappers inside."""
        return [False] * len(self._slots(indices))
