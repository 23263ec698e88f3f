"""Scenes in which each drone has a goal, and flying them under a plain go-to-goal policy."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import shapely

from benchmarks.referee import Floats, parabola, room_between, room_to_obstacles
from mrope_env.filters import FilterSettings, SafetyFilter

ARRIVED = 0.1  # (m)


def go_to_goal(offsets: Floats, velocities: Floats) -> Floats:
    """Return 3 (v_goal - v), where v_goal points at the goal at up to 1 m/s."""
    distances = np.linalg.norm(offsets, axis=-1, keepdims=True)
    return 3.0 * (offsets / np.maximum(distances, 1.0) - velocities)


def gcbf_nominal(offsets: Floats, velocities: Floats) -> Floats:
    """Return the nominal input of the GCBF+ benchmark: an LQR on an offset of at most 0.5 m."""
    distances = np.linalg.norm(offsets, axis=-1, keepdims=True)
    return 15.9 * offsets * 0.5 / np.maximum(distances, 0.5) - 17.1 * velocities


@dataclass
class Trip:
    """Starts and goals (N, D) among obstacles, with a time limit (s) and the filter's settings."""

    starts: Floats
    goals: Floats
    seconds: float = 60.0
    trees: Floats | Sequence = ()
    polygons: Sequence = ()
    settings: dict[str, Any] = field(default_factory=dict)
    policy: Callable[[Floats, Floats], Floats] = go_to_goal


class Outcome(NamedTuple):
    """How a trip went."""

    arrived: float  # share of the drones at their goals at the end
    seconds: float  # until all were at once, or infinity
    room: float  # the least between a rim and anything, between steps too (m)
    filter_seconds: float  # processor time for each drone and step
    path: Floats  # (K, N, D)


def fly(trip: Trip, make_filter: Callable[..., Any] = SafetyFilter, mode: str = "avoid") -> Outcome:
    """Fly until all have arrived, or time is up."""
    s = FilterSettings(**trip.settings)
    safety, p, v = make_filter(s, mode=mode), trip.starts, np.zeros_like(trip.starts)
    safety.reset(p, v, trip.trees, polygons=trip.polygons)
    box = (*(s.arena or [-np.inf, np.inf] * 2), *s.heights)[: 2 * p.shape[1]]
    path, traces, room, spent, there = [p], [], np.inf, 0.0, np.zeros(len(p), dtype=bool)
    while len(path) <= round(trip.seconds / s.dt) and not there.all():
        wishes, start = trip.policy(trip.goals - p, v), time.process_time()
        u = safety.step(p, v, wishes).accelerations
        spent += time.process_time() - start
        trace = parabola(p, v, u, s.dt, points=5)
        room = min(room, room_between(trace, s.drone_radius, s.downwash))
        traces.append(trace)
        p, v = trace[:, -1], v + s.dt * u
        path.append(p)
        there = np.linalg.norm(trip.goals - p, axis=1) < ARRIVED
    steps, flown = len(path) - 1, np.concatenate(traces, axis=1)
    room = min(room, room_to_obstacles(flown, s.drone_radius, trip.trees, trip.polygons, box))
    seconds = steps * s.dt if there.all() else np.inf
    return Outcome(there.mean(), seconds, room, spent / steps / len(p), np.array(path))


def _shaken(points: Floats, seed: int | None) -> Floats:
    """Move each point by up to 5 cm on each axis, unless there is no seed."""
    if seed is None:
        return points
    return points + np.random.default_rng(seed).uniform(-0.05, 0.05, points.shape)


def _ring(count: int) -> Floats:
    angles = 2.0 * np.pi * np.arange(count) / count
    return max(2.0, 0.12 * count) * np.column_stack([np.cos(angles), np.sin(angles)])


def circle(count: int, seed: int | None = None) -> Trip:
    """Each drone crosses a circle."""
    return Trip(_shaken(_ring(count), seed), -_ring(count))


