"""The spaces of a scenario, which every form of the environment shares."""

import numpy as np
from gymnasium.spaces import Box

from mrope_env.config import Config
from mrope_env.task.observation import BOUND
from mrope_env.task.task import observation_size
from mrope_env.task.views import global_state_size


class Spaces:
    """Makes new spaces, for one drone or with leading axes."""

    def __init__(self, config: Config) -> None:
        self._config, self._size = config, observation_size(config)
        self._bound = BOUND if config.observation_fn is None else np.inf

    def observation(self, *leading: int) -> Box:
        """Return the space of one observation, or of an array of them."""
        return Box(-self._bound, self._bound, (*leading, self._size), np.float32)

    def action(self, *leading: int) -> Box:
        """Return the space of one action, or of an array of them."""
        return Box(-1.0, 1.0, (*leading, 2), np.float32)

    def state(self) -> Box:
        """Return the space of one world's ``state()``."""
        if self._config.global_state:
            return Box(-np.inf, np.inf, (global_state_size(self._config),), np.float32)
        return Box(-self._bound, self._bound, (self._config.n_drones * self._size,), np.float32)
