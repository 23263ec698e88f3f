"""The emulated ground robot."""

import math
from typing import Any

import numpy as np

from mrope_env.filters.core.jit import Floats
from mrope_env.hardware.fleet import Target


class Robot:
    """A unicycle that keeps its last command, or a body that walks the path by itself."""

    def __init__(self, settings: Target, path: Floats, speed: float) -> None:
        self.position = path[0].copy()
        self.yaw = math.atan2(*(path[1] - path[0])[::-1])
        self.speed = self.turn_rate = 0.0
        self._settings, self._path, self._walking_speed = settings, path, speed
        self._lengths = np.r_[0.0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum()]
        self._walked = 0.0
        self._advertised: dict[str, str] = {}

    def receive(self, operation: dict[str, Any]) -> None:
        """Act on a rosbridge operation. As on a real robot, a wrong message type is ignored."""
        settings, topic = self._settings, operation.get("topic", "")
        if operation["op"] == "advertise":
            self._advertised[topic] = operation["type"]
        expected = "geometry_msgs/msg/Twist" + ("Stamped" if settings.stamped else "")
        if operation["op"] == "publish" and (topic, self._advertised.get(topic)) == (
            settings.topic,
            expected,
        ):
            twist = operation["msg"]["twist"] if settings.stamped else operation["msg"]
            self.drive(twist["linear"]["x"], twist["angular"]["z"])

    def drive(self, speed: float, turn_rate: float) -> None:
        """Take a velocity (m/s, rad/s)."""
        fastest, sharpest = self._settings.max_speed, self._settings.max_turn_rate
        self.speed = min(max(speed, -fastest), fastest)
        self.turn_rate = min(max(turn_rate, -sharpest), sharpest)

    def step(self, dt: float, team_is_up: bool) -> None:
        """Advance by ``dt`` seconds."""
        if self._settings.kind == "body":
            self._walked += dt * self._walking_speed * team_is_up
            self.position = np.array(
                [np.interp(self._walked, self._lengths, c) for c in self._path.T]
            )
        else:
            self.yaw += dt * self.turn_rate
            self.position += dt * self.speed * np.array([math.cos(self.yaw), math.sin(self.yaw)])
