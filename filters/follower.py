"""Steering bodies that have lag, delay, drag or noise along their reference."""

import numpy as np

from mrope_env.filters.core.jit import Bools, Floats
from mrope_env.filters.front import StepArguments
from mrope_env.filters.state import TRUE_DELAYS, FilterState, Verdict
from mrope_env.filters.status import FilterStatus

# With T = delay + 2 dt, kp = 0.15 / T^2 and kv = 0.8 / T. Averaged over lags of up to 0.2 s and
# delays of up to two steps, their worst deviation is within 10% of the best on a grid of gains.
_POSITION_GAIN, _VELOCITY_GAIN = 0.15, 0.8
_UNSETTLED = int(FilterStatus.INVARIANT_BROKEN | FilterStatus.TRACKING_MARGIN)
ABSURD = 1e9  # (m or m/s) a measurement beyond this is treated as missing


def _response(state: FilterState) -> float:
    """Return T (s), the time that the feedback loop takes to respond."""
    return state.delay + 2.0 * state.batch.limits.dt


def _offsets(state: FilterState, positions: Floats) -> Floats:
    """Return the bodies' offsets (W, N, D) from the reference, at the delay that fits best.

    The reference was safe at every moment, so the bodies are safe if they are all near where it was
    at any one moment.
    """
    offsets = positions - state.reference.before_end(state.delay * TRUE_DELAYS)[0]
    offsets[:, :, ~state.present] = 0.0
    best = (offsets * offsets).sum(axis=3).max(axis=2).argmin(axis=0)
    return offsets[best, np.arange(len(best))]


def _feedback(state: FilterState, positions: Floats, velocities: Floats) -> Floats:
    """Return kp (p_ref - p) + kv (v_ref - v), or zero for a body that is not measured."""
    (p, v, _), response = state.reference.before_end(state.delay), _response(state)
    kp, kv = _POSITION_GAIN / response**2, _VELOCITY_GAIN / response
    pull, limit = kp * (p - positions) + kv * (v - velocities), state.batch.limits.max_acceleration
    return np.where(np.isfinite(pull), pull.clip(-limit, limit), 0.0)


def _catch_up(
    state: FilterState, given: StepArguments, deviations: Floats
) -> tuple[Verdict, Bools]:
    """Restart the reference of each body that has jumped, and say which (W, N) were thrown.

    A body has jumped if it is further from its reference than the gap to obstacles, since an
    obstacle may then lie between the two.

    Some simulators throw apart bodies that start overlapped, and pulling such a body back would
    pull it into the same contact. So while a world settles after an unchecked start, a body has
    also jumped if it leaves its margin or its velocity changes abruptly.

    A body counts as thrown if it jumps while its world settles, or at a great speed. Its new
    reference is at rest.
    """
    (p, v), batch = given[:2], state.batch
    limits, settling, strayed = batch.limits, state.settling[:, None], deviations > batch.margin
    kick = limits.max_acceleration * _response(state)  # (m/s) more than lag explains
    kicked = np.abs(v - state.reference.velocities).max(axis=2) > kick
    far = (deviations > limits.obstacle_gap + batch.space.excess) | (settling & (strayed | kicked))
    far &= np.abs([p, v]).max(axis=(0, 3)) < ABSURD
    marked = np.zeros_like(far) if given.stale is None else given.stale
    verdict = state.judge(p, v, marked, strayed | far, far)
    thrown = verdict.jumped & (settling | (np.abs(v).max(axis=2) > limits.max_speed + kick))
    if verdict.jumped.any():
        state.move(verdict.jumped, p, np.where(thrown[..., None], 0.0, v))
    return verdict, thrown


def follow(state: FilterState, given: StepArguments) -> tuple[Floats, Floats]:
    """Take a step, and return the bodies' commands (W, N, D) and their deviations (W, N)."""
    (p, v), batch = given[:2], state.batch
    with np.errstate(invalid="ignore", over="ignore"):
        offsets = _offsets(state, p)
        deviations = np.linalg.norm(offsets, axis=2)
        verdict, thrown = _catch_up(state, given, deviations)
        feedback = _feedback(state, p, v)
    # An old state would make the feedback reverse a body, or drive it on without end.
    feedback[verdict.repeated | (verdict.stale & (deviations > batch.margin))] = 0.0
    measured = state.reference.positions + offsets
    state.step(given.wishes, state.flags_for(verdict), measured, given.paths, given.movers)
    commands = batch.inputs + feedback
    commands[thrown] = -v[thrown] / max(batch.limits.dt, 2.0 * state.delay)
    batch.status[thrown] |= FilterStatus.INVARIANT_BROKEN.value
    state.settling &= (batch.status[:, state.present] & _UNSETTLED).any(axis=1)
    return commands, deviations
