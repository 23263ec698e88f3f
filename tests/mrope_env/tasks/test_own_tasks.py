"""Users' functions, and the sensors and the kind of action that are built in."""

import gymnasium
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import mrope_env
from mrope_env import InputError
from mrope_env.agents import AggregativeTracker, RandomPolicy
from mrope_env.agents.sb3 import SharedPolicyVecEnv
from mrope_env.experiments.flight import fly_mission
from tests.helpers import LAB, episode, hold, make, mrope, mrope_json, same


def room_to_bark(state):
    offsets = state.true_positions[:, :, None] - state.trees[:, None, :, :2]
    return (np.linalg.norm(offsets, axis=3) - state.trees[:, None, :, 2]).min(axis=2)


def scenario(rng):
    trees = [[1 + k, rng.uniform(1, 2), 0.1] for k in range(rng.integers(1, 6))]
    return {"forest": trees, "target_path": [[0, 0], [rng.uniform(3, 4), 0]], "target_speed": 0.6}


def own_task():
    return {
        "reward_fn": lambda state: room_to_bark(state) + state.rewards,
        "observation_fn": lambda s: np.dstack([s.goals - s.positions, s.proximity.sum(axis=2)]),
        "scenario_fn": scenario,
        "max_cycles": 7,
        "n_drones": 3,
    }


@pytest.mark.parametrize("physics", ["point_mass", "pybullet"])
def test_functions_give_the_same_task_in_every_form(physics):
    own = own_task() | {"physics": physics}
    single, team = make("guard", **own), gymnasium.make("mrope/Swarm-v0", mode="guard", **own)
    batch = mrope_env.vector_env(2, "guard", workers=2, autoreset_mode="same_step", **own)
    slots = SharedPolicyVecEnv(2, "guard", workers=1, **own)
    plain = make("guard", **(own | {"reward_fn": None}))
    assert single.observation_space("drone_0").shape == slots.observation_space.shape == (3,)
    slots.seed(4), slots.reset(), batch.reset(seed=4)
    [env.reset(seed=5) for env in (single, team, plain)]
    for step in range(14):
        seen, paid, _, ended, _ = single.step(hold(single, (0.3, 0.1)))
        state, actions = single.unwrapped.snapshot(), np.tile(np.float32([0.3, 0.1]), (2, 3, 1))
        built_in = list(plain.step(hold(plain, (0.3, 0.1)))[1].values())
        room = np.linalg.norm(state.positions[:, None] - state.trees[:, :2], axis=2).min(1) - 0.1
        rewards = np.array(list(paid.values()))
        np.testing.assert_allclose(rewards, room + built_in)
        np.testing.assert_allclose(seen["drone_1"], [*state.target - state.positions[1], 2], 1e-6)
        assert team.step(actions[0])[1] == pytest.approx(rewards.mean())
        if ended["drone_0"]:
            seen, *_ = [env.reset()[0] for env in (single, team, plain)]
        observations, mean, *_ = batch.step(actions)
        assert same(observations[1], np.stack(list(seen.values()))), step
        assert mean[1] == pytest.approx(rewards.mean())
        assert same(slots.step(actions.reshape(6, 2))[1][3:], rewards.astype(np.float32))
    batch.close(), slots.close()


def write_to_state(state):
    state.positions[:] = 0.0


@pytest.mark.parametrize(
    ("own", "error", "cause"),
    [
        ({"reward_fn": write_to_state}, ValueError, "read-only"),
        ({"reward_fn": lambda s: s.positions}, InputError, r"\(worlds, drones\) = \(1, 5\)"),
        ({"reward_fn": lambda s: s.rewards * np.nan}, InputError, "NaN"),
        ({"reward_fn": lambda s: None}, InputError, "must return shape"),
        ({"observation_fn": lambda s: s.rewards}, InputError, "worlds, drones, size"),
        ({"observation_fn": lambda s: s.goals[..., : 1 + (s.time[0] > 0)]}, InputError, "5, 1"),
        (
            {"scenario_fn": lambda rng: {"n_drones": 3}},
            InputError,
            "scenario_fn: n_drones is fixed",
        ),
        ({"scenario_fn": lambda rng: None}, InputError, "dict of settings"),
        ({"reward_fn": "nowhere:reward"}, InputError, "Cannot import reward_fn"),
        ({"reward_fn": 3}, InputError, "Give a function"),
    ],
)
def test_a_faulty_function_is_named(own, error, cause):
    with pytest.raises(error, match=cause):
        env = make(None, **own)
        env.reset(seed=0)
        env.step(hold(env))


def test_a_command_takes_a_function_by_name_and_a_scenario_file_does_not(tmp_path):
    (tmp_path / "mine.py").write_text("def pay(state): return 0 * state.time + 2")
    (tmp_path / "a.toml").write_text('reward_fn = "mine:pay"')
    short = ("run", "--max-cycles", 4, "--no-picture", "--mode", "guard")
    assert mrope_json(*short, "--set", "reward_fn=mine:pay", cwd=tmp_path)["episode_return"] == 8
    assert "runs no code" in mrope(*short, "--scenario", "a.toml", cwd=tmp_path).stderr


