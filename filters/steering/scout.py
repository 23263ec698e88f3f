"""Finding a way past obstacles with a scout: an imagined point that walks ahead of the drone.

The scout follows the DistBug rule of Kamon and Rivlin. It walks straight at the goal until an
obstacle stops it, and then along that obstacle's outline. It leaves the outline only for a straight
line that ends nearer the goal than it has ever been. So it never goes back into a pocket that it
has left, and if it comes full circle, the goal cannot be reached.
"""

import math

import numpy as np

from mrope_env.filters.core.jit import Floats, inner, kernel
from mrope_env.filters.core.vectors import (
    Vec,
    along,
    dot,
    norm,
    rightward,
    scale,
    sub,
    unit,
)
from mrope_env.filters.core.view import View, is_clear_between, nearest_obstacle
from mrope_env.filters.settings import Walls

STRIDE = 0.5  # (gaps) the length of each step of the scout
OPEN = 3.0  # (gaps) with this much free way ahead the scout is past. No pocket's mouth is so deep.
_BERTH = 1.02  # (gaps) its distance from an obstacle. More would shut ways that a drone can take.
_TURNS = 16  # headings that are tried at each step
_TURN = 2.0 * math.pi / _TURNS
_PATIENCE = 30.0  # (gaps) how much further from the goal it may get before trying the other side
_LEFT, _RIGHT = 1, 2  # as bits

# A scout is WALKING until it is PAST the obstacle. If it finds no way past, it is RETURNING to the
# point where it was nearest to the goal, and there it is SHUT_OUT.
WALKING, RETURNING, PAST, SHUT_OUT = range(4)

Scout = np.dtype(
    [
        ("state", np.int64),
        ("place", np.float64, 2),  # (m)
        ("heading", np.float64, 2),  # of its last step
        ("side", np.float64),  # 1 if it turns right at an obstacle, and -1 if left
        ("following", np.bool_),  # whether it is on an outline
        ("nearest", np.float64, 2),  # where it has been nearest to the goal (m)
        ("mark", np.float64, 2),  # a point that it has passed, to recognise a full circle (m)
        ("mark_heading", np.float64, 2),
        ("since_mark", np.int64),  # steps
        ("patience", np.float64),  # (m), which doubles each time that it turns back
        ("dead_ends", np.int64),  # the sides on which the outline has ended at the arena's wall
    ],
    align=True,
)


@inner
def read(pair: Floats) -> Vec:
    """Return a record's field of two numbers."""
    return pair[0], pair[1]


@inner
def write(pair: Floats, value: Vec) -> None:
    """Set a record's field of two numbers."""
    pair[0], pair[1] = value[0], value[1]


@inner
def _set_mark(scout: np.void) -> None:
    write(scout["mark"], read(scout["place"]))
    write(scout["mark_heading"], read(scout["heading"]))
    scout["since_mark"] = 0


@inner
def start_afresh(scout: np.void, gap: float) -> None:
    """Forget what was concluded about the outline, because the scout or the goal has moved on."""
    scout["state"], scout["patience"], scout["dead_ends"] = WALKING, _PATIENCE * gap, 0
    _set_mark(scout)


@kernel
def _is_open(view: View, p: Vec, onward: Vec, length: float, gap: float) -> bool:
    """Say whether a drone fits along a line (m). It may start at the very gap from an obstacle."""
    end, off = along(p, length, onward), along(p, min(STRIDE * gap, length), onward)
    clear_ahead = is_clear_between(view, off, end, 1.005 * gap)
    return clear_ahead and is_clear_between(view, p, off, 0.99 * gap)


@inner
def consider(scout: np.void, place: Vec, goal: Vec) -> None:
    """Make ``place`` the scout's nearest point, if it is nearer to the goal than the last."""
    if norm(sub(goal, place)) < norm(sub(goal, read(scout["nearest"]))):
        write(scout["nearest"], place)


@inner
def is_overtaken(scout: np.void, view: View, goal: Vec, gap: float) -> bool:
    """Say whether the drone is already past the obstacle, as by the other side of a trunk."""
    offset = sub(goal, view.eye)
    level = norm(offset) < norm(sub(goal, read(scout["nearest"]))) + STRIDE * gap
    return level and _is_open(view, view.eye, unit(offset), min(OPEN * gap, norm(offset)), gap)


@kernel
def first_contact(view: View, onward: Vec, gap: float, furthest: float) -> Vec:
    """Return the first point along ``onward`` with an obstacle just ahead, or else the eye.

    The guard blocks a fast drone while it is still far from the obstacle. A scout that started
    there would see a free way ahead, and conclude that it was already past.
    """
    for k in range(int(furthest / (STRIDE * gap)) + 1):
        p = along(view.eye, k * STRIDE * gap, onward)
        if not _is_open(view, p, onward, OPEN * gap, gap):
            return p
    return view.eye


