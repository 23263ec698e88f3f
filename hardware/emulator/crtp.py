"""The firmware's side of CRTP, protocol 12: as much as cflib needs to connect, log and fly."""

import errno
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from mrope_env.hardware.emulator.airframe import Crazyflie
from mrope_env.hardware.emulator.tables import (
    BYTE,
    FLOAT,
    FORMATS,
    LOGS,
    REAL_SIZES,
    SWITCHES,
    Table,
)

Packet = tuple[int, int, bytes]  # port, channel, payload

PARAM, MEMORY, LOG, LOCALIZATION, SETPOINT, HIGH_LEVEL, SUPERVISOR = 2, 4, 5, 6, 7, 8, 9
PLATFORM, LINK = 13, 15
_READERS = [read for _, read in LOGS.values()]
_LOG_SILENCE = 1.0  # (s) without a packet, after which the log blocks are deleted
_SET_BY_NAME, _DEFAULT_VALUE = 0, 8  # requests about a parameter
_FULL_POSE = 8  # a position with a quaternion


def is_streamed(datagram: bytes) -> bool:
    """Say whether a datagram is a setpoint or a position. Neither is sent again if it is lost."""
    return datagram[0] >> 4 in (LOCALIZATION, SETPOINT)


def is_command(datagram: bytes) -> bool:
    """Say whether a datagram is a setpoint or goes to the supervisor."""
    return datagram[0] >> 4 in (SETPOINT, SUPERVISOR)


@dataclass
class _Block:
    variables: list[tuple[int, int]] = field(default_factory=list)  # type and index
    period: float = 0.0
    due: float = float("inf")


