"""What the filter reports about each drone's step."""

import enum
from functools import cache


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
    """The caller had no fresh state from a neighbour in range. The drone brakes."""
    TRACKING_MARGIN = 16
    """A body is further from its reference than ``tracking_margin``. The team brakes."""
    INFEASIBLE = 32
    """The predictive problem has no solution. The drone brakes."""
    NOT_CONVERGED = 64
    """A solver hit its iteration limit. The guard still acts; with no guard, the drone brakes."""
    NARROW_GAP = 128
    """Somewhere along the horizon, the ellipse is narrower than a drone."""
    INVARIANT_BROKEN = 256
    """The drone is too close or too fast for the guarantee. The guard moves it back out."""
    LATE_ACTION = 512
    """On hardware, the action missed its period. It was checked again before it was flown."""


@cache
def describe(flags: int) -> str:
    """Name the flags, most serious first: ``"ok"``, or such as ``"infeasible+clipped_action"``."""
    names = [str(flag.name).lower() for flag in FilterStatus(flags)]
    return "+".join(reversed(names)) or "ok"
