"""A batch of worlds, shared out among workers."""

import itertools
import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from gymnasium.error import ClosedEnvironmentError, ResetNeeded
from gymnasium.vector import AutoresetMode

from mrope_env.config import Config
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.validation import as_floats
from mrope_env.filters.modes import MODES
from mrope_env.task.task import Snapshot, make_backend
from mrope_env.vector.workers import InlineWorker, ProcessWorker, ThreadWorker
from mrope_env.vector.worlds import FilterChoice, Frame

MAX_DRONES_IN_BATCH = 1_000_000
_DRONES_PER_SHARE = {
    True: 80,
    False: 1500,
}  # to be worth a hand-over, with heavy kernels and without
_SHARES_PER_THREAD = 4


def usable_cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_count(what: str, value: Any, most: int) -> int:
    """Return a whole number from 1 to ``most``, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not 1 <= value <= most:
        raise InputError(f"{what} must be a whole number from 1 to {most:,}, got {value!r}.")
    return int(value)


def as_actions(actions: Any, shape: tuple[int, ...]) -> Floats:
    """Return actions of exactly the given shape."""
    if not (isinstance(actions, np.ndarray) and actions.dtype.kind == "f"):
        actions = as_floats("Actions", actions)
    if actions.shape != shape:
        raise InputError(f"Actions must have shape {shape}, got {actions.shape}.")
    return actions


def _join(frames: list[Frame]) -> Frame:
    return Frame(*map(np.concatenate, zip(*frames, strict=True)))


class Batch:
    """Steps ``count`` worlds. The results do not depend on the number of workers."""

    def __init__(
        self,
        config: Config,
        count: int,
        choice: FilterChoice | None,
        autoreset: AutoresetMode,
        workers: int | None,
    ) -> None:
        count = check_count("num_envs", count, MAX_DRONES_IN_BATCH // config.n_drones)
        self.shape = (count, config.n_drones)
        in_processes = config.physics == "pybullet"
        plans = choice is not None and MODES[choice.mode].predictive
        per_share = _DRONES_PER_SHARE[plans or config.physics == "crazyflie"]
        worthwhile = count if in_processes else max(count * config.n_drones // per_share, 1)
        workers = min(usable_cores(), worthwhile) if workers is None else workers
        shares = workers = min(check_count("workers", workers, 1024), count)
        kind: Any = InlineWorker
        if in_processes:
            make_backend(config, 1)  # a missing extra is reported here, and not by a child
            kind = ProcessWorker if workers > 1 else InlineWorker
        elif workers > 1:
            # With more shares than threads, a core that runs slow does not hold up the step.
            shares = min(max(workers, worthwhile), _SHARES_PER_THREAD * workers, count)
            kind = partial(ThreadWorker, ThreadPoolExecutor(workers))
        edges = [count * k // shares for k in range(shares + 1)]
        self._shares = [slice(*ends) for ends in itertools.pairwise(edges)]
        self._workers = [kind(config, s.stop - s.start, choice, autoreset) for s in self._shares]
        self._started = False
        self._waiting = False

    def _call(self, name: str, arguments: list[Any]) -> list[Any]:
        if not self._workers:
            raise ClosedEnvironmentError("This environment is closed. Build a new one.")
        if self._waiting and len(self._workers) > 1:
            raise ClosedEnvironmentError("This environment was interrupted. Build a new one.")
        self._waiting = True
        for worker, argument in zip(self._workers, arguments, strict=True):
            worker.send((name, (argument,)))
        answers = [worker.receive() for worker in self._workers]
        self._waiting = False
        for answer in answers:
            if isinstance(answer, Exception):
                self._started = False
                raise answer
        return answers

    def reset(self, seeds: Mapping[int, int | None]) -> Frame:
        """Reset the worlds named, and return the frame of all."""
        if not self._started and len(seeds) < self.shape[0]:
            raise ResetNeeded("Reset every world once before resetting only some.")
        shares = [
            {k - share.start: seed for k, seed in seeds.items() if share.start <= k < share.stop}
            for share in self._shares
        ]
        frame = _join(self._call("reset", shares))
        self._started = True
        return frame

    def _require_reset(self) -> None:
        if not self._started:
            raise ResetNeeded("No episode is running. Call reset() first.")

    def step(self, actions: Any) -> tuple[Frame, Frame]:
        """Fly ``actions`` (W, N, 2). Returns fresh copies of what ``Worlds.step`` does."""
        self._require_reset()
        actions = as_actions(actions, (*self.shape, 2))
        answers = self._call("step", [actions[share] for share in self._shares])
        stepped = _join([answer[0] for answer in answers])
        if all(answer[0] is answer[1] for answer in answers):
            return stepped, stepped
        return stepped, _join([answer[1] for answer in answers])

    def snapshot(self, world: int) -> Snapshot:
        """Return a copy of one world's state."""
        self._require_reset()
        world = range(self.shape[0])[world]
        owner = next(k for k, share in enumerate(self._shares) if world < share.stop)
        wanted = [world - s.start if k == owner else 0 for k, s in enumerate(self._shares)]
        return self._call("snapshot", wanted)[owner]

    def close(self) -> None:
        """Stop the workers."""
        while self._workers:
            self._workers.pop().close()