def lines(count: int, seed: int | None = None) -> Trip:
    """Two ranks, 0.5 m apart within each, swap head on."""
    y = 0.5 * (np.arange(count // 2) - (count // 2 - 1) / 2)
    starts = np.array([(x, place) for x in (-2.0, 2.0) for place in y])
    return Trip(_shaken(starts, seed), starts * (-1, 1))


def lattice(count: int, seed: int | None = None) -> Trip:
    """A square lattice of pitch 0.8 m is mirrored through its centre."""
    side = 0.8 * (np.arange(round(count**0.5)) - (round(count**0.5) - 1) / 2)
    starts = np.array([(x, y) for x in side for y in side])
    return Trip(_shaken(starts, seed), -starts)


ROOM = {"floor": -3.0, "ceiling": 3.0, "downwash": 2.5}


def level_circle(count: int, seed: int | None = None) -> Trip:
    """The circle, in three dimensions."""
    starts = np.column_stack([_ring(count), np.zeros(count)])
    return Trip(_shaken(starts, seed), -starts, settings=ROOM)


def upright_circle(count: int, seed: int | None = None) -> Trip:
    """The circle stood on its edge, so that some drones swap straight up and down."""
    starts = np.insert(_ring(count) * (1.0 if count < 16 else 1.5), 1, 0.0, axis=1)[:, ::-1]
    return Trip(_shaken(starts, seed), -starts, settings={"downwash": 2.5})


def sphere(count: int, seed: int | None = None) -> Trip:
    """Each drone swaps with the one across a sphere."""
    k = np.arange(count // 2)
    z, angle = (k + 0.5) / len(k), k * np.pi * (3.0 - 5.0**0.5)
    upper = np.column_stack(
        [np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z]
    )
    starts = max(2.0, 0.45 * count**0.5) * np.vstack([upper, -upper])
    return Trip(_shaken(starts, seed), -starts, settings={"downwash": 2.5})


def forest(count: int, seed: int | None = None) -> Trip:
    """A circle of 4 m, through 0.5 random trunks per m^2 with radii of 0.05 to 0.25 m."""
    rng, starts = np.random.default_rng(seed or 0), 4.0 * _ring(count) / max(2.0, 0.12 * count)
    trees = rng.uniform((-5, -5, 0.05), (5, 5, 0.25), (50, 3))
    ends = np.vstack([starts, -starts])
    room = np.linalg.norm(trees[:, None, :2] - ends, axis=2).min(axis=1) - trees[:, 2]
    return Trip(_shaken(starts, seed), -starts, trees=trees[room > 0.3])


def rectangle(x_min: float, x_max: float, y_min: float, y_max: float) -> Floats:
    """Return the corners."""
    return np.array([(x_min, y_min), (x_max, y_min), (x_max, y_max), (x_min, y_max)])


def _spread(
    rng: np.random.Generator, count: int, low: Any, high: Any, apart: float, keep_out: Any = None
) -> Floats:
    """Draw points in a box, one by one, that are some way apart and outside a shape."""
    points = np.zeros((0, 2))
    while len(points) < count:
        new = rng.uniform(low, high)
        free = keep_out is None or not shapely.contains_xy(keep_out, *new)
        if free and np.hypot(*(points - new).T).min(initial=np.inf) >= apart:
            points = np.vstack([points, new])
    return points


def door(count: int, seed: int | None = None) -> Trip:
    """Two groups swap rooms through a 1 m door, between random places, each aiming straight."""
    rng = np.random.default_rng(seed)
    starts, goals = (
        np.vstack([sign * _spread(rng, count // 2, (1, -1.5), (3, 1.5), 0.5) for sign in signs])
        for signs in ((-1, 1), (1, -1))
    )
    walls = [rectangle(-0.1, 0.1, 0.5, 3.0), rectangle(-0.1, 0.1, -3.0, -0.5)]
    return Trip(starts, goals, polygons=walls, settings={"arena": (8, 6)})


def parked_in_a_passage(count: int = 2, seed: int | None = None) -> Trip:
    """The at_goal problem of db-CBS (IMRCLab/db-CBS): a drone's goal blocks the only way."""
    starts, goals = np.array([[[0.5, 1.75], [2.0, 1.75]], [[4.0, 1.75], [2.0, 1.75]]])[:, :count]
    sides = [rectangle(0.0, 2.5, 0.05, 1.05), rectangle(0.0, 2.5, 2.5, 3.5)]
    settings = {"drone_radius": 0.4, "arena": (-0.4, 4.9, -0.4, 3.9), "give_way": True}
    return Trip(_shaken(starts, seed), goals, polygons=sides, settings=settings)


GCBF = {
    "drone_radius": 0.05,
    "max_speed": 0.5,
    "max_acceleration": 10.0,
    "dt": 0.03,
    "tracking_margin": 0.0,
    "safety_margin": 0.002,
}


def gcbf(count: int, side: float, steps: int, boxes: int, seed: int) -> Trip:
    """The double-integrator benchmark of GCBF+, by Zhang, So, Garg and Fan."""
    rng, polygons = np.random.default_rng(seed), []
    for _ in range(boxes):
        half, angle = rng.uniform(0.05, 0.25, 2), rng.uniform(0.0, 2.0 * np.pi)
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        polygons.append(rectangle(-1, 1, -1, 1) * half @ turn + rng.uniform(0.0, side, 2))
    keep_out = shapely.union_all([shapely.Polygon(corners).buffer(0.2) for corners in polygons])
    starts, goals = (_spread(rng, count, (0, 0), (side, side), 0.2, keep_out) for _ in range(2))
    return Trip(starts, goals, steps * GCBF["dt"], (), polygons, GCBF, gcbf_nominal)