@settings(max_examples=12)
@given(seed=st.integers(0, 999), rays=st.integers(1, 40))
def test_the_lidar_agrees_with_shapely(seed, rays):
    env = make("guard", lidar_rays=rays, lidar_range=4, n_walkers=2, **(LAB | {"n_trees": 4}))
    steps = episode(env, RandomPolicy(env), seed)
    for _ in range(1 + seed % 9):
        observations = next(steps)[0]
    state = env.unwrapped.snapshot()
    others = np.column_stack([state.positions[1:], [0.1] * 4])
    discs = np.vstack([state.trees, state.walkers[:, [0, 1, 4]], others])
    things = [shapely.Point(x, y).buffer(r, quad_segs=256) for x, y, r in discs]
    things += [*map(shapely.Polygon, LAB["polygons"]), shapely.box(-4.5, -2.5, 4.5, 2.5).boundary]
    eye, angles = state.positions[0], 2 * np.pi * np.arange(rays) / rays
    lines = shapely.linestrings([[eye, eye + 4 * np.array([np.cos(a), np.sin(a)])] for a in angles])
    hits = shapely.distance(shapely.Point(eye), shapely.intersection(lines[:, None], things))
    expected = np.nan_to_num(hits, nan=4.0).min(axis=1)
    np.testing.assert_allclose(observations["drone_0"][74:], expected, atol=1e-3)


def test_the_proximity_graph():
    line = {"start_positions": [[0, 0], [1, 0], [3.2, 0]], "n_drones": 3, "n_trees": 0}
    expected = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    infos = make(None, proximity_graph=True, **line).reset(seed=0)[1]
    assert [info["neighbours"].tolist() for info in infos.values()] == expected
    infos = mrope_env.vector_env(2, proximity_graph=True, **line).reset(seed=0)[1]
    assert infos["neighbours"].tolist() == [expected] * 2


def test_the_global_state_is_the_truth():
    noisy = {"preset": "crowd", "global_state": True, "position_noise": 0.01, "n_drones": 2}
    env, batch = make(None, **noisy), mrope_env.vector_env(2, None, **noisy)
    env.reset(seed=1), batch.reset(seed=0)
    env.step(hold(env, (1, 0))), batch.step(np.tile([1.0, 0.0], (2, 2, 1)))
    state, truth = env.state(), env.snapshot()
    assert state in env.state_space and same(batch.state()[1], state)
    head, drones, walkers, trees = np.split(state, [5, 17, 49])
    np.testing.assert_allclose(head[:3], [0.1, *truth.target], atol=1e-6)
    assert np.hypot(*head[3:]) == pytest.approx(0.4, abs=0.01)
    offsets = truth.trace[:, -1] - truth.target
    np.testing.assert_allclose(drones.reshape(2, 6)[:, :2], offsets, atol=1e-6)
    np.testing.assert_allclose(walkers[::4], truth.walkers[:, 0] - truth.target[0], atol=1e-5)
    assert sorted(trees[2::3]) == pytest.approx(sorted(truth.trees[:, 2]))


def test_the_global_state_has_the_trees_of_scenario_fn_or_says_that_it_lacks_some():
    forest = [[2.0 * x, 2.0 * y, 0.1234] for x in range(6) for y in range(6)]
    env = make(None, global_state=True, scenario_fn=lambda rng: {"forest": forest})
    env.reset(seed=0)
    assert np.isclose(env.state(), 0.1234, rtol=0, atol=1e-7).sum() == 36
    env = make(None, global_state=True)
    env.configure(forest=forest)
    env.reset(seed=0)
    with pytest.warns(UserWarning, match="leaves out the farthest trees"):
        assert env.state() in env.state_space


def test_a_velocity_action_is_reached_within_the_limit_and_held():
    env = make("guard", action="velocity", n_drones=1, n_trees=0, max_speed=0.8)
    env.reset(seed=0)
    speeds = []
    for _ in range(8):
        info = env.step(hold(env, (0.5, -1.0)))[4]["drone_0"]
        speeds.append(env.unwrapped.snapshot().velocities[0])
        np.testing.assert_allclose(info["applied_action"], speeds[-1] / 0.8, atol=1e-6)
        assert info["filter_status"] == "ok"
    np.testing.assert_allclose([speeds[0], speeds[-1]], [[0.075, -0.15], [0.4, -0.8]], atol=1e-9)
    for action, status in (((0.5, -3.0), "clipped_action"), ((np.inf, 0.0), "invalid_action")):
        assert env.step(hold(env, action))[4]["drone_0"]["filter_status"] == status
    bare = make(None, action="velocity")
    bare.reset(seed=0)
    assert bare.step(hold(bare, (2.0, 0.0)))[4]["drone_0"]["invalid_action"]


@pytest.mark.parametrize("mode", ["certified", "paper"])
def test_the_tracker_flies_the_same_with_velocity_actions(mode):
    envs = (make(mode, action=action, max_cycles=60) for action in ("acceleration", "velocity"))
    first, second = (fly_mission(env, AggregativeTracker(env), seed=0) for env in envs)
    assert first.episode_return == pytest.approx(second.episode_return, rel=1e-4)
