"""Time to the first filtered step: compiling, from the cache, and on a large stand."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import print_table

_SCRIPT = """
import sys
import mrope_env
from mrope_env.agents import AggregativeTracker
from mrope_env.filters import SafetyFilterWrapper
env = SafetyFilterWrapper(mrope_env.parallel_env(forest=sys.argv[1] or None, physics=sys.argv[2]))
policy = AggregativeTracker(env)
env.step(policy(*env.reset(seed=0)))
print(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
"""


def _first_step(cache: str, forest: object = "", physics: str = "point_mass") -> tuple[str, str]:
    start, command = time.perf_counter(), [sys.executable, "-c", _SCRIPT, str(forest), physics]
    kilobytes = subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
    return f"{time.perf_counter() - start:.1f} s", f"{int(kilobytes) / 1e3:.0f} MB"


def main() -> None:
    """Start fresh processes. A stand is a stem map file with 0.1 random trees per square metre."""
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            (label, *_first_step(folder)) for label in ("first ever, compiling", "later starts")
        ]
        _first_step(folder, physics="pybullet")
        rows.append(("later starts, PyBullet", *_first_step(folder, physics="pybullet")))
        for count in (10_000, 30_000, 100_000):
            rng, path = np.random.default_rng(0), Path(folder, "stand.csv")
            stems = rng.uniform((0, 0, 10), (*[np.sqrt(10 * count)] * 2, 60), (count, 3))
            np.savetxt(path, stems, "%.2f", ",", header="x,y,dbh_cm", comments="")
            rows.append((f"{count:,} trees", *_first_step(folder, path)))
    print_table(("start", "time", "peak memory"), rows)
