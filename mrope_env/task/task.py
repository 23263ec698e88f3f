"""The task's state machine. Every environment is a thin adapter over it."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrope_env.config import Config
from mrope_env.files.callables import import_callable
from mrope_env.filters.batch import Scene
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.grid import empty_grid, most_discs, plant
from mrope_env.filters.core.jit import Bools, Floats
from mrope_env.physics.backend import Backend, admit_inputs
from mrope_env.physics.point_mass import PointMass
from mrope_env.task.crowd import judge_walkers
from mrope_env.task.estimator import TargetEstimator
from mrope_env.task.functions import observations_from, rewards_from
from mrope_env.task.lidar import make_lidar, scan
from mrope_env.task.navigation import judge_trips
from mrope_env.task.observation import BOUND, PREVIEW_TIMES, extras_of
from mrope_env.task.outcome import Rules, empty_outcome, empty_scratch, judge
from mrope_env.task.reward import reward_rules
from mrope_env.task.views import Snapshot, WorldState, global_state, global_state_size
from mrope_env.world.evader import EvasiveTarget
from mrope_env.world.ground import Surroundings
from mrope_env.world.mission import Mission, MissionFactory
from mrope_env.world.target import Goals, PathTarget, Target
from mrope_env.world.walkers import Walkers

_NO_TREE = (0.0, 0.0, -np.inf)


def make_backend(config: Config, n_worlds: int) -> Backend:
    """Build the simulator that the config names."""
    if config.physics == "pybullet":
        from mrope_env.physics.bullet import Bullet

        return Bullet(config, n_worlds)
    if config.physics == "crazyflie":
        from mrope_env.physics.crazyflie.backend import Crazyflie

        return Crazyflie(config, n_worlds)
    return PointMass(config, n_worlds)


def preview_length(config: Config) -> int:
    """Return how many points of the target's path the filter and the observation need."""
    return max(config.horizon, math.ceil(max(PREVIEW_TIMES) / config.dt)) + 1


def make_target(config: Config, n_worlds: int) -> Target:
    """Build what the drones follow."""
    length = preview_length(config)
    if config.objective == "navigate":
        return Goals(n_worlds, config.n_drones, length)
    if config.target_route == "evasive":
        return EvasiveTarget(config, n_worlds, length)
    return PathTarget(n_worlds, length, config.dt)


def observation_size(config: Config) -> int:
    """Return the length of a drone's observation. A user's function is tried on one mission."""
    if config.observation_fn is None:
        return extras_of(config).lidar.stop
    plain = config.model_copy(update={"observation_fn": None, "reward_fn": None})
    trial = Task(plain, backend=PointMass(plain, 1))
    trial.reset(0, trial.factory.draw(np.random.default_rng(0)))
    function = import_callable("observation_fn", config.observation_fn)
    return observations_from(function, trial.world_state(), None).shape[2]


