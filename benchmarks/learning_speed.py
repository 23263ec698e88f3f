"""How fast ``mrope train`` runs PPO on one core, from a short run of each task."""

import tempfile

from benchmarks.common import mrope, print_table
from mrope_env.config.presets import TASKS

STEPS = 300_000
CASES = {f"`{task}`": ["--preset", task] for task in ("default", *TASKS)}
CASES["`navigate` on `motors`"] = ["--preset", "navigate", "--set", "action=motors"]


def _train(options: list[str], steps: int) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        return mrope("train", *options, "--steps", steps, "--workers", 1, "--out", folder)


def main() -> None:
    """Time each case behind its own filter, less a run of one update that only gets started."""
    rows = []
    for name, options in CASES.items():
        _train(options, 1)  # compiles the kernels, if need be
        short, long = _train(options, 1), _train(options, STEPS)
        each = (long["seconds"] - short["seconds"]) / (long["steps"] - short["steps"])
        rows.append((name, f"{1e6 * each:.0f} s"))
    print_table(("task", "time for a million drone-steps"), rows)
