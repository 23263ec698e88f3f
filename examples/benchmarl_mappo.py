"""Train MAPPO with BenchMARL behind the filter, and compare it with random actions.

Usage: python benchmarl_mappo.py [steps, summed over the worlds]
"""

import sys
import tempfile

import torch
from benchmarl.algorithms import MappoConfig
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.models import MlpConfig

from mrope_env.agents.benchmarl import BenchMARLTask

task = BenchMARLTask("navigate", {"action": "velocity"})


def score(policy):
    """Return the mean return and the collisions of 32 unseen episodes.

    If ``policy`` is None, the actions are random.
    """
    env = task.get_env_fun(num_envs=32, continuous_actions=True, seed=1234, device="cpu")()
    with torch.no_grad():
        steps = env.rollout(task.max_steps(env), policy)["next", "agents"]
    return steps["reward"].sum(dim=1).mean(), steps["info", "cost"].sum()


config = ExperimentConfig.get_from_yaml()
config.max_n_frames = int(sys.argv[1]) if len(sys.argv) > 1 else 300_000
config.on_policy_n_envs_per_worker = 64
config.on_policy_collected_frames_per_batch = 64 * 32
config.on_policy_minibatch_size, config.on_policy_n_minibatch_iters = 512, 4
config.lr, config.gamma = 1e-3, 0.95
config.evaluation, config.loggers, config.create_json = False, [], False
network = MlpConfig([64, 64], torch.nn.Linear, torch.nn.Tanh)

with tempfile.TemporaryDirectory() as config.save_folder:
    experiment = Experiment(task, MappoConfig.get_from_yaml(), network, seed=0, config=config)
    experiment.run()
for name, policy in (("random", None), ("MAPPO", experiment.policy)):
    print("{}: return {:.1f}, {:.0f} collisions".format(name, *score(policy)))
