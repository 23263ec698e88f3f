"""The lab's devices, and what they measure."""

import contextlib
import math
import threading
import time
from collections import deque
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mrope_env.filters.core.jit import Floats
from mrope_env.hardware.capture import Pose, PoseStream
from mrope_env.hardware.fleet import Fleet
from mrope_env.hardware.link import MELLINGER_ON_KALMAN, Link, Order, Setpoint
from mrope_env.hardware.status import Telemetry

if TYPE_CHECKING:
    from mrope_env.hardware.turtlebot import TurtleBot

LOST_VARIANCE = 0.01  # (m^2) above this, on-board positioning counts as lost
MOST_LATENCY = 0.15  # (s)
_VELOCITY_WINDOW = 0.3  # (s) over which a tracked target's velocity is measured


class Reading(NamedTuple):
    """The newest measurements, in SI units."""

    time: float
    positions: Floats  # (N, 3) the last good ones
    position_ages: Floats  # (N,)
    telemetry: list[Telemetry]


class Lab:
    """Connects to everything that a fleet names, and to nothing else."""

    def __init__(self, fleet: Fleet) -> None:
        self.fleet = fleet
        self.names = [drone.name for drone in fleet.drones]
        self.links: list[Link] = []
        self.capture: PoseStream | None = None
        self.robot: TurtleBot | None = None
        self._positions = np.array([drone.initial_position for drone in fleet.drones])
        self._times = np.full(len(self.names), -math.inf)
        self._forwarded = self._times.copy()
        self._target_track: deque[Pose] = deque()

    def connect(self) -> None:
        """Open all connections, and choose the firmware's controller and estimator."""
        fleet = self.fleet
        if fleet.needs_capture and fleet.capture is not None:
            self.capture = PoseStream(fleet.capture)
        if fleet.target.kind == "turtlebot":
            from mrope_env.hardware.turtlebot import TurtleBot

            self.robot = TurtleBot(fleet.target, fleet.connect_timeout)
        deadline = time.monotonic() + fleet.connect_timeout
        self.links = [Link(drone) for drone in fleet.drones]
        for link in self.links:
            link.finish_connecting(deadline)
        for link in self.links:
            link.set_parameters(link.drone.parameters | MELLINGER_ON_KALMAN, time.monotonic() + 5.0)

    def pose(self, name: str | None) -> Pose | None:
        """Return a tracked body's last good pose."""
        return self.capture.poses.get(name or "") if self.capture else None

    def read(self) -> Reading:
        """Collect the newest measurements."""
        telemetry = [link.telemetry for link in self.links] or [Telemetry()] * len(self.names)
        for index, (name, report) in enumerate(zip(self.names, telemetry, strict=True)):
            if self.fleet.positioning == "capture":
                if (pose := self.pose(name)) is not None:
                    self._positions[index], self._times[index] = pose.position, pose.time
            elif report.variance < LOST_VARIANCE and math.isfinite(sum(report.position)):
                self._positions[index], self._times[index] = report.position, report.time
        if (pose := self.pose(self.fleet.target.body)) is not None:
            self._target_track.append(pose)
            while len(self._target_track) > _VELOCITY_WINDOW * self.fleet.setpoint_rate:
                self._target_track.popleft()
        now = time.monotonic()
        return Reading(now, self._positions.copy(), now - self._times, telemetry)

    def send(self, commands: list[Setpoint | Order]) -> None:
        """Send each drone its command, and its captured position if that is new.

        A position that would arrive very late is kept back: it would make the drone oscillate,
        which is worse than a few seconds of dead reckoning.
        """
        fresh = (self._times > self._forwarded) & (self.fleet.positioning == "capture")
        self._forwarded = self._times.copy()
        for link, command, new, (x, y, z) in zip(
            self.links, commands, fresh, self._positions.tolist(), strict=True
        ):
            link.post(
                command, (x, y, z) if new and link.telemetry.latency <= MOST_LATENCY else None
            )

    def target(self) -> Floats | None:
        """Return a tracked target's position and velocity (2, 2)."""
        if not self._target_track:
            return None
        old, new = self._target_track[0], self._target_track[-1]
        position = np.array(new.position[:2])
        return np.array([position, (position - old.position[:2]) / max(new.time - old.time, 0.05)])

    def obstacles(self) -> Floats:
        """Return the tracked obstacles (K, 3), each where it was last seen."""
        poses = ((self.pose(name), radius) for name, radius in self.fleet.obstacles.items())
        return np.array([(*pose.position[:2], radius) for pose, radius in poses if pose]).reshape(
            -1, 3
        )

    def close(self) -> None:
        """Stop the robot and close every link, all at once and in bounded time."""

        def close_one(device: "Link | TurtleBot | PoseStream") -> None:
            with contextlib.suppress(Exception):  # a dead link cannot be closed any further
                device.close()

        devices = [device for device in (self.robot, self.capture, *self.links) if device]
        threads = [threading.Thread(target=close_one, args=(d,), daemon=True) for d in devices]
        deadline = time.monotonic() + 1.5
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join(max(deadline - time.monotonic(), 0.0))
