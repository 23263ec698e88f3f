"""The PettingZoo environment."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray
from pettingzoo import ParallelEnv

from mrope_env.config import Config
from mrope_env.envs.form import SingleForm
from mrope_env.filters.actions import stack_actions
from mrope_env.filters.batch import BatchFilter, Readings
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.pipeline import Stages
from mrope_env.filters.core.validation import check_choice
from mrope_env.filters.modes import AUTO, MODES
from mrope_env.simulation.checkpoint import State
from mrope_env.simulation.infos import ENDING, Frame, filter_infos, for_drones
from mrope_env.simulation.simulation import Simulation, as_seed, choose_filter
from mrope_env.world.mission import Mission

Observations = dict[str, NDArray[np.float32]]
Infos = dict[str, dict[str, Any]]
Step = tuple[Observations, dict[str, float], dict[str, bool], dict[str, bool], Infos]


class SwarmEnv(SingleForm, ParallelEnv):
    """The PettingZoo parallel environment. Build it with ``mrope_env.parallel_env``.

    The agents are named ``drone_0``, ``drone_1`` and so on. Every setting can be read as an
    attribute, as in ``env.n_drones``. The sections below describe the default task, in which the
    team follows a ground target through a forest.

    ## Actions
    Two float32 in [-1, 1]: the acceleration along the world's x and y, divided by
    ``max_acceleration``. Zero keeps the present velocity, and speed is held within ``max_speed`` on
    each axis. The settings ``dimensions`` and ``action`` give other actions.

    ## Observations
    54 float32 in SI units, whatever the numbers of drones and trees: the drone's velocity, the
    target and its path ahead, the four nearest drones and obstacles, and the walls.

    ## Rewards
    A weighted sum, at most 1 by default, for keeping the centroid on the target, holding the
    stand-off distance, spreading around the target, and seeing it. Collisions are reported
    separately, in ``info["cost"]``.

    ## Start
    The drones are at rest around the target. The seed fixes the forest, the path, the starts, the
    communication graph and the noise.

    ## End
    The episode ends for the whole team at once. Any collision terminates it. The end of the
    target's path, or ``max_cycles`` steps, truncates it. The last infos hold ``is_success`` and
    ``episode_cost``.
    """

    metadata: dict[str, Any] = {  # noqa: RUF012 (each instance extends its own copy)
        "name": "mrope_v0",
        "render_modes": ["human", "rgb_array"],
        "is_parallelizable": True,
    }

    np_random_seed: int | None = None

    def __init__(self, config: Config, task: Simulation | None = None) -> None:
        self.simulation = task or Simulation(config)
        self.render_mode = config.render_mode
        self.metadata = self.metadata | {"render_fps": 1.0 / config.dt}
        self.possible_agents = [f"drone_{i}" for i in range(config.n_drones)]
        self.agents: list[str] = []
        made = self.simulation.spaces
        self.observation_spaces = {agent: made.observation() for agent in self.possible_agents}
        self.action_spaces = {agent: made.action() for agent in self.possible_agents}
        self.state_space = made.state()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy goes on where this one is. With PyBullet it needs a reset."""
        if "simulation" in state:
            self.__dict__.update(
                state, agents=state["agents"] if state["simulation"].running else []
            )
            return
        SwarmEnv.__init__(self, state["config"])  # a pickle of release 0.1 or 0.2
        if "max_cycles" in state:
            self.max_cycles = state["max_cycles"]
        if saved := state.get("state"):
            self.set_state(saved | {"settings": saved["settings"] | {"mode": None}})

    @property
    def task(self) -> Simulation:
        """The simulation, under its name in release 0.2. ``config.task`` is the setting."""
        return self.simulation

    @property
    def safety(self) -> BatchFilter | None:
        """The filter of the ``SafetyFilterWrapper`` around this environment, if there is one."""
        return self.simulation.safety

    @property
    def np_random(self) -> np.random.Generator:
        """The random generator from which the missions are drawn."""
        return self.simulation.generator(0)

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self.simulation.generator(0, generator)

    def set_state(self, state: State) -> tuple[Observations, Infos]:
        """Restore a saved state, so that the episode continues exactly as it would have.

        Args:
            state: What ``get_state`` returned, in an environment with the same fixed settings and
                the same filter mode.

        Returns:
            The observations and the infos of the step at which the state was saved.

        Raises:
            InputError: The state does not suit this environment.
        """
        frame = self.simulation.set_state([state])
        return self._adopt(frame, bool(frame.ended[0]))

    def observation_space(self, agent: str) -> spaces.Space:
        """Return the space of one drone's observation.

        Args:
            agent: The drone's name, such as ``"drone_0"``.
        """
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space:
        """Return the space of one drone's action.

        Args:
            agent: The drone's name, such as ``"drone_0"``.
        """
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, Infos]:
        """Start an episode.

        Args:
            seed: A whole number from 0 that fixes this episode and those after it. With no seed,
                the episode is the next in the last seed's sequence.
            options: Ignored. PettingZoo's API requires the argument.

        Returns:
            The observations and the infos, each as a dict by agent.
        """
        if seed is not None:
            self.np_random_seed = as_seed(seed)
        self.agents = []
        return self._adopt(self._start(seed), ended=False)

    def _start(self, seed: int | None) -> Frame:
        return self.simulation.reset({0: seed})

    def _advance(self, actions: Floats) -> Frame:
        return self.simulation.step(actions)[0]

    def step(self, actions: dict[str, Any]) -> Step:
        """Fly one action of each drone for ``dt`` seconds.

        Args:
            actions: An action for every agent. One that is out of range is clipped, and one that is
                not finite brakes the drone. Both set ``invalid_action`` in the info.

        Returns:
            The observations, rewards, terminations, truncations and infos, each as a dict by agent.

        Raises:
            InputError: An agent is missing, or an action has the wrong shape. Nothing moves.
        """
        return self._step_result(self._advance(self._stacked(actions)))

    def step_filtered(self, actions: dict[str, Any]) -> Step | None:
        """Filter and fly the actions in one compiled call, for ``SafetyFilterWrapper``.

        Returns None if a subclass or a patch may have replaced ``step`` or ``filter``. The wrapper
        must then call those two itself.
        """
        if type(self) is not SwarmEnv or "step" in vars(self) or "filter" in vars(self):
            return None
        return self._step_result(self.simulation.step(self._stacked(actions), filtered=True)[0])

    def _stacked(self, actions: dict[str, Any]) -> Floats:
        return stack_actions(actions, self.agents, self.simulation.actions.shape[2])

    def _step_result(self, frame: Frame) -> Step:
        agents = self.possible_agents
        terminated, truncated = bool(frame.terminated[0]), bool(frame.truncated[0])
        observations, infos = self._adopt(frame, terminated or truncated)
        if self.render_mode == "human":
            self.render()
        rewards = dict(zip(agents, frame.rewards[0].tolist(), strict=True))
        endings = dict.fromkeys(agents, terminated), dict.fromkeys(agents, truncated)
        return observations, rewards, endings[0], endings[1], infos

    def _adopt(self, frame: Frame, ended: bool) -> tuple[Observations, Infos]:
        """Note whether the episode goes on, and return the observations and the infos by agent."""
        agents = self.possible_agents
        self.agents = [] if ended else agents.copy()
        for key in () if ended or self.config.infos == "numeric" else ENDING:
            del frame.infos[key]
        infos = dict(zip(agents, for_drones(frame.infos, len(agents)), strict=True))
        return dict(zip(agents, frame.observations[0], strict=False)), infos

    def mission(self) -> Mission:
        """Return the episode's layout."""
        return self.simulation.mission(0)

    def close(self) -> None:
        """Release the physics client and the window."""
        self.agents = []
        self.simulation.close()

    def obstacles(self) -> Floats:
        """Return the trees (M, 3), or in 3D (M, 5) with their bottoms and tops."""
        return self.mission().trees

    def movers(self) -> Floats | None:
        """Return the walkers (1, K, 5 or 6) as the filter's movers, or None if there are none."""
        return self.simulation.movers if self.config.n_walkers else None

    def graph(self) -> Floats:
        """Return the communication graph's weights (N, N)."""
        return self.mission().graph

    def readings(self) -> Readings:
        """Return the live arrays that a filter or a built-in policy reads."""
        return self.simulation.readings

    scene = readings  # its name in release 0.2

    def make_filter(self, mode: str, solver: str, compression: str) -> BatchFilter:
        """Return a filter for the wrapper."""
        check_choice("filter mode", mode, (AUTO, *MODES))
        choice: Any = choose_filter(self.config, mode, solver, compression)
        return self.simulation.make_filter(choice)

    def attach_filter(self, safety: BatchFilter) -> None:
        """Take note of the wrapper's filter, so as to reset, save and draw it."""
        self.simulation.safety = safety

    def filter(self, actions: dict[str, Any], stages: Callable[..., Stages]) -> Floats:
        """Return the safe actions (1, N, D), by the stages of the filter that is attached."""
        return self.simulation.filter(self._stacked(actions), stages, self.movers())

    def filter_infos(self, safety: BatchFilter) -> list[dict[str, Any]]:
        """Return what a filter adds to each agent's info."""
        return for_drones(filter_infos(self.simulation, safety), len(self.possible_agents))

    def last_command(self) -> tuple[int, Floats]:
        """Return the number of steps taken, and the last actions given."""
        return int(self.simulation.steps[0]), self.simulation.actions
