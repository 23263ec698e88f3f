"""The emulated lab's process: drones, motion capture and a robot, on loopback ports."""

import asyncio
import json
import math
import threading
import time
from collections.abc import Coroutine
from typing import Any

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.grid import put_obstacles
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.quadrotor.airframe import CRAZYFLIES
from mrope_env.hardware.emulator import LOOPBACK
from mrope_env.hardware.emulator.air import LinkedDrone, Port
from mrope_env.hardware.emulator.airframe import Crazyflie
from mrope_env.hardware.emulator.faults import Fault, FaultSchedule
from mrope_env.hardware.emulator.robot import Robot
from mrope_env.hardware.fleet import Drone, Fleet
from mrope_env.world.mission import Mission
from mrope_env.world.site import grid_of
from mrope_env.world.solids import clearances

_STEP = 0.01  # (s) of the physics, and between two frames of motion capture
_IN_THE_AIR = 0.3  # (m) from which a team in 3D counts as having taken off
_DECK_ERROR = 0.01  # (m) that on-board positioning states


def _make_drone(
    config: Config, drone: Drone, layout: Mission, radio: bool, number: int
) -> LinkedDrone:
    """Build a drone that weighs what its fleet says, or what its kind does, and the mass error."""
    frame, rng = CRAZYFLIES[config.airframe], np.random.default_rng([layout.noise_seed, number])
    told = drone.parameters.get("ctrlMel.mass")
    mass = (told or frame.mass) * (1.0 + layout.mass_error)
    airframe = Crazyflie(frame, mass, np.array(drone.initial_position), int(rng.integers(2**32)))
    return LinkedDrone(airframe, list(drone.parameters), radio, layout.latency, rng)


