"""Commands to a quadrotor, which are four thrusts or else a lift and three body rates."""

import math
from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.jit import Floats, Ints, inner
from mrope_env.filters.core.pipeline import Range, Stage, stage
from mrope_env.filters.core.vectors import Vec, clip
from mrope_env.filters.quadrotor.airframe import Airframe
from mrope_env.filters.quadrotor.body import (
    Body,
    Four,
    Model,
    acceleration_of,
    body_axes,
    effect_of,
    four,
    put_four,
)
from mrope_env.filters.quadrotor.controller import MAX_RATES, Gains, aim, rate_loop
from mrope_env.filters.status import FilterStatus

_CLIPPED = int(FilterStatus.CLIPPED_ACTION)
_INVALID = int(FilterStatus.INVALID_ACTION)


class CommandForm(NamedTuple):
    """What a command means. Actions of -1, 0 and 1 ask for ``low``, ``hover`` and ``high``."""

    rates: bool  # a lift (m/s^2) and three body rates (rad/s), and not four thrusts (N)
    low: Four
    hover: Four
    high: Four

    def reading(self, actions: Floats, velocities: Floats, commands: Floats, flags: Ints) -> Stage:
        """Return the stage that writes the commands (W, N, 4) for actions, and flags bad ones."""
        return _read_actions(actions, self, commands, flags)

    def writing(self, commands: Floats, velocities: Floats, actions: Floats) -> Stage:
        """Return the stage that writes the actions (W, N, 4) that ask for commands."""
        return _write_actions(commands, self, actions)

    def flown(self, commands: Floats, velocities: Floats) -> Floats:
        """Return the actions that ask for commands (..., 4)."""
        change, (low, hover, high) = commands - self.hover, np.array(self[1:])
        return change / np.where(change > 0.0, high - hover, hover - low)


def form_of(frame: Airframe, rates: bool) -> CommandForm:
    """Return an airframe's commands of one kind."""
    if rates:
        least = (0.0, *(-rate for rate in MAX_RATES))
        return CommandForm(
            True, least, (frame.gravity, 0.0, 0.0, 0.0), (frame.max_lift, *MAX_RATES)
        )
    hover = tuple((frame.gravity * frame.shares).tolist())
    return CommandForm(False, (0.0,) * 4, hover, (frame.max_thrust,) * 4)


@inner
def in_range(command: Four, form: CommandForm) -> Four:
    """Return a command with each entry limited to its range."""
    low, high = form.low, form.high
    first = clip(command[0], low[0], high[0]), clip(command[1], low[1], high[1])
    return first[0], first[1], clip(command[2], low[2], high[2]), clip(command[3], low[3], high[3])


@inner
def usable(command: Four, form: CommandForm) -> tuple[Four, int]:
    """Return a command clipped to its range, and its flag. A non-finite one becomes a hover."""
    flag = 0
    for k in range(4):
        if not math.isfinite(command[k]):
            return form.hover, _INVALID
        rounding = 1e-6 * form.high[k]
        flag |= _CLIPPED * (not form.low[k] - rounding <= command[k] <= form.high[k] + rounding)
    return in_range(command, form), flag


@inner
def thrusts_for(command: Four, body: Body, form: CommandForm, model: Model, gains: Gains) -> Four:
    """Return what a command asks of the rotors (N)."""
    return rate_loop(body, command, model, gains) if form.rates else command


@inner
def command_for(wanted: Vec, body: Body, form: CommandForm, model: Model, gains: Gains) -> Four:
    """Return the controller's command that makes thrust plus gravity ``wanted`` (m/s^2)."""
    command = aim(body, wanted, model, gains)
    return in_range(command if form.rates else rate_loop(body, command, model, gains), form)


@inner
def acceleration_under(thrusts: Four, body: Body, model: Model) -> Vec:
    """Return the acceleration (m/s^2) in the coming step, if the body kept its attitude."""
    lift = effect_of(thrusts, model)[0]
    lift += model.left[1] * (body.lift - lift)
    return acceleration_of(lift, body_axes(body.q)[2], body.v, model)


@stage
def _read_actions(
    worlds: Range, actions: Floats, form: CommandForm, commands: Floats, flags: Ints
) -> None:
    """Write hover + a (high - hover) for each entry a over 0, and else hover + a (hover - low)."""
    for world in range(worlds[0], worlds[1]):
        for drone in range(actions.shape[1]):
            for k in range(4):
                a, hover = actions[world, drone, k], form.hover[k]
                span = form.high[k] - hover if a > 0.0 else hover - form.low[k]
                commands[world, drone, k] = hover + span * (
                    clip(a, -2.0, 2.0) if math.isfinite(a) else a
                )
            command, flags[world, drone] = usable(four(commands[world], drone), form)
            put_four(commands[world], drone, command)


@stage
def _write_actions(worlds: Range, commands: Floats, form: CommandForm, actions: Floats) -> None:
    for world in range(worlds[0], worlds[1]):
        for drone in range(actions.shape[1]):
            for k in range(4):
                change, hover = commands[world, drone, k] - form.hover[k], form.hover[k]
                span = form.high[k] - hover if change > 0.0 else hover - form.low[k]
                actions[world, drone, k] = change / span
