"""The firmware's tables of log variables and parameters."""

import struct
import zlib
from collections.abc import Callable
from typing import Any

from mrope_env.physics.crazyflie import state as rows

FORMATS = {1: "B", 2: "H", 4: "b", 5: "h", 7: "f"}  # of log variables, by their types' codes
BYTE, FLOAT = 8, 6  # the codes of the parameters' types
REAL_SIZES = (670, 400)  # log variables and parameters: about the 1,070 of the real firmware
_MOST_VARIANCE = 100.0  # the firmware's cap
_SPREADS = {"X": rows.SPREAD, "Y": rows.SPREAD, "Z": rows.HEIGHT_SPREAD}


def _entry(row: int, column: int) -> tuple[int, Callable[[Any], float]]:
    return 7, lambda drone: min(drone.state[row, column], _MOST_VARIANCE)


def _thousandths(read: Callable[[Any], float]) -> tuple[int, Callable[[Any], float]]:
    return 5, lambda drone: (int(1000.0 * read(drone)) + 2**15) % 2**16 - 2**15


_ESTIMATES = {x: _entry(rows.ESTIMATE, k) for k, x in enumerate("xyz")}
_ESTIMATES |= {f"v{x}": _entry(rows.ESTIMATED_VELOCITY, k) for k, x in enumerate("xyz")}
LOGS: dict[str, tuple[int, Callable[[Any], float]]] = {  # the type's code, and how to read it
    **{f"stateEstimate.{name}": entry for name, entry in _ESTIMATES.items()},
    **{f"stateEstimateZ.{name}": _thousandths(read) for name, (_, read) in _ESTIMATES.items()},
    "stateEstimateZ.az": _thousandths(lambda drone: drone.accelerometer()),
    **{f"kalman.var{x}": _entry(row, 0) for x, row in _SPREADS.items()},
    **{f"kalman.varP{x}": _entry(row + 1, 0) for x, row in _SPREADS.items()},  # of the velocity
    "pm.vbat": (7, lambda drone: drone.voltage),
    "supervisor.info": (2, lambda drone: drone.flags),
    # Crazyswarm2 logs these too. The attitude is not kept, and reads as level.
    "pm.vbatMV": (2, lambda drone: int(1000.0 * drone.voltage)),
    "pm.state": (4, lambda drone: 0),
    "radio.rssi": (1, lambda drone: 40),
    **{f"stabilizer.{angle}": (7, lambda drone: 0.0) for angle in ("roll", "pitch", "yaw")},
}
SWITCHES = {
    "stabilizer.controller": 1.0,
    "stabilizer.estimator": 1.0,
    "kalman.resetEstimation": 0.0,
}


class Table:
    """A table of names and type codes, padded with dummy entries up to a given size."""

    def __init__(self, types: dict[str, int], filler: int, size: int) -> None:
        others = [(f"other{k // 20}.entry{k}", filler) for k in range(size - len(types))]
        self.entries = [*types.items(), *others]
        self._checksum = zlib.crc32(repr(self.entries).encode())

    def index(self, name: str) -> int:
        """Return an entry's number."""
        return [known for known, _ in self.entries].index(name)

    def reply(self, request: bytes) -> bytes:
        """Answer a request for the table's size, or for one entry."""
        if request[0] == 3:
            return struct.pack("<BHI", 3, len(self.entries), self._checksum)
        name, kind = self.entries[struct.unpack_from("<H", request, 1)[0]]
        return request[:3] + bytes([kind]) + name.replace(".", "\0", 1).encode() + b"\0"
