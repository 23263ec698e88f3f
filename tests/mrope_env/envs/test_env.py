"""What the environment promises."""

import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from benchmarks.referee import least_distances
from mrope_env.agents import AggregativeTracker, RandomPolicy
from tests.helpers import PHYSICS, episode, hold, make

NOISY = {"disturbance": 0.4, "position_noise": 0.003, "velocity_noise": 0.01, "max_cycles": 40}
OPEN = {"n_trees": 0, "target_path": [[0, 0]], "max_cycles": 50}


@pytest.mark.parametrize("physics", PHYSICS)
def test_a_seed_fixes_the_episode_whatever_ran_before(physics):
    fresh, used = make(physics=physics, **NOISY), make(physics=physics, **NOISY)
    tracker = AggregativeTracker(used)
    other = list(episode(used, tracker, seed=8))
    first = list(episode(fresh, AggregativeTracker(fresh), seed=7))
    assert data_equivalence(first, list(episode(used, tracker, seed=7)), exact=True)
    assert not data_equivalence(first, other)


def test_seeds_differ_in_forest_path_starts_and_graph():
    env, states = make(None), []
    for seed in (0, 1, None):
        env.reset(seed=seed)
        states.append(env.snapshot())
    for name in ("trees", "target", "positions", "graph"):
        assert not np.array_equal(states[0][name], states[1][name])
        assert not np.array_equal(states[1][name], states[2][name])


@pytest.mark.parametrize("physics", PHYSICS)
@pytest.mark.parametrize("size", [{"n_drones": 1, "n_trees": 0}, {"n_drones": 9, "n_trees": 100}])
def test_observations_stay_in_their_space_even_far_away(physics, size):
    env = make("guard", physics=physics, max_speed=3.0, max_cycles=120, **size)
    for observations, rewards, *_, infos in episode(env, RandomPolicy(env), seed=0):
        for agent, seen in observations.items():
            assert seen.dtype == np.float32 and seen.shape == (54,)
            assert seen in env.observation_space(agent)
            assert type(rewards[agent]) is float and 0.0 <= rewards[agent] <= 1.0
            assert {type(infos[agent][k]) for k in ("cost", "tracking_error", "intervention")} == {
                float
            }


def test_observation_layout():
    env = make(
        None,
        n_drones=3,
        start_positions=[[1, 1], [1, 2], [9, 1]],
        forest=[[3, 1, 0.5], [8, 8, 0.1]],
        target_path=[[0, 0], [5, 0]],
        target_speed=0.2,
        arena=(-1, 20, -20, 20),
    )
    seen = env.reset(seed=0)[0]["drone_0"]
    expected = np.zeros(54)
    expected[2:14] = [-1, -1, 0.2, 0, 0.1, 0, 0.2, 0, 0.4, 0, 0.6, 0]
    expected[14:19] = [0, 1, 0, 0, 1]
    expected[34:38] = [1.5, 0, 0.5, 1]
    expected[50] = 1 - 2 / env.config.limits().sensing_range
    np.testing.assert_allclose(seen, expected, atol=1e-5)


@pytest.mark.parametrize("physics", PHYSICS)
def test_an_action_is_a_world_frame_acceleration_and_zero_coasts(physics):
    env = make(None, physics=physics, n_drones=1, max_acceleration=2.0, **OPEN)
    env.reset(seed=0)
    for action, steps in (((0.5, -0.25), 4), ((0.0, 0.0), 10)):
        for _ in range(steps):
            env.step(hold(env, action))
        np.testing.assert_allclose(env.snapshot().reference_velocities, [[0.4, -0.2]])
    np.testing.assert_allclose(env.snapshot().velocities, [[0.4, -0.2]], atol=0.01)
    np.testing.assert_allclose(env.snapshot().altitudes, 1.0, atol=0.01)
    for _ in range(20):
        env.step(hold(env, (1.0, 0.0)))
    assert env.snapshot().reference_velocities[0, 0] == pytest.approx(1.0)


def test_arena_forest_and_randomization_are_arguments():
    ranges = {"tree_radius": (0.05, 0.1), "target_speed": (0.3, 0.6)}
    env = make(None, arena=(10, 22, 0, 6), n_trees=6, tree_pitch=2.0, randomize=ranges)
    radii, speeds = set(), set()
    for seed in range(5):
        speeds.add(float(np.linalg.norm(env.reset(seed=seed)[0]["drone_0"][4:6])))
        state = env.snapshot()
        radii.add(state.trees[0, 2])
        assert len(state.trees) == 6
        assert (np.abs(state.positions - (16, 3)) < (6, 3)).all()
    assert len(radii) == len(speeds) == 5
    assert 0.05 <= min(radii) <= max(radii) <= 0.1 and 0.3 <= min(speeds) <= max(speeds) <= 0.6


