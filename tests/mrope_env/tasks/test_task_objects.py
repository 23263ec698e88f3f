"""Tasks as objects, composed of terms."""

import copy
import warnings

import gymnasium
import numpy as np
import pytest

import mrope_env
from examples.formation_task import Formation
from mrope_env import InputError
from mrope_env.agents.sb3 import SharedPolicyVecEnv
from mrope_env.agents.torchrl import TorchRLEnv
from mrope_env.config import make_config
from mrope_env.experiments.trial import base_settings
from mrope_env.tasks import Navigate, Task, terms
from tests.helpers import hold, make, mrope_json, same


def task_with(base=Task, **members):
    return type("Mine", (base,), members)


def test_one_task_is_the_same_in_every_form():
    own = {"task": Formation, "max_cycles": 6}
    single, team = make("auto", **own), gymnasium.make("mrope/Swarm-v0", **own)
    batch, slots = mrope_env.vector_env(2, workers=2, **own), SharedPolicyVecEnv(2, **own)
    tensors, actions = TorchRLEnv(2, seed=4, **own), np.full((2, 5, 2), 0.3, dtype=np.float32)
    slots.seed(4), slots.reset(), batch.reset(seed=4), single.reset(seed=5), team.reset(seed=5)
    now, twin = tensors.reset(), copy.deepcopy(single)
    assert single.mode == "avoid" and single.config.action == "velocity"
    for step in range(1, 6):
        seen, paid, *_ = result = single.step(hold(single, (0.3, 0.3)))
        seen, paid, state = (
            np.stack([*seen.values()]),
            [*paid.values()],
            single.unwrapped.snapshot(),
        )
        turns = 0.02 * step + 2 * np.pi * np.arange(5) / 5
        way = state.target + 0.8 * np.c_[np.cos(turns), np.sin(turns)] - state.positions
        np.testing.assert_allclose(seen[:, :4], np.c_[way, state.velocities], atol=1e-6)
        np.testing.assert_allclose(paid, -np.linalg.norm(way, axis=1))
        now = tensors.step_mdp(tensors.step(now.set(("agents", "action"), actions)))
        assert same(now["agents", "observation"][1], seen) and seen.shape == (5, 20)
        assert same(batch.step(actions)[0][1], seen) and same(
            team.step(actions[1])[0], seen.ravel()
        )
        assert same(slots.step(actions.reshape(10, 2))[0][5:], seen)
        assert same(twin.step(hold(twin, (0.3, 0.3))), result)


def test_built_in_terms_are_the_parts_of_the_built_in_task():
    mine = task_with(
        observations=lambda self, config: [terms.walls, terms.velocity],
        rewards=lambda self, config: {terms.sight: 2.0, terms.centroid: 0.5},
    )
    weights = {"sight": 2.0, "centroid": 0.5, "standoff": 0.0, "spread": 0.0}
    envs = make("guard", task=mine, arena=(9, 4)), make("guard", reward=weights, arena=(9, 4))
    [env.reset(seed=0) for env in envs]
    (ours, paid, *_), (whole, expected, *_) = (env.step(hold(env, (1, 0))) for env in envs)
    assert same(ours["drone_2"], whole["drone_2"][[50, 51, 52, 53, 0, 1]])
    assert paid == pytest.approx(expected)


def test_a_task_adds_its_settings_to_those_of_its_bases():
    base = task_with(Navigate, settings={"n_drones": 2, "reward": {"arrival": 2.0}})
    mine = task_with(base, settings={"n_drones": 3, "reward": {"progress": 0.1}})
    config = make(None, task=mine).config
    assert (config.objective, config.max_cycles, config.n_drones) == ("navigate", 250, 3)
    assert (config.reward.arrival, config.reward.progress) == (2.0, 0.1)


@pytest.mark.parametrize("read", [lambda path, given: make_config(path, **given), base_settings])
@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"task": "mrope_env.tasks:Navigate"}, "The task that .*': max_cycles. To keep"),
        ({"preset": "lab", "n_drones": 2}, "The preset that .*': arena. To keep"),
        ({"preset": "evasive"}, "': max_cycles, reward.sight. To keep"),
        ({"task": "mrope_env.tasks:Navigate", "max_cycles": 150}, None),
        ({"preset": "winding", "forest": np.ones((1, 3)), "reward": {"sight": 0.2}}, None),
        ({}, None),
    ],
)
def test_a_preset_or_task_never_replaces_a_files_value_in_silence(read, given, said, tmp_path):
    (path := tmp_path / "hall.toml").write_text(
        "max_cycles = 150\nn_drones = 3\narena = [8, 6]\nforest = [[1, 1, 0.2]]\nreward.sight = 0.3"
    )
    expected = pytest.warns(match=said) if said else warnings.catch_warnings(action="error")
    with expected:
        read(path, given)


def test_a_deeply_nested_scenario_gets_an_ordinary_error(tmp_path):
    (path := tmp_path / "deep.toml").write_text("a." * 3000 + "a = 1")
    with pytest.raises(InputError, match="Unknown setting 'a'"):
        make_config(path, preset="lab")


def test_a_flight_to_goals_asks_for_its_time_limit():
    with pytest.raises(InputError, match="flight to goals needs a time limit"):
        make(None, objective="navigate").reset(seed=0)


def test_a_task_moves_its_goals_and_judges_its_success():
    mine = task_with(
        Navigate,
        move=lambda self, state: state.goals + np.array([0.1, 0.0]),
        success=lambda self, state: state.time > 0.25,
    )
    for steps, succeeds in ((2, False), (3, True)):
        env = make("auto", task=mine, max_cycles=steps)
        env.reset(seed=0)
        goals = env.unwrapped.snapshot().goals
        *_, last = [env.step(hold(env)) for _ in range(steps)]
        np.testing.assert_allclose(env.unwrapped.snapshot().goals - goals, [[0.1 * steps, 0]] * 5)
        np.testing.assert_allclose(last[0]["drone_0"][4:6], [1.0, 0.0], atol=1e-5)
        assert last[4]["drone_0"]["is_success"] == succeeds


@pytest.mark.parametrize(
    ("task", "cause"),
    [
        (3, "must be a mrope_env.tasks.Task"),
        (task_with(observations=lambda *_: []), "observation is empty"),
        (task_with(observations=lambda *_: [terms.sight]), "no term of an observation"),
        (task_with(rewards=lambda *_: {terms.walls: 1}), "no term of a reward"),
        (task_with(rewards=lambda *_: {terms.sight: np.nan}), "not finite"),
        (task_with(rewards=lambda *_: {(lambda s: s.positions): 1}), "must return shape"),
        (task_with(layout=lambda *_: {"n_drones": 2}), "layout: n_drones is fixed"),
        (task_with(move=lambda self, state: state.positions), r"move must return shape \(1, 2\)"),
        (task_with(settings={"objective": "navigate", "max_cycles": 9}), "built on Navigate"),
    ],
)
def test_a_faulty_task_is_named(task, cause):
    with pytest.raises(InputError, match=cause):
        env = make(None, task=task)
        env.reset(seed=0)
        env.step(hold(env))


def test_a_command_takes_a_task_by_name(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from mrope_env.tasks import Task\n"
        "class Paid(Task):\n"
        "    settings = {'max_cycles': 4}\n"
        "    def rewards(self, config): return {(lambda state: 0 * state.time + 1): 2}\n"
    )
    report = mrope_json("run", "--set", "task=mine:Paid", "--out", "a", cwd=tmp_path)
    assert report["episode_return"] == 8 and mrope_json("replay", "a", cwd=tmp_path)["steps"] == 4
