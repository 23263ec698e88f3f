"""The lab's devices, and what they measure."""

import contextlib
import math
import threading
import time
from collections import deque
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mrope_env.filters.core.jit import Floats
from mrope_env.hardware.fleet import Fleet
from mrope_env.hardware.links.capture import Pose, PoseStream
from mrope_env.hardware.links.crazyflie import MELLINGER_ON_KALMAN, Link, Order, Setpoint
from mrope_env.hardware.status import Telemetry
from mrope_env.physics.crazyflie.airframes import mass_thrust

if TYPE_CHECKING:
    from mrope_env.hardware.links.turtlebot import TurtleBot

# With locSrv.extPosStdDev at 1e-3, a hover is stable at 80 ms and reaches the floor at 100 ms.
MOST_LATENCY, _UNSTABLE_LATENCY = 0.06, 0.09  # (s)
POSE_BRAKE = 0.15  # (s) without a position
_MOVING = 0.1  # (m/s) a tracked body that is slower stands still, but for the capture's noise
# The firmware's default ctrlMel.mass (g) tells which rotors it was built for, and their thrust (N).
_MAX_THRUSTS = {29.0: 0.12, 32.5: 0.18, 39.3: 0.2}
_VELOCITY_WINDOW = 0.3  # (s) over which a tracked body's velocity is measured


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
        window, names = (
            round(_VELOCITY_WINDOW * fleet.setpoint_rate),
            (*fleet.obstacles, fleet.target.body),
        )
        self._tracks: dict[str | None, deque[Pose]] = {name: deque(maxlen=window) for name in names}
        self.notes: list[str] = []

    def open(self) -> None:
        """Connect to motion capture and the robot, and start connecting to the drones."""
        fleet = self.fleet
        if fleet.needs_capture and fleet.capture is not None:
            self.capture = PoseStream(fleet.capture)
        if fleet.target.kind == "turtlebot":
            from mrope_env.hardware.links.turtlebot import TurtleBot

            self.robot = TurtleBot(fleet.target, fleet.connect_timeout)
        self.links = [Link(drone) for drone in fleet.drones]

    def progress(self) -> float:
        """Return the share of the connecting that is done: 1 only when all of it is."""
        ready = [link.try_to_finish(self.fleet.connect_timeout) for link in self.links]
        done = sum(link.handshake.done for link in self.links) / len(ready)
        return 1.0 if all(ready) else min(done, 0.99)

    def configure(self) -> None:
        """Choose the firmware's controller and estimator, and set the fleet's parameters."""
        for link in self.links:
            values = self._thrust_scale(link) | link.drone.parameters | MELLINGER_ON_KALMAN
            link.set_parameters(values, time.monotonic() + 5.0)

    def _thrust_scale(self, link: Link) -> dict[str, float]:
        """Return the ctrlMel.massThrust for the drone's rotors. The stock one suits a 2.1+."""
        if "ctrlMel.massThrust" in link.drone.parameters:
            return {}
        mass = link.default_of("ctrlMel.mass", time.monotonic() + 2.0)
        max_thrust = _MAX_THRUSTS.get(round(1000.0 * (mass or 0.0), 1))
        if max_thrust is None:
            self.notes.append(
                f"{link.drone.name} is no stock build, so its rotors are unknown. Set "
                "ctrlMel.massThrust in its parameters, to 16384 over a rotor's greatest thrust (N)"
            )
            return {}
        return {"ctrlMel.massThrust": mass_thrust(max_thrust)}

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
            elif report.adrift:  # by the time that the variance shows it, the brake is due
                self._times[index] = min(self._times[index], report.time - POSE_BRAKE)
            elif math.isfinite(sum(report.position)):
                self._positions[index], self._times[index] = report.position, report.time
        for body, track in self._tracks.items():
            if (pose := self.pose(body)) is not None:
                track.append(pose)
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
                command, (x, y, z) if new and link.telemetry.latency <= _UNSTABLE_LATENCY else None
            )

    def _motion(self, name: str | None) -> Floats | None:
        """Return a tracked body's position and velocity (2, 2), if it has been seen."""
        if not (track := self._tracks[name]):
            return None
        old, new = track[0], track[-1]
        position = np.array(new.position[:2])
        return np.array([position, (position - old.position[:2]) / max(new.time - old.time, 0.05)])

    def target(self) -> Floats | None:
        """Return a tracked target's position and velocity (2, 2)."""
        return self._motion(self.fleet.target.body)

    def movers(self) -> Floats:
        """Return the tracked obstacles that move (K, 5): x, y, vx, vy and radius."""
        motions = ((self._motion(name), radius) for name, radius in self.fleet.obstacles.items())
        rows = np.reshape([(*m.ravel(), radius) for m, radius in motions if m is not None], (-1, 5))
        return rows[np.hypot(rows[:, 2], rows[:, 3]) > _MOVING]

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
