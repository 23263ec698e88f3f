"""The four tasks. Safety and geometry are judged here from positions."""

import gymnasium
import numpy as np
import pettingzoo
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo import test as zoo
from scipy.spatial.distance import pdist

import mrope_env
from benchmarks.referee import least_distances
from mrope_env import InputError
from mrope_env.agents import AggregativeTracker, RamDronePolicy, RamTreePolicy, RandomPolicy
from mrope_env.experiments.flight import fly_mission
from tests.helpers import LAB, TASKS, episode, hold, make, mrope_json, same


def to_bark(points, trees):
    return np.linalg.norm(points[:, None] - trees[:, :2], axis=2) - trees[:, 2]


@pytest.mark.filterwarnings("error:.*WARN")
@pytest.mark.parametrize("task", TASKS)
def test_conformance_under_the_registered_id(task):
    name = f"mrope/{task.title()}-v0"
    zoo.parallel_api_test(pettingzoo.make("parallel", name), num_cycles=30)
    zoo.parallel_api_test(make("auto", preset=task), num_cycles=30)
    zoo.parallel_seed_test(lambda: make("auto", preset=task), num_cycles=20)
    zoo.api_test(pettingzoo.make("aec", name, mode="auto"), num_cycles=30)
    zoo.state_test(mrope_env.env(preset=task), mrope_env.parallel_env(preset=task))
    single, many = gymnasium.make(name), gymnasium.make_vec(name, 2)
    check_env(single.unwrapped)
    assert single.unwrapped.config.preset == many.config.preset == task
    assert many.single_observation_space == single.observation_space


@pytest.mark.parametrize("action", ["acceleration", "velocity"])
@pytest.mark.parametrize("task", TASKS)
def test_no_hostile_policy_hits_a_tree_or_a_teammate(task, action):
    env = make("auto", preset=task, action=action, max_cycles=100)
    for seed, kind in enumerate((RandomPolicy, RamDronePolicy, RamTreePolicy)):
        states = [env.unwrapped.snapshot() for _ in episode(env, kind(env), seed)]
        apart, clear = np.min([least_distances(s.trace, s.trees) for s in states], axis=0)
        assert apart > 0.32 - 1e-3 and clear > 0.17 - 1e-3
        assert {RamDronePolicy: apart, RamTreePolicy: clear}.get(kind, 0.0) < 0.35  # it did try


@pytest.mark.parametrize("task", TASKS)
def test_a_batch_flies_the_episodes_of_the_single_env(task):
    settings = {"preset": task, "max_cycles": 12, "action": "velocity", "lidar_rays": 5}
    batch, single = mrope_env.vector_env(3, workers=2, **settings), make("auto", **settings)
    batch.reset(seed=4), single.reset(seed=6), batch.action_space.seed(0)
    for _ in range(30):
        actions = 1.2 * batch.action_space.sample()
        observations, _, _, _, infos = batch.step(actions)
        step = (
            single.step(dict(zip(single.agents, actions[2], strict=True)))
            if single.agents
            else None
        )
        seen, *_, told = step or single.reset()
        assert same(observations[2], np.stack(list(seen.values())))
        for key in ("filter_status", "applied_action", "intervention"):
            assert same(infos[key][2, 1], told["drone_1"][key])


def test_a_winding_route_is_long_and_turns_sharply_in_a_natural_stand():
    env, crowding = make(None, preset="winding"), []
    for seed in range(30):
        env.reset(seed=seed)
        trees, knots = env.mission().trees, env.mission().knots
        legs = np.diff(knots, axis=0) @ [1, 1j]
        assert np.abs(legs).sum() >= 20.0 and to_bark(knots, trees).min() > 0.2
        headings = np.unwrap(np.angle(legs))
        sharp = np.abs(headings[20:] - headings[:-20]) > np.radians(70)  # within two metres
        assert np.count_nonzero(np.diff(sharp.astype(int)) == 1) >= 2
        assert len(trees) == 72 and 0.05 <= trees[:, 2].min() < trees[:, 2].max() <= 0.25
        assert (pdist(trees[:, :2]) > pdist(trees[:, 2:], lambda a, b: a[0] + b[0])).all()
        counts = np.histogram2d(*trees[:, :2].T, bins=4, range=[[-6, 6]] * 2)[0]
        crowding.append(counts.var() / counts.mean())
    assert min(crowding) < 1.0 and max(crowding) > 2.5  # random stands, and clumped ones


