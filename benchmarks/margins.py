"""Hostile teams and the tracker at the derived margins."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

import mrope_env
from benchmarks.common import print_table
from benchmarks.referee import least_distances
from mrope_env import Config
from mrope_env.agents import AggregativeTracker
from mrope_env.agents.loading import STRESS_POLICIES, load_policy
from mrope_env.envs.parallel import SwarmEnv
from mrope_env.experiments.flight import fly_mission, with_filter
from mrope_env.simulation.simulation import Simulation, make_backend
from mrope_env.simulation.worst_case import worst_deviation

ENVELOPE = {
    "physics": "crazyflie",
    "randomize": {"latency": (0.01, 0.04), "mass_error": (-0.1, 0.1)},
}
_DRAWN = "latency", "mass_error"
CASES = {  # the settings, the hostile drone-steps to fly, and the tracker's missions
    "`crazyflie`, at 0.75 m/s²": (ENVELOPE | {"max_acceleration": 0.75}, 100_000, 20),
    "`crazyflie`, `lab` preset": ({"preset": "lab"} | ENVELOPE, 100_000, 20),
    "`crazyflie`, gusts of 0.5 m/s²": (ENVELOPE | {"disturbance": 0.5}, 100_000, 20),
    "point mass, gusts of 3 m/s²": ({"disturbance": 3.0}, 100_000, 20),
    "point mass, 5 cm of noise": ({"position_noise": 0.05}, 100_000, 20),
    "PyBullet, gusts of 3 m/s²": ({"physics": "pybullet", "disturbance": 3.0}, 20_000, 5),
    "PyBullet, 5 cm of noise": ({"physics": "pybullet", "position_noise": 0.05}, 20_000, 5),
}


def true_deviation(swarm: Any) -> float:
    """Return how far (m) the furthest body is from its reference, without the sensors' noise."""
    bodies, readings = swarm.simulation.bodies, swarm.readings()
    late = readings.positions - bodies.positions - readings.reference_positions
    return float(np.linalg.norm(bodies.trace[:, :, -1] + late, axis=2).max())


def worst_case(config: Config, make: Callable = make_backend) -> float:
    """Return the deviation (m) under the worst input, at the worst ends of the config's ranges."""
    ends = [getattr(config.randomize, name) or [getattr(config, name)] for name in _DRAWN]
    corners = (dict(zip(_DRAWN, corner, strict=True)) for corner in itertools.product(*ends))
    return max(worst_deviation(config.model_copy(update=corner), make) for corner in corners)


def hostile(
    settings: dict, goal: int, make: Callable = make_backend
) -> tuple[int, int, int, float]:
    """Return the drone-steps, the episodes with a collision, the steps braked, the deviation."""
    total = crashes = brakes = 0
    worst, kinds = 0.0, list(itertools.product(("guard", "certified"), (5, 8), STRESS_POLICIES))
    for seed in range(goal):
        mode, count, name = kinds[seed % len(kinds)]
        team = {} if "preset" in settings else {"n_drones": count}
        config = Config(**team, **settings)
        env = with_filter(SwarmEnv(config, Simulation(config, 1, make(config, 1))), mode)
        policy, bodies, traces = load_policy(name, env), env.unwrapped.simulation.bodies, []
        env.reset(seed=seed)
        while env.agents:
            infos = env.step(policy(None, None))[4]
            brakes += "tracking_margin" in infos["drone_0"]["filter_status"]
            traces.append(bodies.trace[0].copy())
            worst = max(worst, true_deviation(env.unwrapped))
        apart, to_bark = least_distances(np.concatenate(traces, axis=1), env.mission().trees)
        total, crashes = total + count * len(traces), crashes + (apart < 0.2 or to_bark < 0.1)
        env.close()
        if total >= goal:
            break
    return total, crashes, brakes, worst


def main() -> None:
    """Fly the stress policies with 5 and 8 drones in `guard` and `certified`, and the tracker."""
    rows = []
    for label, (settings, goal, missions) in CASES.items():
        env = with_filter(mrope_env.parallel_env(**settings), "certified")
        kept = sum(
            fly_mission(env, AggregativeTracker(env), seed).success for seed in range(missions)
        )
        total, crashes, brakes, worst = hostile(settings, goal)
        bound = worst_case(env.config)
        figures = f"{env.config.tracking_margin:.2f} m", f"{bound:.3f} m", f"{worst:.3f} m"
        rows.append((label, *figures, f"{total:,}", crashes, brakes, f"{kept} of {missions}"))
    titles = ("physics", "margin", "worst case", "worst seen", "drone-steps", "collisions")
    print_table((*titles, "steps braked", "tracker succeeds"), rows)
