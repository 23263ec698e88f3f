"""Estimating where a drone's goal is, which the filter is not told.

A wish points roughly at the goal, and so gives a bearing. Two bearings from different places cross
near the goal.
"""

import numpy as np

from mrope_env.filters.core.jit import inner
from mrope_env.filters.core.vectors import Vec, along, dot, norm, rightward, sub, unit
from mrope_env.filters.steering.scout import read, write

FAR = 100.0  # (m) where a goal is put while only its direction is known
_CROSSING = 0.05  # least sine of the angle between two bearings whose crossing is trusted
_AGREEING = 0.985  # cosine of the angle, 10 degrees, within which a bearing confirms the estimate

Bearings = np.dtype(
    [
        ("known", np.bool_),  # whether there is an estimate
        ("goal", np.float64, 2),  # the estimate (m)
        ("place", np.float64, 2),  # where the last bearing was taken (m)
    ],
    align=True,
)


@inner
def take_bearing(bearings: np.void, p: Vec, direction: Vec) -> bool:
    """Move the estimate of the goal onto the ray from p along the unit vector ``direction``.

    If the ray crosses the previous one at a clear angle, the estimate is that crossing.

    Returns:
        Whether the ray agrees with the estimate as it was.
    """
    place, goal, distance = read(bearings["place"]), read(bearings["goal"]), FAR
    agrees = bearings["known"] and dot(unit(sub(goal, p)), direction) > _AGREEING
    if bearings["known"]:
        former, baseline = unit(sub(goal, place)), sub(place, p)
        sine = dot(direction, rightward(former))
        from_here = dot(baseline, rightward(former)) / sine
        from_there = dot(baseline, rightward(direction)) / sine
        if abs(sine) > _CROSSING and min(from_here, from_there) > 0.0 and norm(baseline) > 0.2:
            distance = min(from_here, FAR)
        elif agrees:
            distance = norm(sub(goal, p))
        elif dot(direction, former) < -_AGREEING and dot(direction, baseline) > 0.0:
            distance = 0.5 * norm(baseline)  # the two rays face each other
    bearings["known"] = True
    write(bearings["place"], p)
    write(bearings["goal"], along(p, distance, direction))
    return agrees