@kernel
def send(scout: np.void, place: Vec, side: float, gap: float) -> None:
    """Start a scout from a place."""
    write(scout["place"], place)
    write(scout["nearest"], place)
    write(scout["heading"], (0.0, 0.0))
    scout["side"], scout["following"] = side, False
    start_afresh(scout, gap)


@kernel
def _is_free(view: View, p: Vec, heading: Vec, gap: float, berth: float) -> bool:
    """Say whether a stride ends at least ``berth`` (m) from every obstacle."""
    end, middle = along(p, STRIDE * gap, heading), along(p, 0.5 * STRIDE * gap, heading)
    distance = nearest_obstacle(view, end)[1]
    if distance >= (_BERTH + STRIDE) * gap:
        return True
    return distance >= berth and nearest_obstacle(view, middle)[1] >= min(berth, gap)


@inner
def _along_outline(scout: np.void, view: View, onward: Vec, gap: float, berth: float) -> Vec:
    """Return the first heading with a free stride, turning away from the obstacle."""
    side = scout["side"]
    heading = scale(-side, rightward(read(scout["heading"]))) if scout["following"] else onward
    for _ in range(_TURNS):
        if _is_free(view, read(scout["place"]), heading, gap, berth):
            break
        heading = along(scale(math.cos(_TURN), heading), side * math.sin(_TURN), rightward(heading))
    return heading


@inner
def _turn_back(scout: np.void) -> None:
    write(scout["heading"], scale(-1.0, read(scout["heading"])))
    scout["side"] = -scout["side"]
    _set_mark(scout)


@inner
def _take_stock(scout: np.void, goal: Vec, gap: float) -> None:
    """After a step, note any progress, a full circle, or that the other side is worth a try."""
    p, stride = read(scout["place"]), STRIDE * gap
    distance, least = norm(sub(goal, p)), norm(sub(goal, read(scout["nearest"])))
    scout["since_mark"] += 1
    consider(scout, p, goal)
    lapped = scout["since_mark"] > 4 and norm(sub(p, read(scout["mark"]))) < stride
    lapped &= dot(read(scout["heading"]), read(scout["mark_heading"])) > 0.0
    if scout["state"] == RETURNING and distance < least + 0.5 * stride:
        scout["state"] = SHUT_OUT
    elif scout["state"] == RETURNING:  # if it laps again, its nearest point is on another outline
        scout["state"] = PAST if lapped else RETURNING
    elif not scout["following"]:
        start_afresh(scout, gap)
    elif lapped:
        scout["state"] = RETURNING
        _set_mark(scout)
    elif distance > least + scout["patience"] and scout["dead_ends"] == 0:
        scout["patience"] *= 2.0
        _turn_back(scout)
    elif norm(read(scout["mark_heading"])) == 0.0:
        _set_mark(scout)


@kernel
def walk(scout: np.void, view: View, goal: Vec, gap: float, walls: Walls) -> None:
    """Move a scout by one stride, keeping ``gap`` (m) from the obstacles and the arena's walls."""
    p = read(scout["place"])
    distance, onward = norm(sub(goal, p)), unit(sub(goal, p))
    lost = max(distance - norm(sub(goal, read(scout["nearest"]))), 0.0)
    length = min(lost + OPEN * gap, distance)
    in_range = lost == 0.0 or norm(sub(along(p, length, onward), view.eye)) < view.reach
    may_leave = in_range and _is_open(view, p, onward, length, gap)
    apart = nearest_obstacle(view, p)[1]
    # The outline was a teammate, which has moved away.
    gone = scout["following"] and apart > (_BERTH + 3.0 * STRIDE) * gap
    if gone or (may_leave and lost < STRIDE * gap):
        scout["state"] = PAST
        return
    berth = min(_BERTH * gap, 1.01 * apart)  # a scout that is too near only has to move away
    gaining = lost == 0.0 or not scout["following"]
    straight = may_leave or (gaining and _is_free(view, p, onward, gap, berth))
    heading = onward if straight else _along_outline(scout, view, onward, gap, berth)
    x, y = along(p, STRIDE * gap, heading)
    arriving, scout["following"] = not scout["following"], not straight
    write(scout["heading"], heading)
    if min(x - walls[0], walls[1] - x, y - walls[2], walls[3] - y) >= 0.9 * gap:
        write(scout["place"], (x, y))
        if arriving:
            write(scout["mark_heading"], (0.0, 0.0))
        _take_stock(scout, goal, gap)
    elif straight:
        scout["state"] = PAST
    else:
        scout["dead_ends"] |= _RIGHT if scout["side"] > 0.0 else _LEFT
        scout["state"] = RETURNING if scout["dead_ends"] == _LEFT | _RIGHT else scout["state"]
        _turn_back(scout)
