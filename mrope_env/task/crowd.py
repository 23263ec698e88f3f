"""The walkers' part in a step: who touched one, and which each drone observes."""

import math

from mrope_env.filters.core.grid import keep_nearest
from mrope_env.filters.core.jit import Floats, inner, kernel
from mrope_env.filters.core.vectors import (
    Vec,
    along,
    at,
    nearest_on_segment,
    norm,
    scale,
    sub,
    unit,
)
from mrope_env.physics.backend import Bodies
from mrope_env.task.observation import N_NEAREST, Nearest, write
from mrope_env.task.outcome import Outcome, Rules


@inner
def _least_distance(trace: Floats, walker: Floats, dt: float) -> float:
    """Return how near (m) a trace (S + 1, 2) came to the side of a walker (5,) in the step."""
    last, least, velocity = len(trace) - 1, math.inf, (walker[2], walker[3])
    before = sub(at(trace, 0), along((walker[0], walker[1]), -dt, velocity))
    for k in range(1, last + 1):
        after = sub(at(trace, k), along((walker[0], walker[1]), (k / last - 1.0) * dt, velocity))
        least, before = min(least, norm(nearest_on_segment(before, after))), after
    return least - walker[4]


@inner
def _observe(seen: Floats, position: Vec, walkers: Floats, reach: float, nearest: Nearest) -> None:
    """Write the nearest of ``walkers`` (K, 5) within ``reach`` (m) to ``seen`` (5 N_NEAREST,)."""
    count = 0
    for k in range(len(walkers)):
        distance = norm(sub(at(walkers, k), position)) - walkers[k, 4]
        if distance <= reach:
            count = keep_nearest(k, distance, count, nearest.indices, nearest.distances)
    for slot in range(N_NEAREST):
        k, present = nearest.indices[slot] if slot < count else 0, 1.0 if slot < count else 0.0
        distance = nearest.distances[slot] if slot < count else 0.0
        write(seen, 5 * slot, scale(distance, unit(sub(at(walkers, k), position))))
        write(seen, 5 * slot + 2, scale(present, (walkers[k, 2], walkers[k, 3])))
        seen[5 * slot + 4] = present


@kernel
def judge_walkers(
    worlds: tuple[int, int],
    bodies: Bodies,
    walkers: Floats,
    first: int,
    rules: Rules,
    nearest: Nearest,
    out: Outcome,
) -> None:
    """Add ``walkers`` (W, K, 5) to a range of judged worlds, observed from entry ``first`` on."""
    limits = rules.limits
    for world in range(worlds[0], worlds[1]):
        for drone in range(bodies.positions.shape[1]):
            least = math.inf
            for walker in walkers[world]:
                least = min(least, _least_distance(bodies.trace[world, drone], walker, limits.dt))
            out.walker_clearances[world, drone] = least - rules.drone_radius
            if least < rules.drone_radius:
                out.costs[world, drone], out.terminated[world] = 1.0, True
                out.truncated[world] = out.succeeding[world] = False
            seen, position = out.observations[world, drone], at(bodies.positions[world], drone)
            _observe(seen[first:], position, walkers[world], limits.sensing_range, nearest)
