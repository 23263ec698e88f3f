"""The PyBullet back end: one aviary, on its own physics client, for each world."""

import weakref
from functools import partial

import numpy as np
from numpy.typing import NDArray

from mrope_env.config import Config
from mrope_env.filters.core.grid import SLOT, Obstacles, discs_near, grid_of
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.pipeline import Stages
from mrope_env.filters.quadrotor.body import body_rates
from mrope_env.physics.aviary import ForestAviary, bullet, control_updates
from mrope_env.physics.backend import Backend
from mrope_env.physics.noise import Noise
from mrope_env.physics.rotors import Rotors
from mrope_env.physics.scenery import BARK
from mrope_env.world.mission import Mission

_LOADED_RANGE = 8.0  # (m) obstacles join the simulation when a drone comes this near
_HEADROOM = 0.5  # (m) by which obstacles rise above a team that keeps one height
_TALLEST = 100.0  # (m) where an obstacle with no top ends in 3D, unless the ceiling is lower
_RELOAD_TRAVEL = 2.0  # (m) that a drone moves before more obstacles are looked for


class _World:
    """An aviary whose origin is the mission's start, so that survey coordinates stay small."""

    def __init__(self, config: Config, mission: Mission) -> None:
        self._config, self._planar = config, config.dimensions == 2
        self._top = (
            config.altitude + _HEADROOM if self._planar else min(config.heights[1], _TALLEST)
        )
        self.aviary = ForestAviary(self._prepare(mission), config.dt, config.simulate_downwash)
        # Client numbers are reused: disconnect exactly once, on close or on garbage collection.
        self.close = weakref.finalize(self, bullet.disconnect, self.aviary.CLIENT)

    def _prepare(self, mission: Mission) -> Floats:
        self.origin = np.append(mission.knots[0], 0.0)[: self._config.dimensions]
        heights = mission.obstacles.tree_heights.clip(0.0, self._top)
        self._waiting = np.hstack([mission.trees[:, :3] - (*mission.knots[0], 0.0), heights])
        self._mission, self._loaded = mission, set[int]()
        self._grid = grid_of(Obstacles(np.zeros((0, 3)), mission.polygons))
        self._loaded_at = np.full((len(mission.starts), 2), np.inf)
        heights = np.full(len(mission.starts), self._config.altitude)
        return np.column_stack([mission.starts - self.origin, heights])[:, :3]

    def restart(self, mission: Mission) -> None:
        self.aviary.restart(self._prepare(mission))

    def _load_polygons(self, position: Floats) -> None:
        eye, mission = tuple((position + self.origin[:2]).tolist()), self._mission
        slots = self._grid.near[: discs_near(self._grid, 0, eye, _LOADED_RANGE), SLOT]
        for k in sorted(set((-1 - slots).astype(int).tolist()) - self._loaded):
            bottom, top = mission.obstacles.polygon_tags[k, :2].clip(0.0, self._top).tolist()
            self.aviary.scenery.add_polygon(mission.polygons[k] - self.origin[:2], bottom, top)
            self._loaded.add(k)

    def place_walkers(self, walkers: Floats) -> None:
        """Stand the walkers (K, 5 or 6) where they are. In the plane they are only for pictures."""
        discs = walkers[:, [0, 1, 4]] - (*self.origin[:2], 0.0)
        height = self._top if self._planar else self._config.walker_height
        self.aviary.place_walkers(discs, height, solid=not self._planar)

    def load_near_obstacles(self) -> None:
        """Add the obstacles that the drones have come near. A whole map would slow every tick."""
        positions = self.aviary.poses[:, :2]
        if np.abs(positions - self._loaded_at).max() > _RELOAD_TRAVEL:
            near = np.zeros(len(self._waiting), dtype=bool)
            for position in positions:
                distances = np.hypot(*(self._waiting[:, :2] - position).T) - self._waiting[:, 2]
                near |= distances < _LOADED_RANGE
                self._load_polygons(position)
            for tree in self._waiting[near].tolist():
                self.aviary.scenery.add_cylinder(tree, BARK)
            self.aviary.scenery.tidy()
            self._waiting, self._loaded_at = self._waiting[~near], positions


