"""A target that tries to shake off the team.

About once a second, the target chooses between standing still and a fan of straight dashes. Each
choice is scored at the point where it ends, as

    w_d (distance from where the team's centroid is heading) + w_c (share of drones that a trunk
    hides it from) + w_s (1 if it passes a gap too tight for a drone) - (how far out of the forest)

plus a random term. The first term makes the target double back when the team is flying fast, and
the second makes it stop behind a trunk. It stands still if no drone sees it and the team is far.
"""

import math
from typing import NamedTuple

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.grid import ObstacleGrid
from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.pipeline import Range, Stages, stage
from mrope_env.filters.core.vectors import Vec, add, along, at, norm, put, scale, sub
from mrope_env.filters.core.view import View, is_clear, sees
from mrope_env.world.ground import Gait, Seeds, heading_of, look_round, outside, stride, uniform
from mrope_env.world.mission import TARGET_RADIUS, Mission

_ACCELERATION = 2.0  # (m/s^2)
_DASH = 1.2  # (m) how far ahead a dash is judged
_LEAD = 1.0  # (s) how far ahead the team's centroid is forecast
_HEADINGS = 24
_RESOLVE = (0.6, 1.6)  # (s) the range of times for which the target keeps to a choice
_DISTANCE, _COVER, _SQUEEZE, _WHIM = 1.0, 1.5, 0.5, 0.8  # w_d, w_c, w_s and the random weight
_PAUSE = 0.12  # the chance that it stops, whatever the scores


class Evaders(NamedTuple):
    """The target of each of W worlds."""

    paths: Floats  # (W, 1, L, D) where it is, and where its velocity would take it (m)
    motion: Floats  # (W, 2, 2) its velocity, and the one that it wants (m/s)
    resolve: Floats  # (W,) time until it chooses again (s)
    bounds: Floats  # (W, 4) of the forest: x_min, x_max, y_min, y_max (m)
    speeds: Floats  # (W,) (m/s)
    seeds: Seeds  # (W,)


class Pursuers(NamedTuple):
    """What the target knows of the drones' abilities."""

    view_range: float  # (m)
    obstacle_gap: float  # (m)


@inner
def _hidden(point: Vec, view: View, trace: Floats, view_range: float) -> float:
    """Return the share of the drones (N, S + 1, D) that cannot see a point."""
    there, count = View(point, view.reach, view.trees, view.polygons, view.world, view.band), 0
    for drone in range(len(trace)):
        count += not sees(there, at(trace[drone], trace.shape[1] - 1), view_range)
    return count / len(trace)


@inner
def _team_ahead(trace: Floats, dt: float) -> Vec:
    """Return where the centroid of the drones (N, S + 1, D) will be if they fly on."""
    total = (0.0, 0.0)
    for drone in range(len(trace)):
        now = at(trace[drone], trace.shape[1] - 1)
        total = add(total, along(now, _LEAD / dt, sub(now, at(trace[drone], 0))))
    return scale(1.0 / len(trace), total)


@inner
def _choose(view: View, trace: Floats, evaders: Evaders, gait: Gait, pursuers: Pursuers) -> Vec:
    """Return the heading with the best score, which is zero for standing still."""
    world, box, team = view.world, evaders.bounds[view.world], _team_ahead(trace, gait.dt)
    bounds, best, most = (box[0], box[1], box[2], box[3]), (0.0, 0.0), -math.inf
    if (
        _hidden(view.eye, view, trace, pursuers.view_range) == 1.0
        and norm(sub(team, view.eye)) > 2.0
    ):
        return best
    if uniform(evaders.seeds, world) < _PAUSE:
        return best
    first = 2.0 * math.pi * uniform(evaders.seeds, world)
    for k in range(_HEADINGS + 1):
        heading = heading_of(first + 2.0 * math.pi * k / _HEADINGS) if k else (0.0, 0.0)
        end = along(view.eye, _DASH, heading)
        if k and not (is_clear(view, end, gait.radius) and outside(end, gait.walls) < -gait.radius):
            continue
        score = _DISTANCE * norm(sub(end, team)) + _WHIM * uniform(evaders.seeds, world)
        score += _COVER * _hidden(end, view, trace, pursuers.view_range)
        score += _SQUEEZE * (not is_clear(view, end, pursuers.obstacle_gap))
        score -= 2.0 * max(outside(end, bounds) + 1.0, 0.0)
        if score > most:
            best, most = heading, score
    return best


@stage
def _flee(
    worlds: Range,
    evaders: Evaders,
    grid: ObstacleGrid,
    trace: Floats,
    gait: Gait,
    pursuers: Pursuers,
) -> None:
    """Move each target by one step. It chooses again when its time is up or its way is blocked."""
    for world in range(worlds[0], worlds[1]):
        path, motion = evaders.paths[world, 0], evaders.motion[world]
        view = look_round(grid, world, at(path, 0), _DASH + pursuers.view_range, gait.headroom)
        evaders.resolve[world] -= gait.dt
        barred = not is_clear(view, along(view.eye, 0.4, at(motion, 1)), 0.5 * gait.radius)
        if evaders.resolve[world] <= 0.0 or barred:
            heading = _choose(view, trace[world], evaders, gait, pursuers)
            put(motion, 1, scale(evaders.speeds[world], heading))
            share = uniform(evaders.seeds, world)
            evaders.resolve[world] = _RESOLVE[0] + share * (_RESOLVE[1] - _RESOLVE[0])
        velocity = stride(view, at(motion, 0), at(motion, 1), gait)
        put(motion, 0, velocity)
        for k in range(len(path)):
            put(path, k, along(view.eye, (k + 1) * gait.dt, velocity))


class EvasiveTarget:
    """Moves the evasive target of every world.

    Attributes:
        paths: (W, 1, L, D) its position now, and at each step ahead if it went straight on (m).
    """

    def __init__(self, config: Config, n_worlds: int, length: int) -> None:
        self.paths = np.zeros((n_worlds, 1, length, config.dimensions))
        self._evaders = Evaders(
            paths=self.paths,
            motion=np.zeros((n_worlds, 2, 2)),
            resolve=np.zeros(n_worlds),
            bounds=np.zeros((n_worlds, 4)),
            speeds=np.zeros(n_worlds),
            seeds=np.zeros(n_worlds, dtype=np.uint64),
        )
        ground = config.limits().walls, config.headroom
        self._gait = Gait(config.dt, TARGET_RADIUS, _ACCELERATION, *ground)
        self._pursuers = Pursuers(config.view_range, config.obstacle_gap)

    def reset(self, world: int, mission: Mission) -> None:
        """Stand a world's target at the mission's start."""
        evaders = self._evaders
        self.paths[world, ..., :2] = mission.knots[0]
        evaders.motion[world] = evaders.resolve[world] = 0.0
        evaders.bounds[world], evaders.speeds[world] = mission.bounds, mission.target_speed
        evaders.seeds[world] = mission.noise_seed

    def advance(self, grid: ObstacleGrid, trace: Floats) -> Stages:
        """Move every target on by one step."""
        yield _flee(self._evaders, grid, trace, self._gait, self._pursuers)
