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
from mrope_env.agents.routes import RouteFollower
from mrope_env.agents.solo import head_for, hold_height, search
from mrope_env.config import Config, make_config
from mrope_env.filters.batch import Readings
from mrope_env.filters.core.cells import Cells, count_around, empty_cells, file_points
from mrope_env.filters.core.graph import Graph, no_links
from mrope_env.filters.core.grid import Obstacles, empty_grid, put_obstacles
from mrope_env.filters.core.jit import Floats, inner, kernel
from mrope_env.filters.core.pipeline import Pipeline
from mrope_env.filters.core.vectors import along, at, put, sub
from mrope_env.filters.ellipse.corridor import Corridor, SharedCompression, ellipse_rules
from mrope_env.filters.settings import USUAL_MARGIN
from mrope_env.filters.status import Team
from mrope_env.filters.steering.regroup import Regrouping, Trail
from mrope_env.simulation.checkpoint import State


class _Messages(NamedTuple):
    """Work arrays for the positions that the drones sense and the messages that they send."""

    pulls: Floats  # (N, 2, 2)
    others: Floats  # (N, 2) the positions of the drones near the current one (m)
    cells: Cells


_Post = _Messages  # its name in the pickles of release 0.2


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


@inner
def _is_in_range(positions: Floats, i: int, j: int, reach: float) -> bool:
    squared = 0.0
    for axis in range(positions.shape[1]):
        squared += (positions[i, axis] - positions[j, axis]) ** 2
    return squared <= reach * reach


@kernel
def _step_team(
    memory: Floats,
    readings: Readings,
    ellipses: Floats,
    graph: Graph,
    gains: Gains,
    fresh: bool,
    messages: _Messages,
    inputs: Floats,
) -> None:
    """Run each drone's optimiser and controller for one step of world 0.

    Args:
        memory: (N, ROWS, 2).
        readings: The measured state, and the target's path.
        ellipses: (V, T + 1, 5) each view's safe ellipses.
        graph: Who talks to whom.
        gains: The constants.
        fresh: Whether this is the first step.
        messages: Scratch.
        inputs: (N, D) receives the horizontal accelerations (m/s^2).
    """
    positions, paths = readings.positions[0], readings.target_paths[0]
    pulls, others, cells = messages
    file_points(cells, positions, gains.spacing, (0.0, 0.0))
    for i in range(len(memory)):
        target = at(paths[i % len(paths)], 0)
        if fresh:
            start_plan(memory[i], at(positions, i), target)
        count = 0
        for j in cells.found[: count_around(cells, at(positions, i))]:
            put(others, count, at(positions, j))
            count += _is_in_range(positions, i, j, gains.sensing_range)
        view = paths[i % len(paths)], ellipses[i % len(ellipses)]
        begin_step(memory[i], at(positions, i), view[0], view[1], others[:count], gains)
    for _ in range(gains.iterations):
        _gather(memory, graph, pulls)
        for i in range(len(memory)):
            iterate(memory[i], pulls[i], paths[i % len(paths)], ellipses[i % len(ellipses)], gains)
    for i in range(len(memory)):
        velocity, ellipse = at(readings.velocities[0], i), ellipses[i % len(ellipses), 0]
        put(inputs, i, steer(memory[i], velocity, paths[i % len(paths)], ellipse, gains))


def steers_reference(config: Config) -> bool:
    """Say whether the tracker should control the references instead of the measured bodies.

    It should if the bodies stray far or lag. A body already follows its reference with a control
    loop of its own. A second loop around that one, through a Crazyflie's lag, makes the team
    circle.
    """
    return config.physics == "crazyflie" or config.deviation_bound > USUAL_MARGIN


def as_references(readings: Readings) -> Readings:
    """Return the readings with the references in the place of the measured state."""
    return Readings(*readings[:2], *readings[:2], readings.target_paths)


