"""What the filter reports about each drone's step, and the arrays in which its stages work."""

import enum
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrope_env.filters.core.jit import Floats, Ints


class FilterStatus(enum.IntFlag):
    """What the filter reports about one drone in one step, as bit flags.

    Several flags can be set at once. A step in which the filter only changes the action is ``OK``:
    ``intervention`` says by how much, and ``cause`` says why.

    On arrays, ``result.status`` holds the bits, so test for a flag as in
    ``result.status & FilterStatus.STALE_STATE``. In an environment's infos, ``filter_status`` holds
    the names in lower case, joined by ``+``, such as ``"infeasible+clipped_action"``.
    """

    OK = 0
    """Nothing unusual happened.

    The filter may still have changed the action. You need not do anything.
    """
    CLIPPED_ACTION = 1
    """The action was out of range.

    The filter clips it, and then filters it as usual. This is harmless. To avoid it, keep actions
    inside the action space, or accelerations within ``max_acceleration`` on each axis. Behind an
    ``Adapter`` it is common, since a valid action can ask for more than that acceleration.
    """
    REGROUPING = 2
    """Obstacles or a jam have cut the drone off from its team, in ``certified`` mode.

    The filter overrides the policy, and leads the drone back along the target's trail. You need not
    do anything. If the drones are not meant to stay near the target, use ``avoid`` mode.
    """
    INVALID_ACTION = 4
    """The action held a NaN or an infinity.

    The drone brakes for this step. Look for the fault in your policy, such as training that has
    diverged or a division by zero.
    """
    STALE_STATE = 8
    """The filter has no fresh state of this drone, or of a neighbour.

    Either you marked the drone as ``stale``, or its state is exactly the previous one although it
    should have moved. On hardware and under ``mrope swarm``, the flag also marks a step for which
    an action or a message did not arrive.

    The drone brakes, and the filter predicts its motion from the accelerations that it was given. A
    few such steps are harmless. If the flag persists, check the state estimate and the link.
    """
    TRACKING_MARGIN = 16
    """A drone is further than ``tracking_margin`` from its reference, the point that it follows.

    The guarantee does not cover a drone outside that margin. The whole team gets this flag, and
    brakes until the drone is back inside. Check that ``delay`` matches your drones. Then lower
    ``max_speed`` or ``max_acceleration``, or raise ``tracking_margin``.
    """
    INFEASIBLE = 32
    """The planner's problem has no solution, in ``paper`` or ``centralized`` mode.

    The drone brakes, which in these modes may not prevent a collision. Use ``certified`` mode,
    whose soft constraints can always be met, unless you are comparing with the paper.
    """
    NOT_CONVERGED = 64
    """A solver stopped without an accurate answer, usually at its iteration limit.

    In a mode with a guard, the guard still keeps the drone safe. In ``paper`` and ``centralized``
    mode, the drone brakes. You can ignore a rare one. If it is frequent, move the planner's
    weights, such as ``rho_slack``, back towards their defaults.
    """
    NARROW_GAP = 128
    """The target's path ahead leads through an opening in which a drone does not fit.

    The safe ellipse there is narrower than a drone. In ``certified`` mode the planner goes on with
    a very thin ellipse, and the guard keeps the drone safe. In ``paper`` and ``centralized`` mode
    the problem is infeasible. If the team falls behind, give the target a route with more
    clearance.
    """
    INVARIANT_BROKEN = 256
    """The drone is too close to something, or too fast, for the guarantee to hold.

    This follows an unsafe start that was accepted with ``recover=True``, a new obstacle, or a jump.
    The drone brakes, gives up no more clearance than full braking would, and moves back out. The
    guarantee holds again when the flag clears. If it never clears, the drone has no way out: move
    the drone or the obstacle, and reset.
    """
    LATE_ACTION = 512
    """On hardware, the action arrived after the control period that it was meant for.

    The guard checks the action again, against the present reference, before it is flown. If this is
    frequent, make the policy faster or raise ``dt``.
    """
    EVADING = 1024
    """The action led towards a mover, which is a moving obstacle such as a person.

    The filter replaces the action with one that leads round the mover. You need not do anything,
    but note that the guarantee does not cover movers.
    """
    CORNERED = 2048
    """None of the ways that the drone tried keeps the full gap to every mover.

    The drone takes the best of those ways, and may be hit. If this is frequent, let the drones see
    movers earlier with ``mover_range``, raise their limits, or leave them more room.
    """
    OVERFLOWING = 4096
    """The safe ellipse ahead is too small for a large team, in ``certified`` mode.

    The ellipse is enlarged until the team fits. It may then contain trees, which each drone steers
    round by itself. The guarantee still holds, and you need not do anything.
    """
    JUMPED = 8192
    """The drone is far from where its previous state should have led, as after a respawn.

    The filter restarts the drone's reference from the new state, so the drone is not pulled back.
    You need not do anything if you moved the drone on purpose. Otherwise, check the state estimate
    and the order of the drones in your arrays.
    """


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
    """Return the name of every combination of flags, in an array that the flags index."""
    names = [""]
    for flag in FilterStatus:
        names += [f"{str(flag.name).lower()}+{rest}".rstrip("+") for rest in names]
    return np.array(["ok", *names[1:]], dtype=object)


def describe(flags: int) -> str:
    """Name the flags, highest bit first: ``"ok"``, or such as ``"infeasible+clipped_action"``."""
    return status_names()[flags]
