"""The world's process: it steps the environment, and tells each node what its drone senses."""

import time
from functools import partial
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv
from scipy.sparse.csgraph import shortest_path

from mrope_env.agents.policy import Actions, swarm_of
from mrope_env.config.geometry import MAX_COORDINATE, Shape
from mrope_env.config.task import FUNCTIONS
from mrope_env.config.world import FILE_SETTINGS
from mrope_env.filters.core.cause import CODE, renumbered
from mrope_env.filters.core.cause import Kind as Thing
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.grid import SLOT, Obstacles, trees_near
from mrope_env.filters.core.jit import Floats, Ints
from mrope_env.filters.core.pipeline import Stages
from mrope_env.filters.core.polygons import NUMBER
from mrope_env.filters.core.validation import check_choice
from mrope_env.filters.guard.guard import brake_flagged
from mrope_env.filters.modes import AUTO, GUARDED_MODES, asks_to_give_way
from mrope_env.filters.state import NO_OBSTACLES
from mrope_env.filters.status import FilterStatus
from mrope_env.filters.wrapper import SafetyFilterWrapper
from mrope_env.hardware.env import HardwareEnv
from mrope_env.simulation.remote import Remote, RemoteError
from mrope_env.swarm.mailbox import LinkFaults, Mailbox
from mrope_env.swarm.network import Network, loopback_network
from mrope_env.swarm.node import ChildNode, Setup
from mrope_env.swarm.wire import LARGEST_PAYLOAD, WORLD, Answer, Counters, Kind, Sensed, Stamp

MAX_NODES = 64
_START_TIMEOUT = 180.0  # (s) the nodes may have to compile
_SIMULATION_TIMEOUT = 1.0  # (s) for one round in simulation. On hardware it is a quarter of a step.


class OnBoardTracker:
    """A placeholder policy, for when the nodes run the tracker. Its actions are not used."""

    def __init__(self, dimensions: int = 2) -> None:
        self._axes = dimensions

    def reset(self) -> None:
        """Do nothing: the nodes start afresh with each episode."""

    def __call__(self, observations: Any, infos: Any) -> Actions:
        """Return no wish for each agent."""
        return dict.fromkeys(observations, np.full(self._axes, np.nan, dtype=np.float32))


