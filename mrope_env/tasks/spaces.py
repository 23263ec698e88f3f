"""The spaces of a scenario, which every form of the environment shares."""

import numpy as np
from gymnasium.spaces import Box

from mrope_env.config import Config
from mrope_env.filters.core.errors import InputError
from mrope_env.physics.crazyflie.rigid_body import RigidBody
from mrope_env.physics.point_mass import PointMass
from mrope_env.tasks import task_of
from mrope_env.tasks.functions import Function, as_term, given
from mrope_env.tasks.missions import MissionFactory
from mrope_env.tasks.observation import BOUND
from mrope_env.tasks.term import Term
from mrope_env.tasks.views import MOST_TREES, global_state_size
from mrope_env.tasks.worlds import Worlds, make_target

_SAMPLES = 16  # missions that are drawn to find out whether the user's code adds trees


def _most_trees(config: Config) -> int:
    """Return how many trees the global state has room for."""
    if config.scenario_fn or config.task:
        factory, rng = MissionFactory(config), np.random.default_rng(0)
        if any(len(factory.draw(rng).trees) > config.tree_count for _ in range(_SAMPLES)):
            return MOST_TREES
    return config.tree_count


class Spaces:
    """Makes new spaces, for one drone or with leading axes.

    Attributes:
        sizes: The length of each observation term, and then of ``observation_fn``'s result. Each
            of the user's functions is called once to find its length.
        size: The length of a drone's observation.
        state_size: The length of ``state()``.
    """

    def __init__(self, config: Config) -> None:
        parts = [as_term(term, False) for term in task_of(config).observations(config)]
        last = given(config, "observation_fn")
        self.sizes = [
            t.size(config) if isinstance(t, Term) and t.size else 0 for t in (*parts, last)
        ]
        self._bound, self._action_size = BOUND, config.action_size
        for index, part in enumerate((*parts, last)):
            if isinstance(part, Function):
                backend = (RigidBody if config.commands_rotors else PointMass)(config, 1)
                trial = Worlds(config, backend, make_target(config, 1), self.sizes)
                trial.start(0, trial.factory.draw(np.random.default_rng(0)))
                self.sizes[index] = part.observations(trial.world_state()).shape[2]
                self._bound = np.inf
        self.size = self.sizes[-1] or sum(self.sizes)
        if not self.size:
            raise InputError("The task's observation is empty. Return at least one term.")
        self.state_size, self._state_bound = config.n_drones * self.size, self._bound
        if config.global_state:
            self.state_size = global_state_size(config, _most_trees(config))
            self._state_bound = np.inf

    def observation(self, *leading: int) -> Box:
        """Return the space of one observation, or of an array of them."""
        return Box(-self._bound, self._bound, (*leading, self.size), np.float32)

    def action(self, *leading: int) -> Box:
        """Return the space of one action, or of an array of them."""
        return Box(-1.0, 1.0, (*leading, self._action_size), np.float32)

    def state(self) -> Box:
        """Return the space of one world's ``state()``."""
        return Box(-self._state_bound, self._state_bound, (self.state_size,), np.float32)
