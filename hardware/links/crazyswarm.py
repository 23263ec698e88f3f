"""The link to the drones through a running Crazyswarm2 server, over the lab's own ROS 2."""

import math
import os
import threading
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

from mrope_env.hardware.clock import Clock
from mrope_env.hardware.errors import PreflightError
from mrope_env.hardware.fleet import Drone, Fleet
from mrope_env.hardware.links.capture import Poses
from mrope_env.hardware.links.link import BLOCKS, Block, Link, Order, Setpoint, Vec3
from mrope_env.hardware.margin import MODELLED

CHECKED_POSES = "/mrope/poses"
_SERVER = "/crazyflie_server"
_SERVER_SILENCE = 0.6  # (s) without an answer, after which it counts as dead
_REPEAT = 0.2  # (s) between two calls of one service
_WHOLE = ("stabilizer.controller", "stabilizer.estimator", "kalman.resetEstimation")
_FORGOTTEN = "the drone has forgotten the server's logs, as after an outage. Restart the server"
_INTEGER, _DOUBLE = 2, 3  # ROS's types of parameters


def logging_lines() -> str:
    """Return what crazyflies.yaml must hold, under ``all``."""
    lines = ["all:", "  firmware_logging:", "    enabled: true", "    default_topics:"]
    lines += ["      status:", "        frequency: 5", "    custom_topics:"]
    for name, frequency, variables in BLOCKS:
        lines += [f"      {name}:", f"        frequency: {frequency}"]
        lines.append(f"        vars: [{', '.join(variables)}]")
    return "\n".join(lines)


def _import_ros() -> SimpleNamespace:
    """Return rclpy, and the messages and services that are needed."""
    try:
        import rclpy
        import rclpy.executors
        import rclpy.qos
        from crazyflie_interfaces import msg, srv
        from motion_capture_tracking_interfaces import msg as capture
        from rcl_interfaces import msg as values
        from rcl_interfaces import srv as parameters
        from std_srvs.srv import Empty
    except ImportError as error:
        raise PreflightError(
            f"link = 'crazyswarm2' needs ROS 2 and Crazyswarm2, which do not import ({error}). "
            "Source your workspace's setup.bash, and install mrope-env for the Python that it uses."
        ) from None
    modules = {"msg": msg, "srv": srv, "capture": capture, "values": values}
    return SimpleNamespace(rclpy=rclpy, parameters=parameters, Empty=Empty, **modules)


