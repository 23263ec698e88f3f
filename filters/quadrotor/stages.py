"""The shield's two stages: one before the guard, and one after it.

``follow_bodies`` gives each reference the wish to follow its body, and the guard makes that wish
safe. ``choose_plans`` then tries these plans in turn, and flies the first that passes its check:

    trial     the rotors get                       the reference flies
    0         the policy's command                 the guard's input
    1 and 2   a half and a quarter of that,        the guard's input
              with the rest from the controller
    3         the controller's command             the guard's input
    4         the controller's command             its backup input

Trial 4 is the rest of the plan that passed a step ago, and is flown whatever its check says. A
reference may fly its backup input without telling the others, so the guard's proof still holds.
"""

import math
from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.cause import CODE, SIZE, Kind, Stage, blame, thing
from mrope_env.filters.core.jit import Floats, Ints, inner, scratch
from mrope_env.filters.core.lanes import WIDTH
from mrope_env.filters.core.pipeline import Range, stage
from mrope_env.filters.core.vectors import (
    Vec,
    add,
    along,
    clip,
    largest,
    point,
    put,
    shortened,
    sub,
)
from mrope_env.filters.guard.guard import backup_input
from mrope_env.filters.quadrotor.body import Body, Four, Quadrotors, blend, body_of, four, put_four
from mrope_env.filters.quadrotor.commands import (
    CommandForm,
    acceleration_under,
    command_for,
    thrusts_for,
    usable,
)
from mrope_env.filters.quadrotor.controller import pull
from mrope_env.filters.quadrotor.rollout import (
    FAILED,
    PASSED,
    UNDECIDED,
    Plan,
    check_plans,
    empty_pack,
    open_lane,
    put_plan,
    take_verdict,
)
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import BRAKING, FilterStatus, Team

_FOLLOW = 6.0  # (rad/s) w of the critically damped loop by which a reference follows its body
_SHARES = (1.0, 0.5, 0.25, 0.0, 0.0)  # of the policy's command, in each trial
_WORLD, _DRONE, _TRIAL = range(3)  # the columns of a lane's job
_BACKUP = len(_SHARES) - 1
_BROKEN = int(FilterStatus.INVARIANT_BROKEN)
_CLIPPED = int(FilterStatus.CLIPPED_ACTION)
_UNTRUSTED = BRAKING | _BROKEN  # a drone with one of these flags flies none of its command
_ACCELERATION, _MARGIN = 0, 2  # the limits, as a cause numbers them
_SLIGHT = 2e-6  # (m/s^2) for ``blame``: it outweighs clipping, but no real change to a wish


class Work(NamedTuple):
    """What the two stages share."""

    wanted: Floats  # (W, N, 4) the policy's commands, made usable
    wishes: Floats  # (W, N, 3) of the references (m/s^2)
    flags: Ints  # (W, N)
    commands: Floats  # (W, N, 4) the safe ones
    jobs: Ints  # (WIDTH, 3) scratch: whose plan each lane checks, and in which trial
    pack: Floats


def empty_work(shape: tuple[int, int]) -> Work:
    """Allocate for (W, N) drones."""
    wanted, wishes, commands = (np.zeros((*shape, size)) for size in (4, 3, 4))
    jobs = scratch((WIDTH, 3), np.int64)
    return Work(wanted, wishes, np.zeros(shape, dtype=np.int64), commands, jobs, empty_pack())


@stage
def follow_bodies(
    worlds: Range,
    commands: Floats,
    flags: Ints,
    drones: Quadrotors,
    team: Team,
    form: CommandForm,
    plan: Plan,
    limits: Limits,
    work: Work,
) -> None:
    """Make the commands (W, N, 4) usable, and write each reference's wish.

    The wish is a + w^2 (body.p - p) + 2 w (body.v - v), clipped to the limit, where a is the body's
    acceleration under the command. If a drone broke the invariant a step ago, its wish is the
    backup input instead.
    """
    most, like = limits.max_acceleration, limits.squash
    for world in range(worlds[0], worlds[1]):
        for drone in range(commands.shape[1]):
            command, flag = usable(four(commands[world], drone), form)
            put_four(work.wanted[world], drone, command)
            work.flags[world, drone] = flags[world, drone] | flag
            body = body_of(drones, world, drone, plan.model)
            p, v = (
                point(team.positions[world], drone, like),
                point(team.velocities[world], drone, like),
            )
            thrusts = thrusts_for(command, body, form, plan.model, plan.gains)
            wish = along(acceleration_under(thrusts, body, plan.model), _FOLLOW**2, sub(body.p, p))
            wish = along(wish, 2.0 * _FOLLOW, sub(body.v, v))
            x, y = shortened(wish[:2], most)
            wish = x, y, clip(wish[2], -most, most)
            broken = team.status[world, drone] & _BROKEN
            put(work.wishes[world], drone, backup_input(v, limits) if broken else wish)


