"""TorchRL: our batched environment, and its own wrappers around our other forms."""

import copy

import gymnasium
import numpy as np
import pytest
import torch
from torchrl.envs import EnvBase, GymEnv, GymWrapper, PettingZooWrapper, check_env_specs

import mrope_env
from mrope_env.agents.benchmarl import BenchMARLTask
from mrope_env.agents.torchrl import TorchRLEnv
from tests.helpers import ALL_TASKS, TASKS, make

NUMERIC = {"infos": "numeric", "max_cycles": 4}
RICH = {"global_state": True, "proximity_graph": True, "observation_fn": lambda s: s.velocities}


def crosses_ends(env):
    check_env_specs(env)
    steps = env.rollout(10, break_when_any_done=False)
    assert (steps["next", "done"].squeeze(-1).sum(-1) == 2).all()
    return steps


@pytest.mark.parametrize("settings", [*({"preset": task} for task in TASKS), RICH])
def test_specs_hold_and_rollouts_cross_episode_ends(settings):
    steps = crosses_ends(TorchRLEnv(3, max_cycles=4, **settings))
    assert steps["next", "agents", "reward"].shape == (3, 10, 5, 1)
    assert steps["next", "agents", "info", "cost"].shape == (3, 10, 5, 1)
    crosses_ends(PettingZooWrapper(make("auto", **NUMERIC, **settings), return_state=True))


@pytest.mark.parametrize("task", ALL_TASKS)
def test_specs_hold_in_three_dimensions(task):
    settings = {"preset": task, "dimensions": 3, "global_state": True}
    assert crosses_ends(TorchRLEnv(2, max_cycles=4, **settings))["agents", "action"].shape[3] == 3


def test_it_flies_the_native_batch_with_each_drones_rewards_and_costs():
    env, batch = (
        TorchRLEnv(4, None, seed=7),
        mrope_env.vector_env(4, None, autoreset_mode="same_step"),
    )
    torch.manual_seed(0)
    steps = env.rollout(60, break_when_any_done=False)
    observations = batch.reset(seed=7)[0]
    for step in steps.unbind(1):
        np.testing.assert_array_equal(step["agents", "observation"], observations)
        observations, _, terminated, _, infos = batch.step(step["agents", "action"].numpy())
        np.testing.assert_array_equal(step["next", "terminated"][:, 0], terminated)
        for ours, key in ((("reward",), "drone_rewards"), (("info", "cost"), "drone_costs")):
            expected = np.where(
                terminated[:, None], infos.get("final_info", infos)[key], infos[key]
            )
            np.testing.assert_allclose(step["next", "agents", *ours][..., 0], expected, rtol=1e-6)
    assert steps["next", "agents", "info", "cost"].sum() > 4


@pytest.mark.parametrize("settings", [{}, RICH])
def test_our_step_and_reset_is_torchrls_own(settings):
    ours = TorchRLEnv(3, None, seed=0, max_cycles=14, **settings)
    now, theirs = [ours.reset()], copy.deepcopy(ours)
    now.append(now[0].clone())
    torch.manual_seed(0)
    for step in range(40):
        extra = {("own", "note"): torch.rand(3), ("agents", "logits"): torch.rand(3, 5)}
        actions = ours.full_action_spec.rand().apply(lambda action: action.sign()).update(extra)
        got = ours.step_and_maybe_reset(now[0].update(actions.clone()))
        expected = EnvBase.step_and_maybe_reset(theirs, now[1].update(actions.clone()))
        for a, b in zip(got, expected, strict=True):
            assert set(a.keys(True)) == set(b.keys(True))
            assert not [key for key in a.keys(True, True) if (a[key] != b[key]).any()], step
        now = [got[1], expected[1]]


@pytest.mark.parametrize("mode", [None, "certified"])
@pytest.mark.parametrize("mask", [[True, False], [False, False]])
def test_a_world_that_is_masked_waits(mode, mask):
    def last_of_world_1(masked_steps):
        env = TorchRLEnv(2, mode, seed=0, disturbance=0.2, position_noise=0.001)
        now = env.reset()
        for waits in [True] * masked_steps + [False] * 2:
            now["agents", "action"] = torch.full((2, 5, 2), 0.5)
            now.update({"_step": torch.tensor(mask)} if waits else {})
            now = env.step_mdp(env.step(now)).exclude("_step")
        env.close()
        return now["agents", "observation"][1]

    assert (last_of_world_1(3) == last_of_world_1(0)).all()


def test_it_is_copied_tuned_and_filmed():
    env = TorchRLEnv(2, seed=0)
    env.target_speed = 0.5
    start = env.rand_action(env.reset())
    assert start["agents", "observation"][0, 0, 4:6].norm() == pytest.approx(0.5, abs=0.01)
    twin = copy.deepcopy(env)
    assert (env.step(start.clone()) == twin.step(start.clone())).all()
    assert BenchMARLTask.render_callback(None, env, None).shape == (480, 480, 3)


def test_torchrls_gymnasium_wrappers():
    assert crosses_ends(GymEnv("mrope/Swarm-v0", **NUMERIC))["observation"].shape == (10, 270)
    for autoreset in ("disabled", "same_step"):
        batch = gymnasium.make_vec("mrope/Swarm-v0", 2, autoreset_mode=autoreset, **NUMERIC)
        steps = GymWrapper(batch).rollout(10, break_when_any_done=False)
        assert steps["next", "done"].sum() == 4 and steps["next", "observation"].isfinite().all()


@pytest.mark.parametrize("name", ["crowd", "room"])
def test_benchmarl_trains_and_evaluates_with_a_global_state(name, tmp_path):
    from benchmarl.algorithms import MappoConfig
    from benchmarl.experiment import Experiment, ExperimentConfig
    from benchmarl.models import MlpConfig

    config = ExperimentConfig.get_from_yaml()
    config.on_policy_collected_frames_per_batch = config.evaluation_interval = 40
    config.max_n_frames, config.on_policy_minibatch_size = 80, 20
    config.on_policy_n_envs_per_worker, config.on_policy_n_minibatch_iters = 4, 1
    config.evaluation_episodes, config.loggers, config.render = 2, [], False
    config.save_folder = tmp_path
    task = BenchMARLTask(name, {"global_state": True, "max_cycles": 6, "mode": "avoid"})
    network = MlpConfig([8], torch.nn.Linear, torch.nn.Tanh)
    experiment = Experiment(task, MappoConfig.get_from_yaml(), network, seed=0, config=config)
    experiment.run()
    assert 0 < abs(experiment.mean_return) < 6 and list(tmp_path.glob("*/*.json"))
    assert 300 < BenchMARLTask("winding").max_steps(TorchRLEnv(1, preset="winding")) < 700
