"""``mrope train`` with its defaults for three seeds, and once with no filter (25 minutes)."""

import tempfile
from pathlib import Path

from benchmarks.common import mrope, print_table


def _evaluate(policy: object, *options: object) -> dict:
    return mrope("evaluate", "--policy", policy, *options)["policies"][0]


def main() -> None:
    """Train, then fly 100 unseen forests, 10 in PyBullet, and 20 with 8 drones."""
    tracker, random = (_evaluate(name, "--episodes", 100) for name in ("tracker", "random"))
    best, worst = tracker["episode_return"], random["episode_return"]
    print(f"Return of the tracker: {best:.1f}. Of the random policy: {worst:.1f}.\n", flush=True)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for seed, mode in ((0, "certified"), (1, "certified"), (2, "certified"), (0, "none")):
            out = Path(folder, f"{mode}-{seed}")
            trained = mrope("train", "--seed", seed, "--mode", mode, "--out", out)
            unseen = _evaluate(out, "--episodes", 100, "--mode", mode)
            bullet = _evaluate(out, "--episodes", 10, "--mode", mode, "--physics", "pybullet")
            eight = _evaluate(out, "--episodes", 20, "--mode", mode, "--n-drones", 8)
            share = (unseen["episode_return"] - worst) / (best - worst)
            rows.append(
                (
                    f"{mode}, seed {seed}",
                    trained["collisions"],
                    f"{unseen['success_rate']:.0%}",
                    f"{unseen['episode_return']:.1f} ({share:.1%})",
                    f"{bullet['collisions']} ({bullet['success_rate']:.0%})",
                    f"{eight['collisions']} ({eight['success_rate']:.0%})",
                )
            )
            print(rows[-1], flush=True)
    titles = ("run", "collisions in training", "success", "return (share of the tracker's)")
    print_table((*titles, "PyBullet: collisions (success)", "8 drones: collisions (success)"), rows)
