"""ROS maps of 4,000 x 4,000 cells, beside a hundredth of the area with the same clutter."""

import itertools
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

import mrope_env
from benchmarks.common import in_turns, micro, print_table, timed
from mrope_env.agents import AggregativeTracker
from mrope_env.filters import SafetyFilterWrapper

TILE, FREE, SOLID = 400, 254, 0  # a tile's side in cells of 5 cm, and two shades
_DESCRIPTION = """image: map.png
resolution: 0.05
origin: [0, 0, {}]
negate: 0
occupied_thresh: 0.65
free_thresh: 0.196
"""
_LOAD = """
import sys, mrope_env
env = mrope_env.parallel_env(preset="navigate", map=sys.argv[1])
env.reset(seed=0)
peak = next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]
print(len(env.config.map.polygons), peak)
"""
FLIGHTS = {
    "`navigate`, `avoid`": ("avoid", {"preset": "navigate"}),
    "`navigate`, `guard`, 32 rays": ("guard", {"preset": "navigate", "lidar_rays": 32}),
    "`navigate`, `avoid`, 3D": ("avoid", {"preset": "navigate", "dimensions": 3}),
    "tracking, `certified`": ("certified", {}),
}


def offices() -> np.ndarray:
    """Return a tile of rooms of 5 m, with doors of 1.5 m and a desk in each."""
    room = np.full((100, 100), FREE, np.uint8)
    room[:2], room[:, :2], room[60:75, 60:85] = SOLID, SOLID, SOLID
    room[:2, 20:50], room[20:50, :2] = FREE, FREE
    return np.tile(room, (TILE // 100, TILE // 100))


def pillars() -> np.ndarray:
    """Return a tile with 60 round pillars and 200 stray cells, as a scan leaves them."""
    rng, tile = np.random.default_rng(0), np.full((TILE, TILE), FREE, np.uint8)
    rows, columns = np.indices(tile.shape)
    for row, column, radius in rng.uniform((10, 10, 3), (TILE - 10, TILE - 10, 10), (60, 3)):
        tile[np.hypot(rows - row, columns - column) < radius] = SOLID
    tile[tuple(rng.integers(TILE, size=(2, 200)))] = SOLID
    return tile


def write_ros_map(folder: Path, pixels: np.ndarray, yaw: float = 0.0) -> Path:
    """Write a map into a new folder, and return its YAML file."""
    folder.mkdir()
    Image.fromarray(pixels).save(folder / "map.png")
    (folder / "map.yaml").write_text(_DESCRIPTION.format(yaw))
    return folder / "map.yaml"


def _loading(path: Path) -> tuple[str, str, str]:
    """Return the pieces, and the time and memory from a process's start to its first reset."""
    start = time.perf_counter()
    pieces, peak = map(int, subprocess.check_output([sys.executable, "-c", _LOAD, path]).split())
    return f"{pieces:,}", f"{time.perf_counter() - start:.1f} s", f"{peak / 1e3:,.0f} MB"


def _steps(path: Path, mode: str, settings: dict) -> Iterator[float]:
    """Yield the time of each step (s), over the first 10 s of one mission after another."""
    env = SafetyFilterWrapper(mrope_env.parallel_env(map=path, max_cycles=100, **settings), mode)
    policy = AggregativeTracker(env)
    for seed in itertools.count():
        env.reset(seed=seed)
        policy.reset()
        while env.agents:
            yield timed(env.step, policy())


def main() -> None:
    """Fly five drones in each large map and in its tile, in turns. Load it in a new process."""
    loads, steps = [], []
    cases = ("offices", offices(), 0.0), ("pillars", pillars(), 0.0), ("turned", pillars(), 0.5)
    for name, tile, yaw in cases:
        with tempfile.TemporaryDirectory() as folder:
            paths = [
                write_ros_map(Path(folder, str(n)), np.tile(tile, (n, n)), yaw) for n in (1, 10)
            ]
            for flight, (mode, settings) in FLIGHTS.items():
                times = in_turns({path: (_steps(path, mode, settings), 25) for path in paths}, 80)
                small, large = map(np.median, times.values())
                steps.append((name, flight, micro(small), micro(large), f"{large / small:.2f}"))
            loads.append((name, *_loading(paths[1])))
    print_table(("clutter", "pieces", "time", "peak memory"), loads)
    print_table(("clutter", "flight", "400 x 400", "4,000 x 4,000", "ratio"), steps)
