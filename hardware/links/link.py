"""What every link to a Crazyflie does, whatever carries its packets."""

import enum
import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from mrope_env.hardware.clock import Clock
from mrope_env.hardware.errors import PreflightError
from mrope_env.hardware.fleet import Drone
from mrope_env.hardware.links.latency import LatencyMeter
from mrope_env.hardware.links.positioning import VarianceWatch
from mrope_env.hardware.status import Telemetry

Vec3 = tuple[float, float, float]
Setpoint = Sequence[Vec3]  # position, velocity, acceleration

LEAST_PROTOCOL = 12
_ECHO_PERIOD = 0.1  # (s)
_SILENCE = 0.6  # (s) without a report, after which the firmware may have deleted its log blocks
_RETRY = 0.25  # (s) after which a parameter that is not confirmed is written again


class Block(NamedTuple):
    """Log variables that a drone sends together."""

    name: str
    frequency: int  # (Hz)
    variables: tuple[str, ...]


# In mm, mm/s and mm/s^2 with gravity, since floats would not fit in one packet.
_COMPRESSED = (f"stateEstimateZ.{name}" for name in ("x", "y", "z", "vx", "vy", "vz", "az"))
STATE = Block("mrope_state", 25, (*_COMPRESSED, "supervisor.info"))
HEALTH = Block("mrope_health", 10, ("kalman.varX", "kalman.varY", "kalman.varZ", "pm.vbat"))
BLOCKS = STATE, HEALTH


class Order(enum.Enum):
    """What to tell a drone that gets no setpoint."""

    IDLE = enum.auto()
    ARM = enum.auto()
    DISARM = enum.auto()
    EMERGENCY_STOP = enum.auto()


class Link(ABC):
    """Keeps a drone's telemetry coming and its parameters written, and measures the latency.

    A subclass carries the packets. It passes what arrives to the ``_take_`` methods.

    Attributes:
        telemetry: The newest report from the drone.
        felt: The times (s) and values (m/s^2) of its last upward accelerations.
        error: What has gone wrong with the link, if anything.
        done: The share of the connecting that is done.
    """

    renewal = 0.25  # (s) between two requests for the log blocks

    def __init__(self, drone: Drone, clock: Clock) -> None:
        self.drone, self._clock = drone, clock
        self.telemetry, self.meter, self.done = Telemetry(), LatencyMeter(), 0.0
        self.felt: deque[tuple[float, float]] = deque(maxlen=3 * STATE.frequency)
        self.error: str | None = None
        self._variances = VarianceWatch()
        self._health: dict[str, Any] = {}  # the fields of ``Telemetry`` that come from that block
        self._heard = dict.fromkeys(BLOCKS, -math.inf)
        self._echoed = self._echo_due = self._renewal_due = -math.inf
        self._wanted: Mapping[str, float] = {}
        self._confirmed: dict[str, float] = {}
        self._asked: dict[str, tuple[float, float]] = {}  # the value, and when

    @abstractmethod
    def try_to_finish(self, patience: float) -> bool:
        """Go on connecting, and say whether that is done. Raise after ``patience`` s of silence."""

    @abstractmethod
    def stored(self, name: str, default: bool = False) -> float | None:
        """Return the value that a parameter had on connecting, or was built with, if known."""

    @abstractmethod
    def close(self) -> None:
        """Close the link. This cuts the motors."""

    @abstractmethod
    def _command(self, command: Setpoint | Order, position: Vec3 | None) -> None: ...

    @abstractmethod
    def _ping(self, now: float) -> None: ...

    @abstractmethod
    def _subscribe(self, block: Block) -> None: ...

    @abstractmethod
    def _write(self, name: str, value: float) -> None: ...

    def _silent(self, why: str | None = None) -> PreflightError:
        return PreflightError(
            f"{self.drone.name} does not answer at {self.drone.uri} ({why or 'timed out'}). "
            "Check that it is on, its address, and the radio."
        )

    def _check_protocol(self, version: int) -> None:
        if version < LEAST_PROTOCOL:
            raise PreflightError(
                f"{self.drone.name}'s firmware is too old: it has CRTP protocol {version}, and "
                f"{LEAST_PROTOCOL} is needed. Flash the current release."
            )

    def _take_report(self, block: Block, milliseconds: int, values: Sequence[float]) -> None:
        self._heard[block] = now = self._clock.time()
        if block is HEALTH:
            watch = self._variances
            watch.add(variance := max(values[:3]))
            self._health = {"variance": variance, "voltage": values[3]}
            self._health |= {"steady": watch.steady, "adrift": watch.lost}
            return
        made, (x, y, z, vx, vy, vz, az, flags) = self.meter.report(milliseconds, now), values
        self.felt.append((made, 1e-3 * az - 9.81))
        motion = (1e-3 * x, 1e-3 * y, 1e-3 * z), (1e-3 * vx, 1e-3 * vy, 1e-3 * vz)
        self.telemetry = Telemetry(made, now, *motion, int(flags), **self._health)

    def _take_echo(self, seconds: float) -> None:
        self._echoed = self._clock.time()
        self.meter.echo(seconds)

    def _take_parameter(self, name: str, value: float) -> None:
        self._confirmed[name] = value

    def want(self, values: Mapping[str, float]) -> None:
        """Have these parameters written, unless the drone has confirmed them already."""
        self._wanted = {**self._wanted, **values}

    def unconfirmed(self) -> dict[str, float]:
        """Return the wanted parameters that the drone has yet to confirm."""
        return {
            name: value
            for name, value in self._wanted.items()
            if not math.isclose(self._confirmed.get(name, math.nan), value, rel_tol=1e-5)
        }

    def forget(self) -> None:
        """Assume that the drone was restarted, so that each parameter is written again."""
        self._confirmed.clear()
        self.meter.restarted = False

    def forget_estimate(self) -> None:
        """Judge the estimator afresh, since it has been reset."""
        self._variances, self._health = VarianceWatch(), self._health | {"steady": False}
        self.telemetry = self.telemetry._replace(steady=False)

    def post(self, command: Setpoint | Order, position: Vec3 | None) -> None:
        """Send a command and any measured position, and whatever else is due."""
        self._command(command, position)
        now = self._clock.time()
        if now >= self._echo_due:
            self._echo_due = now + _ECHO_PERIOD - 1e-6
            self._ping(now)
        if now - self._echoed > _SILENCE:  # nothing gets through, so nothing more is asked
            return
        missing = [block for block in BLOCKS if now - self._heard[block] > _SILENCE]
        if missing and now >= self._renewal_due:
            self._renewal_due = now + self.renewal
            for block in missing:
                self._subscribe(block)
        for name, value in self.unconfirmed().items():
            asked, when = self._asked.get(name, (math.nan, 0.0))
            if asked != value or now > when + _RETRY:
                self._asked[name] = value, now
                self._write(name, value)
