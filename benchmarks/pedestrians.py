"""Five drones cross a recorded crowd: ``python -m benchmarks.pedestrians FOLDER``.

FOLDER holds recordings as text files with rows of frame, person, x and y, where ten frames are
0.4 s. The UCY and ETH recordings are kept in that form in StanfordASL/Trajectron-plus-plus, under
experiments/pedestrians/raw/raw/all_data.
"""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common import print_table
from benchmarks.referee import Floats, least_along, parabola
from benchmarks.trips import ARRIVED, go_to_goal
from mrope_env.filters import SafetyFilter

DT, STEPS, RADIUS, TOUCHING = 0.1, 400, 0.25, 0.35
POSITION_NOISE = 0.05  # (m) in a noisy sighting
SIGHTS = {
    "exact": {},
    "late": {"mover_delay": 0.2},
    "noisy": {"mover_noise": 0.2},
    "late and noisy": {"mover_delay": 0.2, "mover_noise": 0.2},
}


def read_crowd(path: Path) -> Floats:
    """Return each person's position (K, P, 2) at every step. It is NaN while they are absent."""
    frames, people, x, y = np.loadtxt(path).T
    seconds = 0.04 * (frames - frames.min())
    times, tracks = np.arange(0.0, seconds.max(), DT), []
    for own in (people == person for person in np.unique(people)):
        tracks.append([np.interp(times, seconds[own], c[own], np.nan, np.nan) for c in (x, y)])
    return np.transpose(tracks, (2, 0, 1))


def sightings(
    crowd: Floats, step: int, sight: dict[str, float], rng: np.random.Generator
) -> Floats:
    """Return the movers as they are seen at a step, with velocities by backward difference."""
    then, noise = step - round(sight.get("mover_delay", 0.0) / DT), sight.get("mover_noise", 0.0)
    velocities = np.nan_to_num((crowd[then] - crowd[then - 1]) / DT)
    rows = np.column_stack([crowd[then], velocities, np.full(len(velocities), RADIUS)])
    rows = rows[np.isfinite(rows[:, 0])]
    spread = [POSITION_NOISE * (noise > 0)] * 2 + [noise] * 2 + [0.0]
    return rows + spread * rng.normal(size=rows.shape)


def draw_crossing(crowd: Floats, rng: np.random.Generator) -> tuple[int, Floats, Floats]:
    """Return the first step, and starts abreast with goals 10 m on, through the crowd's middle."""
    middle = np.nanmean(crowd[::20], axis=(0, 1))
    while True:
        first, angle = rng.integers(5, len(crowd) - STEPS - 1), rng.uniform(0.0, 2.0 * np.pi)
        ahead = np.array([np.cos(angle), np.sin(angle)])
        starts = middle - 5.0 * ahead + 0.8 * np.arange(-2, 3)[:, None] * ahead[::-1] * (1, -1)
        if not (np.linalg.norm(starts[:, None] - crowd[first], axis=2) < 1.0).any():
            return first, starts, starts + 10.0 * ahead


class Crossing(NamedTuple):
    """How one crossing went."""

    distances: Floats  # the least between each drone and each person that counts (m)
    seconds: Floats  # (N,) until each drone first reached its goal, or infinity


def cross(crowd: Floats, seed: int, sight: dict[str, float], **settings: Any) -> Crossing:
    """Fly until each drone has arrived. Someone who first appears within 1 m does not count."""
    rng = np.random.default_rng(seed)
    first, p, goals = draw_crossing(crowd, rng)
    safety, v, seconds = SafetyFilter(mode="avoid", **settings), 0.0 * p, np.full(len(p), np.inf)
    safety.reset(p, v)
    least = np.full((len(p), crowd.shape[1]), np.inf)  # from each drone to each person (m)
    excused = np.zeros(least.shape, dtype=bool)
    for step in range(first, first + STEPS):
        movers = sightings(crowd, step, sight, rng)
        u = safety.step(p, v, go_to_goal(goals - p, v), movers=movers).accelerations
        here = np.flatnonzero(np.isfinite(crowd[step, :, 0]))
        trace = parabola(p, v, u, DT, 3)
        walks = np.linspace(*crowd[step : step + 2, here], 3, axis=1)
        near = np.linalg.norm(p[:, None] - crowd[step, here], axis=2) < 1.0
        excused[:, here] |= near & np.isnan(crowd[step - 1, here, 0])
        least[:, here] = np.fmin(least[:, here], least_along(trace[:, None] - walks))
        p, v = trace[:, -1], v + DT * u
        there = np.linalg.norm(goals - p, axis=1) < ARRIVED
        seconds[there] = np.minimum(seconds[there], (step + 1 - first) * DT)
        if np.isfinite(seconds).all():
            break
    return Crossing(least[~excused], seconds)


def summary(runs: list[Crossing]) -> tuple[int, str, str]:
    """Return the contacts, the arrivals and the median time."""
    seconds = np.concatenate([run.seconds for run in runs])
    arrived = f"{np.isfinite(seconds).sum()} of {len(seconds)}"
    contacts = sum(int((run.distances < TOUCHING).sum()) for run in runs)
    return contacts, arrived, f"{np.median(seconds):.1f} s"


def main(folder: Path) -> None:
    """Fly 100 crossings of each recording with each kind of sight, of which the filter is told."""
    rows = []
    for path in sorted(folder.glob("*.txt")):
        crowd = read_crowd(path)
        for name, sight in SIGHTS.items():
            runs = [cross(crowd, seed, sight, **sight) for seed in range(100)]
            rows.append((path.stem, name, *summary(runs)))
    print_table(("recording", "sight", "contacts", "arrive", "median time"), rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
