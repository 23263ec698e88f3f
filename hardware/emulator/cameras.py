"""Emulated motion capture, and what goes wrong with it."""

import math
from collections import defaultdict, deque
from collections.abc import Mapping

import numpy as np

from mrope_env.hardware.links.capture import Frame

_NOISE = 0.0005  # (m)
Faults = Mapping[str, float]


def sensed(position: list[float], faults: Faults, rng: np.random.Generator) -> list[float] | None:
    """Return the position that cameras or a deck measure, unless they see nothing."""
    x, y, z = rng.normal(0.0, _NOISE, 3).tolist()
    x, y, z = x + position[0], y + position[1] + faults.get("pose_glitch", 0.0), z + position[2]
    if "pose_dropout" in faults:
        return None
    if "nan_pose" in faults:
        return [math.nan] * 3
    return [x, z, -y] if "swapped_axes" in faults else [x, y, z]


class Cameras:
    """Turns true poses into frames."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._last: Frame = {}
        self._on_the_way: dict[str, deque[tuple[float, list[float]]]] = defaultdict(deque)

    def _pose(self, name: str, true: list[float], faults: Faults) -> list[float] | None:
        if "frozen_pose" in faults and name in self._last:
            jitter = self._rng.normal(0.0, faults["frozen_pose"], 3).tolist()
            return [a + b for a, b in zip(self._last[name], [*jitter, 0, 0, 0, 0], strict=True)]
        if (position := sensed(true[:3], faults, self._rng)) is None:
            return None
        self._last[name] = position + (
            [1.0, 0.0, 0.0, 0.0] if "flipped_body" in faults else true[3:]
        )
        return self._last[name]

    def frame(self, now: float, truth: Frame, faults: Mapping[str, Faults]) -> Frame:
        """Return the frame that is delivered now, given each body's pose and faults."""
        frame, names = {}, list(truth)
        for name, true in truth.items():
            queue = self._on_the_way[name]
            if (pose := self._pose(name, true, faults[name])) is not None:
                queue.append((now + faults[name].get("slow_capture", 0.0) - 1e-6, pose))
            while queue and queue[0][0] <= now:
                frame[name] = queue.popleft()[1]
        for k, name in enumerate(names):
            if "swapped_bodies" in faults[name]:  # with the next body
                other = names[(k + 1) % len(names)]
                return {{name: other, other: name}.get(n, n): pose for n, pose in frame.items()}
        return frame
