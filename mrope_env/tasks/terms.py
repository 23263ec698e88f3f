"""The built-in terms, for a task's ``observations`` and ``rewards``. docs/tasks.md lists them."""

from mrope_env.tasks.lidar import lidar
from mrope_env.tasks.observation import (
    attitude,
    neighbours,
    obstacles,
    sighting,
    target,
    velocity,
    walkers,
    walls,
)
from mrope_env.tasks.reward import (
    arrival,
    centroid,
    collision,
    progress,
    sight,
    spin,
    spread,
    standoff,
)

__all__ = [
    "arrival",
    "attitude",
    "centroid",
    "collision",
    "lidar",
    "neighbours",
    "obstacles",
    "progress",
    "sight",
    "sighting",
    "spin",
    "spread",
    "standoff",
    "target",
    "velocity",
    "walkers",
    "walls",
]
