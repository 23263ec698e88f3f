"""The double-integrator benchmark of GCBF+, in `avoid` and under a plain CBF-QP."""

import numpy as np

from benchmarks import trips
from benchmarks.cbf import CbfFilter
from benchmarks.common import micro, print_table
from mrope_env.filters import SafetyFilter

SIZES = ((64, 4, 512, 20), (256, 8, 768, 20), (1024, 16, 1536, 5))  # drones, side, steps, cases


def main() -> None:
    """Fly each size with no obstacles, and with 8 rotated boxes."""
    rows = []
    trips.fly(trips.gcbf(2, 4, 2, 1, 0))  # compile
    for count, side, steps, cases in SIZES:
        for boxes in (0, 8):
            scenes = [trips.gcbf(count, side, steps, boxes, seed) for seed in range(cases)]
            row = [f"{count:,} in {side} x {side} m, {steps:,} steps", boxes, cases]
            for kind in (SafetyFilter, CbfFilter):
                runs = [trips.fly(scene, kind) for scene in scenes]
                row.append(f"{np.mean([run.arrived for run in runs]):.2%}")
                row.append(sum(run.room < 0.0 for run in runs))
                row.append(micro(np.median([run.filter_seconds for run in runs])))
            rows.append(row)
    ours = ("`avoid`: arrive", "cases with a collision", "time per drone")
    print_table(("drones", "boxes", "cases", *ours, "CBF-QP: arrive", *ours[1:]), rows)
