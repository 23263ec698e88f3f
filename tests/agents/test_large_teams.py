"""Teams that one ellipse cannot hold, and small ones in a hurry."""

import tracemalloc

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist

from benchmarks.referee import least_distances
from mrope_env.agents import AggregativeTracker, RamTreePolicy
from mrope_env.experiments.flight import fly_mission
from mrope_env.world.team import random_graph
from tests.helpers import brief_and_long, episode, hold, make


@pytest.mark.parametrize(
    ("settings", "seeds"),
    [
        ({"n_drones": 16, "stand": "random", "tree_density": 0.3, "target_speed": 0.5}, 3),
        ({"n_drones": 64, "n_trees": 25}, 1),
        ({"physics": "crazyflie"}, 2),
        ({"tree_pitch": 1.0, "tree_jitter": 0.0, "target_speed": 0.8}, 20),
    ],
    ids=["16 in random stands", "64 in planted ones", "wide margins", "narrow gaps"],
)
@brief_and_long("most", 1, 20)
def test_the_tracker_gets_through(settings, seeds, most):
    seeds = min(seeds, most)
    env = make(**settings)
    reports = [fly_mission(env, AggregativeTracker(env), seed) for seed in range(seeds)]
    assert all(report.success for report in reports)
    overflowed = any("overflowing" in status for status in reports[0].filter_statuses)
    assert overflowed == ("tree_pitch" not in settings)


def test_a_large_team_that_overflows_is_still_safe_and_is_judged_exactly():
    env, closest = make(n_drones=80, max_cycles=40), []
    for _ in episode(env, RamTreePolicy(env), seed=0):
        state, outcome = env.unwrapped.snapshot(), env.unwrapped.simulation.outcome
        closest.append(least_distances(state.trace, state.trees))
        assert outcome.drone_distances.min() == pytest.approx(closest[-1][0], abs=1e-3)
    assert np.all(np.min(closest, axis=0) > [0.319, 0.169]) and len(closest) == 40
    offsets = state.positions - state.positions[7]
    nearest = offsets[np.argsort(np.hypot(*offsets.T))[1:5]]
    np.testing.assert_allclose(
        outcome.observations[0, 7, 14:34].reshape(4, 5)[:, :2], nearest, 1e-6
    )


def test_a_large_team_collides_with_no_filter():
    env = make(None, n_drones=80)
    *_, last = episode(env, RamTreePolicy(env), seed=0)
    assert last[2]["drone_0"] and pdist(env.snapshot().positions).min() < 0.25


@pytest.mark.parametrize("count", [32, 33, 1024])
def test_the_graph_is_sparse_and_a_seed_keeps_its_later_missions(count):
    ours, released = np.random.default_rng(1), np.random.default_rng(1)
    graph = random_graph(ours, count, 0.4)
    released.permutation(count), released.random((count, count))
    assert ours.bit_generator.state == released.bit_generator.state
    assert 10 < np.count_nonzero(graph.weights) / count < 16 and graph.weights.shape[1] < 40
    weights = graph.dense()
    assert (weights == weights.T).all() and weights.min() >= 0
    assert connected_components(weights)[0] == 1


def test_memory_grows_with_the_team_and_no_faster():
    def peak(count):
        tracemalloc.start()
        env = make(n_drones=count, target_knowledge="estimated", lidar_rays=4, n_trees=0)
        env.reset(seed=0), env.step(hold(env))
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found / count

    peak(64)
    assert peak(1024) < 1.1 * peak(256)
