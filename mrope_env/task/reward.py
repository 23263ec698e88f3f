"""The reward: how well one drone helps to monitor the target, or gets to its goal."""

import math
from typing import NamedTuple

from mrope_env.config import Config
from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.vectors import at, clip, dot


class RewardRules(NamedTuple):
    """The fields of ``RewardWeights``, and what they refer to, in SI units."""

    centroid: float
    standoff: float
    spread: float
    sight: float
    centroid_scale: float
    standoff_scale: float
    progress: float
    arrival: float
    collision: float
    standoff_distance: float
    goal_radius: float
    max_speed: float
    view_range: float


def reward_rules(config: Config) -> RewardRules:
    """Collect what the reward needs."""
    return RewardRules(
        **config.reward.model_dump(),
        standoff_distance=config.standoff,
        goal_radius=config.goal_radius,
        max_speed=config.max_speed,
        view_range=config.view_range,
    )


@inner
def _spread(drone: int, bearings: Floats) -> float:
    """Return the least angle to another drone's bearing (N, 2), over 2 pi / N, and at most 1."""
    nearest = -1.0
    for other in range(len(bearings)):
        if other != drone:
            nearest = max(nearest, dot(at(bearings, drone), at(bearings, other)))
    angle = math.acos(clip(nearest, -1.0, 1.0))
    return min(1.0, angle * max(len(bearings), 2) / (2.0 * math.pi))


@inner
def reward(
    drone: int, distance: float, error: float, visible: bool, bearings: Floats, rules: RewardRules
) -> float:
    """Return the weighted sum of the four terms, where bell(x) = 1 / (1 + x^2).

    Args:
        drone: Its row in ``bearings``.
        distance: From the drone to the target (m). The term is bell((distance - standoff) / scale).
        error: From the centroid to the target (m). The term is bell(error / scale).
        visible: Whether the drone sees the target. The term is 1 or 0.
        bearings: (N, 2) unit vectors from the target to the drones. Spread pays only in view range.
        rules: Weights and scales.
    """
    off_station = (distance - rules.standoff_distance) / rules.standoff_scale
    spread = _spread(drone, bearings) if distance <= rules.view_range else 0.0
    return (
        rules.centroid / (1.0 + (error / rules.centroid_scale) ** 2)
        + rules.standoff / (1.0 + off_station**2)
        + rules.spread * spread
        + rules.sight * visible
    )


@inner
def goal_reward(distance: float, approach: float, rules: RewardRules) -> float:
    """Return w_p approach / v_max + w_a bell(distance / goal_radius), from m and m/s."""
    arrival = 1.0 / (1.0 + (distance / rules.goal_radius) ** 2)
    return rules.progress * approach / rules.max_speed + rules.arrival * arrival
