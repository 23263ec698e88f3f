"""A mock Crazyradio, for cflib's real ``RadioDriver`` to use.

The dongle sends each packet to the emulator over loopback UDP, and waits for what a drone would put
in its acknowledgement. No USB device is opened or looked for.
"""

import contextlib
import socket
import time
from collections import deque
from collections.abc import Sequence
from types import SimpleNamespace

from mrope_env.hardware.clock import Clock
from mrope_env.hardware.fleet import RADIO_BUDGET, Fleet
from mrope_env.hardware.links.devices import Devices, connect

LOST, ACKNOWLEDGED, USB_ERROR = b"\x00", b"\x01", b"\x02"  # what the emulator tells a dongle
_SAFELINK = bytes([0xFF, 0x05, 0x01])
_NOTHING = b"\xf3"  # a null packet's header, without the two counters
_QUEUE = 200  # packets that a drone holds for the host. Further ones are dropped.
_PATIENCE = 0.5  # (s) for the emulator's answer


class Transceiver:
    """A drone's radio. It can only answer, and counts packets so that none is lost or repeated."""

    def __init__(self) -> None:
        self.outbox: deque[bytes] = deque()
        self._up = self._down = 1
        self._last = _NOTHING

    def queue(self, datagram: bytes) -> None:
        """Keep a packet for the host."""
        if len(self.outbox) < _QUEUE:
            self.outbox.append(datagram)

    def exchange(self, packet: bytes) -> tuple[bytes | None, bytes]:
        """Return the packet if it is new and not null, and the acknowledgement's payload."""
        if packet == _SAFELINK:
            self._up = self._down = 1
            return None, _SAFELINK
        up, down = packet[0] >> 3 & 1, packet[0] >> 2 & 1
        is_new, self._up = up != self._up, up
        if down != self._down:  # the host has had the last one
            self._last, self._down = self.outbox.popleft() if self.outbox else _NOTHING, down
        is_null = packet[0] & 0xF3 == 0xF3
        empty = self._last is _NOTHING
        payload = b"" if empty else bytes([self._last[0] & 0xF3 | down << 2]) + self._last[1:]
        if empty:  # the host's counter moves only with a payload, so ours must not move either
            self._down = 1 - down
        return packet if is_new and not is_null else None, payload


class Dongle:
    """The part of a Crazyradio that ``RadioDriver`` uses. Its drones share its packet rate."""

    ports: Sequence[int] = ()  # each drone's UDP port
    version = 0.53
    DR_250KPS, DR_1MPS, DR_2MPS = 0, 1, 2

    def __init__(self, devid: int = 0) -> None:
        self._drone, self._number, self._failing = 0, 0, False
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", 0))
        self._socket.settimeout(_PATIENCE)
        self._free = time.monotonic()

    def set_address(self, address: Sequence[int]) -> None:
        """Choose the drone, whose number is the address's last byte."""
        if self._failing:
            from usb.core import USBError

            self._failing = False
            raise USBError("Pipe error")
        self._drone = address[-1]

    def set_channel(self, value: int) -> None:
        """Do nothing: the emulated air has no channels, rates or retries of its own."""

    set_data_rate = set_arc = set_channel

    def send_packet(self, data: Sequence[int]) -> SimpleNamespace:
        """Send in the next free slot, and return the acknowledgement."""
        # Catch up on a few missed slots, or each sleep that overshoots would lower the rate.
        self._free = max(self._free, time.monotonic() - 3.0 / RADIO_BUDGET) + 1.0 / RADIO_BUDGET
        time.sleep(max(self._free - time.monotonic(), 0.0))
        self._number, answer = (self._number + 1) % 256, b""
        with contextlib.suppress(OSError):
            message = bytes([self._number, *data])
            self._socket.sendto(message, ("127.0.0.1", self.ports[self._drone]))
            while (received := self._socket.recv(64))[0] != self._number:
                pass
            answer = received[1:]
        self._failing, heard = answer == USB_ERROR, answer[:1] == ACKNOWLEDGED
        return SimpleNamespace(ack=heard, data=answer[1:], retry=0, powerDet=False)

    def close(self) -> None:
        """Release the socket."""
        self._socket.close()


def connect_by_dongles(ports: Sequence[int], fleet: Fleet, clock: Clock) -> Devices:
    """Connect, with every radio of this process a ``Dongle`` that reaches these ports."""
    import cflib.crtp
    from cflib.crtp import radiodriver

    from mrope_env.hardware.links.connecting import use_radios

    Dongle.ports = ports
    use_radios(Dongle)
    # cflib's other driver for radios is written in C++, and would look for a real one.
    cflib.crtp.CLASSES[:] = [radiodriver.RadioDriver]
    return connect(fleet, clock)
