"""Deciding which poses to believe.

A pose must follow from the last one that was believed. After a gap, it must agree with the drone's
own estimate instead. Any other counts as missing, and is not sent to the drone.
"""

import math
from collections import deque
from collections.abc import Mapping

import numpy as np

from mrope_env.filters.core.jit import Floats
from mrope_env.hardware.fleet import Fleet
from mrope_env.hardware.links.capture import Pose
from mrope_env.hardware.links.link import Vec3
from mrope_env.hardware.status import Telemetry

FRESH = 0.15  # (s) for which a pose tells where its body is
POSE_LAND = 0.5  # (s) without a pose, after which a drone comes down
_NOISE, _JITTER = 0.05, 0.04  # (m) of a pose, and (s) of the time at which it arrives
_FASTEST, _HARDEST = 3.0, 10.0  # bounds on a smooth track's speed (m/s) and acceleration (m/s^2)
_AGREEMENT, _SKEW = 0.08, 0.15  # (m) between a pose and an estimate, and (s) between their times
# (m) Further disagreement that is allowed after missing poses. With _AGREEMENT, it makes about half
# the gap between two drones.
_MOST_DRIFT = 0.2
_SETTLED = 0.4  # (s) after which a jump is believed, unless the body is steered by it
_STILL, _LONGEST_STILL = 0.003, 1.5  # (m) and (s): a flying drone's pose is never so still
_UNSEEN_TRAVEL = 0.04  # (m) that a drone may believe it has flown, while its pose is still
_SINKING = 0.3  # (m/s) well under the speed of a blind descent
_MOVING = 0.1  # (m/s) a tracked body that is slower stands still, but for the capture's noise
_VELOCITY_WINDOW = 0.3  # (s) over which an obstacle's or a target's velocity is measured


def _ahead(position: Vec3, velocity: Vec3, seconds: float) -> Vec3:
    (x, y, z), (vx, vy, vz) = position, velocity
    return x + seconds * vx, y + seconds * vy, z + seconds * vz


def _from_estimate(position: Vec3, own: Telemetry, time: float) -> float:
    """Return how far (m) a position is from where a drone believes it is at a time."""
    return math.dist(position, _ahead(own.position, own.velocity, time - own.time))


def disagreement(pose: Pose, own: Telemetry) -> float:
    """Return how much further (m) a pose is from a drone's estimate than their timing explains."""
    return _from_estimate(pose.position, own, pose.time) - _SKEW * math.hypot(*own.velocity)


