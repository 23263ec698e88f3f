"""A whole filtered step of 5 drones, against Clarabel and against a stock aviary."""

import contextlib
import io
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import mrope_env
from benchmarks.common import clock, held_actions, in_turns, micro, print_table, spread, timed
from benchmarks.recorded import MISSIONS
from mrope_env.agents.loading import load_policy
from mrope_env.filters import SafetyFilterWrapper
from mrope_env.physics.quiet_import import import_quietly


def step_times(env: Any, policy_name: str, with_policy: bool = False) -> Iterator[float]:
    """Yield the time of each step of one mission."""
    policy = load_policy(policy_name, env)
    env.reset(seed=0)
    policy.reset()
    while env.agents:
        yield timed(lambda: env.step(policy())) if with_policy else timed(env.step, policy())


def _stock_aviary_times(steps: int) -> list[float]:
    """Time 0.1 s of five hovering drones, with physics at 240 Hz and DSLPIDControl at 120 Hz."""
    package = "gym_pybullet_drones"
    model = import_quietly(f"{package}.utils.enums").DroneModel.CF2X
    starts = np.column_stack([np.arange(5.0), np.zeros(5), np.ones(5)])
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        aviary = import_quietly(f"{package}.envs").CtrlAviary(
            num_drones=5, initial_xyzs=starts, ctrl_freq=120
        )
        pids = [
            import_quietly(f"{package}.control.DSLPIDControl").DSLPIDControl(model) for _ in starts
        ]
    states = aviary.reset()[0]

    def step() -> None:
        for _ in range(12):
            parts = zip(pids, states, starts, strict=True)
            speeds = [
                pid.computeControlFromState(1 / 120, state, goal)[0] for pid, state, goal in parts
            ]
            states[:] = aviary.step(np.array(speeds))[0]

    return [timed(step) for _ in range(steps)]


def _compare(slow_name: str, slow: list[float], fast_name: str, fast: list[float]) -> None:
    ratios = np.divide(spread(slow), spread(fast))
    rows = [(name, *map(micro, spread(t))) for name, t in ((slow_name, slow), (fast_name, fast))]
    print_table(("one step", "median", "p99"), [*rows, ("ratio", *(f"{r:.0f}" for r in ratios))])


def _compare_physics() -> None:
    rows = []
    for physics, worlds in (("pybullet", 2), ("crazyflie", 256)):
        env = mrope_env.vector_env(worlds, "guard", physics=physics, workers=1)
        env.reset(seed=0)
        times = list(clock(env.step, itertools.islice(held_actions(worlds), 100)))
        rows.append((physics, worlds, np.median(times) / worlds))
    cells = [(name, count, micro(each), f"{rows[0][2] / each:.0f}") for name, count, each in rows]
    print_table(("`guard`, one thread", "worlds", "a world's step", "x PyBullet"), cells)


def main() -> None:
    """Time ``env.step`` over tracking and hostile missions."""
    times: dict[str, list[float]] = {"clarabel": [], "fast": []}
    for policy, speed in MISSIONS:
        bare = {solver: mrope_env.parallel_env(target_speed=speed) for solver in times}
        envs = {solver: SafetyFilterWrapper(env, solver=solver) for solver, env in bare.items()}
        cases = {solver: (step_times(env, policy), 25) for solver, env in envs.items()}
        for solver, found in in_turns(cases, 4).items():
            times[solver] += found
    _compare(
        '`certified`, `solver="clarabel"`',
        times["clarabel"],
        '`certified`, `solver="fast"`',
        times["fast"],
    )
    env = SafetyFilterWrapper(mrope_env.parallel_env(physics="pybullet"))
    ours = list(step_times(env, "tracker", with_policy=True))[1:]
    _compare(
        "stock `CtrlAviary` and `DSLPIDControl`",
        _stock_aviary_times(200),
        "PyBullet, `certified` and the tracker",
        ours,
    )
    _compare_physics()
