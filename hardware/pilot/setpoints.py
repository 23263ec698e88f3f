"""The setpoints that the drones track: the guarded reference, and a height profile."""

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


class Setpoints:
    """Guards the reference period by period, and samples it in between.

    Attributes:
        positions: (1, N, 2) at the end of the running period (m).
        velocities: (1, N, 2) at the end of the running period (m/s).
        inputs: (N, 2) of the running period (m/s^2).
        flags: (N,) what the guard reported about them.
    """

    def __init__(self, config: Config, limits: Limits) -> None:
        stages = BatchFilter(config, limits, (1, config.n_drones), "avoid")
        self._state = state = FilterState(stages)
        self.positions, self.velocities = state.reference.positions, state.reference.velocities
        self.inputs, self.flags = state.batch.inputs[0], state.batch.status[0]
        self._limits, self._polygons = limits, config.polygon_corners()
        self._heights = np.zeros((2, config.n_drones))  # from and to
        self._climb = (0.0, 1.0)  # start and duration (s)
        for lost in ((), (), {0}):  # compile every stage on the ground, with drones in a trunk
            self.commit(self.inputs.copy(), 0, np.array([[0.0, 0.0, 1.0]]), True, lost, steer=True)

    def start(self, positions: Floats, obstacles: Floats) -> None:
        """Rest at ``positions`` (N, 3), or raise ``UnsafeStartError``."""
        self._heights[:], level = positions[:, 2], positions[None, :, :2]
        self._state.set_lost(())
        self._state.start([0], level, 0.0 * level, [Obstacles(obstacles, self._polygons)], False)

    def commit(
        self,
        wishes: Floats,
        flags: int,
        obstacles: Floats,
        guarded: bool,
        lost: Collection[int],
        steer: bool = False,
    ) -> None:
        """Begin a period.

        Args:
            wishes: (N, 2) inputs (m/s^2).
            flags: For the whole team. With a braking flag, it flies the backup input.
            obstacles: (M, 3) x, y and radius (m).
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
        state.set_obstacles(0, Obstacles(obstacles, self._polygons))
        state.step(np.array([wishes], dtype=np.float64), status, steer=steer)

    def towards(self, goals: Floats) -> Floats:
        """Return inputs (N, 2) that lead straight to ``goals``."""
        wanted = 1.5 * (goals - self.positions[0])
        speeds = np.linalg.norm(wanted, axis=1, keepdims=True)
        wanted *= _TRAVEL_SPEED / np.maximum(speeds, _TRAVEL_SPEED)
        return min(3.0, 1.0 / self._limits.dt) * (wanted - self.velocities[0])

    def stopping(self) -> Floats:
        """Return inputs (N, 2) that stop the drones as soon as the limits allow."""
        return -self.velocities[0] / max(self._limits.dt, 0.2)

    def climb_to(self, heights: Floats | float, now: float, speed: float = _CLIMB_SPEED) -> None:
        """Start a smooth move from the present heights, at about this mean speed (m/s)."""
        self._heights[0] = self._vertical(now)[0]
        self._heights[1] = heights
        self._climb = now, 0.3 + float(np.abs(np.diff(self._heights, axis=0)).max()) / speed

    def has_climbed(self, now: float) -> bool:
        """Say whether that move is over."""
        return now >= sum(self._climb)

    def _vertical(self, now: float) -> tuple[Floats, Floats, Floats]:
        start, duration = self._climb
        s, rise = min(max((now - start) / duration, 0.0), 1.0), self._heights[1] - self._heights[0]
        return (
            self._heights[0] + rise * s**3 * (10 - 15 * s + 6 * s * s),
            rise * 30 * (s * (1 - s)) ** 2 / duration,
            rise * 60 * s * (1 - s) * (1 - 2 * s) / duration**2,
        )

    def sample(self, now: float, left: float) -> Floats:
        """Return the setpoints (N, 3, 3), with ``left`` s of the period to go."""
        state = np.empty((len(self.inputs), 3, 3))
        state[:, :, :2] = np.stack(self._state.reference.before_end(left), axis=2)[0]
        state[:, :, 2] = np.transpose(self._vertical(now))
        return state
