"""The emulated lab on a simulated clock, and devices that reach it with no socket or thread."""

import struct
from typing import Any

from mrope_env.config import Config
from mrope_env.hardware.clock import Clock, SimulatedClock
from mrope_env.hardware.emulator import crtp, robot
from mrope_env.hardware.emulator.air import LinkedDrone
from mrope_env.hardware.emulator.faults import Fault
from mrope_env.hardware.emulator.lab import STEP, EmulatedLab
from mrope_env.hardware.emulator.tables import FORMATS, LOGS
from mrope_env.hardware.fleet import Drone, Fleet, Target
from mrope_env.hardware.links.capture import Poses
from mrope_env.hardware.links.devices import Devices
from mrope_env.hardware.links.link import BLOCKS, Block, Link, Order, Setpoint, Vec3
from mrope_env.hardware.links.turtlebot import Robot
from mrope_env.world.mission import Mission

_LAYOUTS = ["<" + "".join(FORMATS[LOGS[name][0]] for name in b.variables) for b in BLOCKS]
_REQUESTS = {Order.ARM: b"\x01\x01", Order.DISARM: b"\x01\x00", Order.EMERGENCY_STOP: b"\x03"}


class DirectLink(Link):
    """Sends the packets that cflib would, but reads the drone's tables directly."""

    def __init__(self, drone: Drone, clock: Clock, other_end: LinkedDrone) -> None:
        super().__init__(drone, clock)
        self._end, self._firmware, self._began = other_end, other_end.protocol, clock.time()
        other_end.to_host = self._receive

    def try_to_finish(self, patience: float) -> bool:
        """Say whether the drone can be reached."""
        if "link_loss" not in self._end.faults:
            self._check_protocol(self._firmware.version)
            self.done = 1.0
        elif self._clock.time() > self._began + patience:
            raise self._silent()
        return self.done == 1.0

    def stored(self, name: str, default: bool = False) -> float | None:
        """Return the value that a parameter has, or was built with."""
        return (self._firmware.defaults if default else self._firmware.parameters).get(name)

    def _send(self, port: int, channel: int, payload: bytes) -> None:
        self._end.receive(bytes([port << 4 | channel]) + payload)

    def _command(self, command: Setpoint | Order, position: Vec3 | None) -> None:
        if not isinstance(command, Order):
            thousandths = (int(1000.0 * value) for vector in command for value in vector)
            self._send(crtp.SETPOINT, 0, struct.pack("<B9h10x", 6, *thousandths))
        else:
            if command in _REQUESTS:
                self._send(crtp.SUPERVISOR, 1, _REQUESTS[command])
            self._send(crtp.SETPOINT, 0, b"\x00")
        if position is not None:
            self._send(crtp.LOCALIZATION, 0, struct.pack("<3f", *position))

    def _ping(self, now: float) -> None:
        self._send(crtp.LINK, 0, struct.pack("<d", now))

    def _subscribe(self, block: Block) -> None:
        number, table = BLOCKS.index(block), self._firmware.log_table
        entries = (struct.pack("<BH", LOGS[n][0], table.index(n)) for n in block.variables)
        self._send(crtp.LOG, 1, bytes([6, number]) + b"".join(entries))
        self._send(crtp.LOG, 1, bytes([3, number, 100 // block.frequency]))

    def _write(self, name: str, value: float) -> None:
        index = self._firmware.parameter_table.index(name)
        self._send(crtp.PARAM, 2, struct.pack("<H", index) + self._firmware.packed(index, value))

    def _receive(self, datagram: bytes) -> None:
        place, payload = (datagram[0] >> 4, datagram[0] & 3), datagram[1:]
        if place == (crtp.LOG, 2):
            stamp, values = payload[1:4], struct.unpack(_LAYOUTS[payload[0]], payload[4:])
            self._take_report(BLOCKS[payload[0]], int.from_bytes(stamp, "little"), values)
        elif place == (crtp.LINK, 0):
            self._take_echo(self._clock.time() - struct.unpack("<d", payload)[0])
        elif place == (crtp.PARAM, 2):
            self._take_parameter(*self._firmware.unpacked(payload))

    def close(self) -> None:
        """Hand the drone back to its idle commander."""
        self._send(crtp.SETPOINT, 1, b"\x00")


class DirectRobot(Robot):
    """Drives the emulated robot."""

    def __init__(self, settings: Target, other_end: robot.Robot) -> None:
        super().__init__(settings)
        self._end = other_end

    def drive(self, speed: float, turn_rate: float) -> None:
        """Send a velocity (m/s, rad/s)."""
        self._end.drive(speed, turn_rate)


class SimulatedLab:
    """Runs an ``EmulatedLab`` whenever the clock moves."""

    def __init__(
        self,
        config: Config,
        fleet: Fleet,
        layout: Mission,
        faults: list[Fault],
        clock: SimulatedClock,
    ) -> None:
        self._lab = EmulatedLab(config, fleet, layout, faults, clock)
        self._clock, self._capture, self._open = clock, Poses(clock), True
        # Out of step with the pilot, as a real lab is.
        clock.call_later(0.5 * STEP, clock.repeat, STEP, self._step)

    def _step(self) -> bool:
        self._lab.step(now := self._clock.time())
        self._capture.take(self._lab.report(now))
        return self._open

    def connect(self, fleet: Fleet, clock: Clock) -> Devices:
        """Return the devices through which the pilot reaches this lab."""
        links = [DirectLink(drone, clock, self._lab.drones[drone.name]) for drone in fleet.drones]
        driven = fleet.target.kind == "turtlebot"
        bot = DirectRobot(fleet.target, self._lab.robot) if driven else None
        return Devices([*links], self._capture, bot)

    def ask(self, name: str, *arguments: Any) -> Any:
        """Call a method of the lab."""
        with self._clock.lock:
            return getattr(self._lab, name)(*arguments)

    def close(self) -> None:
        """Stop."""
        self._open = False
