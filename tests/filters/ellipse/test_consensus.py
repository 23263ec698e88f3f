"""The ellipse consensus, the centralized baseline, and the estimated target."""

import numpy as np
import pytest

import mrope_env
from benchmarks.consensus import compare
from mrope_env import InputError
from mrope_env.agents import AggregativeTracker, RamTreePolicy
from mrope_env.experiments.flight import fly_mission
from mrope_env.filters import FilterStatus, SafetyFilter, SafetyFilterWrapper
from tests.helpers import brief_and_long, episode, hold, make


@brief_and_long("seeds", 100, 500)
def test_every_drone_reaches_the_joint_ellipse(seeds):
    distances, rounds = zip(*(compare(seed, 3 + seed % 6) for seed in range(seeds)), strict=True)
    assert max(distances) < 1e-3
    assert max(rounds) >= 3


@pytest.mark.filterwarnings("ignore:sensing_range")
def test_only_a_tree_that_is_sensed_or_sent_can_change_a_result():
    p = np.array([[0.0, -0.6], [-0.6, 0.0], [0.6, 0.0]])
    chain = [[1, 1, 0], [1, 1, 1], [0, 1, 1]]

    def first_input(trees, compression="consensus"):
        safety = SafetyFilter(compression=compression, sensing_range=0.6)
        safety.reset(p, 0 * p, trees, graph=chain)
        return safety.step(p, 0 * p, np.tile([0.0, -1.5], (3, 1)), [0.0, 0.5]).accelerations[0]

    unseen, seen_by_drone_2 = [[0.0, 1.0, 0.1]], [[0.5, 0.6, 0.1]]
    assert (first_input(unseen) == first_input([])).all()
    assert (first_input(unseen, "shared") != first_input([], "shared")).any()
    assert (first_input(seen_by_drone_2) != first_input([])).any()
    with pytest.raises(InputError, match="connected"):
        SafetyFilter(compression="consensus").reset(p, 0 * p, graph=np.eye(3))


@pytest.mark.parametrize("solver", ["fast", "clarabel"])
def test_consensus_flies_like_shared_compression_when_all_is_sensed(solver):
    ends = []
    for compression in ("shared", "consensus"):
        bare = mrope_env.parallel_env(
            sensing_range=20, target_speed=0.6, max_cycles=100 if solver == "fast" else 3
        )
        env = SafetyFilterWrapper(bare, solver=solver, compression=compression)
        for seed in (0, 1):
            fly_mission(env, AggregativeTracker(env), seed)
        ends.append(bare.snapshot().positions)
    np.testing.assert_allclose(*ends, atol=1e-4)


def test_a_batch_with_consensus_and_an_estimated_target_matches_a_single_env():
    settings = {"target_knowledge": "estimated", "max_cycles": 9}
    batch = mrope_env.vector_env(2, compression="consensus", **settings)
    single = SafetyFilterWrapper(mrope_env.parallel_env(**settings), compression="consensus")
    batch.reset(seed=4), single.reset(seed=5)
    for _ in range(8):
        seen = single.step(hold(single, (1.0, 0.5)))[0]
        observations = batch.step(np.tile([1.0, 0.5], (2, 5, 1)))[0]
    assert (observations[1] == np.stack(list(seen.values()))).all()


def first_inputs(mode, p, v, wishes):
    safety = SafetyFilter(mode=mode)
    safety.reset(p, v)
    return safety.step(p, v, wishes, [0.0, 0.0])


def test_centralized_equals_paper_mode_where_the_problems_coincide():
    p, v, wishes = np.array([[-0.2, 0], [0.2, 0]]), [[0.4, 0], [-0.4, 0]], [[1.5, 0], [-1.5, 0]]
    joint, separate = (first_inputs(mode, p, v, wishes) for mode in ("centralized", "paper"))
    assert joint.intervention.min() > 0.1  # a mirror-image pair splits its room in half anyway
    np.testing.assert_allclose(joint.accelerations, separate.accelerations, atol=2e-3)


def test_centralized_lets_a_drone_use_room_that_its_neighbour_gives_up():
    p, v = np.array([[-0.12, 0], [0.12, 0]]), [[0.5, 0], [0.5, 0]]
    joint, separate = (first_inputs(mode, p, v, 0 * p) for mode in ("centralized", "paper"))
    assert separate.status[0] == FilterStatus.INFEASIBLE
    assert not joint.status.any() and joint.intervention.max() < 0.01


def test_an_infeasible_centralized_problem_brakes_the_team():
    result = first_inputs("centralized", [[0, 0], [5, 0]], [[0.43, 0], [0, 0]], [[1, 1], [1, 1]])
    assert (result.status == FilterStatus.INFEASIBLE).all()
    np.testing.assert_allclose(result.accelerations, [[-0.6, 0], [0, 0]])


def test_the_tracker_follows_an_estimated_target():
    env = make(target_knowledge="estimated", target_speed=0.4)
    for seed in range(4):
        report = fly_mission(env, AggregativeTracker(env), seed)
        assert report.success and report.mean_tracking_error < 0.1


def test_estimates_match_a_centralized_kalman_filter():
    layout = {
        "n_trees": 0,
        "target_path": [[0, 0], [9, 0]],
        "view_range": 50,
        "edge_probability": 1,
    }
    env = make(None, target_knowledge="estimated", max_cycles=300, **layout)
    env.reset(seed=0)
    estimator, errors = env.simulation.estimator, []
    move, noise = np.array([[1, 0.1], [0, 1]]), 0.03 * np.array([[1e-3 / 3, 5e-3], [5e-3, 0.1]])
    covariance = np.eye(2)
    for _ in range(300):
        env.step(hold(env))
        errors.append(estimator.beliefs.positions[0, 0] - env.snapshot().target)
        prior = move @ covariance @ move.T + noise
        covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag([5 / 0.05**2, 0]))
    np.testing.assert_allclose(
        estimator.beliefs.covariances[0], [covariance[[0, 0, 1], [0, 1, 1]]] * 5
    )
    assert 0.5 < np.std(errors[20:]) / np.sqrt(covariance[0, 0]) < 1.2


def test_a_hidden_target_cannot_affect_anything():
    def flight(waypoint, start):
        layout = {"forest": [[1, 0, 0.5]], "target_path": [[2, 0], waypoint], "view_range": 3}
        env = make(
            n_drones=1,
            target_knowledge="estimated",
            start_positions=[start],
            max_cycles=8,
            **layout,
        )
        return np.array(
            [step[0]["drone_0"] for step in episode(env, AggregativeTracker(env), seed=0)]
        )

    for start, hidden in (([0, 0], True), ([-5, 5], True), ([2, 2], False)):
        assert (flight([3, 1], start) == flight([3, -1], start)).all() == hidden


def test_a_forecast_that_meets_a_tree_goes_round_it():
    layout = {"forest": [[2, 0.05, 0.3]], "target_path": [[0, 0], [1.2, 0]], "target_speed": 0.5}
    env = make(target_knowledge="estimated", **layout)
    list(episode(env, AggregativeTracker(env), seed=0))
    forecasts = env.readings().target_paths[0]
    assert np.linalg.norm(forecasts - (2, 0.05), axis=2).min() == pytest.approx(0.55, abs=0.002)
    assert fly_mission(env, RamTreePolicy(env), seed=0).collisions == 0
