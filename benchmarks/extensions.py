"""What a user's reward, a lidar and TorchRL cost a batch of 256 worlds, resets included."""

import warnings
from collections.abc import Callable

import numpy as np
import torch

import mrope_env
from benchmarks.common import clock, held_actions, in_turns, micro, print_table, spread
from mrope_env.agents.torchrl import TorchRLEnv

WORLDS, BLOCK = 256, 20
Stepper = Callable[[np.ndarray], object]


def _reward(state: mrope_env.WorldState) -> np.ndarray:
    distances = np.linalg.norm(state.positions - state.target[:, None], axis=2)
    return -np.abs(distances - 0.5) - 0.01 * np.square(state.accelerations).sum(axis=2)


def _native(mode: str, **settings: object) -> Stepper:
    env = mrope_env.vector_env(WORLDS, mode, workers=1, **settings)
    env.reset(seed=0)
    return env.step


def _torchrl(mode: str) -> Stepper:
    """Step as TorchRL's collectors do, with its bookkeeping and its resets."""
    env = TorchRLEnv(WORLDS, mode, seed=0, workers=1)
    held = [env.reset()]

    def step(actions: np.ndarray) -> None:
        held[0].set(("agents", "action"), torch.from_numpy(actions))
        held[0] = env.step_and_maybe_reset(held[0])[1]

    return step


def main() -> None:
    """Time the cases in turns, so that a noisy machine treats all alike."""
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "The seeds")  # every case flies the same missions
    rows = []
    for mode, steps in (("guard", 1600), ("certified", 600)):
        cases = {"native": _native(mode), "TorchRL": _torchrl(mode)}
        if mode == "guard":
            cases["numpy reward"] = _native(mode, reward_fn=_reward)
            cases["32-ray lidar"] = _native(mode, lidar_rays=32)
        clocks = {name: (clock(step, held_actions(WORLDS)), BLOCK) for name, step in cases.items()}
        times = in_turns(clocks, steps // BLOCK)
        means = {name: np.mean(found) for name, found in times.items()}
        for name, mean in means.items():
            figures = *map(micro, spread(times[name])), f"{WORLDS / mean:,.0f}"
            rows.append((f"`{mode}`, {name}", *figures, f"{means['native'] / mean:.0%}"))
    print_table(("batch step", "median", "p99", "world-steps/s", "of native"), rows)
