"""The setpoints that the drones track: the guarded reference, and a lift on top of it.

The lift is a smooth, unguarded move straight up or down, for the take-off and the landing. In the
plane it is the whole height. In 3D it is zero between those two, and the reference has the height.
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

_CLIMB_SPEED = 0.6  # (m/s) on average
_TRAVEL_SPEED = 0.5  # (m/s) when gathering
_LIFTED = 0.05  # (m) over the gap to the ground, where the guard takes over in 3D


class Setpoints:
    """Guards the reference period by period, and samples it in between.

    Attributes:
        positions: (1, N, D) at the end of the running period (m).
        velocities: (1, N, D) at the end of the running period (m/s).
        inputs: (N, D) of the running period (m/s^2).
        flags: (N,) what the guard reported about them.
    """

    def __init__(self, config: Config, limits: Limits) -> None:
        stages = BatchFilter(config, limits, (1, config.n_drones), "avoid")
        self._state = state = FilterState(stages)
        self.positions, self.velocities = state.reference.positions, state.reference.velocities
        self.inputs, self.flags = state.batch.inputs[0], state.batch.status[0]
        self._limits, self._axes, self._altitude = limits, config.dimensions, config.altitude
        self._lifts = np.zeros((2, config.n_drones))  # from and to (m)
        self._climb = (0.0, 1.0)  # start and duration (s)
        trunk = Obstacles(config.as_flown(np.array([[0.0, 0.0, 1.0]])))
        for lost in ((), (), {0}):  # compile every stage on the ground, with drones in a trunk
            self.commit(self.inputs.copy(), 0, trunk, True, lost, steer=True)

    @property
    def _heights(self) -> Floats:
        """(N,) of the reference (m), which in the plane are zero."""
        return self.positions[0, :, 2:].sum(axis=1)

    def start(self, positions: Floats, obstacles: Obstacles) -> None:
        """Rest at ``positions`` (N, 3), or raise ``UnsafeStartError``."""
        limits, places = self._limits, positions[None, :, : self._axes].copy()
        places[..., 2:] = places[..., 2:].clip(limits.heights[0]) + limits.obstacle_gap + _LIFTED
        self._state.set_lost(())
        self._state.start([0], places, 0.0 * places, [obstacles], False)
        self._lifts[:] = positions[:, 2] - self._heights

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
            flags: For the whole team. With a braking flag, it flies the backup input.
            obstacles: All that stand still.
            guarded: Whether the guard checks the wishes.
            lost: Drones that are among the obstacles themselves. Their references just brake.
            steer: Whether the drones steer round what is in their way, as in ``avoid``.
        """
        state, status = self._state, np.full((1, len(wishes)), flags)
        status[0, list(lost)] |= FilterStatus.STALE_STATE.value
        if not guarded:
            state.step_unguarded(wishes, status)
            return
        state.set_lost(lost)
        state.set_obstacles(0, obstacles)
        state.step(np.array([wishes], dtype=np.float64), status, steer=steer)

    def towards(self, goals: Floats) -> Floats:
        """Return inputs (N, D) that lead straight to ``goals``."""
        wanted = 1.5 * (goals - self.positions[0])
        speeds = np.linalg.norm(wanted, axis=1, keepdims=True)
        wanted *= _TRAVEL_SPEED / np.maximum(speeds, _TRAVEL_SPEED)
        return min(3.0, 1.0 / self._limits.dt) * (wanted - self.velocities[0])

    def stopping(self) -> Floats:
        """Return inputs (N, D) that stop the drones as soon as the limits allow."""
        return -self.velocities[0] / max(self._limits.dt, 0.2)

    def lift_off(self, now: float) -> None:
        """Start to rise: to the altitude in the plane, and in 3D to where the reference waits."""
        self.climb_to(self._altitude if self._axes == 2 else self._heights, now)

    def hold_lift(self, now: float) -> None:
        """Break off a rise."""
        self.climb_to(self._heights + self.lift(now)[0], now)

    def climb_to(self, heights: Floats | float, now: float, speed: float = _CLIMB_SPEED) -> None:
        """Start a smooth move from the present heights, at about this mean speed (m/s)."""
        self._lifts[:] = self.lift(now)[0], heights - self._heights
        self._climb = now, 0.3 + float(np.abs(np.diff(self._lifts, axis=0)).max()) / speed

    def has_climbed(self, now: float) -> bool:
        """Say whether that move is over."""
        return now >= sum(self._climb)

    def lift(self, now: float) -> tuple[Floats, Floats, Floats]:
        """Return the lifts (N,), and their velocities and accelerations."""
        start, duration = self._climb
        s, rise = min(max((now - start) / duration, 0.0), 1.0), self._lifts[1] - self._lifts[0]
        return (
            self._lifts[0] + rise * s**3 * (10 - 15 * s + 6 * s * s),
            rise * 30 * (s * (1 - s)) ** 2 / duration,
            rise * 60 * s * (1 - s) * (1 - 2 * s) / duration**2,
        )

    def sample(self, now: float, left: float) -> Floats:
        """Return the setpoints (N, 3, 3), with ``left`` s of the period to go."""
        state = np.zeros((len(self.inputs), 3, 3))
        state[:, :, : self._axes] = np.stack(self._state.reference.before_end(left), axis=2)[0]
        state[:, :, 2] += np.transpose(self.lift(now))
        return state
