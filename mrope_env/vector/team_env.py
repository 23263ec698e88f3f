"""The Gymnasium environment, in which one agent flies the whole team."""

from typing import Any

import cloudpickle
import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray

from mrope_env.checkpoint import State
from mrope_env.config import Config, config_from_keywords
from mrope_env.files.text import PathLike
from mrope_env.filters.modes import AUTO
from mrope_env.task.spaces import Spaces
from mrope_env.task.views import Snapshot
from mrope_env.tuning import Tunable
from mrope_env.vector.batch import as_actions
from mrope_env.vector.infos import ending_infos, team_infos, team_rewards
from mrope_env.vector.worlds import Frame, Worlds, choose_filter


class TeamEnv(Tunable, gymnasium.Env):
    """``gymnasium.make("mrope/Swarm-v0")``: the task of ``SwarmEnv``, for a single agent.

    An action is (N, 2), an observation is the drones' observations in a row, and the reward is
    their mean. ``info["cost"]`` counts the drones that collided.

    Args:
        config: A ``Config``, or a scenario file.
        mode: The filter's mode, by default the task's own, or None for no filter.
        solver: The filter's solver.
        compression: How the team gets its ellipses.
        flat_actions: Take an action as one row (2 N,), which some libraries need.
        **overrides: Fields of ``Config`` to change.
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
        self.config = config = config_from_keywords(config, overrides)
        self._options = {"mode": mode, "solver": solver, "compression": compression}
        self._flat_actions = flat_actions
        choice = choose_filter(config, mode, solver, compression)
        self._worlds = Worlds(config, 1, choice, AutoresetMode.DISABLED)
        self._running = False
        self.render_mode = config.render_mode
        self.metadata = self.metadata | {"render_fps": 1.0 / config.dt}
        made = Spaces(config)
        self.observation_space = spaces.flatten_space(made.observation(config.n_drones))
        actions = made.action(config.n_drones)
        self.action_space = spaces.flatten_space(actions) if flat_actions else actions
        self.state_space = made.state()

    def __getstate__(self) -> dict[str, Any]:
        """A copy goes on where this one is. With PyBullet it needs a reset."""
        task = self._worlds.task
        return {
            "_ezpickle_args": (self.config,),  # the names that release 0.1 used
            "_ezpickle_kwargs": self._options | {"flat_actions": self._flat_actions},
            "spec": cloudpickle.dumps(self.spec),  # it holds any functions that were given
            "state": self.get_state() if task.missions and task.backend.saves_state else None,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        TeamEnv.__init__(self, *state["_ezpickle_args"], **state["_ezpickle_kwargs"])
        self.spec = cloudpickle.loads(state["spec"]) if "spec" in state else None
        if state.get("state"):
            self.set_state(state["state"])

    def _retune(self, config: Config) -> None:
        self._worlds.retune(config)

    def _info(self, frame: Frame) -> dict[str, Any]:
        infos = team_infos(frame, self.config, self._worlds.safety is not None)
        infos |= {} if self._running else ending_infos(frame, self.config)
        info = {key: row.item() if row.ndim == 1 else row[0] for key, row in infos.items()}
        if "filter_status" in info and self.config.infos != "numeric":
            info["filter_status"] = tuple(info["filter_status"])
        return info

    def _require_reset(self) -> None:
        if not self._worlds.task.missions:
            raise ResetNeeded("There is no state yet. Call env.reset() first.")

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        """Start an episode."""
        super().reset(seed=seed)
        self._running = False
        frame = self._worlds.reset({0: self.np_random})
        self._running = True
        return frame.observations.flatten(), self._info(frame)

    def step(self, action: Any) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        """Filter and fly the team's action."""
        if not self._running:
            raise ResetNeeded("No episode is running. Call env.reset() before env.step().")
        actions = as_actions(action, self.action_space.shape or ())
        frame, _ = self._worlds.step(actions.reshape(1, -1, 2))
        terminated, truncated = bool(frame.terminated[0]), bool(frame.truncated[0])
        self._running = not (terminated or truncated)
        if self.render_mode == "human":
            self.render()
        reward = float(team_rewards(frame)[0])
        return frame.observations.flatten(), reward, terminated, truncated, self._info(frame)

    def snapshot(self) -> Snapshot:
        """Return a copy of the world's state, in SI units."""
        self._require_reset()
        return self._worlds.snapshot(0)

    def state(self) -> NDArray[np.float32]:
        """Return the observation, or with ``global_state`` the truth, for a critic."""
        self._require_reset()
        return self._worlds.states()[0]

    def get_state(self) -> State:
        """Return all that the episode's future depends on, with the filter and the generators."""
        self._require_reset()
        return self._worlds.get_state()[0]

    def set_state(self, state: State) -> tuple[NDArray[np.float32], dict[str, Any]]:
        """Go on from what ``get_state`` returned. Returns that step's observation and info."""
        self._worlds.check_state([state])
        frame = self._worlds.set_state([state])
        self.np_random = self._worlds.generator(0)
        self._running = not (frame.terminated[0] or frame.truncated[0])
        return frame.observations.flatten(), self._info(frame)

    def render(self) -> Any:
        """Return a frame in ``rgb_array`` mode, or show it in ``human`` mode."""
        return self._worlds.render(self.render_mode, [0])[0]

    def close(self) -> None:
        """Release the physics client and the window."""
        self._running = False
        self._worlds.close()