def test_the_tracker_winds_and_navigates():
    for task in ("winding", "navigate"):
        env = make("auto", preset=task)
        assert sum(fly_mission(env, AggregativeTracker(env), s).success for s in range(5)) >= 4


def test_an_evasive_target_stops_doubles_back_hides_and_keeps_out_of_trunks():
    env, stops, reversals, hidden = make("auto", preset="evasive"), 0, 0, []
    for seed in range(3):
        steps = episode(env, AggregativeTracker(env), seed)
        states, seen = zip(*((env.unwrapped.snapshot(), step[0]) for step in steps), strict=True)
        path = np.array([state.target for state in states])
        velocities = np.diff(path, axis=0) @ [10, 10j]
        assert np.abs(velocities).max() <= 0.8 + 1e-9
        assert to_bark(path, states[0].trees).min() >= 0.1 - 1e-9
        stops += np.count_nonzero(np.abs(velocities[10:]) < 0.01)
        reversals += np.count_nonzero((velocities[15:] * velocities[:-15].conj()).real < -0.3)
        for state, rows in zip(states, seen, strict=True):
            lines = np.linspace(state.positions, state.target, 200).reshape(-1, 2)
            blocked = to_bark(lines, state.trees).min(axis=1).reshape(200, -1).min(axis=0)
            near = np.linalg.norm(state.positions - state.target, axis=1) <= 1.5
            flags, sure = np.array([row[54] for row in rows.values()]), np.abs(blocked) > 1e-3
            assert (flags == (near & (blocked > 0)))[sure].all()
            hidden += (blocked < 0)[near].tolist()
    assert stops > 10 and reversals > 10 and np.mean(hidden) > 0.03


def test_an_evasive_target_reacts_to_the_drones():
    ends = []
    for side in (1, -1):
        env = make(None, preset="evasive", n_drones=1, forest=[[-9, -9, 0], [9, 9, 0]])
        env.configure(target_path=[[0, 0]], start_positions=[[side * 0.7, 0]])
        for seed in range(8):
            env.reset(seed=seed)
            [env.step(hold(env)) for _ in range(15)]
            ends.append(side * env.snapshot().target[0])
    assert np.mean(ends) < -0.5


def test_the_tracker_searches_for_a_target_that_it_has_lost():
    far = {"n_trees": 0, "target_path": [[4, 1]], "max_cycles": 200, "n_drones": 3}
    env = make(
        "avoid", target_knowledge="estimated", start_positions=[[0, 0], [1, 0], [0, 1]], **far
    )
    *_, last = episode(env, AggregativeTracker(env), seed=0)
    assert last[4]["drone_0"]["tracking_error"] < 0.2


def test_walkers_roam_round_trunks_and_are_observed():
    env = make("auto", preset="crowd", max_cycles=300)
    paths, sightings = [], 0
    for observations, *_ in episode(env, AggregativeTracker(env), seed=1):
        state, seen = env.unwrapped.snapshot(), observations["drone_2"][54:].reshape(4, 5)
        paths.append(state.walkers[:, :2])
        assert to_bark(paths[-1], state.trees).min() >= 0.25 - 1e-9
        sides = np.linalg.norm(paths[-1] - state.positions[2], axis=1) - 0.25
        near = np.argsort(sides)[: np.sum(sides <= env.config.limits().sensing_range)][:4]
        assert seen[:, 4].sum() == len(near)
        np.testing.assert_allclose(np.hypot(*seen[: len(near), :2].T), sides[near], atol=1e-6)
        np.testing.assert_allclose(seen[: len(near), 2:4], state.walkers[near, 2:4], atol=1e-6)
        sightings += len(near)
    speeds = np.linalg.norm(np.diff(paths, axis=0), axis=2) / 0.1
    assert sightings > 50 and speeds.max() <= 0.5 + 1e-9 and speeds.mean(axis=0).min() > 0.3


