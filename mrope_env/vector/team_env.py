"""The Gymnasium environment, in which one agent flies the whole team."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from gymnasium.utils import EzPickle
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray

from mrope_env.config import Config, make_config
from mrope_env.files.text import PathLike
from mrope_env.rendering.viewer import Viewer
from mrope_env.task import observation
from mrope_env.task.task import Snapshot
from mrope_env.vector.batch import as_actions
from mrope_env.vector.infos import team_infos, team_rewards
from mrope_env.vector.worlds import Frame, Worlds, choose_filter


class TeamEnv(gymnasium.Env, EzPickle):
    """``gymnasium.make("mrope/Swarm-v0")``: the task of ``SwarmEnv``, for a single agent.

    An action is (N, 2), an observation is the drones' observations in a row, and the reward is
    their mean. ``info["cost"]`` counts the drones that collided.

    Args:
        config: A ``Config``, or a scenario file.
        mode: The filter's mode, or None for no filter.
        solver: The filter's solver.
        compression: How the team gets its ellipses.
        **overrides: Fields of ``Config`` to change.
    """

    metadata: dict[str, Any] = {"render_modes": ["human", "rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(
        self,
        config: Config | PathLike | None = None,
        *,
        mode: str | None = "certified",
        solver: str = "fast",
        compression: str = "shared",
        **overrides: Any,
    ) -> None:
        self.config = config = make_config(config, **overrides)
        EzPickle.__init__(self, config, mode=mode, solver=solver, compression=compression)
        choice = choose_filter(config, mode, solver, compression)
        self._worlds = Worlds(config, 1, choice, AutoresetMode.DISABLED)
        self._viewer = Viewer(self._worlds.task)
        self._running = False
        self.render_mode = config.render_mode
        self.metadata = self.metadata | {"render_fps": 1.0 / config.dt}
        self.observation_space = spaces.flatten_space(
            observation.observation_space(config.n_drones)
        )
        self.action_space = observation.action_space(config.n_drones)

    def _info(self, frame: Frame) -> dict[str, Any]:
        infos = team_infos(frame, self.config.max_acceleration, self._worlds.safety is not None)
        info = {key: row.item() if row.ndim == 1 else row[0].copy() for key, row in infos.items()}
        if "filter_status" in info:
            info["filter_status"] = tuple(info["filter_status"])
        return info if self._running else info | {"is_success": bool(frame.succeeding[0])}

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
        frame, _ = self._worlds.step(as_actions(action, (self.config.n_drones, 2))[None])
        terminated, truncated = bool(frame.terminated[0]), bool(frame.truncated[0])
        self._running = not (terminated or truncated)
        if self.render_mode == "human":
            self.render()
        reward = float(team_rewards(frame)[0])
        return frame.observations.flatten(), reward, terminated, truncated, self._info(frame)

    def snapshot(self) -> Snapshot:
        """Return a copy of the world's state, in SI units."""
        return self._worlds.snapshot(0)

    def render(self) -> Any:
        """Return a frame in ``rgb_array`` mode, or show it in ``human`` mode."""
        return self._viewer.render(self.render_mode, self._worlds.safety)

    def close(self) -> None:
        """Release the physics client and the window."""
        self._running = False
        self._worlds.close()
        self._viewer.close()
