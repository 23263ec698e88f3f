"""The Gymnasium environment, in which one agent flies the whole team."""

from typing import Any

import cloudpickle
import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from mrope_env.config import Config, config_from_keywords
from mrope_env.envs.form import SingleForm
from mrope_env.files.text import PathLike
from mrope_env.filters.actions import as_actions
from mrope_env.filters.modes import AUTO
from mrope_env.simulation.checkpoint import State
from mrope_env.simulation.infos import ENDING, Frame, for_team
from mrope_env.simulation.simulation import Simulation, as_seed, choose_filter


class TeamEnv(SingleForm, gymnasium.Env):
    """The Gymnasium environment, in which one agent flies the whole team behind the filter.

    Build it with ``gymnasium.make("mrope/Swarm-v0")``, which passes on the keywords below. An
    action has a row for each drone, and an observation is the drones' observations joined in one
    row. The reward is the mean of the drones' rewards, and ``info["cost"]`` counts the drones that
    collided.

    Args:
        config: A ``Config``, or the path of a TOML or YAML scenario file.
        mode: The safety filter's mode, such as ``"avoid"``. ``"auto"`` chooses the task's own mode,
            and None means no filter.
        solver: The solver of the filter's planner, ``"fast"`` or ``"clarabel"``, as for
            ``vector_env``.
        compression: How the planner's ellipses are fitted, ``"shared"`` or ``"consensus"``, as for
            ``vector_env``.
        flat_actions: Whether the drones' actions are given as one row, which some libraries need.
        **overrides: Settings to change, such as ``preset="crowd"`` or ``n_drones=8``.
    """

    metadata: dict[str, Any] = {"render_modes": ["human", "rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(
        self,
        config: Config | PathLike | None = None,
        *,
        mode: str | None = AUTO,
        solver: str = "fast",
        compression: str = "shared",
        flat_actions: bool = False,
        **overrides: Any,
    ) -> None:
        config = config_from_keywords(config, overrides)
        self.simulation = Simulation(
            config, choice=choose_filter(config, mode, solver, compression)
        )
        self._running = False
        self.render_mode = config.render_mode
        self.metadata = self.metadata | {"render_fps": 1.0 / config.dt}
        made = self.simulation.spaces
        self.observation_space = spaces.flatten_space(made.observation(config.n_drones))
        actions = made.action(config.n_drones)
        self.action_space = spaces.flatten_space(actions) if flat_actions else actions
        self.state_space = made.state()

    def __getstate__(self) -> dict[str, Any]:
        """A copy goes on where this one is. With PyBullet it needs a reset."""
        return vars(self) | {"spec": cloudpickle.dumps(self.spec)}  # the spec may hold lambdas

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "simulation" in state:
            vars(self).update(state, _running=state["_running"] and state["simulation"].running)
        else:  # a pickle of release 0.1 or 0.2
            TeamEnv.__init__(self, *state["_ezpickle_args"], **state["_ezpickle_kwargs"])
        self.spec = cloudpickle.loads(state["spec"]) if "spec" in state else None
        if state.get("state"):
            self.set_state(state["state"])

    def _adopt(
        self, frame: Frame, ended: bool
    ) -> tuple[NDArray[np.float32], float, dict[str, Any]]:
        """Note whether the episode goes on, and return the observation, reward and info."""
        self._running, numeric = not ended, self.config.infos == "numeric"
        rewards, infos = for_team(frame)
        for key in () if ended or numeric else ENDING:
            del infos[key]
        info = {key: row.item() if row.ndim == 1 else row[0] for key, row in infos.items()}
        if "filter_status" in info and not numeric:
            info["filter_status"] = tuple(info["filter_status"])
        return frame.observations.ravel(), float(rewards[0]), info

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        """Start an episode.

        Args:
            seed: A whole number from 0 that fixes this episode and those after it. With no seed,
                the episode is the next in the last seed's sequence.
            options: Ignored. Gymnasium's API requires the argument.

        Returns:
            The observation and the info.
        """
        super().reset(seed=as_seed(seed))
        self._running = False
        return self._adopt(self.simulation.reset({0: self.np_random}), ended=False)[::2]

    def step(self, action: Any) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        """Filter the team's action, and fly it for ``dt`` seconds.

        Args:
            action: An array with a row for each drone, or a single row with ``flat_actions``.

        Returns:
            The observation, the reward, whether a drone collided, whether time is up, and the info.
        """
        if not self._running:
            raise ResetNeeded("No episode is running. Call env.reset() before env.step().")
        actions = as_actions(action, self.action_space.shape or ())
        frame, _ = self.simulation.step(actions.reshape(self.simulation.actions.shape))
        observation, reward, info = self._adopt(frame, bool(frame.ended[0]))
        if self.render_mode == "human":
            self.render()
        return observation, reward, bool(frame.terminated[0]), bool(frame.truncated[0]), info

    def set_state(self, state: State) -> tuple[NDArray[np.float32], dict[str, Any]]:
        """Restore a saved state, so that the episode continues exactly as it would have.

        Args:
            state: What ``get_state`` returned, in an environment with the same fixed settings and
                the same filter mode.

        Returns:
            The observation and the info of the step at which the state was saved.
        """
        frame = self.simulation.set_state([state])
        self.np_random = self.simulation.generator(0)
        return self._adopt(frame, bool(frame.ended[0]))[::2]

    def close(self) -> None:
        """Release the physics client and the window."""
        self._running = False
        self.simulation.close()
