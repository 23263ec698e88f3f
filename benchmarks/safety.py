"""The stress policies with 2 to 16 drones, judged from positions between steps too."""

import itertools

import numpy as np

import mrope_env
from benchmarks.common import print_table
from benchmarks.referee import least_distances, parabola
from mrope_env.agents.loading import STRESS_POLICIES, load_policy
from mrope_env.experiments.flight import with_filter

SIZES = (2, 3, 5, 8, 12, 16)


def _episode(
    physics: str, mode: str, name: str, n_drones: int, seed: int
) -> tuple[int, float, float]:
    """Return the drone-steps, the least distance between centres, and the least room to bark."""
    env = with_filter(mrope_env.parallel_env(physics=physics, n_drones=n_drones), mode)
    policy, traces = load_policy(name, env), []
    env.reset(seed=seed)
    before = env.unwrapped.snapshot()
    while env.agents:
        env.step(policy())
        after = env.unwrapped.snapshot()
        inputs = (after.velocities - before.velocities) / 0.1
        exact = parabola(before.positions, before.velocities, inputs, 0.1)[:, ::2]
        traces.append(after.trace if physics == "pybullet" else exact)
        before = after
    env.close()
    apart, to_bark = least_distances(np.concatenate(traces, axis=1), before.trees)
    return len(traces) * n_drones, apart, to_bark - 0.1


def main() -> None:
    """Fly every policy and size in turn, until each guarded mode has its drone-steps."""
    rows = []
    for (physics, goal), mode in itertools.product(
        (("point_mass", 1_000_000), ("pybullet", 50_000)), ("certified", "guard", "paper", "none")
    ):
        results: list[tuple[int, float, float]] = []
        while not results or (mode in ("certified", "guard") and sum(r[0] for r in results) < goal):
            for name, size in itertools.product(STRESS_POLICIES, SIZES):
                results.append(_episode(physics, mode, name, size, seed=len(results)))
        steps, apart, room = np.transpose(results)
        crashes = f"{((apart < 0.2) | (room < 0.0)).sum()} of {len(results)}"
        rows.append(
            (
                physics,
                f"`{mode}`",
                f"{steps.sum():,.0f}",
                crashes,
                f"{apart.min():.3f} m",
                f"{room.min():.3f} m",
            )
        )
    titles = ("physics", "mode", "drone-steps", "episodes with a collision")
    print_table((*titles, "least distance", "least room to bark"), rows)
