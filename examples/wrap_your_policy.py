"""Put your own policy behind the filter.

This policy flies every drone straight at the target, and avoids nothing. The script flies one
episode without the filter and one with it, and prints how each ended.
"""

import numpy as np

import mrope_env
from mrope_env.filters import SafetyFilterWrapper


def chase(observations: dict, infos: dict) -> dict:
    """Accelerate each drone towards the target, and match the target's velocity.

    In an observation, entries 0-1 are the drone's velocity, 2-3 are the offset to the target, and
    4-5 are the target's velocity.
    """
    return {
        agent: np.clip(2.0 * seen[2:4] + 2.0 * (seen[4:6] - seen[0:2]), -1.0, 1.0)
        for agent, seen in observations.items()
    }


if __name__ == "__main__":
    for name, env in (
        ("no filter", mrope_env.parallel_env()),
        ("filtered", SafetyFilterWrapper(mrope_env.parallel_env())),
    ):
        observations, infos = env.reset(seed=0)
        steps = 0
        while env.agents:
            observations, _, _, _, infos = env.step(chase(observations, infos))
            steps += 1
        collisions = sum(info["cost"] for info in infos.values())
        success = infos["drone_0"]["is_success"]
        print(f"{name}: {steps} steps, {collisions:.0f} collisions, success {success}")
