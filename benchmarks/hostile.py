"""Hostile teams in 3D among real obstacles, with mixed radii, downwash and random limits."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from benchmarks.common import print_table
from benchmarks.referee import Floats, parabola, room_between, room_to_obstacles, shape_of
from mrope_env.filters import FilterStatus, SafetyFilter


class Room(NamedTuple):
    """A walled room's obstacles, and the drones' radii."""

    trees: Floats
    polygons: list[Any]
    box: tuple[float, ...]  # x_min, x_max, y_min, y_max, and in 3D the floor and the ceiling
    radii: Floats
    downwash: float

    def rooms(self, trace: Floats) -> tuple[float, float]:
        """Return the least room between two rims, and from a rim to anything else (m).

        The second is exact only up to 0.1 m, which is more than the margins promise.
        """
        radii = self.radii[: len(trace)]
        others = room_to_obstacles(trace, radii, self.trees, self.polygons, self.box, enough=0.1)
        return room_between(trace, radii, self.downwash), others


def random_room(rng: np.random.Generator, count: int, axes: int) -> Room:
    """Draw three trees, three convex polygons, the radii and the downwash."""
    clouds = rng.uniform(-2.5, 2.5, (3, 1, 2)) + rng.normal(size=(3, 6, 2)) * rng.uniform(
        0.02, 0.6, (3, 1, 2)
    )
    return Room(
        trees=rng.uniform((-3, -3, 0.0), (3, 3, 0.4), (3, 3)),
        polygons=[cloud[ConvexHull(cloud).vertices][:: rng.choice([-1, 1])] for cloud in clouds],
        box=(-4.0, 4.0, -4.0, 4.0, 0.0, 3.0)[: 2 * axes],
        radii=rng.uniform(0.04, 0.3, count),
        downwash=rng.uniform(1.0, 4.0),
    )


def furniture(rng: np.random.Generator) -> tuple[Floats, list[Any]]:
    """Draw three trees, three concave outlines and three lines. Most have a top or a bottom."""

    def heights() -> tuple[float, float]:
        low, high = np.sort(rng.uniform(0.2, 2.8, 2))
        choices = (-np.inf, np.inf), (0.0, high), (low, np.inf), (low, high), (low, low)
        return choices[rng.integers(len(choices))]

    turns = np.exp(2j * np.pi * (np.arange(9) + rng.uniform(0.0, 0.9, (3, 9))) / 9)
    stars = rng.uniform(0.15, 1.3, (3, 9, 1)) * np.stack([turns.real, turns.imag], axis=2)
    shapes = [*stars, *rng.normal(0.0, 0.8, (3, 2, 2))]
    trees = [[*rng.uniform((-3, -3, 0.0), (3, 3, 0.4)), *heights()] for _ in range(3)]
    return np.array(trees), [
        dict(zip(("corners", "bottom", "top"), (placed, *heights()), strict=True))
        for placed in (shape + rng.uniform(-2.5, 2.5, 2) for shape in shapes)
    ]


def furnished_room(rng: np.random.Generator, count: int, axes: int) -> Room:
    """Draw a random room with ``furniture`` for obstacles."""
    trees, polygons = furniture(rng)
    return random_room(rng, count, axes)._replace(trees=trees, polygons=polygons)


def _middles(room: Room) -> Floats:
    """Return a point (M, 3) in the middle of each obstacle."""
    trees = [(*tree[:2], *(tree[3:] if len(tree) == 5 else (0.0, 3.0))) for tree in room.trees]
    rest = [(*s.centroid.coords[0], *heights) for s, *heights in map(shape_of, room.polygons)]
    found = np.array(trees + rest)
    return np.column_stack([found[:, :2], found[:, 2:].clip(0.0, 3.0).mean(axis=1)])


def stopping_segments(safety: SafetyFilter, p: Floats, v: Floats) -> Floats:
    """Return each drone's segment (N, 2, D) to its stop point, as docs/proof.md defines it."""
    s = safety.settings
    tau = max(safety.max_speed / s.max_acceleration + s.dt / 2, s.dt)
    return np.stack([p, p + (tau - s.dt / 2) * v], axis=1)


def start(
    rng: np.random.Generator, room: Room, mode: str, **limits: Any
) -> tuple[SafetyFilter, Floats, Floats]:
    """Return a filter, and a moving start that satisfies its invariant."""
    low, high = np.reshape(room.box, (-1, 2)).T
    heights = dict(zip(("floor", "ceiling"), room.box[4:], strict=False))
    safety = SafetyFilter(
        mode=mode, arena=room.box[:4], downwash=room.downwash, **heights, **limits
    )
    p = v = np.zeros((0, len(low)))
    anywhere = np.zeros((len(room.radii), len(low)))
    safety.reset(anywhere, anywhere, radii=room.radii, recover=True)  # to learn the speed limit
    while len(p) < len(room.radii):
        speeds = rng.uniform(-1, 1, len(low)) * safety.max_speed * rng.random()
        new_p, new_v = np.vstack([p, rng.uniform(low, high)]), np.vstack([v, speeds])
        apart, to_others = room.rooms(stopping_segments(safety, new_p, new_v))
        if apart > 0.12 and to_others > 0.07:
            p, v = new_p, new_v
    safety.reset(p, v, room.trees, polygons=room.polygons, radii=room.radii)
    return safety, p, v


def wishes(
    rng: np.random.Generator, room: Room, p: Floats, steps: int, step: int, aims: Floats
) -> Floats:
    """Ram, for a quarter of the time each: the next drone, an obstacle, one point, and a wall."""
    aim = (np.roll(p, 1, axis=0), None, aims[0], 100 * aims)[4 * step // steps]
    if aim is None:
        aim = np.resize(_middles(room), (len(p), 3))[:, : p.shape[1]]
    return 1e3 * (aim - p) + rng.normal(size=p.shape)


def fly(seed: int, mode: str, count: int = 12, steps: int = 400) -> tuple[float, float, int]:
    """Return the least room between drones and to the rest (m), and the drone-steps flagged."""
    rng = np.random.default_rng(seed)
    room, dt = furnished_room(rng, count, 3), rng.uniform(0.02, 0.3)
    limits = {"max_speed": rng.uniform(0.5, 3.0), "max_acceleration": rng.uniform(1.0, 10.0)}
    safety, p, v = start(rng, room, mode, dt=dt, **limits)
    aims, traces, flagged = rng.normal(size=p.shape), [], 0
    for step in range(steps):
        result = safety.step(p, v, wishes(rng, room, p, steps, step, aims))
        flagged += np.count_nonzero(result.status & ~FilterStatus.CLIPPED_ACTION.value)
        traces.append(parabola(p, v, result.accelerations, dt, points=11))
        p, v = traces[-1][:, -1], v + dt * result.accelerations
    return *room.rooms(np.concatenate(traces, axis=1)), flagged


def main() -> None:
    """Fly 210 episodes of 12 drones and 400 steps in each mode."""
    rows = []
    for mode in ("guard", "avoid"):
        apart, to_others, flagged = np.transpose([fly(seed, mode) for seed in range(210)])
        crashes = (np.minimum(apart, to_others) < 0.0).sum()
        least = f"{apart.min():.4f} m", f"{to_others.min():.4f} m"
        rows.append((f"`{mode}`", f"{210 * 12 * 400:,}", crashes, *least, int(flagged.sum())))
    titles = ("mode", "drone-steps", "collisions", "least room between rims", "to obstacles")
    print_table((*titles, "flags"), rows)
