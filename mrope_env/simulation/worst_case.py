"""The input that takes a body furthest from its reference, for any back end.

Around a hover the deviation is linear in the inputs. So the worst input within the limits solves a
linear program over the response to one pulse. It is then flown, on both level axes at once. In 3D
the vertical input adds to it in two ways: by the height's own error, and because a drone that sinks
tilts further for the same level input. So several vertical inputs are tried with it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import linprog

from mrope_env.config import Config
from mrope_env.filters.core.graph import no_links
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.pipeline import Pipeline
from mrope_env.physics.backend import Backend
from mrope_env.physics.crazyflie.smoothing import pulses
from mrope_env.simulation.simulation import make_backend
from mrope_env.world.mission import Mission

Maker = Callable[[Config, int], Backend]
_SECONDS = 12.0
_SHIFTS = 16  # a vertical input is tried at this many offsets in time from the level one
_APART = 50.0  # (m) between the bodies, which fly at once and must not feel each other


def _open_ground(config: Config) -> Mission:
    starts = np.full((config.n_drones, config.dimensions), _APART)
    starts[:, 0] *= 1 + np.arange(config.n_drones)
    return Mission(
        trees=config.as_flown(np.zeros((0, 3))),
        knots=np.zeros((2, 2)),
        length=0.0,
        target_speed=0.0,
        starts=starts,
        links=no_links(config.n_drones),
        disturbance=0.0,
        noise_seed=0,
        latency=config.latency,
        mass_error=config.mass_error,
    )


def _offsets(config: Config, make: Maker, inputs: Floats, gusts: Floats) -> Floats:
    """Return the offsets (K, N, S, D) from their references, of bodies under inputs (K, N, D)."""
    calm = {"n_drones": inputs.shape[1], "disturbance": 0.0, "position_noise": 0.0}
    config = config.model_copy(update=calm | {"randomize": type(config.randomize)()})
    backend: Any = make(config, 1)
    mission, pipeline, now, traces = _open_ground(config), Pipeline(1), inputs[:1].copy(), []
    backend.reset(0, mission)
    compiled = type(backend).step is Backend.step
    for now[0], backend.noise.gusts[0] in zip(inputs, gusts, strict=True):
        pipeline.run(backend.stages(now)) if compiled else backend.step(now)
        traces.append(backend.bodies.trace[0, :, 1:] - mission.starts[:, None])
    backend.close()
    steps, samples = len(inputs), traces[0].shape[1]
    times = config.dt / samples * np.arange(1, steps * samples + 1) - backend.delay
    references = np.tensordot(pulses(2, times, config.dt, steps), inputs, 1)
    return np.array(traces) - references.reshape(steps, samples, *now.shape[1:]).swapaxes(1, 2)


def _worst_on_axis(config: Config, fly: Callable[..., Floats], axis: int) -> tuple[Floats, Floats]:
    """Return the inputs and the signs of the gusts (K,) that end furthest off along one axis."""
    steps, most = round(_SECONDS / config.dt), config.max_acceleration
    inputs, gusts = np.zeros((2, steps, 3, config.dimensions))
    inputs[0, 1, axis] = gusts[0, 2, axis] = 0.05
    still, pushed, blown = fly(inputs, gusts)[::-1, :, -1, axis].T
    speeds = config.dt * np.tril(np.ones((steps, steps)))
    limits = np.vstack([speeds, -speeds]), np.full(2 * steps, config.max_speed)
    best = linprog(still - pushed, *limits, bounds=(-most, most)).x
    stop = [-np.clip(best.sum() / 3, -most, most)] * 3
    return np.append(best, stop), np.pad(np.sign(blown - still), (0, 3))


def worst_deviation(config: Config, make: Maker = make_backend) -> float:
    """Return the largest deviation (m) under the worst input, and the worst gusts with it.

    The latency and the mass error are the config's own, and not its ranges under ``randomize``.
    """
    fly = partial(_offsets, config, make)
    level, wind = _worst_on_axis(config, fly, 0)
    flights = [np.column_stack([level, level])]
    if config.dimensions == 3:
        upward = (_worst_on_axis(config, fly, 2)[0], level)
        shifted = [np.append(z[k:], np.zeros(k)) for z in upward for k in range(_SHIFTS)]
        flights = [np.column_stack([level, level, sign * z]) for z in shifted for sign in (1, -1)]
    gusts = np.outer(wind, [1, 1, 0][: config.dimensions]) * config.disturbance / 2**0.5
    return float(np.linalg.norm(fly(np.stack(flights, axis=1), gusts[:, None]), axis=3).max())
