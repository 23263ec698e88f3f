"""The planar filter's time beside that of the last release, which is taken from the git history."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import micro, print_table

RELEASE = "717dcd9"
SHAPES = ((1, 5), (256, 5), (1, 256))
FLIGHTS, STEPS, TURN = 10, 300, 10  # a turn is in steps, and shorter than the machine's drift
_SCRIPT = """
import itertools, json, sys, time
import numpy as np
from mrope_env.filters import SafetyFilter

def times(mode, worlds, drones, steps):
    rng, side = np.random.default_rng(0), int(np.ceil(drones**0.5))
    sites = 0.8 * np.array([divmod(k, side) for k in range(drones)])
    p, trees = np.tile(sites, (worlds, 1, 1)), [[*site, 0.15] for site in 2 * sites - 0.4]
    v, safety = 0 * p, SafetyFilter(mode=mode)
    safety.reset(p, v, trees)
    for step in range(steps):
        if step % 10 == 0:
            wishes = rng.uniform(-1.5, 1.5, p.shape) + 0.3 * (sites - p)
        start = time.perf_counter()
        u = safety.step(p, v, wishes).accelerations
        yield time.perf_counter() - start
        p, v = p + 0.1 * v + 0.005 * u, v + 0.1 * u

for line in sys.stdin:
    turn, *case = json.loads(line)
    flight = times(*case) if case else flight
    print(json.dumps(list(itertools.islice(flight, turn))), flush=True)
"""


def unpack(folder: Path) -> Path:
    """Lay the release out as it is installed, and return the folder to import it from."""
    root = Path(__file__).parent.parent
    for part in ("mrope_env", "filters", "agents", "hardware"):
        into = "" if part == "mrope_env" else "mrope_env"
        archive = subprocess.check_output(["git", "archive", RELEASE, part], cwd=root)
        subprocess.run(["tar", "-x", "-C", folder / into], input=archive, check=True)
    return folder


def main() -> None:
    """Time ``SafetyFilter.step`` in both, in turns on one core, so that noise treats them alike."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as folder:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        both = [
            subprocess.Popen([sys.executable, "-P", "-c", _SCRIPT], env=os.environ | path, **pipes)
            for path in ({"PYTHONPATH": str(unpack(Path(folder)))}, {})
        ]
        rows = []
        for case in ((mode, *shape) for mode in ("guard", "avoid") for shape in SHAPES):
            times = [[], []]
            for step in list(range(0, STEPS, TURN)) * FLIGHTS:
                order = [TURN] if step else [TURN, *case, STEPS]
                for process, found in zip(both, times, strict=True):
                    print(json.dumps(order), file=process.stdin, flush=True)
                    found += json.loads(process.stdout.readline())
            old, new = np.median(times, axis=1)
            rows.append((*case, micro(old), micro(new), f"{new / old:.2f}"))
        for process in both:
            process.communicate()
    print_table(("mode", "worlds", "drones", RELEASE, "now", "ratio"), rows)
