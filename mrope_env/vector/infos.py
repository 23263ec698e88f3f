"""The infos of the Gymnasium environments, in which the team is one agent."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from mrope_env.config import Config
from mrope_env.filters.status import FilterStatus, describe
from mrope_env.task.views import proximity
from mrope_env.vector.worlds import Frame


@cache
def status_names() -> NDArray[np.object_]:
    """Return the name of every combination of flags, to be indexed by them."""
    return np.array([describe(flags) for flags in range(2 * max(FilterStatus))], dtype=object)


def _total(each: NDArray) -> NDArray:
    """Sum (W, N) over the drones, which for so short an axis is faster than ``sum``."""
    return np.einsum("wn->w", each)


def drone_infos(frame: Frame, config: Config, filtered: bool) -> dict[str, NDArray]:
    """Return the infos that each drone has, as arrays whose first axes are (worlds, drones)."""
    numeric = config.infos == "numeric"
    infos = {
        "target_distance": frame.target_distances,
        "invalid_action": frame.faulty.astype(float) if numeric else frame.faulty,
    }
    if config.n_walkers:
        infos["cost_walker"] = (frame.walker_clearances < 0.0).astype(float)
    if config.proximity_graph:
        infos["neighbours"] = proximity(frame.positions, config).astype(np.float32)
    if filtered:
        applied = config.action_form.flown(frame.inputs, frame.reference_velocities)
        infos["applied_action"] = applied.astype(np.float32)
        infos["intervention"] = frame.intervention
        infos["filter_status"] = frame.status if numeric else status_names()[frame.status]
    return infos


def team_infos(frame: Frame, config: Config, filtered: bool) -> dict[str, NDArray]:
    """Return arrays whose first axis is the world. The second, where there is one, is the drone."""
    infos = {
        "cost": _total(frame.costs),
        "tracking_error": frame.tracking_errors,
        "drone_rewards": frame.rewards,
        "drone_costs": frame.costs,
        **drone_infos(frame, config, filtered),
    }
    return infos | ending_infos(frame, config) if config.infos == "numeric" else infos


def ending_infos(frame: Frame, config: Config) -> dict[str, NDArray]:
    """Return what an episode's last step adds, for each world. A collision ends an episode."""
    success = frame.succeeding & (frame.terminated | frame.truncated)
    return {
        "is_success": success.astype(float) if config.infos == "numeric" else success,
        "episode_cost": _total(frame.costs),
    }


def team_rewards(frame: Frame) -> NDArray[np.float64]:
    """Return each world's mean reward."""
    return _total(frame.rewards) / frame.rewards.shape[1]
