"""The built-in terms, from which a task composes its observation and its reward.

A term is compiled, and is never called by your code. List observation terms in
``Task.observations``, and give reward terms their weights in ``Task.rewards``. Vectors are in SI
units along the world's axes, unless a term says otherwise. In a built-in observation term, a vector
with an entry over 10 is shortened to fit, and keeps its direction.
"""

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
