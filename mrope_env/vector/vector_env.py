"""The batched Gymnasium environment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from mrope_env.config import Config
from mrope_env.filters.core.errors import InputError
from mrope_env.parallel import seeded
from mrope_env.task import observation
from mrope_env.task.task import Snapshot
from mrope_env.vector.batch import Batch
from mrope_env.vector.infos import team_infos, team_rewards
from mrope_env.vector.worlds import FilterChoice, Frame


def read_autoreset(mode: AutoresetMode | str) -> AutoresetMode:
    """Accept a member, or its name or value as text."""
    for member in AutoresetMode:
        if mode in (member, member.value, member.name, member.name.lower()):
            return member
    raise InputError(f"autoreset_mode must be next_step, same_step or disabled; got {mode!r}.")


class SwarmVectorEnv(VectorEnv):
    """Many worlds behind the filter. Build it with ``mrope_env.vector_env``.

    Actions are (num_envs, N, 2) and observations (num_envs, N, 54). A reward is the team's mean,
    and ``infos["drone_rewards"]`` has each drone's. After ``reset(seed=s)``, world k runs the same
    episodes as the PettingZoo environment does after ``reset(seed=s + k)``.

    With ``NEXT_STEP`` autoreset, an ending step returns the last observation, and the step after
    it ignores that world's action and resets it. With ``SAME_STEP``, the ending step resets, and
    the last observation and infos are in ``infos["final_obs"]`` and ``infos["final_info"]``.
    """

    def __init__(
        self,
        config: Config,
        num_envs: int,
        choice: FilterChoice | None,
        autoreset: AutoresetMode,
        workers: int | None,
        flatten: bool = False,
    ) -> None:
        if config.render_mode is not None:
            raise InputError("A vector env does not render. Leave render_mode to a single env.")
        self._arguments = (config, num_envs, choice, autoreset, workers, flatten)
        self._batch = Batch(config, num_envs, choice, autoreset, workers)
        self._filtered = choice is not None
        self._stopped = np.zeros(num_envs, dtype=bool)
        self.config, self.num_envs = config, num_envs
        self.metadata = {"autoreset_mode": autoreset, "render_modes": []}
        single = observation.observation_space(config.n_drones)
        self.single_observation_space = spaces.flatten_space(single) if flatten else single
        self.single_action_space = observation.action_space(config.n_drones)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), self._arguments

    def _observations(self, frame: Frame) -> NDArray[np.float32]:
        return frame.observations.reshape(self.observation_space.shape or ())

    def _infos(self, frame: Frame, present: NDArray[np.bool_]) -> dict[str, Any]:
        infos: dict[str, Any] = team_infos(frame, self.config.max_acceleration, self._filtered)
        infos.update({f"_{key}": present.copy() for key in infos})
        ended = frame.terminated | frame.truncated
        if ended.any():
            infos["is_success"], infos["_is_success"] = frame.succeeding & ended, ended
        return infos

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        """Reset every world, or those in ``options["reset_mask"]``."""
        if isinstance(seed, list | tuple | np.ndarray):
            seeds = list(seed)
        elif seed is None:
            seeds = [None] * self.num_envs
        else:
            self._np_random = seeded(seed)  # type: ignore[arg-type]
            seeds = [seed + k for k in range(self.num_envs)]  # type: ignore[operator]
        mask = np.array((options or {}).get("reset_mask", np.ones(self.num_envs)), dtype=bool)
        if len(seeds) != self.num_envs or mask.shape != (self.num_envs,):
            raise InputError(f"A list of seeds, or a reset_mask, needs {self.num_envs} entries.")
        frame = self._batch.reset({k: seeds[k] for k in mask.nonzero()[0].tolist()})
        self._stopped[mask] = False
        return self._observations(frame), self._infos(frame, mask)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Filter and fly one action of every drone in every world."""
        manual = self.metadata["autoreset_mode"] is AutoresetMode.DISABLED
        if manual and self._stopped.any():
            raise ResetNeeded(
                "Some worlds have ended. Reset them with options={'reset_mask': ...}."
            )
        stepped, current = self._batch.step(actions)
        self._stopped = ended = stepped.terminated | stepped.truncated
        infos = self._infos(current, np.ones(self.num_envs, dtype=bool))
        if current is not stepped:
            infos["final_obs"] = np.full(self.num_envs, None, dtype=object)
            for world in ended.nonzero()[0]:
                infos["final_obs"][world] = self._observations(stepped)[world]
            infos["final_info"] = self._infos(stepped, ended)
            infos["_final_obs"], infos["_final_info"] = ended.copy(), ended.copy()
        rewards = team_rewards(stepped)
        return self._observations(current), rewards, stepped.terminated, stepped.truncated, infos

    def snapshot(self, world: int = 0) -> Snapshot:
        """Return a copy of one world's state, in SI units."""
        return self._batch.snapshot(world)

    def close_extras(self, **kwargs: Any) -> None:
        """Stop the workers."""
        self._batch.close()
