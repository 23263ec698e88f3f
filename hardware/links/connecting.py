"""What makes cflib's connection quick and sturdy, and shows how far it has got."""

import contextlib
import os
import time
from functools import partial
from pathlib import Path
from typing import Any

import cflib.crtp
import usb.core
from cflib.crazyflie import Crazyflie
from cflib.crtp import radiodriver

# By default cflib closes a link for good after 100 unacknowledged packets, which take 0.2 s. With
# this many retries it gives up only when a send has waited 2 s, by when the drone has locked.
_RETRIES = 1500
_LOG, _PARAMETERS = 5, 2  # ports
_SHARES = (0.45, 0.275, 0.275)  # of the work: the two tables, and then each parameter's value


def _cache_folder() -> str | None:
    """Return the cache for the firmware's tables. It is private, as cflib evaluates its files."""
    with contextlib.suppress(OSError, RuntimeError):
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(home) / "mrope" / "crazyflie-tables"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return str(folder)
    return None  # without a cache, connecting works but is slow every time


class SturdyRadio:
    """A Crazyradio for which a USB error is one lost packet.

    cflib serves all of a radio's drones from one thread, which any exception would end for good.
    """

    def __init__(self, radio: Any) -> None:
        self._radio, self._failed = radio, False

    def __getattr__(self, name: str) -> Any:
        method = getattr(self._radio, name)

        def attempt(*arguments: Any) -> Any:
            try:
                return method(*arguments)
            except usb.core.USBError:
                self._failed = True
            return None

        return attempt if callable(method) else method

    def send_packet(self, data: Any) -> Any:
        """Send, unless a setting has just failed: the packet could then reach another drone."""
        failed, self._failed = self._failed, False
        if not failed:
            with contextlib.suppress(usb.core.USBError):
                return self._radio.send_packet(data)
        time.sleep(0.002)  # cflib tries again at once
        return None


def use_radios(kind: Any) -> None:
    """Have cflib make its radios from this class, each inside a ``SturdyRadio``."""
    maker = partial(lambda **options: SturdyRadio(kind(**options)))
    vars(maker).update({name: getattr(kind, name) for name in dir(kind) if name[:3] == "DR_"})
    radiodriver.Crazyradio = maker


def new_client() -> Crazyflie:
    """Return cflib's client for one drone. This only lists its drivers: nothing is scanned."""
    if not cflib.crtp.CLASSES:
        cflib.crtp.init_drivers()
        use_radios(radiodriver.Crazyradio)
    radiodriver.set_retries_before_disconnect(_RETRIES)
    return Crazyflie(rw_cache=_cache_folder())


class Handshake:
    """Estimates the progress of a connection from the packets that the drone sends.

    Attributes:
        done: The share of the connecting that is done.
        heard: When the connection last made progress, on the monotonic clock.
    """

    def __init__(self) -> None:
        self.done, self.heard = 0.0, time.monotonic()
        self._size = self._count = 1

    def take(self, packet: Any) -> None:
        """Count a packet from the drone."""
        place, data = (packet.port, packet.channel), bytes(packet.data)
        stages = {(_LOG, 0): 0, (_PARAMETERS, 0): 1, (_PARAMETERS, 1): 2}
        if place not in stages or len(data) < 3:
            return
        stage, self.heard = stages[place], time.monotonic()
        if stage < 2 and data[0] == 3:  # a table's size
            self._size, self._count = max(int.from_bytes(data[1:3], "little"), 1), 0
        else:
            self._count = self._count % self._size + 1
        self.done = max(self.done, sum(_SHARES[:stage]) + _SHARES[stage] * self._count / self._size)