class NodeSwarm(SafetyFilterWrapper):
    """The filter wrapper, with each drone's filtering done by its own process.

    Args:
        env: A simulated or a hardware environment.
        mode: ``"certified"``, ``"avoid"`` or ``"guard"``, or ``"auto"`` for the task's own.
        on_board: Whether the nodes run the tracker. Otherwise they filter the actions given.
        faults: The loss and delay of messages to simulate.
        network: The endpoints. By default free ports on loopback.

    Attributes:
        nodes: The child processes, by drone.
        latencies: From sensing to the last answer, for each step of this episode (s).
        backups: Drone-steps of this episode in which a drone flew its backup for want of a message.
    """

    def __init__(
        self,
        env: ParallelEnv,
        mode: str = "certified",
        on_board: bool = True,
        faults: LinkFaults | None = None,
        network: Network | None = None,
    ) -> None:
        check_choice("mode for separate processes:", mode, (AUTO, *GUARDED_MODES))
        super().__init__(env, mode)
        self._swarm, count = swarm_of(env), len(env.possible_agents)
        if self._swarm.config.target_knowledge != "shared":
            raise InputError("The nodes do not run the estimator. Use target_knowledge='shared'.")
        if self._swarm.config.n_walkers:
            raise InputError("The nodes are told of no walkers. Fly those in one process.")
        if self._swarm.config.commands_rotors:
            raise InputError("The nodes run no shield. Use action='acceleration' or 'velocity'.")
        if asks_to_give_way(self._swarm.config):
            raise InputError("The nodes send no requests to give way. Leave out give_way.")
        if count > MAX_NODES or (network is not None and len(network.nodes) != count):
            raise InputError(
                f"There must be one node for each of the {count} drones, up to {MAX_NODES}."
            )
        self.network = network or loopback_network(count)
        self.on_board, self.faults = on_board, faults or LinkFaults()
        self.nodes: dict[int, Remote] = {}
        self.latencies: list[float] = []
        self.backups = 0
        self._mailbox = Mailbox(self.network, WORLD)
        self._counters = [Counters()] * count
        self._drones = range(count)
        in_real_time = isinstance(self._swarm, HardwareEnv)
        self._round_timeout = 0.25 * self._swarm.config.dt if in_real_time else _SIMULATION_TIMEOUT

    def _own(self) -> Any:
        raise InputError("Each node keeps its own memory, so their state cannot be saved.")

    def _start_nodes(self) -> None:
        wanted = [d for d in self._drones if d not in self.network.elsewhere]
        new = [d for d in wanted if d not in self.nodes or self.nodes[d].process.poll() is not None]
        for drone in new:
            self.nodes[drone] = Remote(f"Node {drone}", ChildNode, self.network, drone)
        for drone in new:
            self.nodes[drone].call("started", timeout=_START_TIMEOUT)

    def _set_up(self, graph: Floats, seed: int, obstacles: Obstacles) -> None:
        """Start an episode on every node, and wait until each has reached its neighbours."""
        mailbox, episode, texts = self._mailbox, time.time_ns(), {}
        mailbox.begin(episode, self._drones, self.faults, seed)
        diameter = int(shortest_path(graph > 0, unweighted=True).max())
        pieces = zip(obstacles.polygons, obstacles.polygon_tags.tolist(), strict=True)
        polygons = [Shape.of(corners, *tag[:2]) for corners, tag in pieces]
        left_out: dict[str, Any] = dict.fromkeys(("polygons", *FILE_SETTINGS, *FUNCTIONS), True)
        left_out["map"] = {"corners", "counts", "heights", "starts", "goals"}
        for drone, row in enumerate(graph.tolist()):
            setup = Setup(
                config=self._swarm.config.model_copy(update={"give_way": False}),
                polygons=polygons,
                explains=self._filter.explains,
                mode=self.mode,
                weights={j: weight for j, weight in enumerate(row) if weight > 0 and j != drone},
                diameter=diameter,
                round_timeout=self._round_timeout,
                faults=self.faults,
                seed=seed,
            )
            texts[drone] = setup.model_dump_json(exclude={"config": left_out})
            if (size := len(texts[drone].encode())) > LARGEST_PAYLOAD:
                raise InputError(
                    f"The obstacles make a set-up message of {size:,} bytes, and a node accepts "
                    f"{LARGEST_PAYLOAD:,}. Crop the map, or fly it in one process with mrope run."
                )
        ready, deadline = Stamp(episode, 0, Kind.READY), time.monotonic() + _START_TIMEOUT

        def unready() -> list[int]:
            return [drone for drone in self._drones if mailbox.newest(drone) < ready]

        while waiting := unready():
            dead = [
                d for d in waiting if d in self.nodes and self.nodes[d].process.poll() is not None
            ]
            if dead or time.monotonic() > deadline:
                raise RemoteError(
                    f"Nodes {dead or waiting} did not get ready. Check their endpoints."
                )
            for drone in waiting:
                mailbox.send(drone, ready._replace(kind=Kind.SETUP), texts[drone])
            mailbox.wait(lambda: not unready(), 0.1)

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Start any nodes that are not running, and then an episode."""
        self._start_nodes()
        if isinstance(self._swarm, HardwareEnv):  # load every kernel before take-off
            self._set_up(np.ones((len(self._drones),) * 2), 0, NO_OBSTACLES)
            self._sense(0, self._filter.inputs[0, 0])
            self._brake(self._filter.status)
        result = super().reset(seed=seed, options=options)
        mission = self._swarm.mission()
        self._set_up(mission.graph, mission.noise_seed, mission.obstacles)
        self.latencies, self.backups, self._counters = [], 0, [Counters()] * len(self._drones)
        return result

    def _trees_around(self, drone: int) -> Ints:
        """Return the rows, in the filter's grid, of the trees that a drone senses."""
        forest, reach = self._filter.space.grid, self._filter.limits.sensing_range
        x, y, *_ = self._swarm.readings().reference_positions[0, drone].tolist()
        count = trees_near(forest, 0, (x, y), reach, forest.near)
        return forest.near[:count, SLOT].astype(np.int64)

    def _sense(self, drone: int, wish: Floats) -> Sensed:
        readings, reach = self._swarm.readings(), self._filter.limits.sensing_range
        states = np.column_stack([self._drones, *(array[0] for array in readings[:4])])
        offsets = readings.reference_positions[0] - readings.reference_positions[0, drone]
        forest, rows = self._filter.space.grid, self._trees_around(drone)
        paths = readings.target_paths
        heights = forest.tags[0, rows, :2].clip(-MAX_COORDINATE, MAX_COORDINATE)
        return Sensed(
            wish=wish[:0] if self.on_board else wish,
            path=paths[0, drone % paths.shape[1]],
            drones=states[np.linalg.norm(offsets, axis=1) <= reach + 1e-9],
            trees=np.hstack([forest.trees[0, rows], heights])[:, : 2 * len(wish) - 1],
        )

    def _note_cause(self, drone: int, code: int) -> None:
        """Record a node's cause, and convert the node's obstacle number to the mission's."""
        grid = self._filter.space.grid
        numbers = {
            Thing.TREE: grid.tags[0, self._trees_around(drone), NUMBER],
            Thing.POLYGON: self._swarm.mission().obstacles.polygon_tags[:, NUMBER],
            Thing.DRONE: self._drones,
            Thing.WALL: range(len(self._filter.limits.box)),
        }
        self._filter.space.causes[0, drone, CODE] = renumbered(code, numbers)

    def _stages(self, *arguments: Any) -> Stages:
        yield partial(self._decide, *arguments[1:3])

    def _decide(self, wishes: Floats, flags: Ints) -> None:
        mailbox, safety, start = self._mailbox, self._filter, time.perf_counter()
        stamp = Stamp(mailbox.episode, len(self.latencies) + 1, Kind.SENSE)
        mailbox.enter_step(stamp.step)
        invalid = ~np.isfinite(wishes[0]).all(axis=1) & (not self.on_board)
        for drone, wish in enumerate(np.nan_to_num(wishes[0], posinf=0.0, neginf=0.0)):
            mailbox.send(drone, stamp, self._sense(drone, wish).pack())
        safety.status[:] = FilterStatus.STALE_STATE
        safety.intervention[:] = safety.space.causes[:] = 0.0
        limit, size = safety.limits.max_acceleration, len(Answer._fields)
        answers = mailbox.collect(
            self._drones, stamp._replace(kind=Kind.ACTION), 3 * self._round_timeout
        )
        for message in answers:
            drone, answer = message.sender, Answer(*message.values[:size])
            is_status = 0 <= answer.status < 2 * max(FilterStatus)
            if max(map(abs, answer[:3])) > limit or not is_status:
                mailbox.counts["malformed"] += 1
                continue
            safety.inputs[0, drone] = answer[: wishes.shape[2]]
            safety.status[0, drone], safety.intervention[0, drone] = answer[3:5]
            if answer.cause:
                self._note_cause(drone, int(answer.cause))
            self._counters[drone] = Counters(*map(int, message.values[size:]))
        self.latencies.append(time.perf_counter() - start)
        self.backups += int(np.count_nonzero(safety.status & FilterStatus.STALE_STATE.value))
        # The backup input is safe whatever the others do, so the world may apply it by itself.
        safety.status |= flags
        safety.status[0, invalid] |= FilterStatus.INVALID_ACTION.value
        unanswered = safety.status & (FilterStatus.STALE_STATE | FilterStatus.INVALID_ACTION).value
        self._brake(unanswered)

    def _brake(self, flags: Ints) -> None:
        velocities, safety = self._swarm.readings().reference_velocities, self._filter
        brake_flagged(velocities, safety.limits, safety.inputs, flags)

    def traffic(self) -> dict[str, Any]:
        """Return this episode's figures on messages. What the nodes send is per drone and step."""
        sent, own = Counters(*np.sum(self._counters, axis=0).tolist()), self._mailbox.counters()
        drone_steps = max(len(self.latencies), 1) * len(self._drones)
        median, tail = 1e3 * np.percentile(self.latencies or [np.nan], [50, 99])
        return {
            "messages_per_drone_step": sent.messages / drone_steps,
            "bytes_per_drone_step": sent.bytes / drone_steps,
            "sensing_bytes_per_drone_step": own.bytes / drone_steps,
            "latency_ms": {"median": float(median), "p99": float(tail)},
            "backups": self.backups,
            "dropped": {
                name: getattr(sent, name) + getattr(own, name) for name in Counters._fields[2:]
            },
        }

    def close(self) -> None:
        """Close the environment, which lands a real swarm, and end every child process."""
        try:
            super().close()
        finally:
            for node in self.nodes.values():
                node.process.kill()
                node.close()
            self._mailbox.radio.close()
