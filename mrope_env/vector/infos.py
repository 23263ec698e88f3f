"""The infos of the Gymnasium environments, in which the team is one agent."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from mrope_env.filters.status import FilterStatus, describe
from mrope_env.vector.worlds import Frame


@cache
def status_names() -> NDArray[np.object_]:
    """Return the name of every combination of flags, to be indexed by them."""
    return np.array([describe(flags) for flags in range(2 * max(FilterStatus))], dtype=object)


def team_infos(frame: Frame, max_acceleration: float, filtered: bool) -> dict[str, NDArray]:
    """Return arrays whose first axis is the world. The second, where there is one, is the drone."""
    infos = {
        "cost": frame.costs @ np.ones(frame.costs.shape[1]),
        "tracking_error": frame.tracking_errors,
        "drone_rewards": frame.rewards,
        "drone_costs": frame.costs,
        "target_distance": frame.target_distances,
        "invalid_action": frame.faulty,
    }
    if filtered:
        infos["applied_action"] = (frame.inputs / max_acceleration).astype(np.float32)
        infos["intervention"] = frame.intervention
        infos["filter_status"] = status_names()[frame.status]
    return infos


def team_rewards(frame: Frame) -> NDArray[np.float64]:
    """Return each world's mean reward."""
    return frame.rewards.sum(axis=1) / frame.rewards.shape[1]
