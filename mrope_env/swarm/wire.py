"""The messages as bytes: a header, then float64 values, or JSON for the set-up. Never pickles."""

import enum
import struct
from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.jit import Floats

VERSION = 1
WORLD = 0xFFFF  # the sender number of the world process
_MAGIC = b"MR"
_HEADER = struct.Struct("<2sBHQIBH")  # magic, version, sender, episode, step, kind, round
_LARGEST_VALUE = 1e12
_LARGEST_MESSAGE = 1_000_000  # bytes


class MalformedError(ValueError):
    """A message that does not follow the protocol."""


class Kind(enum.IntEnum):
    """What a message holds, in the order in which a step sends them."""

    SETUP = 0  # world to node: the config and its links
    READY = 1  # node to world
    SENSE = 2  # world to node: see ``Sensed``
    TREES = 3  # node to node: the last round that taught anyone, then the active trees
    PLAN = 4  # node to node: s, y, and the flows of both along this link
    ABSENT = 5  # node to node: do not wait for me in this step
    ACTION = 6  # node to world: see ``Answer``


class Stamp(NamedTuple):
    """A message's place in its sender's sequence. Each must be later than the one before."""

    episode: int
    step: int
    kind: Kind
    round: int = 0


class Message(NamedTuple):
    """A decoded message."""

    sender: int
    stamp: Stamp
    values: Floats
    text: str = ""


class Counters(NamedTuple):
    """A process's traffic in this episode."""

    messages: int = 0  # sent
    bytes: int = 0  # sent
    malformed: int = 0
    replayed: int = 0
    lost: int = 0  # by injection
    late: int = 0  # by injection


class Answer(NamedTuple):
    """What a node tells the world about a step."""

    x: float  # the safe acceleration (m/s^2)
    y: float
    status: float  # ``FilterStatus`` flags
    intervention: float


class Sensed(NamedTuple):
    """What one drone has on board at one step, in SI units."""

    wish: Floats  # (2,) from a policy that runs elsewhere, or (0,) to run the tracker
    path: Floats  # (L, 2) the target, now and ahead
    drones: Floats  # (K, 9) itself and those in range: number, reference p and v, measured p and v
    trees: Floats  # (M, 3) those in range

    def pack(self) -> Floats:
        """Return the sizes, then the values."""
        return np.concatenate([[len(part) for part in self], *(part.ravel() for part in self)])


def unpack_sensed(values: Floats) -> Sensed:
    """Invert ``Sensed.pack``."""
    counts, widths = values[:4].astype(np.int64), np.array([1, 2, 9, 3])
    if len(counts) < 4 or (counts < 0).any() or 4 + counts @ widths != len(values):
        raise MalformedError("wrong sizes")
    wish, path, drones, trees = np.split(values[4:], (counts * widths).cumsum()[:-1])
    if len(wish) not in (0, 2):
        raise MalformedError("wrong wish")
    return Sensed(wish, path.reshape(-1, 2), drones.reshape(-1, 9), trees.reshape(-1, 3))


def encode(sender: int, stamp: Stamp, payload: Floats | str) -> bytes:
    """Return a message's bytes."""
    body = payload.encode() if isinstance(payload, str) else payload.astype("<f8").tobytes()
    return _HEADER.pack(_MAGIC, VERSION, sender, *stamp) + body


def _fits(kind: Kind, values: Floats) -> bool:
    if kind is Kind.SENSE:
        return bool(unpack_sensed(values))
    if kind is Kind.TREES:
        return len(values) % 3 == 1 and bool((values[::3] >= 0.0).all())
    sizes = {Kind.PLAN: 8, Kind.ACTION: len(Answer._fields) + len(Counters._fields)}
    return len(values) == sizes.get(kind, 0)


def decode(data: bytes) -> Message:
    """Return the message, or raise ``MalformedError``."""
    try:
        magic, version, sender, episode, step, kind, turn = _HEADER.unpack_from(data)
        stamp, body = Stamp(episode, step, Kind(kind), turn), data[_HEADER.size :]
        if (magic, version) != (_MAGIC, VERSION) or len(data) > _LARGEST_MESSAGE:
            raise MalformedError("not our protocol, or not this version of it")
        if stamp.kind is Kind.SETUP:
            return Message(sender, stamp, np.zeros(0), body.decode())
        values = np.frombuffer(body, "<f8").astype(np.float64)
    except (struct.error, ValueError) as error:
        raise MalformedError(str(error)) from None
    if not np.abs(values).max(initial=0.0) < _LARGEST_VALUE or not _fits(stamp.kind, values):
        raise MalformedError("values that are not finite, or of the wrong number")
    return Message(sender, stamp, values)
