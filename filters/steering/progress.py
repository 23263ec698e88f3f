"""What a drone remembers of its detour, and how it detects that it is stuck or circling."""

import math
from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.jit import inner
from mrope_env.filters.core.vectors import Vec, dot, norm, rightward, sub
from mrope_env.filters.settings import Limits
from mrope_env.filters.steering.bearings import Bearings
from mrope_env.filters.steering.scout import Scout, read, write

_INSISTING = 0.6  # share of the input limit. A gentler wish may be for a goal inside a gap.
# A drone is stuck after this many backup times (tau) without moving two gaps. In a crowd that is
# still flowing, it takes fewer.
_STUCK = 4.0
STILL = 0.05  # a drone stands still below this share of the speed limit
_LAPS = 1.5  # a drone rests after this many laps round its goal

FREE, FOLLOWING, STOPPING, CLIMBING, RESTING = range(5)

# One drone's memory, which the steering's functions call its note.
Detour = np.dtype(
    [
        ("phase", np.int64),
        ("blocker", np.int64),  # the thing that the detour leads round
        ("scout", Scout),
        ("bearings", Bearings),
        ("aim", np.float64, 3),  # the point that the drone heads for (m)
        ("after", np.float64, 3),  # in a climb, the point that it heads for next (m)
        ("way", np.float64, 3),  # in a climb, the direction that it intended at the start
        ("speed", np.float64),  # the speed that it intended at the start (m/s)
        ("seconds", np.float64),  # how long it may still take to reach its aim
        ("stops", np.int64),  # how many bearings it has stopped for on this detour
        ("doubt", np.float64),  # time since the last stop with the wish not towards the goal (s)
        ("crowded", np.bool_),  # whether teammates count as obstacles
        ("place", np.float64, 2),  # where it was when it last made progress (m)
        ("waited", np.float64),  # for how long it has been blocked since then (s)
        ("jams", np.int64),  # how often it has been found stuck since then
        ("calm", np.float64),  # for how long it has been neither blocked nor on a detour (s)
        ("wish", np.float64, 3),  # an earlier wish, to tell when the policy changes its mind
        ("wound", np.float64),  # by how much the wish has turned while it was blocked (rad)
        ("troubled", np.float64),  # time since it last flew freely for a backup time (s)
    ],
    align=True,
)


def no_detours(n_worlds: int, n_drones: int) -> np.ndarray:
    """Allocate the notes (W, N) of drones that have taken no detour. They are all zero."""
    return np.zeros((n_worlds, n_drones), dtype=Detour)


class Flight(NamedTuple):
    """One drone at one step."""

    world: int
    drone: int
    p: Vec  # (m)
    v: Vec  # (m/s)
    wish: Vec  # (m/s^2) as the policy gave it, since clipping each axis would turn it
    gap: float  # from its centre to any surface (m)
    barred: bool  # whether the wish misses one of the guard's rows for an obstacle
    skimming: bool  # whether the row that it misses most is for a top or a bottom
    crowded: bool  # whether it misses one for a teammate


@inner
def recall(field: np.ndarray, like: Vec) -> Vec:
    """Return as many of a field's three numbers as ``like`` has."""
    if len(like) == 2:
        return field[0], field[1]
    return field[0], field[1], field[2]


@inner
def keep(field: np.ndarray, value: Vec) -> None:
    """Set a field of three numbers, the last to zero in the plane."""
    field[0], field[1], field[2] = value[0], value[1], value[-1] if len(value) == 3 else 0.0


@inner
def is_stuck(note: np.void, f: Flight, limits: Limits) -> bool:
    """Update how long a drone has been blocked in one place, and say whether that is too long."""
    if norm(sub(f.p[:2], read(note["place"]))) > 2.0 * f.gap:
        write(note["place"], f.p)
        note["waited"], note["jams"] = 0.0, 0
    insisting = norm(f.wish) > _INSISTING * limits.max_acceleration
    note["waited"] += limits.dt * (insisting and (f.barred or f.crowded))
    return note["waited"] > _STUCK * limits.tau


@inner
def is_circling(note: np.void, f: Flight) -> bool:
    """Add up how far the wish has turned, and say whether the drone keeps lapping its goal."""
    before, now = read(note["wish"]), f.wish[:2]
    sine, cosine = dot(now, rightward(before)), dot(now, before)
    note["wound"] = note["wound"] + math.atan(sine / cosine) if cosine > 0.0 else 0.0
    keep(note["wish"], f.wish)
    return abs(note["wound"]) > 2.0 * math.pi * _LAPS


@inner
def come_to_rest(note: np.void, f: Flight) -> None:
    """Leave the drone to the guard, which lets it slide as near to its goal as it can get."""
    note["phase"], note["wound"], note["calm"] = RESTING, 0.0, 0.0
    keep(note["wish"], f.wish)


@inner
def stays_at_rest(note: np.void, f: Flight, limits: Limits) -> bool:
    """Say whether a resting drone is still blocked, and still wants what it wanted."""
    before = recall(note["wish"], f.wish)
    if norm(f.v) > 0.2 * STILL * limits.max_speed:  # it slides to the point nearest its goal
        keep(note["wish"], f.wish)
        return note["calm"] < 2.0 * limits.tau and dot(before, f.wish) > 0.0
    return note["calm"] < 2.0 * limits.tau and norm(sub(f.wish, before)) < 0.3 * norm(before)
