"""The batched Gymnasium environment."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from mrope_env.checkpoint import State
from mrope_env.config import Config
from mrope_env.filters.core.errors import InputError
from mrope_env.parallel import seeded
from mrope_env.task.spaces import Spaces
from mrope_env.task.views import Snapshot
from mrope_env.tuning import Tunable
from mrope_env.vector.batch import Batch, as_actions
from mrope_env.vector.infos import ending_infos, team_infos, team_rewards
from mrope_env.vector.worlds import FilterChoice, Frame


def read_autoreset(mode: AutoresetMode | str) -> AutoresetMode:
    """Accept a member, or its name or value as text."""
    for member in AutoresetMode:
        if mode in (member, member.value, member.name, member.name.lower()):
            return member
    raise InputError(f"autoreset_mode must be next_step, same_step or disabled; got {mode!r}.")


class SwarmVectorEnv(Tunable, VectorEnv):
    """Many worlds behind the filter. Build it with ``mrope_env.vector_env``.

    Actions are (num_envs, N, 2) and observations (num_envs, N, size). A reward is the team's mean,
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
        flat_actions: bool = False,
    ) -> None:
        self._batch = Batch(config, num_envs, choice, autoreset, workers)
        self._filtered = choice is not None
        self._stopped = np.zeros(num_envs, dtype=bool)
        self.config, self.num_envs = config, num_envs
        self.autoreset_mode, self.render_mode = autoreset, config.render_mode
        self.metadata = {
            "autoreset_mode": autoreset,
            "render_modes": ["rgb_array"],
            "render_fps": 1.0 / config.dt,
        }
        made = Spaces(config)
        seen, taken = made.observation(config.n_drones), made.action(config.n_drones)
        self.single_observation_space = spaces.flatten_space(seen) if flatten else seen
        self.single_action_space = spaces.flatten_space(taken) if flat_actions else taken
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.state_space = made.state()

    def _retune(self, config: Config) -> None:
        self._batch.retune(config)

    def _observations(self, frame: Frame) -> NDArray[np.float32]:
        return frame.observations.reshape(self.observation_space.shape or ())

    def _infos(self, frame: Frame, present: NDArray[np.bool_]) -> dict[str, Any]:
        infos: dict[str, Any] = team_infos(frame, self.config, self._filtered)
        masks = present[None].repeat(len(infos), axis=0)
        infos.update(zip([f"_{key}" for key in infos], masks, strict=True))
        ended = frame.terminated | frame.truncated
        if self.config.infos != "numeric" and ended.any():
            for key, values in ending_infos(frame, self.config).items():
                infos[key], infos[f"_{key}"] = values, ended.copy()
        return infos

    def _final_infos(self, stepped: Frame, ended: NDArray[np.bool_]) -> dict[str, Any]:
        """Return what a same-step reset adds. Numeric infos have it always, and as one array."""
        last = self._observations(stepped)
        if self.config.infos == "numeric":
            final = np.where(ended.reshape(-1, *[1] * (last.ndim - 1)), last, np.float32(0.0))
        elif ended.any():
            final = np.full(self.num_envs, None, dtype=object)
            for world in ended.nonzero()[0]:
                final[world] = last[world]
        else:
            return {}
        found = {"final_obs": final, "final_info": self._infos(stepped, ended)}
        return found | {"_final_obs": ended.copy(), "_final_info": ended.copy()}

    def _started(self, frame: Frame, mask: NDArray[np.bool_]) -> tuple[Any, dict[str, Any]]:
        infos = self._infos(frame, mask)
        if self.autoreset_mode is AutoresetMode.SAME_STEP and self.config.infos == "numeric":
            infos |= self._final_infos(frame, np.zeros_like(mask))
        return self._observations(frame), infos

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        """Reset every world, or those in ``options["reset_mask"]``."""
        if isinstance(seed, list | tuple | np.ndarray):
            seeds = list(seed)
        elif seed is None:
            seeds = [None] * self.num_envs
        else:
            self._np_random, self._np_random_seed = seeded(seed), seed  # type: ignore[arg-type, assignment]
            seeds = [seed + k for k in range(self.num_envs)]  # type: ignore[operator]
        mask = np.array((options or {}).get("reset_mask", np.ones(self.num_envs)), dtype=bool)
        if len(seeds) != self.num_envs or mask.shape != (self.num_envs,):
            raise InputError(f"A list of seeds, or a reset_mask, needs {self.num_envs} entries.")
        frame = self._batch.reset({k: seeds[k] for k in mask.nonzero()[0].tolist()})
        self._stopped[mask] = False
        return self._started(frame, mask)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Filter and fly one action of every drone in every world."""
        if self.autoreset_mode is AutoresetMode.DISABLED and self._stopped.any():
            raise ResetNeeded(
                "Some worlds have ended. Reset them with options={'reset_mask': ...}."
            )
        actions = as_actions(actions, self.action_space.shape or ())
        stepped, current = self._batch.step(actions.reshape(self.num_envs, -1, 2))
        self._stopped = ended = stepped.terminated | stepped.truncated
        infos = self._infos(current, np.ones(self.num_envs, dtype=bool))
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            infos |= self._final_infos(stepped, ended)
        rewards = team_rewards(stepped)
        return self._observations(current), rewards, stepped.terminated, stepped.truncated, infos

    def snapshot(self, world: int = 0) -> Snapshot:
        """Return a copy of one world's state, in SI units."""
        return self._batch.snapshot(world)

    def state(self) -> NDArray[np.float32]:
        """Return a row for each world, in ``state_space``: its observations, or the truth."""
        return self._batch.states()

    def get_state(self) -> list[State]:
        """Return, for each world, all that its future depends on."""
        return self._batch.get_state()

    def set_state(self, states: State | Sequence[State]) -> tuple[Any, dict[str, Any]]:
        """Go on from a state for each world, or one for all. Returns observations and infos."""
        frame = self._batch.set_state(states)
        self._stopped = frame.terminated | frame.truncated
        return self._started(frame, np.ones(self.num_envs, dtype=bool))

    def render(self) -> tuple[Any, ...] | None:
        """Return a frame of each world."""
        return tuple(self._batch.render(self.render_mode, range(self.num_envs)))

    def call(self, name: str, *arguments: Any, **keywords: Any) -> tuple[Any, ...]:
        """Return, for each world, what a method or an attribute of the single environment would."""
        if name in ("render", "state", "get_state"):
            return tuple(getattr(self, name)())
        if name == "snapshot":
            return tuple(map(self.snapshot, range(self.num_envs)))
        if name == "get_wrapper_attr":
            return self.call(*arguments)
        if name == "set_wrapper_attr":
            self.set_attr(*arguments[:2])
            return (True,) * self.num_envs
        found = getattr(self, f"single_{name}" if hasattr(self, f"single_{name}") else name)
        if name in ("step", "reset", "close", "set_state"):
            raise InputError(f"Call {name} on the batch itself, and not through call().")
        return (
            found(*arguments, **keywords) if inspect.ismethod(found) else found,
        ) * self.num_envs

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Return a setting or an attribute, once for each world."""
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Change a setting in all worlds. As in Gymnasium, a list has an entry for each."""
        if isinstance(values, list | tuple):
            if len(values) != self.num_envs or any(np.any(v != values[0]) for v in values):
                raise InputError(
                    f"A list gives each of the {self.num_envs} worlds its value, and they share "
                    f"their settings. Use configure({name}=...), or vary them with randomize."
                )
            values = values[0]
        self.configure(**{name: values})

    def close_extras(self, **kwargs: Any) -> None:
        """Stop the workers."""
        self._batch.close()
