"""What lies between the host and one emulated drone: a UDP link or a radio's, and its faults."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from mrope_env.hardware.emulator.airframe import Crazyflie
from mrope_env.hardware.emulator.crtp import Packet, Protocol, is_command, is_streamed
from mrope_env.hardware.emulator.radio import Transceiver

_CAPTURE_NOISE = 0.0005  # (m)


class Port(asyncio.DatagramProtocol):
    """A UDP port that answers whoever wrote to it last."""

    def __init__(self, on_datagram: Callable[[bytes], None]) -> None:
        self._on_datagram = on_datagram
        self._peer: Any = None

    def connection_made(self, transport: Any) -> None:
        """Learn the port's number."""
        self._transport, self.number = transport, transport.get_extra_info("sockname")[1]

    def datagram_received(self, data: bytes, address: Any) -> None:
        """Pass a datagram on."""
        self._peer = address
        self._on_datagram(data)

    def send(self, data: bytes) -> None:
        """Send to the last peer, if there is one."""
        if self._peer is not None:
            self._transport.sendto(data, self._peer)


class LinkedDrone:
    """An airframe behind a link that can lose and delay packets.

    Args:
        airframe: The drone.
        parameters: Names for its firmware to know, besides those that it heeds.
        radio: Whether the host's packets come from a ``Dongle``.
        latency: Of setpoints and poses over UDP (s). A radio's comes from its queues.
        rng: Decides what is lost.
    """

    def __init__(
        self,
        airframe: Crazyflie,
        parameters: list[str],
        radio: bool,
        latency: float,
        rng: np.random.Generator,
    ) -> None:
        self.airframe, self.protocol = airframe, Protocol(airframe, parameters, real_size=radio)
        self.port = Port(self._over_the_air if radio else self._arrive)
        self.faults: dict[str, float] = {}
        self._transceiver = Transceiver()
        self._to_host = self._transceiver.queue if radio else self.port.send
        self._latency, self._rng = 0.0 if radio else latency, rng

    def _happens(self, fault: str) -> bool:
        return fault in self.faults and self._rng.random() < self.faults[fault]

    def _carry(self, deliver: Callable[[bytes], None], datagram: bytes, delay: float) -> None:
        if delay := delay + self.faults.get("latency", 0.0):
            asyncio.get_running_loop().call_later(delay, deliver, datagram)
        else:
            deliver(datagram)

    def _over_the_air(self, message: bytes) -> None:
        """Answer a dongle's numbered packet: whether it is acknowledged, and with what."""
        answer = b"\x00"
        if "link_loss" not in self.faults:
            self.protocol.heard = time.monotonic()
            packet, payload = self._transceiver.exchange(message[1:])
            if packet is not None:
                self._arrive(packet)
            answer = answer if self._happens("lost_acks") else b"\x01" + payload
        self.port.send(message[:1] + answer)

    def _arrive(self, datagram: bytes) -> None:
        if "link_loss" in self.faults:
            return
        self.protocol.heard, streamed = time.monotonic(), is_streamed(datagram)
        ignored = "missed_commands" in self.faults and is_command(datagram)
        if not (ignored or (streamed and self._happens("packet_loss"))):
            delay = self._latency * streamed + self.faults.get("uplink_latency", 0.0)
            self._carry(self._handle, datagram, delay)

    def _handle(self, datagram: bytes) -> None:
        if reply := self.protocol.receive(datagram, time.monotonic()):
            self.send(reply)

    def send(self, packet: Packet) -> None:
        """Send the host a packet. A radio's waits out a lost link, and a datagram does not."""
        if "link_loss" not in self.faults or self._to_host != self.port.send:
            header = bytes([packet[0] << 4 | 0x0C | packet[1]])
            self._carry(self._to_host, header + packet[2], 0.0)

    def seen_pose(self) -> list[float] | None:
        """Return the pose that motion capture reports, if it sees the drone."""
        x, y, z = (self.airframe.position + self._rng.normal(0.0, _CAPTURE_NOISE, 3)).tolist()
        if "pose_dropout" in self.faults:
            return None
        if "nan_pose" in self.faults:
            return [math.nan] * 7
        position, half = (
            [x, z, -y] if "swapped_axes" in self.faults else [x, y, z],
            self.airframe.yaw / 2,
        )
        if "flipped_body" in self.faults or self.airframe.tumbled:
            return [*position, 1.0, 0.0, 0.0, 0.0]
        return [*position, 0.0, 0.0, math.sin(half), math.cos(half)]
