"""No collision under any policy, through the wrapper. benchmarks/safety.py flies far more."""

import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from pettingzoo.utils.wrappers import BaseParallelWrapper

import mrope_env
from benchmarks.referee import least_distances
from mrope_env import InputError
from mrope_env.agents import RamDronePolicy, RamTreePolicy, RandomPolicy
from mrope_env.filters import SafetyFilterWrapper, UnsafeStartError
from tests.helpers import PHYSICS, brief_and_long, episode, hold, make

STRESS = [RandomPolicy, RamDronePolicy, RamTreePolicy]


def closest_approaches(env, policy, seed):
    states = [env.unwrapped.snapshot() for _ in episode(env, policy(env), seed)]
    return np.min([least_distances(state.trace, state.trees) for state in states], axis=0)


@pytest.mark.parametrize("policy", STRESS)
@pytest.mark.parametrize("mode", ["certified", "avoid", "guard"])
@pytest.mark.parametrize(
    ("physics", "n_drones"), [("point_mass", 2), ("point_mass", 16), ("pybullet", 5)]
)
@brief_and_long("steps", 50, 200)
def test_stress_policies_never_collide(policy, mode, physics, n_drones, steps):
    env = make(mode, physics=physics, n_drones=n_drones, max_cycles=steps)
    apart, to_bark = closest_approaches(env, policy, seed=n_drones)
    margin = 0.05 if physics == "pybullet" else 1e-3  # a chord cuts a parabola by under 1 mm
    assert apart >= 0.32 - 2 * margin
    assert to_bark >= 0.17 - margin


@pytest.mark.parametrize("policy", STRESS)
@pytest.mark.parametrize("physics", PHYSICS)
def test_the_same_policies_collide_with_no_filter(policy, physics):
    apart, to_bark = closest_approaches(make(None, physics=physics, n_drones=8), policy, seed=0)
    assert apart < 0.2 or to_bark < 0.1


@pytest.mark.parametrize("physics", PHYSICS)
def test_gusts_within_the_margin_are_safe(physics):
    env = make("guard", physics=physics, disturbance=0.5, max_cycles=150)
    apart, _ = closest_approaches(env, RamDronePolicy, seed=0)
    assert 0.22 <= apart < 0.319


def test_gusts_past_the_margin_brake_the_team_and_say_so():
    with pytest.warns(UserWarning, match="0.05 m is less than"):
        env = make(disturbance=3.0, tracking_margin=0.05, max_cycles=60)
    for *_, infos in episode(env, RandomPolicy(env), seed=0):
        if infos["drone_0"]["filter_status"] == "tracking_margin":
            break
    assert {info["filter_status"] for info in infos.values()} == {"tracking_margin"}


@pytest.mark.parametrize("mode", ["certified", "guard", "paper", None])
@pytest.mark.parametrize(
    ("action", "status"),
    [
        ([np.nan, 0.0], "invalid_action"),
        ([np.inf, -np.inf], "invalid_action"),
        ([1.7e308, 0.0], "clipped_action"),
        ([-3.0, 0.2], "clipped_action"),
    ],
)
def test_wild_actions_are_survived_and_reported(mode, action, status):
    env = make(mode)
    env.reset(seed=0)
    env.step(hold(env, (0.3, 0.0)))
    before = env.unwrapped.snapshot().velocities
    observations, *_, infos = env.step(hold(env) | {"drone_1": np.array(action)})
    after = env.unwrapped.snapshot().velocities
    assert all(np.isfinite(seen).all() for seen in observations.values())
    assert np.abs(after - before).max() <= 0.15 + 1e-12
    if status == "invalid_action":
        assert 0 < after[1, 0] < before[1, 0]
    if mode is None:
        assert [info["invalid_action"] for info in infos.values()] == [False, True] + [False] * 3
    else:
        assert status in infos["drone_1"]["filter_status"]
        assert "action" not in infos["drone_0"]["filter_status"]


@pytest.mark.parametrize("mode", ["certified", None])
def test_malformed_actions_are_clear_errors_that_change_nothing(mode):
    env = make(mode)
    with pytest.raises(ResetNeeded):
        env.step({})
    env.reset(seed=0)
    good = hold(env)
    for actions, message in (
        ({k: v for k, v in good.items() if k != "drone_3"}, "No action for drone_3"),
        (good | {"drone_2": np.zeros(3)}, r"drone_2 must have shape \(2,\)"),
        (good | {"drone_2": 0.5}, r"drone_2 must have shape \(2,\)"),
        (good | {"drone_2": "up"}, "drone_2"),
        (good | {"drone_9": np.zeros(2)}, "no agent 'drone_9'"),
        (np.zeros((5, 2)), "must be a dict"),
    ):
        with pytest.raises(InputError, match=message):
            env.step(actions)
    assert env.unwrapped.snapshot().time == 0.0


def test_an_infeasible_filter_brakes_and_says_so():
    env = make(
        "paper", n_drones=1, n_trees=0, target_path=[[0, 0], [9, 0]], start_positions=[[4, 0]]
    )
    env.reset(seed=0)
    info = env.step(hold(env, (1.0, 1.0)))[4]["drone_0"]
    assert info["filter_status"] == "infeasible"
    assert info["applied_action"].tolist() == [0.0, 0.0]
    assert info["intervention"] == pytest.approx(np.sqrt(2))


@pytest.mark.parametrize("mode", ["certified", "guard"])
def test_braking_for_a_tree_respects_limits_and_does_not_chatter(mode):
    layout = {"forest": [[1.5, 0, 0.15]], "target_path": [[0.9, 0]], "start_positions": [[0, 0]]}
    env = make(mode, n_drones=1, max_cycles=80, **layout)
    env.reset(seed=0)
    infos = [env.step(hold(env, (1.0, 0.0)))[4]["drone_0"] for _ in range(80)]
    applied = np.array([info["applied_action"][0] for info in infos])
    assert {info["filter_status"] for info in infos} == {"ok"}
    assert np.abs(applied).max() <= 1.0
    assert np.abs(np.diff(applied)).sum() < 4.0  # down to braking once, and back up to zero
    assert env.unwrapped.snapshot().positions[0, 0] == pytest.approx(1.18, abs=0.01)


def test_an_unsafe_start_is_refused_at_reset():
    env = make(n_drones=2, start_positions=[[9, 9], [9.25, 9]])
    with pytest.raises(UnsafeStartError, match="drone_0, drone_1"):
        env.reset(seed=0)
    with pytest.raises(ResetNeeded):
        env.step(hold(env))


def test_a_wrapper_that_changes_actions_inside_the_filter_is_refused():
    class Doubling(BaseParallelWrapper):
        def step(self, actions):
            return self.env.step({agent: 2 * action for agent, action in actions.items()})

    env = SafetyFilterWrapper(Doubling(mrope_env.parallel_env()))
    env.reset(seed=0)
    with pytest.raises(InputError, match="Move it outside"):
        env.step(hold(env, (0.1, 0.0)))