@pytest.mark.parametrize("physics", PHYSICS)
@pytest.mark.parametrize(("miss", "collides"), [(0.24, True), (0.26, False)])
def test_a_propeller_that_grazes_a_tree_is_a_collision(physics, miss, collides):
    layout = {"forest": [[1.5, miss, 0.15]], "target_path": [[0, -1]], "max_cycles": 30}
    env = make(None, physics=physics, n_drones=2, start_positions=[[0, 0], [0, -2]], **layout)
    env.reset(seed=0)
    while env.agents:
        observations, _, terminated, truncated, infos = env.step(hold(env, (1.0, 0.0)))
    assert set(terminated.values()) == {collides} and set(truncated.values()) == {not collides}
    assert [info["cost"] for info in infos.values()] == [float(collides), 0.0]
    state = env.snapshot()
    np.testing.assert_allclose(
        observations["drone_0"][2:4], state.target - state.positions[0], 1e-6
    )


def test_a_collision_between_steps_counts():
    fast = {"dt": 0.5, "max_speed": 4.0, "max_acceleration": 8.0}
    env = make(None, n_drones=2, start_positions=[[-0.5, 0], [0.5, 0.1]], **fast, **OPEN)
    env.reset(seed=0)
    _, _, terminated, _, infos = env.step({"drone_0": [1, 0], "drone_1": [-1, 0]})
    assert np.ptp(env.snapshot().positions[:, 0]) == pytest.approx(1.0)
    assert terminated["drone_0"] and not infos["drone_0"]["is_success"]


def test_a_wall_is_an_obstacle():
    env = make(None, n_drones=1, arena=(2, 2), **OPEN)
    env.reset(seed=0)
    while env.agents:
        terminated = env.step(hold(env, (0.0, -1.0)))[2]
    assert terminated["drone_0"] and -1.0 <= env.snapshot().positions[0, 1] < -0.9


def test_reported_clearances_match_the_referee():
    env = make("guard", n_drones=9, max_cycles=60)
    for _ in episode(env, RandomPolicy(env), seed=2):
        state, outcome = env.unwrapped.snapshot(), env.unwrapped.simulation.outcome
        apart, to_bark = least_distances(state.trace, state.trees)
        assert outcome.drone_distances.min() == pytest.approx(apart)
        assert outcome.tree_clearances.min() == pytest.approx(to_bark - 0.1)


def test_the_step_limit_can_be_set_through_the_wrapper():
    env = make()
    env.max_cycles = 3
    steps = list(episode(env, AggregativeTracker(env), seed=0))
    assert ["is_success" in step[4]["drone_0"] for step in steps] == [False, False, True]


def reward_of(starts, forest=(), **weights):
    zero = dict.fromkeys(("centroid", "standoff", "spread", "sight"), 0.0)
    layout = {"start_positions": starts, "forest": forest, "target_path": [[0, 0]]}
    env = make(None, n_drones=2, max_cycles=5, reward=zero | weights, **layout)
    env.reset(seed=0)
    return list(env.step(hold(env))[1].values())


def test_each_reward_term():
    assert reward_of([[0.5, 0], [-0.5, 0]], centroid=1, standoff=1, spread=1, sight=1) == [4, 4]
    assert reward_of([[0.7, 0], [-0.3, 0]], centroid=1) == pytest.approx([0.5, 0.5])
    assert reward_of([[0.75, 0], [-0.5, 0]], standoff=1) == pytest.approx([0.5, 1.0])
    assert reward_of([[0.5, 0], [0, 0.5]], spread=1) == pytest.approx([0.5, 0.5])
    assert reward_of([[1, 0], [-1, 0]], [[0.5, 0.05, 0.1]], sight=1) == [0.0, 1.0]
    assert reward_of([[2, 0], [-1, 0]], sight=1, spread=1) == [0.0, 2.0]


def test_a_snapshot_is_a_copy():
    env = make(None)
    env.reset(seed=0)
    for value in vars(env.snapshot()).values():
        value *= np.nan
    assert all(np.isfinite(value).all() for value in vars(env.snapshot()).values())


def test_noise_has_the_size_asked_for():
    env = make(
        None, n_drones=4, position_noise=0.01, disturbance=1.0, **(OPEN | {"max_cycles": 500})
    )
    env.reset(seed=0)
    states = [env.step(hold(env)) and env.snapshot() for _ in range(500)]
    assert np.std([s.positions - s.trace[:, -1] for s in states]) == pytest.approx(0.01, rel=0.05)
    errors = np.linalg.norm([s.trace[:, -1] - s.reference_positions for s in states], axis=2)
    assert 0.03 < errors.max() <= 1.0 / 25
