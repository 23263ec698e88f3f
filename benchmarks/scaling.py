"""Filter time per drone against trees and drones, and memory over many resets."""

import numpy as np
import psutil

import mrope_env
from benchmarks.common import micro, print_table, spread, timed
from mrope_env.agents.loading import load_policy
from mrope_env.filters import SafetyFilterWrapper


def _filter_times(mode: str, policy_name: str, steps: int, **settings: object) -> list[float]:
    env = SafetyFilterWrapper(mrope_env.parallel_env(target_speed=0.4, **settings), mode)
    policy, safety, times = load_policy(policy_name, env), env.unwrapped.safety, []
    env.reset(seed=0)
    while len(times) < steps:
        if not env.agents:
            env.reset()
        actions = policy()
        wishes = env.config.max_acceleration * np.array([[*actions.values()]], dtype=float)
        if mode != "guard":  # the tracker has fitted the newest ellipse: make the step do so again
            safety.compressor.corridor.targets[:, :, -1] = np.nan
        times.append(timed(safety.step, env.scene(), wishes) / env.config.n_drones)
        env.step(actions)
    return times[1:]


def main() -> None:
    """Time the filter alone, half under the tracker and half under the random policy."""
    rows = []
    for mode in ("certified", "guard"):
        base = None
        for trees, drones in ((16, 5), (10_000, 5), (16, 256)):
            sizes = {"n_trees": trees, "n_drones": drones}
            times = spread(
                [
                    t
                    for name in ("tracker", "random")
                    for t in _filter_times(mode, name, 1000, **sizes)
                ]
            )
            base = base or times
            ratios = " / ".join(f"{ratio:.2f}" for ratio in np.divide(times, base))
            rows.append((f"`{mode}`", f"{trees:,}", drones, *map(micro, times), ratios))
    print_table(("mode", "trees", "drones", "median", "p99", "ratio (median / p99)"), rows)
    for physics, resets in (("point_mass", 10_000), ("pybullet", 1_000)):
        env, sizes = SafetyFilterWrapper(mrope_env.parallel_env(physics=physics)), []
        for count in (50, resets):
            seconds = timed(
                lambda env=env, count=count: [None for _ in range(count) if env.reset()]
            )
            sizes.append(psutil.Process().memory_info().rss / 1e6)
        growth, each = sizes[1] - sizes[0], micro(seconds / resets)
        print(f"{physics}: {growth:+.1f} MB over {resets:,} resets of {each}.")
    print()
