"""``python -m tests.kernels environments`` or ``arrays`` fills half of the compile cache."""

import sys

import numpy as np

import mrope_env
from mrope_env.agents import AggregativeTracker
from mrope_env.filters import SafetyFilter, SafetyFilterWrapper
from tests.helpers import LAB, episode, make


def environments():
    for mode, settings in (("certified", {"target_knowledge": "estimated"}), ("paper", LAB)):
        env = SafetyFilterWrapper(make(None, max_cycles=1, **settings), mode, "fast", "consensus")
        list(episode(env, AggregativeTracker(env), seed=0))
    more = {"max_cycles": 1, "lidar_rays": 1, "action": "velocity", "position_noise": 0.001}
    for preset in ("evasive", "crowd", "navigate", "lab"):
        env = make(None, preset=preset, reward={"collision": 1}, **more)
        list(episode(env, AggregativeTracker(env), seed=0))


def arrays():
    for mode in ("guard", "avoid"):
        batch = mrope_env.vector_env(256, mode)
        batch.reset(seed=0)
        batch.step(batch.action_space.sample())
    for axes in (2, 3):
        safety, p = SafetyFilter(mode="avoid", give_way=axes == 2), np.zeros((2, axes))
        safety.reset(p, p, recover=True)
        for _ in range(2):
            safety.step(p, p, p, movers=[[9, 9, 0, 0, 0]], stale=[True, True])


if __name__ == "__main__":
    {"environments": environments, "arrays": arrays}[sys.argv[1]]()
