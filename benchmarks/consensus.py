"""The consensus ellipse against the one from all the drones' trees together, and its rounds."""

from collections import Counter

import numpy as np

from benchmarks.common import print_table
from mrope_env import Config
from mrope_env.filters.batch import BatchFilter, Readings
from mrope_env.filters.core.grid import Obstacles
from mrope_env.filters.core.jit import Floats
from mrope_env.tasks.missions import MissionFactory


def ellipse_distance(first: Floats, second: Floats) -> float:
    """Return a bound on the Hausdorff distance (m) between two ellipses (5,)."""
    xx, xy, yy, *centre = first - second
    return float(np.linalg.norm([[xx, xy], [xy, yy]], 2) + np.linalg.norm(centre))


def compare(seed: int, n_drones: int) -> tuple[float, int]:
    """Return the worst drone's distance from the joint ellipse (m), and the rounds needed."""
    rng = np.random.default_rng(seed)
    config = Config(
        n_drones=n_drones,
        n_trees=36,
        tree_pitch=rng.uniform(1.1, 1.8),
        sensing_range=rng.uniform(0.5, 1.2),
        edge_probability=rng.uniform(0.0, 0.6),
    )
    mission = MissionFactory(config).draw(rng)
    target = mission.knots[int(rng.uniform(0.25, 0.75) * len(mission.knots))]
    positions = target + rng.uniform(-0.8, 0.8, (1, n_drones, 2))
    readings = Readings(*[positions, 0 * positions] * 2, np.tile(target, (1, 1, 36, 1)))
    to_bark = (
        np.linalg.norm(positions[0, :, None] - mission.trees[:, :2], axis=2) - mission.trees[:, 2]
    )
    filters = []
    for compression, trees in (
        ("consensus", mission.trees),
        ("shared", mission.trees[to_bark.min(axis=0) <= config.sensing_range]),
    ):
        filters.append(
            BatchFilter(config, config.paper_limits(), (1, n_drones), "paper", "fast", compression)
        )
        filters[-1].restart(0, Obstacles(trees), mission.links)
    each, (joint,) = (safety.corridor(readings).ellipses[0, :, 0] for safety in filters)
    return max(ellipse_distance(own, joint) for own in each), int(filters[0].compressor.rounds[0])


def main() -> None:
    """Run 500 random forests and graphs for each size of team."""
    rows = []
    for n_drones in (5, 8, 16):
        distances, rounds = zip(*(compare(seed, n_drones) for seed in range(500)), strict=True)
        counts = ", ".join(f"{r}: {n}" for r, n in sorted(Counter(rounds).items()))
        rows.append((n_drones, f"{1e3 * max(distances):.3f} mm", f"{np.mean(rounds):.1f}", counts))
    print_table(("drones", "worst difference", "mean rounds", "rounds: cases"), rows)
