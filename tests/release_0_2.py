"""What release 717dcd9 flies, and what it pickles.

Run as a script on that release, this wrote ``fixtures/717dcd9``. Do not renew those files.
"""

import gzip
import pickle
from pathlib import Path

import gymnasium
import numpy as np

import mrope_env
from mrope_env.agents import AggregativeTracker
from mrope_env.filters import SafetyFilterWrapper

FOLDER = Path(__file__).parent / "fixtures" / "717dcd9"
NOISY = {"disturbance": 0.2, "position_noise": 0.002, "velocity_noise": 0.01}
SCENARIOS = {
    **{task: {"preset": task} for task in ("winding", "evasive", "crowd", "navigate")},
    "noisy": {"action": "velocity", "lidar_rays": 5, "target_knowledge": "estimated", **NOISY},
    "crazyflie": {"preset": "lab", "reward": {"collision": 2.0}},
}
FORMS = ("parallel", "aec", "team", "vector", "sb3", "torchrl")


def missions(name):
    """Return the trees, some observations and all rewards of two episodes under ``guard``."""
    env = SafetyFilterWrapper(mrope_env.parallel_env(max_cycles=60, **SCENARIOS[name]), "guard")
    rng, found = np.random.default_rng(0), []
    for seed in (5, None):
        observations, step = env.reset(seed=seed)[0], 0
        found.append(env.unwrapped.snapshot().trees.ravel())
        while env.agents:
            if step % 10 == 0:
                found += observations.values()
                whims = dict(zip(env.agents, rng.uniform(-1, 1, (len(env.agents), 2)), strict=True))
            actions = {a: o[2:4] - o[0:2] + whims[a] for a, o in observations.items()}
            observations, rewards, *_ = env.step(actions)
            found.append([*rewards.values()])
            step += 1
    return np.concatenate(found)


def build(form):
    """Return an environment of two drones that has been reset, and what else it needs to fly."""
    settings = {"n_drones": 2, "n_trees": 4, "max_cycles": 5, "reward": {"sight": 0.5}}
    if form == "parallel":
        env = SafetyFilterWrapper(mrope_env.parallel_env(**settings, **NOISY))
        env.reset(seed=1)
        return env, AggregativeTracker(env)
    if form == "sb3":
        from mrope_env.agents.sb3 import SharedPolicyVecEnv

        env = SharedPolicyVecEnv(2, "guard", **settings)
        env.seed(1)
        return env, env.reset()
    if form == "torchrl":
        from mrope_env.agents.torchrl import TorchRLEnv

        env = TorchRLEnv(2, "guard", seed=1, **settings)
        return env, env.reset()
    env = {
        "aec": lambda: mrope_env.env(mode="guard", **settings),
        "team": lambda: gymnasium.make("mrope/Swarm-v0", mode="guard", **settings),
        "vector": lambda: mrope_env.vector_env(2, "guard", physics="crazyflie", **settings),
    }[form]()
    env.reset(seed=1)
    return env, None


def step(form, env, helper):
    """Fly on by a step, or start the next episode. Returns the observations."""
    if form == "parallel":
        return [*(env.step(helper()) if env.agents else env.reset())[0].values()]
    if form == "aec":
        env.step(np.float32([0.5, 0.2])) if not env.last()[3] else env.reset()
        return env.last()[0]
    if form == "torchrl":
        helper["agents", "action"] = 0.5 + env.full_action_spec.zero()["agents", "action"]
        return env.step_and_maybe_reset(helper.clone())[1]["agents", "observation"].numpy()
    result = env.step(np.full((4, 2) if form == "sb3" else env.action_space.shape, 0.5))
    return env.reset()[0] if form == "team" and result[3] else result[0]


if __name__ == "__main__":
    FOLDER.mkdir()
    arrays = {name: missions(name) for name in SCENARIOS}
    for form in FORMS:
        flying = build(form)
        for _ in range(3):
            step(form, *flying)
        (FOLDER / f"{form}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(flying)))
        arrays[form] = np.array([step(form, *flying) for _ in range(12)])
    np.savez_compressed(FOLDER / "flights.npz", **arrays)
