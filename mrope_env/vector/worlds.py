"""A share of a batch: the task and the filter for some worlds, with their seeds and resets."""

import logging
import time
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray

from mrope_env.checkpoint import State, check_state, load_world, save_world
from mrope_env.config import Config
from mrope_env.filters.batch import BatchFilter
from mrope_env.filters.core.jit import Bools, Floats, Ints
from mrope_env.filters.modes import check_options, limits_for
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import FilterStatus
from mrope_env.parallel import seeded
from mrope_env.rendering.viewer import Viewer
from mrope_env.task.task import Task
from mrope_env.task.views import Snapshot
from mrope_env.world.mission import Mission

NO_FILTER = "none"
_PATIENCE = 10.0  # (s) between two notices of a long reset
_log = logging.getLogger(__name__)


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
    mode = config.filter_mode(mode)
    check_options(config, mode, solver, compression)
    return FilterChoice(limits_for(config, mode), mode, solver, compression)


class Frame(NamedTuple):
    """What a step or a reset tells about W worlds. See ``Outcome`` and ``BatchFilter``."""

    observations: NDArray[np.float32]  # (W, N, size)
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
    # These have no drones unless the infos need them.
    walker_clearances: Floats  # (W, N)
    positions: Floats  # (W, N, 2) as measured
    reference_velocities: Floats  # (W, N, 2)

    def copy(self, observations: NDArray[np.float32] | None = None) -> "Frame":
        """Return a copy, with observations that are one already if they are given."""
        seen = self.observations.copy() if observations is None else observations
        return Frame._make([seen, *map(np.ndarray.copy, self[1:])])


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
        self._drawn: dict[int, Mission] = {}  # during a step, for the worlds that it will reset
        self._viewers: dict[int, Viewer] = {}
        self._commands = np.zeros((*shape, 2))
        shared = {k: v for k, v in task.outcome._asdict().items() if k in Frame._fields}
        bodies, drones = task.bodies, config.n_drones
        shared["walker_clearances"] = shared["walker_clearances"][:, : drones * config.n_walkers]
        self._frame = Frame(
            **shared,
            faulty=task.faulty,
            inputs=task.inputs,
            positions=bodies.positions[:, : drones * config.proximity_graph],
            reference_velocities=bodies.reference_velocities[
                :, : drones * config.action_form.velocity
            ],
            intervention=self.safety.intervention if self.safety else np.zeros(shape),
            status=self.safety.status if self.safety else np.zeros(shape, dtype=np.int64),
        )

    def reset(self, seeds: Mapping[int, int | np.random.Generator | None]) -> Frame:
        """Reset the worlds named. A seed of None continues a world's sequence of episodes."""
        self._restart(seeds)
        return self._frame.copy()

    def _restart(self, seeds: Mapping[int, int | np.random.Generator | None]) -> None:
        said = time.monotonic()
        for done, (world, seed) in enumerate(seeds.items()):
            if done > 100 and time.monotonic() > said + _PATIENCE:
                said = time.monotonic()
                _log.warning("Resetting a large batch: %d of %d worlds.", done, len(seeds))
            if seed is not None:  # one that a failed step left behind is of another sequence
                self._drawn.pop(world, None)
            if isinstance(seed, np.random.Generator):
                self._generators[world] = seed
            elif seed is not None or world not in self._generators:
                self._generators[world] = seeded(seed)
            mission = self._drawn.pop(world, None) or self.task.factory.draw(
                self._generators[world]
            )
            self.task.reset(world, mission)
            if self.safety is not None:
                self.safety.reset(world, mission.obstacles, self.task.scene, mission.links)
            self._ended[world] = False

    def step(self, actions: Floats) -> tuple[Frame, Frame]:
        """Fly ``actions`` (W, N, 2).

        Returns:
            The step's frame, and the frame that the next step starts from. They differ only after
            a same-step reset.
        """
        np.copyto(self._commands, actions)
        frame, ended, seen = self._frame, self._ended, self._fly()
        if self._autoreset is AutoresetMode.NEXT_STEP and (due := ended.nonzero()[0].tolist()):
            self._restart(dict.fromkeys(due))
            if seen is not None:
                seen[due] = frame.observations[due]
        np.logical_or(frame.terminated, frame.truncated, out=ended)
        stepped = frame.copy(seen)
        if self._autoreset is AutoresetMode.SAME_STEP and ended.any():
            return stepped, self.reset(dict.fromkeys(ended.nonzero()[0].tolist()))
        return stepped, stepped

    def _fly(self) -> NDArray[np.float32] | None:
        """Filter and fly the actions in ``_commands``. It may return a copy of the observations."""
        task, commands = self.task, self._commands
        form, velocities = task.config.action_form, task.bodies.reference_velocities
        clipped = form.read(commands, velocities)
        if self.safety is not None:
            self.safety.step(task.scene, commands, None, task.movers)
            if clipped is not None:
                self.safety.status[clipped] |= FilterStatus.CLIPPED_ACTION.value
            # Through an action and back, as the wrapper goes, so that both agree to the last bit.
            commands = form.write(self.safety.inputs, velocities)
            clipped = form.read(commands, velocities)
        task.step(commands, clipped)
        return None

    def _draw_ahead(self, timed_out: Bools) -> None:
        """Draw the missions of the worlds that this step is sure to reset."""
        if self._autoreset is not AutoresetMode.DISABLED:
            due = self._ended if self._autoreset is AutoresetMode.NEXT_STEP else timed_out
            for world in due.nonzero()[0].tolist():
                self._drawn[world] = self.task.factory.draw(self._generators[world])

    def snapshot(self, world: int) -> Snapshot:
        """Return a copy of one world's state."""
        return self.task.snapshot(world)

    def states(self) -> NDArray[np.float32]:
        """Return each world's ``state()``."""
        return self.task.states()

    def retune(self, config: Config) -> None:
        """Adopt changed settings."""
        self.task.retune(config)

    def get_state(self) -> list[State]:
        """Return what each world's future depends on."""
        worlds = range(len(self._ended))
        return [save_world(self.task, self.safety, w, self._generators[w]) for w in worlds]

    def check_state(self, states: list[State]) -> None:
        """Refuse states that these worlds cannot take."""
        for state in states:
            check_state(self.task, self.safety, state)

    def set_state(self, states: list[State]) -> Frame:
        """Put a checked state in each world."""
        self._drawn.clear()
        for world, state in enumerate(states):
            self._generators[world] = load_world(self.task, self.safety, world, state)
        np.logical_or(self._frame.terminated, self._frame.truncated, out=self._ended)
        return self._frame.copy()

    def generator(self, world: int) -> np.random.Generator:
        """Return what draws a world's missions."""
        return self._generators[world]

    def render(self, mode: str | None, worlds: Iterable[int]) -> list[Any]:
        """Return a frame of each of some worlds."""
        viewers = (self._viewers.setdefault(world, Viewer(self.task, world)) for world in worlds)
        return [viewer.render(mode, self.safety) for viewer in viewers]

    def close(self) -> None:
        """Release the back end, and any window."""
        self.task.backend.close()
        for viewer in self._viewers.values():
            viewer.close()
