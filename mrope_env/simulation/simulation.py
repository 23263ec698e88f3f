"""The one simulation under every environment: W worlds, their filter, and their episodes."""

import logging
import operator
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray

from mrope_env.config import Config
from mrope_env.filters.batch import BatchFilter, portion_for
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.grid import put_obstacles
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.pipeline import Pipeline, Stages
from mrope_env.filters.modes import AUTO, MODES, NO_FILTER, check_options, limits_for, require
from mrope_env.filters.settings import Limits
from mrope_env.filters.shielded_batch import ShieldedBatch
from mrope_env.physics.backend import Backend, admit_inputs
from mrope_env.physics.crazyflie.backend import Crazyflie
from mrope_env.physics.crazyflie.rigid_body import RigidBody
from mrope_env.physics.point_mass import PointMass
from mrope_env.simulation import checkpoint
from mrope_env.simulation.checkpoint import State
from mrope_env.simulation.infos import Frame, frame_of
from mrope_env.simulation.memory import capture, restore
from mrope_env.simulation.viewer import Viewer
from mrope_env.tasks import Navigate, task_of
from mrope_env.tasks.spaces import Spaces
from mrope_env.tasks.views import global_state
from mrope_env.tasks.worlds import Worlds, make_target
from mrope_env.world.mission import Mission
from mrope_env.world.target import Target

Seeds = Mapping[int, Any]  # by world: a number, a generator, or None to keep its generator
_PATIENCE = 3.0  # (s) between two notices of a long reset
_log = logging.getLogger(__name__)


def as_seed(seed: Any) -> int | None:
    """Return a seed of any integer type as a plain one, or refuse it."""
    try:
        if seed is None or (seed := operator.index(seed)) >= 0:
            return seed
    except TypeError:
        pass
    raise InputError(f"A seed must be a whole number from 0, got {seed!r}.")


def seeded(seed: Any) -> np.random.Generator:
    """Return the generator for a seed, which is the one that Gymnasium makes."""
    return np.random.default_rng(seed if isinstance(seed, np.random.Generator) else as_seed(seed))


def make_backend(config: Config, n_worlds: int) -> Backend:
    """Build the simulator that the config names."""
    if config.physics == "pybullet":
        from mrope_env.physics.bullet import Bullet

        return Bullet(config, n_worlds)
    if config.commands_rotors:
        return RigidBody(config, n_worlds)
    if config.physics == "crazyflie":
        return Crazyflie(config, n_worlds)
    return PointMass(config, n_worlds)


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
    task = task_of(config)
    if mode == AUTO:  # at the rotors' short period, a planner would be slow and short-sighted
        mode = "avoid" if config.commands_rotors and task.mode == "certified" else task.mode
    check_options(config, mode, solver, compression)
    if config.dimensions == 3:
        require(mode, "guarded", "dimensions = 3")
    if isinstance(task, Navigate) and MODES[mode].predictive:
        raise InputError(
            f"Mode '{mode}' keeps the team around one target, and here each drone has its own "
            "goal. Use mode='avoid'."
        )
    return FilterChoice(limits_for(config, mode), mode, solver, compression)