class Track:
    """The poses of one body.

    Attributes:
        pose: The last pose that was believed.
        doubt: Why the newest pose was not believed, such as "its pose jumped by 3.2 m", or "".
        alias: Another body's name, while motion capture reports this body under that name.
        driven: Whether the body is steered by its poses right now.
        aloft: Whether the body is a drone in the air.
        unproven: When its poses last resumed during a hover, in which late poses look right.
    """

    def __init__(self) -> None:
        self.pose: Pose | None = None
        self.doubt, self.alias, self.driven, self.aloft = "", "", False, False
        self.unproven = -math.inf
        self.recent: deque[Pose] = deque()
        self._velocity: Vec3 = (0.0, 0.0, 0.0)
        self._offered: Pose | None = None
        self._still: Pose | None = None  # the first of the poses that have hardly moved
        self._travel: Vec3 = (0.0, 0.0, 0.0)  # since then, by the drone's own estimate
        self._stall: tuple[Vec3, float] | None = None  # where the poses stopped, and for how long
        self._arrears = 0.0  # (m) by which they then trailed the drone
        self._stray_since = math.inf  # when the poses that are not believed began to run smoothly

    def follows(self, pose: Pose) -> bool:
        """Say whether the body could have reached a pose from its last believed, recent pose."""
        if self.pose is None or not 0.0 < (gap := pose.time - self.pose.time) <= FRESH:
            return False
        reach = _NOISE + _JITTER * math.hypot(*self._velocity) + 0.5 * _HARDEST * gap**2
        return math.dist(pose.position, _ahead(self.pose.position, self._velocity, gap)) <= reach

    def _is_frozen(self, pose: Pose, before: Pose, own: Telemetry | None) -> bool:
        if self._still is None or math.dist(pose.position, self._still.position) > _STILL:
            self._still, self._travel = pose, (0.0, 0.0, 0.0)
        elif not self.aloft:
            self._still, self._travel = self._still._replace(time=pose.time), (0.0, 0.0, 0.0)
        elif own is not None:
            self._travel = _ahead(self._travel, own.velocity, pose.time - before.time)
        stuck = pose.time - self._still.time > _LONGEST_STILL
        stuck |= math.hypot(*self._travel) > _UNSEEN_TRAVEL
        return self.driven and (stuck or pose.position == before.position)

    def _is_behind(self, pose: Pose, before: Pose, own: Telemetry | None) -> bool:
        """Say whether the poses went on from where they stalled, and have not caught up since.

        Such poses come out of a queue. They would drag the drone's estimate back along its path.
        """
        if self._stall is None or own is None or not self.driven:
            return False
        start, gap = self._stall
        apart = _from_estimate(pose.position, own, pose.time)
        if not self._arrears and apart > max(_UNSEEN_TRAVEL, 2.0 * math.dist(pose.position, start)):
            self._arrears = apart
        if self._arrears and apart > 0.5 * self._arrears:
            return True
        if self.aloft and gap > POSE_LAND:  # the drone is coming down, and so must its poses
            return before.position[2] - pose.position[2] < _SINKING * (pose.time - before.time)
        if self.aloft and _from_estimate(start, own, pose.time) < 2.0 * _UNSEEN_TRAVEL:
            self.unproven = pose.time
        return False

    def _returns(self, pose: Pose, last: Pose, own: Telemetry | None) -> bool:
        """Say whether to believe a pose that does not follow from the last."""
        gap, strayed = pose.time - last.time, pose.time - self._stray_since
        if not self.driven and strayed >= _SETTLED:
            return True
        if gap <= FRESH:
            return False
        if own is not None:
            drift = 0.0 if strayed > 0.0 else min(0.5 * gap**2, _MOST_DRIFT)
            return disagreement(pose, own) <= _AGREEMENT + drift
        reach = _NOISE + gap * (math.hypot(*self._velocity) + 0.5)
        return strayed <= 0.0 and math.dist(pose.position, last.position) <= reach

    def offer(self, pose: Pose, own: Telemetry | None = None) -> bool:
        """Judge the newest pose, against the drone's own estimate if that is fresh.

        Return True if the pose jumped, and so may belong to another body.
        """
        before, last = self._offered, self.pose
        if pose is before:
            return False
        self._offered = pose
        if last is None or before is None:
            self.believe(pose)
            return False
        if pose.time - before.time > FRESH and not self._arrears:
            self._stall = before.position, pose.time - before.time
        if self._is_frozen(pose, before, own):
            self.doubt = "its pose is frozen"
            return False
        if self._is_behind(pose, before, own):
            self.doubt = "its poses seem late"
            return False
        step, interval = math.dist(pose.position, before.position), pose.time - before.time
        smooth = step < _NOISE + _FASTEST * interval
        self._stray_since = min(self._stray_since, pose.time) if smooth else pose.time
        if self.follows(pose) or self._returns(pose, last, own):
            self.believe(pose)
            return False
        self.doubt = f"its pose jumped by {math.dist(pose.position, last.position):.2f} m"
        return True

    def believe(self, pose: Pose, alias: str = "") -> None:
        """Take a pose to be this body's."""
        if self.pose is not None and self.follows(pose):
            gap = pose.time - self.pose.time
            x, y, z = np.subtract(pose.position, _ahead(self.pose.position, self._velocity, gap))
            self._velocity = _ahead(self._velocity, (x, y, z), 1.0 / max(gap, 0.06))
        else:
            self.recent.clear()
        self.pose, self.doubt, self.alias, self._stray_since = pose, "", alias, math.inf
        self._stall, self._arrears = None, 0.0
        self.recent.append(pose)
        while pose.time - self.recent[0].time > _VELOCITY_WINDOW:
            self.recent.popleft()

    def age(self, now: float) -> float:
        """Return for how long (s) no pose has been believed."""
        return now - self.pose.time if self.pose else math.inf

    def motion(self) -> Floats | None:
        """Return the body's position and velocity (2, 2) in the plane, if it has been seen."""
        if not self.recent:
            return None
        old, new = self.recent[0], self.recent[-1]
        position = np.array(new.position[:2])
        return np.array([position, (position - old.position[:2]) / max(new.time - old.time, 0.05)])


class Tracks(dict[str, Track]):
    """Every body of a lab, by name: the drones, the obstacles and the target."""

    def __init__(self, fleet: Fleet) -> None:
        names = (*(drone.name for drone in fleet.drones), *fleet.obstacles, fleet.target.body)
        super().__init__({name: Track() for name in names if name is not None})
        self._fleet = fleet

    def take(self, poses: Mapping[str, Pose], estimates: Mapping[str, Telemetry]) -> None:
        """Judge the newest poses. A body whose own is missing may be under another's name."""
        jumped = [
            name
            for name, track in self.items()
            if name in poses and track.offer(poses[name], estimates.get(name))
        ]
        for name in jumped:
            pose = poses[name]
            owners = [track for track in self.values() if track.follows(pose)]
            if len(owners) == 1:
                owners[0].believe(pose, alias=name)

    def target(self) -> Floats | None:
        """Return a tracked target's position and velocity (2, 2)."""
        body = self._fleet.target.body
        return None if body is None else self[body].motion()

    def _obstacle_rows(self) -> Floats:
        motions = ((self[name].motion(), radius) for name, radius in self._fleet.obstacles.items())
        return np.reshape([(*m.ravel(), radius) for m, radius in motions if m is not None], (-1, 5))

    def movers(self) -> Floats:
        """Return the tracked obstacles that move (K, 5): x, y, vx, vy and radius."""
        rows = self._obstacle_rows()
        return rows[np.hypot(rows[:, 2], rows[:, 3]) > _MOVING]

    def obstacles(self) -> Floats:
        """Return the tracked obstacles (K, 3), each where it was last seen."""
        return self._obstacle_rows()[:, [0, 1, 4]]
