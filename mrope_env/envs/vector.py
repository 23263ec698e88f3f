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

from mrope_env.config import Config
from mrope_env.envs.form import BatchForm
from mrope_env.envs.seeds import seeds_for
from mrope_env.filters.actions import as_actions
from mrope_env.filters.core.errors import InputError
from mrope_env.simulation.batch import make_batch
from mrope_env.simulation.checkpoint import State
from mrope_env.simulation.infos import ENDING, Frame, for_team
from mrope_env.simulation.simulation import FilterChoice, as_seed, seeded
from mrope_env.tasks.views import Snapshot


def read_autoreset(mode: AutoresetMode | str) -> AutoresetMode:
    """Return the ``AutoresetMode`` for a member of it, or for a member's name or value."""
    for member in AutoresetMode:
        if mode in (member, member.value, member.name, member.name.lower()):
            return member
    raise InputError(f"autoreset_mode must be next_step, same_step or disabled; got {mode!r}.")


class SwarmVectorEnv(BatchForm, VectorEnv):
    """A batch of worlds behind the safety filter. Build it with ``mrope_env.vector_env``.

    Actions and observations have the shape (worlds, drones, size). A world's reward is the mean
    over its drones, and ``infos["drone_rewards"]`` has each drone's own. After ``reset(seed=s)``,
    world k runs the same episodes as the PettingZoo environment does after ``reset(seed=s + k)``.

    With ``next_step`` autoreset, the step that ends an episode returns its last observation. The
    following step ignores that world's action, and resets the world. With ``same_step``, the ending
    step resets the world at once, and the episode's last observation and infos are in
    ``infos["final_obs"]`` and ``infos["final_info"]``.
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
        self.simulation = make_batch(config, num_envs, choice, autoreset, workers)
        self._stopped = np.zeros(num_envs, dtype=bool)
        self.num_envs = int(num_envs)
        self.autoreset_mode, self.render_mode = autoreset, config.render_mode
        self.metadata = {
            "autoreset_mode": autoreset,
            "render_modes": ["rgb_array"],
            "render_fps": 1.0 / config.dt,
        }
        made = self.simulation.spaces
        seen, taken = made.observation(config.n_drones), made.action(config.n_drones)
        self.single_observation_space = spaces.flatten_space(seen) if flatten else seen
        self.single_action_space = spaces.flatten_space(taken) if flat_actions else taken
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.state_space = made.state()

    def _observations(self, frame: Frame) -> NDArray[np.float32]:
        return frame.observations.reshape(self.observation_space.shape or ())

    def _infos(self, frame: Frame, present: NDArray[np.bool_]) -> tuple[Any, dict[str, Any]]:
        """Return the rewards, and the infos with the mask of each."""
        rewards, infos = for_team(frame)
        ending = {} if self.config.infos == "numeric" else {key: infos.pop(key) for key in ENDING}
        masks = present[None].repeat(len(infos), axis=0)
        infos.update(zip([f"_{key}" for key in infos], masks, strict=True))
        for key in ending if frame.ended.any() else ():
            infos[key], infos[f"_{key}"] = ending[key], frame.ended.copy()
        return rewards, infos

    def _final_infos(self, stepped: Frame, ended: NDArray[np.bool_]) -> dict[str, Any]:
        """Return the infos that a same-step reset adds.

        Numeric infos have these keys in every step, with the last observations as one array.
        """
        last = self._observations(stepped)
        if self.config.infos == "numeric":
            final = np.where(ended.reshape(-1, *[1] * (last.ndim - 1)), last, np.float32(0.0))
        elif ended.any():
            final = np.full(self.num_envs, None, dtype=object)
            for world in ended.nonzero()[0]:
                final[world] = last[world]
        else:
            return {}
        found = {"final_obs": final, "final_info": self._infos(stepped, ended)[1]}
        return found | {"_final_obs": ended.copy(), "_final_info": ended.copy()}

    def _started(self, frame: Frame, mask: NDArray[np.bool_]) -> tuple[Any, dict[str, Any]]:
        _, infos = self._infos(frame, mask)
        if self.autoreset_mode is AutoresetMode.SAME_STEP and self.config.infos == "numeric":
            infos |= self._final_infos(frame, np.zeros_like(mask))
        return self._observations(frame), infos

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        """Start a new episode in every world, or in some of them.

        Args:
            seed: A whole number s, which gives world k the seed s + k, or a list with a seed or
                None for each world. A world with no seed continues its last seed's sequence.
            options: May hold ``"reset_mask"``, an array (worlds,) that is true for the worlds to
                reset. The first reset must cover every world.

        Returns:
            The observations and the infos of all the worlds.
        """
        seeds: Sequence[int | None] = [None] * self.num_envs
        if np.ndim(seed):  # type: ignore[arg-type]
            seeds = list(map(as_seed, seed))  # type: ignore[arg-type]
        elif seed is not None:
            self._np_random, self._np_random_seed = seeded(seed), as_seed(seed)
            seeds = seeds_for(self, seed, allow_replay=True)
        mask = np.array((options or {}).get("reset_mask", np.ones(self.num_envs)), dtype=bool)
        if len(seeds) != self.num_envs or mask.shape != (self.num_envs,):
            raise InputError(f"A list of seeds, or a reset_mask, needs {self.num_envs} entries.")
        frame = self._open.reset({k: seeds[k] for k in mask.nonzero()[0].tolist()})
        self._stopped[mask] = False
        return self._started(frame, mask)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Filter and fly one action of every drone in every world.

        Args:
            actions: An array (worlds, drones, size), or (worlds, drones * size) with
                ``flat_actions``.

        Returns:
            The observations, then the rewards, terminations and truncations as arrays (worlds,),
            and a dict of infos in which each array has a row for each world.
        """
        if self.autoreset_mode is AutoresetMode.DISABLED and self._stopped.any():
            raise ResetNeeded(
                "Some worlds have ended. Reset them with options={'reset_mask': ...}."
            )
        actions = as_actions(actions, self.action_space.shape or ())
        stepped, current = self._open.step(actions.reshape(*self.simulation.shape, -1))
        self._stopped = stepped.ended
        rewards, infos = self._infos(current, np.ones(self.num_envs, dtype=bool))
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            infos |= self._final_infos(stepped, stepped.ended)
            rewards = rewards if current is stepped else for_team(stepped)[0]
        return self._observations(current), rewards, stepped.terminated, stepped.truncated, infos

    def snapshot(self, world: int = 0) -> Snapshot:
        """Return a copy of one world's state: the drones, the target and the obstacles.

        Args:
            world: The index of the world.
        """
        return self._open.snapshot(world)

    def state(self) -> NDArray[np.float32]:
        """Return the state for a centralized critic, with a row for each world.

        A row holds all the drones' observations, or the true state if ``global_state`` is set.
        """
        return self._open.states()

    def set_state(self, states: State | Sequence[State]) -> tuple[Any, dict[str, Any]]:
        """Restore saved states, so that each world continues exactly as it would have.

        Args:
            states: A list with a state for each world, or one state to put in all of them. Each
                comes from ``get_state``, in an environment with the same fixed settings and the
                same filter mode.

        Returns:
            The observations and the infos of the steps at which the states were saved.
        """
        frame = self._open.set_state(states)
        self._stopped = frame.ended
        return self._started(frame, np.ones(self.num_envs, dtype=bool))

    def render(self) -> tuple[Any, ...] | None:
        """Return a picture (height, width, 3) of each world, in ``rgb_array`` mode."""
        return tuple(self._open.render(self.render_mode, range(self.num_envs)))

    def call(self, name: str, *arguments: Any, **keywords: Any) -> tuple[Any, ...]:
        """Call a method or read an attribute as if each world were a separate environment.

        Args:
            name: The method or attribute. ``step``, ``reset``, ``close`` and ``set_state`` are
                refused, and must be called on the batch itself.
            *arguments: The method's positional arguments.
            **keywords: The method's keyword arguments.

        Returns:
            A result for each world.
        """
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
        """Return a setting or an attribute, repeated for each world.

        Args:
            name: The setting or attribute.
        """
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Change a setting in all the worlds, as ``configure`` does.

        Args:
            name: The setting.
            values: The new value. As in Gymnasium, a list or a tuple is taken to have an entry for
                each world. The worlds share their settings, so the entries must be equal. Use
                ``configure`` for a value that is itself a list.
        """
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
        self._close()
