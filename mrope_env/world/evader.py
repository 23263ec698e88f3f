"""A target that tries to shake off the team.

Every second or so it weighs a fan of straight dashes, and standing still. Each scores, at its end,

    w_d (distance from where the team's centroid is heading) + w_c (share of drones that a trunk
    hides it from) + w_s (1 if it passes a gap too tight for a drone) - (how far out of the forest)

plus a random whim. The first term makes it double back on a team in full flight, and the second
stop behind a trunk. When no drone has it in view, it lies low.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.jit import Floats, inner, kernel
from mrope_env.filters.core.vectors import Vec, add, along, at, norm, put, scale, sub
from mrope_env.filters.core.view import View, is_clear, look, sees
from mrope_env.world.ground import (
    Gait,
    Seeds,
    Surroundings,
    heading_of,
    outside,
    stride,
    uniform,
)
from mrope_env.world.mission import TARGET_RADIUS, Mission

_ACCELERATION = 2.0  # (m/s^2)
_DASH = 1.2  # (m) how far ahead a dash is judged
_LEAD = 1.0  # (s) how far ahead the team's centroid is forecast
_HEADINGS = 24
_RESOLVE = (0.6, 1.6)  # (s) for how long it keeps to a choice
_DISTANCE, _COVER, _SQUEEZE, _WHIM = 1.0, 1.5, 0.5, 0.8  # the weights
_PAUSE = 0.12  # the chance that it stops, whatever the scores


class Minds(NamedTuple):
    """The target of each of W worlds."""

    paths: Floats  # (W, 1, L, 2) where it is, and where its velocity would take it (m)
    motion: Floats  # (W, 2, 2) its velocity, and the one that it wants (m/s)
    resolve: Floats  # (W,) time until it chooses again (s)
    bounds: Floats  # (W, 4) of the forest: x_min, x_max, y_min, y_max (m)
    speeds: Floats  # (W,) (m/s)
    seeds: Seeds  # (W,)


class Foes(NamedTuple):
    """What the target knows of the drones' abilities."""

    view_range: float  # (m)
    obstacle_gap: float  # (m)


@inner
def _hidden(point: Vec, view: View, trace: Floats, view_range: float) -> float:
    """Return the share of the drones (N, S + 1, 2) that cannot see a point."""
    there, count = View(point, view.reach, view.trees, view.polygons, view.world, view.band), 0
    for drone in range(len(trace)):
        count += not sees(there, at(trace[drone], trace.shape[1] - 1), view_range)
    return count / len(trace)


@inner
def _team_ahead(trace: Floats, dt: float) -> Vec:
    """Return where the centroid of the drones (N, S + 1, 2) will be if they fly on."""
    total = (0.0, 0.0)
    for drone in range(len(trace)):
        now = at(trace[drone], trace.shape[1] - 1)
        total = add(total, along(now, _LEAD / dt, sub(now, at(trace[drone], 0))))
    return scale(1.0 / len(trace), total)


@inner
def _choose(view: View, trace: Floats, minds: Minds, gait: Gait, foes: Foes) -> Vec:
    """Return the heading with the best score, which is zero for standing still."""
    world, box, team = view.world, minds.bounds[view.world], _team_ahead(trace, gait.dt)
    bounds, best, most = (box[0], box[1], box[2], box[3]), (0.0, 0.0), -math.inf
    if _hidden(view.eye, view, trace, foes.view_range) == 1.0 and norm(sub(team, view.eye)) > 2.0:
        return best
    if uniform(minds.seeds, world) < _PAUSE:
        return best
    first = 2.0 * math.pi * uniform(minds.seeds, world)
    for k in range(_HEADINGS + 1):
        heading = heading_of(first + 2.0 * math.pi * k / _HEADINGS) if k else (0.0, 0.0)
        end = along(view.eye, _DASH, heading)
        if k and not (is_clear(view, end, gait.radius) and outside(end, gait.walls) < -gait.radius):
            continue
        score = _DISTANCE * norm(sub(end, team)) + _WHIM * uniform(minds.seeds, world)
        score += _COVER * _hidden(end, view, trace, foes.view_range)
        score += _SQUEEZE * (not is_clear(view, end, foes.obstacle_gap))
        score -= 2.0 * max(outside(end, bounds) + 1.0, 0.0)
        if score > most:
            best, most = heading, score
    return best


@kernel
def _flee(minds: Minds, around: Surroundings, gait: Gait, foes: Foes) -> None:
    """Move each target by one step. It chooses anew when its resolve ends, or its way does."""
    for world in range(len(minds.paths)):
        path, motion = minds.paths[world, 0], minds.motion[world]
        view = look(around.grid, world, at(path, 0), _DASH + foes.view_range, around.near)
        minds.resolve[world] -= gait.dt
        barred = not is_clear(view, along(view.eye, 0.4, at(motion, 1)), 0.5 * gait.radius)
        if minds.resolve[world] <= 0.0 or barred:
            heading = _choose(view, around.trace[world], minds, gait, foes)
            put(motion, 1, scale(minds.speeds[world], heading))
            share = uniform(minds.seeds, world)
            minds.resolve[world] = _RESOLVE[0] + share * (_RESOLVE[1] - _RESOLVE[0])
        velocity = stride(view, at(motion, 0), at(motion, 1), gait)
        put(motion, 0, velocity)
        for k in range(len(path)):
            put(path, k, along(view.eye, (k + 1) * gait.dt, velocity))


class EvasiveTarget:
    """Moves the evasive target of every world.

    Attributes:
        paths: (W, 1, L, 2) its position now, and at each step ahead if it went straight on (m).
    """

    def __init__(self, config: Config, n_worlds: int, length: int) -> None:
        self.paths = np.zeros((n_worlds, 1, length, 2))
        self._minds = Minds(
            paths=self.paths,
            motion=np.zeros((n_worlds, 2, 2)),
            resolve=np.zeros(n_worlds),
            bounds=np.zeros((n_worlds, 4)),
            speeds=np.zeros(n_worlds),
            seeds=np.zeros(n_worlds, dtype=np.uint64),
        )
        self._gait = Gait(config.dt, TARGET_RADIUS, _ACCELERATION, config.limits().walls)
        self._foes = Foes(config.view_range, config.obstacle_gap)

    def reset(self, world: int, mission: Mission) -> None:
        """Stand a world's target at the mission's start."""
        minds = self._minds
        self.paths[world], minds.motion[world], minds.resolve[world] = mission.knots[0], 0.0, 0.0
        minds.bounds[world], minds.speeds[world] = mission.bounds, mission.target_speed
        minds.seeds[world] = mission.noise_seed

    def advance(self, around: Surroundings) -> None:
        """Move every target on by one step."""
        _flee(self._minds, around, self._gait, self._foes)

    def memory(self) -> dict[str, Any]:
        """Return what changes in an episode."""
        return self._minds._asdict()
