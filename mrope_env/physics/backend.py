"""What every back end shares: the state arrays, and the reference that the guard acts on."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrope_env.config import Config
from mrope_env.filters.core.jit import Bools, Floats, Ints
from mrope_env.filters.core.pipeline import Pipeline, Range, Stages, stage
from mrope_env.filters.core.vectors import clip, largest, point
from mrope_env.filters.guard.guard import backup_input
from mrope_env.filters.settings import Limits
from mrope_env.world.mission import Mission


class Bodies(NamedTuple):
    """The drones of W worlds, in SI units. Back ends change the arrays in place."""

    reference_positions: Floats  # (W, N, D)
    reference_velocities: Floats  # (W, N, D)
    positions: Floats  # (W, N, D) as measured
    velocities: Floats  # (W, N, D) as measured
    altitudes: Floats  # (W, N) true; in 3D a view of the trace's end
    trace: Floats  # (W, N, S + 1, D) true positions through the last step, both ends included


@stage
def admit_inputs(
    worlds: Range,
    commands: Floats,
    flags: Ints,
    velocities: Floats,
    limits: Limits,
    inputs: Floats,
    faulty: Bools,
) -> None:
    """Make the commanded accelerations (W, N, D) flyable. A filtered command is unchanged.

    A command is clipped to the acceleration and speed limits; one that is not finite becomes the
    backup input. ``faulty`` (W, N) marks those that were not finite, out of range, or flagged.
    """
    a, v_max, dt = limits.max_acceleration, limits.max_speed + 1e-9, limits.dt
    for world in range(worlds[0], worlds[1]):
        for drone in range(commands.shape[1]):
            v = point(velocities[world], drone, limits.squash)
            u = point(commands[world], drone, v)
            finite = math.isfinite(u[0]) and math.isfinite(u[1]) and math.isfinite(u[-1])
            faulty[world, drone] = flags[world, drone] or not finite or largest(u) > a * 1.000001
            u = u if finite else backup_input(v, limits)
            for axis in range(len(u)):
                slow = clip(u[axis], (-v_max - v[axis]) / dt, (v_max - v[axis]) / dt)
                inputs[world, drone, axis] = clip(slow, -a, a)


class Backend:
    """Moves the bodies along a reference, which is an exact double integrator of the inputs.

    A subclass defines ``step``, or ``stages`` if it is compiled. Its attributes are saved with a
    state. If it keeps part of an episode's state elsewhere, it must set ``saves_state`` to False.

    Args:
        config: The scenario.
        n_worlds: How many worlds to hold.
        n_samples: Into how many pieces the trace cuts a step. Collisions are judged along it.

    Attributes:
        rotors: The ``Rotors``, if the policy commands the rotors, and otherwise None.
        delay: How long the bodies take to follow their reference (s).
    """

    saves_state = True
    delay = 0.0
    rotors: Any = None

    def __init__(self, config: Config, n_worlds: int, n_samples: int) -> None:
        self.config = config
        shape = (n_worlds, config.n_drones, config.dimensions)
        trace = np.zeros((*shape[:2], n_samples + 1, config.dimensions))
        planar = config.dimensions == 2
        altitudes = np.full(shape[:2], config.altitude) if planar else trace[:, :, -1, 2]
        self.bodies = Bodies(*(np.zeros(shape) for _ in range(4)), altitudes, trace)  # type: ignore[call-arg]

    def caught_up(self) -> tuple[Floats, Floats]:
        """Return the positions and velocities (W, N, D) that are compared with the reference.

        With a delay, those are the measured ones, plus what the reference has gained in that time.
        """
        return self.bodies.positions, self.bodies.velocities

    def watch(self, walkers: Floats) -> None:
        """Learn where the walkers (W, K, 5 or 6) are kept, if the bodies can bump into them."""

    def reset(self, world: int, mission: Mission) -> None:
        """Put a world's drones at rest at the mission's starts."""
        bodies = self.bodies
        bodies.reference_positions[world] = bodies.positions[world] = mission.starts
        bodies.reference_velocities[world] = bodies.velocities[world] = 0.0
        bodies.altitudes[world] = self.config.altitude
        bodies.trace[world] = mission.starts[:, None]

    def advance_reference(self, inputs: Floats) -> None:
        """Integrate ``inputs`` (W, N, D) into the reference for one control period."""
        bodies, dt = self.bodies, self.config.dt
        bodies.reference_positions[:] += dt * (bodies.reference_velocities + 0.5 * dt * inputs)
        bodies.reference_velocities[:] += dt * inputs

    def step(self, inputs: Floats) -> None:
        """Fly ``inputs`` (W, N, D), in m/s^2, for one control period, and update ``bodies``."""
        Pipeline(len(inputs)).run(self.stages(inputs))

    def stages(self, inputs: Floats) -> Stages:
        """Yield the stages of ``step``."""
        raise NotImplementedError(f"{type(self).__name__} must define step(inputs).")

    def camera(
        self, world: int, target: Floats, size: int, walkers: Floats
    ) -> NDArray[np.uint8] | None:
        """Return a square 3D picture around the target (D,), with the walkers, if it can."""
        return None

    def close(self) -> None:
        """Release what the back end holds. It may be called twice, and ``reset`` may follow."""