class Simulation(Worlds):
    """Steps worlds through the filter, and starts the next episode in those that end.

    Args:
        config: The scenario.
        n_worlds: How many worlds.
        backend: What moves the drones. By default it is the physics that the config names.
        target: What the drones follow. By default it is the task's target.
        choice: The filter that every step goes through, if any.
        autoreset: When a world that has ended starts again.
        threads: How many threads share the worlds. The results do not depend on this.

    Attributes:
        safety: The filter of ``choice``, or that of a wrapper, which runs it before each step.
        actions: (W, N, A) the last actions that were flown, after any filter.
        running: Whether every world has an episode, and no step has failed.
    """

    not_saved = (*Worlds.not_saved, "safety", "spaces", "_options", "_drawn", "_viewers", "_guide")

    def __init__(
        self,
        config: Config,
        n_worlds: int = 1,
        backend: Backend | None = None,
        target: Target | None = None,
        choice: FilterChoice | None = None,
        autoreset: AutoresetMode = AutoresetMode.DISABLED,
        threads: int = 1,
    ) -> None:
        self._options = config, n_worlds, backend, target, choice, autoreset, threads
        self.spaces = Spaces(config)
        parts = backend or make_backend(config, n_worlds), target or make_target(config, n_worlds)
        super().__init__(config, *parts, self.spaces.sizes)
        self.safety = choice and self.make_filter(choice)
        self.actions, self._wishes = np.zeros_like(self.commands), np.zeros_like(self.commands)
        self._clipped = np.zeros(self.shape, dtype=np.int64)
        self._built, self._filters, self._autoreset = config, choice is not None, autoreset.name
        portion = portion_for(choice and choice.mode, config.n_drones)
        self._stepping, self._filtering = Pipeline(n_worlds, threads, portion), Pipeline(n_worlds)
        self._generators: dict[int, np.random.Generator] = {}
        self._drawn: dict[int, Mission] = {}  # during a step, for the worlds that it will reset
        self._viewers: dict[int, Viewer] = {}
        self._guide: Floats | None = None  # the filter's inputs, until they have been flown
        self.running = False

    def make_filter(self, choice: FilterChoice) -> BatchFilter:
        """Return a filter for these worlds, which is the shield if actions are for the rotors."""
        if self.config.commands_rotors:
            return ShieldedBatch(self.config.craft, self.quadrotors, self.config, *choice)
        return BatchFilter(self.config, choice.limits, self.shape, *choice[1:], self.backend.delay)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy goes on where this one is. With PyBullet it needs a reset."""
        safety = self.safety if self._filters else None
        states = checkpoint.save(self, safety, self._built) if self.resumable else None
        return type(self), self._options, {"config": self.config, "states": states}

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict):  # release 0.2 kept only the states
            self.retune(state["config"])
            state = state["states"]
        if state:
            self.set_state(state)

    @property
    def resumable(self) -> bool:
        """Whether there is a state that ``get_state`` can save."""
        return self.running and self.backend.saves_state

    def require_reset(self) -> None:
        """Refuse to go on with no episode."""
        if not self.running:
            raise ResetNeeded("No episode is running. Call reset() first.")

    def generator(self, world: int, seed: Any = None) -> np.random.Generator:
        """Return the generator of a world's missions. If a seed is given, it starts from that."""
        if seed is not None or world not in self._generators:
            self._generators[world] = seeded(seed)
            self._drawn.pop(world, None)
        return self._generators[world]

    def frame(self, filtered: bool = False) -> Frame:
        """Return the latest results. With ``filtered``, they include a wrapper's filter infos."""
        return frame_of(self, self.safety if self._filters or filtered else None)

    def _begin(self, world: int, mission: Mission) -> None:
        """Start a mission in one world, and its filter."""
        self.start(world, mission)
        if self.safety is not None:
            self.safety.reset(world, mission.obstacles, self.readings, mission.links)

    def fly_only(self, mission: Mission) -> Frame:
        """Start a given mission in a batch of one."""
        self._begin(0, mission)
        self.running = True
        return self.frame()

    def rearrange(self, world: int, mission: Mission) -> None:
        """Replace the obstacles of a running mission."""
        self.missions[world] = mission
        self.grid = put_obstacles(self.grid, world, *mission.obstacles)
        if self.safety is not None:
            self.safety.set_obstacles(world, mission.obstacles)

    def _restart(self, seeds: Seeds) -> None:
        self.running, last_notice = False, 0.0
        for done, (world, seed) in enumerate(seeds.items()):
            rng = self.generator(world, seed)
            self.factory.start(rng, partial(self._begin, world), self._drawn.pop(world, None))
            if time.monotonic() > last_notice + _PATIENCE:
                last_notice = time.monotonic()
                if done:  # the first world does not count, since it may have had to compile
                    _log.warning("Resetting a large batch: %d of %d worlds.", done, len(seeds))
        self.running = True

    def reset(self, seeds: Seeds) -> Frame:
        """Reset the worlds named, and return the frame of all."""
        if not self.running and len(seeds) < self.shape[0]:
            raise ResetNeeded("Reset every world once before resetting only some.")
        self._restart(seeds)
        return self.frame()

    def stagger(self) -> None:
        """Shorten each running episode by a different amount, so that they do not end together."""
        count = self.shape[0]
        self.last_steps[:] = np.ceil(self.last_steps * np.arange(1, count + 1) / count)

    def _filter_stages(self, stages: Callable[..., Stages], movers: Floats | None) -> Stages:
        """Replace the actions by safe ones. They stay float64: rounding could cross a gap."""
        velocities, safety = self.bodies.reference_velocities, self.safety
        assert safety is not None
        yield self.form.reading(self.actions, velocities, self._wishes, self._clipped)
        yield from stages(self.readings, self._wishes, self._clipped, movers)
        yield self.form.writing(safety.commands, velocities, self.actions)
        self._guide = safety.inputs

    def _stages(self, filtered: bool) -> Stages:
        """The whole step."""
        velocities, limits = self.bodies.reference_velocities, self.rules.limits
        if (self._filters or filtered) and self.safety is not None:
            movers = self.movers if self.movers.size else None
            yield from self._filter_stages(self.safety.stages, movers)
        guide, self._guide, flags = self._guide, None, self._clipped
        if self.backend.rotors is None:
            yield self.form.reading(self.actions, velocities, self._wishes, flags)
            yield admit_inputs(self._wishes, flags, velocities, limits, self.inputs, self.faulty)
        else:
            yield self.form.reading(self.actions, velocities, self.commands, flags)
            yield from self.backend.rotors.admit(flags, guide, self.inputs, self.faulty)
        yield from self.advance()

    def filter(
        self, actions: Floats, stages: Callable[..., Stages], movers: Floats | None
    ) -> Floats:
        """Return the safe form of actions (W, N, D), by the ``stages`` of a wrapper's filter."""
        self.actions[:] = actions
        self._filtering.run(self._filter_stages(stages, movers))
        return self.actions.copy()

    def _due(self) -> list[int]:
        """Return the worlds that the coming step is sure to reset."""
        if self._autoreset == "NEXT_STEP":
            return (self.outcome.terminated | self.outcome.truncated).nonzero()[0].tolist()
        if self._autoreset == "SAME_STEP":
            return (self.steps + 1 >= self.last_steps).nonzero()[0].tolist()
        return []

    def _draw_ahead(self, due: list[int]) -> None:
        """Draw some worlds' next missions, while other threads fly the step."""
        for world in due:
            self._drawn[world] = self.factory.draw(self._generators[world])

    def step(self, actions: Floats, filtered: bool = False) -> tuple[Frame, Frame]:
        """Fly ``actions`` (W, N, D). With ``filtered``, they go through a wrapper's filter too.

        Returns:
            The step's frame, and the frame that the next step starts from. They differ only after
            a same-step reset.
        """
        self.require_reset()
        self.actions[:], self.running = actions, False
        mode, due = self._autoreset, self._due()
        meanwhile = partial(self._draw_ahead, due) if due else None
        self._stepping.run(self._stages(filtered), None, meanwhile)
        if due and mode == "NEXT_STEP":
            self._restart(dict.fromkeys(due))
        self.running = True
        frame = self.frame(filtered)
        if mode == "SAME_STEP" and frame.ended.any():
            return frame, self.reset(dict.fromkeys(frame.ended.nonzero()[0].tolist()))
        return frame, frame

    def step_some(self, actions: Floats, waiting: list[int]) -> Frame:
        """Fly a step in every world except those in ``waiting``, which stay as they are."""
        checkpoint.require_saving(self)
        parts = [self] if self.safety is None else [self, self.safety]
        kept = [capture(part, waiting, self.shape[0]) for part in parts]
        self.step(actions)
        for part, saved in zip(parts, kept, strict=True):
            restore(part, waiting, saved)
        return self.frame()

    def states(self) -> NDArray[np.float32]:
        """Return a row for each world: its true state, or else all its observations."""
        self.require_reset()
        if self.config.global_state:
            return global_state(self.world_state(), self.spaces.state_size)
        return self.observations.reshape(self.shape[0], -1).copy()

    def get_state(self) -> list[State]:
        """Return, for each world, all that its future depends on."""
        self.require_reset()
        return checkpoint.save(self, self.safety, self._built)

    def set_state(self, states: State | Sequence[State]) -> Frame:
        """Put a state in each world, or the same one in all."""
        count = self.shape[0]
        each: list[Any] = list(states) if isinstance(states, list | tuple) else [states] * count
        if len(each) != count:
            raise InputError(f"Give one state, or a list of {count}; got a list of {len(each)}.")
        self.retune(checkpoint.config_for(each, self, self.safety, self._built))
        self.running, self._drawn = False, {}
        for world, state in enumerate(each):
            checkpoint.load(state, world, self, self.safety)
        self.running = True
        return self.frame()

    def render(self, mode: str | None, worlds: Iterable[int]) -> list[Any]:
        """Return a picture of each of some worlds."""
        viewers = (self._viewers.setdefault(world, Viewer(self, world)) for world in worlds)
        return [viewer.render(mode, self.safety) for viewer in viewers]

    def close(self) -> None:
        """Release the threads, the back end and any window. A reset may follow."""
        self._stepping.close()
        self.backend.close()
        for viewer in self._viewers.values():
            viewer.close()
