"""The terms of the reward. Each adds its value, times a weight, to every drone's reward."""

import math

from mrope_env.filters.core.grid import ObstacleGrid
from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.pipeline import Range
from mrope_env.filters.core.vectors import at, clip, dot, norm, point, put, sub, times, unit
from mrope_env.filters.quadrotor.body import Quadrotors
from mrope_env.physics.backend import Bodies
from mrope_env.tasks.outcome import Outcome, Rules, Work, end_of, goal_of
from mrope_env.tasks.term import Term
from mrope_env.world.solids import in_sight

_LEVEL = (0.0, 0.0)  # passed as ``like``, to read only the x and y of a position


@Term
def centroid(worlds: Range, weight: float, rules: Rules, outcome: Outcome) -> None:
    """Reward term: 1 / (1 + x^2), where x is the tracking error over ``reward.centroid_scale``.

    The tracking error is the horizontal distance from the team's centroid to the target. Every
    drone gets the same value.
    """
    for world in range(worlds[0], worlds[1]):
        value = weight / (1.0 + (outcome.tracking_errors[world] / rules.centroid_scale) ** 2)
        for drone in range(outcome.rewards.shape[1]):
            outcome.rewards[world, drone] += value


@Term
def standoff(worlds: Range, weight: float, bodies: Bodies, rules: Rules, outcome: Outcome) -> None:
    """Reward term: 1 / (1 + x^2), where x measures how far the drone is from its viewing ring.

    The ring has the radius ``standoff``, and is above the target at the height ``altitude``. x is
    the distance to the ring divided by ``reward.standoff_scale``.
    """
    for world in range(worlds[0], worlds[1]):
        for drone, distance in enumerate(outcome.target_distances[world]):
            outward = (distance - rules.standoff) / rules.standoff_scale
            rise = (bodies.altitudes[world, drone] - rules.altitude) / rules.standoff_scale
            upward = 0.0 if rules.counted[-1] else rise
            outcome.rewards[world, drone] += weight / (1.0 + outward**2 + upward**2)


@inner
def _spread(drone: int, bearings: Floats) -> float:
    """Return the least angle to another drone's bearing (N, 2), over 2 pi / N, and at most 1."""
    nearest = -1.0
    for other in range(len(bearings)):
        if other != drone:
            nearest = max(nearest, dot(at(bearings, drone), at(bearings, other)))
    angle = math.acos(clip(nearest, -1.0, 1.0))
    return min(1.0, angle * max(len(bearings), 2) / (2.0 * math.pi))


@Term
def spread(
    worlds: Range,
    weight: float,
    bodies: Bodies,
    true_paths: Floats,
    rules: Rules,
    work: Work,
    outcome: Outcome,
) -> None:
    """Reward term: how evenly the drones surround the target, from 0 to 1.

    Seen from the target, take the angle between this drone and the drone with the nearest bearing.
    The value is that angle divided by 360 / ``n_drones`` degrees, and at most 1. A drone beyond
    ``view_range`` gets 0.
    """
    for world in range(worlds[0], worlds[1]):
        for drone in range(len(work.points)):
            offset = sub(
                end_of(bodies, world, drone, _LEVEL), goal_of(true_paths, world, drone, _LEVEL)
            )
            put(work.points, drone, unit(offset))
        for drone, distance in enumerate(outcome.target_distances[world]):
            if distance <= rules.view_range:
                outcome.rewards[world, drone] += weight * _spread(drone, work.points)


@Term
def sight(
    worlds: Range,
    weight: float,
    bodies: Bodies,
    grid: ObstacleGrid,
    true_paths: Floats,
    rules: Rules,
    outcome: Outcome,
) -> None:
    """Reward term: 1 if the target is within ``view_range`` with no obstacle in between, else 0."""
    for world in range(worlds[0], worlds[1]):
        for drone, distance in enumerate(outcome.target_distances[world]):
            if distance <= rules.view_range:
                eye = end_of(bodies, world, drone, rules.counted)
                clear = in_sight(
                    grid, world, eye, goal_of(true_paths, world, drone, _LEVEL), distance
                )
                outcome.rewards[world, drone] += weight * clear


@Term
def progress(
    worlds: Range, weight: float, bodies: Bodies, true_paths: Floats, rules: Rules, outcome: Outcome
) -> None:
    """Reward term: the drone's speed towards its goal, divided by ``max_speed``.

    The value is negative while the drone moves away from its goal.
    """
    for world in range(worlds[0], worlds[1]):
        for drone, distance in enumerate(outcome.target_distances[world]):
            start = point(bodies.trace[world, drone], 0, rules.counted)
            before = norm(
                times(rules.counted, sub(start, goal_of(true_paths, world, drone, start)))
            )
            approach = (before - distance) / rules.limits.dt
            outcome.rewards[world, drone] += weight * approach / rules.limits.max_speed


@Term
def arrival(worlds: Range, weight: float, rules: Rules, outcome: Outcome) -> None:
    """Reward term: 1 / (1 + x^2), where x is the distance to the goal over ``goal_radius``."""
    for world in range(worlds[0], worlds[1]):
        for drone, distance in enumerate(outcome.target_distances[world]):
            bell = 1.0 / (1.0 + (distance / rules.goal_radius) ** 2)
            outcome.rewards[world, drone] += weight * bell


@Term
def spin(worlds: Range, weight: float, quadrotors: Quadrotors, outcome: Outcome) -> None:
    """Reward term: the absolute yaw rate divided by pi rad/s. Give it a negative weight.

    Without this penalty, a policy that commands the rotors learns to spin, and steers badly. The
    value is 0 unless ``action`` is ``motors`` or ``rates``.
    """
    for world in range(worlds[0], worlds[1]):
        for drone, rates in enumerate(quadrotors.body_rates[world]):
            outcome.rewards[world, drone] += weight * abs(rates[2]) / math.pi if len(rates) else 0.0


@Term
def collision(worlds: Range, weight: float, rules: Rules, outcome: Outcome) -> None:
    """Reward term: 1 if the drone collided in this step, else 0. Give it a negative weight."""
    for world in range(worlds[0], worlds[1]):
        for drone, cost in enumerate(outcome.costs[world]):
            outcome.rewards[world, drone] += weight * cost
