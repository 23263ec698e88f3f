"""The task's state machine. Every environment is a thin adapter over it."""

import math
from dataclasses import dataclass, field

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.batch import Scene
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.grid import empty_grid, most_discs, plant
from mrope_env.filters.core.jit import Floats
from mrope_env.physics.backend import Backend, admit_inputs
from mrope_env.physics.point_mass import PointMass
from mrope_env.task.estimator import TargetEstimator
from mrope_env.task.observation import PREVIEW_TIMES
from mrope_env.task.outcome import Rules, empty_outcome, empty_scratch, judge
from mrope_env.task.reward import reward_rules
from mrope_env.world.mission import Mission, MissionFactory
from mrope_env.world.target import PathTarget


@dataclass(frozen=True)
class Snapshot:
    """A copy of one world's state, in SI units. Fields can also be read as ``snapshot["name"]``.

    Attributes:
        positions: (N, 2) as measured.
        velocities: (N, 2) as measured.
        reference_positions: (N, 2) the double integrator that the bodies follow.
        reference_velocities: (N, 2).
        altitudes: (N,).
        trees: (M, 3) x, y and radius.
        target: (2,).
        trace: (N, S + 1, 2) true positions through the last step, both ends included.
        graph: (N, N) the communication graph's doubly stochastic weights.
        time: Since the reset.
        polygons: (P, K, 2) corners. One with fewer than K repeats its last.
    """

    positions: Floats
    velocities: Floats
    reference_positions: Floats
    reference_velocities: Floats
    altitudes: Floats
    trees: Floats
    target: Floats
    trace: Floats
    graph: Floats
    time: float
    polygons: Floats = field(default_factory=lambda: np.zeros((0, 0, 2)))

    def __getitem__(self, name: str) -> Floats:
        return vars(self)[name]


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


class Task:
    """W worlds of N drones that monitor a target.

    Attributes:
        bodies: The drones' state.
        outcome: The result of the last step or reset.
        scene: What a filter reads.
        missions: Each world's present layout.
        steps: (W,) steps since each world's reset.
        inputs: (W, N, 2) the accelerations last flown (m/s^2).
        faulty: (W, N) whether the last command was out of range or not finite.
    """

    def __init__(
        self,
        config: Config,
        n_worlds: int = 1,
        backend: Backend | None = None,
        target: PathTarget | None = None,
    ) -> None:
        shape = (n_worlds, config.n_drones)
        self.config = config
        self.factory = MissionFactory(config)
        self.backend = backend or make_backend(config, n_worlds)
        self.target = target or PathTarget(n_worlds, preview_length(config), config.dt)
        self.bodies = bodies = self.backend.bodies
        self.outcome = empty_outcome(*shape)
        estimated = config.target_knowledge == "estimated"
        self.estimator = TargetEstimator(config, bodies, self.target.paths) if estimated else None
        self.scene = Scene(*bodies[:4], (self.estimator or self.target).paths)
        self.missions: dict[int, Mission] = {}
        self.steps = np.zeros(n_worlds, dtype=np.int64)
        self.inputs = np.zeros((*shape, 2))
        self.faulty = np.zeros(shape, dtype=bool)
        self._max_cycles = config.max_cycles
        self._last_steps = np.zeros(n_worlds)
        self._grid = empty_grid(n_worlds, 0)
        self._scratch = empty_scratch(config.n_drones, self._grid)
        self._rules = Rules(
            config.limits(), reward_rules(config), config.drone_radius, config.max_tracking_error
        )

    @property
    def max_cycles(self) -> int | None:
        """The step limit. A new value also holds for the running episodes."""
        return self._max_cycles

    @max_cycles.setter
    def max_cycles(self, value: int | None) -> None:
        self._max_cycles = value
        for world, mission in self.missions.items():
            self._last_steps[world] = self.episode_length(mission)

    def episode_length(self, mission: Mission) -> int:
        """Return the steps that a mission lasts if nothing collides."""
        steps = min(mission.duration(self.config.dt), self._max_cycles or math.inf)
        if steps == math.inf:
            raise InputError(
                "The target does not move, so nothing ends the episode. Set max_cycles."
            )
        return int(steps)

    def reset(self, world: int, mission: Mission) -> None:
        """Start a mission in one world."""
        self._last_steps[world] = self.episode_length(mission)
        self.set_mission(world, mission)
        self.target.reset(world, mission)
        self.backend.reset(world, mission)
        if self.estimator is not None:
            self.estimator.reset(world, mission, self._grid, self._scratch.trees)
        self.steps[world] = self.inputs[world] = self.faulty[world] = 0
        self.outcome.succeeding[world] = True
        self._judge(world, world + 1)
        self.outcome.rewards[world] = self.outcome.costs[world] = 0.0

    def set_mission(self, world: int, mission: Mission) -> None:
        """Adopt a mission's layout, which may also replace that of a running one."""
        self.missions[world] = mission
        self._grid = plant(self._grid, world, *mission.obstacles)
        if len(self._scratch.trees) < most_discs(self._grid):
            self._scratch = empty_scratch(self.config.n_drones, self._grid)

    def step(self, commands: Floats) -> None:
        """Fly the commanded accelerations (W, N, 2), in m/s^2, for one control period."""
        velocities = self.bodies.reference_velocities
        admit_inputs(commands, velocities, self._rules.limits, self.inputs, self.faulty)
        self.backend.step(self.inputs)
        self.target.advance()
        if self.estimator is not None:
            self.estimator.step(self._grid, self._scratch.trees)
        self.steps += 1
        self._judge(0, len(self.steps))

    def _judge(self, first: int, last: int) -> None:
        judge(
            (first, last),
            self.bodies,
            self._grid,
            self.target.paths,
            self.scene.target_paths,
            self.steps,
            self._last_steps,
            self._rules,
            self._scratch,
            self.outcome,
        )

    def snapshot(self, world: int) -> Snapshot:
        """Return a copy of one world's state."""
        mission = self.missions[world]
        most = max(map(len, mission.polygons), default=0)
        padded = [np.pad(c, ((0, most - len(c)), (0, 0)), "edge") for c in mission.polygons]
        return Snapshot(
            **{name: array[world].copy() for name, array in self.bodies._asdict().items()},
            trees=mission.trees.copy(),
            target=self.target.paths[world, 0, 0].copy(),
            graph=mission.graph.copy(),
            time=float(self.steps[world] * self.config.dt),
            polygons=np.reshape(padded, (len(padded), most, 2)),
        )
