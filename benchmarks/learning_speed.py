"""How fast ``mrope train`` runs PPO on one core, from a short run of each task."""

import tempfile

from benchmarks.common import mrope, print_table
from mrope_env.config.presets import TASKS

STEPS = 300_000
CASES = {f"`{task}`": ["--preset", task] for task in ("default", *TASKS)}
CASES["`navigate` on `motors`"] = ["--preset", "navigate", "--set", "action=motors"]


def main() -> None:
    """Train each case behind its own filter, after a few steps that load the kernels."""
    rows = []
    for name, options in CASES.items():
        for steps in (1, STEPS):
            with tempfile.TemporaryDirectory() as folder:
                run = mrope("train", *options, "--steps", steps, "--workers", 1, "--out", folder)
        rows.append((name, f"{1e6 * run['seconds'] / run['steps']:.0f} s"))
    print_table(("task", "time for a million drone-steps"), rows)
