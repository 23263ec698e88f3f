"""The input that takes a body furthest from its reference, for any back end.

Around a hover the deviation is linear in the inputs. So the worst input within the limits solves a
linear program over the response to one pulse. It is then flown, on both level axes at once. In 3D
the vertical input adds to it in two ways: by the height's own error, and because a drone that sinks
tilts further for the same level input. So several vertical inputs are tried with it.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import linprog

from benchmarks.referee import Floats
from mrope_env import Config
from mrope_env.simulation.simulation import make_backend
from mrope_env.tasks.missions import MissionFactory

SECONDS = 12.0


def deviations(config: Config, inputs: Floats, gusts: Floats | None = None) -> Floats:
    """Return one body's offsets (K, S, D) from its reference under ``inputs`` (K, D)."""
    lone = {"n_drones": 1, "n_trees": 0, "disturbance": 0.0, "position_noise": 0.0}
    config = config.model_copy(update=lone)
    backend, mission = (
        make_backend(config, 1),
        MissionFactory(config).draw(np.random.default_rng(0)),
    )
    backend.reset(0, replace(mission, starts=mission.starts + 50.0))  # away from the ground robot
    bodies, offsets = backend.bodies, []
    t = np.linspace(0.0, config.dt, bodies.trace.shape[2])[1:, None]
    for step, u in enumerate(inputs):
        backend.noise.gusts[:] = 0.0 if gusts is None else gusts[step]
        p, v = bodies.reference_positions[0, 0].copy(), bodies.reference_velocities[0, 0].copy()
        backend.step(u[None, None].copy())
        offsets.append(bodies.trace[0, 0, 1:] - (p + t * v + t * t / 2 * u))
    backend.close()
    return np.array(offsets)


def _worst_on_axis(config: Config, axis: int) -> tuple[Floats, Floats]:
    """Return the inputs and the signs of the gusts (K,) that end furthest off along one axis."""
    steps, dt = round(SECONDS / config.dt), config.dt
    pulse = np.zeros((steps, config.dimensions))
    pulse[0, axis], still = 0.05, deviations(config, 0 * pulse)
    weights = (deviations(config, pulse) - still)[::-1, -1, axis]
    speeds = dt * np.tril(np.ones((steps, steps)))
    rows, most = np.vstack([speeds, -speeds]), config.max_acceleration
    best = linprog(-weights, rows, np.full(2 * steps, config.max_speed), bounds=(-most, most)).x
    wind = np.sign((deviations(config, 0 * pulse, pulse) - still)[::-1, -1, axis])
    return np.append(best, [-np.clip(best.sum() / 3, -most, most)] * 3), np.pad(wind, (0, 3))


def worst_deviation(config: Config) -> float:
    """Return the largest deviation (m) under the worst input, and the worst gusts with it."""
    level, wind = _worst_on_axis(config, 0)
    gusts = np.outer(wind, [1, 1, 0][: config.dimensions]) * config.disturbance / 2**0.5
    flights = [np.column_stack([level, level])]
    if config.dimensions == 3:
        upward = (_worst_on_axis(config, 2)[0], level)
        shifted = [np.append(z[k:], np.zeros(k)) for z in upward for k in range(16)]
        flights = [np.column_stack([level, level, sign * z]) for z in shifted for sign in (1, -1)]
    return float(max(np.linalg.norm(deviations(config, u, gusts), axis=2).max() for u in flights))
