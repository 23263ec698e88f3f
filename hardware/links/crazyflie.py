"""The link to one Crazyflie, through cflib. Nothing here blocks without a deadline."""

import enum
import logging
import math
import struct
import threading
import time
from dataclasses import replace
from queue import Empty, SimpleQueue
from typing import Any

from cflib.crazyflie.log import LogConfig
from cflib.crtp.crtpstack import CRTPPacket, CRTPPort

from mrope_env.hardware.errors import PreflightError
from mrope_env.hardware.fleet import Drone
from mrope_env.hardware.links.connecting import Handshake, new_client
from mrope_env.hardware.links.latency import LatencyMeter
from mrope_env.hardware.links.positioning import VarianceWatch
from mrope_env.hardware.status import Telemetry

Vec3 = tuple[float, float, float]
Setpoint = tuple[Vec3, Vec3, Vec3]  # position, velocity, acceleration

MELLINGER_ON_KALMAN = {"stabilizer.estimator": 2.0, "stabilizer.controller": 2.0}
_STATE = [f"stateEstimate.{name}" for name in ("x", "y", "z", "vx", "vy", "vz")]
_VARIANCES = [f"kalman.var{axis}" for axis in "XYZ"]  # of the position; varPX is of the velocity
_ECHO_PERIOD = 0.15  # (s)
_LEVEL = (0.0, 0.0, 0.0, 1.0)

logging.getLogger("cflib").addHandler(logging.NullHandler())  # we report its failures ourselves


class Order(enum.Enum):
    """What to tell a drone that gets no setpoint."""

    IDLE = enum.auto()
    ARM = enum.auto()
    DISARM = enum.auto()
    EMERGENCY_STOP = enum.auto()


_KEEP_ALIVE = (Order.IDLE, None)


class Link:
    """Sends from a thread of its own, since a radio can block for seconds. Only the newest goes.

    Attributes:
        telemetry: The newest report from the drone.
        error: What cflib last complained of, if anything.
        handshake: How far the connection has got.
    """

    def __init__(self, drone: Drone) -> None:
        self.drone = drone
        self.telemetry = Telemetry()
        self.error: str | None = None
        self._connected = threading.Event()
        self._mail: tuple[Setpoint | Order, Vec3 | None] | None = _KEEP_ALIVE
        self._has_mail = threading.Event()
        self._meter, self._variances, self._echo_due = LatencyMeter(), VarianceWatch(), 0.0
        self.handshake = Handshake()
        self._written: dict[str, float] = {}
        self._cf = cf = new_client()
        cf.packet_received.add_callback(self.handshake.take)
        # If a link fails inside a send while cflib's ping thread runs, the two deadlock.
        cf.connected.add_callback(lambda _: cf.link_statistics.stop())
        cf.fully_connected.add_callback(lambda _: self._connected.set())
        cf.connection_failed.add_callback(self._on_error)
        cf.connection_lost.add_callback(self._on_error)
        self._sender = threading.Thread(target=self._send_forever, daemon=True)
        threading.Thread(target=cf.open_link, args=(drone.uri,), daemon=True).start()

    def _on_error(self, uri: str, message: str) -> None:
        self.error = " ".join(message.split("Traceback")[0].split())

    def try_to_finish(self, patience: float) -> bool:
        """Start the telemetry and the sender once connected, and say whether that is done.

        A drone may be silent for ``patience`` (s). Fetching its tables may take any time.
        """
        drone, cf = self.drone, self._cf
        if self._sender.is_alive():
            return True
        if self.error or time.monotonic() > self.handshake.heard + patience:
            raise PreflightError(
                f"{drone.name} does not answer at {drone.uri} ({self.error or 'timed out'}). "
                "Check that it is on, its address, and the radio."
            )
        if not self._connected.is_set():
            return False
        cf.packet_received.remove_callback(self.handshake.take)
        cf.add_header_callback(self._on_echo, CRTPPort.LINKCTRL, 0)
        cf.param.add_update_callback(
            cb=lambda name, value: self._written.update({name: float(value)})
        )
        self._subscribe([*_STATE, "supervisor.info"], 40, self._on_state)
        self._subscribe([*_VARIANCES, "pm.vbat"], 100, self._on_health)
        self._sender.start()
        return True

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
        self._meter.report(milliseconds, now)
        self.telemetry = replace(
            self.telemetry,
            time=now,
            latency=self._meter.latency,
            position=(x, y, z),
            velocity=(vx, vy, vz),
            flags=data["supervisor.info"],
        )

    def _on_health(self, milliseconds: int, data: dict[str, Any], _: Any) -> None:
        watch, variance = self._variances, max(data[name] for name in _VARIANCES)
        watch.add(variance)
        estimate = {"variance": variance, "steady": watch.steady, "adrift": watch.lost}
        self.telemetry = replace(self.telemetry, voltage=data["pm.vbat"], **estimate)

    def _on_echo(self, packet: CRTPPacket) -> None:
        if len(packet.data) == 8:
            self._meter.echo(time.monotonic() - struct.unpack("<d", packet.data)[0])

    def _send_echo(self) -> None:
        if (now := time.monotonic()) >= self._echo_due:
            self._echo_due, packet = now + _ECHO_PERIOD, CRTPPacket()
            packet.set_header(CRTPPort.LINKCTRL, 0)
            packet.data = struct.pack("<d", now)
            self._cf.send_packet(packet)

    def default_of(self, name: str, deadline: float) -> float | None:
        """Return the value that a parameter was built with, if the firmware tells."""
        answers: SimpleQueue[float | None] = SimpleQueue()
        self._cf.param.get_default_value(name, lambda _, value: answers.put(value))
        try:
            return answers.get(timeout=max(deadline - time.monotonic(), 0.0))
        except Empty:
            return None

    def restart_estimator(self, yaw: float | None) -> None:
        """Restart the estimator, and tell it the heading (rad) if that is measured."""
        heading = {} if yaw is None else {"kalman.initialYaw": yaw}
        self.set_parameters(heading | {"kalman.resetEstimation": 1.0}, time.monotonic() + 5.0)
        time.sleep(0.1)
        self.set_parameters({"kalman.resetEstimation": 0.0}, time.monotonic() + 5.0)
        self._variances.restart()
        self.telemetry = replace(self.telemetry, steady=False)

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
        if command in (Order.ARM, Order.DISARM):
            cf.supervisor.send_arming_request(command is Order.ARM)
        if isinstance(command, Order):
            cf.commander.send_stop_setpoint()
        else:
            cf.commander.send_full_state_setpoint(*command, _LEVEL, 0.0, 0.0, 0.0)
        if position is not None:
            cf.extpos.send_extpos(*position)
        self._send_echo()

    def close(self) -> None:
        """Close the link. This cuts the motors, and takes a second or two."""
        self._mail = None
        self._has_mail.set()
        if self._sender.is_alive():
            self._sender.join(0.5)
            self._cf.commander.send_notify_setpoint_stop()
        self._cf.close_link()
