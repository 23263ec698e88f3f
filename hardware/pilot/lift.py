"""The unguarded move straight up or down that takes each drone off and lands it."""

import numpy as np

from mrope_env.filters.core.jit import Bools, Floats

CLIMB_SPEED, TOUCHING_SPEED, BLIND_SPEED = 0.6, 0.22, 0.8  # (m/s)
_CREEPING_SPEED = 0.15  # (m/s) while a body is far above its setpoint, as on a table
_ACCELERATION, _BLIND_ACCELERATION = 1.0, 2.5  # (m/s^2)
_FLARE = 0.35  # (m) above the floor, from where a descent slows: a heavy body sags and overshoots
_LAGGING = 0.25  # (m) above its setpoint, from where a body's descent creeps
# A descent waits for a drone that is this far (m) above its setpoint, for this long (s) at most.
# That outlasts the 2 s for which a drone flies without setpoints.
_BEHIND, _LONGEST_WAIT = 0.1, 3.0
_STANDING = 0.08  # (m) the most that a drone on the floor is measured to be above it
# A descent ends when its setpoint is this far (m) under the floor. The three depths are for a drone
# that is seen on the floor, one that is not seen, and one that is seen higher up, as on a table.
_PRESS, _BLIND_PRESS, _DEEPEST = 0.1, 0.4, 1.5


class Lift:
    """A height that is added to the reference's own. In the plane, the reference's own is zero.

    Attributes:
        state: (3, N) the lifts (m), and their velocities and accelerations.
        floors: (N,) the height at which each drone lands (m).
        descending: (N,) which drones have begun to land.
        down: (N,) which drones have landed, or have not yet taken off.
    """

    def __init__(self, count: int) -> None:
        self.state, self.floors = np.zeros((3, count)), np.zeros(count)
        self.descending, self.down = np.zeros(count, dtype=bool), np.ones(count, dtype=bool)
        self._goals, self._speeds, self._waited = np.zeros((3, count))

    def rest(self, lifts: Floats, floors: Floats) -> None:
        """Stand on the ground."""
        self.state[:], self.floors = 0.0, floors
        self.state[0] = self._goals[:] = lifts
        self.descending[:], self.down[:], self._speeds[:], self._waited[:] = False, True, 0.0, 0.0

    def rise(self, lift: float) -> None:
        """Take off."""
        self._goals[:], self.down[:] = lift, False

    def hold(self) -> None:
        """Break off a rise."""
        self._goals = self.state[0] + self.state[1] * np.abs(self.state[1]) / _ACCELERATION

    def descend(self, drones: Bools | slice, speed: float) -> None:
        """Have some drones land at this speed (m/s). One that descends faster keeps its speed."""
        self.descending[drones] = True
        self._speeds[drones] = np.maximum(self._speeds[drones], speed)

    @property
    def risen(self) -> bool:
        """Whether the take-off is over."""
        return bool(np.abs(self._goals - self.state[0]).max() < 0.005)

    def _waiting(self, seconds: float, bases: Floats, estimates: Floats) -> Bools:
        """Return (N,) which descents must wait for a drone that lags, and would otherwise dive."""
        behind = estimates > np.maximum(bases + self.state[0], self.floors) + _BEHIND
        waiting = self.descending & behind & (self._waited < _LONGEST_WAIT)
        self._waited += seconds * waiting
        return waiting

    def advance(
        self, seconds: float, bases: Floats, bodies: Floats, estimates: Floats, unheard: Bools
    ) -> None:
        """Advance the lifts. No drone's motors are stopped while it is still seen in the air.

        Args:
            seconds: The time step (s).
            bases: (N,) the reference's heights (m).
            bodies: (N,) the measured heights (m), or NaN.
            estimates: (N,) the heights that the drones believe they have (m), or NaN.
            unheard: (N,) drones that no setpoint reaches. Their descent waits.
        """
        lifts, velocities, _ = self.state
        gaps = self._goals - lifts
        braking = np.minimum(np.sqrt(_ACCELERATION * np.abs(gaps)), 3.0 * np.abs(gaps))
        wanted, most = np.sign(gaps) * np.minimum(braking, CLIMB_SPEED), _ACCELERATION
        if self.descending.any():
            heights, seen = bases + lifts - self.floors, bodies - self.floors
            hurried = self._speeds >= BLIND_SPEED
            speeds = np.where((heights < _FLARE) & ~hurried, TOUCHING_SPEED, self._speeds)
            speeds[(seen - heights > _LAGGING) & ~hurried] = _CREEPING_SPEED
            wanted = np.where(self.descending, -speeds * ~(unheard | self.down), wanted)
            most = np.where(hurried, _BLIND_ACCELERATION, most)  # type: ignore[assignment]
            depths = np.select([seen < _STANDING, np.isnan(seen)], [_PRESS, _BLIND_PRESS], _DEEPEST)
            self.down |= self.descending & (heights < -depths)
        accelerations = (10.0 * (wanted - velocities)).clip(-most, most)
        moving = ~self._waiting(seconds, bases, estimates)
        lifts += moving * seconds * (velocities + 0.5 * seconds * accelerations)
        velocities += seconds * accelerations
        self.state[2] = accelerations
