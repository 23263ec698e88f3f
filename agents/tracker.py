"""The default policy."""

from typing import Any, NamedTuple

import numpy as np
from pettingzoo import ParallelEnv

from mrope_env.agents.optimiser import (
    ROWS,
    Gains,
    begin_step,
    iterate,
    make_gains,
    start_plan,
    steer,
)
from mrope_env.agents.policy import Actions, swarm_of, to_actions
from mrope_env.agents.solo import head_for, search
from mrope_env.checkpoint import State, capture, restore
from mrope_env.config import Config, make_config
from mrope_env.filters.batch import Scene
from mrope_env.filters.core.cells import Cells, count_around, empty_cells, file_points
from mrope_env.filters.core.graph import Graph, no_links
from mrope_env.filters.core.grid import Obstacles, empty_grid, plant
from mrope_env.filters.core.jit import Floats, inner, kernel
from mrope_env.filters.core.vectors import along, at, put, sub
from mrope_env.filters.ellipse.corridor import Corridor, SharedCompression, ellipse_rules
from mrope_env.filters.status import Team
from mrope_env.filters.steering.regroup import Regrouping

_CLOSE = Config.model_fields["tracking_margin"].default  # (m)


class _Post(NamedTuple):
    """Scratch for what the drones sense of each other, and send."""

    pulls: Floats  # (N, 2, 2)
    others: Floats  # (N, 2) those near the drone at hand (m)
    cells: Cells


@inner
def _gather(memory: Floats, graph: Graph, pulls: Floats) -> None:
    """Deliver one round of messages: pulls[i] = sum_j a_ij (x_j - x_i), over i's neighbours."""
    for i in range(len(memory)):
        for row in range(2):
            pull, own = (0.0, 0.0), at(memory[i], row)
            for link in range(graph.others.shape[1]):
                other = at(memory[graph.others[i, link]], row)
                pull = along(pull, graph.weights[i, link], sub(other, own))
            put(pulls[i], row, pull)


@kernel
def _step_team(
    memory: Floats,
    scene: Scene,
    ellipses: Floats,
    graph: Graph,
    gains: Gains,
    fresh: bool,
    post: _Post,
    inputs: Floats,
) -> None:
    """Run each drone's optimiser and controller for one step of world 0.

    Args:
        memory: (N, ROWS, 2).
        scene: The measured state, and the target's path.
        ellipses: (V, T + 1, 5) each view's safe ellipses.
        graph: Who talks to whom.
        gains: The constants.
        fresh: Whether this is the first step.
        post: Scratch.
        inputs: (N, 2) receives the accelerations (m/s^2).
    """
    positions, paths = scene.positions[0], scene.target_paths[0]
    pulls, others, cells = post
    file_points(cells, positions, gains.spacing, (0.0, 0.0))
    for i in range(len(memory)):
        target = at(paths[i % len(paths)], 0)
        if fresh:
            start_plan(memory[i], at(positions, i), target)
        count = count_around(cells, at(positions, i))
        for slot in range(count):
            put(others, slot, at(positions, cells.found[slot]))
        view = paths[i % len(paths)], ellipses[i % len(ellipses)]
        begin_step(memory[i], at(positions, i), view[0], view[1], others[:count], gains)
    for _ in range(gains.iterations):
        _gather(memory, graph, pulls)
        for i in range(len(memory)):
            iterate(memory[i], pulls[i], paths[i % len(paths)], ellipses[i % len(ellipses)], gains)
    for i in range(len(memory)):
        velocity, ellipse = at(scene.velocities[0], i), ellipses[i % len(ellipses), 0]
        put(inputs, i, steer(memory[i], velocity, paths[i % len(paths)], ellipse, gains))


def steers_reference(config: Config) -> bool:
    """Say whether the tracker goes by the references, because the bodies stray far or lag.

    The body follows its reference by a loop of its own. A second loop around that one, through a
    Crazyflie's lag, makes the team circle.
    """
    return config.physics == "crazyflie" or config.deviation_bound > _CLOSE


