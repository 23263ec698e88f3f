"""People who stroll from one random point of the forest to the next, and ignore the drones."""

import math
from typing import NamedTuple

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.grid import ObstacleGrid
from mrope_env.filters.core.jit import Floats, inner
from mrope_env.filters.core.pipeline import Range, Stage, stage
from mrope_env.filters.core.vectors import Vec, along, at, norm, put, scale, sub, turned, unit
from mrope_env.filters.core.view import View, is_clear
from mrope_env.world.ground import Gait, Seeds, look_round, stride, uniform
from mrope_env.world.mission import Mission

_ACCELERATION = 1.0  # (m/s^2)
_LOOK_AHEAD = 1.2  # (m)
_FAN = 8  # headings on each side, up to a right angle
_ARRIVED = 0.6  # (m)


class Crowd(NamedTuple):
    """The K walkers of each of W worlds."""

    rows: Floats  # (W, K, 5 or 6) x, y, the last step's vx and vy, radius, and in 3D the top
    goals: Floats  # (W, K, 2) (m)
    bounds: Floats  # (W, 4) where goals are drawn: x_min, x_max, y_min, y_max (m)
    speeds: Floats  # (W,) (m/s)
    seeds: Seeds  # (W,)


@inner
def _open_heading(view: View, onward: Vec, radius: float) -> Vec:
    """Return the heading nearest ``onward`` with a clear way ahead, or zero."""
    for k in range(2 * _FAN + 1):
        heading = turned(onward, (k + 1) // 2 * (1 - 2 * (k % 2)) * 0.5 * math.pi / _FAN)
        if is_clear(view, along(view.eye, _LOOK_AHEAD, heading), radius):
            return heading
    return 0.0, 0.0


@stage
def _walk(worlds: Range, crowd: Crowd, grid: ObstacleGrid, gait: Gait) -> None:
    """Take one step. A walker who has arrived, or sees no way on, picks another goal."""
    for world in range(worlds[0], worlds[1]):
        rows, goals, box = crowd.rows[world], crowd.goals[world], crowd.bounds[world]
        for k in range(len(rows)):
            view = look_round(grid, world, at(rows, k), _LOOK_AHEAD + gait.radius, gait.headroom)
            offset = sub(at(goals, k), view.eye)
            heading = _open_heading(view, unit(offset), gait.radius)
            if norm(offset) < _ARRIVED or heading == (0.0, 0.0):
                x, y = uniform(crowd.seeds, world), uniform(crowd.seeds, world)
                put(goals, k, (box[0] + x * (box[1] - box[0]), box[2] + y * (box[3] - box[2])))
            wanted = scale(crowd.speeds[world], heading)
            velocity = stride(view, (rows[k, 2], rows[k, 3]), wanted, gait)
            put(rows, k, along(view.eye, gait.dt, velocity))
            rows[k, 2], rows[k, 3] = velocity


class Walkers:
    """Moves the walkers of every world.

    Attributes:
        rows: (W, K, 5 or 6) x, y, vx, vy, radius, and in 3D the top: the filter's movers.
    """

    def __init__(self, config: Config, n_worlds: int) -> None:
        row = (0.0, 0.0, 0.0, 0.0, config.walker_radius, config.walker_height)
        self.rows = np.tile(row[: 3 + config.dimensions], (n_worlds, config.n_walkers, 1))
        self._crowd = Crowd(
            rows=self.rows,
            goals=np.zeros((n_worlds, config.n_walkers, 2)),
            bounds=np.zeros((n_worlds, 4)),
            speeds=np.zeros(n_worlds),
            seeds=np.zeros(n_worlds, dtype=np.uint64),
        )
        ground = config.limits().walls, config.headroom
        self._gait = Gait(config.dt, config.walker_radius, _ACCELERATION, *ground)

    def reset(self, world: int, mission: Mission) -> None:
        """Stand a world's walkers at their starts."""
        crowd = self._crowd
        self.rows[world, :, :2] = crowd.goals[world] = mission.walkers
        self.rows[world, :, 2:4] = 0.0
        crowd.bounds[world], crowd.speeds[world] = mission.bounds, mission.walker_speed
        crowd.seeds[world] = mission.noise_seed ^ 1

    def advance(self, grid: ObstacleGrid) -> Stage:
        """Return the stage that moves every walker on by one step."""
        return _walk(self._crowd, grid, self._gait)
