"""The link to one Crazyflie, through cflib. Nothing here blocks without a deadline."""

import enum
import logging
import math
import threading
import time
from dataclasses import replace
from typing import Any

import cflib.crtp
from cflib.crazyflie import Crazyflie
from cflib.crazyflie.log import LogConfig

from mrope_env.hardware.errors import PreflightError
from mrope_env.hardware.fleet import Drone
from mrope_env.hardware.status import Telemetry

Vec3 = tuple[float, float, float]
Setpoint = tuple[Vec3, Vec3, Vec3]  # position, velocity, acceleration

MELLINGER_ON_KALMAN = {"stabilizer.estimator": 2.0, "stabilizer.controller": 2.0}
_STATE = [f"stateEstimate.{name}" for name in ("x", "y", "z", "vx", "vy", "vz")]
_VARIANCES = [f"kalman.varP{axis}" for axis in "XYZ"]
_LEVEL = (0.0, 0.0, 0.0, 1.0)

logging.getLogger("cflib").addHandler(logging.NullHandler())  # we report its failures ourselves


class Order(enum.Enum):
    """What to tell a drone that gets no setpoint."""

    IDLE = enum.auto()
    ARM = enum.auto()
    EMERGENCY_STOP = enum.auto()


_KEEP_ALIVE = (Order.IDLE, None)


class Link:
    """Sends from a thread of its own, since a radio can block for seconds. Only the newest goes.

    Attributes:
        telemetry: The newest report from the drone.
        error: What cflib last complained of, if anything.
    """

    def __init__(self, drone: Drone) -> None:
        if not cflib.crtp.CLASSES:
            cflib.crtp.init_drivers()  # this only lists the drivers; nothing is scanned
        self.drone = drone
        self.telemetry = Telemetry()
        self.error: str | None = None
        self._connected = threading.Event()
        self._mail: tuple[Setpoint | Order, Vec3 | None] | None = _KEEP_ALIVE
        self._has_mail = threading.Event()
        self._least_delay = math.inf
        self._written: dict[str, float] = {}
        self._cf = cf = Crazyflie()
        cf.fully_connected.add_callback(lambda _: self._connected.set())
        cf.connection_failed.add_callback(self._on_error)
        cf.connection_lost.add_callback(self._on_error)
        self._sender = threading.Thread(target=self._send_forever, daemon=True)
        threading.Thread(target=cf.open_link, args=(drone.uri,), daemon=True).start()

    def _on_error(self, uri: str, message: str) -> None:
        self.error = " ".join(message.split("Traceback")[0].split())

    def finish_connecting(self, deadline: float) -> None:
        """Wait for the connection, and start the telemetry and the sender."""
        drone, cf = self.drone, self._cf
        while not self._connected.wait(0.02):
            if self.error or time.monotonic() > deadline:
                raise PreflightError(
                    f"{drone.name} does not answer at {drone.uri} ({self.error or 'timed out'}). "
                    "Check that it is on, its address, and the radio."
                )
        # If a link fails inside a send while cflib's ping thread runs, the two deadlock.
        cf.link_statistics.stop()
        cf.param.add_update_callback(
            cb=lambda name, value: self._written.update({name: float(value)})
        )
        self._subscribe([*_STATE, "supervisor.info"], 40, self._on_state)
        self._subscribe([*_VARIANCES, "pm.vbat"], 100, self._on_health)
        self._sender.start()

    def _subscribe(self, variables: list[str], milliseconds: int, callback: Any) -> None:
        block = LogConfig(variables[0], milliseconds)
        for variable in variables:
            block.add_variable(variable)
        try:
            self._cf.log.add_config(block)
        except (KeyError, AttributeError) as error:
            raise PreflightError(f"{self.drone.name}: {error}. Update its firmware.") from None
        block.data_received_cb.add_callback(callback)
        block.start()

    def _on_state(self, milliseconds: int, data: dict[str, Any], _: Any) -> None:
        now, (x, y, z, vx, vy, vz) = time.monotonic(), (data[name] for name in _STATE)
        # The two clocks differ by a constant, so the quickest packet so far marks zero latency.
        # That mark creeps up by 0.1%, which is more than the clocks drift.
        delay = now - milliseconds / 1000
        self._least_delay = min(self._least_delay + 4e-5, delay)
        self.telemetry = replace(
            self.telemetry,
            time=now,
            latency=delay - self._least_delay,
            position=(x, y, z),
            velocity=(vx, vy, vz),
            flags=data["supervisor.info"],
        )

    def _on_health(self, milliseconds: int, data: dict[str, Any], _: Any) -> None:
        variance = sum(data[name] for name in _VARIANCES) / 3
        self.telemetry = replace(self.telemetry, variance=variance, voltage=data["pm.vbat"])

    def set_parameters(self, values: dict[str, float], deadline: float) -> None:
        """Write firmware parameters, and wait until the drone has confirmed each."""
        for name, value in values.items():
            self._written.pop(name, None)
            try:
                self._cf.param.set_value(name, value)
            except Exception as error:  # cflib raises several kinds, some of them bare
                raise PreflightError(f"{self.drone.name}: cannot set {name} ({error}).") from None
            while not math.isclose(self._written.get(name, math.nan), value, rel_tol=1e-5):
                if time.monotonic() > deadline:
                    raise PreflightError(f"{self.drone.name} did not confirm {name} = {value:g}.")
                time.sleep(0.005)

    def post(self, command: Setpoint | Order, position: Vec3 | None) -> None:
        """Hand the sender a command, and a measured position to forward."""
        self._mail = command, position
        self._has_mail.set()

    def _send_forever(self) -> None:
        while True:
            # Until the pilot streams, keep in touch: after a second of silence, logging stops.
            self._has_mail.wait(0.2 if self._mail is _KEEP_ALIVE else None)
            self._has_mail.clear()
            if (mail := self._mail) is None:
                return
            try:
                self._send(*mail)
            except Exception as error:  # the supervisor lands the team for it
                self.error = repr(error)

    def _send(self, command: Setpoint | Order, position: Vec3 | None) -> None:
        cf = self._cf
        if command is Order.EMERGENCY_STOP:
            cf.supervisor.send_emergency_stop()
        if command is Order.ARM:
            cf.supervisor.send_arming_request(True)
        if isinstance(command, Order):
            cf.commander.send_stop_setpoint()
        else:
            cf.commander.send_full_state_setpoint(*command, _LEVEL, 0.0, 0.0, 0.0)
        if position is not None:
            cf.extpos.send_extpos(*position)

    def close(self) -> None:
        """Close the link. This cuts the motors, and takes a second or two."""
        self._mail = None
        self._has_mail.set()
        if self._sender.is_alive():
            self._sender.join(0.5)
            self._cf.commander.send_notify_setpoint_stop()
        self._cf.close_link()
