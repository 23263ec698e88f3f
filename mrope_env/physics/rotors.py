"""What a back end needs when the policy commands the rotors: the commands, and the attitudes."""

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.jit import Bools, Floats, Ints, kernel
from mrope_env.filters.core.pipeline import Range, Stages, stage
from mrope_env.filters.core.vectors import along, point, put
from mrope_env.filters.quadrotor.body import (
    Model,
    Quadrotors,
    body_of,
    empty_quadrotors,
    four,
    model_of,
    put_four,
    rotated,
)
from mrope_env.filters.quadrotor.commands import (
    CommandForm,
    acceleration_under,
    command_for,
    form_of,
    thrusts_for,
)
from mrope_env.filters.quadrotor.controller import Gains
from mrope_env.filters.quadrotor.tuning import gains_of
from mrope_env.physics.backend import Bodies
from mrope_env.physics.noise import NormalStream
from mrope_env.world.mission import Mission, Randomness

LEVEL = (0.0, 0.0, 0.0, 1.0)
_IN_SPACE = (0.0, 0.0, 0.0)


@stage
def _admit(
    worlds: Range,
    commands: Floats,
    guide: Floats,
    guided: bool,
    drones: Quadrotors,
    form: CommandForm,
    model: Model,
    gains: Gains,
    bodies: Bodies,
    demands: Floats,
    inputs: Floats,
) -> None:
    """Turn commands into thrusts, and move the references on.

    Args:
        worlds: The range.
        commands: (W, N, 4) thrusts, or a lift and body rates.
        guide: (W, N, 3) the inputs that a shield gives the references (m/s^2).
        guided: Whether there is a shield. If not, each reference starts again from its body.
        drones: The measured states.
        form: What a command means.
        model: The airframe.
        gains: The gains of the rate loop.
        bodies: Its references are changed in place.
        demands: (W, N, 4) receives the thrusts (N).
        inputs: (W, N, 3) receives what the references fly (m/s^2).
    """
    for world in range(worlds[0], worlds[1]):
        positions, velocities = (
            bodies.reference_positions[world],
            bodies.reference_velocities[world],
        )
        for drone in range(commands.shape[1]):
            command, body = four(commands[world], drone), body_of(drones, world, drone, model)
            thrusts = thrusts_for(command, body, form, model, gains)
            p, v = point(positions, drone, body.p), point(velocities, drone, body.p)
            u = point(guide[world], drone, p)
            if not guided:
                p, v, u = body.p, body.v, acceleration_under(thrusts, body, model)
            put(positions, drone, along(p, model.dt, along(v, 0.5 * model.dt, u)))
            put(velocities, drone, along(v, model.dt, u))
            put(inputs[world], drone, u)
            put_four(demands[world], drone, thrusts)


@kernel
def _command(
    wanted: Floats, drones: Quadrotors, form: CommandForm, model: Model, gains: Gains, out: Floats
) -> None:
    """Write the controller's commands (N, 4) for the first world's accelerations (N, 3)."""
    for drone in range(len(wanted)):
        body = body_of(drones, 0, drone, model)
        with_drag = along(point(wanted, drone, body.v), model.drag, body.v)
        put_four(out, drone, command_for(with_drag, body, form, model, gains))


@stage
def _note_faults(worlds: Range, flags: Ints, faulty: Bools) -> None:
    for world in range(worlds[0], worlds[1]):
        for drone in range(flags.shape[1]):
            faulty[world, drone] = flags[world, drone] != 0


@stage
def _misread(worlds: Range, errors: Floats, drones: Quadrotors) -> None:
    """Add ``errors`` (W, 2, N, 3) to the attitudes (rad) and the body rates (rad/s)."""
    for world in range(worlds[0], worlds[1]):
        attitudes, rates = drones.attitudes[world], drones.body_rates[world]
        for drone in range(len(rates)):
            turn = point(errors[world, 0], drone, _IN_SPACE)
            put_four(attitudes, drone, rotated(four(attitudes, drone), turn))
            for axis in range(3):
                rates[drone, axis] += errors[world, 1, drone, axis]


class Rotors:
    """The drones of W worlds as their flight controllers know them.

    A back end flies ``demands``, writes the true state to ``measured``, and then runs ``measure``.

    Attributes:
        measured: The measured states. Its positions and velocities are the arrays of ``Bodies``.
        commands: (W, N, 4) the last commands flown: thrusts, or a lift and body rates.
        demands: (W, N, 4) the thrusts that the commands ask for (N).
        hover: The four thrusts that hover (N).
    """

    not_saved = ("form", "_constants")

    def __init__(self, config: Config, bodies: Bodies) -> None:
        craft, shape = config.craft, bodies.altitudes.shape
        frame, rates = craft.airframe, craft.rates
        own = empty_quadrotors(shape)
        self.measured = own._replace(positions=bodies.positions, velocities=bodies.velocities)
        self.commands, self.demands = np.zeros((*shape, 4)), np.zeros((*shape, 4))
        self.form, self.hover = form_of(frame, rates), form_of(frame, False).hover
        gains = gains_of(frame, config.dt, config.limits().tau)
        self._constants, self._bodies = (self.form, model_of(frame, config.dt), gains), bodies
        self._deviations = config.attitude_noise, config.rate_noise
        self._sensors = NormalStream(shape[0], (2, shape[1], 3)) if any(self._deviations) else None
        self._errors = np.zeros((shape[0], 2, shape[1], 3))

    def reset(self, world: int, mission: Mission) -> None:
        """Make a world's drones level and still, with their rotors at a hover."""
        self.measured.attitudes[world], self.measured.body_rates[world] = LEVEL, 0.0
        self.measured.thrusts[world] = self.demands[world] = self.hover
        self.commands[world] = self.form.hover
        if self._sensors is not None:
            self._sensors.reset(world, mission.seed_of(Randomness.ATTITUDE_SENSORS))

    def admit(self, flags: Ints, guide: Floats | None, inputs: Floats, faulty: Bools) -> Stages:
        """Yield the stages that turn ``commands`` into thrusts, and move the references on.

        ``guide`` holds the references' inputs if a shield has chosen them, and is otherwise None.
        """
        given = self.commands, inputs if guide is None else guide, guide is not None
        yield _admit(*given, self.measured, *self._constants, self._bodies, self.demands, inputs)
        yield _note_faults(flags, faulty)

    def actions_for(self, accelerations: Floats) -> Floats:
        """Return the actions (N, 4) that give the first world's drones ``accelerations`` (N, 3)."""
        commands = np.empty((len(accelerations), 4))
        _command(accelerations, self.measured, *self._constants, commands)
        return self.form.flown(commands, accelerations)

    def measure(self) -> Stages:
        """Add sensor noise to the attitudes and the body rates."""
        if self._sensors is not None:
            self._errors[:] = self._sensors.draw() * np.reshape(self._deviations, (2, 1, 1))
            yield _misread(self._errors, self.measured)
