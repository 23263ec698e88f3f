"""The PyBullet back end: one aviary, on its own physics client, for each world."""

import weakref
from functools import partial

import numpy as np
from numpy.typing import NDArray

from mrope_env.config import Config
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.pipeline import Stages
from mrope_env.physics.aviary import ForestAviary, bullet, control_updates
from mrope_env.physics.backend import Backend
from mrope_env.physics.noise import Noise
from mrope_env.physics.scenery import BARK
from mrope_env.world.mission import Mission

_LOADED_RANGE = 8.0  # (m) trees join the simulation when a drone comes this near
_HEADROOM = 0.5  # (m) by which obstacles rise above the drones
_RELOAD_TRAVEL = 2.0  # (m)


class _World:
    """An aviary whose origin is the mission's start, so that survey coordinates stay small."""

    def __init__(self, config: Config, mission: Mission) -> None:
        self._config = config
        self.aviary = ForestAviary(self._prepare(mission), config.dt)
        # Client numbers are reused: disconnect exactly once, on close or on garbage collection.
        self.close = weakref.finalize(self, bullet.disconnect, self.aviary.CLIENT)
        self._add_polygons(mission)

    def _prepare(self, mission: Mission) -> Floats:
        self.origin = mission.knots[0].copy()
        self._waiting = mission.trees - (*self.origin, 0.0)
        self._loaded_at = np.full_like(mission.starts, np.inf)
        heights = np.full(len(mission.starts), self._config.altitude)
        return np.column_stack([mission.starts - self.origin, heights])

    def restart(self, mission: Mission) -> None:
        self.aviary.restart(self._prepare(mission))
        self._add_polygons(mission)

    def _add_polygons(self, mission: Mission) -> None:
        for corners in mission.polygons:
            self.aviary.scenery.add_polygon(
                corners - self.origin, self._config.altitude + _HEADROOM
            )

    def load_near_trees(self) -> None:
        """Add the trees that the drones have come near. A large stand would slow every tick."""
        positions = self.aviary.poses[:, :2]
        if np.abs(positions - self._loaded_at).max() > _RELOAD_TRAVEL:
            near = np.zeros(len(self._waiting), dtype=bool)
            for position in positions:
                distances = np.hypot(*(self._waiting[:, :2] - position).T) - self._waiting[:, 2]
                near |= distances < _LOADED_RANGE
            for tree in self._waiting[near].tolist():
                self.aviary.scenery.add_cylinder(tree, self._config.altitude + _HEADROOM, BARK)
            self.aviary.scenery.tidy()
            self._waiting, self._loaded_at = self._waiting[~near], positions


class Bullet(Backend):
    """Rigid-body Crazyflies that track the reference with a geometric controller."""

    saves_state = False

    def __init__(self, config: Config, n_worlds: int) -> None:
        super().__init__(config, n_worlds, control_updates(config.dt))
        self.noise = Noise(config, n_worlds)
        self._worlds: dict[int, _World] = {}
        self._reference = np.zeros((config.n_drones, 3, 3))
        self._reference[:, 0, 2] = config.altitude

    def reset(self, world: int, mission: Mission) -> None:
        """Rearrange a world, with its drones hovering at the mission's starts."""
        super().reset(world, mission)
        if world in self._worlds:
            self._worlds[world].restart(mission)
        else:
            self._worlds[world] = _World(self.config, mission)
        self._worlds[world].load_near_trees()
        self.noise.reset(world, mission, self.bodies)

    def stages(self, inputs: Floats) -> Stages:
        """Fly the inputs for one control period."""
        yield partial(self._fly, inputs)
        yield from self.noise.measure(self.bodies)

    def _fly(self, inputs: Floats) -> None:
        bodies, gusts = self.bodies, self.noise.blow()
        for index, world in self._worlds.items():
            self._reference[:, 0, :2] = bodies.reference_positions[index] - world.origin
            self._reference[:, 1, :2] = bodies.reference_velocities[index]
            self._reference[:, 2, :2] = inputs[index]
            world.aviary.fly(self._reference, gusts[index], bodies.trace[index])
            world.load_near_trees()
            bodies.trace[index] += world.origin
            bodies.positions[index] = bodies.trace[index, :, -1]
            bodies.velocities[index] = world.aviary.twists[:, :2]
            bodies.altitudes[index] = world.aviary.poses[:, 2]
        self.advance_reference(inputs)

    def camera(self, world: int, target: Floats, size: int, walkers: Floats) -> NDArray[np.uint8]:
        """Return a 3D picture of a world around the target."""
        aviary = self._worlds[world].aviary
        x, y = (target - self._worlds[world].origin).tolist()
        aviary.place_target(x, y)
        people = walkers[:, [0, 1, 4]] - (*self._worlds[world].origin, 0.0)
        aviary.place_walkers(people, self.config.altitude + _HEADROOM)
        return aviary.photograph(x, y, 0.8 * self.config.altitude, size)

    def close(self) -> None:
        """Disconnect this back end's physics clients, and no others."""
        while self._worlds:
            self._worlds.popitem()[1].close()
