"""The first and last stages of a step: making each wish usable, and measuring its change."""

import math

from mrope_env.filters.core.cause import CODE, SIZE, Kind, Stage, blame, thing
from mrope_env.filters.core.jit import Floats, Ints, inner
from mrope_env.filters.core.pipeline import Range, stage
from mrope_env.filters.core.vectors import Vec, largest, lift, norm, point, put, sub, within
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import BRAKING, FilterStatus, Team

_CLIPPED = int(FilterStatus.CLIPPED_ACTION)
_INVALID = int(FilterStatus.INVALID_ACTION)
_TRACKING_MARGIN = int(FilterStatus.TRACKING_MARGIN)
_OVERRULED = BRAKING | int(FilterStatus.INVARIANT_BROKEN)
_SLIGHT = 1e-6  # (m/s^2) clipping is recorded as this small, so any later change outweighs it


@inner
def usable(wish: Vec, limit: float) -> tuple[Vec, int]:
    """Return a wish within the limit, or zero for one that is not finite, and its flag."""
    if not (math.isfinite(wish[0]) and math.isfinite(wish[1]) and math.isfinite(wish[-1])):
        return lift((0.0, 0.0), wish), _INVALID
    return within(wish, limit), _CLIPPED if largest(wish) > limit * (1.0 + 1e-6) else 0


@inner
def _start_record(record: Floats, flags: int, drone: int, stray: int) -> None:
    """Clear a drone's record of causes, and note any braking or clipping that its flags show."""
    record[CODE] = record[SIZE] = 0.0
    if flags & _INVALID:
        blame(record, Stage.BRAKE, thing(Kind.ACTION, 0), math.inf)
    elif flags & _OVERRULED:
        blame(record, Stage.BRAKE, thing(Kind.DRONE, drone if stray < 0 else stray), math.inf)
    elif flags & _CLIPPED:
        blame(record, Stage.CLIP, thing(Kind.LIMIT, 0), _SLIGHT)


@stage
def admit(
    worlds: Range,
    team: Team,
    measured: Floats,
    wishes: Floats,
    flags: Ints,
    causes: Floats,
    limits: Limits,
    margin: float,
) -> None:
    """Clip the wishes into the team's inputs, and initialise each drone's flags and cause.

    Args:
        worlds: The range of worlds to work on.
        team: Receives the inputs and the flags.
        measured: (W, N, D) where the bodies are (m).
        wishes: (W, N, D) the accelerations that the policy asks for (m/s^2).
        flags: (W, N) status flags from the caller, which are added.
        causes: (W, N, 2) receives each drone's record of causes.
        limits: The drones' limits.
        margin: A whole team is flagged if one body is further than this from its reference (m).
    """
    limit, like = limits.max_acceleration, limits.squash
    for world in range(worlds[0], worlds[1]):
        bodies, references, stray = measured[world], team.positions[world], -1
        for drone in range(len(bodies)):
            if not norm(sub(point(bodies, drone, like), point(references, drone, like))) <= margin:
                stray = drone
        for drone in range(len(bodies)):
            wish, flag = usable(point(wishes[world], drone, like), limit)
            put(team.inputs[world], drone, wish)
            team.status[world, drone] = flag | flags[world, drone] | _TRACKING_MARGIN * (stray >= 0)
            _start_record(causes[world, drone], team.status[world, drone], drone, stray)


@stage
def measure_change(
    worlds: Range, wishes: Floats, inputs: Floats, limits: Limits, out: Floats
) -> None:
    """Write |input - usable wish| / a_max to ``out`` (W, N)."""
    limit, like = limits.max_acceleration, limits.squash
    for world in range(worlds[0], worlds[1]):
        for drone in range(wishes.shape[1]):
            wish, _ = usable(point(wishes[world], drone, like), limit)
            out[world, drone] = norm(sub(point(inputs[world], drone, like), wish)) / limit
