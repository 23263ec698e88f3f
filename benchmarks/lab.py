"""Policies in five rehearsals each of the paper's arena, and connecting four drones by radio.

MROPE_LAB_POLICY may name a policy of ``mrope train --preset lab``. Otherwise one is trained.
"""

import os
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from benchmarks.common import mrope, print_table
from mrope_env import hardware

POINT_MASS_POLICY = Path(__file__).parent.parent / "tests" / "fixtures" / "v1" / "policy.zip"


def rehearse(label: str, policy: object, folder: str) -> tuple:
    """Return a row on five flights of ``mrope fly --emulate``."""
    command = "fly", "--emulate", "--clock", "simulated", "--policy", policy
    flights = [mrope(*command, "--seed", k, "--out", f"{folder}/{label}{k}") for k in range(5)]
    return (
        label,
        sum(flight["success"] for flight in flights),
        sum(flight["collisions"] for flight in flights),
        sum(any("brakes" in event for event in flight["events"]) for flight in flights),
        f"{np.mean([flight['mean_tracking_error'] for flight in flights]):.3f} m",
        f"{max(flight['max_deviation'] for flight in flights):.3f} m",
    )


def connecting() -> float:
    """Return how long four drones on one radio take to connect (s)."""
    times: list[float] = []
    with closing(hardware.parallel_env(hardware.PAPER_ARENA, emulate="radio")) as swarm:
        swarm.connect(0, lambda _: times.append(time.monotonic()))
    return times[-1] - times[0]


def main() -> None:
    """Connect with an empty cache and again, and then fly."""
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        print(
            f"Connecting takes {connecting():.1f} s, and then {connecting():.1f} s.\n", flush=True
        )
        policy = os.environ.get("MROPE_LAB_POLICY", f"{folder}/trained")
        if "MROPE_LAB_POLICY" not in os.environ:
            mrope("train", "--preset", "lab", "--out", policy)
        rows = [
            rehearse("lab preset", policy, folder),
            rehearse("point mass", POINT_MASS_POLICY, folder),
        ]
    titles = ("trained on", "successes in 5", "collisions", "flights with a brake")
    print_table((*titles, "mean tracking error", "worst deviation"), rows)
