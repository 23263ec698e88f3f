"""Watching a flight. docs/hardware.md has these rules as a table."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.settings import NO_WALLS
from mrope_env.filters.status import FilterStatus
from mrope_env.hardware.links.lab import MOST_LATENCY, POSE_BRAKE, Lab, Reading
from mrope_env.hardware.status import Firmware, Reaction

POSE_LAND = 0.8  # (s) without a position
TELEMETRY_BRAKE, TELEMETRY_LAND = 0.3, 0.8  # (s) without a report
MOST_HEIGHT_ERROR = 0.3  # (m)
RUNAWAY = 0.5  # (m) beyond the geofence


class Alarm(NamedTuple):
    """A problem that holds right now."""

    cause: str  # with the drone, it tells one problem from another
    drone: int | None
    reaction: Reaction
    message: str
    after: float = 0.0  # (s) how long the problem must last before the reaction
    flag: FilterStatus = FilterStatus.STALE_STATE  # what a brake reports in the infos


def _by_age(
    cause: str, drone: int | None, age: float, brake: float, land: float, text: str
) -> Iterator[Alarm]:
    if age > brake:
        reaction = Reaction.LAND if age > land else Reaction.BRAKE
        yield Alarm(cause, drone, reaction, f"{text} for {min(age, 999.0):.2f} s")


class Supervisor:
    """Turns measurements into alarms."""

    def __init__(self, config: Config, lab: Lab) -> None:
        self._config, self._lab = config, lab
        self._since: dict[tuple[str, int | None, Reaction], float] = {}

    def check(self, reading: Reading, deviations: Floats, axes: int) -> list[Alarm]:
        """Return the alarms that have lasted long enough, given the deviations (N, 3).

        The margin holds along the first ``axes`` of those.
        """
        alarms = [*self._target_alarms(reading)]
        for drone in range(len(deviations)):
            alarms += self._link_alarms(drone, reading)
            alarms += self._position_alarms(drone, reading, deviations[drone].tolist(), axes)
        since = [self._since.get(alarm[:3], reading.time) for alarm in alarms]
        self._since = {alarm[:3]: start for alarm, start in zip(alarms, since, strict=True)}
        return [
            a for a, start in zip(alarms, since, strict=True) if reading.time - start >= a.after
        ]

    def _link_alarms(self, drone: int, reading: Reading) -> Iterator[Alarm]:
        lab, report = self._lab, reading.telemetry[drone]
        name, silence = lab.names[drone], reading.time - report.time
        text = f"{name} has sent no telemetry"
        yield from _by_age("link", drone, silence, TELEMETRY_BRAKE, TELEMETRY_LAND, text)
        if error := lab.links[drone].error:
            yield Alarm("link", drone, Reaction.LAND, f"{name} has lost its link ({error})")
        if report.latency > MOST_LATENCY:
            text = f"{name}'s link has a latency of {report.latency:.2f} s"
            yield Alarm("latency", drone, Reaction.BRAKE, text)
            yield Alarm("latency", drone, Reaction.LAND, text, after=0.5)
        if report.voltage < lab.fleet.landing_voltage:
            text = f"{name}'s battery is down to {report.voltage:.2f} V"
            yield Alarm("battery", drone, Reaction.LAND, text, after=0.25)
        if report.flags & (Firmware.TUMBLED | Firmware.CRASHED):
            yield Alarm("tumble", drone, Reaction.EMERGENCY_STOP, f"{name} has tumbled")
        elif report.flags & Firmware.LOCKED:
            yield Alarm("link", drone, Reaction.LAND, f"{name} has locked its motors")

    def _position_alarms(
        self, drone: int, reading: Reading, deviation: list[float], axes: int
    ) -> Iterator[Alarm]:
        name, age = self._lab.names[drone], float(reading.position_ages[drone])
        if age > POSE_BRAKE:
            why = f" ({capture.error})" if (capture := self._lab.capture) and capture.error else ""
            text = f"{name} has had no valid position{why}"
            yield from _by_age("pose", drone, age, POSE_BRAKE, POSE_LAND, text)
            return
        margin, astray = self._config.tracking_margin, math.hypot(*deviation[:axes])
        if astray > margin:
            text = f"{name} is {astray:.2f} m from its reference, past the margin of {margin} m"
            yield Alarm("tracking", drone, Reaction.BRAKE, text, flag=FilterStatus.TRACKING_MARGIN)
            yield Alarm("tracking", drone, Reaction.LAND, text, 0.1 if astray > 3 * margin else 1.5)
        if abs(rise := deviation[2]) > max(MOST_HEIGHT_ERROR, margin * (axes == 3)):
            text = f"{name} is {abs(rise):.2f} m {'below' if rise < 0 else 'above'} its height"
            yield Alarm("height", drone, Reaction.LAND, text, after=0.1)
        (x, y, z), walls = reading.positions[drone].tolist(), self._config.arena or NO_WALLS
        beyond = max(
            walls[0] - x, x - walls[1], walls[2] - y, y - walls[3], z - self._lab.fleet.ceiling
        )
        if beyond > 0.0:
            reaction = Reaction.EMERGENCY_STOP if beyond > RUNAWAY else Reaction.LAND
            text = f"{name} is {beyond:.2f} m outside the geofence"
            yield Alarm("geofence", drone, reaction, text, after=0.03)

    def _target_alarms(self, reading: Reading) -> Iterator[Alarm]:
        lab, name = self._lab, self._lab.fleet.target.body
        if lab.fleet.target.kind != "virtual":
            pose = lab.pose(name)
            age = reading.time - pose.time if pose else np.inf
            yield from _by_age(
                "target", None, age, 0.5, 2.0, f"The target {name} has not been seen"
            )
        if lab.robot is not None and not lab.robot.connected:
            text = f"The rosbridge of {name} is gone, and the robot may still move: stop it by hand"
            yield Alarm("robot", None, Reaction.LAND, text)
