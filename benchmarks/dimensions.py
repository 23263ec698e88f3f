"""A batch of 256 worlds in 3D beside the same in the plane, on one thread, resets included."""

import itertools

import numpy as np

import mrope_env
from benchmarks.common import clock, held_actions, in_turns, print_table

WORLDS = 256
_SQUARE = np.array([[-0.4, -0.4], [0.4, -0.4], [0.4, 0.4], [-0.4, 0.4]])
_BOXES = [
    {"corners": np.add(_SQUARE, (x, y)), "top": 1.3} for x in (-1.5, 1.5) for y in (-3, -1, 1, 3)
]
SCENES = {
    "default": {},
    "`navigate`": {"preset": "navigate"},
    "`navigate`, trees 1.5 m high": {"preset": "navigate", "tree_height": 1.5},
    "default, 8 low boxes for trees": {"arena": (10, 10), "n_trees": 0, "polygons": _BOXES},
    "default, `crazyflie`": {"physics": "crazyflie", "max_acceleration": 1.0},
}


def _steps(mode: str, **settings: object) -> tuple:
    env = mrope_env.vector_env(WORLDS, mode, workers=1, **settings)
    env.reset(seed=0)
    return clock(env.step, held_actions(*env.action_space.shape)), 20


def main() -> None:
    """Time each pair in turns, under held random actions, until every world has been reset."""
    rows = []
    for (name, scene), mode in itertools.product(SCENES.items(), ("guard", "avoid")):
        times = in_turns({axes: _steps(mode, dimensions=axes, **scene) for axes in (2, 3)}, 41)
        planar, spatial = (WORLDS / np.mean(times[axes]) for axes in (2, 3))
        rows.append(
            (name, f"`{mode}`", f"{planar:,.0f}", f"{spatial:,.0f}", f"{spatial / planar:.0%}")
        )
    for mode in ("guard", "avoid"):
        rate = WORLDS / np.mean(in_turns({3: _steps(mode, preset="room")}, 41)[3])
        rows.append(("`room`, 8 drones", f"`{mode}`", "", f"{rate:,.0f}", ""))
    print_table(("scenario", "mode", "world-steps/s in the plane", "in 3D", "share"), rows)
