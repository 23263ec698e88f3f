"""The results of a step or a reset, which each environment reshapes for its own API."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrope_env.filters.batch import BatchFilter
from mrope_env.filters.core.jit import Bools, Floats
from mrope_env.filters.status import status_names
from mrope_env.tasks.views import proximity
from mrope_env.tasks.worlds import Worlds

Columns = dict[str, NDArray]  # each (W, N, ...), or (W,) if it is the same for the whole team
ENDING = ("is_success", "episode_cost")  # unless infos are numeric, only a last step shows these


class Frame(NamedTuple):
    """Copies of the results of W worlds."""

    observations: NDArray[np.float32]  # (W, N, size)
    rewards: Floats  # (W, N)
    terminated: Bools  # (W,)
    truncated: Bools  # (W,)
    ended: Bools  # (W,) either of those
    infos: Columns


def filter_infos(worlds: Worlds, safety: BatchFilter) -> Columns:
    """Return what the filter adds to the infos."""
    config, status = worlds.config, safety.status
    applied = worlds.form.flown(safety.commands, worlds.bodies.reference_velocities)
    return {
        "applied_action": applied.astype(np.float32),
        "intervention": safety.intervention.copy(),
        "filter_status": status.copy() if config.infos == "numeric" else status_names()[status],
    }


def frame_of(worlds: Worlds, safety: BatchFilter | None) -> Frame:
    """Return copies of the latest results.

    ``episode_cost`` equals the step's cost, because the first collision ends an episode.
    """
    config, out = worlds.config, worlds.outcome
    ended, flag = out.terminated | out.truncated, float if config.infos == "numeric" else bool
    infos = {
        "cost": out.costs.copy(),
        "tracking_error": out.tracking_errors.copy(),
        "target_distance": out.target_distances.copy(),
        "invalid_action": worlds.faulty.astype(flag),
        "is_success": (worlds.success & ended).astype(flag, copy=False),
        "episode_cost": out.costs.copy(),
    }
    if config.n_walkers:
        infos["cost_walker"] = (out.walker_clearances < 0.0).astype(float)
    if config.proximity_graph:
        infos["neighbours"] = proximity(worlds.bodies.positions, config).astype(np.float32)
    if safety is not None:
        infos |= filter_infos(worlds, safety)
    copies = worlds.observations.copy(), out.rewards.copy(), out.terminated.copy()
    return Frame(*copies, out.truncated.copy(), ended, infos)


def for_drones(infos: Columns, n_drones: int) -> list[dict]:
    """Return a dict of plain numbers, text and rows for each drone, world after world."""
    lists = [
        column.reshape(-1, *column.shape[2:])
        if column.ndim > 2
        else (column.ravel() if column.ndim == 2 else column.repeat(n_drones)).tolist()
        for column in infos.values()
    ]
    return list(map(dict, map(zip, itertools.repeat(infos), zip(*lists, strict=False))))


def for_team(frame: Frame) -> tuple[Floats, Columns]:
    """Return the rewards (W,) and the infos of each team as a single agent.

    The reward is the mean over the drones, and the cost is the sum.
    """
    infos, costs = frame.infos, np.einsum("wn->w", frame.infos["cost"])  # faster than ``sum``
    team = {"cost": costs, "episode_cost": costs.copy()}
    drones = {"drone_rewards": frame.rewards, "drone_costs": infos["cost"]}
    return np.einsum("wn->w", frame.rewards) / frame.rewards.shape[1], infos | team | drones
