"""Put your own policy behind the filter. This one flies every drone straight at the target."""

import numpy as np

import mrope_env
from mrope_env.filters import SafetyFilterWrapper


def chase(observations: dict, infos: dict) -> dict:
    """Steer by entries 0-1 (own velocity), 2-3 (offset to the target) and 4-5 (its velocity)."""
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
