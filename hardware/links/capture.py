"""Poses from motion capture."""

import contextlib
import json
import math
import socket
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

from mrope_env.hardware.errors import PreflightError
from mrope_env.hardware.fleet import Capture

Frame = dict[str, list[float]]  # x, y, z, then the quaternion x, y, z, w of each body in view


class Pose(NamedTuple):
    """A rigid body's last good pose, in SI units."""

    time: float  # of arrival, on the host's monotonic clock
    position: tuple[float, float, float]
    yaw: float
    tilt: float  # of its z axis from the vertical


def _vendor_frames(settings: Capture) -> Callable[[], Frame]:
    import motioncapture

    system = motioncapture.connect(
        settings.kind, {"hostname": settings.hostname, **settings.options}
    )

    def next_frame() -> Frame:
        system.waitForNextFrame()
        return {
            name: [*body.position.tolist(), *(getattr(body.rotation, axis) for axis in "xyzw")]
            for name, body in system.rigidBodies.items()
        }

    return next_frame


def _emulated_frames(settings: Capture) -> Callable[[], Frame]:
    host, _, port = settings.hostname.partition(":")
    channel = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    channel.connect((host, int(port)))
    channel.settimeout(0.5)
    channel.send(b"subscribe")

    def next_frame() -> Frame:
        with contextlib.suppress(TimeoutError):
            return json.loads(channel.recv(65536))
        return {}

    return next_frame


class PoseStream:
    """Keeps the newest pose of every body. One that is hidden or not finite just grows old.

    Attributes:
        poses: By name.
        error: Why the stream stopped, if it has.
    """

    def __init__(self, settings: Capture) -> None:
        self.poses: dict[str, Pose] = {}
        self.error: str | None = None
        connect = _emulated_frames if settings.kind == "emulated" else _vendor_frames
        try:
            next_frame = connect(settings)
        except (RuntimeError, OSError, ValueError) as error:
            raise PreflightError(
                f"Cannot reach the {settings.kind} system at {settings.hostname}: {error}."
            ) from None
        self._open = True
        self._listener = threading.Thread(target=self._listen, args=(next_frame,), daemon=True)
        self._listener.start()

    def close(self) -> None:
        """Stop listening. A vendor's library may never return from its wait, so this gives up."""
        self._open = False
        self._listener.join(1.0)

    def _listen(self, next_frame: Callable[[], Frame]) -> None:
        try:
            while self._open:
                for name, values in next_frame().items():
                    if all(map(math.isfinite, values)):
                        self.poses[name] = _pose(values)
        except Exception as error:  # the poses go stale, and the supervisor quotes this
            self.error = repr(error)


def _pose(values: list[float]) -> Pose:
    px, py, pz, x, y, z, w = values
    yaw = math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))
    tilt = math.acos(min(max(1 - 2 * (x * x + y * y), -1.0), 1.0))
    return Pose(time.monotonic(), (px, py, pz), yaw, tilt)
