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
    """One Crazyflie: a ``[[drones]]`` table of the fleet file."""

    name: str = Field(min_length=1)
    """The drone's name. It must also be the name of its rigid body in the capture software."""
    uri: str
    """Its address for cflib, such as ``radio://0/80/2M/E7E7E7E701``: the radio's number, the
    channel, the data rate and the address. Drones on one radio must share a channel. With
    ``radio://*``, each channel gets a radio of its own.
    """
    initial_position: tuple[float, float, float]
    """Where the drone stands before the first flight: x, y and z (m). The pre-flight checks compare
    it with the measured position, which exposes swapped axes and mixed-up names.
    """
    parameters: dict[str, float] = Field(default_factory=dict)
    """Firmware parameters to write before each flight, by name. Give at least ``ctrlMel.mass``, the
    drone's mass with its markers (kg). Without it, a 2.1+ is taken to weigh 0.0318 kg, and a
    Brushless 0.0434 kg.
    """

    @field_validator("uri")
    @classmethod
    def _check_uri(cls, uri: str) -> str:
        if not _URI.fullmatch(uri):
            raise InputError(f"uri = '{uri}' must look like radio://0/80/2M/E7E7E7E701.")
        return uri

    @property
    def radio(self) -> str | None:
        """The number or the serial number of the drone's radio, or None for a UDP address."""
        match = _URI.fullmatch(self.uri)
        return match[1] if match else None


class Capture(Settings):
    """The motion capture system: the ``[capture]`` table of the fleet file."""

    kind: str
    """``vicon``, ``optitrack``, ``qualisys`` or ``vrpn``. The kinds ``optitrack_closed_source``,
    ``nokov``, ``motionanalysis`` and ``fzmotion`` are missing from the wheel of the
    ``motioncapture`` package, so they need a build from source, or Crazyswarm2. ``mock`` and
    ``emulated`` are for tests and rehearsals.
    """
    hostname: str
    """The name or the IP address of the computer that streams the poses."""
    options: dict[str, str] = Field(default_factory=dict)
    """Further options, which are passed on to ``motioncapture.connect``."""

    @field_validator("kind")
    @classmethod
    def _check_kind(cls, kind: str) -> str:
        check_choice("kind of capture system", kind, CAPTURE_KINDS)
        return kind


class Target(Settings):
    """What the team follows: the ``[target]`` table of the fleet file."""

    kind: Literal["virtual", "body", "turtlebot"] = "virtual"
    """``virtual`` is an imaginary point on the scenario's path. ``body`` is a tracked body that
    moves freely; it has no end of path, so the scenario must set ``max_cycles``. ``turtlebot`` is a
    tracked robot that the pilot drives along the path, through rosbridge.
    """
    body: str | None = None
    """The name of the target's rigid body. Every kind but ``virtual`` needs it."""
    rosbridge_host: str | None = None
    """The name or the IP address of the robot's rosbridge server. A ``turtlebot`` needs it."""
    rosbridge_port: int = Field(9090, ge=1, le=65535)
    """The port of the rosbridge server."""
    topic: str = "/cmd_vel"
    """The topic on which the robot takes its velocity commands."""
    stamped: bool = False
    """Whether to send ``TwistStamped``, as ROS 2 Jazzy expects. Humble expects ``Twist``."""
    max_speed: float = Field(0.22, gt=0.0, le=2.0)
    """The robot's top speed (m/s), which ``target_speed`` may not exceed. The default is that of a
    TurtleBot 3 Burger.
    """
    max_turn_rate: float = Field(2.84, gt=0.0, le=10.0)
    """The robot's top turn rate (rad/s). The default is that of a TurtleBot 3 Burger."""

    @model_validator(mode="after")
    def _check_complete(self) -> Self:
        if self.kind != "virtual" and self.body is None:
            raise InputError(f"A target of kind '{self.kind}' needs body, its rigid body's name.")
        if self.kind == "turtlebot" and self.rosbridge_host is None:
            raise InputError("A target of kind 'turtlebot' needs rosbridge_host.")
        return self


class Fleet(Settings):
    """The description of a lab: its drones, how they are tracked, and the target.

    A fleet file is a TOML or YAML file that has these fields as its keys, and ``version = 2``.
    """

    drones: tuple[Drone, ...] = Field(min_length=1, max_length=64)
    """The drones, from 1 to 64, in the order of the agents: the first is ``drone_0``. A fleet file
    may give the path of a crazyflies.yaml here instead.
    """
    link: Literal["cflib", "crazyswarm2"] = "cflib"
    """What talks to the drones. With ``cflib`` the pilot opens the radios itself. With
    ``crazyswarm2`` it goes through a running Crazyswarm2 server.
    """
    positioning: Literal["capture", "onboard"] = "capture"
    """Where the drones' positions come from: ``capture`` for motion capture, or ``onboard`` for a
    positioning deck such as Lighthouse or Loco.
    """
    capture: Capture | None = None
    """The motion capture system. A real flight through cflib needs it if any drone, obstacle or
    target is tracked. A rehearsal does not, and nor does a flight through Crazyswarm2.
    """
    target: Target = Target()
    """What the team follows. The default is a virtual point."""
    obstacles: dict[str, float] = Field(default_factory=dict)
    """Tracked bodies to avoid, besides the scenario's obstacles. Each key is the name of a rigid
    body, and its value is the radius (m) of an upright cylinder round that body.
    """
    setpoint_rate: float = Field(50.0, ge=30.0, le=50.0)
    """The most setpoints that each drone is sent in a second, from 30 to 50. Its captured position
    is sent at the same rate.
    """
    ceiling: float = Field(2.5, gt=0.0, le=30.0)
    """The height of the top of the geofence (m). Set it at least 0.5 m under the real ceiling.

    In 3D, the guard keeps the drones under the scenario's ``ceiling``, which defaults to this one
    and may not be higher.
    """
    takeoff_voltage: float = Field(3.7, ge=3.0, le=4.3)
    """The battery voltage that a drone needs at rest in order to take off (V).

    If you do not set it, a drone needs ``landing_voltage`` plus the expected sag under load, and at
    least 3.7 V. For a first flight the expected sag is 0.87 V, so the drone needs 3.97 V by
    default. Nine in ten [NanoBench](https://github.com/syediu/nanobench-iros2026) flights sagged
    less than that. For a later flight, it is the drone's last sag plus 0.1 V.
    """
    landing_voltage: float = Field(3.1, ge=2.8, le=4.0)
    """The team lands when a battery's voltage under load falls below this (V)."""
    policy_timeout: float = Field(3.0, gt=0.0, le=60.0)
    """The team lands when the policy has sent no action for this long (s)."""
    connect_timeout: float = Field(20.0, gt=0.0, le=300.0)
    """How long a drone, motion capture or rosbridge may stay silent while connecting (s)."""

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
        """Return how many setpoints a drone is sent in one control period.

        Args:
            dt: The control period (s).
        """
        return ticks_per_period(dt, self.setpoint_rate)

    @property
    def needs_capture(self) -> bool:
        """Whether any drone, obstacle or target is tracked by motion capture."""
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
