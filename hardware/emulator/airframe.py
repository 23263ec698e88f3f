"""An emulated Crazyflie's flight: its watchdogs, estimator, position controller, body and battery.

The gains and time-outs are the stock firmware's. The attitude loop is a first-order lag of the
thrust vector, and the Kalman filter a complementary filter.
"""

import math

import numpy as np

from mrope_env.filters.core.jit import Floats
from mrope_env.hardware.status import Firmware

GRAVITY = 9.81
MASS = 0.029  # (kg)
LEVEL_OUT, MOTORS_OFF = 0.5, 2.0  # (s) ages of the setpoint
LANDED_AFTER = 2.0  # (s) with idle motors
DISARM_AFTER = 30.0  # (s) without a take-off
_KP, _KD = np.array([0.4, 0.4, 1.25]), np.array([0.2, 0.2, 0.4])  # (N/m, N s/m)
_KI, _INTEGRAL_RANGE = 0.05, np.array([2.0, 2.0, 0.4])
_LAG = np.array([0.14, 0.14, 0.04])  # (s) tilt, as kw / (2 kR) of the attitude loop; and motors
_DRAG = 0.1  # (1/s)
_ENDURANCE = 420.0  # (s)
_UP = np.array([0.0, 0.0, GRAVITY])


class Airframe:
    """One drone. Vectors are in the world frame, in SI units.

    It does not arm itself, as a Crazyflie Brushless does not: the stricter case.
    """

    def __init__(self, position: Floats, rng: np.random.Generator) -> None:
        self.position, self.velocity = np.array(position, dtype=float), np.zeros(3)
        self.estimate, self.estimated_velocity = np.zeros(3), np.zeros(3)
        self.variance = 100.0
        self.voltage, self.mass_setting = 4.15, MASS
        self.armed = self.flying = self.tumbled = self.locked = False
        self.motors_on = False
        self.hardest_landing = 0.0
        self._floor, self._rng = self.position[2], rng
        self._setpoint: Floats | None = None
        self._setpoint_time = self._motor_time = self._armed_time = self._fix_time = -math.inf
        self._thrust, self._integral = np.zeros(3), np.zeros(3)
        self._bias = rng.normal(0.0, 0.03, 3)  # of the accelerometer
        self._charge = 1.0

    @property
    def flags(self) -> int:
        """The bits of ``supervisor.info``."""
        able = not (self.locked or self.tumbled)
        bits = {
            Firmware.CAN_ARM: able,
            Firmware.ARMED: self.armed,
            Firmware.CAN_FLY: self.armed and able,
            Firmware.FLYING: self.flying,
            Firmware.TUMBLED: self.tumbled,
            Firmware.CRASHED: self.tumbled,
            Firmware.LOCKED: self.locked,
        }
        return sum(bit for bit, is_set in bits.items() if is_set)

    def command(self, setpoint: Floats | None, now: float) -> None:
        """Take a full-state setpoint (3, 3), or None for a stop."""
        self._setpoint, self._setpoint_time = setpoint, now

    def release(self) -> None:
        """Hand over to the idle high-level commander, which keeps the motors off and never ages."""
        self._setpoint, self._setpoint_time = None, math.inf

    def arm(self, wanted: bool, now: float) -> None:
        """Arm or disarm."""
        self.armed, self._armed_time = wanted and not (self.locked or self.tumbled), now

    def restart_estimator(self) -> None:
        """Forget the position."""
        self.estimate[:] = self.estimated_velocity[:] = 0.0
        self.variance = 100.0

    def fix(self, position: Floats, now: float) -> None:
        """Take a measured position."""
        elapsed, innovation = min(now - self._fix_time, 0.05), position - self.estimate
        if self.variance > 1.0:
            self.estimate += innovation
            self.estimated_velocity[:] = 0.0
        else:
            self.estimate += 15.0 * elapsed * innovation
            self.estimated_velocity += 40.0 * elapsed * innovation
        self.variance, self._fix_time = 0.3 * min(self.variance, 1.0) + 1e-5, now

    def _supervise(self, now: float) -> None:
        if self.flying and now - self._setpoint_time > MOTORS_OFF:
            self.locked = True
        able = self.armed and not (self.locked or self.tumbled)
        self.motors_on = (
            able and self._setpoint is not None and now - self._setpoint_time < MOTORS_OFF
        )
        if self.motors_on:
            self.flying, self._motor_time = True, now
        elif self.flying and now - self._motor_time > LANDED_AFTER:
            self.flying = self.armed = False
        elif not self.flying and now - self._armed_time > DISARM_AFTER:
            self.armed = False

    def _demand(self, now: float, dt: float) -> Floats:
        if not self.motors_on or self._setpoint is None:
            self._integral[:] = 0.0
            return np.zeros(3)
        position, velocity, acceleration = self._setpoint
        error = position - self.estimate
        self._integral = np.clip(self._integral + dt * error, -_INTEGRAL_RANGE, _INTEGRAL_RANGE)
        force = _KP * error + _KD * (velocity - self.estimated_velocity) + _KI * self._integral
        demand = (force + self.mass_setting * (acceleration + _UP)) / MASS
        if now - self._setpoint_time > LEVEL_OUT:
            demand[:2] = 0.0
        demand[2] = max(demand[2], 0.0)
        return demand / max(math.sqrt(demand @ demand) / (1.9 * GRAVITY), 1.0)

    def step(self, now: float, dt: float, faults: dict[str, float]) -> None:
        """Advance by ``dt`` seconds."""
        self.tumbled |= "tumble" in faults
        self._supervise(now)
        self._thrust += -np.expm1(-dt / _LAG) * (self._demand(now, dt) - self._thrust)
        before = self.velocity.copy()
        self.velocity += dt * (self._thrust - _UP - _DRAG * self.velocity)
        self.velocity += math.sqrt(dt) * 0.015 * self._rng.standard_normal(3)  # turbulence
        self.velocity[1] += dt * faults.get("gust", 0.0)
        if self.position[2] + dt * self.velocity[2] <= self._floor:
            self.hardest_landing = max(self.hardest_landing, -before[2])
            self.position[2], self.velocity[:] = self._floor, 0.0
        self.position += dt * self.velocity
        self.estimated_velocity += self.velocity - before + dt * self._bias
        self.estimate += dt * self.estimated_velocity
        self.variance += dt * (0.2 if now - self._fix_time > 0.2 else 1e-3)
        self._charge -= dt * self.motors_on / _ENDURANCE
        self.voltage = 3.45 + 0.7 * self._charge
        if self.motors_on:
            self.voltage = faults.get("weak_battery", self.voltage - 0.4)
        self.voltage = faults.get("low_battery", self.voltage)
