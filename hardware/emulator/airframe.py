"""An emulated Crazyflie: the watchdogs, arming and battery around the model of its flight."""

import math
from collections.abc import Sequence

import numpy as np

from mrope_env.filters.core.jit import Floats, kernel
from mrope_env.filters.core.vectors import Vec
from mrope_env.filters.quadrotor.airframe import CRAZYFLIES, Airframe
from mrope_env.hardware.status import Firmware
from mrope_env.physics.crazyflie import dynamics, estimator
from mrope_env.physics.crazyflie import state as rows
from mrope_env.physics.crazyflie.airframes import (
    FIRMWARE_MASSES,
    GRAVITY,
    MASS,
    POSE_ERROR,
    STOCK_MASS_THRUST,
    STOCK_PARAMETERS,
    THRUST_SCALE,
    Build,
    make_build,
)

LEVEL_OUT, MOTORS_OFF = 0.5, 2.0  # (s) ages of the setpoint
LANDED_AFTER = 2.0  # (s) with idle motors
DISARM_AFTER = 30.0  # (s) without a take-off
_ENDURANCE = 420.0  # (s)
_TURBULENCE = 0.05  # (m/s^2) in each step, so that no two flights are quite alike
_VIBRATION = 0.15  # (m/s^2) on the accelerometer, as in NanoBench's flights
_SAG = 0.62  # (V) of the battery under load, as in NanoBench's flights
_SPIN_UP = {CRAZYFLIES["2.1+"]: 0.05, CRAZYFLIES["brushless"]: 2.0}  # (s)
_FALL_HEIGHT, _FALL_SPEED = 0.15, 1.5  # a drone falls if it is dropped from (m), or lands at (m/s)


@kernel
def _fly(
    state: Floats, build: Build, gust: Vec, mode: int, floor: float, dt: float
) -> tuple[float, float]:
    """Advance by dt (s). Return the upward acceleration that is felt, and any impact's speed."""
    pieces, felt, impact = math.ceil(dt / dynamics.LONGEST_STEP), 0.0, 0.0
    for _ in range(pieces):
        sinking = -state[rows.VELOCITY, 2]
        felt = dynamics.advance(state, build, gust, mode, floor, dt / pieces)
        if state[rows.POSITION, 2] <= floor:
            impact = max(impact, sinking)
    estimator.grow_doubt(state, dt)
    return felt, impact


