"""The tracker in `certified` with large teams, narrow gaps and wide margins, on seeds from 0."""

import numpy as np

from benchmarks.common import print_table
from mrope_env.experiments.campaign import Cell, Plan, Study
from mrope_env.experiments.runners import on_local_cores
from mrope_env.experiments.statistics import stragglers, summarize
from mrope_env.simulation.batch import usable_cores

_RANDOM = {"stand": "random", "tree_density": 0.3, "target_speed": 0.5}
CASES = {
    "16 drones, random stands of 0.3 trunks/m², 0.5 m/s": (50, _RANDOM | {"n_drones": 16}),
    "64 drones, 100 planted trees, 0.21 m/s": (20, {"n_drones": 64, "n_trees": 100}),
    "256 drones, the same": (4, {"n_drones": 256, "n_trees": 100}),
    "5 drones, a grid of 0.7 m gaps, 0.8 m/s": (
        100,
        {"tree_pitch": 1.0, "tree_jitter": 0.0, "target_speed": 0.8},
    ),
    "5 drones on `crazyflie`, the default forest": (20, {"physics": "crazyflie"}),
    "the same, Brushless": (20, {"physics": "crazyflie", "airframe": "brushless"}),
}


def main() -> None:
    """Fly on all cores. A straggler ends over 1 m outside the formation."""
    rows = []
    for name, (trials, settings) in CASES.items():
        plan = Plan("teams", {}, [Study("teams", [Cell({}, settings)], trials)])
        reports = [report for _, report in on_local_cores({}, list(plan.trials()), usable_cores())]
        summary, left = summarize(reports), list(map(stragglers, reports))
        rows.append(
            (
                name,
                f"{round(summary['success_rate'] * trials)} of {trials}",
                summary["collisions"],
                f"{summary['mean_tracking_error']:.3f}",
                f"{reports[0]['formation_radius']:.1f}",
                f"{sum(left)} in {np.count_nonzero(left)} missions",
                f"{summary['max_target_distance']:.1f}",
            )
        )
    titles = ("case", "success", "collisions", "mean error (m)", "formation's radius (m)")
    print_table((*titles, "stragglers", "farthest ever (m)"), rows)
