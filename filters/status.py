"""What the filter reports about each drone's step, and the arrays in which its stages work."""

import enum
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrope_env.filters.core.jit import Floats, Ints


class FilterStatus(enum.IntFlag):
    """Bit flags; ``OK`` means none is set. A step that merely changes the action is ``OK``."""

    OK = 0
    CLIPPED_ACTION = 1
    """The action was out of range, and was clipped before filtering."""
    REGROUPING = 2
    """Trees cut the drone off from the ellipse. It is led back along the target's trail."""
    INVALID_ACTION = 4
    """The action held a NaN or an infinity. The drone brakes."""
    STALE_STATE = 8
    """A fresh state of the drone, or of a neighbour, is lacking. The drone brakes."""
    TRACKING_MARGIN = 16
    """A body is further from its reference than ``tracking_margin``. The team brakes."""
    INFEASIBLE = 32
    """The predictive problem has no solution. The drone brakes."""
    NOT_CONVERGED = 64
    """A solver hit its iteration limit. The guard still acts; with no guard, the drone brakes."""
    NARROW_GAP = 128
    """Somewhere along the horizon, the ellipse is narrower than a drone."""
    INVARIANT_BROKEN = 256
    """The drone is too close or too fast for the guarantee. It brakes, and moves back out."""
    LATE_ACTION = 512
    """On hardware, the action missed its period. It was checked again before it was flown."""
    EVADING = 1024
    """The wish led towards a mover, and was replaced by a way round it."""
    CORNERED = 2048
    """No way that the drone tried misses every mover. It takes the one that comes least near."""
    OVERFLOWING = 4096
    """The ellipse cannot hold a large team. It is widened over trunks, which drones steer round."""
    JUMPED = 8192
    """The drone is far from where its last state leads. Its reference starts again from there."""


BRAKING = int(  # the flags under which a drone flies its backup input
    FilterStatus.INVALID_ACTION
    | FilterStatus.STALE_STATE
    | FilterStatus.TRACKING_MARGIN
    | FilterStatus.INFEASIBLE
)


class Team(NamedTuple):
    """What each stage of the filter reads and writes in one step, in D = 2 or 3 dimensions."""

    positions: Floats  # (W, N, D) (m)
    velocities: Floats  # (W, N, D) (m/s)
    inputs: Floats  # (W, N, D) the wishes (m/s^2), which a stage replaces
    status: Ints  # (W, N) flags, which a stage adds to
    drones: Ints  # which drones of each world to work on. The others are only sensed.


@cache
def status_names() -> NDArray[np.object_]:
    """Return the name of every combination of flags, to be indexed by them."""
    names = [""]
    for flag in FilterStatus:
        names += [f"{str(flag.name).lower()}+{rest}".rstrip("+") for rest in names]
    return np.array(["ok", *names[1:]], dtype=object)


def describe(flags: int) -> str:
    """Name the flags, most serious first: ``"ok"``, or such as ``"infeasible+clipped_action"``."""
    return status_names()[flags]
