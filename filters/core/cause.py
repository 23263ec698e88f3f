"""Why the filter changed a wish: which stage did, and because of what.

Kernels write one number for each drone, and ``Cause`` reads it for users.
"""

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrope_env.filters.core.jit import Floats, Ints, inner

_LIMITS = ("max_acceleration", "max_speed", "tracking_margin")
_WALLS = ("x_min", "x_max", "y_min", "y_max", "floor", "ceiling")
_BASE = 16  # a code is stage + 16 (kind + 16 index), and a thing is the part in brackets
_NEGLIGIBLE = 1e-9  # (m/s^2) a change that is only rounding
CODE, SIZE = 0, 1  # the columns of a drone's record


class Stage(enum.IntEnum):
    """The stages that may change a wish, in the order in which they run."""

    NONE = 0
    CLIP = 1
    BRAKE = 2
    REGROUP = 3
    PLANNER = 4
    DETOUR = 5
    UNBLOCK = 6
    GIVE_WAY = 7
    MAKE_ROOM = 8
    EVADE = 9
    GUARD = 10
    SHIELD = 11


class Kind(enum.IntEnum):
    """The kinds of thing that may be responsible."""

    NONE = 0
    LIMIT = 1
    WALL = 2
    TREE = 3
    POLYGON = 4
    DRONE = 5
    MOVER = 6
    ELLIPSE = 7
    ACTION = 8


@inner
def thing(kind: Kind, index: int) -> int:
    """Return one number for a kind of thing and its index."""
    return kind.value + _BASE * index


@inner
def kind_and_index(number: float) -> tuple[int, int]:
    """Undo ``thing``."""
    return int(number) % _BASE, int(number) // _BASE


@inner
def blame(record: Floats, stage: Stage, what: int, size: float) -> None:
    """Note in a drone's record (2,) that a stage changed its input by ``size`` (m/s^2).

    The record keeps the stage that changed it most.
    """
    if size > max(record[SIZE], _NEGLIGIBLE):
        record[CODE], record[SIZE] = stage.value + _BASE * what, size


def renumbered(code: int, numbers: Mapping[Kind, Any]) -> int:
    """Return a cause's code with its index looked up, by its kind. An unknown cause gives 0."""
    (index, kind), stage = divmod(code // _BASE, _BASE), code % _BASE
    if code < 0 or stage >= len(Stage) or kind >= len(Kind):
        return 0
    known = numbers.get(Kind(kind), range(len(_LIMITS)))
    return stage + _BASE * (kind + _BASE * int(known[index])) if index < len(known) else 0


def _names(members: type[enum.IntEnum]) -> NDArray[np.str_]:
    return np.array([member.name.lower() for member in members])


@dataclass(frozen=True, repr=False, eq=False)
class Cause:
    """For each drone, the stage that changed its wish most, and the thing that made it do so.

    Index it as you would the statuses. ``str(cause[0])`` is such as ``"guard: tree 2"``.
    """

    _codes: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))

    @property
    def stage(self) -> NDArray[np.str_]:
        """(..., N) such as ``"guard"`` or ``"evade"``, and ``"none"`` for an unchanged wish."""
        return _names(Stage)[self._codes % _BASE]

    @property
    def kind(self) -> NDArray[np.str_]:
        """(..., N) such as ``"drone"``, ``"tree"``, ``"polygon"``, ``"wall"`` or ``"mover"``."""
        return _names(Kind)[self._codes // _BASE % _BASE]

    @property
    def index(self) -> Ints:
        """(..., N) which one of that kind, counted in the order in which they were given."""
        return self._codes // _BASE**2

    def __getitem__(self, which: Any) -> "Cause":
        return Cause(self._codes[which])

    def __len__(self) -> int:
        return len(self._codes)

    def __repr__(self) -> str:
        if np.ndim(self._codes):
            return f"[{', '.join(repr(self[k]) for k in range(len(self)))}]"
        stage, kind, index = str(self.stage), str(self.kind), int(self.index)
        if kind in ("limit", "wall"):
            return f"{stage}: {(_LIMITS if kind == 'limit' else _WALLS)[index]}"
        if kind in ("ellipse", "action"):
            return f"{stage}: {kind}"
        return stage if kind == "none" else f"{stage}: {kind} {index}"
