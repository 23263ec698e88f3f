"""Three functions make a new task: the drones surround a circling target, and have a lidar."""

import numpy as np

import mrope_env


def scenario(rng):
    """Return the settings of one episode: a circular path and a speed for the target."""
    angles = rng.uniform(0, 2 * np.pi) + np.linspace(0, 2 * np.pi, 24)
    circle = rng.uniform(2, 3) * np.column_stack([np.cos(angles), np.sin(angles)])
    return {"target_path": circle, "target_speed": rng.uniform(0.2, 0.5)}


def reward(state):
    """Return rewards (worlds, drones) for staying 1 m from the target, and for flying gently."""
    distances = np.linalg.norm(state.true_positions - state.target[:, None], axis=2)
    return -np.abs(distances - 1.0) - 0.01 * np.square(state.accelerations).sum(axis=2)


def observation(state):
    """Return (worlds, drones, size): the offset to the target, the velocity, and the lidar."""
    lidar = state.observations[..., -state.config.lidar_rays :]
    return np.concatenate([state.goals - state.positions, state.velocities, lidar], axis=2)


functions = {"scenario_fn": scenario, "reward_fn": reward, "observation_fn": observation}
settings = {"stand": "natural", "lidar_rays": 32, "action": "velocity"}
envs = mrope_env.vector_env(16, mode="avoid", **settings, **functions)
observations, infos = envs.reset(seed=0)
collisions = 0
for _ in range(200):
    # A simple policy: fly to the nearest point that is 1 m from the target.
    offsets = observations[..., :2]
    actions = 2 * offsets * (1 - 1 / np.linalg.norm(offsets, axis=2, keepdims=True))
    observations, rewards, terminated, truncated, infos = envs.step(actions.clip(-1, 1))
    collisions += infos["cost"].sum()
print(
    f"observations {observations.shape}, {collisions:.0f} collisions, reward {rewards.mean():.2f}"
)
