"""The state of W worlds under a task, and the stages that move and judge them."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from mrope_env.config import Config
from mrope_env.filters.batch import Readings
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.grid import empty_grid, put_obstacles
from mrope_env.filters.core.jit import Floats, Ints
from mrope_env.filters.core.pipeline import Pipeline, Range, Stages, stage
from mrope_env.filters.quadrotor.body import Quadrotors
from mrope_env.physics.backend import Backend
from mrope_env.tasks import Pursue, task_of
from mrope_env.tasks.estimator import TargetEstimator
from mrope_env.tasks.functions import Function, Terms
from mrope_env.tasks.lidar import make_rays
from mrope_env.tasks.missions import MissionFactory
from mrope_env.tasks.observation import PREVIEW_TIMES
from mrope_env.tasks.outcome import empty_outcome, empty_work, rules_of, survey
from mrope_env.tasks.views import Snapshot, WorldState
from mrope_env.world.mission import Mission
from mrope_env.world.target import Goals, Target
from mrope_env.world.walkers import Walkers


def preview_length(config: Config) -> int:
    """Return how many points of the target's path the filter and the observation need."""
    return max(config.horizon, math.ceil(max(PREVIEW_TIMES) / config.dt)) + 1


def make_target(config: Config, n_worlds: int) -> Target:
    """Build what the drones follow."""
    task = task_of(config)
    target = task._target(config, n_worlds, preview_length(config))
    return target if task.move is None else Goals(target.paths.shape)


@stage
def _count(worlds: Range, steps: Ints) -> None:
    for world in range(worlds[0], worlds[1]):
        steps[world] += 1


