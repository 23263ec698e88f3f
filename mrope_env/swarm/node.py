"""One drone's process: its optimiser, ellipse consensus, predictive filter and guard."""

import json
import threading
from typing import Literal

import numpy as np
from pydantic import Field

from mrope_env.agents import optimiser
from mrope_env.agents.routes import RouteFollower
from mrope_env.agents.solo import head_for, hold_height
from mrope_env.agents.tracker import as_references, steers_reference
from mrope_env.config import Config
from mrope_env.config.geometry import Shape
from mrope_env.config.world import FILE_SETTINGS
from mrope_env.files.maps import is_read
from mrope_env.filters.batch import BatchFilter, Readings
from mrope_env.filters.core.cause import CODE
from mrope_env.filters.core.grid import SLOT, Obstacles, discs_near, grid_of
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.validation import Settings
from mrope_env.filters.ellipse.consensus import empty_knowledge, learn
from mrope_env.filters.ellipse.corridor import Corridor, SharedCompression
from mrope_env.filters.modes import check_options
from mrope_env.filters.obstacles import as_polygons
from mrope_env.filters.status import FilterStatus
from mrope_env.swarm.exchanges import Averager, Links, NodeConsensus
from mrope_env.swarm.mailbox import LinkFaults, Mailbox
from mrope_env.swarm.network import Network
from mrope_env.swarm.wire import (
    WORLD,
    Answer,
    Kind,
    MalformedError,
    Message,
    Sensed,
    Stamp,
    unpack_sensed,
)
from mrope_env.tasks.worlds import preview_length

_FAR = 1e10  # (m) drones that are not sensed are placed this far away, so that they do not count


class Setup(Settings):
    """What a node is told before an episode. It holds no forest, path or other drone's state."""

    config: Config
    polygons: tuple[Shape, ...] = ()
    """The convex pieces of the episode's polygons."""
    mode: Literal["certified", "guard", "avoid"]
    weights: dict[int, float]
    diameter: int = Field(ge=0)
    round_timeout: float = Field(gt=0.0, le=60.0)
    faults: LinkFaults
    explains: bool = False
    seed: int = Field(ge=0)


class Brain:
    """One drone's computation, in the kernels that the wrapper and the tracker use."""

    def __init__(self, setup: Setup, me: int, links: Links) -> None:
        config, shape = setup.config, (1, setup.config.n_drones)
        self._config, self._me = config, me
        self._safety = BatchFilter(config, config.guard_limits(warn=False), shape, setup.mode)
        self._safety.drones, self._safety.explains = np.array([me]), setup.explains
        along_horizon = SharedCompression(self._safety.compressor.rules, 1, config.horizon)
        self._safety.compressor = NodeConsensus(
            along_horizon, links, config.n_drones, setup.diameter
        )
        pieces = as_polygons("polygons", [dict(shape) for shape in setup.polygons])
        self._known = Obstacles(config.given_obstacles().trees, *pieces)  # a map's trees, if any
        self._polygons = grid_of(self._known._replace(trees=np.zeros((0, 3))))
        self._routes = None if config.map is None else RouteFollower(config)
        self._averager, self._gains = Averager(links), optimiser.make_gains(config)
        self._memory: Floats | None = None

    def _readings(self, sensed: Sensed) -> Readings:
        count, numbers = self._config.n_drones, sensed.drones[:, 0].astype(np.int64)
        known = self._me in numbers and ((numbers >= 0) & (numbers < count)).all()
        axes = self._config.dimensions
        if not known or sensed.path.shape != (preview_length(self._config), axes):
            raise MalformedError("not this drone's state")
        state = np.zeros((4, 1, count, axes))
        state[::2] = _FAR
        state[:, 0, numbers] = sensed.drones[:, 1:].reshape(-1, 4, axes).swapaxes(0, 1)
        return Readings(state[0], state[1], state[2], state[3], sensed.path[None, None].copy())

    def _track(self, readings: Readings, corridor: Corridor) -> Floats:
        """Return the aggregative tracker's input (1, N, D)."""
        readings = as_references(readings) if steers_reference(self._config) else readings
        me, gains = self._me, self._gains
        path, ellipses = readings.target_paths[0, 0], corridor.ellipses[0, 0]
        x, y, *_ = readings.positions[0, me].tolist()
        vx, vy, *_ = readings.velocities[0, me].tolist()
        target = (float(path[0, 0]), float(path[0, 1]))
        if self._memory is None:
            self._memory = np.zeros((optimiser.ROWS, 2))
            optimiser.start_plan(self._memory, (x, y), target)
        optimiser.begin_step(self._memory, (x, y), path, ellipses, readings.positions[0], gains)
        for turn in range(gains.iterations):
            pull = self._averager.pull(turn, self._memory[:2])
            optimiser.iterate(self._memory, pull, path, ellipses, gains)
        inputs = np.zeros_like(readings.positions)
        inputs[0, me, :2] = optimiser.steer(self._memory, (vx, vy), path, ellipses[0], gains)
        if gains.anticipate:
            self._safety.regroup(readings, corridor, inputs)
        if self._config.dimensions == 3:
            inputs[0, me, 2] = hold_height(readings, self._config)[me, 0]
        return inputs

    def _own_wishes(self, readings: Readings) -> Floats:
        """Return the built-in policy's wish (1, N, D), rounded to float32 as its actions are."""
        config, limit = self._config, self._config.max_acceleration
        if config.objective == "navigate":
            p, v, *_, goals = readings
            routes = self._routes
            aims = routes.aims([self._me], readings, self._known) if routes else goals[0, :, 0]
            actions = head_for(aims, p[0], v[0], config)[None]
        else:
            actions = self._track(readings, self._safety.corridor(readings)) / limit
        return actions.astype(np.float32).astype(np.float64) * limit

    def act(self, sensed: Sensed) -> Answer:
        """Talk to the neighbours, and return the safe input for this step."""
        safety, me, readings = self._safety, self._me, self._readings(sensed)
        eye = tuple(readings.reference_positions[0, me, :2].tolist())
        count = discs_near(self._polygons, 0, eye, safety.limits.sensing_range)
        near = -1 - self._polygons.near[:count, SLOT].astype(np.int64)
        pieces = tuple(self._known.polygons[k] for k in near), self._known.polygon_tags[near]
        safety.set_obstacles(0, Obstacles(self._config.as_flown(sensed.trees), *pieces))
        if len(sensed.wish):
            safety.step(readings, np.tile(sensed.wish, (*safety.status.shape, 1)))
        else:
            safety.step(readings, self._own_wishes(readings))
        x, y, z = np.append(safety.inputs[0, me], 0.0)[:3]
        cause = safety.space.causes[0, me, CODE]
        return Answer(x, y, z, safety.status[0, me], safety.intervention[0, me], cause)