class AggregativeTracker:
    """The built-in policy, named ``tracker`` on the command line. It needs no training.

    To follow a target, the drones run the paper's distributed aggregative optimisation, which
    spreads them around the target and keeps their centroid on it. Each drone projects its planned
    position into the safe ellipse, and flies there with a PID controller. In 3D the formation is
    level. If the target is only estimated, a drone that has lost it flies a search spiral.

    A drone with a goal of its own heads straight for the goal, or on a map follows the shortest
    route.

    Each drone uses its own measured state, the drones and trees that it senses, the target's path,
    and the messages of its neighbours in the communication graph. The tracker reads these from the
    environment at full precision, so observation wrappers do not affect it.

    Args:
        env: The environment from ``mrope_env.parallel_env``, wrapped or not. Without a filter, the
            drones may collide.
        **gains: Values that replace those of the ``tracker`` setting, such as ``kp=6``.
    """

    def __init__(self, env: ParallelEnv, **gains: Any) -> None:
        self._env = swarm_of(env)
        config = self._env.config
        self._gains = make_gains(make_config(config, tracker=gains) if gains else config)
        self._memory = np.zeros((config.n_drones, ROWS, 2))
        self._by_reference = steers_reference(config)
        count = config.n_drones
        self._messages = _Messages(
            np.zeros((count, 2, 2)), np.zeros((count, 2)), empty_cells(count)
        )
        rules = ellipse_rules(config, config.limits(), config.n_drones)
        self._compression = SharedCompression(rules, 1, config.horizon)
        self._regrouping = Regrouping(config.limits(), (1, count))
        self._obstacles, self._grid = Obstacles(np.zeros((0, 3))), empty_grid(1, 0)
        self._flags = np.zeros((1, count), dtype=np.int64)
        self._inputs = np.zeros((1, count, config.dimensions))
        self._fitting, self._leading = Pipeline(1), Pipeline(1)
        readings = self._env.readings()
        self._team = Team(*readings[:2], self._inputs, self._flags, np.arange(count))
        if config.objective == "track":  # compile now, and not with drones in the air
            self._act(readings, self._own_corridor(readings), no_links(count), fresh=True)
        self._routes = None if config.map is None else RouteFollower(config)
        self._planning = False

    def __getstate__(self) -> dict[str, Any]:
        return {"_env": self._env, "_gains": self._gains, "state": self.get_state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        AggregativeTracker.__init__(self, state["_env"])
        self._gains = Gains(*state["_gains"])
        if "state" in state:
            self.set_state(state["state"])
        else:  # releases 0.1 and 0.2 kept every attribute
            trail = dict(zip(Trail._fields, state["_regrouping"]._trail, strict=True))
            self.set_state(
                {"plans": state["_memory"], "trail": trail, "planning": state["_planning"]}
            )

    def reset(self) -> None:
        """Forget the plan. The tracker also does this by itself when an episode starts."""
        self._planning = False

    def get_state(self) -> State:
        """Return the tracker's memory, to save beside the result of ``env.get_state()``."""
        trail = {
            name: np.array(array[0]) for name, array in self._regrouping.trail._asdict().items()
        }
        state = {"plans": self._memory.copy(), "trail": trail, "planning": self._planning}
        return state if self._routes is None else state | {"routes": self._routes.get_state()}

    def set_state(self, state: State) -> None:
        """Restore the tracker's memory.

        Args:
            state: What ``get_state`` returned.
        """
        for name, array in state["trail"].items():
            getattr(self._regrouping.trail, name)[:] = array
        self._memory[:], self._planning = state["plans"], state["planning"]
        if self._routes is not None:
            self._routes.set_state(state.get("routes", {}))

    def __call__(self, observations: Any = None, infos: Any = None) -> Actions:
        """Return a dictionary with an action for each agent.

        Args:
            observations: Not used, since this policy reads the state from the environment.
            infos: Not used.
        """
        env, graph = self._env, self._env.mission().links
        fresh = not self._planning or bool(env.simulation.steps[0] == 0)
        self._planning, readings, obstacles = True, env.readings(), env.mission().obstacles
        if env.config.objective == "navigate":
            return to_actions(env, self._navigate(readings, obstacles, fresh))
        if fresh:
            self._regrouping.forget(0)
        if fresh or obstacles is not self._obstacles:
            level = env.config.bounding_ellipses(obstacles)
            self._obstacles, self._grid = obstacles, put_obstacles(self._grid, 0, *level)
            self._compression.forget(0)
        fit = self._own_corridor if env.safety is None else env.safety.corridor
        return self._act(readings, fit(readings), graph, fresh)

    def _navigate(self, readings: Readings, obstacles: Obstacles, fresh: bool) -> Floats:
        config, routes = self._env.config, self._routes
        if routes is None:
            aims = readings.target_paths[0, :, 0]
        else:
            if fresh:
                routes.forget()
            aims = routes.aims(range(config.n_drones), readings, obstacles)
        return head_for(aims, readings.positions[0], readings.velocities[0], config)

    def _own_corridor(self, readings: Readings) -> Corridor:
        self._fitting.run(self._compression.stages(readings.target_paths, self._grid))
        return self._compression.corridor

    def _act(self, readings: Readings, corridor: Corridor, graph: Graph, fresh: bool) -> Actions:
        readings = as_references(readings) if self._by_reference else readings
        inputs, ellipses, gains = self._inputs, corridor.ellipses[0], self._gains
        _step_team(self._memory, readings, ellipses, graph, gains, fresh, self._messages, inputs[0])
        if gains.anticipate:
            lead = self._regrouping.steer(self._team, readings.target_paths, corridor, self._grid)
            self._leading.run([lead])
        if inputs.shape[2] == 3:
            inputs[0, :, 2:] = hold_height(readings, self._env.config)
        wishes, estimator = inputs[0] / gains.max_acceleration, self._env.simulation.estimator
        if estimator is not None and gains.anticipate:
            search(wishes[:, :2], readings, estimator.beliefs.sightings[0, :, 1], self._env.config)
        return to_actions(self._env, wishes)
