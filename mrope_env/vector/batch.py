"""A batch of worlds, shared out among workers."""

import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from gymnasium.error import ClosedEnvironmentError, ResetNeeded
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray

from mrope_env.checkpoint import State
from mrope_env.config import Config
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.validation import as_floats
from mrope_env.filters.modes import MODES
from mrope_env.task.task import make_backend
from mrope_env.task.views import Snapshot
from mrope_env.vector.fused import FusedWorlds, can_fuse
from mrope_env.vector.threads import Threads
from mrope_env.vector.workers import InlineWorker, ProcessWorker, ThreadWorker
from mrope_env.vector.worlds import FilterChoice, Frame

MAX_WORLDS, MAX_DRONES_IN_BATCH, MAX_TREES_IN_BATCH = 32_768, 262_144, 20_000_000  # about 2 GB
_PER_THREAD = {"heavy": 80, "fused": 300, "light": 1500}  # drones that are worth a hand-over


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
    if len(frames) == 1:
        return frames[0]
    return Frame(*map(np.concatenate, zip(*frames, strict=True)))


def _refuse_window(config: Config) -> None:
    """Refuse ``render_mode="human"``, which a batch cannot honour."""
    if config.render_mode == "human":
        raise InputError(
            "A batch has no window of its own. Use render_mode='rgb_array', with the "
            "HumanRendering wrapper of gymnasium.wrappers.vector, or VecEnv.render('human')."
        )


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
        _refuse_window(config)
        fitting = (
            MAX_DRONES_IN_BATCH // config.n_drones,
            MAX_TREES_IN_BATCH // max(config.tree_count, 1),
        )
        count = check_count("For this team and forest, num_envs", count, min(MAX_WORLDS, *fitting))
        self.shape = (count, config.n_drones)
        self._config, self._options = config, (count, choice, autoreset, workers)
        in_processes = config.physics == "pybullet"
        plans = choice is not None and MODES[choice.mode].predictive
        fused = can_fuse(config, count, choice)
        heavy = plans or config.physics == "crazyflie" or config.target_knowledge == "estimated"
        per_share = _PER_THREAD["heavy" if heavy else "fused" if fused else "light"]
        worthwhile = count if in_processes else max(count * config.n_drones // per_share, 1)
        workers = min(usable_cores(), worthwhile) if workers is None else workers
        shares = workers = min(check_count("workers", workers, 1024), count)
        kind: Any = InlineWorker
        if in_processes:
            make_backend(config, 1)  # a missing extra is reported here, and not by a child
            kind = ProcessWorker if workers > 1 else InlineWorker
        elif fused:
            shares, kind = 1, partial(InlineWorker, kind=partial(FusedWorlds, workers))
        elif workers > 1:
            kind = partial(ThreadWorker, Threads(workers - 1))
        edges = [count * k // shares for k in range(shares + 1)]
        self._shares = [slice(*ends) for ends in itertools.pairwise(edges)]
        # The caller's thread takes the first share itself, which it does while the others work.
        kinds = [InlineWorker if shares > 1 and not in_processes else kind, *[kind] * (shares - 1)]
        self._workers = [
            made(config, share.stop - share.start, choice, autoreset)
            for made, share in zip(kinds, self._shares, strict=True)
        ]
        self._started = False
        self._waiting = False
        self._in_processes = in_processes

    def __reduce__(self) -> tuple[type, tuple[Any, ...], list[State] | None]:
        """A copy goes on where this one is. With PyBullet it needs a reset."""
        states = self.get_state() if self.resumable else None
        return Batch, (self._config, *self._options), states

    def __setstate__(self, states: list[State]) -> None:
        self.set_state(states)

    def _call(self, name: str, *arguments: Sequence[Any], moves: bool = False) -> list[Any]:
        """Call every share with its entry of each argument. A failure that ``moves`` stops all."""
        if not self._workers:
            raise ClosedEnvironmentError("This environment is closed. Build a new one.")
        if self._waiting and len(self._workers) > 1:
            raise ClosedEnvironmentError("This environment was interrupted. Build a new one.")
        self._waiting = True
        for worker, *own in zip(self._workers, *arguments, strict=True):
            worker.send((name, tuple(own)))
        answers = [worker.receive() for worker in self._workers]
        self._waiting = False
        for answer in answers:
            if isinstance(answer, Exception):
                self._started &= not moves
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
        frame = _join(self._call("reset", shares, moves=True))
        self._started = True
        return frame

    def _require_reset(self) -> None:
        if not self._started:
            raise ResetNeeded("No episode is running. Call reset() first.")

    def step(self, actions: Any) -> tuple[Frame, Frame]:
        """Fly ``actions`` (W, N, 2). Returns what ``Worlds.step`` does."""
        self._require_reset()
        actions = as_actions(actions, (*self.shape, 2))
        answers = self._call("step", [actions[share] for share in self._shares], moves=True)
        stepped = _join([answer[0] for answer in answers])
        if all(answer[0] is answer[1] for answer in answers):
            return stepped, stepped
        return stepped, _join([answer[1] for answer in answers])

    def _find(self, world: int) -> tuple[int, int]:
        """Return which share holds a world, and its number there."""
        world = range(self.shape[0])[world]
        owner = next(k for k, share in enumerate(self._shares) if world < share.stop)
        return owner, world - self._shares[owner].start

    def snapshot(self, world: int) -> Snapshot:
        """Return a copy of one world's state."""
        self._require_reset()
        owner, local = self._find(world)
        wanted = [local * (k == owner) for k in range(len(self._shares))]
        return self._call("snapshot", wanted)[owner]

    def states(self) -> NDArray[np.float32]:
        """Return each world's ``state()``."""
        self._require_reset()
        return np.concatenate(self._call("states"))

    def retune(self, config: Config) -> None:
        """Adopt changed settings."""
        self._call("retune", [config] * len(self._shares))
        self._config = config

    @property
    def resumable(self) -> bool:
        """Whether there is a state that ``get_state`` can save."""
        return self._started and bool(self._workers) and not self._in_processes

    def get_state(self) -> list[State]:
        """Return what each world's future depends on."""
        self._require_reset()
        return list(itertools.chain(*self._call("get_state")))

    def set_state(self, states: State | Sequence[State]) -> Frame:
        """Put a state in each world, or the same one in all."""
        count = self.shape[0]
        each = list(states) if isinstance(states, list | tuple) else [states] * count
        if len(each) != count:
            raise InputError(f"Give one state, or a list of {count}; got a list of {len(each)}.")
        shares = [each[share] for share in self._shares]
        self._call("check_state", shares)
        frame = _join(self._call("set_state", shares, moves=True))
        self._started = True
        return frame

    def render(self, mode: str | None, worlds: Iterable[int]) -> list[Any]:
        """Return a frame of each of some worlds, in their order."""
        self._require_reset()
        frames, nothing = [], [()] * len(self._shares)
        for world in worlds:  # one at a time: matplotlib is not safe in threads
            owner, local = self._find(world)
            wanted = [*nothing[:owner], (local,), *nothing[owner + 1 :]]
            frames += self._call("render", [mode] * len(wanted), wanted)[owner]
        return frames

    def close(self) -> None:
        """Stop the workers."""
        while self._workers:
            self._workers.pop().close()
