"""Seeds of any integer type, and evaluations and resumed runs that fly new missions."""

import gymnasium
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from torchrl.collectors import Collector

import mrope_env
from mrope_env import InputError
from mrope_env.agents.benchmarl import BenchMARLTask
from mrope_env.agents.sb3 import SharedPolicyVecEnv
from mrope_env.agents.torchrl import TorchRLEnv
from mrope_env.simulation.simulation import Simulation
from tests.helpers import invoke, make, same

FORMS = {
    "parallel": lambda: make("guard"),
    "aec": lambda: mrope_env.env(mode="guard"),
    "team": lambda: gymnasium.make("mrope/Swarm-v0", mode="guard").unwrapped,
    "vector": lambda: mrope_env.vector_env(2, "guard"),
}


@pytest.fixture
def missions(monkeypatch):
    """Collect what tells apart the missions that are flown, for each simulation."""
    flown, step = {}, Simulation.step

    def noted(simulation, *arguments, **keywords):
        found = flown.setdefault(simulation, set())
        found.update(mission.noise_seed for mission in simulation.missions.values())
        return step(simulation, *arguments, **keywords)

    monkeypatch.setattr(Simulation, "step", noted)
    return flown


def all_differ(missions, runs):
    return len(missions) == runs and (
        len(set.union(*missions.values())) == sum(map(len, missions.values()))
    )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", [np.int64, np.uint8, torch.tensor])
def test_any_integer_is_a_seed(form, kind):
    env, found = FORMS[form](), []
    for seed in (kind(255), 255):
        env.reset(seed=seed)
        found.append(env.unwrapped.state())
    assert same(*found) and isinstance(env.unwrapped.np_random, np.random.Generator)
    for wrong in (-1, 0.5, "7"):
        with pytest.raises(InputError, match="whole number"):
            env.reset(seed=wrong)


def test_two_open_batches_that_share_missions_are_pointed_out():
    training, evaluation = (mrope_env.vector_env(4, "guard", n_trees=5) for _ in range(2))
    training.reset(seed=0)
    with pytest.warns(UserWarning, match="a seed of 4 or more"):
        assert same(evaluation.reset(seed=1)[0][0], training.state()[1].reshape(5, -1))


def test_benchmarl_evaluates_and_resumes_on_new_missions(missions, tmp_path):
    from benchmarl.algorithms import IppoConfig
    from benchmarl.experiment import Experiment, ExperimentConfig
    from benchmarl.models import MlpConfig

    def run(**changes):
        config = ExperimentConfig.get_from_yaml()
        config.on_policy_n_envs_per_worker = config.evaluation_episodes = 4
        config.evaluation_interval = config.on_policy_collected_frames_per_batch = 20
        config.on_policy_minibatch_size, config.on_policy_n_minibatch_iters = 20, 1
        config.render, config.loggers, config.checkpoint_at_end = False, [], True
        vars(config).update(changes)
        task = BenchMARLTask("default", {"max_cycles": 5, "mode": "guard"})
        network = MlpConfig([8], torch.nn.Linear, torch.nn.Tanh)
        Experiment(task, IppoConfig.get_from_yaml(), network, seed=0, config=config).run()

    run(max_n_frames=20, save_folder=str(tmp_path))
    assert all_differ(missions, 2)
    run(max_n_frames=40, restore_file=str(next(tmp_path.rglob("*.pt"))), evaluation=False)
    assert all_differ(missions, 3)


def test_a_stable_baselines3_model_that_is_loaded_gets_new_missions(missions, tmp_path):
    first, second = (SharedPolicyVecEnv(2, "guard", max_cycles=4) for _ in range(2))
    PPO("MlpPolicy", first, n_steps=8, batch_size=80, seed=0).learn(80).save(tmp_path / "a.zip")
    first.close()
    PPO.load(tmp_path / "a.zip", second).learn(80, reset_num_timesteps=False)
    assert all_differ(missions, 2)


def test_the_train_command_resumes_on_new_missions(missions, tmp_path):
    options = "--n-envs", 2, "--mode", "guard", "--set", "max_cycles=4"
    invoke("train", "--steps", 100, *options, "--out", tmp_path)
    invoke("train", "--resume", tmp_path, "--steps", 1000)
    assert all_differ(missions, 2)


def test_a_torchrl_collector_that_resumes_says_what_it_repeats(missions):
    def collector():
        return Collector(TorchRLEnv(2, "guard", seed=0, max_cycles=2), frames_per_batch=12)

    first = collector()
    next(iter(first))
    saved = first.state_dict()
    first.shutdown()
    second = collector()
    second.load_state_dict(saved, strict=False)
    with pytest.warns(UserWarning, match="each world repeats its first mission"):
        next(iter(second))
    before, after = missions.values()
    assert len(before) == len(after) == 6 and len(before & after) == 2
