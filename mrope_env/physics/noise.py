"""Gusts and sensor noise. Each world has its own stream, so batching changes nothing."""

import math

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.pipeline import Range, Stages, stage
from mrope_env.physics.backend import Bodies
from mrope_env.world.mission import Mission, Randomness

_BLOCK = 32  # steps drawn at a time
_GUST_TIME = 1.0  # (s) how long a gust lasts


class NormalStream:
    """Standard normal draws of a fixed shape, one for each world and step."""

    def __init__(self, n_worlds: int, shape: tuple[int, ...]) -> None:
        self._generators: dict[int, np.random.Generator] = {}
        self._block = np.zeros((n_worlds, _BLOCK, *shape))
        self._used = np.zeros(n_worlds, dtype=np.int64)

    def reset(self, world: int, seed: tuple[int, int]) -> Floats:
        """Restart a world's stream, and return its first draw."""
        self._generators[world] = np.random.default_rng(seed)
        self._generators[world].standard_normal(out=self._block[world])
        self._used[world] = 1
        return self._block[world, 0]

    def draw(self) -> Floats:
        """Return the next draw of every world."""
        for world in np.flatnonzero(self._used == _BLOCK).tolist():
            self._generators[world].standard_normal(out=self._block[world])
            self._used[world] = 0
        self._used += 1
        return self._block[np.arange(len(self._used)), self._used - 1]


@stage
def _add_errors(worlds: Range, errors: Floats, positions: Floats, velocities: Floats) -> None:
    """Add ``errors`` (W, 2, N, D) to the positions (m) and the velocities (m/s)."""
    for world in range(worlds[0], worlds[1]):
        for drone in range(positions.shape[1]):
            for axis in range(positions.shape[2]):
                positions[world, drone, axis] += errors[world, 0, drone, axis]
                velocities[world, drone, axis] += errors[world, 1, drone, axis]


class Noise:
    """Draws the gusts, and adds sensor noise to the measured state.

    Attributes:
        gusts: (W, N, D) accelerations for the coming step (m/s^2). Each is a Gauss-Markov process
            with a standard deviation of half the disturbance, cut off at the disturbance.
    """

    def __init__(self, config: Config, n_worlds: int) -> None:
        shape = (config.n_drones, config.dimensions)
        self.gusts = np.zeros((n_worlds, *shape))
        self._config = config
        windy = config.disturbance or config.randomize.disturbance
        noisy = config.position_noise or config.velocity_noise
        self._wind = NormalStream(n_worlds, shape) if windy else None
        self._sensors = NormalStream(n_worlds, (2, *shape)) if noisy else None
        self._state = np.zeros_like(self.gusts)
        self._strength = np.zeros((n_worlds, 1, 1))
        self._errors = np.zeros((n_worlds, 2, *shape))

    def reset(self, world: int, mission: Mission, bodies: Bodies) -> None:
        """Restart a world's noise, and add it to the first measurement."""
        self._strength[world] = mission.disturbance
        if self._wind is not None:
            self._state[world] = self._wind.reset(world, mission.seed_of(Randomness.GUSTS))
        if self._sensors is not None:
            draw = self._sensors.reset(world, mission.seed_of(Randomness.POSITION_SENSORS))
            bodies.positions[world] += self._config.position_noise * draw[0]
            bodies.velocities[world] += self._config.velocity_noise * draw[1]

    def blow(self) -> Floats:
        """Return the next step's gusts."""
        if self._wind is not None:
            keep = math.exp(-self._config.dt / _GUST_TIME)
            self._state[:] = keep * self._state + math.sqrt(1.0 - keep**2) * self._wind.draw()
            size = np.hypot.reduce(self._state, axis=-1, keepdims=True)
            self.gusts[:] = self._strength * self._state / np.maximum(size, 2.0)
        return self.gusts

    def measure(self, bodies: Bodies) -> Stages:
        """Add sensor noise to the positions and velocities, which hold the truth until then."""
        if self._sensors is not None:
            deviations = [[[self._config.position_noise]], [[self._config.velocity_noise]]]
            self._errors[:] = self._sensors.draw() * deviations
            yield _add_errors(self._errors, bodies.positions, bodies.velocities)
