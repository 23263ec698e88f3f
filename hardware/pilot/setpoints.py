"""The setpoints that the drones track: the guarded reference, smoothed, and a lift on top of it.

In the plane the lift is the whole height. In 3D it is zero from the take-off to the landing.
"""

from collections.abc import Collection

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.batch import BatchFilter
from mrope_env.filters.core.grid import Obstacles
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.settings import Limits
from mrope_env.filters.state import FilterState
from mrope_env.filters.status import FilterStatus
from mrope_env.hardware.pilot.lift import Lift
from mrope_env.physics.crazyflie import smoothing

_TRAVEL_SPEED = 0.5  # (m/s) when gathering
_LIFTED = 0.05  # (m) over the gap to the ground, where the guard takes over in 3D
_STANDING = 0.05  # (m) the most that a drone which stands on the floor is measured to be above it


class Setpoints:
    """Guards the reference period by period, and samples it at each of a period's ``ticks``.

    Attributes:
        positions: (1, N, D) at the end of the running period (m).
        velocities: (1, N, D) at the end of the running period (m/s).
        inputs: (N, D) of the running period (m/s^2).
        flags: (N,) what the guard reported about them.
    """

    def __init__(self, config: Config, limits: Limits, ticks: int = 1) -> None:
        stages, dt = BatchFilter(config, limits, (1, config.n_drones), "avoid"), config.dt
        self._state = state = FilterState(stages)
        self.positions, self.velocities = state.reference.positions, state.reference.velocities
        self.inputs, self.flags = state.batch.inputs[0], state.batch.status[0]
        self.lift = Lift(config.n_drones)
        self._limits, self._axes, self._altitude = limits, config.dimensions, config.altitude
        self._past = np.zeros((config.n_drones, smoothing.past_length(dt), 3))
        self._sent = smoothing.setpoint_weights(dt, ticks)
        ages = smoothing.DELAY + np.linspace(dt, 0.0, ticks + 1)
        self._followed = smoothing.reference_weights(ages, dt)
        trunk = Obstacles(config.as_flown(np.array([[0.0, 0.0, 1.0]])))
        # Compile every stage before take-off. Drones inside a trunk make the rare stages run too.
        for lost in ((), (), {0}):
            self.commit(self.inputs.copy(), 0, trunk, True, lost, steer=True)

    def start(self, positions: Floats, obstacles: Obstacles) -> None:
        """Rest at ``positions`` (N, 3), or raise ``UnsafeStartError``."""
        limits, places = self._limits, positions[None, :, : self._axes].copy()
        places[..., 2:] = places[..., 2:].clip(limits.heights[0]) + limits.obstacle_gap + _LIFTED
        self._state.set_lost(())
        self._state.start([0], places, 0.0 * places, [obstacles], False)
        self._past[:] = 0.0
        self._past[:, 0, : self._axes] = places[0]
        floors = positions[:, 2].copy()
        if self._axes == 3:  # one that starts on a table lands on the floor
            floors = floors.clip(max=limits.heights[0] + _STANDING)
        self.lift.rest(positions[:, 2] - self._past[:, 0, 2], floors)

    def lift_off(self) -> None:
        """Start to rise: to the altitude in the plane, and in 3D to where the reference waits."""
        self.lift.rise(self._altitude if self._axes == 2 else 0.0)

    def commit(
        self,
        wishes: Floats,
        flags: int,
        obstacles: Obstacles,
        guarded: bool,
        lost: Collection[int],
        steer: bool = False,
    ) -> None:
        """Begin a period.

        Args:
            wishes: (N, D) inputs (m/s^2).
            flags: The whole team's flags. With a braking flag, the team flies the backup input.
            obstacles: The still obstacles.
            guarded: Whether the guard checks the wishes.
            lost: Drones that are among the obstacles themselves. Their references just brake.
            steer: Whether the drones steer round what is in their way, as in ``avoid``.
        """
        state, status = self._state, np.full((1, len(wishes)), flags)
        status[0, list(lost)] |= FilterStatus.STALE_STATE.value
        if guarded:
            state.set_lost(lost)
            state.set_obstacles(0, obstacles)
            state.step(np.array([wishes], dtype=np.float64), status, steer=steer)
        else:
            state.step_unguarded(wishes, status)
        past = self._past[..., : self._axes]
        past[:, 3:] = past[:, 2:-1]
        past[:, 0], past[:, 1], past[:, 2] = self.positions[0], self.velocities[0], self.inputs

    def towards(self, goals: Floats) -> Floats:
        """Return inputs (N, D) that lead straight to ``goals``."""
        wanted = 1.5 * (goals - self.positions[0])
        speeds = np.linalg.norm(wanted, axis=1, keepdims=True)
        wanted *= _TRAVEL_SPEED / np.maximum(speeds, _TRAVEL_SPEED)
        return min(3.0, 1.0 / self._limits.dt) * (wanted - self.velocities[0])

    def stopping(self) -> Floats:
        """Return inputs (N, D) that stop the drones as soon as the limits allow."""
        return -self.velocities[0] / max(self._limits.dt, 0.2)

    def sent(self, tick: int) -> Floats:
        """Return the setpoints (N, 3, 3) of one of the period's ticks."""
        states = self._sent[tick] @ self._past
        states[:, :, 2] += self.lift.state.T
        return states

    def followed(self, tick: int) -> Floats:
        """Return the positions and velocities (N, 2, 3) that the bodies should have at a tick.

        Tick -1 is the period's end.
        """
        states = self._followed[tick] @ self._past
        states[:, :, 2] += self.lift.state[:2].T
        return states
