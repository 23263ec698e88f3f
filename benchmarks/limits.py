"""Input past each limit and at it, in a process that may have 12 GB (5 minutes)."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from benchmarks.large_maps import write_ros_map

_SCRIPT = """
import mrope_env
from mrope_env.cli import app
try:
    {}
    print("finished", end=",")
except mrope_env.InputError:
    print("refused", end=",")
print(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
"""
_SWEEP = (
    "app(['campaign', '--vary', 'n_trees={0}', '--vary', 'n_drones={0}'], standalone_mode=False)"
)
_RESET = "mrope_env.vector_env({}).reset(seed=0)"
_ON_MAP = "mrope_env.parallel_env(preset='navigate', map='{}/map.yaml')"
CASES = {
    "nothing but the imports": "pass",
    "nested YAML aliases": "mrope_env.parallel_env('aliases.yaml')",
    "18 MB of YAML": "mrope_env.parallel_env('long.yaml')",
    "a table of 33 million rows": "mrope_env.parallel_env(forest='long.csv')",
    "a map of 12,000 x 12,000 cells": _ON_MAP.format("wide"),
    "a map of 16 million random cells": _ON_MAP.format("noise"),
    "a sweep of 1,000 x 1,000": _SWEEP.format(",".join(map(str, range(1, 1001)))),
    "a million worlds": "mrope_env.vector_env(1_000_000)",
    "YAML of 499,000 values": "mrope_env.parallel_env('full.yaml')",
    "a table of a million trees": "mrope_env.parallel_env(forest='full.csv').reset(seed=0)",
    "a map of 970,000 specks": _ON_MAP.format("specks") + ".reset(seed=0)",
    "a reset of 200,000 worlds of 5": _RESET.format("200_000"),
    "a reset of 976 worlds of 1,024": _RESET.format("976, n_drones=1024, n_trees=0"),
    "a reset of 200 worlds of 100,000 trees": _RESET.format("200, n_trees=100_000"),
}


def _write_inputs(folder: Path) -> None:
    levels = (f"a{k}: &a{k} [{', '.join([f'*a{k - 1}'] * 9)}]" for k in range(1, 10))
    (folder / "aliases.yaml").write_text("\n".join(["a0: &a0 [1]", *levels, "forest: *a9"]))
    for name, count in (("long.yaml", 1_000_000), ("full.yaml", 124_750)):
        (folder / name).write_text("forest:\n" + "- [1.5, 2.5, 0.1]\n" * count)
    (folder / "long.csv").write_text("x,y,dbh_cm\n" + "1,2,3\n" * 33_000_000)
    stems = np.random.default_rng(0).uniform((0, 0, 10), (3162, 3162, 60), (1_000_000, 3))
    np.savetxt(folder / "full.csv", stems, "%.2f", ",", header="x,y,dbh_cm", comments="")
    write_ros_map(folder / "wide", np.full((12_000, 12_000), 254, np.uint8))
    noise = np.random.default_rng(0).random((4000, 4000))
    noise[1000:1400, 1000:1400] = 1.0  # somewhere to fly
    for name, solid in (("noise", 0.5), ("specks", 0.07)):
        write_ros_map(folder / name, np.uint8(254) * (noise > solid))


def _limit_memory() -> None:
    resource.setrlimit(resource.RLIMIT_AS, (12 << 30, 12 << 30))


def main() -> None:
    """Time each case from the start of a process."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        _write_inputs(Path(folder))
        for name, code in CASES.items():
            start, command = time.perf_counter(), [sys.executable, "-c", _SCRIPT.format(code)]
            printed = subprocess.check_output(
                command, cwd=folder, preexec_fn=_limit_memory, text=True
            )
            outcome, kilobytes = printed.split(",")
            seconds = time.perf_counter() - start
            rows.append((name, outcome, f"{seconds:.1f} s", f"{int(kilobytes) / 1e3:,.0f} MB"))
    print_table(("input", "outcome", "time", "peak memory"), rows)
