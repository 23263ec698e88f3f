"""Random, the tracker and PPO on each task, and learning with and without the filter (90 minutes).

The trained policies are kept in runs/baselines, and used again. Delete that folder to train anew.
"""

from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import mrope_env
from benchmarks.common import mrope, print_table
from mrope_env.agents.loading import STRESS_POLICIES, load_policy
from mrope_env.agents.saved import read_notes
from mrope_env.config.presets import TASKS
from mrope_env.experiments.flight import fly_mission, with_filter
from mrope_env.experiments.statistics import success_rate, summarize, with_interval
from mrope_env.rendering.replay import save_figure
from mrope_env.rendering.top_view import new_figure

FOLDER = Path("runs", "baselines")
SEEDS, HOSTILE_SEEDS = range(200), range(20)
PENALTY = 10  # as much as 2 s of flight straight at the goal earns


class Training(NamedTuple):
    """One run of ``mrope train``, on one core."""

    task: str
    steps: int
    seed: int = 0
    mode: str = "auto"

    @property
    def folder(self) -> Path:
        """Where it is kept."""
        return FOLDER / f"{self.task}-{self.mode}-{self.seed}"


TRAININGS = [
    Training("evasive", 10_000_000),
    *(Training("navigate", 2_500_000, s, mode) for s in range(3) for mode in ("auto", "none")),
    Training("winding", 3_000_000),
    Training("crowd", 3_000_000),
    Training("room", 6_000_000),
]


def train(run: Training) -> dict[str, Any]:
    """Train, or finish training, and return the run's record."""
    options: list[Any] = ["--resume", run.folder]
    if not (run.folder / "policy.zip").exists():
        options = ["--preset", run.task, "--mode", run.mode, "--seed", run.seed]
        options += ["--n-envs", 32, "--out", run.folder]
        options += ["--set", f"reward.collision={PENALTY}"] * (run.mode == "none")
    mrope("train", *options, "--steps", run.steps, "--workers", 1)
    return read_notes(run.folder / "policy.zip")["training"]


def fly(task: str, policy: str, mode: str) -> list[dict[str, Any]]:
    """Return the reports of unseen missions: training draws its own from seeds of 10^9 and up."""
    import torch

    torch.set_num_threads(1)
    env = with_filter(mrope_env.parallel_env(preset=task), mode)
    pilot, seeds = load_policy(policy, env), HOSTILE_SEEDS if "ram-" in policy else SEEDS
    return [asdict(fly_mission(env, pilot, seed)) for seed in seeds]


def hits_of(reports: list[dict[str, Any]]) -> Counter:
    """Count the missions in which a drone touched a walker, and those with any other touch."""
    return Counter(
        walker=sum(r["min_walker_clearance"] < 0.0 for r in reports),
        other=sum(r["min_drone_distance"] < 0.2 or r["min_tree_clearance"] < 0.0 for r in reports),
    )


def _draw_curves(records: dict[Training, Any], tracker: dict[str, float]) -> None:
    figure = new_figure(13.0, 2.8)
    for axes, task in zip(figure.subplots(1, len(TASKS)), TASKS, strict=True):
        for run in (run for run in records if run.task == task):
            x, y = np.array([(p["steps"] / 1e6, p["reward"]) for p in records[run]["curve"]]).T
            x, y = (np.convolve(series, np.ones(9) / 9, "valid") for series in (x, y))
            label = "PPO, no filter" if run.mode == "none" else "PPO"
            colour = "C1" if run.mode == "none" else "C0"
            axes.plot(x, y, colour, linewidth=1.0, label=None if run.seed else label)
        axes.axhline(tracker[task], color="0.3", linestyle="--", linewidth=1.0, label="tracker")
        axes.set(title=task, xlabel="drone-steps (millions)", ylim=(0.0, 1.0))
        axes.legend(fontsize=8, loc="upper left" if task in ("navigate", "room") else "lower right")
    figure.supylabel("reward per step", fontsize=10)
    save_figure(figure, FOLDER / "curves.png")


def main() -> None:
    """Train on both cores, and fly every policy on the same seeds."""
    cases = [(task, policy, "auto") for task in TASKS for policy in ("tracker", *STRESS_POLICIES)]
    cases += [("evasive", "tracker", "certified")]
    cases += [(run.task, str(run.folder), run.mode) for run in TRAININGS]
    with ProcessPoolExecutor(2) as pool:
        records = dict(zip(TRAININGS, pool.map(train, TRAININGS), strict=True))
        flown = dict(zip(cases, pool.map(fly, *zip(*cases, strict=True)), strict=True))
    trained = {str(run.folder): (run, record) for run, record in records.items()}
    rows = []
    for (task, policy, mode), reports in sorted(flown.items(), key=lambda item: item[0][0]):
        summary, hits, learning = summarize(reports), hits_of(reports), ""
        if policy in trained:
            run, record = trained[policy]
            policy = f"PPO, seed {run.seed}"
            learning = f"{run.steps / 1e6:g} million steps, {record['collisions']:,} collisions"
        figures = success_rate(summary), with_interval(summary, "episode_return", ".0f")
        rows.append((task, policy, mode, *figures, hits["other"], hits["walker"], learning))
    titles = ("task", "policy", "filter", "success", "return", "tree or teammate hit", "walker hit")
    print_table((*titles, "training"), rows)
    for (task, policy, mode), reports in flown.items():
        if task == "evasive" and policy not in STRESS_POLICIES:
            close = np.mean([report["max_tracking_error"] < 0.8 for report in reports])
            print(f"{policy} in {mode} keeps within 0.8 m of the evasive target in {close:.1%}.")
    means = {task: flown[task, "tracker", "auto"] for task in TASKS}
    per_step = {t: np.mean([r["episode_return"] / r["steps"] for r in means[t]]) for t in TASKS}
    _draw_curves(records, per_step)
