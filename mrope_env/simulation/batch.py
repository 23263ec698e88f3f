"""Building a batch: whether it fits in memory, and how its worlds are shared among the cores."""

import contextlib
import itertools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from gymnasium.error import ClosedEnvironmentError
from gymnasium.vector import AutoresetMode

from mrope_env.config import Config
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.modes import MODES
from mrope_env.simulation.checkpoint import require_saving
from mrope_env.simulation.infos import Frame
from mrope_env.simulation.remote import Remote
from mrope_env.simulation.simulation import FilterChoice, Seeds, Simulation
from mrope_env.tasks.observation import ATTITUDE_SIZE
from mrope_env.tasks.worlds import preview_length

_PER_THREAD = {True: 80, False: 300}  # drones that justify a thread, by whether a step is slow


def usable_cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def free_memory() -> int:
    """Return how many more bytes this process may take, within any container's or its own limit."""
    process = psutil.Process()
    room = [psutil.virtual_memory().available + psutil.swap_memory().free]
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            room.append(int(Path("/sys/fs/cgroup", limit).read_text()) - process.memory_info().rss)
    if hasattr(process, "rlimit") and (most := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(most - process.memory_info().vms)
    return min(room)


def bytes_per_world(config: Config, choice: FilterChoice | None) -> int:
    """Estimate the memory of one world in a batch, its spaces and two steps' results included."""
    path, count, trees = preview_length(config), config.n_drones, config.tree_count
    corners, pieces = (len(config.map.corners), len(config.map.counts)) if config.map else (0, 0)
    observed = (28 + 10 * bool(config.n_walkers)) * config.dimensions + config.lidar_size
    observed += ATTITUDE_SIZE * config.commands_rotors + count * config.proximity_graph
    drone = 1000 + 26 * observed + 16 * min(count, 64) + 1500 * (config.physics == "crazyflie")
    drone += 2000 * (
        config.worst("disturbance") + config.position_noise + config.velocity_noise > 0
    )
    if config.target_knowledge == "estimated" or config.objective == "navigate":
        drone += 40 * config.dimensions * path + 2600 * (config.target_knowledge == "estimated")
    if choice is not None and choice.compression == "consensus":
        drone += 72 * path + 80 * min(trees, 512) + 16 * corners + 180 * pieces
    shapes = 140 * trees + 40 * corners + 360 * pieces
    return 10_000 + 80 * path + count * drone + shapes + 2**22 * (config.physics == "pybullet")


def _check_count(what: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise InputError(f"{what} must be a whole number from 1, got {value!r}.")
    return int(value)


def make_batch(
    config: Config,
    count: int,
    choice: FilterChoice | None,
    autoreset: AutoresetMode,
    workers: int | None,
) -> Simulation:
    """Build ``count`` worlds, on threads or with PyBullet in processes. By default on all cores."""
    if config.render_mode == "human":
        raise InputError(
            "A batch has no window of its own. Use render_mode='rgb_array', with the "
            "HumanRendering wrapper of gymnasium.wrappers.vector, or VecEnv.render('human')."
        )
    count = _check_count("num_envs", count)
    each, free = bytes_per_world(config, choice), free_memory()
    if count * each > free:
        raise InputError(
            f"num_envs = {count:,} needs about {count * each / 1e9:,.1f} GB of memory, and "
            f"{free / 1e9:,.1f} GB is free. Use at most {free // each:,}, or fewer drones or trees."
        )
    in_processes, plans = config.physics == "pybullet", choice and MODES[choice.mode].predictive
    slow = bool(plans) or config.physics == "crazyflie" or config.target_knowledge == "estimated"
    worthwhile = count if in_processes else max(count * config.n_drones // _PER_THREAD[slow], 1)
    workers = min(usable_cores(), worthwhile) if workers is None else workers
    workers = min(_check_count("workers", workers), count, 1024)
    if in_processes and workers > 1:
        return Processes(config, count, choice, autoreset, workers)  # type: ignore[return-value]
    return Simulation(config, count, None, None, choice, autoreset, workers)


def _join(parts: Iterable[Any]) -> Any:
    """Join the arrays, frames or infos of several processes along the axis of the worlds."""
    first, *_ = parts = list(parts)
    if isinstance(first, dict):
        return {key: _join(part[key] for part in parts) for key in first}
    if isinstance(first, Frame):
        return Frame._make(map(_join, zip(*parts, strict=True)))
    return np.concatenate(parts)


class Processes:
    """Stands in for a ``Simulation``, and shares its worlds among child processes for PyBullet."""

    def __init__(
        self,
        config: Config,
        count: int,
        choice: FilterChoice | None,
        autoreset: AutoresetMode,
        workers: int,
    ) -> None:
        self._local = local = Simulation(config)  # raises here if the extra is missing
        self.spaces, self.shape, self.config = local.spaces, (count, config.n_drones), config
        self._options, self._waiting = (count, choice, autoreset, workers), False
        edges = [count * k // workers for k in range(workers + 1)]
        self._shares = [range(*ends) for ends in itertools.pairwise(edges)]
        self._children = [
            Remote("A simulation worker", Simulation, config, len(s), None, None, choice, autoreset)
            for s in self._shares
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        return make_batch, (self.config, *self._options)

    def _call(self, name: str, *arguments: Iterable[Any]) -> list[Any]:
        """Call a method in every child at once. Each argument has an entry for each child."""
        if self._waiting:
            raise ClosedEnvironmentError("This environment was interrupted. Build a new one.")
        self._waiting = True
        for child, *own in zip(self._children, *arguments, strict=False):
            child.send(name, *own)
        answers, self._waiting = [child.receive() for child in self._children], False
        for error in (answer for answer in answers if isinstance(answer, Exception)):
            raise error
        return answers

    def _ask(self, name: str, world: int, *arguments: Any) -> Any:
        """Call a method in the child that holds a world, with the world's local index last."""
        world = range(self.shape[0])[world]
        child, share = next(
            p for p in zip(self._children, self._shares, strict=True) if world in p[1]
        )
        local = world - share.start
        return child.call(name, *arguments, [local] if arguments else local)

    def reset(self, seeds: Seeds) -> Frame:
        """Reset the worlds named."""
        shares = [{k - s.start: seeds[k] for k in s if k in seeds} for s in self._shares]
        return _join(self._call("reset", shares))

    def step(self, actions: Floats) -> tuple[Frame, Frame]:
        """Fly the actions."""
        answers = self._call("step", [actions[share] for share in self._shares])
        return _join(answer[0] for answer in answers), _join(answer[1] for answer in answers)

    def retune(self, config: Config) -> None:
        """Adopt changed settings."""
        self._call("retune", itertools.repeat(config))
        self.config = config

    def stagger(self) -> None:
        """Have the running episodes end one after another."""
        self._call("stagger")

    def states(self) -> Any:
        """Return each world's ``state()``."""
        return _join(self._call("states"))

    def snapshot(self, world: int) -> Any:
        """Return a copy of one world's state."""
        return self._ask("snapshot", world)

    def render(self, mode: str | None, worlds: Iterable[int]) -> list[Any]:
        """Return a picture of each of some worlds."""
        return [self._ask("render", world, mode)[0] for world in worlds]

    def _refuse(self, *_: Any) -> None:
        require_saving(self._local)

    get_state = set_state = step_some = _refuse

    def close(self) -> None:
        """End the processes."""
        for child in self._children:
            child.close()