class Worlds:
    """W worlds of N drones.

    Args:
        config: The scenario.
        backend: Moves the drones.
        target: What they follow.
        sizes: The length of each observation term, and then of ``observation_fn``'s result. A
            term or a function whose length is 0 is left out.

    Attributes:
        missions: Each world's present layout.
        bodies: The drones' state.
        readings: What a filter reads.
        movers: (W, K, 5 or 6) the walkers: x, y, vx, vy, radius, and in 3D the top.
        steps: (W,) steps since each world's reset.
        last_steps: (W,) the step at which time is up.
        inputs: (W, N, D) the accelerations last flown (m/s^2).
        commands: The last actions in SI units: ``inputs`` itself, or (W, N, 4) for the rotors.
        quadrotors: The measured states of drones whose rotors are commanded.
        faulty: (W, N) whether the last action was out of range or not finite.
        outcome: The result of the last step or reset.
        observations: (W, N, size) the task's observations, or the result of ``observation_fn``.
        success: (W,) the outcome's ``succeeding``, or the verdict of the task's ``success``.
    """

    # These follow from the config and the missions.
    not_saved: tuple[str, ...] = (
        "missions",
        "grid",
        "last_steps",
        "task",
        "factory",
        "_terms",
        "quadrotors",
    )

    def __init__(
        self, config: Config, backend: Backend, target: Target, sizes: Sequence[int]
    ) -> None:
        self.backend, self.target, self.task = backend, target, task_of(config)
        self.bodies = bodies = backend.bodies
        self.shape = shape = bodies.altitudes.shape
        self.true_paths = self.known_paths = target.paths
        self.estimator, self.sightings = None, np.full((*shape, 2), (1.0, 0.0))
        if config.target_knowledge == "estimated":
            agile = isinstance(self.task, Pursue)
            self.estimator = known = TargetEstimator(config, bodies, target.paths, agile)
            self.known_paths, self.sightings = known.paths, known.beliefs.sightings
        self.readings = Readings(*bodies[:2], *backend.caught_up(), self.known_paths)
        self.walkers = Walkers(config, shape[0])
        self.movers = self.walkers.rows
        backend.watch(self.movers)
        self.steps, self.last_steps = (np.zeros(shape[0], dtype=np.int64) for _ in range(2))
        self.inputs, self.faulty = np.zeros_like(bodies.positions), np.zeros(shape, dtype=bool)
        self.form: Any = config.action_form
        self.commands, self.quadrotors = self.inputs, Quadrotors(*np.zeros((5, *shape, 0)))
        if config.commands_rotors:
            self._adopt_rotors(config)
        self.grid, self.work = empty_grid(shape[0], 0), empty_work(shape[1], config.dimensions)
        self.rays = make_rays(config)
        self.outcome = outcome = empty_outcome(shape, sum(sizes[:-1]))
        own = np.zeros((*shape, sizes[-1]), dtype=np.float32)
        self.observations = own if own.size else outcome.observations
        self.success = outcome.succeeding.copy() if self.task.success else outcome.succeeding
        self._sizes, self._starting = tuple(sizes), Pipeline(shape[0])
        self.missions: dict[int, Mission] = {}
        self.retune(config)

    def _adopt_rotors(self, config: Config) -> None:
        if (rotors := self.backend.rotors) is None:
            raise InputError(
                f"{type(self.backend).__name__} has no rotors, so it cannot fly action = "
                f"'{config.action}'. Use action = 'acceleration' or 'velocity'."
            )
        self.form, self.commands, self.quadrotors = rotors.form, rotors.commands, rotors.measured
        self.hover_thrust = rotors.hover[0]

    def retune(self, config: Config) -> None:
        """Adopt a config's layout for later episodes, and its rules and step limit at once."""
        terms = Terms(config, self._sizes, self.outcome.observations)
        factory = MissionFactory(config)
        lengths = [m.duration(config.dt, config.max_cycles) for m in self.missions.values()]
        self.config, self.factory, self._terms = config, factory, terms
        self.rules = rules_of(config)
        self.last_steps[list(self.missions)] = lengths

    def start(self, world: int, mission: Mission) -> None:
        """Start a mission in one world."""
        self.last_steps[world] = mission.duration(self.config.dt, self.config.max_cycles)
        self.missions[world] = mission
        self.grid = put_obstacles(self.grid, world, *mission.obstacles)
        self.target.reset(world, mission)
        self.backend.reset(world, mission)
        if self.movers.size:
            self.walkers.reset(world, mission)
        if self.estimator is not None:
            self.estimator.reset(world, mission)
        self.steps[world] = self.inputs[world] = self.faulty[world] = 0
        self.outcome.succeeding[world] = True
        self._starting.run(self._judge((world, world + 1), moved=False), (world, world + 1))
        self.outcome.costs[world] = 0.0

    def advance(self) -> Stages:
        """Fly ``inputs`` for one period, move all else on, and judge the step."""
        backend = self.backend
        if getattr(backend.step, "__func__", None) is Backend.step:
            yield from backend.stages(self.inputs)
        else:
            yield partial(backend.step, self.inputs)
        yield _count(self.steps)
        if self.task.move is None:
            yield from self.target.advance(self.grid, self.bodies.trace)
        else:
            yield self._move
        if self.movers.size:
            yield self.walkers.advance(self.grid)
        yield from self._judge((0, len(self.steps)), moved=True)

    def _move(self) -> None:
        """Put the target or the goals where the task says. Their path ahead is a straight line."""
        state, paths = self.world_state(), self.true_paths
        shape = (state.goals if len(self.missions[0].goals) else state.target).shape
        there = Function("move", self.task.move).array(state, shape)
        there = there.reshape(len(paths), -1, 1, shape[-1])
        paths[:] = there + np.arange(paths.shape[2])[:, None] * (there - paths[:, :, :1])

    def _judge(self, worlds: Range, moved: bool) -> Stages:
        terms, out = self._terms, self.outcome
        if self.estimator is not None:
            yield self.estimator.update(self.grid, moved)
        truth = self.bodies, self.grid, self.movers, self.true_paths, self.steps, self.last_steps
        yield survey(*truth, self.rules, self.work, out)
        yield self.task._judge(self.rules, out)
        yield from terms.stages(self)[moved]
        if terms.calls_python:
            yield partial(self._call_functions, slice(*worlds), moved)

    def _call_functions(self, worlds: slice, moved: bool) -> None:
        state, terms, rewards = self.world_state(worlds), self._terms, self.outcome.rewards[worlds]
        for function, weight in terms.rewards if moved else ():
            rewards += weight * function.rewards(state)
        for function, entries in terms.observations:
            entries[worlds] = function.observations(state, entries.shape[2])
        if terms.observation_fn:
            self.observations[worlds] = terms.observation_fn.observations(state, self._sizes[-1])
        if self.task.success:
            verdicts = Function("success", self.task.success).array(state, state.time.shape)
            self.success[worlds] = np.logical_and(verdicts, ~self.outcome.terminated[worlds])
        if terms.reward_fn and moved:
            rewards[:] = terms.reward_fn.rewards(state)

    def mission(self, world: int) -> Mission:
        """Return a world's present layout."""
        if not self.missions:
            raise ResetNeeded("There is no state yet. Call env.reset() first.")
        return self.missions[range(self.shape[0])[world]]

    def target_position(self, world: int) -> Floats:
        """Return where a world's target is (D,), or the mean of its goals."""
        return self.true_paths[world, :, 0].mean(axis=0)

    def deviations(self, world: int) -> Floats:
        """Return how far (m) each of a world's bodies is measured to be from where it should be."""
        offsets = self.readings.positions[world] - self.readings.reference_positions[world]
        return np.hypot.reduce(offsets, axis=1)

    def world_state(self, worlds: slice = slice(None)) -> WorldState:
        """Return read-only views of some worlds."""
        bodies, out, dt = self.bodies, self.outcome, self.config.dt
        now, soon = self.true_paths[worlds, :, 0], self.true_paths[worlds, 0, 1]
        trees = self.grid.trees[worlds]
        if self.config.dimensions == 3:
            trees = np.concatenate([trees, self.grid.tags[worlds, :, :2]], axis=2)
        return WorldState(
            config=self.config,
            positions=bodies.positions[worlds],
            velocities=bodies.velocities[worlds],
            true_positions=bodies.trace[worlds, :, -1],
            previous_positions=bodies.trace[worlds, :, 0],
            accelerations=self.inputs[worlds],
            target=now[:, 0] if now.shape[1] == 1 else now.mean(axis=1),
            target_velocity=(soon - now[:, 0]) / dt,
            goals=np.broadcast_to(now, self.inputs[worlds].shape),
            trees=trees,
            walkers=self.movers[worlds],
            time=np.multiply(self.steps[worlds], dt),
            costs=out.costs[worlds],
            rewards=out.rewards[worlds],
            observations=out.observations[worlds],
            attitudes=self.quadrotors.attitudes[worlds],
            body_rates=self.quadrotors.body_rates[worlds],
        )

    def snapshot(self, world: int) -> Snapshot:
        """Return a copy of one world's state."""
        mission = self.mission(world)
        table = self.grid.polygons
        starts = table.starts[world, : len(mission.polygons) + 1]
        rows = starts[:-1, None] + np.arange(np.diff(starts).max(initial=0))
        return Snapshot(
            **{name: array[world].copy() for name, array in self.bodies._asdict().items()},
            trees=mission.trees.copy(),
            target=self.target_position(world),
            graph=mission.graph,
            time=float(self.steps[world] * self.config.dt),
            polygons=table.corners[world, np.minimum(rows, starts[1:, None] - 1)],
            goals=self.true_paths[world, : len(mission.goals), 0].copy(),
            walkers=self.movers[world].copy(),
            polygon_heights=mission.obstacles.polygon_tags[:, :2].copy(),
            attitudes=self.quadrotors.attitudes[world].copy(),
            body_rates=self.quadrotors.body_rates[world].copy(),
            deviations=self.deviations(world),
        )
