"""An emulated Crazyflie: the watchdogs, arming and battery around the model of its flight."""

import math

import numpy as np

from mrope_env.filters.core.jit import Floats
from mrope_env.filters.quadrotor.airframe import Airframe
from mrope_env.hardware.status import Firmware
from mrope_env.physics.crazyflie import dynamics, estimator
from mrope_env.physics.crazyflie import state as rows
from mrope_env.physics.crazyflie.airframes import (
    FIRMWARE_MASSES,
    STOCK_MASS_THRUST,
    STOCK_POSE_ERROR,
    make_build,
)

LEVEL_OUT, MOTORS_OFF = 0.5, 2.0  # (s) ages of the setpoint
LANDED_AFTER = 2.0  # (s) with idle motors
DISARM_AFTER = 30.0  # (s) without a take-off
_ENDURANCE = 420.0  # (s)
_TURBULENCE = 0.05  # (m/s^2) in each step, so that no two flights are quite alike


class Crazyflie:
    """One drone. Vectors are in the world frame, in SI units.

    It does not arm itself, as a Crazyflie Brushless does not: the stricter case.

    Attributes:
        state: As ``physics/crazyflie/state.py`` lays it out.
        parameters: Those of the firmware that the model heeds. Call ``configure`` after a change.
        yaw: Its true heading (rad).
    """

    def __init__(self, frame: Airframe, mass: float, position: Floats, seed: int) -> None:
        self.state = np.zeros((rows.ROWS, 3))
        self.state[rows.POSITION] = position
        self.position, self.velocity = self.state[rows.POSITION], self.state[rows.VELOCITY]
        self.parameters = {
            "ctrlMel.mass": FIRMWARE_MASSES[frame],
            "ctrlMel.massThrust": STOCK_MASS_THRUST,
            "locSrv.extPosStdDev": STOCK_POSE_ERROR,
            "kalman.initialYaw": 0.0,
        }
        self.voltage, self.yaw = 4.15, 0.0
        self.armed = self.flying = self.tumbled = self.locked = self.motors_on = False
        self.hardest_landing = 0.0
        self._frame, self._mass, self._rng = frame, mass, np.random.default_rng(seed)
        self._floor, self._charge, self._has_setpoint = float(position[2]), 1.0, False
        self._setpoint_time = self._motor_time = self._armed_time = -math.inf
        self._has_flown = False
        self.restart_estimator()
        self.fix(np.zeros(3))  # compile before the clock runs
        self.step(0.0, 0.01, {})
        self.restart_estimator()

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

    def configure(self) -> None:
        """Take up the parameters."""
        self._build = make_build(self._frame, self.parameters["ctrlMel.massThrust"])._replace(
            mass=self._mass,
            mass_setting=self.parameters["ctrlMel.mass"],
            heading=(math.cos(self._yaw_error), math.sin(self._yaw_error)),
        )

    def command(self, setpoint: Floats | None, now: float) -> None:
        """Take a full-state setpoint (3, 3), or None for a stop."""
        self._has_setpoint, self._setpoint_time = setpoint is not None, now
        if setpoint is not None:
            self.state[rows.SETPOINT :] = setpoint

    def release(self) -> None:
        """Hand over to the idle high-level commander, which keeps the motors off and never ages."""
        self._has_setpoint, self._setpoint_time = False, math.inf

    def arm(self, wanted: bool, now: float) -> None:
        """Arm or disarm."""
        self.armed, self._armed_time = wanted and not (self.locked or self.tumbled), now

    def restart_estimator(self) -> None:
        """Forget the position, and take the heading to be kalman.initialYaw."""
        estimator.restart_estimate(self.state)
        self._yaw_error = self.yaw - self.parameters["kalman.initialYaw"]
        self.configure()

    def fix(self, position: Floats, error: float | None = None) -> None:
        """Take a measured position: from the host, or from a deck that states its error (m)."""
        error = error or self.parameters["locSrv.extPosStdDev"]
        estimator.take_pose(self.state, tuple(position.tolist()), error)

    def _supervise(self, now: float) -> None:
        if self.flying and now - self._setpoint_time > MOTORS_OFF:
            self.locked = True
        able = self.armed and not (self.locked or self.tumbled)
        self.motors_on = able and self._has_setpoint and now - self._setpoint_time < MOTORS_OFF
        if self.motors_on:
            self.flying, self._motor_time, self._has_flown = True, now, True
        elif self.flying and now - self._motor_time > LANDED_AFTER:
            self.flying = self.armed = False
        elif not self.flying and now - self._armed_time > DISARM_AFTER:
            self.armed = False

    def step(self, now: float, dt: float, faults: dict[str, float]) -> None:
        """Advance by ``dt`` seconds."""
        self.tumbled |= "tumble" in faults
        self._supervise(now)
        # In the air it turns until its estimate faces +x.
        self.yaw = self._yaw_error if self._has_flown else math.radians(faults.get("turned", 0.0))
        stale = now - self._setpoint_time > LEVEL_OUT
        mode = dynamics.OFF if not self.motors_on else dynamics.LEVEL if stale else dynamics.TRACK
        x, y = self._rng.normal(0.0, _TURBULENCE, 2).tolist()
        gust, pieces = (x, y + faults.get("gust", 0.0), 0.0), math.ceil(dt / dynamics.LONGEST_STEP)
        for _ in range(pieces):
            sinking = -self.velocity[2]
            dynamics.advance(self.state, self._build, gust, mode, self._floor, dt / pieces)
            if self.position[2] <= self._floor:
                self.hardest_landing = max(self.hardest_landing, sinking)
        estimator.grow_doubt(self.state, dt)
        self._charge -= dt * self.motors_on / _ENDURANCE
        self.voltage = 3.45 + 0.7 * self._charge
        if self.motors_on:
            self.voltage = faults.get("weak_battery", self.voltage - 0.4)
        self.voltage = faults.get("low_battery", self.voltage)
