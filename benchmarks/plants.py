"""Hostile teams of eight on plants with lag, dead time and noise, behind `GuardedReference`."""

import itertools
import warnings
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common import print_table
from benchmarks.referee import Floats, room_between, room_to_obstacles
from mrope_env.filters import FilterStatus, GuardedReference, SafetyFilter

DT, NOISE, PIECES = 0.1, 0.01, 5
TREES = np.array([[0.9, 0.3, 0.15], [-0.7, -0.8, 0.25]])


class Plant:
    """Bodies whose acceleration follows the command after some steps, with a first-order lag."""

    def __init__(self, positions: Floats, lag: float, dead_steps: int) -> None:
        self.p, self.v, self._a = positions.copy(), 0 * positions, 0 * positions
        self._lag, self._queue = lag, deque([0 * positions] * dead_steps)

    def step(self, command: Floats) -> Floats:
        """Fly one step exactly, and return the positions (..., N, PIECES + 1, D) along it."""
        self._queue.append(command)
        u, h, trace = self._queue.popleft(), DT / PIECES, [self.p]
        decay = np.exp(-h / self._lag) if self._lag else 0.0
        for _ in range(PIECES):
            behind, fading = self._a - u, self._lag * (1.0 - decay)
            self.p = self.p + h * self.v + h * h / 2 * u + behind * self._lag * (h - fading)
            self.v, self._a = self.v + h * u + behind * fading, u + behind * decay
            trace.append(self.p)
        return np.stack(trace, axis=-2)


def hostile(kind: int, step: int, p: Floats, v: Floats, held: Floats) -> Floats:
    """Return wishes (N, D) that ram the nearest drone, dash at the middle, or jerk about."""
    if kind == 2:
        return held
    offsets = p[None] - p[:, None] + 1e6 * np.eye(len(p))[..., None]
    nearest = offsets[np.arange(len(p)), np.linalg.norm(offsets, axis=2).argmin(axis=1)]
    aim = (nearest, -p)[kind] * (-1.0 if step % 50 >= 35 else 1.0)  # back off, for a new run-up
    return 10.0 * (aim / np.abs(aim).max(axis=1, keepdims=True) - v)


class Flights(NamedTuple):
    """What came of some episodes."""

    rooms: Floats  # (episodes,) the least from a rim to anything (m)
    deviation: float  # the worst that the filter measured (m)
    braking: float  # share of the steps with a ``tracking_margin`` brake
    margin: float  # (m)


def fly(
    safety: Any, lag: float, dead: int, count: int, seed: int, steps: int = 200, axes: int = 2
) -> Flights:
    """Fly a batch of episodes. Positions and velocities are measured with noise."""
    rng, angles = np.random.default_rng(seed), np.arange(8) * np.pi / 4
    ring = np.column_stack([2 * np.cos(angles), 2 * np.sin(angles), 0 * angles])[:, :axes]
    plant = Plant(ring + rng.uniform(-0.1, 0.1, (count, 8, axes)), lag, dead)
    safety.reset(plant.p, plant.v, TREES)
    traces, held, worst, brakes = [], 0 * plant.p, 0.0, 0.0
    for step in range(steps):
        p, v = (x + rng.normal(0.0, NOISE, x.shape) for x in (plant.p, plant.v))
        held = np.where(
            rng.random(p.shape) < 0.15, 1.5 * np.sign(rng.normal(size=p.shape) - p), held
        )
        wishes = [hostile(k % 3, step, p[k], v[k], held[k]) for k in range(count)]
        result = safety.step(p, v, wishes)
        traces.append(plant.step(result.accelerations))
        worst = max(worst, np.max(getattr(result, "deviations", 0.0)))
        brakes += (result.status & FilterStatus.TRACKING_MARGIN != 0).mean() / steps
    rooms = [
        min(room_between(trace, 0.1), room_to_obstacles(trace, 0.1, TREES))
        for trace in np.concatenate(traces, axis=2)
    ]
    return Flights(np.array(rooms), worst, brakes, safety.settings.tracking_margin)


def main() -> None:
    """Fly 24 episodes of 20 s for each plant and mode, with `delay` right and 20% off."""
    rows = []
    for lag, dead in ((0.05, 0), (0.2, 0), (0.0, 2), (0.15, 1), (0.2, 2)):
        cases = itertools.product((0.8, 1.0, 1.2), ("avoid", "guard"))
        runs = [
            fly(GuardedReference(mode=mode, delay=share * (lag + dead * DT)), lag, dead, 24, seed)
            for seed, (share, mode) in enumerate(cases)
        ]
        with warnings.catch_warnings(action="ignore"):
            naive = fly(SafetyFilter(mode="guard"), lag, dead, 24, 0).rooms
        rooms = np.concatenate([run.rooms for run in runs])
        rows.append(
            (
                f"{lag:g} s, {dead}",
                f"{(rooms < 0).sum()} of {len(rooms)}",
                f"{rooms.min():.2f} m",
                f"{max(run.deviation / run.margin for run in runs):.0%} of {runs[2].margin:.2f} m",
                f"{np.mean([run.braking for run in runs]):.2%}",
                f"{(naive < 0).sum()} of {len(naive)}",
            )
        )
    titles = ("lag, dead steps", "collisions", "least room", "worst deviation", "steps braking")
    print_table((*titles, "collisions with `SafetyFilter` alone"), rows)