class Node:
    """Serves one drone, episode after episode, until it is closed."""

    def __init__(self, network: Network, me: int) -> None:
        self._me, self._mailbox = me, Mailbox(network, me)
        self._links = Links(self._mailbox, {}, 0.0)
        self._brain: Brain | None = None
        self._done = Stamp(0, 0, Kind.SETUP)
        self._open = True

    def _warm_up(self, setup: Setup) -> None:
        """Take a step alone, so that every kernel is loaded before the flight."""
        alone = Brain(setup, self._me, Links(self._mailbox, {}, 0.0))
        axes = setup.config.dimensions
        own, path = np.zeros((1, 1 + 4 * axes)), np.zeros((preview_length(setup.config), axes))
        own[0, 0] = self._me
        alone.act(Sensed(np.zeros(0), path, own, np.zeros((0, 2 * axes - 1))))
        learn(empty_knowledge(1, 1), 0, np.zeros((0, 3)))  # for a neighbour's trees
        grid_of(Obstacles(np.zeros((0, 3)), (np.eye(2),)))  # for a polygon in range

    def _set_up(self, message: Message) -> None:
        mailbox, episode = self._mailbox, message.stamp.episode
        if episode > mailbox.episode:
            setup = read_setup(message.text, self._me)
            self._warm_up(setup)
            mailbox.begin(episode, [WORLD, *setup.weights], setup.faults, setup.seed)
            self._links = Links(mailbox, setup.weights, setup.round_timeout)
            self._brain, self._done = Brain(setup, self._me, self._links), mailbox.newest(WORLD)
        if all(map(mailbox.radio.reaches, self._links.weights)):
            mailbox.send(WORLD, Stamp(episode, 0, Kind.READY))

    def _step(self, brain: Brain) -> None:
        mailbox, links = self._mailbox, self._links
        self._done = stamp = mailbox.newest(WORLD)
        links.step = stamp.step
        mailbox.enter_step(stamp.step)
        fresh = mailbox.collect([WORLD], stamp._replace(kind=Kind.SENSE), 0.0)
        answer = Answer(0.0, 0.0, 0.0, FilterStatus.STALE_STATE, 0.0, 0.0)  # the backup input
        if fresh:
            answer = brain.act(unpack_sensed(fresh[0].values))
        for neighbour in () if fresh else links.weights:
            mailbox.send(neighbour, stamp._replace(kind=Kind.ABSENT))
        mailbox.send(
            WORLD,
            stamp._replace(kind=Kind.ACTION),
            np.array([*answer, *mailbox.counters()], dtype=float),
        )

    def serve(self) -> None:
        """Answer the world. This returns only after ``close``."""
        mailbox = self._mailbox
        while self._open:
            mailbox.wait(lambda: bool(mailbox.setup) or mailbox.newest(WORLD) > self._done, 0.2)
            message, mailbox.setup = mailbox.setup, None
            try:
                if message is not None:
                    self._set_up(message)
                elif self._brain is not None and mailbox.newest(WORLD) > self._done:
                    self._step(self._brain)
            except MalformedError:
                mailbox.counts["malformed"] += 1

    def close(self) -> None:
        """Stop serving."""
        self._open = False
        self._mailbox.radio.close()


def read_setup(text: str, me: int) -> Setup:
    """Validate a set-up message. One that names a file is refused unread."""
    try:
        values = json.loads(text)
        site = values["config"].get("map")
        if any(key in values["config"] for key in FILE_SETTINGS) or (site and not is_read(site)):
            raise MalformedError("a set-up holds no files")
        setup = Setup(**values)
        check_options(setup.config, setup.mode, "fast", "consensus")
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise MalformedError(str(error)) from None
    if not all(0 <= drone < setup.config.n_drones for drone in (me, *setup.weights)):
        raise MalformedError("no such drone")
    return setup


class ChildNode(Node):
    """A node that serves from a thread, in a child process of the world's."""

    def __init__(self, network: Network, me: int) -> None:
        super().__init__(network, me)
        threading.Thread(target=self.serve, daemon=True).start()

    def started(self) -> bool:
        """Return True. The world calls this to wait until the node's session is open."""
        return True
