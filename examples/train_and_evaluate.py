"""Train a shared policy with stable-baselines3 through the filter, save it, and fly it.

Usage: python train_and_evaluate.py [drone-steps]
"""

import sys

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecMonitor

import mrope_env
from mrope_env.agents import SavedPolicy, save_policy
from mrope_env.agents.sb3 import SharedPolicyVecEnv
from mrope_env.filters import SafetyFilterWrapper

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 500_000
swarm = SharedPolicyVecEnv(16, intervention_penalty=0.05, randomize={"target_speed": (0.1, 0.5)})
model = PPO(
    "MlpPolicy",
    VecMonitor(swarm),
    learning_rate=1e-3,
    n_steps=32,
    batch_size=640,
    n_epochs=4,
    gamma=0.95,
    policy_kwargs={"log_std_init": -1.0},
    seed=1000,
)
model.learn(steps)
save_policy(model, "policy.zip")
swarm.close()
print(f"training: {swarm.collisions} collisions")

# The policy was trained with five drones. It is shared, so it can fly a team of eight.
env = SafetyFilterWrapper(mrope_env.parallel_env(n_drones=8))
policy = SavedPolicy("policy.zip")
observations, infos = env.reset(seed=0)
total = 0.0
while env.agents:
    observations, rewards, _, _, infos = env.step(policy(observations, infos))
    total += sum(rewards.values()) / len(rewards)
collisions = sum(info["cost"] for info in infos.values())
print(f"8 drones, a new forest: return {total:.0f}, {collisions:.0f} collisions")
