"""The link to one Crazyflie through cflib. Nothing here blocks without a deadline."""

import logging
import struct
import threading
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

from cflib.crazyflie.log import LogConfig
from cflib.crtp.crtpstack import CRTPPacket, CRTPPort

from mrope_env.hardware.clock import Clock
from mrope_env.hardware.errors import PreflightError
from mrope_env.hardware.fleet import Drone
from mrope_env.hardware.links.connecting import Handshake, new_client
from mrope_env.hardware.links.link import BLOCKS, Block, Link, Order, Setpoint, Vec3

_LEVEL = (0.0, 0.0, 0.0, 1.0)
_ECHO, _WRITE = 0, 2  # channels
# cflib reads every echo as a byte and a double too, and skips those whose byte is not 0.
_ECHO_FORMAT, _OURS = "<Bd", 1

logging.getLogger("cflib").addHandler(logging.NullHandler())  # we report its failures ourselves


class CflibLink(Link):
    """A link that sends from a thread of its own, because a radio can block for seconds.

    If commands come faster than they can be sent, only the newest is sent.
    """

    def __init__(self, drone: Drone, clock: Clock) -> None:
        super().__init__(drone, clock)
        self._connected, self._has_mail = threading.Event(), threading.Event()
        self._mail: tuple[Setpoint | Order, Vec3 | None] | None = None
        self._handshake = Handshake()
        self._blocks: dict[Block, LogConfig] = {}
        self._cf = cf = new_client()
        cf.packet_received.add_callback(self._handshake.take)
        # If a link fails inside a send while cflib's ping thread runs, the two deadlock.
        cf.connected.add_callback(lambda _: cf.link_statistics.stop())
        cf.fully_connected.add_callback(lambda _: self._connected.set())
        cf.connection_failed.add_callback(self._on_error)
        cf.connection_lost.add_callback(self._on_error)
        self._sender = threading.Thread(target=self._send_forever, daemon=True)
        threading.Thread(target=cf.open_link, args=(drone.uri,), daemon=True).start()

    def _on_error(self, uri: str, message: str) -> None:
        self.error = " ".join(message.split("Traceback")[0].split())

    def try_to_finish(self, patience: float) -> bool:
        """Start the sender once connected. Fetching the drone's tables may take any time."""
        cf, self.done = self._cf, self._handshake.done
        if self._sender.is_alive():
            return True
        if self.error or self._clock.time() > self._handshake.heard + patience:
            raise self._silent(self.error)
        if not self._connected.is_set():
            return False
        self._check_protocol(cf.platform.get_protocol_version())
        cf.packet_received.remove_callback(self._handshake.take)
        cf.add_header_callback(self._on_echo, CRTPPort.LINKCTRL, _ECHO)
        cf.add_header_callback(self._on_written, CRTPPort.PARAM, _WRITE)
        self._blocks = {block: self._log_config(block) for block in BLOCKS}
        self._sender.start()
        return True

    def _log_config(self, block: Block) -> LogConfig:
        config = LogConfig(block.name, 1000 // block.frequency)
        for variable in block.variables:
            config.add_variable(variable)
        try:
            self._cf.log.add_config(config)
        except (KeyError, AttributeError) as error:
            raise PreflightError(f"{self.drone.name}: {error}. Update its firmware.") from None
        config.data_received_cb.add_callback(partial(self._on_report, block))
        return config

    def _subscribe(self, block: Block) -> None:
        self._blocks[block].added = False  # so that cflib creates it, and does not just start it
        self._blocks[block].start()

    def _on_report(self, block: Block, milliseconds: int, data: dict[str, Any], _: Any) -> None:
        self._take_report(block, milliseconds, [data[name] for name in block.variables])

    def _send_packet(self, port: int, channel: int, data: bytes) -> None:
        packet = CRTPPacket()
        packet.set_header(port, channel)
        packet.data = data
        self._cf.send_packet(packet)

    def _ping(self, now: float) -> None:
        self._send_packet(CRTPPort.LINKCTRL, _ECHO, struct.pack(_ECHO_FORMAT, _OURS, now))

    def _on_echo(self, packet: CRTPPacket) -> None:
        sender, sent = struct.unpack(_ECHO_FORMAT, packet.data)
        if sender == _OURS:
            self._take_echo(self._clock.time() - sent)

    def _write(self, name: str, value: float) -> None:
        """Write a parameter directly. One lost answer would block cflib's own queue for good."""
        entry = self._cf.param.toc.get_element_by_complete_name(name)
        if entry is not None:  # else it is never confirmed, and the checks say so
            packed = struct.pack(entry.pytype, value if entry.ctype == "float" else int(value))
            self._send_packet(CRTPPort.PARAM, _WRITE, struct.pack("<H", entry.ident) + packed)

    def _on_written(self, packet: CRTPPacket) -> None:
        entry = self._cf.param.toc.get_element_by_id(int.from_bytes(packet.data[:2], "little"))
        (value,) = struct.unpack(entry.pytype, packet.data[2:])
        self._take_parameter(f"{entry.group}.{entry.name}", value)

    def stored(self, name: str, default: bool = False) -> float | None:
        """Return the value that a parameter had on connecting, or was built with, if known."""
        if self._cf.param.toc.get_element_by_complete_name(name) is None:
            return None
        if not default:
            return float(self._cf.param.get_value(name))
        answers: SimpleQueue[float | None] = SimpleQueue()
        self._cf.param.get_default_value(name, lambda _, value: answers.put(value))
        try:
            return answers.get(timeout=2.0)
        except Empty:
            return None

    def post(self, command: Setpoint | Order, position: Vec3 | None) -> None:
        """Hand the sender a command, and a measured position to forward."""
        self._mail = command, position
        self._has_mail.set()

    def _send_forever(self) -> None:
        while self._has_mail.wait():
            self._has_mail.clear()
            if (mail := self._mail) is None:
                return
            try:
                super().post(*mail)
            except Exception as error:  # the supervisor sees the error, and lands the team
                self.error = repr(error)

    def _command(self, command: Setpoint | Order, position: Vec3 | None) -> None:
        cf = self._cf
        if command is Order.EMERGENCY_STOP:
            cf.supervisor.send_emergency_stop()
        if command in (Order.ARM, Order.DISARM):
            cf.supervisor.send_arming_request(command is Order.ARM)
        if isinstance(command, Order):
            cf.commander.send_stop_setpoint()
        else:
            cf.commander.send_full_state_setpoint(*command, _LEVEL, 0.0, 0.0, 0.0)
        if position is not None:
            cf.extpos.send_extpos(*position)

    def close(self) -> None:
        """Close the link. This cuts the motors, and takes a second or two."""
        self._mail = None
        self._has_mail.set()
        if self._sender.is_alive():
            self._sender.join(0.5)
            self._cf.commander.send_notify_setpoint_stop()
        self._cf.close_link()
