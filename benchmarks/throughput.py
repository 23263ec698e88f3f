"""256 worlds of 5 drones, resets included, beside VMAS navigation, which has no filter."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

import mrope_env
from benchmarks.common import clock, held_actions, in_turns, micro, print_table, spread
from mrope_env.agents import SavedPolicy

WORLDS, DRONES, ROUNDS = 256, 5, 22
POLICY = Path(__file__).parent.parent / "tests" / "fixtures" / "v1" / "policy.zip"
STEPS = {"guard": 100, "avoid": 100, "certified": 20}  # in a round; episodes last about 390


def _vmas(threads: int) -> Iterator[float]:
    with contextlib.redirect_stderr(io.StringIO()):
        import vmas
    env = vmas.make_env("navigation", num_envs=WORLDS, n_agents=DRONES, device="cpu", seed=0)

    def actions() -> Iterator[list[torch.Tensor]]:
        for step in held_actions(WORLDS):
            torch.set_num_threads(threads)
            yield list(torch.from_numpy(step).unbind(1))

    return clock(env.step, actions())


def _trained_actions(steps: int) -> list[np.ndarray]:
    """Fly a trained policy once. A batch repeats itself, so its actions can be played again."""
    env, policy, found = mrope_env.vector_env(WORLDS), SavedPolicy(POLICY), []
    observations = env.reset(seed=0)[0]
    for _ in range(steps):
        actions = policy(dict(enumerate(observations.reshape(WORLDS * DRONES, -1))))
        found.append(np.reshape(list(actions.values()), (WORLDS, DRONES, 2)))
        observations = env.step(found[-1])[0]
    return found


def main() -> None:
    """Time every case in turns, for long enough that every world is reset."""
    torch.set_num_threads(1)
    trained = _trained_actions(ROUNDS * STEPS["certified"] + 1)
    cases = {("VMAS", "held random", threads): (_vmas(threads), 6) for threads in (1, 2)}
    for mode, kind in (*((mode, "held random") for mode in STEPS), ("certified", "trained")):
        for threads in (1, 2):
            env = mrope_env.vector_env(WORLDS, mode, workers=threads)
            env.reset(seed=0)
            actions = trained if kind == "trained" else held_actions(WORLDS)
            cases[f"`{mode}`", kind, threads] = clock(env.step, actions), STEPS[mode]
    times = in_turns(cases, ROUNDS)
    means = {case: np.mean(found) for case, found in times.items()}
    vmas, rows = min(means["VMAS", "held random", threads] for threads in (1, 2)), []
    for case, mean in means.items():
        gain = f"{means[*case[:2], 1] / mean:.2f}" if case[2] > 1 else ""
        figures = *map(micro, spread(times[case])), f"{WORLDS / mean:,.0f}", f"{vmas / mean:.2f}"
        rows.append((*case, *figures, gain))
    titles = ("batch step", "actions", "threads", "median", "p99", "world-steps/s")
    print_table((*titles, "x VMAS", "x one thread"), rows)
