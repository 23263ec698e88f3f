"""The PettingZoo environment in which the drones take turns."""

import copy
from typing import Any

from pettingzoo.utils import AgentSelector
from pettingzoo.utils.conversions import parallel_to_aec_wrapper

from mrope_env.config.tuning import SETTINGS
from mrope_env.filters.core.errors import InputError
from mrope_env.simulation.checkpoint import State

_TURN = (  # what PettingZoo's converter keeps between two calls
    "agents",
    "new_agents",
    "new_values",
    "_live_agents",
    "agent_selection",
    "rewards",
    "terminations",
    "truncations",
    "infos",
    "_actions",
    "_observations",
    "_cumulative_rewards",
    "_skip_agent_selection",
)
_OWN = ("infos", "render_mode")  # names of settings that are also attributes of the converter
_PASSED_ON = SETTINGS - {*_OWN} | {"config", "configure", "snapshot", "np_random"}


class SwarmAECEnv(parallel_to_aec_wrapper):
    """The PettingZoo AEC environment, in which the drones give their actions in turn.

    Build it with ``mrope_env.env``. The world moves once every drone has acted. Actions,
    observations and rewards are those of ``SwarmEnv``, and ``config``, ``configure`` and
    ``snapshot`` work as they do there.
    """

    def __getattr__(self, name: str) -> Any:
        if name in _PASSED_ON and "env" in vars(self):
            return getattr(self.env.unwrapped, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        if name in SETTINGS and name not in _OWN:
            setattr(self.env.unwrapped, name, value)
        else:
            super().__setattr__(name, value)

    def get_state(self) -> State:
        """Save the episode, with whose turn it is and the actions given so far in this step.

        Returns:
            A dict for ``set_state``.
        """
        state = self.env.get_state()
        turn = {name: getattr(self, name, None) for name in _TURN}
        selector = dict(vars(self._agent_selector))
        return state | {"turn": copy.deepcopy(turn), "selector": copy.deepcopy(selector)}

    def set_state(self, state: State) -> None:
        """Restore a saved episode, even one that was saved between two drones' turns.

        Args:
            state: What ``get_state`` of an AEC environment with the same settings returned.
        """
        if not isinstance(state, dict) or "turn" not in state:
            raise InputError("set_state takes what the get_state of an AEC environment returned.")
        self.env.set_state(state)
        self._agent_selector = AgentSelector([])
        vars(self._agent_selector).update(copy.deepcopy(state["selector"]))
        self.__dict__.update(copy.deepcopy(state["turn"]))
