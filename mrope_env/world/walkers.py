"""People who stroll from one random point of the forest to the next, and ignore the drones."""

import math
from typing import Any, NamedTuple

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.jit import Floats, inner, kernel
from mrope_env.filters.core.vectors import Vec, along, at, norm, put, scale, sub, turned, unit
from mrope_env.filters.core.view import View, is_clear, look
from mrope_env.world.ground import Gait, Seeds, Surroundings, stride, uniform
from mrope_env.world.mission import Mission

_ACCELERATION = 1.0  # (m/s^2)
_LOOK_AHEAD = 1.2  # (m)
_FAN = 8  # headings on each side, up to a right angle
_ARRIVED = 0.6  # (m)


class Strolls(NamedTuple):
    """The K walkers of each of W worlds."""

    rows: Floats  # (W, K, 5) x, y, the last step's vx and vy, and radius: the filter's movers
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


@kernel
def _walk(strolls: Strolls, around: Surroundings, gait: Gait) -> None:
    """Take one step. A walker who has arrived, or sees no way on, picks another goal."""
    for world in range(len(strolls.rows)):
        rows, goals, box = strolls.rows[world], strolls.goals[world], strolls.bounds[world]
        for k in range(len(rows)):
            view = look(around.grid, world, at(rows, k), _LOOK_AHEAD + gait.radius, around.near)
            offset = sub(at(goals, k), view.eye)
            heading = _open_heading(view, unit(offset), gait.radius)
            if norm(offset) < _ARRIVED or heading == (0.0, 0.0):
                x, y = uniform(strolls.seeds, world), uniform(strolls.seeds, world)
                put(goals, k, (box[0] + x * (box[1] - box[0]), box[2] + y * (box[3] - box[2])))
            wanted = scale(strolls.speeds[world], heading)
            velocity = stride(view, (rows[k, 2], rows[k, 3]), wanted, gait)
            put(rows, k, along(view.eye, gait.dt, velocity))
            rows[k, 2], rows[k, 3] = velocity


class Walkers:
    """Moves the walkers of every world.

    Attributes:
        rows: (W, K, 5) x, y, vx, vy and radius, in SI units.
    """

    def __init__(self, config: Config, n_worlds: int) -> None:
        self.rows = np.full((n_worlds, config.n_walkers, 5), config.walker_radius)
        self._strolls = Strolls(
            rows=self.rows,
            goals=np.zeros((n_worlds, config.n_walkers, 2)),
            bounds=np.zeros((n_worlds, 4)),
            speeds=np.zeros(n_worlds),
            seeds=np.zeros(n_worlds, dtype=np.uint64),
        )
        self._gait = Gait(config.dt, config.walker_radius, _ACCELERATION, config.limits().walls)

    def reset(self, world: int, mission: Mission) -> None:
        """Stand a world's walkers at their starts."""
        strolls = self._strolls
        self.rows[world, :, :2] = strolls.goals[world] = mission.walkers
        self.rows[world, :, 2:4] = 0.0
        strolls.bounds[world], strolls.speeds[world] = mission.bounds, mission.walker_speed
        strolls.seeds[world] = mission.noise_seed ^ 1

    def advance(self, around: Surroundings) -> None:
        """Move every walker on by one step."""
        _walk(self._strolls, around, self._gait)

    def memory(self) -> dict[str, Any]:
        """Return what changes in an episode."""
        return self._strolls._asdict()
