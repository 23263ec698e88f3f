"""A share of a batch: the task and the filter for some worlds, with their seeds and resets."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray

from mrope_env.config import Config
from mrope_env.filters.actions import scale_actions
from mrope_env.filters.batch import BatchFilter
from mrope_env.filters.core.jit import Bools, Floats, Ints
from mrope_env.filters.modes import check_options, limits_for
from mrope_env.filters.settings import Limits
from mrope_env.parallel import seeded
from mrope_env.task.task import Snapshot, Task

NO_FILTER = "none"


class FilterChoice(NamedTuple):
    """A filter's checked options."""

    limits: Limits
    mode: str
    solver: str
    compression: str


def choose_filter(
    config: Config, mode: str | None, solver: str, compression: str
) -> FilterChoice | None:
    """Check a filter's options once, so that any warning about them comes once."""
    if mode is None or mode == NO_FILTER:
        return None
    check_options(config, mode, solver, compression)
    return FilterChoice(limits_for(config, mode), mode, solver, compression)


class Frame(NamedTuple):
    """What a step or a reset tells about W worlds. See ``Outcome`` and ``BatchFilter``."""

    observations: NDArray[np.float32]  # (W, N, SIZE)
    rewards: Floats  # (W, N)
    costs: Floats  # (W, N)
    target_distances: Floats  # (W, N)
    tracking_errors: Floats  # (W,)
    terminated: Bools  # (W,)
    truncated: Bools  # (W,)
    succeeding: Bools  # (W,)
    faulty: Bools  # (W, N)
    inputs: Floats  # (W, N, 2)
    intervention: Floats  # (W, N)
    status: Ints  # (W, N)


class Worlds:
    """Steps worlds through the filter, and starts the next episode in those that end."""

    def __init__(
        self, config: Config, count: int, choice: FilterChoice | None, autoreset: AutoresetMode
    ) -> None:
        shape = (count, config.n_drones)
        self.task = task = Task(config, count)
        self.safety = None if choice is None else BatchFilter(config, choice[0], shape, *choice[1:])
        self._autoreset = autoreset
        self._generators: dict[int, np.random.Generator] = {}
        self._ended = np.zeros(count, dtype=bool)
        self._commands = np.zeros((*shape, 2))
        shared = {k: v for k, v in task.outcome._asdict().items() if k in Frame._fields}
        self._frame = Frame(
            **shared,
            faulty=task.faulty,
            inputs=task.inputs,
            intervention=self.safety.intervention if self.safety else np.zeros(shape),
            status=self.safety.status if self.safety else np.zeros(shape, dtype=np.int64),
        )

    def reset(self, seeds: Mapping[int, int | np.random.Generator | None]) -> Frame:
        """Reset the worlds named. A seed of None continues a world's sequence of episodes."""
        for world, seed in seeds.items():
            if isinstance(seed, np.random.Generator):
                self._generators[world] = seed
            elif seed is not None or world not in self._generators:
                self._generators[world] = seeded(seed)
            mission = self.task.factory.draw(self._generators[world])
            self.task.reset(world, mission)
            if self.safety is not None:
                self.safety.reset(world, mission.obstacles, self.task.scene, mission.graph)
            self._ended[world] = False
        return self._frame

    def step(self, actions: Floats) -> tuple[Frame, Frame]:
        """Fly ``actions`` (W, N, 2).

        Returns:
            The step's frame, and the frame that the next step starts from. They differ only after
            a same-step reset. The next call overwrites both.
        """
        commands, frame = self._commands, self._frame
        np.copyto(commands, actions)
        limit = self.task.config.max_acceleration
        scale_actions(commands, limit)
        if self.safety is not None:
            self.safety.step(self.task.scene, commands)
            # Through an action and back, as the wrapper goes, so that both agree to the last bit.
            commands = self.safety.inputs / limit * limit
        self.task.step(commands)
        if self._autoreset is AutoresetMode.NEXT_STEP:
            self._restart_ended()
        np.logical_or(frame.terminated, frame.truncated, out=self._ended)
        if self._autoreset is AutoresetMode.SAME_STEP and self._ended.any():
            frame = Frame._make(array.copy() for array in frame)
            self._restart_ended()
        return frame, self._frame

    def _restart_ended(self) -> None:
        self.reset(dict.fromkeys(self._ended.nonzero()[0].tolist()))

    def snapshot(self, world: int) -> Snapshot:
        """Return a copy of one world's state."""
        return self.task.snapshot(world)

    def close(self) -> None:
        """Release the back end."""
        self.task.backend.close()
