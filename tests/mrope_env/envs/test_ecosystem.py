"""What other libraries expect of an environment, tried with those libraries."""

import numbers

import gymnasium
import numpy as np
import pytest
from gymnasium.wrappers import vector as vector_wrappers

import mrope_env
from mrope_env import InputError
from mrope_env.agents import RamDronePolicy
from mrope_env.agents.sb3 import SharedPolicyVecEnv
from tests.helpers import episode, make

SWARM = "mrope/Swarm-v0"
NUMERIC = {"infos": "numeric", "max_cycles": 4}


def layout(infos):
    """Return the keys and the kinds of value, and check that each is a number."""
    if isinstance(infos, dict):
        return {key: layout(value) for key, value in infos.items() if key[0] != "_"}
    assert isinstance(infos, numbers.Number | np.ndarray)
    assert np.issubdtype(np.asarray(infos).dtype, np.number)
    return type(infos), np.shape(infos), np.asarray(infos).dtype


def test_numeric_infos_have_the_same_numbers_at_every_step_in_every_form():
    settings = NUMERIC | {"preset": "crowd", "proximity_graph": True}
    env = make("guard", **settings)
    steps = [step[4] for step in episode(env, RamDronePolicy(env), seed=0)]
    assert [infos["drone_0"]["is_success"] for infos in steps] == [0, 0, 0, 1]
    assert all(layout(infos) == layout(env.reset()[1]) for infos in steps)
    for env in (
        gymnasium.make(SWARM, **settings),
        gymnasium.make_vec(SWARM, 2, **settings),
        gymnasium.make_vec(SWARM, 2, autoreset_mode="same_step", **settings),
    ):
        first = env.reset(seed=0)[1]
        for _ in range(4):
            infos = env.step(env.action_space.sample())[4]
            assert layout(infos) == layout(first) and infos.keys() == first.keys()


def test_minari_records_the_infos(tmp_path, monkeypatch):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = minari.DataCollector(gymnasium.make(SWARM, **NUMERIC), record_infos=True)
    for seed in range(2):
        env.reset(seed=seed)
        [env.step(env.action_space.sample()) for _ in range(4)]
    with pytest.warns(UserWarning):
        first, _ = env.create_dataset("mrope/test-v0").iterate_episodes()
    assert first.infos["is_success"].tolist() == [0, 0, 0, 0, 1]


@pytest.mark.parametrize("autoreset", ["next_step", "same_step"])
def test_numpy_to_torch(autoreset):
    import torch

    batch = gymnasium.make_vec(SWARM, 2, autoreset_mode=autoreset, **NUMERIC)
    env = vector_wrappers.NumpyToTorch(batch)
    env.reset(seed=0)
    for _ in range(6):
        infos = env.step(torch.full((2, 5, 2), 2.0))[4]
    assert infos["filter_status"].tolist() == [[1] * 5] * 2


def test_supersuit_sees_the_cost_of_an_episode():
    import supersuit

    env = supersuit.pettingzoo_env_to_vec_env_v1(make(None))
    env = supersuit.concat_vec_envs_v1(env, 2, base_class="gymnasium")
    observations, crashes, costs = env.reset(seed=0)[0], 0, 0.0
    for _ in range(60):
        observations, _, terminated, _, infos = env.step(np.clip(9 * observations[:, 14:16], -1, 1))
        crashes += terminated.sum() // 5
        costs += sum(info.get("episode_cost", 0.0) for info in infos)
    assert costs >= 2 * crashes > 10


def test_the_last_step_has_the_cost_of_the_episode_in_the_other_forms():
    team, slots = gymnasium.make(SWARM, mode=None), SharedPolicyVecEnv(1, None)
    batch = mrope_env.vector_env(1, None)
    slots.seed(0), batch.reset(seed=0), team.reset(seed=0)
    observations, ended = slots.reset(), False
    while not ended:
        actions = np.clip(9 * observations[:, 14:16], -1, 1)
        observations, _, _, infos = slots.step(actions)
        (_, _, ended, _, info), told = team.step(actions), batch.step(actions[None])[4]
        assert ended == ("episode_cost" in info) == ("episode_cost" in told)
    assert info["episode_cost"] == told["episode_cost"] == sum(i["episode_cost"] for i in infos) > 0


