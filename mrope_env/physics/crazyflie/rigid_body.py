"""The ``crazyflie`` back end for a policy that commands the rotors: a body with no firmware."""

import math

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.pipeline import Range, Stages, stage
from mrope_env.filters.core.vectors import point, put
from mrope_env.filters.quadrotor.body import (
    Model,
    Quadrotors,
    advance,
    blend,
    body_of,
    empty_quadrotors,
    four,
    model_of,
    put_body,
)
from mrope_env.physics.backend import Backend
from mrope_env.physics.noise import Noise
from mrope_env.physics.rotors import Rotors
from mrope_env.world.mission import Mission

_LONGEST_STEP = 0.005  # (s)
_SAMPLE_TIME = 0.01  # (s) at 20 m/s^2, a chord this long is within 0.3 mm of the true path


@stage
def _fly(
    worlds: Range,
    demands: Floats,
    gusts: Floats,
    lightness: Floats,
    model: Model,
    pieces: int,
    truth: Quadrotors,
    measured: Quadrotors,
    trace: Floats,
) -> None:
    """Hold the thrusts ``demands`` (W, N, 4) for one period, and copy the truth to ``measured``.

    Args:
        worlds: The range.
        demands: (W, N, 4) the thrusts asked for (N).
        gusts: (W, N, 3) the gusts' accelerations (m/s^2).
        lightness: (W,) the model's mass over the true one.
        model: The airframe, and the step of the integration.
        pieces: How many such steps lie between two points of the trace.
        truth: The true states, changed in place.
        measured: Receives a copy of the true states.
        trace: (W, N, S + 1, 3) receives the positions.
    """
    left = model.left[0] ** (pieces * (trace.shape[2] - 1))
    for world in range(worlds[0], worlds[1]):
        for drone in range(demands.shape[1]):
            body, asked = body_of(truth, world, drone, model), four(demands[world], drone)
            gust = point(gusts[world], drone, body.p)
            put(trace[world, drone], 0, body.p)
            for sample in range(1, trace.shape[2]):
                for _ in range(pieces):
                    body = advance(body, asked, model, lightness[world], gust)
                put(trace[world, drone], sample, body.p)
            thrusts = blend(asked, left, four(truth.thrusts[world], drone))
            put_body(truth, world, drone, body, thrusts)
            put_body(measured, world, drone, body, thrusts)


class RigidBody(Backend):
    """Steps all worlds in one compiled call."""

    not_saved = ("_model",)
    rotors: Rotors

    def __init__(self, config: Config, n_worlds: int) -> None:
        samples = math.ceil(config.dt / _SAMPLE_TIME - 1e-9)
        super().__init__(config, n_worlds, samples)
        self.noise, self.rotors = Noise(config, n_worlds), Rotors(config, self.bodies)
        self._pieces = math.ceil(config.dt / samples / _LONGEST_STEP - 1e-9)
        self._model = model_of(config.craft.airframe, config.dt / (samples * self._pieces))
        self._truth, self._lightness = (
            empty_quadrotors(self.bodies.altitudes.shape),
            np.ones(n_worlds),
        )

    def reset(self, world: int, mission: Mission) -> None:
        """Put a world's drones at the mission's starts, with the thrust that should hover."""
        super().reset(world, mission)
        self.rotors.reset(world, mission)
        for true, measured in zip(self._truth, self.rotors.measured, strict=True):
            true[world] = measured[world]
        self._lightness[world] = 1.0 / (1.0 + mission.mass_error)
        self.noise.reset(world, mission, self.bodies)

    def stages(self, inputs: Floats) -> Stages:
        """Fly the rotors' demands for one control period."""
        rotors, constants = self.rotors, (self._lightness, self._model, self._pieces)
        states = self._truth, rotors.measured, self.bodies.trace
        yield _fly(rotors.demands, self.noise.blow(), *constants, *states)
        yield from self.noise.measure(self.bodies)
        yield from rotors.measure()
