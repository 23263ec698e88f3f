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

    time: float = -math.inf  # of its arrival on the pilot's clock, less any wait in a queue
    arrival: float = -math.inf
    position: tuple[float, float, float] = (math.nan, math.nan, math.nan)
    velocity: tuple[float, float, float] = (0.0, 0.0, 0.0)
    flags: int = 0
    variance: float = math.nan  # of the estimated position
    steady: bool = False  # whether the variance has settled
    adrift: bool = False  # whether the variance has grown, as it does with no measurements
    voltage: float = math.nan


class Phase(enum.StrEnum):
    """What the team is doing. The phases are in the order of a flight; only 3D needs CLEARING."""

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
    """Something that the supervisor noticed, and what it did about it.

    Attributes:
        time: The time since the connection was made (s).
        reaction: ``"note"``, ``"brake"``, ``"land"`` or ``"emergency_stop"``.
        message: A sentence that names the drone and the cause.
    """

    time: float
    reaction: str
    message: str


@dataclass(frozen=True)
class Status:
    """The pilot's report on a team of N drones in D dimensions.

    Positions and velocities are those at the end of the control period that is now running. The
    reference at that moment is known exactly. A body is expected where its reference was 0.12 s
    earlier, plus the deviation that was last measured.
    """

    phase: Phase
    """What the team is doing."""
    period: int
    """How many control periods have begun since the connection was made."""
    reference_positions: Floats
    """The positions (N, D) of the references (m)."""
    reference_velocities: Floats
    """The velocities (N, D) of the references (m/s)."""
    positions: Floats
    """The expected positions (N, D) of the bodies (m). On the ground, the measured ones."""
    velocities: Floats
    """The expected velocities (N, D) of the bodies (m/s)."""
    deviations: Floats
    """Each body's offset (2, N, D) from its reference, in position (m) and in velocity (m/s)."""
    altitudes: Floats
    """The last measured heights (N,) of the bodies (m)."""
    trace: Floats
    """The measured positions (N, S, D) at each of the last period's S setpoints (m)."""
    inputs: Floats
    """The accelerations (N, D) that are flown in this period (m/s^2)."""
    flags: Ints
    """The ``FilterStatus`` flags (N,) that the pilot adds to those of the filter."""
    voltages: Floats
    """The voltages (N,) of the batteries (V)."""
    latencies: Floats
    """The latency (N,) of each drone's whole loop (s). The part that is due to motion capture is
    measured only in the air, and is taken to be 10 ms until then.
    """
    target: Floats | None
    """The position (m) and the velocity (m/s) of a tracked target, as (2, 2), or None."""
    obstacles: Floats
    """The tracked obstacles (K, 3): x, y and radius (m)."""
    movers: Floats
    """The tracked obstacles that move, as (M, 5): x, y (m), vx, vy (m/s) and radius (m)."""
    events: list[Event]
    """The events since the previous report."""
    abort: str | None
    """Why the flight was ended early, or None."""
