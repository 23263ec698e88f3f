"""The checks before a take-off."""

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from mrope_env.hardware.errors import PreflightError
from mrope_env.hardware.links.crazyflie import Link
from mrope_env.hardware.links.lab import MOST_LATENCY, Lab, Reading
from mrope_env.hardware.status import Firmware

_FRESH = 0.5  # (s)
_MOST_TILT = math.radians(15)
_MOST_YAW = math.radians(20)
_MOST_HEIGHT = 0.3  # (m) above initial_position
_MOST_MISPLACED = 0.5  # (m) from initial_position
_MOST_DISAGREEMENT = 0.05  # (m) between the estimator and motion capture
_STEADY_TIME = 0.2  # (s) for which every check must hold


def _firmware_problems(lab: Lab, reading: Reading) -> Iterator[str]:
    for name, report in zip(lab.names, reading.telemetry, strict=True):
        if reading.time - report.time > _FRESH or math.isnan(report.voltage):
            yield f"{name} sends no telemetry. Check its link."
        elif report.flags & Firmware.LOCKED:
            yield f"{name} is locked, after a lost link or an emergency stop. Restart it."
        elif report.flags & (Firmware.TUMBLED | Firmware.CRASHED):
            yield f"{name} has tumbled or crashed. Stand it upright, and restart it."
        elif report.latency > MOST_LATENCY:
            yield (
                f"{name}'s link has a latency of {report.latency:.2f} s, over {MOST_LATENCY} s. "
                "Add a radio, change its channel, or lower setpoint_rate."
            )
        elif report.voltage < lab.fleet.takeoff_voltage:
            needed = lab.fleet.takeoff_voltage
            yield f"{name} has a low battery: {report.voltage:.2f} V, under {needed} V. Charge it."


def _tracking_problems(lab: Lab, reading: Reading) -> Iterator[str]:
    fleet = lab.fleet
    drones = lab.names if fleet.positioning == "capture" else []
    for name in filter(None, (*drones, *fleet.obstacles, fleet.target.body)):
        pose = lab.pose(name)
        if pose is None or reading.time - pose.time > _FRESH:
            seen = ", ".join(sorted(lab.capture.poses if lab.capture else ())) or "nothing"
            yield f"{name} is not tracked. Motion capture has seen: {seen}. Check the body's name."
        elif name in drones and (pose.tilt > _MOST_TILT or abs(pose.yaw) > _MOST_YAW):
            yield (
                f"{name} is tracked as tilted by {math.degrees(pose.tilt):.0f} degrees and turned "
                f"by {math.degrees(pose.yaw):.0f}. Face it along +x, define its body in that "
                "pose, and make z point up."
            )


def _placement_problems(lab: Lab, reading: Reading, first_flight: bool) -> Iterator[str]:
    for drone, position, age in zip(
        lab.fleet.drones, reading.positions, reading.position_ages, strict=True
    ):
        offset = position - drone.initial_position
        misplaced = first_flight and math.hypot(*offset[:2]) > _MOST_MISPLACED
        if age <= _FRESH and (misplaced or abs(offset[2]) > _MOST_HEIGHT):
            yield (
                f"{drone.name} is measured at {position.round(2).tolist()}, not at its "
                f"initial_position {list(drone.initial_position)}. Put it there, or look for "
                "swapped axes or names."
            )


def _estimator_problems(lab: Lab, reading: Reading) -> Iterator[str]:
    for name, report, position in zip(lab.names, reading.telemetry, reading.positions, strict=True):
        apart = float(np.linalg.norm(position - report.position))
        if not report.steady:
            yield f"{name}'s estimator has not converged (variance {report.variance:.2g} m^2)."
        elif not apart < _MOST_DISAGREEMENT:
            yield f"{name}'s estimator is {apart:.2f} m from its measured position."


def _await_none(problems: Callable[[], list[str]], timeout: float, steady: float) -> None:
    """Wait until there has been no problem for ``steady`` seconds, or raise the last ones."""
    good_since = deadline = time.monotonic()
    deadline += timeout
    while True:
        now = time.monotonic()
        if found := problems():
            good_since = now
            if now > deadline:
                raise PreflightError("Take-off refused. " + " ".join(found))
        elif now - good_since >= steady:
            return
        time.sleep(0.02)


def check_devices(lab: Lab, read: Callable[[], Reading], first_flight: bool) -> None:
    """Check batteries, tracking and placement. Then restart the estimators, and check them.

    Raises:
        PreflightError: With every problem found.
    """

    def basics() -> list[str]:
        reading = read()
        return [
            *_firmware_problems(lab, reading),
            *_tracking_problems(lab, reading),
            *_placement_problems(lab, reading, first_flight),
        ]

    _await_none(basics, timeout=2.0, steady=0.0)
    with ThreadPoolExecutor(len(lab.links)) as pool:
        poses = [
            lab.pose(name) if lab.fleet.positioning == "capture" else None for name in lab.names
        ]
        list(pool.map(Link.restart_estimator, lab.links, [pose and pose.yaw for pose in poses]))
    _await_none(lambda: basics() or list(_estimator_problems(lab, read())), 8.0, _STEADY_TIME)
