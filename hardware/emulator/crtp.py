"""The firmware's side of CRTP, protocol 12: as much as cflib needs to connect, log and fly."""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from mrope_env.hardware.emulator.airframe import Crazyflie
from mrope_env.hardware.emulator.tables import (
    LOG_FORMATS,
    LOGS,
    PARAMETER_FORMATS,
    REAL_SIZES,
    SWITCHES,
    Table,
)

Packet = tuple[int, int, bytes]  # port, channel, payload

_PARAM, _MEMORY, _LOG, _LOCALIZATION, _SETPOINT, _HIGH_LEVEL, _SUPERVISOR = 2, 4, 5, 6, 7, 8, 9
_PLATFORM, _LINK = 13, 15
_LOG_SILENCE = 1.0  # (s) without a packet, after which the log blocks are deleted
_DEFAULT_VALUE = 8  # the request for a parameter's default


def is_streamed(datagram: bytes) -> bool:
    """Say whether a datagram is a setpoint or a position: those that are never sent again."""
    return datagram[0] >> 4 in (_LOCALIZATION, _SETPOINT)


def is_command(datagram: bytes) -> bool:
    """Say whether a datagram is a setpoint or goes to the supervisor."""
    return datagram[0] >> 4 in (_SETPOINT, _SUPERVISOR)


@dataclass
class _Block:
    variables: list[tuple[int, int]] = field(default_factory=list)  # type and index
    period: float = 0.0
    due: float = float("inf")


class Protocol:
    """Answers one drone's packets.

    Attributes:
        parameters: Their present values.
        setpoint_times: When each full-state setpoint arrived.
        heard: When the host was last in contact.
        high_level_commands: How many came. They are not carried out.
        uptime: What its clock showed when the host first spoke to it (s).
    """

    def __init__(self, airframe: Crazyflie, other_parameters: list[str], real_size: bool) -> None:
        self.airframe = airframe
        self._defaults = dict.fromkeys(other_parameters, 0.0) | SWITCHES | airframe.parameters
        airframe.parameters = self.parameters = self._defaults.copy()
        self.setpoint_times: list[float] = []
        self.high_level_commands = 0
        self.heard = self.uptime = 0.0
        n_logs, n_parameters = REAL_SIZES if real_size else (0, 0)
        self._logs = Table({name: kind for name, (kind, _) in LOGS.items()}, 7, n_logs)
        types = {name: 8 if name in SWITCHES else 6 for name in self.parameters}
        self._parameters = Table(types, 6, n_parameters)
        self._blocks: dict[int, _Block] = {}
        self._met: float | None = None

    def receive(self, datagram: bytes, now: float) -> Packet | None:
        """Act on a datagram, and return the reply if there is one."""
        port, channel, payload = datagram[0] >> 4, datagram[0] & 3, datagram[1:]
        self._met = self._met or now
        self.high_level_commands += port == _HIGH_LEVEL
        handlers: dict[tuple[int, int], Callable[[], bytes | None]] = {
            (_LINK, 0): lambda: payload,
            (_LINK, 1): lambda: b"Bitcraze Crazyflie",
            (_PLATFORM, 1): lambda: b"\x00\x0c",
            (_MEMORY, 0): lambda: b"\x01\x00",
            (_LOG, 0): lambda: self._logs.reply(payload),
            (_LOG, 1): lambda: self._control_log(payload, now),
            (_PARAM, 0): lambda: self._parameters.reply(payload),
            (_PARAM, 1): lambda: self._parameter(payload, write=False),
            (_PARAM, 2): lambda: self._parameter(payload, write=True),
            (_PARAM, 3): lambda: self._default(payload),
            (_LOCALIZATION, 0): lambda: self._position(payload),
            (_SETPOINT, 0): lambda: self._setpoint(payload, now),
            (_SETPOINT, 1): self.airframe.release,
            (_SUPERVISOR, 1): lambda: self._supervise(payload, now),
        }
        reply = handlers.get((port, channel), lambda: None)()
        return None if reply is None else (port, channel, reply)

    def _control_log(self, payload: bytes, now: float) -> bytes:
        command = payload[0]
        if command == 5:
            self._blocks.clear()
            return b"\x05\x00\x00"
        block = self._blocks.setdefault(payload[1], _Block())
        if command in (6, 7):  # create or append; a stray byte may follow the last variable
            whole = payload[2 : len(payload) - (len(payload) - 2) % 3]
            block.variables += [
                (kind & 15, index) for kind, index in struct.iter_unpack("<BH", whole)
            ]
        elif command == 3:
            block.period, block.due = payload[2] / 100, now
        else:  # stop or delete
            block.due = float("inf")
        return payload[:2] + b"\x00"

    def _value(self, values: dict[str, float], index: bytes) -> bytes:
        name, kind = self._parameters.entries[int.from_bytes(index, "little")]
        value = values.get(name, 0.0)
        return b"\x00" + struct.pack(PARAMETER_FORMATS[kind], value if kind == 6 else int(value))

    def _default(self, payload: bytes) -> bytes | None:
        asked = payload[0] == _DEFAULT_VALUE
        return payload[:3] + self._value(self._defaults, payload[1:3]) if asked else None

    def _parameter(self, payload: bytes, write: bool) -> bytes:
        if not write:
            return payload[:2] + self._value(self.parameters, payload[:2])
        name, kind = self._parameters.entries[int.from_bytes(payload[:2], "little")]
        (self.parameters[name],) = struct.unpack(PARAMETER_FORMATS[kind], payload[2:])
        self.airframe.configure()
        if name == "kalman.resetEstimation" and self.parameters[name]:
            self.airframe.restart_estimator()
        return payload

    def _position(self, payload: bytes) -> None:
        if self.parameters["stabilizer.estimator"] == 2:
            self.airframe.fix(np.array(struct.unpack("<3f", payload)))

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
        readers = [read for _, read in LOGS.values()]
        for number, block in self._blocks.items():
            if now >= block.due:
                block.due = max(block.due + block.period, now)
                values = (
                    struct.pack(LOG_FORMATS[k], readers[i](self.airframe))
                    for k, i in block.variables
                )
                clock = self.uptime + now - (self._met or now)
                stamp = (int(clock * 1000) % 2**24).to_bytes(3, "little")
                yield _LOG, 2, bytes([number]) + stamp + b"".join(values)
