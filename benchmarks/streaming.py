"""The gaps between setpoints as 8 emulated drones get them, under an idle and a busy policy."""

import time
from contextlib import closing

import numpy as np

from benchmarks.common import print_table
from mrope_env import hardware
from mrope_env.agents import AggregativeTracker
from mrope_env.filters import SafetyFilterWrapper


def main() -> None:
    """Fly 20 s. The busy policy computes in Python for 80 ms of every 100 ms step."""
    rows = []
    for label, busy in (("tracker", 0.0), ("busy policy", 0.08)):
        swarm = hardware.parallel_env(emulate=True, n_drones=8, max_cycles=200)
        with closing(SafetyFilterWrapper(swarm)) as env:
            policy = AggregativeTracker(env)
            env.reset(seed=0)
            while env.agents:
                until = time.monotonic() + busy
                while time.monotonic() < until:
                    pass
                env.step(policy())
            gaps = 1e3 * np.concatenate([np.diff(t) for t in swarm.emulator.setpoint_times()])
            figures = (f"{gap:.1f} ms" for gap in np.percentile(gaps, [50, 99, 100]))
            rows.append((label, "20 ms", *figures, swarm.emulator.truth()["collisions"]))
    print_table(("8 drones", "period", "median gap", "p99", "longest", "collisions"), rows)
