"""The PettingZoo environment."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from numpy.typing import NDArray
from pettingzoo import ParallelEnv

from mrope_env.checkpoint import State, check_state, load_world, save_world
from mrope_env.config import Config
from mrope_env.filters.actions import stack_actions
from mrope_env.filters.batch import BatchFilter, Scene
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.graph import Graph
from mrope_env.filters.core.grid import Obstacles
from mrope_env.filters.core.jit import Bools, Floats
from mrope_env.rendering.viewer import Viewer
from mrope_env.task.spaces import Spaces
from mrope_env.task.task import Task
from mrope_env.task.views import Snapshot
from mrope_env.tuning import Tunable
from mrope_env.world.mission import Mission

Observations = dict[str, NDArray[np.float32]]
Infos = dict[str, dict[str, Any]]


def seeded(seed: int | None) -> np.random.Generator:
    """Return the generator for a seed, as Gymnasium makes it."""
    if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
        raise InputError(f"A seed must be a whole number from 0, got {seed!r}.")
    return seeding.np_random(None if seed is None else int(seed))[0]


class SwarmEnv(Tunable, ParallelEnv):
    """A team of drones monitors a ground target that crosses a forest.

    This is the default task. docs/tasks.md has what the others, and your own, change.

    ## Actions
    Two float32 in [-1, 1]: the acceleration along the world's x and y, over ``max_acceleration``.
    Zero keeps the present velocity. Speed is held within ``max_speed`` on each axis. An action out
    of range is clipped, and one that is not finite brakes; both set ``info["invalid_action"]``.

    ## Observations
    54 float32 in SI units, whatever the numbers of drones and trees: own velocity, the target and
    its path ahead, the four nearest drones and trees, and the walls. See docs/environment.md.

    ## Rewards
    A weighted sum, at most 1 by default, for the centroid on the target, the stand-off distance,
    the spread around the target, and a clear line of sight. Collisions are in ``info["cost"]``.

    ## Start
    At rest around the target. The seed fixes the forest, path, starts, graph and noise.

    ## End
    For the whole team at once: terminated by any collision, or truncated at the end of the
    target's path or after ``max_cycles`` steps. The last infos hold ``is_success`` and
    ``episode_cost``.

    ## Arguments
    Build it with ``mrope_env.parallel_env``; ``Config`` lists the settings.
    """

    metadata: dict[str, Any] = {  # noqa: RUF012 (each instance extends its own copy)
        "name": "mrope_v0",
        "render_modes": ["human", "rgb_array"],
        "is_parallelizable": True,
    }

    def __init__(self, config: Config, task: Task | None = None) -> None:
        self.config = config
        self.task = task or Task(config)
        self.render_mode = config.render_mode
        self.metadata = self.metadata | {"render_fps": 1.0 / config.dt}
        self.possible_agents = [f"drone_{i}" for i in range(config.n_drones)]
        self.agents: list[str] = []
        made = Spaces(config)
        self.observation_spaces = {agent: made.observation() for agent in self.possible_agents}
        self.action_spaces = {agent: made.action() for agent in self.possible_agents}
        self.state_space = made.state()
        self.safety: BatchFilter | None = None
        self._rng: np.random.Generator | None = None
        self._actions = np.zeros((1, config.n_drones, 2))
        self._viewer = Viewer(self.task)

    def __getstate__(self) -> dict[str, Any]:
        """A copy goes on where this one is. With PyBullet it needs a reset."""
        return {"config": self.config, "state": self.get_state() if self.resumable else None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        SwarmEnv.__init__(self, state["config"])
        if "max_cycles" in state:  # release 0.1 kept it apart from the config
            self.max_cycles = state["max_cycles"]
        if saved := state.get("state"):
            self._load(saved)

    @property
    def resumable(self) -> bool:
        """Whether there is a state that ``get_state`` can save."""
        return bool(self.task.missions) and self.task.backend.saves_state

    def _retune(self, config: Config) -> None:
        self.task.retune(config)

    def get_state(self) -> State:
        """Return all that the episode's future depends on, with the filter and the generators."""
        self._require_reset()
        return save_world(self.task, self.safety, 0, self._rng or seeded(None))

    def set_state(self, state: State) -> tuple[Observations, Infos]:
        """Go on from what ``get_state`` returned. Returns that step's observations and infos."""
        check_state(self.task, self.safety, state)
        self._load(state)
        return self._observations(), self._infos(ended=not self.agents)

    def _load(self, state: State) -> None:
        self._rng, outcome = load_world(self.task, self.safety, 0, state), self.task.outcome
        ended = outcome.terminated[0] or outcome.truncated[0]
        self.agents = [] if ended else self.possible_agents.copy()

    def observation_space(self, agent: str) -> spaces.Space:
        """Return an agent's observation space."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space:
        """Return an agent's action space."""
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, Infos]:
        """Start an episode. With no seed, it is the next one of the last seed's sequence."""
        if seed is not None or self._rng is None:
            self._rng = seeded(seed)
        self.agents = []
        self._start(self._rng)
        self.agents = self.possible_agents.copy()
        return self._observations(), self._infos(ended=False)

    def _start(self, rng: np.random.Generator) -> None:
        self.task.reset(0, self.task.factory.draw(rng))

    def _advance(self, commands: Floats, clipped: Bools | None) -> None:
        self.task.step(commands, clipped)

    def step(
        self, actions: dict[str, Any]
    ) -> tuple[Observations, dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        """Fly one action of each drone for ``dt`` seconds."""
        self._actions = stack_actions(actions, self.agents)
        commands, velocities = self._actions.copy(), self.task.bodies.reference_velocities
        self._advance(commands, self.config.action_form.read(commands, velocities))
        agents, outcome = self.possible_agents, self.task.outcome
        terminated, truncated = bool(outcome.terminated[0]), bool(outcome.truncated[0])
        if terminated or truncated:
            self.agents = []
        if self.render_mode == "human":
            self.render()
        return (
            self._observations(),
            dict(zip(agents, outcome.rewards[0].tolist(), strict=True)),
            dict.fromkeys(agents, terminated),
            dict.fromkeys(agents, truncated),
            self._infos(ended=terminated or truncated),
        )

    def _observations(self) -> Observations:
        rows = self.task.outcome.observations[0].copy()
        return dict(zip(self.possible_agents, rows, strict=True))

    def _infos(self, ended: bool) -> Infos:
        config, outcome = self.config, self.task.outcome
        numeric, count = config.infos == "numeric", config.n_drones
        flag = float if numeric else bool
        columns = {
            "cost": outcome.costs[0].tolist(),
            "target_distance": outcome.target_distances[0].tolist(),
            "invalid_action": map(flag, self.task.faulty[0].tolist()),
            "tracking_error": [float(outcome.tracking_errors[0])] * count,
        }
        if config.n_walkers:
            columns["cost_walker"] = map(float, outcome.walker_clearances[0] < 0.0)
        if config.proximity_graph:
            columns["neighbours"] = self.task.world_state().proximity[0].astype(np.float32)
        if ended or numeric:  # a collision ends the episode, so its last cost is its total
            columns["is_success"] = [flag(ended and outcome.succeeding[0])] * count
            columns["episode_cost"] = columns["cost"]
        rows = zip(self.possible_agents, *columns.values(), strict=True)
        return {agent: dict(zip(columns, values, strict=True)) for agent, *values in rows}

    def mission(self) -> Mission:
        """Return the episode's layout."""
        self._require_reset()
        return self.task.missions[0]

    def _require_reset(self) -> None:
        if not self.task.missions:
            raise ResetNeeded("There is no state yet. Call env.reset() first.")

    def state(self) -> NDArray[np.float32]:
        """Return all observations in a row, or with ``global_state`` the truth, for a critic."""
        self._require_reset()
        return self.task.states()[0]

    def snapshot(self) -> Snapshot:
        """Return a copy of the world's state, in SI units."""
        self._require_reset()
        return self.task.snapshot(0)

    def render(self) -> NDArray[np.uint8] | None:
        """Return a frame (height, width, 3) in ``rgb_array`` mode, or show it in ``human`` mode."""
        return self._viewer.render(self.render_mode, self.safety)

    def close(self) -> None:
        """Release the physics client and the window."""
        self.agents = []
        self.task.backend.close()
        self._viewer.close()

    def attach_filter(self, safety: BatchFilter) -> None:
        """Learn which filter is in front, so as to draw its ellipse."""
        self.safety = safety

    def obstacles(self) -> Floats:
        """Return the trees (M, 3)."""
        return self.task.missions[0].trees

    def all_obstacles(self) -> Obstacles:
        """Return the trees and polygons for the filter."""
        return self.task.missions[0].obstacles

    def movers(self) -> Floats | None:
        """Return what moves and does not give way (1, K, 5), for the filter."""
        return self.task.movers

    def graph(self) -> Floats:
        """Return the communication graph's weights (N, N)."""
        return self.task.missions[0].graph

    def links(self) -> Graph:
        """Return the communication graph for the filter."""
        return self.task.missions[0].links

    def scene(self) -> Scene:
        """Return the present state for the filter."""
        return self.task.scene

    def last_command(self) -> tuple[int, Floats]:
        """Return the number of steps taken, and the last actions given."""
        return int(self.task.steps[0]), self._actions