class EmulatedLab:
    """Runs in real time, and keeps the true record of the flight."""

    def __init__(
        self, config: Config, fleet: Fleet, layout: Mission, faults: list[Fault], radio: bool
    ) -> None:
        self._config, self._fleet = config, fleet
        self._drones = {
            drone.name: _make_drone(config, drone, layout, radio, number)
            for number, drone in enumerate(fleet.drones)
        }
        self._robot = Robot(fleet.target, layout.knots, layout.target_speed)
        # A tracked obstacle's place is not in any file: stand each one beside the path.
        places = np.linspace(0, len(layout.knots) - 1, len(fleet.obstacles) + 2).astype(int)[1:-1]
        beside = [
            (layout.knots[k, 0], layout.knots[k, 1] + radius + 1.0, radius)
            for k, radius in zip(places, fleet.obstacles.values(), strict=True)
        ]
        self._obstacles = layout.obstacles.with_columns(np.reshape(beside, (-1, 3)))
        tracked = self._obstacles.trees[len(layout.trees) :, :3]
        self._bodies = dict(zip(fleet.obstacles, tracked, strict=True))
        self._headings: dict[str, Any] = {}
        self._grid = grid_of(self._obstacles)
        self._clearances(layout.starts)  # compile before the clock runs
        self._schedule = FaultSchedule()
        for fault in faults:
            self._schedule.add(fault, 0.0)
        self._least_distance = self._least_clearance = math.inf
        self._collided = np.zeros(len(self._drones), dtype=bool)
        self._capture = Port(lambda _: None)
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self._ports = self._on_loop(self._open())

    def _on_loop(self, work: Coroutine) -> Any:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _open(self) -> tuple[list[int], int, int]:
        for port in (self._capture, *(drone.port for drone in self._drones.values())):
            await self._loop.create_datagram_endpoint(lambda p=port: p, (LOOPBACK, 0))  # type: ignore[misc]
        self._bridge = await self._loop.create_server(self._robot.bridge(), LOOPBACK, 0)
        self._running = self._loop.create_task(self._run())
        links = [drone.port.number for drone in self._drones.values()]
        return links, self._capture.number, self._bridge.sockets[0].getsockname()[1]

    async def _run(self) -> None:
        now = time.monotonic()
        while True:
            await asyncio.sleep(max(now + _STEP - time.monotonic(), 0.0))
            while now + _STEP <= time.monotonic():
                now += _STEP
                self._step(now)
            self._report(time.monotonic())

    def _step(self, now: float) -> None:
        for name, drone in self._drones.items():
            drone.faults = self._schedule.active(name, now)
            drone.protocol.uptime = drone.faults.get("uptime", 0.0)
            drone.airframe.step(now, _STEP, drone.faults)
            if drone.airframe.motors_on:
                self._schedule.takeoff = min(self._schedule.takeoff, now)
            if self._fleet.positioning == "onboard" and (pose := drone.seen_pose()):
                drone.airframe.fix(np.array(pose[:3]), drone.faults.get("coarse_deck", _DECK_ERROR))
        positions = np.array([drone.airframe.position for drone in self._drones.values()])
        up = 0.95 * self._config.altitude if self._config.dimensions == 2 else _IN_THE_AIR
        self._robot.step(_STEP, bool(positions[:, 2].min() > up))
        self._walk(now, positions[:, :2].mean(axis=0))
        self._judge(positions[:, : self._config.dimensions])

    def _walk(self, now: float, team: Floats) -> None:
        for name, body in self._bodies.items():
            if speed := self._schedule.active(name, now).get("walking"):
                way = self._headings.setdefault(name, team - body[:2])
                body[:2] += _STEP * speed * way / np.linalg.norm(way)
                self._grid = put_obstacles(self._grid, 0, *self._obstacles)

    def _clearances(self, places: Floats) -> Floats:
        """Return how far (m) each of some places (N, D) is from the nearest obstacle."""
        everywhere = (-math.inf, math.inf) * places.shape[1]
        return clearances(np.ascontiguousarray(places), self._grid, 0, everywhere, math.inf)

    def _judge(self, places: Floats) -> None:
        radius = self._config.drone_radius
        apart = np.linalg.norm(places[:, None] - places, axis=2)
        np.fill_diagonal(apart, np.inf)
        room = self._clearances(places) - radius
        self._least_distance = min(self._least_distance, apart.min())
        self._least_clearance = min(self._least_clearance, room.min())
        self._collided |= (apart < 2 * radius).any(axis=1) | (room < 0.0)

    def _report(self, now: float) -> None:
        frame = {name: [x, y, 0.0, 0.0, 0.0, 0.0, 1.0] for name, (x, y, _) in self._bodies.items()}
        for name, drone in self._drones.items():
            for packet in drone.protocol.due_logs(now):
                drone.send(packet)
            if (pose := drone.seen_pose()) is not None:
                frame[name] = pose
        if (body := self._fleet.target.body) is not None:
            half = self._robot.yaw / 2
            frame[body] = [*self._robot.position, 0.19, 0.0, 0.0, math.sin(half), math.cos(half)]
        self._capture.send(json.dumps(frame).encode())

    def ports(self) -> tuple[list[int], int, int]:
        """Return the ports of the links, of motion capture and of rosbridge."""
        return self._ports

    def inject(self, fault: Fault) -> None:
        """Add a fault."""
        self._schedule.add(fault, time.monotonic())

    def setpoint_times(self) -> list[list[float]]:
        """Return when each drone got each full-state setpoint (s)."""
        return [drone.protocol.setpoint_times.copy() for drone in self._drones.values()]

    def truth(self) -> dict[str, Any]:
        """Return the true state, and the extremes since the start."""
        if self._running.done():
            self._running.result()  # the emulation has failed: say why
        frames = {name: drone.airframe for name, drone in self._drones.items()}
        return {
            "collisions": int(self._collided.sum()),
            "min_drone_distance": float(self._least_distance),
            "min_tree_clearance": float(self._least_clearance),
            "positions": [frame.position.tolist() for frame in frames.values()],
            "hardest_landings": [float(frame.hardest_landing) for frame in frames.values()],
            "motors_on": [name for name, frame in frames.items() if frame.motors_on],
            "armed": [name for name, frame in frames.items() if frame.armed],
            "headings": [frame.yaw for frame in frames.values()],
            "locked": [name for name, frame in frames.items() if frame.locked],
            "high_level_commands": sum(
                d.protocol.high_level_commands for d in self._drones.values()
            ),
            "robot_speed": self._robot.speed,
        }
