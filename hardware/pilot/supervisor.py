"""The rules by which a flight is watched. docs/supervisor.md has them as a table."""

import math
from collections.abc import Iterable, Iterator

from mrope_env.config import Config
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.settings import NO_WALLS
from mrope_env.filters.status import FilterStatus
from mrope_env.hardware.links.lab import Lab, Reading
from mrope_env.hardware.links.link import Vec3
from mrope_env.hardware.links.tracks import FRESH, POSE_LAND, disagreement
from mrope_env.hardware.pilot.alarms import Alarm
from mrope_env.hardware.pilot.setup import Setup
from mrope_env.hardware.status import Firmware, Reaction

TELEMETRY_BRAKE, TELEMETRY_LAND = 0.3, 0.8  # (s) without a report
MOST_HEIGHT_ERROR = 0.3  # (m)
MOST_DISAGREEMENT = 0.3  # (m) between a drone's estimate and its captured position
MOST_YAW, MOST_TILT = math.radians(20), math.radians(60)
RUNAWAY = 0.5  # (m) beyond the geofence
_MEASURING = 2.5  # (s) the time that it takes to notice a longer capture latency


def _by_age(
    cause: str, drone: int | None, age: float, brake: float, land: float, text: str
) -> Iterator[Alarm]:
    if age > brake:
        reaction = Reaction.LAND if age > land else Reaction.BRAKE
        yield Alarm(cause, drone, reaction, f"{text} for {min(age, 999.0):.2f} s")