class Bullet(Backend):
    """Crazyflies that track the reference with a geometric controller, or fly given thrusts."""

    saves_state = False

    def __init__(self, config: Config, n_worlds: int) -> None:
        super().__init__(config, n_worlds, control_updates(config.dt))
        self.noise = Noise(config, n_worlds)
        self._worlds: dict[int, _World] = {}
        self._walkers = np.zeros((n_worlds, 0, 6))
        self._reference = np.zeros((config.n_drones, 3, 3))
        self._reference[:, 0, 2] = config.altitude
        if config.commands_rotors:
            self.rotors, frame = Rotors(config, self.bodies), config.craft.airframe
            self._wrench_per_thrust = frame.effects.T * (frame.mass, *frame.inertia)

    def watch(self, walkers: Floats) -> None:
        """Learn where the walkers are kept."""
        self._walkers = walkers

    def reset(self, world: int, mission: Mission) -> None:
        """Rearrange a world, with its drones hovering at the mission's starts."""
        super().reset(world, mission)
        if world in self._worlds:
            self._worlds[world].restart(mission)
        else:
            self._worlds[world] = _World(self.config, mission)
        self._worlds[world].load_near_obstacles()
        self.noise.reset(world, mission, self.bodies)
        if self.rotors is not None:
            self.rotors.reset(world, mission)

    def stages(self, inputs: Floats) -> Stages:
        """Fly the inputs for one control period."""
        yield partial(self._fly, inputs)
        yield from self.noise.measure(self.bodies)
        if self.rotors is not None:
            yield from self.rotors.measure()

    def _track(self, index: int, inputs: Floats, gusts: Floats) -> None:
        """Fly one world along its references."""
        bodies, world, axes = self.bodies, self._worlds[index], self.config.dimensions
        self._reference[:, 0, :axes] = bodies.reference_positions[index] - world.origin
        self._reference[:, 1, :axes] = bodies.reference_velocities[index]
        self._reference[:, 2, :axes] = inputs
        world.aviary.fly(partial(world.aviary.follow, self._reference), gusts, bodies.trace[index])

    def _hold_thrusts(self, index: int, gusts: Floats) -> None:
        """Fly one world on its rotors' demands, which they meet at once."""
        aviary, demands = self._worlds[index].aviary, self.rotors.demands[index]
        held = demands @ self._wrench_per_thrust
        aviary.fly(lambda _, wrenches: np.copyto(wrenches, held), gusts, self.bodies.trace[index])
        measured, attitudes = self.rotors.measured, aviary.poses[:, 3:]
        measured.attitudes[index], measured.thrusts[index] = attitudes, demands
        measured.body_rates[index] = body_rates(attitudes, aviary.twists[:, 3:])

    def _fly(self, inputs: Floats) -> None:
        bodies, gusts, axes = self.bodies, self.noise.blow(), self.config.dimensions
        for index, world in self._worlds.items():
            if axes == 3:
                world.place_walkers(self._walkers[index])
            if self.rotors is None:
                self._track(index, inputs[index], gusts[index])
            else:
                self._hold_thrusts(index, gusts[index])
            world.load_near_obstacles()
            bodies.trace[index] += world.origin
            bodies.positions[index] = bodies.trace[index, :, -1]
            bodies.velocities[index] = world.aviary.twists[:, :axes]
            bodies.altitudes[index] = world.aviary.poses[:, 2]
        if self.rotors is None:
            self.advance_reference(inputs)

    def camera(self, world: int, target: Floats, size: int, walkers: Floats) -> NDArray[np.uint8]:
        """Return a 3D picture of a world around the target."""
        config, own = self.config, self._worlds[world]
        x, y = (target - own.origin)[:2].tolist()
        own.aviary.place_target(x, y)
        own.place_walkers(walkers)
        height = config.altitude if config.dimensions == 2 else self.bodies.altitudes[world, 0]
        return own.aviary.photograph(x, y, height - 0.2 * config.altitude, size)

    def close(self) -> None:
        """Disconnect this back end's physics clients, and no others."""
        while self._worlds:
            self._worlds.popitem()[1].close()
