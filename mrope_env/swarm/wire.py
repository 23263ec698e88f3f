"""The messages as bytes: a header, then float64 values, or JSON for the set-up. Never pickles."""

import enum
import struct
from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.jit import Floats

VERSION = 2
WORLD = 0xFFFF  # the sender number of the world process
_MAGIC = b"MR"
_HEADER = struct.Struct("<2sBHQIBH")  # magic, version, sender, episode, step, kind, round
_LARGEST_VALUE = 1e12
_LARGEST_MESSAGE = 1_000_000  # bytes
LARGEST_PAYLOAD = _LARGEST_MESSAGE - _HEADER.size


class MalformedError(ValueError):
    """A message that does not follow the protocol."""


class Kind(enum.IntEnum):
    """What a message holds, in the order in which a step sends them."""

    SETUP = 0  # world to node: the config and its links
    READY = 1  # node to world
    SENSE = 2  # world to node: see ``Sensed``
    TREES = 3  # node to node: the last round in which a tree was learned, then the active trees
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
    lost: int = 0  # dropped on purpose, for ``--loss``
    late: int = 0  # held back on purpose, for ``--delay``


class Answer(NamedTuple):
    """What a node tells the world about a step."""

    x: float  # the safe acceleration (m/s^2)
    y: float
    z: float  # 0 in the plane
    status: float  # ``FilterStatus`` flags
    intervention: float
    cause: float  # its code, in which obstacles are numbered as the node was told them


class Sensed(NamedTuple):
    """What one drone has on board at one step, in SI units."""

    wish: Floats  # (D,) from a policy that runs elsewhere, or (0,) to run the tracker
    path: Floats  # (L, D) the target or its goal, now and ahead
    drones: Floats  # (K, 1 + 4 D) itself and those in range: number, reference and measured p, v
    trees: Floats  # (M, 3) those in range, or in 3D (M, 5) with finite bottoms and tops

    def pack(self) -> Floats:
        """Return D and the sizes, then the values."""
        return np.concatenate(
            [[self.path.shape[1], *map(len, self)], *(part.ravel() for part in self)]
        )


def unpack_sensed(values: Floats) -> Sensed:
    """Invert ``Sensed.pack``."""
    if len(values) < 5 or values[0] not in (2.0, 3.0):
        raise MalformedError("wrong number of axes")
    axes, counts = int(values[0]), values[1:5].astype(np.int64)
    widths = np.array([1, axes, 1 + 4 * axes, 2 * axes - 1])
    if (counts < 0).any() or 5 + counts @ widths != len(values) or counts[0] not in (0, axes):
        raise MalformedError("wrong sizes")
    wish, *tables = np.split(values[5:], (counts * widths).cumsum()[:-1])
    return Sensed(
        wish, *(t.reshape(-1, width) for t, width in zip(tables, widths[1:], strict=True))
    )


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
