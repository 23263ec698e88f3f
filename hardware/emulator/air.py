"""The link between the host and one emulated drone, by UDP or by mock radio, with its faults."""

import typing
from collections.abc import Callable
from typing import Any

import numpy as np

from mrope_env.hardware.emulator.airframe import Crazyflie
from mrope_env.hardware.emulator.crtp import LINK, Packet, Protocol, is_command, is_streamed
from mrope_env.hardware.emulator.radio import ACKNOWLEDGED, LOST, USB_ERROR, Transceiver


class Timer(typing.Protocol):
    """An asyncio loop, or a simulated clock."""

    def time(self) -> float:
        """Return the time (s)."""

    def call_later(self, delay: float, action: Callable[..., Any], /, *arguments: Any) -> Any:
        """Call an action after a delay (s)."""


class LinkedDrone:
    """An airframe behind a link that can lose and delay packets.

    Args:
        airframe: The drone.
        parameters: Names for the firmware to accept, besides those that affect the model.
        radio: Whether the host's packets come from a ``Dongle``.
        latency: The delay (s) of setpoints, poses and echoes on their way to the drone. It is
            ignored with a radio, whose delay comes from its queues.
        rng: Decides which packets are lost.
        timer: Delivers the delayed packets.

    Attributes:
        to_host: The function that takes the drone's datagrams to the host.
    """

    def __init__(
        self,
        airframe: Crazyflie,
        parameters: list[str],
        radio: bool,
        latency: float,
        rng: np.random.Generator,
        timer: Timer,
    ) -> None:
        self.airframe, self.protocol = airframe, Protocol(airframe, parameters, real_size=radio)
        self.to_host: Callable[[bytes], None] = lambda _: None
        self.faults: dict[str, float] = {}
        self._transceiver = Transceiver() if radio else None
        self._latency, self._rng, self._timer = 0.0 if radio else latency, rng, timer

    def step(self, now: float, dt: float, faults: dict[str, float]) -> None:
        """Advance by ``dt`` seconds, under these faults."""
        if "restart" in faults and "restart" not in self.faults:
            self.protocol.restart()
        self.faults = self.protocol.faults = faults
        self.airframe.step(now, dt, faults)

    def _happens(self, fault: str) -> bool:
        return fault in self.faults and self._rng.random() < self.faults[fault]

    def _carry(self, deliver: Callable[[bytes], None], datagram: bytes, delay: float) -> None:
        if delay := delay + self.faults.get("latency", 0.0):
            self._timer.call_later(delay, deliver, datagram)
        else:
            deliver(datagram)

    def receive(self, message: bytes) -> None:
        """Take a datagram from the host. A dongle's is numbered, and gets an answer."""
        if self._transceiver is None:
            self._arrive(message)
            return
        answer = USB_ERROR if self._happens("usb_error") else LOST
        if answer == LOST and "link_loss" not in self.faults:
            self.protocol.heard = self._timer.time()
            packet, payload = self._transceiver.exchange(message[1:])
            if packet is not None:
                self._arrive(packet)
            answer = LOST if self._happens("lost_acks") else ACKNOWLEDGED + payload
        self.to_host(message[:1] + answer)

    def _arrive(self, datagram: bytes) -> None:
        if "link_loss" in self.faults:
            return
        self.protocol.heard, streamed = self._timer.time(), is_streamed(datagram)
        ignored = "missed_commands" in self.faults and is_command(datagram)
        if not (ignored or (streamed and self._happens("packet_loss"))):
            delay = self._latency * (streamed or datagram[0] >> 4 == LINK)
            self._carry(self._handle, datagram, delay + self.faults.get("uplink_latency", 0.0))

    def _handle(self, datagram: bytes) -> None:
        if reply := self.protocol.receive(datagram, self._timer.time()):
            self.send(reply)

    def send(self, packet: Packet) -> None:
        """Send the host a packet. While the link is lost, a radio queues it, and UDP drops it."""
        datagram = bytes([packet[0] << 4 | 0x0C | packet[1]]) + packet[2]
        if self._transceiver is not None:
            self._carry(self._transceiver.queue, datagram, 0.0)
        elif "link_loss" not in self.faults:
            self._carry(self.to_host, datagram, 0.0)