class Server(Poses):
    """Our ROS 2 node. It listens to ``/poses``, and watches that the server keeps answering.

    Attributes:
        round_trip: How long the last answered call took (s).
        answered: When that answer came.
    """

    def __init__(self, fleet: Fleet, clock: Clock) -> None:
        super().__init__(clock)
        self.ros = ros = _import_ros()
        # Unless the lab has chosen otherwise, look for the server on this computer alone.
        os.environ.setdefault("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
        ros.rclpy.init(args=[], signal_handler_options=ros.rclpy.SignalHandlerOptions.NO)
        self.node = node = ros.rclpy.create_node("mrope_pilot", start_parameter_services=False)
        self.round_trip, self.answered = 0.0, clock.time()
        self._captured = fleet.positioning == "capture"
        self._believed: dict[str, Vec3] = {}
        self.getting = node.create_client(ros.parameters.GetParameters, f"{_SERVER}/get_parameters")
        self.setting = node.create_client(ros.parameters.SetParameters, f"{_SERVER}/set_parameters")
        newest = ros.rclpy.qos.QoSProfile(
            depth=1, reliability=ros.rclpy.qos.ReliabilityPolicy.BEST_EFFORT
        )
        node.create_subscription(ros.capture.NamedPoseArray, "/poses", self._on_poses, newest)
        newest.deadline = ros.rclpy.duration.Duration(seconds=0.01)  # which the server demands
        self._checked = node.create_publisher(ros.capture.NamedPoseArray, CHECKED_POSES, newest)
        last = node.create_client(ros.Empty, "/all/emergency")  # the server's last service to start
        if not last.wait_for_service(fleet.connect_timeout):
            raise PreflightError(
                f"No Crazyswarm2 server has come up within {fleet.connect_timeout:g} s. Start it, "
                "as with 'ros2 launch crazyflie launch.py', and see that it reaches every drone. "
                "If it runs on another computer, set ROS_AUTOMATIC_DISCOVERY_RANGE=SUBNET."
            )
        node.create_timer(0.1, self._ping)
        self._executor = ros.rclpy.executors.SingleThreadedExecutor()
        self._executor.add_node(node)
        threading.Thread(target=self._spin, daemon=True).start()

    def _spin(self) -> None:
        try:
            self._executor.spin()
        except Exception as error:  # all goes stale, and the supervisor quotes this
            self.error = repr(error)

    def call(self, client: Any, request: Any, then: Callable[[Any], None] | None = None) -> None:
        """Call a service without waiting, and pass any answer on."""
        future = client.call_async(request)
        if then is not None:
            future.add_done_callback(lambda done: then(done.result()))

    def _ping(self) -> None:
        def note(sent: float, _: Any) -> None:
            self.answered = self._clock.time()
            self.round_trip = self.answered - sent

        request = self.ros.parameters.GetParameters.Request()
        self.call(self.getting, request, partial(note, self._clock.time()))

    def _on_poses(self, message: Any) -> None:
        frame = {}
        for body in message.poses:
            p, q = body.pose.position, body.pose.orientation
            turn = [0.0, 0.0, 0.0, 1.0] if math.isnan(q.x) else [q.x, q.y, q.z, q.w]  # one marker
            frame[body.name] = [p.x, p.y, p.z, *turn]
        self.take(frame)

    def forward(self, name: str, position: Vec3) -> None:
        """Add a position to the next ``flush``."""
        self._believed[name] = position

    def flush(self) -> None:
        """Publish the believed poses. They have no orientation, so the server sends positions."""
        message = self.ros.capture.NamedPoseArray()
        for name, position in self._believed.items():
            body = self.ros.capture.NamedPose(name=name)
            body.pose.position.x, body.pose.position.y, body.pose.position.z = position
            body.pose.orientation.x = math.nan
            message.poses.append(body)
        if self._believed:
            self._checked.publish(message)
        self._believed = {}

    def notes(self) -> list[str]:
        """Say if the server sends the drones poses that we have not checked."""
        if not self._captured or self._checked.get_subscription_count():
            return []
        return [
            "The server sends every pose to the drones, so a false one cannot be held back. Remap "
            f"its topic /poses to {CHECKED_POSES}"
        ]


class ServerLink(Link):
    """One drone's topics and services."""

    renewal = 1.5  # (s) longer than on other links, since each request makes a new topic

    def __init__(self, drone: Drone, clock: Clock, server: Server) -> None:
        super().__init__(drone, clock)
        ros, node, name = server.ros, server.node, drone.name
        self._server, self._began = server, clock.time()
        self._radio, self._radio_time = math.nan, -math.inf  # the server's round trip to the drone
        self._setpoints = node.create_publisher(ros.msg.FullState, f"/{name}/cmd_full_state", 1)
        self._arm = node.create_client(ros.srv.Arm, f"/{name}/arm")
        self._stop = node.create_client(ros.Empty, f"/{name}/emergency")
        self._release = node.create_client(
            ros.srv.NotifySetpointsStop, f"/{name}/notify_setpoints_stop"
        )
        self._add_logging = node.create_client(ros.srv.AddLogging, f"/{name}/add_logging")
        node.create_subscription(ros.msg.Status, f"/{name}/status", self._on_status, 1)
        self._topics = dict.fromkeys(BLOCKS, "")
        for block in BLOCKS:
            self._listen(block, block.name)
        self._stored: dict[str, Any] | None = None
        self._last_order: tuple[Order | None, float] = None, 0.0

    def _listen(self, block: Block, topic: str) -> None:
        def take(message: Any) -> None:
            if topic == self._topics[block] and len(message.values) == len(block.variables):
                self._take_report(block, message.timestamp, message.values)

        self._topics[block], kind = topic, self._server.ros.msg.LogDataGeneric
        self._server.node.create_subscription(kind, f"/{self.drone.name}/{topic}", take, 10)

    def _on_status(self, message: Any) -> None:
        self._radio, self._radio_time = 1e-3 * message.latency_unicast, self._clock.time()

    def _fetch_parameters(self) -> None:
        """Ask for the parameters one by one, since one unknown name empties the whole answer."""
        found: dict[str, Any] = {}
        self._stored = found

        def keep(name: str, answer: Any) -> None:
            found.update(zip([name], answer.values, strict=False))

        for name in {*MODELLED, *self.drone.parameters}:
            request = self._server.ros.parameters.GetParameters.Request(names=[self._path(name)])
            self._server.call(self._server.getting, request, partial(keep, name))

    def _path(self, parameter: str) -> str:
        return f"{self.drone.name}.params.{parameter}"

    def try_to_finish(self, patience: float) -> bool:
        """Wait until the server has this drone, and each of its log topics has spoken."""
        name, known = self.drone.name, self._arm.service_is_ready()
        missing = [f"/{name}/{block.name}" for block in BLOCKS if self._heard[block] == -math.inf]
        missing += [f"/{name}/status"] * math.isnan(self._radio)
        if known and self._stored is None and self._server.getting.service_is_ready():
            self._fetch_parameters()
        elif self._stored is not None and not missing:
            self.done = 1.0
        elif self._clock.time() > self._began + patience:
            if not known:
                raise PreflightError(f"The Crazyswarm2 server has no {name}. Enable it there.")
            if all(map(self._server.node.count_publishers, missing)):
                raise PreflightError(f"Nothing arrives on {', '.join(missing)}: {_FORGOTTEN}.")
            raise PreflightError(
                f"Nothing arrives on {', '.join(missing)}. Put these lines in crazyflies.yaml, and "
                f"restart the server:\n{logging_lines()}"
            )
        return self.done == 1.0

    def stored(self, name: str, default: bool = False) -> float | None:
        """Return a parameter's value, if the server has read it. It does not tell defaults."""
        value = (self._stored or {}).get(name)
        return value.double_value if value and value.type == _DOUBLE and not default else None

    def _write(self, name: str, value: float) -> None:
        ros, known = self._server.ros, (self._stored or {}).get(name)
        if name in _WHOLE or (known and known.type == _INTEGER):
            typed = ros.values.ParameterValue(type=_INTEGER, integer_value=int(value))
        else:
            typed = ros.values.ParameterValue(type=_DOUBLE, double_value=float(value))

        def confirm(answer: Any) -> None:
            if answer.results[0].successful:
                self._take_parameter(name, value)

        parameter = ros.values.Parameter(name=self._path(name), value=typed)
        request = ros.parameters.SetParameters.Request(parameters=[parameter])
        self._server.call(self._server.setting, request, confirm)

    def _ping(self, now: float) -> None:
        """Add the server's own round trip to the drone to ours to the server."""
        server = self._server
        if now - server.answered > _SERVER_SILENCE:
            self.error = server.error or "the Crazyswarm2 server has stopped answering"
            return
        self.error = _FORGOTTEN if self.telemetry.arrival > self._radio_time + 2.0 else None
        self._take_echo(server.round_trip + self._radio)

    def _subscribe(self, block: Block) -> None:
        """Ask for a log block again. Only the Python server can do that, under a new topic."""
        silence = self._clock.time() - self._heard[block]
        if silence > 1.0 and self._add_logging.service_is_ready():
            topic = f"{block.name}_{round(1000.0 * self._clock.time())}"
            self._listen(block, topic)
            fields = {"topic_name": topic, "frequency": block.frequency, "vars": [*block.variables]}
            self._server.call(self._add_logging, self._server.ros.srv.AddLogging.Request(**fields))

    def _order(self, order: Order) -> None:
        """Send an order. The server has no stop setpoint, so ``IDLE`` releases the drone.

        A drone that is released falls back on its idle commander, which stops the motors.
        """
        ros, now, (last, when) = self._server.ros, self._clock.time(), self._last_order
        if order is last and now < when + _REPEAT * (1 + 4 * (order is Order.IDLE)):
            return
        self._last_order = order, now
        if order is Order.EMERGENCY_STOP:
            self._server.call(self._stop, ros.Empty.Request())
        elif order is Order.IDLE:
            self._server.call(self._release, ros.srv.NotifySetpointsStop.Request())
        else:
            self._server.call(self._arm, ros.srv.Arm.Request(arm=order is Order.ARM))

    def _command(self, command: Setpoint | Order, position: Vec3 | None) -> None:
        if position is not None:
            self._server.forward(self.drone.name, position)
        if isinstance(command, Order):
            self._order(command)
            return
        message, self._last_order = self._server.ros.msg.FullState(), (None, 0.0)
        parts = message.pose.position, message.twist.linear, message.acc
        for part, vector in zip(parts, command, strict=True):
            part.x, part.y, part.z = vector
        message.pose.orientation.w = 1.0
        self._setpoints.publish(message)

    def close(self) -> None:
        """Leave the drone to the server, with its motors stopped."""
        self._last_order = None, 0.0
        self._order(Order.IDLE)
        self._clock.sleep(0.1)  # for the call to go out
