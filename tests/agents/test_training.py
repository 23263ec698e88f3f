"""stable-baselines3, saved policies, and the commands that use them."""

import gc
import json
import signal
import subprocess
import sys
import threading
import time
import zipfile

import numpy as np
import psutil
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from benchmarks.rotor_learning import fly_to_goals
from mrope_env import InputError
from mrope_env.agents import SavedPolicy, save_policy
from mrope_env.agents.saved import read_notes
from mrope_env.agents.sb3 import SharedPolicyVecEnv
from tests.helpers import make, mrope, mrope_json


@pytest.mark.parametrize(("mode", "crashes"), [("guard", False), (None, True)])
def test_endings_reach_the_learner(mode, crashes):
    slots, single = (
        VecMonitor(SharedPolicyVecEnv(2, mode, max_cycles=12)),
        make(mode, max_cycles=12),
    )
    slots.seed(3)
    observations, seen = slots.reset(), single.reset(seed=3)[0]
    while single.agents:
        actions = np.clip(10 * observations[:, 14:16], -1, 1)  # at the nearest drone
        actions[5:] = 0.0
        observations, _, dones, infos = slots.step(actions)
        seen, _, terminated, _, told = single.step(dict(zip(single.agents, actions, strict=False)))
    assert terminated["drone_0"] == crashes
    assert dones.tolist() == [True] * 5 + [not crashes] * 5
    for info, last, agent_info in zip(infos, seen.values(), told.values(), strict=False):
        assert info["TimeLimit.truncated"] == (not crashes)
        assert (info["terminal_observation"] == last).all()
        assert all(info[key] == agent_info[key] for key in ("cost", "tracking_error", "is_success"))
        assert "episode" in info
    assert (observations[:5] == np.stack(list(single.reset()[0].values()))).all()
    assert (slots.get_attr("collisions")[0] > 0) == crashes


@pytest.mark.parametrize("physics", ["point_mass", "pybullet"])
def test_workers_spread_the_batch_and_change_nothing(physics):
    results, helpers = [], []
    for workers in (1, 2):
        gc.collect()
        env = SharedPolicyVecEnv(3, workers=workers, physics=physics, n_drones=2, max_cycles=4)
        env.seed(0)
        env.reset()
        results.append([env.step(np.ones((6, 2)))[0] for _ in range(6)])
        helpers.append(threading.active_count() + len(psutil.Process().children()))
        env.close()
    np.testing.assert_array_equal(*results)
    assert helpers[1] > helpers[0]


def test_the_intervention_penalty():
    results = []
    for penalty in (0.0, 0.5):
        env = SharedPolicyVecEnv(1, intervention_penalty=penalty)
        env.seed(0)
        inward = np.clip(10 * env.reset()[:, 2:4], -1, 1)
        results.append([env.step(inward) for _ in range(5)][-1])
    changes = np.array([info["intervention"] for info in results[0][3]])
    assert changes.min() > 0.1
    np.testing.assert_allclose(results[0][1] - results[1][1], 0.5 * changes, rtol=1e-5)


def test_a_saved_policy_carries_its_normalization(tmp_path):
    env = VecNormalize(SharedPolicyVecEnv(2, "guard"))
    model = PPO("MlpPolicy", env, n_steps=32, batch_size=64, seed=0).learn(640)
    save_policy(model, tmp_path / "normalized.zip")
    model.save(tmp_path / "plain.zip")
    observations = make(None).reset(seed=0)[0]
    rows = np.stack(list(observations.values()))
    for name, inputs in (("normalized.zip", env.normalize_obs(rows)), ("plain.zip", rows)):
        actions = np.stack(list(SavedPolicy(tmp_path / name)(observations).values()))
        np.testing.assert_allclose(actions, model.predict(inputs, deterministic=True)[0], atol=1e-6)


