"""Symmetric swaps, a forest and a door under a go-to-goal policy, in `avoid` and in `guard`."""

from dataclasses import replace

import numpy as np

from benchmarks import trips
from benchmarks.common import print_table

SCENES = [
    *((trips.circle, count, 20) for count in (2, 4, 8, 16, 32, 64)),
    (trips.lines, 16, 20),
    (trips.lattice, 25, 20),
    (trips.level_circle, 16, 20),
    (trips.upright_circle, 8, 20),
    (trips.sphere, 32, 20),
    (trips.forest, 8, 100),
    (trips.door, 8, 50),
    (trips.parked_in_a_passage, 2, 20),
]


def _for_guard(case: trips.Trip) -> trips.Trip:
    return replace(case, seconds=40.0, settings=case.settings | {"give_way": False})


def main() -> None:
    """Fly each scene exactly symmetric, where it can be, and then jittered by up to 5 cm."""
    rows = []
    for scene, count, seeds in SCENES:
        random = scene in (trips.forest, trips.door)
        cases = [scene(count, seed) for seed in ([] if random else [None]) + [*range(seeds)]]
        runs = [trips.fly(case) for case in cases]
        times = np.array([run.seconds for run in runs])
        alone = [trips.fly(_for_guard(case), mode="guard") for case in cases[:3]]
        rows.append(
            (
                f"{scene.__name__.replace('_', ' ')}, {count}",
                f"{np.isfinite(times).sum()} of {len(times)}",
                "" if random else f"{times[0]:.1f} s",
                f"{np.median(times):.1f} s",
                f"{times.max():.1f} s",
                f"{min(run.room for run in runs):.3f} m",
                f"{np.mean([run.arrived for run in alone]):.0%}",
            )
        )
    titles = ("scene, drones", "all arrive", "exact", "median", "slowest", "least room")
    print_table((*titles, "drones that arrive in `guard`"), rows)