class Protocol:
    """Answers one drone's packets.

    Attributes:
        parameters: The present value of each parameter.
        setpoint_times: When each full-state setpoint arrived.
        heard: When the host was last in contact.
        high_level_commands: How many high-level commands came. They are not carried out.
        faults: The faults that the drone has now.
    """

    def __init__(self, airframe: Crazyflie, other_parameters: list[str], real_size: bool) -> None:
        self.airframe = airframe
        self.defaults = dict.fromkeys(other_parameters, 0.0) | SWITCHES | airframe.parameters
        airframe.parameters = self.parameters = self.defaults.copy()
        self.setpoint_times: list[float] = []
        self.high_level_commands = 0
        self.heard = 0.0
        self.faults: dict[str, float] = {}
        n_logs, n_parameters = REAL_SIZES if real_size else (0, 0)
        self.log_table = Table({name: kind for name, (kind, _) in LOGS.items()}, 7, n_logs)
        types = {name: BYTE if name in SWITCHES else FLOAT for name in self.parameters}
        self.parameter_table = Table(types, FLOAT, n_parameters)
        self._blocks: dict[int, _Block] = {}
        self._met: float | None = None

    @property
    def version(self) -> int:
        """The version of CRTP that the firmware reports."""
        return int(self.faults.get("old_firmware", 12))

    def restart(self) -> None:
        """Forget the parameters, the log blocks and the time."""
        self.parameters |= self.defaults
        self._blocks, self._met = {}, None
        self.airframe.restart()

    def receive(self, datagram: bytes, now: float) -> Packet | None:
        """Act on a datagram, and return the reply if there is one."""
        port, channel, payload = datagram[0] >> 4, datagram[0] & 3, datagram[1:]
        self._met = self._met or now
        self.high_level_commands += port == HIGH_LEVEL
        handlers: dict[tuple[int, int], Callable[[], bytes | None]] = {
            (LINK, 0): lambda: payload,
            (LINK, 1): lambda: b"Bitcraze Crazyflie",
            (PLATFORM, 1): lambda: bytes([0, self.version]),
            (MEMORY, 0): lambda: b"\x01\x00",
            (LOG, 0): lambda: self.log_table.reply(payload),
            (LOG, 1): lambda: self._control_log(payload, now),
            (PARAM, 0): lambda: self.parameter_table.reply(payload),
            (PARAM, 1): lambda: self._parameter(payload, write=False),
            (PARAM, 2): lambda: self._parameter(payload, write=True),
            (PARAM, 3): lambda: self._miscellaneous(payload),
            (LOCALIZATION, 0): lambda: self._position(payload),
            (LOCALIZATION, 1): lambda: self._position(payload[1:13] * (payload[0] == _FULL_POSE)),
            (SETPOINT, 0): lambda: self._setpoint(payload, now),
            (SETPOINT, 1): self.airframe.release,
            (SUPERVISOR, 1): lambda: self._supervise(payload, now),
        }
        reply = handlers.get((port, channel), lambda: None)()
        return None if reply is None else (port, channel, reply)

    def _control_log(self, payload: bytes, now: float) -> bytes:
        command = payload[0]
        if command == 5:
            self._blocks.clear()
            return b"\x05\x00\x00"
        if (command == 6) == (payload[1] in self._blocks):
            return payload[:2] + bytes([errno.EEXIST if command == 6 else errno.ENOENT])
        block = self._blocks.setdefault(payload[1], _Block())
        if command in (6, 7):  # create or append; a stray byte may follow the last variable
            whole = payload[2 : len(payload) - (len(payload) - 2) % 3]
            block.variables += [
                (kind & 15, index) for kind, index in struct.iter_unpack("<BH", whole)
            ]
        elif command == 3:
            block.period, block.due = payload[2] / 100, now
        elif command == 2:
            del self._blocks[payload[1]]
        else:
            block.due = float("inf")
        return payload[:2] + b"\x00"

    def packed(self, index: int, value: float) -> bytes:
        """Return a value in the type of the parameter with this number."""
        is_float = self.parameter_table.entries[index][1] == FLOAT
        return struct.pack("<f", value) if is_float else bytes([int(value)])

    def unpacked(self, payload: bytes) -> tuple[str, float]:
        """Return the name and the value in a parameter's write."""
        name, kind = self.parameter_table.entries[int.from_bytes(payload[:2], "little")]
        return name, struct.unpack("<f" if kind == FLOAT else "<B", payload[2:])[0]

    def _value(self, values: dict[str, float], number: bytes) -> bytes:
        index = int.from_bytes(number, "little")
        return b"\x00" + self.packed(index, values.get(self.parameter_table.entries[index][0], 0.0))

    def _miscellaneous(self, payload: bytes) -> bytes | None:
        if payload[0] == _SET_BY_NAME:
            group, name, typed = payload[1:].split(b"\0", 2)
            index = self.parameter_table.index(f"{group.decode()}.{name.decode()}")
            self._parameter(struct.pack("<H", index) + typed[1:], write=True)
        asked = payload[0] == _DEFAULT_VALUE
        return payload[:3] + self._value(self.defaults, payload[1:3]) if asked else None

    def _parameter(self, payload: bytes, write: bool) -> bytes:
        if not write:
            return payload[:2] + self._value(self.parameters, payload[:2])
        name, self.parameters[name] = self.unpacked(payload)
        self.airframe.configure()
        if name == "kalman.resetEstimation" and self.parameters[name]:
            self.airframe.restart_estimator()
        return payload

    def _position(self, payload: bytes) -> None:
        if payload and self.parameters["stabilizer.estimator"] == 2:
            self.airframe.fix(struct.unpack("<3f", payload))

    def _setpoint(self, payload: bytes, now: float) -> None:
        if payload[0] == 0:
            self.airframe.command(None, now)
        elif payload[0] == 6:
            state = np.reshape(struct.unpack("<9hI3h", payload[1:])[:9], (3, 3)) / 1000
            if self.parameters["stabilizer.controller"] != 2:  # the PID reads only the position
                state[1:] = 0.0
            self.airframe.command(state, now)
            self.setpoint_times.append(now)

    def _supervise(self, payload: bytes, now: float) -> bytes | None:
        if payload[0] == 1:
            self.airframe.arm(bool(payload[1]), now)
            return bytes([0x81, self.airframe.armed == bool(payload[1]), self.airframe.armed])
        self.airframe.locked |= payload[0] == 3
        return None

    def due_logs(self, now: float) -> Iterator[Packet]:
        """Yield the log packets whose time has come."""
        if now - self.heard > _LOG_SILENCE:
            self._blocks.clear()
        for number, block in self._blocks.items():
            if now + 1e-6 >= block.due:
                block.due = max(block.due + block.period, now + 0.5 * block.period)
                values = (
                    struct.pack("<" + FORMATS[k], _READERS[i](self.airframe))
                    for k, i in block.variables
                )
                clock = self.faults.get("uptime", 0.0) + now - (self._met or now)
                stamp = (int(clock * 1000) % 2**24).to_bytes(3, "little")
                yield LOG, 2, bytes([number]) + stamp + b"".join(values)