def as_references(scene: Scene) -> Scene:
    """Return the scene with the references in the place of the measured state."""
    return Scene(*scene[:2], *scene[:2], scene.target_paths)


class AggregativeTracker:
    """Distributed aggregative tracking, projection onto the safe ellipse, and a PID.

    Each drone acts on its own measured state, the drones and trees that it senses, the target's
    path, and the messages of its neighbours in the communication graph. It reads those from the
    environment at full precision, so observation wrappers do not affect it. A drone that has lost
    an estimated target searches for it, and one with a goal of its own simply heads there.

    Args:
        env: The environment, wrapped or not. With no filter, nothing keeps the drones apart.
        **gains: Fields of the config's ``tracker`` to change.
    """

    def __init__(self, env: ParallelEnv, **gains: Any) -> None:
        self._env = swarm_of(env)
        config = self._env.config
        self._gains = make_gains(make_config(config, tracker=gains) if gains else config)
        self._memory = np.zeros((config.n_drones, ROWS, 2))
        self._by_reference = steers_reference(config)
        count = config.n_drones
        self._post = _Post(np.zeros((count, 2, 2)), np.zeros((count, 2)), empty_cells(count))
        rules = ellipse_rules(config, config.limits(), config.n_drones)
        self._compression = SharedCompression(rules, 1, config.horizon)
        self._regrouping = Regrouping(config.limits(), (1, count))
        self._obstacles, self._grid = Obstacles(np.zeros((0, 3))), empty_grid(1, 0)
        self._flags = np.zeros((1, config.n_drones), dtype=np.int64)
        self._drones = np.arange(config.n_drones)
        # Compile now, on an empty scene, and not at the first step with drones in the air.
        scene = self._env.scene()
        if config.objective == "track":
            corridor = self._compression.update(scene.target_paths, self._grid)
            self._act(scene, corridor, no_links(count), fresh=True)
        self._planning = False

    def reset(self) -> None:
        """Forget the plan. A new episode does so too."""
        self._planning = False

    def get_state(self) -> State:
        """Return the plan, to keep beside the environment's ``get_state``."""
        trail = capture(self._regrouping, 0)
        return {"plans": self._memory.copy(), "trail": trail, "planning": self._planning}

    def set_state(self, state: State) -> None:
        """Go on from what ``get_state`` returned."""
        restore(self._regrouping, 0, state["trail"])
        self._memory[:], self._planning = state["plans"], state["planning"]

    def __call__(self, observations: Any = None, infos: Any = None) -> Actions:
        """Return an action for each agent."""
        env, graph = self._env, self._env.mission().links
        if env.config.objective == "navigate":
            p, v, *_, goals = env.scene()
            return to_actions(env, head_for(goals[0, :, 0], p[0], v[0], env.config))
        fresh = not self._planning or bool(env.task.steps[0] == 0)
        self._planning, scene, obstacles = True, env.scene(), env.all_obstacles()
        if fresh:
            self._regrouping.forget(0)
        if fresh or obstacles is not self._obstacles:
            self._obstacles, self._grid = obstacles, plant(self._grid, 0, *obstacles)
            self._compression.forget(0)
        if env.safety is None:
            corridor = self._compression.update(scene.target_paths, self._grid)
        else:
            corridor = env.safety.corridor(scene)
        return self._act(scene, corridor, graph, fresh)

    def _act(self, scene: Scene, corridor: Corridor, graph: Graph, fresh: bool) -> Actions:
        scene = as_references(scene) if self._by_reference else scene
        inputs = np.empty_like(scene.positions)
        ellipses, gains = corridor.ellipses[0], self._gains
        _step_team(self._memory, scene, ellipses, graph, gains, fresh, self._post, inputs[0])
        if gains.anticipate:
            team = Team(*scene[:2], inputs, self._flags, self._drones)
            self._regrouping.steer(team, scene.target_paths, corridor, self._grid)
        wishes, estimator = inputs[0] / gains.max_acceleration, self._env.task.estimator
        if estimator is not None and gains.anticipate:
            search(wishes, scene, estimator.beliefs.sightings[0, :, 1], self._env.config)
        return to_actions(self._env, wishes)