class Crazyflie:
    """One drone. Vectors are in the world frame, in SI units.

    Like a Crazyflie Brushless, it must be armed by the host. That is the stricter case.

    Attributes:
        state: As ``physics/crazyflie/state.py`` lays it out.
        parameters: The firmware's parameters. Call ``configure`` after changing one.
        yaw: The true heading (rad).
    """

    def __init__(self, frame: Airframe, mass: float, position: Floats, seed: int) -> None:
        self.state = np.zeros((rows.ROWS, 3))
        self.state[rows.POSITION] = position
        self.position, self.velocity = self.state[rows.POSITION], self.state[rows.VELOCITY]
        self.parameters = STOCK_PARAMETERS | {
            MASS: FIRMWARE_MASSES[frame],
            THRUST_SCALE: STOCK_MASS_THRUST,
            "kalman.initialYaw": 0.0,
        }
        self.voltage, self.yaw = 4.15, 0.0
        self.armed = self.flying = self.tumbled = self.locked = self.motors_on = False
        self.hardest_landing, self.has_fallen = 0.0, False
        self._faults: dict[str, float] = {}
        self._felt, self._spinning, self._spin_up = 0.0, False, _SPIN_UP[frame]
        self._frame, self._mass, self._rng = frame, mass, np.random.default_rng(seed)
        self._floor, self._charge, self._has_setpoint = float(position[2]), 1.0, False
        self._setpoint_time = self._motor_time = self._armed_time = -math.inf
        self._has_flown = False
        self.restart_estimator()
        self.fix((0.0, 0.0, 0.0))  # compile before the clock runs
        self.step(0.0, 0.01, {})
        self.restart_estimator()

    @property
    def _can_arm(self) -> bool:
        barred = self.locked or self.tumbled or self._faults.keys() & {"cannot_arm", "deck_fault"}
        return not (barred or self.armed)

    def accelerometer(self) -> float:
        """Return the upward specific force that it measures (m/s^2)."""
        return GRAVITY + self._felt + _VIBRATION * self.motors_on * self._rng.standard_normal()

    @property
    def flags(self) -> int:
        """The bits of ``supervisor.info``."""
        able = not (self.locked or self.tumbled)
        bits = {
            Firmware.CAN_ARM: self._can_arm,
            Firmware.ARMED: self.armed,
            Firmware.CAN_FLY: self._spinning and able,
            Firmware.FLYING: self.flying,
            Firmware.TUMBLED: self.tumbled,
            Firmware.CRASHED: self.tumbled,
            Firmware.LOCKED: self.locked,
            Firmware.DECK_FAULT: "deck_fault" in self._faults,
        }
        return sum(bit for bit, is_set in bits.items() if is_set)

    def configure(self) -> None:
        """Rebuild the model from the parameters and the faults."""
        self._build = make_build(self._frame, self.parameters)._replace(
            mass=self._mass * (1.0 + self._faults.get("heavy", 0.0)),
            heading=(math.cos(self._yaw_error), math.sin(self._yaw_error)),
        )

    def command(self, setpoint: Floats | None, now: float) -> None:
        """Take a full-state setpoint (3, 3), or None for a stop."""
        self._has_setpoint, self._setpoint_time = setpoint is not None, now
        if setpoint is not None:
            self.state[rows.SETPOINT :] = setpoint

    def release(self) -> None:
        """Hand over to the idle high-level commander, so that the motors stop and nothing locks."""
        self._has_setpoint, self._setpoint_time = False, math.inf

    def arm(self, wanted: bool, now: float) -> None:
        """Arm or disarm."""
        if not wanted or self._can_arm:
            self.armed, self._armed_time = wanted, now

    def restart(self) -> None:
        """Come back from a loss of power."""
        self.armed = self.flying = self.locked = False
        self.restart_estimator()

    def restart_estimator(self) -> None:
        """Forget the position, and take the heading to be kalman.initialYaw."""
        estimator.restart_estimate(self.state)
        self._yaw_error = self.yaw - self.parameters["kalman.initialYaw"]
        self.configure()

    def fix(self, position: Sequence[float], error: float | None = None) -> None:
        """Take a measured position: from the host, or from a deck that states its error (m)."""
        error = error or self.parameters[POSE_ERROR]
        estimator.take_pose(self.state, tuple(position), error)

    def _supervise(self, now: float) -> None:
        if self.flying and now - self._setpoint_time > MOTORS_OFF:
            self.locked = True
        spin_up = self._faults.get("slow_arming", self._spin_up)
        self._spinning = self.armed and (self._spinning or now - self._armed_time >= spin_up)
        able = self._spinning and not (self.locked or self.tumbled)
        self.motors_on = able and self._has_setpoint and now - self._setpoint_time < MOTORS_OFF
        self.has_fallen |= not self.motors_on and self.position[2] > self._floor + _FALL_HEIGHT
        if self.motors_on:
            self.flying, self._motor_time, self._has_flown = True, now, True
        elif self.flying and now - self._motor_time > LANDED_AFTER:
            self.flying = self.armed = False
        elif not self.flying and now - self._armed_time > DISARM_AFTER:
            self.armed = False

    def step(self, now: float, dt: float, faults: dict[str, float]) -> None:
        """Advance by ``dt`` seconds."""
        self.tumbled |= "tumble" in faults
        turn = math.radians(faults.get("heading_drift", 0.0)) * dt * self.motors_on
        if turn or faults != self._faults:
            self._faults, self._yaw_error = faults, self._yaw_error + turn
            self.configure()
        self._supervise(now)
        # In the air it turns until its estimate faces +x.
        self.yaw = self._yaw_error if self._has_flown else math.radians(faults.get("turned", 0.0))
        stale = now - self._setpoint_time > LEVEL_OUT
        mode = dynamics.OFF if not self.motors_on else dynamics.LEVEL if stale else dynamics.TRACK
        x, y = self._rng.normal(0.0, _TURBULENCE, 2).tolist()
        gust = x, y + faults.get("gust", 0.0), 0.0
        self._felt, impact = _fly(self.state, self._build, gust, mode, self._floor, dt)
        self.hardest_landing = max(self.hardest_landing, impact)
        self.has_fallen |= impact > _FALL_SPEED
        self._charge -= dt * self.motors_on / _ENDURANCE
        self.voltage = 3.45 + 0.7 * self._charge
        if self.motors_on:
            self.voltage = faults.get(
                "weak_battery", self.voltage - faults.get("battery_sag", _SAG)
            )
        self.voltage = faults.get("low_battery", self.voltage)
