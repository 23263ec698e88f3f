"""Missions beyond the paper's, on seeds from 0."""

import numpy as np

from benchmarks.common import print_table
from mrope_env.experiments.campaign import Cell, Plan, Study, axis, cross
from mrope_env.experiments.report import summary_table
from mrope_env.experiments.results import summarize_study
from mrope_env.experiments.runners import on_local_cores
from mrope_env.simulation.batch import usable_cores

# Touching trunks, with one gap of 0.7 m.
WALL = [[0.0, side * (0.5 + 0.3 * k), 0.15] for side in (1, -1) for k in range(12)]
GAPS = [
    Cell({"forest": "one gap in a wall"}, {"forest": WALL, "target_path": [[-2, 0], [4, 0]]}),
    Cell({"forest": "a grid of such gaps"}, {"tree_pitch": 1.0, "tree_jitter": 0.0}),
]
_PAPER_AT_ITS_LIMIT = Cell(
    {}, {"mode": "paper", "preset": "paper_monte_carlo", "target_speed": 0.21}
)
_UNPRINTED = [
    Cell({"unprinted values": "the preset's"}, {}),
    Cell(
        {"unprinted values": "our defaults"},
        {"safety_margin": 0.02, "ellipse_bound": 1.5, "max_slack": 0.3},
    ),
]
STUDIES = [
    Study(
        "sizes", cross(axis("n_drones", [4, 5, 6, 8]), axis("target_speed", [0.21, 0.5, 0.8])), 50
    ),
    Study("fast", cross(axis("max_speed", [1.5]), axis("target_speed", [1.2])), 50),
    Study("pybullet", cross(axis("physics", ["pybullet"]), axis("target_speed", [0.5])), 10),
    Study("gaps", cross(GAPS, axis("target_speed", [0.21, 0.5, 0.8])), 50),
    Study(
        "estimated",
        cross(axis("target_knowledge", ["estimated"]), axis("target_speed", [0.4, 0.8])),
        50,
    ),
    Study(
        "modes",
        cross(
            axis("policy", ["tracker", "random", "ram-drone", "ram-tree"]),
            axis("mode", ["certified", "guard"]),
        ),
        50,
    ),
    Study("paper_sim", cross(axis("preset", ["paper_sim"]), axis("mode", ["paper"])), 50),
    Study("paper_unprinted", cross([_PAPER_AT_ITS_LIMIT], _UNPRINTED), 300),
]


def main() -> None:
    """Fly the studies on all cores."""
    for study in STUDIES:
        plan = Plan(study.name, {}, [study])
        results = {t.name: r for t, r in on_local_cores({}, list(plan.trials()), usable_cores())}
        print(f"{study.name}\n")
        print_table(*summary_table(study, summarize_study(plan, study, results)))
        if study.name == "gaps":
            for key in ("max_target_distances", "final_target_distances"):
                each = np.max([result[key] for result in results.values()], axis=0)
                print(f"Worst {key} of each drone: {each.round(2).tolist()}\n")
