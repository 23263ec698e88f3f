"""Train PPO with skrl behind the filter. One agent commands the whole team.

Usage: python skrl_ppo.py [steps of the batch]
"""

import sys

import gymnasium
import torch
from skrl.agents.torch.ppo import PPO, PPO_CFG
from skrl.envs.wrappers.torch import wrap_env
from skrl.memories.torch import RandomMemory
from skrl.trainers.torch import SequentialTrainer
from skrl.utils import set_seed
from skrl.utils.model_instantiators.torch import deterministic_model, gaussian_model

import mrope_env  # noqa: F401 (it registers the ids)

set_seed(0)
batch = gymnasium.make_vec("mrope/Navigate-v0", 64, n_drones=2, action="velocity")
env = wrap_env(batch)
spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
network = [{"name": "net", "input": "OBSERVATIONS", "layers": [64, 64], "activations": "tanh"}]
models = {
    "policy": gaussian_model(**spaces, network=network, output="ACTIONS", initial_log_std=-0.7),
    "value": deterministic_model(**spaces, network=network, output="ONE"),
}
config = PPO_CFG(rollouts=32, learning_epochs=4, mini_batches=4, discount_factor=0.95)
config.experiment.write_interval = config.experiment.checkpoint_interval = 0
memory = RandomMemory(memory_size=config.rollouts, num_envs=env.num_envs)
agent = PPO(models=models, memory=memory, cfg=config, **spaces)


def score():
    """Return the mean return and the collisions of 64 unseen episodes."""
    observations, total, collisions = batch.reset(seed=10_000)[0], 0.0, 0.0
    for _ in range(batch.config.max_cycles):
        with torch.no_grad():
            actions = models["policy"].compute({"observations": torch.from_numpy(observations)})[0]
        observations, rewards, _, _, infos = batch.step(actions.reshape(64, 2, 2).numpy())
        total, collisions = total + rewards.mean(), collisions + infos["cost"].sum()
    return total, collisions


print("untrained: return {:.1f}, {:.0f} collisions".format(*score()))
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 5000
settings = {"timesteps": steps, "headless": True, "disable_progressbar": True}
SequentialTrainer(env=env, agents=agent, cfg=settings).train()
print("PPO: return {:.1f}, {:.0f} collisions".format(*score()))
