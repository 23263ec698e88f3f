"""256 worlds of 5 drones, resets included, beside VMAS navigation, which has no filter."""

import contextlib
import io

import numpy as np

import mrope_env
from benchmarks.common import micro, print_table, spread, timed

WORLDS, DRONES = 256, 5


def _actions(worlds: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-1, 1, (64, worlds, DRONES, 2)).astype(np.float32)


def _vmas_times(threads: int) -> list[float]:
    with contextlib.redirect_stderr(io.StringIO()):
        import torch
        import vmas
    torch.set_num_threads(threads)
    env = vmas.make_env("navigation", num_envs=WORLDS, n_agents=DRONES, device="cpu", seed=0)
    actions = [list(torch.from_numpy(step).unbind(1)) for step in _actions(WORLDS)]
    return [timed(env.step, actions[k // 5 % 64]) for k in range(310)][10:]


def _our_times(mode: str, worlds: int, steps: int) -> list[list[float]]:
    """Time one and two threads in turns, so that a noisy machine treats both alike."""
    envs, actions = (
        [mrope_env.vector_env(worlds, mode, workers=n) for n in (1, 2)],
        _actions(worlds),
    )
    times: list[list[float]] = [[], []]
    for env in envs:
        env.reset(seed=0)
        env.step(actions[0])
    for block in range(0, steps, 50):
        for env, found in zip(envs, times, strict=True):
            found += [timed(env.step, actions[k // 5 % 64]) for k in range(block, block + 50)]
    return times


def main() -> None:
    """Fly held random actions, for long enough that every world is reset."""
    baseline = min((_vmas_times(threads) for threads in (1, 2)), key=np.mean)
    reference = WORLDS / np.mean(baseline)
    rows = [
        (
            "VMAS, better of 1 and 2 threads",
            *map(micro, spread(baseline)),
            f"{reference:,.0f}",
            "",
            "",
        )
    ]
    for mode, worlds, steps in (
        ("guard", WORLDS, 4000),
        ("certified", WORLDS, 500),
        ("guard", 2048, 900),
    ):
        both = _our_times(mode, worlds, steps)
        for threads, times in enumerate(both, start=1):
            rate = worlds / np.mean(times)
            label = f"`{mode}`, {worlds} worlds, {threads} thread{'s' * (threads - 1)}"
            gain = f"{np.mean(both[0]) / np.mean(times):.2f}" if threads > 1 else ""
            ratio = f"{rate / reference:.2f}" if worlds == WORLDS else ""
            rows.append((label, *map(micro, spread(times)), f"{rate:,.0f}", ratio, gain))
    print_table(("batch step", "median", "p99", "world-steps/s", "x VMAS", "x one thread"), rows)
