"""Poses from motion capture."""

import contextlib
import json
import math
import socket
import threading
from collections.abc import Callable
from typing import NamedTuple

from mrope_env.hardware.clock import Clock
from mrope_env.hardware.errors import PreflightError
from mrope_env.hardware.fleet import Capture

Frame = dict[str, list[float]]  # x, y, z, then the quaternion x, y, z, w of each body in view


class Pose(NamedTuple):
    """A rigid body's pose, in SI units."""

    time: float  # of arrival, on the pilot's clock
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


class Poses:
    """Keeps the newest pose of every body. A hidden body keeps its last pose, which grows old.

    A pose that is not finite counts as hidden.

    Attributes:
        poses: The poses, by the body's name.
        error: Why the stream stopped, if it has.
    """

    def __init__(self, clock: Clock) -> None:
        self.poses: dict[str, Pose] = {}
        self.error: str | None = None
        self._clock = clock

    def take(self, frame: Frame) -> None:
        """Note a frame that has just arrived."""
        now = self._clock.time()
        found = {n: _pose(now, row) for n, row in frame.items() if math.isfinite(sum(row))}
        self.poses = self.poses | found  # at once, so that a reader never sees half a frame

    def flush(self) -> None:
        """Mark the end of a tick, after each drone has been sent its position."""

    def notes(self) -> list[str]:
        """Return what the user should know of this source."""
        return []

    def close(self) -> None:
        """Stop listening."""


class PoseStream(Poses):
    """Listens to a capture system, in a thread of its own."""

    def __init__(self, settings: Capture) -> None:
        super().__init__(Clock())
        connect = _emulated_frames if settings.kind == "emulated" else _vendor_frames
        try:
            next_frame = connect(settings)
        except (RuntimeError, OSError, ValueError) as error:
            raise PreflightError(_explain(settings, error)) from None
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
                self.take(next_frame())
        except Exception as error:  # the poses go stale, and the supervisor quotes this
            self.error = repr(error)


def _explain(settings: Capture, error: Exception) -> str:
    if "unknown motion capture type" not in str(error).lower():
        return f"Cannot reach the {settings.kind} system at {settings.hostname}: {error}."
    return (
        f"The installed motioncapture package was built without {settings.kind}. Its wheel has "
        "vicon, optitrack, qualisys and vrpn. Stream in one of those, build the package from "
        "source, or fly with link = 'crazyswarm2'."
    )


def _pose(time: float, values: list[float]) -> Pose:
    px, py, pz, x, y, z, w = values
    yaw = math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))
    tilt = math.acos(min(max(1 - 2 * (x * x + y * y), -1.0), 1.0))
    return Pose(time, (px, py, pz), yaw, tilt)
