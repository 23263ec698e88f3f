"""A plain decentralized CBF-QP, as a baseline. It is compiled, and borrows the guard's projection.

With h = |p|^2 - R^2 for the relative position p, each drone takes the input nearest its wish with

    h'' + 2 a h' + a^2 h >= 0

of which it answers for half against a drone. If no input within the limit does so, it brakes.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from benchmarks.referee import Floats
from mrope_env.filters import FilterSettings
from mrope_env.filters.core.jit import allocating, inner
from mrope_env.filters.core.polygons import outward
from mrope_env.filters.core.vectors import Vec, at, axis, dot, norm, put, scale, sub, within
from mrope_env.filters.guard.projection import BOUND, project

RATE = 10.0  # (1/s) a
REACH = 0.5  # (m) the sensing range of the GCBF+ benchmark


@inner
def _add(rows: Floats, count: int, p: Vec, v: Vec, gap: float, share: float) -> int:
    if not 0.0 < norm(p) < REACH:
        return count
    rest = 2 * dot(v, v) + 4 * RATE * dot(p, v) + RATE**2 * (dot(p, p) - gap * gap)
    put(rows, count, scale(1.0 / norm(p), p))
    rows[count, BOUND] = -share * rest / (2 * norm(p))
    return count + 1


@allocating
def _filter(p: Floats, v: Floats, u: Floats, boxes: Floats, limits: Vec) -> None:
    dt, most, fastest, drone_gap, obstacle_gap = limits
    rows = np.zeros((4 + len(p) + len(boxes), 4))
    for i in range(len(p)):
        for count in range(4):
            w = axis(count, (0.0, 0.0))
            put(rows, count, w)
            rows[count, BOUND] = max(-most, (-fastest - dot(w, at(v, i))) / dt)
        count = 4
        for j in range(len(p)):
            count = _add(
                rows, count, sub(at(p, i), at(p, j)), sub(at(v, i), at(v, j)), drone_gap, 0.5
            )
        for box in boxes:
            w, distance = outward(box, at(p, i))
            closing = scale(dot(w, at(v, i)), w)
            count = _add(rows, count, scale(distance, w), closing, obstacle_gap, 1.0)
        best, met = project(within(at(u, i), most), rows, count, 1.0)
        put(u, i, best if met else within(scale(-1.0 / dt, at(v, i)), most))


class CbfFilter:
    """Has as much of ``SafetyFilter``'s interface as ``trips.fly`` uses."""

    def __init__(self, s: FilterSettings, mode: str) -> None:
        self._limits = s.dt, s.max_acceleration, s.max_speed, s.drone_gap, s.obstacle_gap

    def reset(self, p: Floats, v: Floats, trees: Any, polygons: Any) -> None:
        """Take in the boxes, and compile."""
        self._boxes = np.reshape(polygons, (-1, 4, 2)).astype(float)
        self.step(p, v, 0 * p)

    def step(self, p: Floats, v: Floats, wishes: Floats) -> SimpleNamespace:
        """Return the accelerations."""
        u = wishes.copy()
        _filter(p.copy(), v.copy(), u, self._boxes, self._limits)
        return SimpleNamespace(accelerations=u)
