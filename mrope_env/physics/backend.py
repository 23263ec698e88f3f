"""What every back end shares: the state arrays, and the reference that the guard acts on."""

import abc
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrope_env.config import Config
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Bools, Floats, kernel
from mrope_env.filters.core.vectors import at, clip, put
from mrope_env.filters.guard.guard import backup_input
from mrope_env.filters.settings import Limits
from mrope_env.world.mission import Mission


class Bodies(NamedTuple):
    """The drones of W worlds, in SI units. Back ends change the arrays in place."""

    reference_positions: Floats  # (W, N, 2)
    reference_velocities: Floats  # (W, N, 2)
    positions: Floats  # (W, N, 2) as measured
    velocities: Floats  # (W, N, 2) as measured
    altitudes: Floats  # (W, N)
    trace: Floats  # (W, N, S + 1, 2) true positions through the last step, both ends included


@kernel
def admit_inputs(
    commands: Floats, velocities: Floats, limits: Limits, inputs: Floats, faulty: Bools
) -> None:
    """Make the commanded accelerations (W, N, 2) flyable. A filtered command is unchanged.

    A command is clipped to the acceleration and speed limits; one that is not finite becomes the
    backup input. ``faulty`` (W, N) marks those that were not finite or were out of range.
    """
    a, v_max = limits.max_acceleration, limits.max_speed + 1e-9
    for world in range(len(commands)):
        for drone in range(commands.shape[1]):
            (x, y), v = at(commands[world], drone), at(velocities[world], drone)
            faulty[world, drone] = not (abs(x) <= a * 1.000001 and abs(y) <= a * 1.000001)
            if not (math.isfinite(x) and math.isfinite(y)):
                x, y = backup_input(v, limits)
            x = clip(x, (-v_max - v[0]) / limits.dt, (v_max - v[0]) / limits.dt)
            y = clip(y, (-v_max - v[1]) / limits.dt, (v_max - v[1]) / limits.dt)
            put(inputs[world], drone, (clip(x, -a, a), clip(y, -a, a)))


class Backend(abc.ABC):
    """Moves the bodies along a reference, which is an exact double integrator of the inputs.

    Args:
        config: The scenario.
        n_worlds: How many worlds to hold.
        n_samples: Into how many pieces the trace cuts a step. Collisions are judged along it.
    """

    def __init__(self, config: Config, n_worlds: int, n_samples: int) -> None:
        self.config = config
        shape = (n_worlds, config.n_drones)
        self.bodies = Bodies(
            reference_positions=np.zeros((*shape, 2)),
            reference_velocities=np.zeros((*shape, 2)),
            positions=np.zeros((*shape, 2)),
            velocities=np.zeros((*shape, 2)),
            altitudes=np.full(shape, config.altitude),
            trace=np.zeros((*shape, n_samples + 1, 2)),
        )

    def reset(self, world: int, mission: Mission) -> None:
        """Put a world's drones at rest at the mission's starts."""
        bodies = self.bodies
        bodies.reference_positions[world] = bodies.positions[world] = mission.starts
        bodies.reference_velocities[world] = bodies.velocities[world] = 0.0
        bodies.altitudes[world] = self.config.altitude
        bodies.trace[world] = mission.starts[:, None]

    def advance_reference(self, inputs: Floats) -> None:
        """Integrate ``inputs`` (W, N, 2) into the reference for one control period."""
        bodies, dt = self.bodies, self.config.dt
        bodies.reference_positions[:] += dt * (bodies.reference_velocities + 0.5 * dt * inputs)
        bodies.reference_velocities[:] += dt * inputs

    @abc.abstractmethod
    def step(self, inputs: Floats) -> None:
        """Fly ``inputs`` (W, N, 2), in m/s^2, for one control period, and update ``bodies``."""

    @property
    def saves_state(self) -> bool:
        """Whether the back end has a ``memory``."""
        return type(self).memory is not Backend.memory

    def memory(self) -> dict[str, Any]:
        """Return what changes in an episode, if all of it is in arrays of ours."""
        raise InputError(
            f"The state of {type(self).__name__} lives outside MRoPE, so it cannot be saved or "
            "restored. Use physics='point_mass' or 'crazyflie'."
        )

    def camera(
        self, world: int, target: Floats, size: int, walkers: Floats
    ) -> NDArray[np.uint8] | None:
        """Return a square 3D picture around the target (2,), with walkers (K, 5), if it can."""
        return None

    def close(self) -> None:  # noqa: B027 (most back ends hold nothing)
        """Release what the back end holds. It may be called twice, and ``reset`` may follow."""
