"""Hostile rotor commands on our model of both Crazyflies, with lag, noise and an unknown mass."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import mrope_env
from benchmarks.common import print_table
from benchmarks.referee import least_along, room_to_obstacles
from benchmarks.rotor_policies import Search, Seen, hostile
from mrope_env.filters import FilterStatus

TREES = [[x, y, 0.15] for x in (-1.0, 1.0) for y in (-1.0, 1.0)]
PLACES = [[0.0, 0.0, 1.0], [1.8, 0.0, 0.6], [0.0, 1.8, 2.0], [-1.8, 0.0, 1.4], [0.0, -1.8, 1.0]]
SCENE = {
    "preset": "navigate",
    "action": "motors",
    "arena": (5.0, 5.0),
    "ceiling": 2.6,
    "forest": TREES,
    "start_positions": PLACES,
    "goals": PLACES,
    "max_cycles": 100_000,
    "infos": "numeric",
}
ERRORS = {
    "position_noise": 0.002,
    "velocity_noise": 0.02,
    "attitude_noise": 0.01,
    "rate_noise": 0.05,
    "randomize": {"mass_error": (-0.05, 0.05)},
}


@dataclass
class Tally:
    """What a referee saw of the true positions."""

    steps: int = 0  # of drones
    crashed: int = 0  # worlds
    room: float = np.inf  # the least between two rims, or from a rim to anything else (m)
    deviation: float = 0.0  # the greatest (m)
    alarms: int = 0  # drone-steps with a status other than ok
    untouched: int = 0  # drone-steps


def fly(env: Any, policy: Callable[[Seen, int], Any], steps: int, seed: int, tally: Tally) -> Any:
    """Fly every world once, and return each drone's greatest deviation (W, N)."""
    env.reset(seed=seed)
    worlds, config = env.simulation, env.config
    bodies, radius, (i, j) = worlds.bodies, config.drone_radius, np.triu_indices(config.n_drones, 1)
    worst, crashed = np.zeros(worlds.shape), np.zeros(env.num_envs, dtype=bool)
    for step in range(steps):
        p, v = bodies.reference_positions.copy(), bodies.reference_velocities.copy()
        _, _, ended, _, infos = env.step(policy(Seen(*worlds.quadrotors[:4]), step))
        trace, t = bodies.trace, np.linspace(0.0, config.dt, bodies.trace.shape[2])[:, None]
        reference = p[:, :, None] + t * (v[:, :, None] + t / 2 * worlds.inputs[:, :, None])
        worst = np.maximum(worst, np.linalg.norm(trace - reference, axis=3).max(axis=2))
        flat = trace.reshape(-1, *trace.shape[2:])
        rooms = (
            least_along(trace[:, i] - trace[:, j]).min() - 2 * radius,
            room_to_obstacles(flat, radius, config.forest, box=config.limits().box),
        )
        tally.room, crashed = min(tally.room, *rooms), crashed | ended
        if "filter_status" in infos:
            tally.alarms += np.count_nonzero(
                infos["filter_status"] & ~FilterStatus.CLIPPED_ACTION.value
            )
            tally.untouched += np.count_nonzero(infos["intervention"] == 0.0)
    tally.steps, tally.crashed = tally.steps + steps * worst.size, tally.crashed + crashed.sum()
    tally.deviation = max(tally.deviation, worst.max())
    return worst


def attack(env: Any, steps: int, generations: int, seed: int = 0) -> dict[str, Tally]:
    """Fly each hostile policy for so many steps, and then the search, in flights of 2 s."""
    rng, frame = np.random.default_rng(seed), env.config.craft.airframe
    tallies = {}
    for name, policy in hostile(frame, env.config.dt, rng).items():
        fly(
            env,
            lambda seen, _, act=policy: act(seen),
            steps,
            seed,
            tallies.setdefault(name, Tally()),
        )
    search, length = Search(env.simulation.shape, frame, rng), round(2.0 / env.config.dt)
    for generation in range(generations):
        tally, own = tallies.setdefault("searching", Tally()), seed + generation * env.num_envs
        search.select(fly(env, lambda seen, k: search.act(seen, k / length), length, own, tally))
    return tallies


def main() -> None:
    """Fly 128 worlds of five behind the shield, and 16 with none."""
    rows = []
    for airframe, mode in itertools.product(("2.1+", "brushless"), ("avoid", "guard")):
        settings = SCENE | ERRORS | {"airframe": airframe}
        bare = attack(mrope_env.vector_env(16, None, **settings), 500, 1, seed=10**6)
        env = mrope_env.vector_env(128, mode, **settings)
        for name, tally in attack(env, 750, 25).items():
            figures = f"{tally.steps:,}", f"{bare[name].crashed} of 16", tally.crashed
            lengths = (
                f"{x:.3f}" for x in (tally.room, tally.deviation, env.config.tracking_margin)
            )
            rows.append((airframe, f"`{mode}`", name, *figures, *lengths, tally.alarms))
    titles = (
        "airframe",
        "mode",
        "policy",
        "drone-steps",
        "bare crashes",
        "crashes",
        "least room (m)",
    )
    print_table((*titles, "worst deviation (m)", "margin (m)", "alarms"), rows)