def test_touching_a_walker_is_a_collision_with_its_own_cost():
    env = make(
        None, n_trees=0, n_drones=1, n_walkers=1, arena=(6, 6), max_cycles=900, target_speed=0
    )
    env.reset(seed=0)
    while env.agents:
        state = env.snapshot()
        chase = 3 * (state.walkers[0, :2] - state.positions[0]) - 2 * state.velocities[0]
        _, _, terminated, _, infos = env.step({"drone_0": chase.clip(-1, 1)})
    state = env.snapshot()
    assert terminated["drone_0"] and np.hypot(*(state.walkers[0, :2] - state.positions[0])) < 0.36
    assert infos["drone_0"]["cost"] == infos["drone_0"]["cost_walker"] == 1.0


def test_navigation_pays_for_progress_and_succeeds_at_the_goals():
    env = make("auto", preset="navigate")
    assert env.mode == "avoid"
    for step in episode(env, AggregativeTracker(env), seed=0):
        rewards, infos = step[1], step[4]
        state = env.unwrapped.snapshot()
        before, now = np.linalg.norm(state.trace[:, [0, -1]] - state.goals[:, None], axis=2).T
        expected = 0.5 * (before - now) / 0.1 + 1 / (1 + (now / 0.25) ** 2)
        np.testing.assert_allclose(list(rewards.values()), expected, atol=1e-9)
    assert infos["drone_0"]["is_success"] and now.max() < 0.25
    assert np.linalg.norm(env.unwrapped.mission().starts - state.goals, axis=1).min() > 12
    assert pdist(state.goals).min() > 0.32
    assert not fly_mission(env, RandomPolicy(env), seed=0).success


def test_a_collision_penalty_is_taken_from_those_that_collide():
    plain, fined = (make(None, reward={"collision": penalty}) for penalty in (0, 7))
    (*_, before), (*_, after) = (episode(env, RamDronePolicy(env), 0) for env in (plain, fined))
    costs = [info["cost"] for info in after[4].values()]
    assert 0 < sum(costs) < 5
    np.testing.assert_allclose(np.subtract([*before[1].values()], [*after[1].values()]) / 7, costs)


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize(
    "settings",
    [
        {"physics": "crazyflie", "action": "velocity", "infos": "numeric"},
        {"physics": "pybullet", "render_mode": "rgb_array"},
        {"arena": (12, 7), "polygons": LAB["polygons"][2:], "n_drones": 3},
        {"forest": [[x, y + x % 2, 0.1] for x in range(0, 14, 2) for y in range(0, 14, 2)]},
    ],
    ids=["crazyflie", "pybullet", "arena", "own forest"],
)
def test_each_task_flies_in_other_settings(task, settings):
    env = make("auto", preset=task, max_cycles=25, **settings)
    report = fly_mission(env, AggregativeTracker(env), seed=0)
    assert (report.steps, report.collisions) == (25, 0)
    assert "render_mode" not in settings or env.render().shape == (480, 960, 3)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"preset": "winding", "n_trees": 30}, "tree_density"),
        ({"tree_density": 0.2}, "stand = 'natural'"),
        ({"preset": "navigate", "target_speed": 0.5}, "objective = 'track'"),
        ({"preset": "navigate", "mode": "certified"}, "its own goal"),
        ({"preset": "navigate", "goals": [[0, 0]]}, "one row for each drone"),
        ({"objective": "navigate"}, "max_cycles"),
        ({"preset": "evasive", "target_path": [[0, 0], [1, 0]]}, "follows no path"),
        ({"preset": "winding", "tree_density": 9}, "trunks fit"),
        ({"preset": "winding", "tree_density": 4.5, "tree_radii": (0.08, 0.1)}, "No winding route"),
        ({"walker_speed": 1}, "n_walkers"),
        ({"lidar_range": 5}, "lidar_rays"),
        ({"preset": "navigate", "n_drones": 1, "forest": [[0, 0, 1]], "goals": [[0, 0]]}, "reach"),
    ],
)
def test_a_setting_that_cannot_be_honoured_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        make(**({"mode": "auto"} | settings)).reset(seed=0)


@pytest.mark.parametrize("task", ["crowd", "navigate"])
def test_a_flight_is_logged_and_drawn_with_its_walkers_and_goals(task, tmp_path):
    flown = mrope_json("run", "--preset", task, "--max-cycles", 20, "--out", "a", cwd=tmp_path)
    assert (flown["min_walker_clearance"] is None) == (task == "navigate")
    assert (tmp_path / flown["picture"]).exists()
