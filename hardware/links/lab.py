"""The lab as the pilot sees it: what its devices measure, checked against each other."""

import contextlib
import math
import threading
import time
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mrope_env.filters.core.jit import Bools, Floats
from mrope_env.hardware.clock import Clock
from mrope_env.hardware.fleet import Fleet
from mrope_env.hardware.links.capture import Pose
from mrope_env.hardware.links.devices import Connect, Devices
from mrope_env.hardware.links.latency import CaptureMeter
from mrope_env.hardware.links.link import Order, Setpoint
from mrope_env.hardware.links.tracks import FRESH, Tracks
from mrope_env.hardware.status import Telemetry
from mrope_env.physics.crazyflie.link import POSE_AGE

_FIT_TICKS = 10  # between two fits of one drone's capture latency
_KEPT = 3.5  # (s) of captured heights that are kept for that fit
_STALL = 0.25  # (s) between two poses, after which the capture latency is measured afresh


class Reading(NamedTuple):
    """The newest measurements of N drones, in SI units."""

    time: float
    positions: Floats  # (N, 3) the last that were believed
    position_ages: Floats  # (N,)
    blind: Floats  # (N,) for how long the drone itself is known to have had no position
    latencies: Floats  # (N,) of the whole loop, with POSE_AGE for capture until that is measured
    telemetry: list[Telemetry]


class Lab:
    """Reads and commands the devices.

    Attributes:
        tracks: The poses that are believed.
        capture_latencies: (N,) how old a pose is when it is sent (s), or NaN until measured.
    """

    def __init__(self, fleet: Fleet, clock: Clock) -> None:
        self.fleet, self.clock, self.tracks = fleet, clock, Tracks(fleet)
        self.names = [drone.name for drone in fleet.drones]
        self.captured = fleet.positioning == "capture"
        self.links, self.capture, self.robot = Devices([])
        self.capture_latencies = np.full(len(self.names), math.nan if self.captured else 0.0)
        self._forwarded: list[Pose | None] = [None] * len(self.names)
        self._reported: dict[str, Pose] = {}
        # For each pose that was forwarded: its arrival, its height, and how long it then waited.
        kept = round(_KEPT * fleet.setpoint_rate)
        self._heights: list[deque[tuple[float, ...]]] = [deque(maxlen=kept) for _ in self.names]
        self._meters, self._tick = [CaptureMeter() for _ in self.names], 0

    def open(self, connect: Connect) -> None:
        """Start connecting."""
        self.links, self.capture, self.robot = connect(self.fleet, self.clock)

    def progress(self) -> float:
        """Return the share of the connecting that is done: 1 only when all of it is."""
        ready = [link for link in self.links if link.try_to_finish(self.fleet.connect_timeout)]
        for link in ready:  # keep in touch: after a second of silence, a drone stops logging
            link.post(Order.IDLE, None)
        done = sum(link.done for link in self.links) / len(self.links)
        return 1.0 if len(ready) == len(self.links) else min(done, 0.99)

    def expect(self, driven: bool, aloft: Bools) -> None:
        """Tell the tracks whether the team is under way, and which drones (N,) are in the air."""
        for name, is_aloft in zip(self.names, aloft.tolist(), strict=True):
            self.tracks[name].driven = driven and self.captured
            self.tracks[name].aloft = is_aloft and self.captured
        if self.robot is not None:
            self.tracks[self.fleet.target.body or ""].driven = driven

    def _own_poses(self, telemetry: list[Telemetry]) -> dict[str, Pose]:
        """Return the drones' own estimates as poses, for a lab with on-board positioning."""
        for name, report in zip(self.names, telemetry, strict=True):
            known = self._reported.get(name)
            if not report.adrift and report.time > (known.time if known else -math.inf):
                self._reported[name] = Pose(report.time, report.position, 0.0, 0.0)
        return self._reported

    def read(self) -> Reading:
        """Collect and judge the newest measurements."""
        telemetry = [link.telemetry for link in self.links] or [Telemetry()] * len(self.names)
        poses = dict(self.capture.poses) if self.capture else {}
        now, reports = self.clock.time(), zip(self.names, telemetry, strict=True)
        if self.captured:
            self.tracks.take(poses, {n: own for n, own in reports if now - own.time <= FRESH})
        else:
            others = {name: pose for name, pose in poses.items() if name not in self.names}
            self.tracks.take(others | self._own_poses(telemetry), {})
        positions, ages, blind = [], [], []
        for drone, report in zip(self.fleet.drones, telemetry, strict=True):
            track = self.tracks[drone.name]
            positions.append(track.pose.position if track.pose else drone.initial_position)
            late = FRESH * (report.adrift and not self.captured)  # the variance shows it late
            ages.append(track.age(now) + late)
            blind.append(track.age(now if self.captured else report.time) + late)
        latencies = np.where(np.isnan(self.capture_latencies), POSE_AGE, self.capture_latencies)
        latencies += [link.meter.latency for link in self.links] or 0.0
        return Reading(
            now, np.array(positions), np.array(ages), np.array(blind), latencies, telemetry
        )

    def send(self, commands: Sequence[Setpoint | Order]) -> None:
        """Send each drone its command, and its captured position if that is new."""
        self._tick, now = self._tick + 1, self.clock.time()
        for drone, (link, command) in enumerate(zip(self.links, commands, strict=True)):
            track, last = self.tracks[self.names[drone]], self._forwarded[drone]
            pose = track.pose if self.captured and track.pose is not last else None
            link.post(command, pose and pose.position)
            if pose is not None:
                if last and pose.time - last.time > _STALL:
                    self.forget_capture(drone)  # its poses may now be late by the whole stall
                self._forwarded[drone] = pose
                self._heights[drone].append((pose.time, pose.position[2], now - pose.time))
            if track.aloft and (self._tick + drone) % _FIT_TICKS == 0:
                self._measure_capture(drone)
        if self.capture is not None:
            self.capture.flush()

    def forget_capture(self, drone: int) -> None:
        """Measure a drone's capture latency afresh."""
        self._meters[drone].forget()
        self._heights[drone].clear()
        self.capture_latencies[drone] = math.nan

    def _measure_capture(self, drone: int) -> None:
        """Update a drone's capture latency.

        The meter finds how far the poses trail the accelerometer's reports. Those reports are late
        themselves, so the downlink's time is added, and so is the wait before a pose is sent.
        """
        link, heights = self.links[drone], np.array(self._heights[drone])
        meter = self._meters[drone]
        meter.update(np.array(list(link.felt)), heights[:, :2])
        self.capture_latencies[drone] = meter.lag + link.meter.down + np.median(heights[:, 2])

    def close(self) -> None:
        """Stop the robot and close every link, all at once and in bounded time."""

        def close_one(device: Any) -> None:
            with contextlib.suppress(Exception):  # a dead link cannot be closed any further
                device.close()

        devices = [device for device in (self.robot, *self.links, self.capture) if device]
        threads = [threading.Thread(target=close_one, args=(d,), daemon=True) for d in devices]
        deadline = time.monotonic() + 1.5
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join(max(deadline - time.monotonic(), 0.0))
