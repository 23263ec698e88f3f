"""The description of a lab: its drones, how they are tracked, and the target."""

import itertools
import os
import re
import warnings
from collections import Counter
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from mrope_env.config.deviation import ticks_per_period
from mrope_env.files.documents import read_document, resolve
from mrope_env.files.maps.kinds import refuse_map
from mrope_env.files.text import PathLike
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.validation import Settings, check_choice
from mrope_env.hardware.fleet.crazyswarm import CAPTURE_KINDS, is_crazyswarm, read_crazyswarm

VERSION = 2
RADIO_BUDGET = 500  # packets per second, each way
_URI = re.compile(
    r"radio://(\w+|\*)/(\d+)/(250K|1M|2M)(/[0-9A-Fa-f]{1,10})?(\?.*)?|udp://[\w.-]+:\d+"
)


class Drone(Settings):
    """One Crazyflie."""

    name: str = Field(min_length=1)
    """Also the name of its rigid body in the motion capture software."""
    uri: str
    """Such as radio://0/80/2M/E7E7E7E701."""
    initial_position: tuple[float, float, float]
    """Where it stands before the first flight (m). It exposes swapped axes and mixed-up names."""
    parameters: dict[str, float] = Field(default_factory=dict)
    """Firmware parameters to set, such as "ctrlMel.mass"."""

    @field_validator("uri")
    @classmethod
    def _check_uri(cls, uri: str) -> str:
        if not _URI.fullmatch(uri):
            raise InputError(f"uri = '{uri}' must look like radio://0/80/2M/E7E7E7E701.")
        return uri

    @property
    def radio(self) -> str | None:
        """The number or the serial of its dongle, if it has one."""
        match = _URI.fullmatch(self.uri)
        return match[1] if match else None


class Capture(Settings):
    """The motion capture system."""

    kind: str
    hostname: str
    options: dict[str, str] = Field(default_factory=dict)
    """More options for ``motioncapture.connect``."""

    @field_validator("kind")
    @classmethod
    def _check_kind(cls, kind: str) -> str:
        check_choice("kind of capture system", kind, CAPTURE_KINDS)
        return kind


class Target(Settings):
    """What the team follows."""

    kind: Literal["virtual", "body", "turtlebot"] = "virtual"
    """A point on the scenario's path, a tracked body, or a robot that we drive along the path."""
    body: str | None = None
    """Its rigid body."""
    rosbridge_host: str | None = None
    rosbridge_port: int = Field(9090, ge=1, le=65535)
    topic: str = "/cmd_vel"
    stamped: bool = False
    """Send TwistStamped, as ROS 2 Jazzy wants, instead of Twist."""
    max_speed: float = Field(0.22, gt=0.0, le=2.0)
    """Of the robot (m/s). The default is a Burger's."""
    max_turn_rate: float = Field(2.84, gt=0.0, le=10.0)
    """Of the robot (rad/s)."""

    @model_validator(mode="after")
    def _check_complete(self) -> Self:
        if self.kind != "virtual" and self.body is None:
            raise InputError(f"A target of kind '{self.kind}' needs body, its rigid body's name.")
        if self.kind == "turtlebot" and self.rosbridge_host is None:
            raise InputError("A target of kind 'turtlebot' needs rosbridge_host.")
        return self


