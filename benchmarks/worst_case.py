"""The input that takes a body furthest from its reference, for any back end.

Around a hover the deviation is linear in the inputs. So the worst input within the limits solves a
linear program over the response to one pulse. It is then flown, on both axes at once.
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
    """Return one body's offsets (K, S, 2) from its reference under ``inputs`` (K, 2)."""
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


def worst_deviation(config: Config) -> float:
    """Return the largest deviation (m) under the worst input, and the worst gusts with it."""
    steps, dt = round(SECONDS / config.dt), config.dt
    pulse = np.zeros((steps, 2))
    pulse[0, 0] = 0.05
    weights = deviations(config, pulse)[::-1, -1, 0]
    speeds = dt * np.tril(np.ones((steps, steps)))
    rows, most = np.vstack([speeds, -speeds]), config.max_acceleration
    best = linprog(-weights, rows, np.full(2 * steps, config.max_speed), bounds=(-most, most)).x
    wind = np.sign(deviations(config, 0 * pulse, pulse)[::-1, -1, 0]) * config.disturbance / 2**0.5
    inputs, gusts = (np.pad(np.tile(x[:, None], 2), ((0, 3), (0, 0))) for x in (best, wind))
    inputs[-3:] = -np.clip(best.sum() / 3, -most, most)
    return float(np.linalg.norm(deviations(config, inputs, gusts), axis=2).max())
