"""Driving a TurtleBot 3 through rosbridge."""

import math
import time
from abc import ABC, abstractmethod

from mrope_env.filters.core.jit import Floats
from mrope_env.hardware.errors import PreflightError
from mrope_env.hardware.fleet import Target
from mrope_env.hardware.links.capture import Pose

_SPEED_GAIN = 1.5  # (1/s) on the distance behind the plan
_TURN_GAIN = 4.0  # (1/s)
_LOOK_AHEAD = 0.12  # (m)


class Robot(ABC):
    """A unicycle that follows a moving point. It keeps its last command, so stop it explicitly."""

    def __init__(self, settings: Target) -> None:
        self._settings = settings

    @property
    def connected(self) -> bool:
        """Whether commands reach it."""
        return True

    @abstractmethod
    def drive(self, speed: float, turn_rate: float) -> None:
        """Send a velocity (m/s, rad/s)."""

    def follow(self, pose: Pose, plan: Floats, moving: bool) -> None:
        """Steer for ``plan`` (2, 2), a position and a velocity. If not ``moving``, only turn."""
        settings, (x, y, vx, vy) = self._settings, plan.ravel().tolist()
        speed = math.hypot(vx, vy)
        if speed == 0.0:
            self.drive(0.0, 0.0)
            return
        dx, dy = x - pose.position[0], y - pose.position[1]
        behind = (dx * vx + dy * vy) / speed
        reach = (_LOOK_AHEAD + max(-behind, 0.0)) / speed
        turn = math.remainder(math.atan2(dy + reach * vy, dx + reach * vx) - pose.yaw, math.tau)
        forward = (speed + _SPEED_GAIN * behind) * max(math.cos(turn), 0.0) if moving else 0.0
        self.drive(
            min(max(forward, 0.0), settings.max_speed),
            min(max(_TURN_GAIN * turn, -settings.max_turn_rate), settings.max_turn_rate),
        )

    def close(self) -> None:
        """Stop the robot."""
        self.drive(0.0, 0.0)


class TurtleBot(Robot):
    """A real TurtleBot 3, reached through rosbridge."""

    def __init__(self, settings: Target, timeout: float) -> None:
        import roslibpy

        super().__init__(settings)
        self._ros = roslibpy.Ros(settings.rosbridge_host, settings.rosbridge_port)
        try:
            self._ros.run(timeout)
        except roslibpy.core.RosTimeoutError:
            raise PreflightError(
                f"{settings.body}: no rosbridge answers at {settings.rosbridge_host}:"
                f"{settings.rosbridge_port}. Start rosbridge_server on the robot."
            ) from None
        kind = "geometry_msgs/msg/Twist" + ("Stamped" if settings.stamped else "")
        self._topic = roslibpy.Topic(self._ros, settings.topic, kind)
        self.drive(0.0, 0.0)

    @property
    def connected(self) -> bool:
        """Whether commands reach the bridge."""
        return bool(self._ros.is_connected)

    def drive(self, speed: float, turn_rate: float) -> None:
        """Send a velocity (m/s, rad/s). While the bridge is down it is dropped, and not queued."""
        if not self.connected:
            return
        message: dict = {
            "linear": {"x": speed, "y": 0.0, "z": 0.0},
            "angular": {"x": 0.0, "y": 0.0, "z": turn_rate},
        }
        if self._settings.stamped:
            seconds, nanoseconds = divmod(time.time_ns(), 10**9)
            header = {"stamp": {"sec": seconds, "nanosec": nanoseconds}, "frame_id": "base_link"}
            message = {"header": header, "twist": message}
        self._ros.call_later(0, lambda: self._topic.publish(message))

    def close(self) -> None:
        """Stop the robot, and disconnect."""
        for _ in range(3):
            self.drive(0.0, 0.0)
            time.sleep(0.05)
        self._ros.close(timeout=1.0)