class Fleet(Settings):
    """A lab. docs/hardware.md explains the file that holds it."""

    drones: tuple[Drone, ...] = Field(min_length=1, max_length=64)
    """In the order of the agents."""
    link: Literal["cflib", "crazyswarm2"] = "cflib"
    """What talks to the drones: cflib with our own radios, or a running Crazyswarm2 server."""
    positioning: Literal["capture", "onboard"] = "capture"
    """Where the drones' positions come from: motion capture, or a deck such as Lighthouse."""
    capture: Capture | None = None
    target: Target = Target()
    obstacles: dict[str, float] = Field(default_factory=dict)
    """Tracked bodies to avoid, with their radii (m), besides the scenario's forest."""
    setpoint_rate: float = Field(50.0, ge=30.0, le=50.0)
    """Setpoints per second for each drone, at most. Poses go out at the same rate."""
    ceiling: float = Field(2.5, gt=0.0, le=30.0)
    """Top of the geofence (m)."""
    takeoff_voltage: float = Field(3.7, ge=3.0, le=4.3)
    """Least battery voltage at rest (V). Unless it is set, it is raised to allow for the sag."""
    landing_voltage: float = Field(3.1, ge=2.8, le=4.0)
    """Voltage under load at which the team lands (V)."""
    policy_timeout: float = Field(3.0, gt=0.0, le=60.0)
    """The team lands after this long with no action (s)."""
    connect_timeout: float = Field(20.0, gt=0.0, le=300.0)
    """How long a link, motion capture or rosbridge may stay silent while connecting (s)."""

    @field_validator("drones")
    @classmethod
    def _choose_radios(cls, drones: tuple[Drone, ...]) -> tuple[Drone, ...]:
        """Give radio://* the radio that is on its channel, or else the first free one."""
        radios = {d.uri.split("/")[3]: d.radio for d in drones if d.radio not in (None, "*")}
        free = (str(number) for number in itertools.count() if str(number) not in radios.values())
        chosen = []
        for drone in drones:
            if drone.radio == "*" and (channel := drone.uri.split("/")[3]):
                radios[channel] = radios.get(channel) or next(free)
                drone = drone.model_copy(
                    update={"uri": drone.uri.replace("*", str(radios[channel]), 1)}
                )
            chosen.append(drone)
        return tuple(chosen)

    @model_validator(mode="after")
    def _check_consistent(self) -> Self:
        bodies = [drone.name for drone in self.drones] + [*self.obstacles, self.target.body]
        for what, values in (("name", bodies), ("uri", [drone.uri for drone in self.drones])):
            value, count = Counter(values).most_common(1)[0]
            if count > 1:
                raise InputError(f"The {what} '{value}' is used {count} times. Give each its own.")
        if any(radius < 0.0 for radius in self.obstacles.values()):
            raise InputError("obstacles has a negative radius. Give radii in metres.")
        return self

    def ticks_per_period(self, dt: float) -> int:
        """Return how many setpoints go out in a control period: at least 30 in a second."""
        return ticks_per_period(dt, self.setpoint_rate)

    @property
    def needs_capture(self) -> bool:
        """Whether anything is a tracked body."""
        return (
            self.positioning == "capture" or bool(self.obstacles) or self.target.kind != "virtual"
        )


def check_radios(fleet: Fleet) -> None:
    """Refuse a radio that is asked for two channels, and warn about one that is over budget."""
    channels: dict[str, list[str]] = {}
    for drone in fleet.drones:
        match = _URI.fullmatch(drone.uri)
        if match and match[1]:
            channels.setdefault(match[1], []).append(match[2])
    each = fleet.setpoint_rate * (2 if fleet.positioning == "capture" else 1)
    for radio, used in channels.items():
        if len(set(used)) > 1:
            raise InputError(f"The drones on radio {radio} must share a channel; they use {used}.")
        if each * len(used) > RADIO_BUDGET:
            warnings.warn(
                f"Radio {radio} would send {each * len(used):.0f} packets/s to {len(used)} drones, "
                f"over its budget of about {RADIO_BUDGET}. Add a radio, or lower setpoint_rate.",
                stacklevel=3,
            )


def is_fleet(document: dict[str, Any]) -> bool:
    """Say whether a document is a fleet file of any kind."""
    return "drones" in document or is_crazyswarm(document)


def read_fleet(path: PathLike) -> Fleet:
    """Read our fleet file or a crazyflies.yaml. In ours, ``drones`` may name a crazyflies.yaml."""
    refuse_map(path, "fleet file")
    values: dict[str, Any] = read_document(path, "fleet file")
    if is_crazyswarm(values):
        return Fleet(**read_crazyswarm(values, path))
    resolve(values, path, VERSION, ("drones",))
    if isinstance(other := values.get("drones"), os.PathLike):
        values.pop("drones")
        theirs = read_document(other, "crazyflies.yaml")
        values = read_crazyswarm(theirs, other, values.get("link") == "crazyswarm2") | values
    return Fleet(**values)
