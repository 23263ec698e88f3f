"""Time and memory for each drone as the team or the forest grows, and what a reset costs."""

import itertools
import math
import tracemalloc
from collections.abc import Callable, Iterator

import numpy as np
import psutil

import mrope_env
from benchmarks.common import clock, in_turns, micro, print_table, spread, timed
from mrope_env.agents import AggregativeTracker
from mrope_env.filters import SafetyFilter, SafetyFilterWrapper

Times = Iterator[float]


def _array_filter(mode: str, drones: int) -> Times:
    """Fly to random goals nearby, with one drone in each square metre and a tree in every four."""
    rng, side = np.random.default_rng(0), math.isqrt(drones)
    home = np.array([divmod(k, side) for k in range(drones)], dtype=float)
    trees = [[x + 0.5, y + 0.5, 0.15] for x in range(0, side, 2) for y in range(0, side, 2)]
    p, v, safety = home.copy(), 0 * home, SafetyFilter(mode=mode)
    safety.reset(p, v, trees)
    for step in itertools.count():
        if step % 20 == 0:
            goals = home + rng.uniform(-1.0, 1.0, home.shape)
        results: list = []
        wishes = np.clip(3.0 * (goals - p - v), -1.5, 1.5)
        yield timed(lambda *state: results.append(safety.step(*state)), p, v, wishes) / drones  # noqa: B023
        u = results[0].accelerations
        p, v = p + 0.1 * v + 0.005 * u, v + 0.1 * u


def _whole_step(drones: int, trees: int) -> Times:
    """Time the tracker and the step. A large team starts in the forest, as a small one soon is."""
    path = [[-4.0, 0.0], [8.0, 0.0]]
    settings = {"n_drones": drones, "n_trees": trees, "target_path": path, "max_cycles": 500}
    env = SafetyFilterWrapper(mrope_env.parallel_env(**settings))
    policy = AggregativeTracker(env)
    env.reset(seed=0)
    return (seconds / drones for seconds in clock(lambda _: env.step(policy()), range(500)))


def _kilobytes(build: Callable[[], Times]) -> float:
    """Return the most memory that building a case and taking two steps holds."""
    tracemalloc.start()
    list(itertools.islice(build(), 2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e3


def _compare(title: str, builders: dict[int, Callable[[], Times]], steps: int) -> list[tuple]:
    times = in_turns({size: (build(), steps) for size, build in builders.items()}, 20)
    base, rows = spread(next(iter(times.values()))), []
    for size, found in times.items():
        ratios = " / ".join(f"{ratio:.2f}" for ratio in np.divide(spread(found), base))
        memory = f"{_kilobytes(builders[size]):,.0f} kB"
        rows.append((title, f"{size:,}", *map(micro, spread(found)), ratios, memory))
    return rows


def _resets(resets: int, **settings: object) -> tuple:
    env, sizes = SafetyFilterWrapper(mrope_env.parallel_env(**settings)), []
    policy = AggregativeTracker(env)
    env.reset(seed=0)
    step = np.median(list(clock(lambda _: env.step(policy()), range(100))))
    for _ in range(2):
        times = list(clock(lambda _: env.reset(), range(resets)))
        sizes.append(psutil.Process().memory_info().rss / 1e6)
    name, growth = ", ".join(map(str, settings.values())), f"{sizes[1] - sizes[0]:+.1f} MB"
    return (
        name,
        *map(micro, spread(times)),
        f"{np.mean(times) / step:.1f}",
        f"{growth} / {resets:,}",
    )


def main() -> None:
    """Time the sizes of one kind in turns."""
    rows = []
    for mode in ("guard", "avoid"):
        sizes = {n: lambda n=n, mode=mode: _array_filter(mode, n) for n in (64, 256, 1024, 4096)}
        rows += _compare(f"`SafetyFilter`, `{mode}`: drones", sizes, 15)
    teams = {n: lambda n=n: _whole_step(n, 900) for n in (64, 256, 1024)}
    rows += _compare("tracker and `env.step`, `certified`: drones", teams, 15)
    forests = {m: lambda m=m: _whole_step(5, m) for m in (100, 10_000)}
    rows += _compare("the same with 5 drones: trees", forests, 20)
    print_table(("time per drone", "size", "median", "p99", "ratios", "memory in all"), rows)
    rows = [
        _resets(5000, physics="point_mass"),
        _resets(1000, physics="pybullet"),
        _resets(300, physics="pybullet", preset="winding"),
    ]
    print_table(("a reset", "median", "p99", "mean, in steps", "memory / resets"), rows)
