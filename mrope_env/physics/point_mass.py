"""The point mass: the reference, plus the error that gusts cause in a tracking loop."""

import math

import numpy as np

from mrope_env.config import Config
from mrope_env.config.deviation import BANDWIDTH
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.pipeline import Range, Stages, stage
from mrope_env.physics.backend import Backend, Bodies
from mrope_env.physics.noise import Noise
from mrope_env.world.mission import Mission

_SAMPLE_TIME = 0.025  # (s) at 1.5 m/s^2, a chord this long is within 0.2 mm of the true path


@stage
def _fly(
    worlds: Range, inputs: Floats, gusts: Floats, dt: float, errors: Floats, bodies: Bodies
) -> None:
    """Advance the reference, and the error e'' = w - 2 b e' - b^2 e of each axis, both exactly.

    Args:
        worlds: The range of worlds.
        inputs: (W, N, D) accelerations of the reference (m/s^2).
        gusts: (W, N, D) w (m/s^2).
        dt: The step (s).
        errors: (W, N, D, 2) e (m) and e' (m/s) on each axis, changed in place.
        bodies: Changed in place.
    """
    _, n_drones, n_points, axes = bodies.trace.shape
    h, b = dt / (n_points - 1), BANDWIDTH
    decay = math.exp(-b * h)
    for world in range(worlds[0], worlds[1]):
        for drone in range(n_drones):
            for axis in range(axes):
                i = (world, drone, axis)
                p, v, u = bodies.reference_positions[i], bodies.reference_velocities[i], inputs[i]
                settled = gusts[i] / (b * b)
                e, rate = errors[world, drone, axis, 0], errors[world, drone, axis, 1]
                bodies.trace[world, drone, 0, axis] = p + e
                for k in range(1, n_points):
                    drift = (rate + b * (e - settled)) * h
                    e, rate = settled + (e - settled + drift) * decay, (rate - b * drift) * decay
                    t = k * h if k + 1 < n_points else dt
                    bodies.trace[world, drone, k, axis] = p + t * (v + 0.5 * t * u) + e
                errors[world, drone, axis, 0], errors[world, drone, axis, 1] = e, rate
                p, v = p + dt * (v + 0.5 * dt * u), v + dt * u
                bodies.reference_positions[i], bodies.reference_velocities[i] = p, v
                bodies.positions[i], bodies.velocities[i] = p + e, v + rate


class PointMass(Backend):
    """Steps all worlds in one compiled call."""

    def __init__(self, config: Config, n_worlds: int) -> None:
        super().__init__(config, n_worlds, math.ceil(config.dt / _SAMPLE_TIME))
        self.noise = Noise(config, n_worlds)
        self.errors = np.zeros((n_worlds, config.n_drones, config.dimensions, 2))

    def reset(self, world: int, mission: Mission) -> None:
        """Put a world's drones at rest at the mission's starts."""
        super().reset(world, mission)
        self.errors[world] = 0.0
        self.noise.reset(world, mission, self.bodies)

    def stages(self, inputs: Floats) -> Stages:
        """Fly the inputs for one control period."""
        yield _fly(inputs, self.noise.blow(), self.config.dt, self.errors, self.bodies)
        yield from self.noise.measure(self.bodies)