class Task:
    """W worlds of N drones that monitor a target, or fly to their goals.

    Attributes:
        bodies: The drones' state.
        outcome: The result of the last step or reset.
        scene: What a filter reads.
        movers: (W, K, 5) the walkers, also for a filter, or None.
        missions: Each world's present layout.
        steps: (W,) steps since each world's reset.
        inputs: (W, N, 2) the accelerations last flown (m/s^2).
        faulty: (W, N) whether the last command was out of range or not finite.
        built_in: The outcome before any of the user's functions.
        last_steps: (W,) the step at which time is up.
    """

    def __init__(
        self,
        config: Config,
        n_worlds: int = 1,
        backend: Backend | None = None,
        target: Target | None = None,
    ) -> None:
        shape = (n_worlds, config.n_drones)
        self.missions: dict[int, Mission] = {}
        self.retune(config)
        self.backend = backend or make_backend(config, n_worlds)
        self.target = target or make_target(config, n_worlds)
        self.bodies = bodies = self.backend.bodies
        estimated = config.target_knowledge == "estimated"
        self.estimator = TargetEstimator(config, bodies, self.target.paths) if estimated else None
        self.scene = Scene(*bodies[:4], (self.estimator or self.target).paths)
        self.walkers = Walkers(config, n_worlds)
        self.movers = self.walkers.rows if config.n_walkers else None
        self.steps = np.zeros(n_worlds, dtype=np.int64)
        self.inputs = np.zeros((*shape, 2))
        self.faulty = np.zeros(shape, dtype=bool)
        self.last_steps = np.zeros(n_worlds)
        self.grid = empty_grid(n_worlds, 0)
        self._scratch = empty_scratch(config.n_drones, self.grid)
        self._extras = extras_of(config)
        self._lidar = make_lidar(config) if config.lidar_rays else None
        self._state_size = global_state_size(config)
        self._reward_fn = self._observation_fn = None
        self.outcome = self.built_in = empty_outcome(*shape, self._extras.lidar.stop)
        if config.reward_fn is not None:
            self._reward_fn = import_callable("reward_fn", config.reward_fn)
            self.outcome = self.outcome._replace(rewards=np.zeros(shape))
        if config.observation_fn is not None:
            self._observation_fn = import_callable("observation_fn", config.observation_fn)
            own = np.zeros((*shape, observation_size(config)), dtype=np.float32)
            self.outcome = self.outcome._replace(observations=own)

    def retune(self, config: Config) -> None:
        """Adopt a config's layout for later episodes, and its rules and step limit at once."""
        factory = MissionFactory(config)
        lengths = {world: _length(config, mission) for world, mission in self.missions.items()}
        self.config, self.factory = config, factory
        self.rules = Rules(
            config.limits(), reward_rules(config), config.drone_radius, config.max_tracking_error
        )
        for world, length in lengths.items():
            self.last_steps[world] = length

    def episode_length(self, mission: Mission) -> int:
        """Return the steps that a mission lasts if nothing collides."""
        return _length(self.config, mission)

    def reset(self, world: int, mission: Mission) -> None:
        """Start a mission in one world."""
        self.last_steps[world] = self.episode_length(mission)
        self.set_mission(world, mission)
        self.target.reset(world, mission)
        self.backend.reset(world, mission)
        if self.movers is not None:
            self.walkers.reset(world, mission)
        if self.estimator is not None:
            self.estimator.reset(world, mission, self.grid, self._scratch.trees)
        self.steps[world] = self.inputs[world] = self.faulty[world] = 0
        self.outcome.succeeding[world] = True
        self._judge((world, world + 1))
        self._judge_extras((world, world + 1))
        self.built_in.rewards[world] = self.outcome.rewards[world] = self.outcome.costs[world] = 0.0
        self._apply_functions(slice(world, world + 1), None)

    def set_mission(self, world: int, mission: Mission) -> None:
        """Adopt a mission's layout, which may also replace that of a running one."""
        self.missions[world], old = mission, self.grid
        self.grid = grid = plant(old, world, *mission.obstacles)
        for changed in [world] if grid.trees is old.trees else range(len(grid.trees)):
            grid.trees[changed, grid.cell_start[changed, -1] :] = _NO_TREE
        if len(self._scratch.trees) < most_discs(grid):
            self._scratch = empty_scratch(self.config.n_drones, grid)

    def step(self, commands: Floats, clipped: Bools | None = None) -> None:
        """Fly accelerations (W, N, 2), in m/s^2, for one period. ``clipped`` adds to ``faulty``."""
        velocities, around = self.bodies.reference_velocities, self._surroundings()
        admit_inputs(commands, velocities, self.rules.limits, self.inputs, self.faulty)
        if clipped is not None:
            self.faulty |= clipped
        self.backend.step(self.inputs)
        self.target.advance(around)
        if self.movers is not None:
            self.walkers.advance(around)
        if self.estimator is not None:
            self.estimator.step(self.grid, self._scratch.trees)
        self.steps += 1
        self._judge((0, len(self.steps)))
        self.conclude()

    def conclude(self) -> None:
        """End a step whose common part has been judged: add what only some tasks have."""
        self._judge_extras((0, len(self.steps)))
        if penalty := self.rules.reward.collision:
            self.built_in.rewards[:] -= penalty * self.outcome.costs
        self._apply_functions(slice(None), self._reward_fn)

    def _surroundings(self) -> Surroundings:
        return Surroundings(self.grid, self._scratch.trees, self.bodies.trace)

    def _judge(self, worlds: tuple[int, int]) -> None:
        bodies, rules, scratch, out = self.bodies, self.rules, self._scratch, self.built_in
        paths, clock = (self.target.paths, self.scene.target_paths), (self.steps, self.last_steps)
        judge(worlds, bodies, self.grid, *paths, *clock, rules, scratch, out)

    def _judge_extras(self, worlds: tuple[int, int]) -> None:
        bodies, rules, scratch, out = self.bodies, self.rules, self._scratch, self.built_in
        sighting, walkers, _ = self._extras
        if self.movers is not None:
            judge_walkers(worlds, bodies, self.movers, walkers.start, rules, scratch.nearest, out)
        if self.config.objective == "navigate":
            judge_trips(worlds, bodies.trace, self.target.paths, rules, out)
        if sighting.stop > sighting.start:
            rows = slice(*worlds)
            seen = self.estimator.beliefs.sightings[rows] if self.estimator else (1.0, 0.0)
            out.observations[rows, :, sighting] = np.minimum(seen, BOUND)
        if self._lidar is not None:
            scan(worlds, self._surroundings(), self.walkers.rows, self._lidar, out.observations)

    def _apply_functions(self, worlds: slice, reward_fn: Any) -> None:
        if reward_fn is None and self._observation_fn is None:
            return
        state, seen = self.world_state(worlds), self.outcome.observations
        if reward_fn is not None:
            self.outcome.rewards[worlds] = rewards_from(reward_fn, state)
        if self._observation_fn is not None:
            seen[worlds] = observations_from(self._observation_fn, state, seen.shape[2])

    def target_position(self, world: int) -> Floats:
        """Return where a world's target is (2,), or the mean of its goals."""
        return self.target.paths[world, :, 0].mean(axis=0)

    def world_state(self, worlds: slice = slice(None)) -> WorldState:
        """Return read-only views of some worlds."""
        bodies, out, dt = self.bodies, self.built_in, self.config.dt
        now, soon = self.target.paths[worlds, :, 0], self.target.paths[worlds, 0, 1]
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
            trees=self.grid.trees[worlds],
            walkers=self.walkers.rows[worlds],
            time=np.multiply(self.steps[worlds], dt),
            costs=out.costs[worlds],
            rewards=out.rewards[worlds],
            observations=out.observations[worlds],
        )

    def states(self) -> NDArray[np.float32]:
        """Return a row for each world: its true state, or else all its observations."""
        if self.config.global_state:
            return global_state(self.world_state(), self._state_size)
        return self.outcome.observations.reshape(len(self.steps), -1).copy()

    def snapshot(self, world: int) -> Snapshot:
        """Return a copy of one world's state."""
        mission = self.missions[world]
        most = max(map(len, mission.polygons), default=0)
        padded = [np.pad(c, ((0, most - len(c)), (0, 0)), "edge") for c in mission.polygons]
        return Snapshot(
            **{name: array[world].copy() for name, array in self.bodies._asdict().items()},
            trees=mission.trees.copy(),
            target=self.target_position(world),
            graph=mission.graph,
            time=float(self.steps[world] * self.config.dt),
            polygons=np.reshape(padded, (len(padded), most, 2)),
            goals=mission.goals.copy(),
            walkers=self.walkers.rows[world].copy(),
        )

    def memory(self) -> dict[str, Any]:
        """Return what changes in an episode."""
        return {
            "backend": self.backend,
            "target": self.target,
            "estimator": self.estimator,
            "walkers": self.walkers,
            "steps": self.steps,
            "inputs": self.inputs,
            "faulty": self.faulty,
            **self.outcome._asdict(),
        }


def _length(config: Config, mission: Mission) -> int:
    steps = min(mission.duration(config.dt), config.max_cycles or math.inf)
    if steps == math.inf:
        raise InputError(
            "The target does not move along a path, so nothing ends the episode. Set max_cycles."
        )
    return int(steps)