class Supervisor:
    """Turns measurements into alarms."""

    def __init__(self, config: Config, lab: Lab, setups: list[Setup]) -> None:
        self._config, self._lab, self._setups = config, lab, setups
        self._since: dict[tuple[str, int | None, Reaction], float] = {}

    def check(
        self, reading: Reading, drones: Iterable[int], deviations: Floats, axes: int
    ) -> list[Alarm]:
        """Return the alarms that have lasted long enough, for the drones that fly.

        The margin holds along the first ``axes`` of the deviations (N, 3).
        """
        alarms, offsets = [*self._scene_alarms(reading)], deviations.tolist()
        for drone in drones:
            alarms += self._link_alarms(drone, reading)
            alarms += self._firmware_alarms(drone, reading)
            alarms += self._pose_alarms(drone, reading)
            if reading.position_ages[drone] <= FRESH:
                alarms += self._capture_alarms(drone, reading)
                alarms += self._position_alarms(drone, reading, offsets[drone], axes)
        since = [self._since.get(alarm[:3], reading.time) for alarm in alarms]
        self._since = {alarm[:3]: start for alarm, start in zip(alarms, since, strict=True)}
        return [
            a for a, start in zip(alarms, since, strict=True) if reading.time - start >= a.after
        ]

    def _link_alarms(self, drone: int, reading: Reading) -> Iterator[Alarm]:
        lab, setup, latency = self._lab, self._setups[drone], reading.latencies[drone]
        name, link = lab.names[drone], lab.links[drone]
        if link.error:
            yield Alarm("link", drone, Reaction.LAND, f"{name} has lost its link ({link.error})")
        silence = reading.time - reading.telemetry[drone].time
        text = f"{name} has sent no telemetry"
        yield from _by_age("link", drone, silence, TELEMETRY_BRAKE, TELEMETRY_LAND, text)
        if not setup.covers(latency):
            in_capture = latency - link.meter.latency > link.meter.latency
            part = "motion capture" if in_capture else "link"
            text = f"{name}'s {part} has a latency that makes its loop {latency:.3f} s late, "
            text += setup.too_late(latency)
            yield Alarm("latency", drone, Reaction.BRAKE, text)
            yield Alarm("latency", drone, Reaction.LAND, text, after=0.5)

    def _firmware_alarms(self, drone: int, reading: Reading) -> Iterator[Alarm]:
        lab, name, report = self._lab, self._lab.names[drone], reading.telemetry[drone]
        if report.voltage < lab.fleet.landing_voltage:
            text = f"{name}'s battery is down to {report.voltage:.2f} V"
            yield Alarm("battery", drone, Reaction.LAND, text, after=0.25)
        if lab.links[drone].meter.restarted:  # it has forgotten its controller, and must not fly
            yield Alarm("restart", drone, Reaction.EMERGENCY_STOP, f"{name} has restarted")
        elif report.flags & (Firmware.TUMBLED | Firmware.CRASHED):
            yield Alarm("tumble", drone, Reaction.EMERGENCY_STOP, f"{name} has tumbled")
        elif report.flags & Firmware.LOCKED:
            yield Alarm("link", drone, Reaction.LAND, f"{name} has locked its motors")
        elif report.flags & Firmware.DECK_FAULT:
            yield Alarm("deck", drone, Reaction.LAND, f"{name} has a faulty deck")

    def _pose_alarms(self, drone: int, reading: Reading) -> Iterator[Alarm]:
        lab, name = self._lab, self._lab.names[drone]
        track = lab.tracks[name]
        if track.doubt:
            yield Alarm(
                "doubt", drone, Reaction.NOTE, f"{name} is not believed: {track.doubt}", 0.03
            )
        if reading.blind[drone] > FRESH:
            why = track.doubt or (lab.capture and lab.capture.error)
            text = f"{name} has had no valid position" + (f" ({why})" if why else "")
            yield from _by_age("pose", drone, reading.blind[drone], FRESH, POSE_LAND, text)

    def _capture_alarms(self, drone: int, reading: Reading) -> Iterator[Alarm]:
        name, report = self._lab.names[drone], reading.telemetry[drone]
        track = self._lab.tracks[name]
        if not self._lab.captured or (pose := track.pose) is None:
            return
        if math.isnan(self._lab.capture_latencies[drone]):
            text = (
                f"The latency of {name}'s motion capture cannot be measured: its poses do not move "
                "as its accelerometer does. Turn off any smoothing in the capture software"
            )
            yield Alarm("latency unknown", drone, Reaction.LAND, text, after=7.0)
        if reading.time - track.unproven < _MEASURING:
            text = f"{name}'s poses have stalled, so their latency is checked again"
            yield Alarm("stall", drone, Reaction.BRAKE, text)
        if track.alias:
            text = f"Motion capture has swapped two bodies: {name} is tracked as {track.alias}"
            yield Alarm("swap", drone, Reaction.NOTE, text)
            yield Alarm("swap", drone, Reaction.LAND, text, after=1.0)
        if abs(pose.yaw) > MOST_YAW or pose.tilt > MOST_TILT:
            text = (
                f"{name} has lost its heading: it is tracked as turned by "
                f"{math.degrees(pose.yaw):.0f} degrees and tilted by {math.degrees(pose.tilt):.0f}"
            )
            yield Alarm("heading", drone, Reaction.LAND, text, after=0.5)
        apart = disagreement(pose, report)
        if reading.time - report.time <= FRESH and apart > MOST_DISAGREEMENT:
            text = f"{name}'s own estimate is {apart:.2f} m from its captured position"
            yield Alarm("estimate", drone, Reaction.LAND, text, after=0.2)

    def _beyond(self, position: Vec3) -> float:
        """Return how far (m) a position is outside the geofence."""
        (x, y, z), walls = position, self._config.arena or NO_WALLS
        ceiling = self._lab.fleet.ceiling
        return max(walls[0] - x, x - walls[1], walls[2] - y, y - walls[3], z - ceiling)

    def _position_alarms(
        self, drone: int, reading: Reading, deviation: list[float], axes: int
    ) -> Iterator[Alarm]:
        name, report = self._lab.names[drone], reading.telemetry[drone]
        margin, astray = self._config.tracking_margin, math.hypot(*deviation[:axes])
        if astray > margin:
            text = f"{name} is {astray:.2f} m from its reference, past the margin of {margin} m"
            yield Alarm("tracking", drone, Reaction.BRAKE, text, flag=FilterStatus.TRACKING_MARGIN)
            yield Alarm("tracking", drone, Reaction.LAND, text, 0.1 if astray > 3 * margin else 1.5)
        if abs(rise := deviation[2]) > max(MOST_HEIGHT_ERROR, margin * (axes == 3)):
            text = f"{name} is {abs(rise):.2f} m {'below' if rise < 0 else 'above'} its height"
            yield Alarm("height", drone, Reaction.LAND, text, after=0.1)
        if (beyond := self._beyond(reading.positions[drone].tolist())) > 0.0:
            text = f"{name} is {beyond:.2f} m outside the geofence"
            yield Alarm("geofence", drone, Reaction.LAND, text, after=0.03)
            # Cut the motors only if the drone's own estimate agrees. With on-board positioning that
            # estimate is the only source, so the problem must last longer.
            heard = reading.time - report.time <= FRESH
            if beyond > RUNAWAY and heard and self._beyond(report.position) > 0.0:
                patience = 0.03 if self._lab.captured else 0.5
                yield Alarm("geofence", drone, Reaction.EMERGENCY_STOP, text, patience)

    def _scene_alarms(self, reading: Reading) -> Iterator[Alarm]:
        lab, name = self._lab, self._lab.fleet.target.body
        if lab.fleet.target.kind != "virtual" and name is not None:
            track = lab.tracks[name]
            text = f"The target {name} has not been seen" + f" ({track.doubt})" * bool(track.doubt)
            yield from _by_age("target", None, track.age(reading.time), 0.5, 2.0, text)
        for obstacle in lab.fleet.obstacles:
            if lab.tracks[obstacle].age(reading.time) > 0.5:
                text = f"{obstacle} is hidden, and is avoided where it was last seen"
                yield Alarm(text, None, Reaction.NOTE, text)
        if lab.robot is not None and not lab.robot.connected:
            text = f"The rosbridge of {name} is gone, and the robot may still move: stop it by hand"
            yield Alarm("robot", None, Reaction.LAND, text)