def test_tianshou_collects_with_flat_actions(monkeypatch):
    monkeypatch.setattr("numba.config.DISABLE_JIT", 1)  # it would compile its buffers for 10 s
    import torch
    from tianshou.algorithm.modelfree.reinforce import ProbabilisticActorPolicy
    from tianshou.data import Collector, VectorReplayBuffer
    from tianshou.env import DummyVectorEnv
    from tianshou.utils.net.common import Net
    from tianshou.utils.net.continuous import ContinuousActorProbabilistic

    envs = DummyVectorEnv([lambda: gymnasium.make(SWARM, flat_actions=True, **NUMERIC)] * 2)
    net = Net(state_shape=envs.observation_space[0].shape, hidden_sizes=[8])
    policy = ProbabilisticActorPolicy(
        actor=ContinuousActorProbabilistic(preprocess_net=net, action_shape=(10,), unbounded=True),
        dist_fn=lambda out: torch.distributions.Independent(torch.distributions.Normal(*out), 1),
        action_space=envs.action_space[0],
    )
    collector = Collector(policy, envs, VectorReplayBuffer(40, 2))
    assert collector.collect(n_episode=4, reset_before_collect=True).lens.tolist() == [4] * 4
    assert gymnasium.make_vec(SWARM, 3, flat_actions=True).action_space.shape == (3, 10)


def test_a_batch_answers_as_gymnasiums_own_does():
    from skrl.envs.wrappers.torch import wrap_env

    settings = {"max_episode_steps": 3, "render_mode": "rgb_array", "disable_env_checker": True}
    ours, theirs = (gymnasium.make_vec(SWARM, 2, kind, **settings) for kind in (None, "sync"))
    for env in (ours, theirs):
        env.reset(seed=0)
        env.set_attr("target_speed", [0.5, 0.5])
        assert [env.step(np.zeros((2, 5, 2)))[3].all() for _ in range(3)] == [False, False, True]
        env.step(np.zeros((2, 5, 2)))
        assert np.hypot(*env.step(np.zeros((2, 5, 2)))[0][1, 4:6]) == pytest.approx(0.5, abs=0.01)
    for name in ("target_speed", "render_mode", "action_space", "state"):
        np.testing.assert_equal(ours.get_attr(name), theirs.get_attr(name))
    assert ours.autoreset_mode is theirs.autoreset_mode
    np.testing.assert_equal(wrap_env(ours).render(), theirs.render())
    with pytest.raises(InputError, match="they share"):
        ours.set_attr("target_speed", [0.2, 0.4])
    assert gymnasium.make_vec("mrope/Evasive-v0", 1, max_episode_steps=999).max_cycles == 300


def test_video_wrappers_film_batches(tmp_path):
    from stable_baselines3.common.vec_env import VecVideoRecorder

    batch = mrope_env.vector_env(2, "guard", workers=2, render_mode="rgb_array", max_cycles=2)
    slots = SharedPolicyVecEnv(2, "guard", render_mode="rgb_array")
    for env, shape in (
        (vector_wrappers.RecordVideo(batch, str(tmp_path / "a"), video_length=2), (2, 5, 2)),
        (VecVideoRecorder(slots, str(tmp_path / "b"), lambda step: step == 0, 2), (10, 2)),
    ):
        env.reset()
        [env.step(np.zeros(shape)) for _ in range(3)]
        assert np.shape(env.render()) in ((2, 480, 480, 3), (960, 480, 3))
        env.close()
    assert {path.parent.name for path in tmp_path.glob("*/*.mp4")} == {"a", "b"}
    with pytest.raises(InputError, match="HumanRendering"):
        SharedPolicyVecEnv(1, render_mode="human")


def test_a_curriculum_moves_or_is_refused():
    slots = SharedPolicyVecEnv(2, max_cycles=2, randomize={"target_speed": (0.1, 0.2)}, workers=2)
    slots.reset()
    slots.set_attr("target_speed", 0.6)
    slots.env_method("set_wrapper_attr", "n_trees", 9)
    observations = [slots.step(np.zeros((10, 2)))[0] for _ in range(2)]
    before, after = np.linalg.norm(np.array(observations)[..., 4:6], axis=2)
    assert before.max() <= 0.2 and after == pytest.approx(0.6, abs=0.01)
    assert slots.get_attr("target_speed") == [0.6] * 10
    assert len(slots.env_method("snapshot")[-1].trees) == 9
    for name, value, cause in (
        ("n_drones", 3, "fixed when"),
        ("max_speed", 2.0, "fixed when"),
        ("randomize", {"disturbance": (0, 1)}, "widest ranges"),
        ("target_sped", 0.3, "Did you mean 'target_speed'"),
        ("target_speed", 5.0, "faster than"),
        ("intervention_penalty", -1, "0 or more"),
    ):
        with pytest.raises(InputError, match=cause):
            slots.set_attr(name, value)
    assert slots.step(np.zeros((10, 2)))[0].shape == (10, 54) and slots.target_speed == 0.6


def test_a_setting_is_honoured_through_the_pettingzoo_forms_too():
    for env in (make("guard"), make(None), mrope_env.env(mode="guard")):
        env.target_speed, env.max_cycles = 0.7, 5
        env.reset(seed=0)
        assert (env.unwrapped.mission().target_speed, env.max_cycles) == (0.7, 5)
        with pytest.raises(InputError, match="fixed when"):
            env.dt = 0.05