@inner
def _candidate(
    share: float, wanted: Four, body: Body, p: Vec, v: Vec, u: Vec, form: CommandForm, plan: Plan
) -> Four:
    """Return a share of the wanted command, with the rest from the controller."""
    if share == 1.0:
        return wanted
    beyond_backup = along(u, 1.0 / plan.tau, v)
    acceleration = add(pull(body, p, v, plan.gains), beyond_backup)
    return blend(command_for(acceleration, body, form, plan.model, plan.gains), share, wanted)


@inner
def _prepare(
    lane: int,
    drones: Quadrotors,
    team: Team,
    form: CommandForm,
    plan: Plan,
    limits: Limits,
    work: Work,
) -> None:
    """Write the plan for a lane's drone and trial into the pack.

    The plan's command and input are also written as the drone's results, which stand if it passes.
    """
    (world, drone, trial), like = work.jobs[lane], limits.squash
    p, v = point(team.positions[world], drone, like), point(team.velocities[world], drone, like)
    if trial == _BACKUP:
        put(team.inputs[world], drone, backup_input(v, limits))
    u, body = point(team.inputs[world], drone, like), body_of(drones, world, drone, plan.model)
    share = 0.0 if team.status[world, drone] & _UNTRUSTED else _SHARES[trial]
    command = _candidate(share, four(work.wanted[world], drone), body, p, v, u, form, plan)
    put_four(work.commands[world], drone, command)
    thrusts = thrusts_for(command, body, form, plan.model, plan.gains)
    put_plan(work.pack, lane, body, thrusts, p, v, u)
    open_lane(work.pack, lane, plan.loose if trial == _BACKUP else plan.strict, plan.horizon)


@stage
def choose_plans(
    worlds: Range,
    drones: Quadrotors,
    team: Team,
    form: CommandForm,
    plan: Plan,
    limits: Limits,
    work: Work,
) -> None:
    """Write each drone's safe command, and its reference's input.

    A drone whose backup plan no longer keeps the margin is flagged as having broken the invariant.
    """
    count, started, first = (worlds[1] - worlds[0]) * len(team.drones), 0, True
    while first or check_plans(work.pack, plan):
        for lane in range(WIDTH):
            job, verdict = work.jobs[lane], PASSED if first else take_verdict(work.pack, lane)
            if verdict == FAILED and job[_TRIAL] == _BACKUP:
                team.status[job[_WORLD], job[_DRONE]] |= _BROKEN
            if verdict == FAILED and job[_TRIAL] < _BACKUP:
                job[_TRIAL] += 1
            elif verdict != UNDECIDED and started < count:
                world, k = divmod(started, len(team.drones))
                job[_WORLD], job[_DRONE], job[_TRIAL] = worlds[0] + world, team.drones[k], 0
                started += 1
            else:
                continue
            _prepare(lane, drones, team, form, plan, limits, work)
        first = False


@stage
def report(
    worlds: Range,
    form: CommandForm,
    limits: Limits,
    work: Work,
    causes: Floats,
    intervention: Floats,
) -> None:
    """Write how much each command changed (W, N), in units of half its range, and record why.

    The cause is whatever changed the reference's wish. If nothing did, the command asked for more
    than the acceleration limit, or would have thrown the body out of its margin.
    """
    for world in range(worlds[0], worlds[1]):
        for drone in range(intervention.shape[1]):
            total, record = 0.0, causes[world, drone]
            for k in range(4):
                change = work.commands[world, drone, k] - work.wanted[world, drone, k]
                total += (2.0 * change / (form.high[k] - form.low[k])) ** 2
            intervention[world, drone] = math.sqrt(total)
            if total > 0.0:
                wish = largest(point(work.wishes[world], drone, limits.squash))
                limit = _ACCELERATION if wish > 0.999 * limits.max_acceleration else _MARGIN
                blame(record, Stage.SHIELD, thing(Kind.LIMIT, limit), _SLIGHT)
            elif not work.flags[world, drone] & BRAKING:
                record[CODE] = record[SIZE] = 0.0
                if work.flags[world, drone] & _CLIPPED:
                    blame(record, Stage.CLIP, thing(Kind.ACTION, 0), _SLIGHT)
