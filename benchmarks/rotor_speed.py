"""256 shielded worlds of five beside crazyflow, which has no filter, on one core."""

import functools
import itertools
import multiprocessing
import os
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np

import mrope_env
from benchmarks.common import clock, held_actions, in_turns, print_table

WORLDS, DRONES, DT = 256, 5, 0.02
STEPS, ROUNDS = 50, 42  # an episode lasts about 1,950 steps


@functools.cache
def _crazyflow() -> Iterator[float]:
    """Time its first-principles model under attitude control, at its own 500 Hz."""
    import jax
    from crazyflow.sim import Sim

    with warnings.catch_warnings(action="ignore"):
        sim = Sim(WORLDS, DRONES, dynamics="first_principles", control="attitude", device="cpu")

    def step(actions: np.ndarray) -> None:
        sim.attitude_control(0.1 * actions + np.float32([0.0, 0.0, 0.0, 0.45]))
        sim.step(round(DT * sim.freq))
        jax.block_until_ready(sim.data)

    return clock(step, held_actions(WORLDS, DRONES, 4))


def _crazyflow_round() -> list[float]:
    return list(itertools.islice(_crazyflow(), STEPS))


def _in_another_process() -> Iterator[float]:
    """Crazyflow must set a flag before SciPy is imported, so it runs apart."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with mock.patch.dict(os.environ, SCIPY_ARRAY_API="1"):
            yield pool.submit(_crazyflow_round).result()[0]  # which compiles
        while True:
            yield from pool.submit(_crazyflow_round).result()


def _ours(size: float, mode: str | None, **settings: str) -> Iterator[float]:
    env = mrope_env.vector_env(WORLDS, mode, workers=1, **{"action": "motors"} | settings)
    env.reset(seed=0)
    return clock(env.step, (size * actions for actions in held_actions(WORLDS, DRONES, 4)))


def main() -> None:
    """Time each case in turns, with observations, rewards and resets in ours."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})  # which the other process inherits
    cases = {
        ("crazyflow", "none", "attitudes"): _in_another_process(),
        ("`motors`", "`avoid`", "full range"): _ours(1.0, "avoid"),
        ("`motors`", "`guard`", "full range"): _ours(1.0, "guard"),
        ("`motors`", "`avoid`", "a tenth of it"): _ours(0.1, "avoid"),
        ("`motors`", "`guard`", "a tenth of it"): _ours(0.1, "guard"),
        ("`rates`", "`avoid`", "full range"): _ours(1.0, "avoid", action="rates"),
    }
    times = in_turns({case: (clocked, STEPS) for case, clocked in cases.items()}, ROUNDS)
    os.sched_setaffinity(0, cores)
    rates = {case: WORLDS * DRONES * DT / np.mean(found) for case, found in times.items()}
    theirs = next(iter(rates.values()))
    rows = [(*case, f"{rate:,.0f}", f"{rate / theirs:.2f}") for case, rate in rates.items()]
    print_table(
        ("simulator", "filter", "held random actions", "drone-seconds/s", "x crazyflow"), rows
    )
