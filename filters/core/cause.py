"""Why the filter changed a wish: which stage changed it, and because of which thing.

Kernels pack the answer into one integer code for each drone, and ``Cause`` unpacks it for users.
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
    """Pack a kind and an index, such as tree 2, into one number."""
    return kind.value + _BASE * index


@inner
def kind_and_index(number: float) -> tuple[int, int]:
    """Unpack a number that ``thing`` made."""
    return int(number) % _BASE, int(number) // _BASE


@inner
def blame(record: Floats, stage: Stage, what: int, size: float) -> None:
    """Note in a drone's record (2,) that a stage changed its input by ``size`` (m/s^2).

    The record keeps the stage that changed it most.
    """
    if size > max(record[SIZE], _NEGLIGIBLE):
        record[CODE], record[SIZE] = stage.value + _BASE * what, size


def renumbered(code: int, numbers: Mapping[Kind, Any]) -> int:
    """Return a code with its index translated by ``numbers[kind]``, or 0 if it is not valid."""
    (index, kind), stage = divmod(code // _BASE, _BASE), code % _BASE
    if code < 0 or stage >= len(Stage) or kind >= len(Kind):
        return 0
    known = numbers.get(Kind(kind), range(len(_LIMITS)))
    return stage + _BASE * (kind + _BASE * int(known[index])) if index < len(known) else 0


def _names(members: type[enum.IntEnum]) -> NDArray[np.str_]:
    return np.array([member.name.lower() for member in members])


@dataclass(frozen=True, repr=False, eq=False)
class Cause:
    """Why the filter changed each drone's wish, the acceleration that its policy asked for.

    This is the type of ``result.cause``. For each drone it names the ``stage`` of the filter that
    changed the wish most, and the ``kind`` and ``index`` of the thing that was responsible. Each of
    the three is an array with the shape of ``result.status``. Index the cause itself to get one
    drone's: ``str(result.cause[0])`` is a text such as ``"guard: tree 2"``.

    The stages, in the order in which they run, are:

    - ``none``: the wish was not changed.
    - ``clip``: the wish was out of range. This is named only if no other stage changed the wish.
    - ``brake``: a status made the drone brake, such as ``invalid_action`` or ``stale_state``.
    - ``regroup``: the drone was cut off from its team, and is being led back.
    - ``planner``: the predictive filter changed the wish.
    - ``detour``: the drone is going round, over or under an obstacle.
    - ``unblock``: the wish was turned towards a heading that has room.
    - ``give_way``: the drone is stepping aside for a teammate that it blocks.
    - ``make_room``: the drone is drawing back to let out a teammate that is too close to something.
    - ``evade``: the drone is steering round a mover.
    - ``guard``: the guard replaced the wish with the nearest safe acceleration.
    - ``shield``: the shield changed a command to the rotors.

    The kinds, and the meaning of ``index`` for each, are:

    - ``drone``: the index is the drone's row in your arrays, or its place in ``possible_agents``.
      Under ``brake`` it is the drone that left its margin, or else the braking drone itself.
    - ``tree``, ``polygon`` and ``mover``: the index is the thing's place in the list that you gave.
    - ``wall``: the indices 0 to 5 are x_min, x_max, y_min, y_max, the floor and the ceiling.
    - ``limit``: the indices 0 to 2 are ``max_acceleration``, ``max_speed`` and ``tracking_margin``.
    - ``ellipse``: the safe ellipse around the target. The index is 0.
    - ``action``: the action itself could not be used, such as a NaN. The index is 0.
    - ``none``: nothing was responsible. The index is 0.

    The planner weighs all its constraints at once, so its cause is an estimate. It is the nearest
    thing that the change leads away from, or else the ellipse.
    """

    _codes: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))

    @property
    def stage(self) -> NDArray[np.str_]:
        """(..., N) the name of the stage that changed each wish most, such as ``"guard"``."""
        return _names(Stage)[self._codes % _BASE]

    @property
    def kind(self) -> NDArray[np.str_]:
        """(..., N) the kind of thing that was responsible, such as ``"drone"`` or ``"tree"``."""
        return _names(Kind)[self._codes // _BASE % _BASE]

    @property
    def index(self) -> Ints:
        """(..., N) which thing of that kind was responsible, counted from 0."""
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
