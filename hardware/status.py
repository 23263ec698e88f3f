"""What the drones report, and what the pilot reports to the environment."""

import enum
import math
from dataclasses import dataclass
from typing import NamedTuple

from mrope_env.filters.core.jit import Floats, Ints

LANDING_TIMEOUT = 90.0  # (s) more than a landing from any allowed height takes


class Firmware(enum.IntFlag):
    """Bits of the firmware's ``supervisor.info``."""

    CAN_ARM = 1
    ARMED = 2
    AUTO_ARM = 4
    CAN_FLY = 8
    FLYING = 16
    TUMBLED = 32
    LOCKED = 64
    CRASHED = 128
    DECK_FAULT = 2048


class Telemetry(NamedTuple):
    """A drone's newest report, in SI units."""

    time: float = -math.inf  # on the pilot's clock, less any time that it spent in a queue
    arrival: float = -math.inf
    position: tuple[float, float, float] = (math.nan, math.nan, math.nan)
    velocity: tuple[float, float, float] = (0.0, 0.0, 0.0)
    flags: int = 0
    variance: float = math.nan  # of the estimated position
    steady: bool = False  # that has settled
    adrift: bool = False  # it has grown, as it does with no measurements
    voltage: float = math.nan


class Phase(enum.StrEnum):
    """What the team is doing."""

    GROUND = "on the ground"
    ARMING = "arming"
    TAKING_OFF = "taking off"
    GATHERING = "gathering"
    FLYING = "flying"
    STOPPING = "stopping"
    CLEARING = "finding room to land"
    LANDING = "landing"
    SETTLING = "settling"


class Reaction(enum.IntEnum):
    """What the supervisor does about a problem, from mild to severe."""

    NOTE = 0
    BRAKE = 1
    LAND = 2
    EMERGENCY_STOP = 3


@dataclass(frozen=True)
class Event:
    """Something that the supervisor saw.

    Attributes:
        time: Since the connection (s).
        reaction: ``note``, ``brake``, ``land`` or ``emergency_stop``.
        message: Names the drone and the cause.
    """

    time: float
    reaction: str
    message: str


@dataclass(frozen=True)
class Status:
    """The team at the end of the running control period, in SI units.

    The reference there is known exactly. A body is expected where that was a delay earlier, plus
    its present deviation.
    """

    phase: Phase
    period: int  # how many control periods have begun
    reference_positions: Floats  # (N, D)
    reference_velocities: Floats  # (N, D)
    positions: Floats  # (N, D)
    velocities: Floats  # (N, D)
    deviations: Floats  # (2, N, D) of position and velocity
    altitudes: Floats  # (N,)
    trace: Floats  # (N, S, D) as measured over the last period
    inputs: Floats  # (N, D) flown in this period
    flags: Ints  # (N,) ``FilterStatus`` flags that the pilot adds
    voltages: Floats  # (N,)
    latencies: Floats  # (N,) of the whole loop, once capture has been measured in the air
    target: Floats | None  # (2, 2) position and velocity of a tracked target
    obstacles: Floats  # (K, 3) tracked bodies
    movers: Floats  # (K', 5) those of them that move: x, y, vx, vy and radius
    events: list[Event]  # since the last status
    abort: str | None  # why the supervisor ended the flight
