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

# Building a dict for each slot is slow, so the slots' infos do without these keys.
_LEFT_OUT = ("target_distance", "invalid_action", "applied_action")


def _check_penalty(penalty: float) -> float:
    if not 0.0 <= penalty < np.inf:
        raise InputError(f"intervention_penalty must be 0 or more, got {penalty}.")
    return penalty


class SharedPolicyVecEnv(BatchForm, VecEnv):
    """A stable-baselines3 ``VecEnv`` in which all drones train one shared policy.

    It needs the ``rl`` extra. Each drone is one slot, which stable-baselines3 takes for an
    environment: with N drones in a world, slot ``w * N + i`` is drone i of world w.

    All slots of a world end together, and are reset in the same step. Their infos then hold
    ``terminal_observation``, ``TimeLimit.truncated``, ``is_success`` and ``episode_cost``. For
    speed, the infos leave out ``target_distance``, ``invalid_action`` and ``applied_action``.

    Args:
        n_worlds: The number of worlds.
        mode: The filter's mode, such as ``"avoid"``. The default is the task's own mode, and None
            turns the filter off.
        config: The scenario, as a ``Config`` or a scenario file.
        intervention_penalty: This number times the filter's ``intervention`` is subtracted from
            each drone's reward.
        workers: How many threads share the worlds, or processes under PyBullet. The default is as
            many cores as the batch can keep busy. Results do not depend on it.
        compression: ``"shared"`` fits the planner's ellipses once for the team. With
            ``"consensus"``, each drone fits its own from its neighbours' messages.
        **overrides: Settings that replace those of ``config``, such as ``preset`` or ``randomize``.

    Attributes:
        collisions: How many drones have collided so far, in all worlds.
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
        self.render_mode, spaces = self.config.render_mode, self.simulation.spaces
        super().__init__(n_worlds * self.config.n_drones, spaces.observation(), spaces.action())
        self.metadata = {**self.metadata, "render_fps": 1.0 / self.config.dt}

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Set the seeds for the next reset.

        A model that is loaded passes the seed that it was trained with. That seed is replaced by
        another, so that training continues on new missions.

        Args:
            seed: World w gets ``seed + w``. None picks a seed at random.
        """
        if seed is not None:
            seed, trained = as_seed(seed) or 0, getattr(calling(BaseAlgorithm), "num_timesteps", 0)
            seed = seeds_for(self, apart(seed, f"after {trained}") if trained else seed).start
        return super().seed(seed)

    def set_state(self, states: State | Sequence[State]) -> NDArray[np.float32]:
        """Restore saved states, and return the observations (slots, size).

        Args:
            states: The list that ``get_state`` returned, or one of its entries for all worlds.
        """
        return self._open.set_state(states).observations.reshape(self.num_envs, -1)

    def reset(self) -> NDArray[np.float32]:
        """Reset every world, and return the observations (slots, size)."""
        frame = self._open.reset(dict(enumerate(self._seeds[: self.simulation.shape[0]])))
        self._reset_seeds()
        self.reset_infos = self._infos(frame)
        return frame.observations.reshape(self.num_envs, -1)

    def step_async(self, actions: NDArray) -> None:
        """Store the actions for ``step_wait``.

        Args:
            actions: (slots, A) each drone's action, in ``[-1, 1]``.
        """
        self._actions = as_actions(actions, (self.num_envs, self.config.action_size))

    def step_wait(self) -> tuple[NDArray, NDArray, NDArray, list[dict[str, Any]]]:
        """Filter and fly the stored actions. Return observations, rewards, dones and infos."""
        stepped, current = self._open.step(self._actions.reshape(*self.simulation.shape, -1))
        n_drones, infos = self.config.n_drones, self._infos(stepped)
        dones, columns = stepped.ended.repeat(n_drones), stepped.infos
        for slot in dones.nonzero()[0].tolist():
            world, drone = divmod(slot, n_drones)
            infos[slot]["terminal_observation"] = stepped.observations[world, drone]
            infos[slot]["TimeLimit.truncated"] = bool(stepped.truncated[world])
            infos[slot]["is_success"] = columns["is_success"].item(world)
            infos[slot]["episode_cost"] = columns["episode_cost"].item(slot)
        self.collisions += int(columns["cost"].sum())
        rewards = stepped.rewards - self.intervention_penalty * columns.get("intervention", 0.0)
        observations = current.observations.reshape(self.num_envs, -1)
        return observations, rewards.ravel().astype(np.float32), dones, infos

    def _infos(self, frame: Frame) -> list[dict[str, Any]]:
        numeric, infos = self.config.infos == "numeric", frame.infos
        if "intervention" not in infos:  # the filter's keys are present even with no filter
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
        """Return an attribute or a setting, once for each slot. All slots share its value.

        Args:
            attr_name: The name, such as ``"target_speed"``.
            indices: The slots to answer for. The default is all of them.
        """
        return [getattr(self, attr_name)] * len(self._slots(indices))

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Change ``intervention_penalty``, ``collisions`` or a setting, for all slots.

        Args:
            attr_name: The name. A setting is changed as by ``configure``.
            value: The new value.
            indices: Must be left out or name every slot, since the slots share their settings.
        """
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
        """Call a method for each slot, and return the results.

        Args:
            method_name: One of ``snapshot``, ``render``, ``configure``, ``get_wrapper_attr`` and
                ``set_wrapper_attr``. The first two answer for the slot's world.
            *arguments: The method's arguments.
            indices: The slots to call it for. The default is all of them.
            **keywords: For ``configure``, the settings to change.
        """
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
        """Return False for each slot: there are no Gymnasium wrappers inside.

        Args:
            wrapper_class: The wrapper to look for.
            indices: The slots to answer for. By default all.
        """
        return [False] * len(self._slots(indices))
