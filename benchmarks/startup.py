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


def _first_step(forest: object = "", physics: str = "point_mass") -> tuple[str, str]:
    start, command = time.perf_counter(), [sys.executable, "-c", _SCRIPT, str(forest), physics]
    kilobytes = subprocess.check_output(command)
    return f"{time.perf_counter() - start:.1f} s", f"{int(kilobytes) / 1e3:.0f} MB"


def _compiling(*options: str) -> str:
    """Return how long ``mrope run`` takes to fly one step, with nothing compiled yet."""
    command = [sys.executable, "-m", "mrope_env", "run", "--max-cycles", "1", "--no-picture"]
    with tempfile.TemporaryDirectory() as folder:
        variables, start = os.environ | {"NUMBA_CACHE_DIR": folder}, time.perf_counter()
        subprocess.run(
            [*command, *options], cwd=folder, env=variables, check=True, capture_output=True
        )
        return f"{time.perf_counter() - start:.0f} s"


def main() -> None:
    """Start fresh processes. A stand is a stem map file with 0.1 random trees per square metre."""
    print(f"Compiling takes {_compiling()}, and {_compiling('--preset', 'room')} for `room`.\n")
    with tempfile.TemporaryDirectory() as folder:
        _first_step(), _first_step(physics="pybullet")
        rows = [("later starts", *_first_step())]
        rows.append(("later starts, PyBullet", *_first_step(physics="pybullet")))
        for count in (10_000, 30_000, 100_000):
            rng, path = np.random.default_rng(0), Path(folder, "stand.csv")
            stems = rng.uniform((0, 0, 10), (*[np.sqrt(10 * count)] * 2, 60), (count, 3))
            np.savetxt(path, stems, "%.2f", ",", header="x,y,dbh_cm", comments="")
            rows.append((f"{count:,} trees", *_first_step(path)))
    print_table(("start", "time", "peak memory"), rows)
