"""A task of your own: each drone holds its place on a ring that turns around a moving target.

Usage: python formation_task.py [drone-steps]
"""

import sys

import numpy as np
from stable_baselines3 import PPO

from mrope_env.agents.sb3 import SharedPolicyVecEnv
from mrope_env.tasks import Task, terms

RADIUS, TURN_RATE = 0.8, 0.2  # (m), (rad/s)


def to_place(state):
    """Return (worlds, drones, 2): the offset from each drone to its place on the ring."""
    count = state.config.n_drones
    angles = TURN_RATE * state.time[:, None] + 2 * np.pi * np.arange(count) / count
    ring = RADIUS * np.stack([np.cos(angles), np.sin(angles)], axis=2)
    return state.target[:, None] + ring - state.positions


def distance(state):
    """Return (worlds, drones): how far each drone is from its place."""
    return np.linalg.norm(to_place(state), axis=2)


class Formation(Task):
    """The target's path, the forest and the collisions are those of the default task."""

    settings = {"action": "velocity", "max_cycles": 100, "n_trees": 6}  # noqa: RUF012
    mode = "avoid"

    def layout(self, config, rng):
        """Vary the target's speed from episode to episode."""
        return {"target_speed": rng.uniform(0.1, 0.3)}

    def observations(self, config):
        """Mix a function of the state with built-in terms."""
        return [to_place, terms.velocity, terms.obstacles]

    def rewards(self, config):
        """Penalise the distance from the place on the ring, and any collision."""
        return {distance: -1.0, terms.collision: -10.0}

    def success(self, state):
        """Return (worlds,): whether every drone is in its place."""
        return distance(state).max(axis=1) < 0.3


def mean_distance(model, swarm):
    """Fly an episode in each world, and return the mean distance to the places (m)."""
    observations, total = swarm.reset(), 0.0
    for _ in range(100):
        observations, rewards, _, _ = swarm.step(model.predict(observations, deterministic=True)[0])
        total -= rewards.mean() / 100  # with no collision, a reward is minus the distance
    return total


if __name__ == "__main__":
    swarm = SharedPolicyVecEnv(32, task=Formation)
    tuning = {"learning_rate": 2e-3, "n_steps": 16, "batch_size": 640, "n_epochs": 4, "gamma": 0.8}
    model = PPO("MlpPolicy", swarm, policy_kwargs={"log_std_init": -1.0}, seed=0, **tuning)
    before = mean_distance(model, swarm)
    model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 100_000)
    after = mean_distance(model, swarm)
    print(f"off place: {before:.2f} m before, {after:.2f} m after, {swarm.collisions} collisions")