def test_a_damaged_or_newer_model_is_refused(tmp_path):
    (tmp_path / "cut.zip").write_bytes(b"PK\x03\x04")
    with pytest.raises(InputError, match="not a whole saved model"):
        SavedPolicy(tmp_path / "cut.zip")
    with zipfile.ZipFile(tmp_path / "new.zip", "w") as archive:
        archive.writestr("mrope.json", '{"version": 4}')
    with pytest.raises(InputError, match="Upgrade"):
        SavedPolicy(tmp_path / "new.zip")


def test_training_is_drawn_and_evaluated_and_not_overwritten(tmp_path):
    options = ("--steps", 1000, "--n-envs", 4, "--out", "run")
    trained = mrope_json("train", *options, cwd=tmp_path)
    assert trained["collisions"] == 0 and (tmp_path / trained["learning_curve"]).exists()
    policies = ("--policy", "run", "--policy", "tracker", "--episodes", 4, "--max-cycles", 30)
    untrained, tracker = mrope_json("evaluate", *policies, cwd=tmp_path)["policies"]
    assert untrained["episode_return_ci"][1] < tracker["episode_return"]
    assert tracker["success_rate_ci"] == pytest.approx([0.5101, 1.0], abs=1e-4)
    assert "--resume" in mrope("train", *options, cwd=tmp_path).stderr


@pytest.mark.long
def test_training_learns_without_a_collision(tmp_path):
    options = ("--steps", 120_000, "--n-envs", 16, "--workers", 1, "--out", "run")
    trained = mrope_json("train", *options, cwd=tmp_path)
    assert trained["collisions"] == 0
    policies = ("--policy", "run", "--policy", "random", "--policy", "tracker")
    learned, random, tracker = mrope_json("evaluate", *policies, "--episodes", 4, cwd=tmp_path)[
        "policies"
    ]
    assert random["episode_return_ci"][1] < learned["episode_return"] < tracker["episode_return"]


@pytest.mark.long
@pytest.mark.parametrize("action", ["motors", "rates"])
def test_training_on_the_rotors_learns_to_arrive_without_a_collision(action, tmp_path):
    task = "--preset", "navigate", "--n-drones", 4, "--set", f"action={action}"
    options = "--steps", 5_000_000, "--workers", 1, "--out", "."
    assert mrope_json("train", *task, *options, cwd=tmp_path)["collisions"] == 0
    arrived, crashes = fly_to_goals(SavedPolicy(tmp_path / "policy.zip"), "avoid", 50, action)
    assert arrived > 0.85 and crashes == 0


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
def test_ctrl_c_keeps_a_checkpoint_that_resumes(algorithm, tmp_path):
    arguments = ["train", "--algo", algorithm, "--n-envs", "4", "--out", "run", "--json"]
    command = [sys.executable, "-m", "mrope_env", *arguments]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as process:
        deadline = time.monotonic() + 200
        while not (tmp_path / "run" / "policy.zip").exists():
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        stopped = json.loads(process.communicate(timeout=100)[0])
    assert process.returncode == 130 and stopped["interrupted"]
    goal = stopped["steps"] + 500
    resumed = mrope_json("train", "--resume", "run", "--steps", goal, cwd=tmp_path)
    assert goal <= resumed["steps"] < goal + 700
    notes = read_notes(tmp_path / "run" / "policy.zip")
    assert (notes["algorithm"], notes["training"]["steps"]) == (algorithm.upper(), resumed["steps"])


def test_a_policy_is_trained_on_the_room_and_refused_in_the_plane(tmp_path):
    options = "--preset", "room", "--set", "max_cycles=20"
    trained = mrope_json(
        "train", *options, "--steps", 600, "--n-envs", 1, "--out", "a", cwd=tmp_path
    )
    flown = mrope_json("run", *options, "--policy", "a", "--no-picture", cwd=tmp_path)
    assert (trained["collisions"], flown["collisions"], flown["steps"]) == (0, 0, 20)
    assert "trained with dimensions = 3" in mrope("run", "--policy", "a", cwd=tmp_path).stderr
