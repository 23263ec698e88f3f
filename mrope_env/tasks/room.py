"""The task in which the drones cross a furnished room, over and under what is in it.

A partition shuts the room off across its middle. It is a low wall, then a whole wall with a window,
and another low wall, so that no level flight from the starts gets past. A beam hangs from the
ceiling on each side of it, among some columns. Sizes along x and z grow with the room.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from mrope_env.config.presets import TASKS
from mrope_env.config.world import ROOM_COLUMNS
from mrope_env.filters.core.grid import Obstacles
from mrope_env.filters.core.jit import Floats
from mrope_env.tasks.navigate import Navigate
from mrope_env.world.site import Site
from mrope_env.world.team import NoRoomError

# As shares of the room's height:
_WALL_TOPS, _SILLS, _WINDOW_HEIGHT = (0.37, 0.53), (0.33, 0.43), 0.43
_BEAM_BOTTOMS, _GOAL_HEIGHTS = (0.53, 0.67), (0.2, 0.8)
# As shares of its length, from the partition:
_BEAM_PLACES, _COLUMN_PLACES = (0.17, 0.23), (0.09, 0.23)
# As shares of its width: the wall with the window, and that wall's largest offset from the middle.
_HIGH_WALL, _WINDOW_DRIFT = 0.4, 0.15
_WINDOW_WIDTH, _WALL_THICKNESS, _BEAM_THICKNESS = 1.5, 0.1, 0.3  # (m)
_COLUMN_RADII = (0.15, 0.3)  # (m)
_LEAST_PITCH, _JITTER = 0.7, 0.1  # (m) of the lattice of starts and goals, and their random shift


def _boxes(rng: np.random.Generator, length: float, width: float, height: float) -> Floats:
    """Return the walls and the beams (P, 6), each as x_min, x_max, y_min, y_max, bottom and top."""
    middle, inf = width * rng.uniform(-_WINDOW_DRIFT, _WINDOW_DRIFT), np.inf
    left, right = middle - _HIGH_WALL * width / 2, middle + _HIGH_WALL * width / 2
    opening = middle - _WINDOW_WIDTH / 2, middle + _WINDOW_WIDTH / 2
    sill, tops = height * rng.uniform(*_SILLS), height * rng.uniform(*_WALL_TOPS, 2)
    partition = [
        (-width / 2, left, -inf, tops[0]),
        (left, opening[0], -inf, inf),
        (*opening, -inf, sill),
        (*opening, sill + _WINDOW_HEIGHT * height, inf),
        (opening[1], right, -inf, inf),
        (right, width / 2, -inf, tops[1]),
    ]
    boxes = [(-_WALL_THICKNESS / 2, _WALL_THICKNESS / 2, *part) for part in partition]
    for side in (-1.0, 1.0):
        x, bottom = side * length * rng.uniform(*_BEAM_PLACES), height * rng.uniform(*_BEAM_BOTTOMS)
        ends = x - _BEAM_THICKNESS / 2, x + _BEAM_THICKNESS / 2
        boxes.append((*ends, -width / 2, width / 2, bottom, inf))
    return np.array(boxes)


def _columns(rng: np.random.Generator, length: float, width: float) -> Floats:
    """Return discs (M, 3) on both sides of the partition, each in a strip of its own."""
    numbers = np.arange(ROOM_COLUMNS)
    x = (1 - 2 * (numbers % 2)) * length * rng.uniform(*_COLUMN_PLACES, ROOM_COLUMNS)
    y = width * ((numbers // 2 + rng.uniform(0.15, 0.85, ROOM_COLUMNS)) / (ROOM_COLUMNS / 2) - 0.5)
    return np.column_stack([x, y, rng.uniform(*_COLUMN_RADII, ROOM_COLUMNS)])


def _frame(site: Site) -> tuple[Floats, float, float, float]:
    """Return the middle (2,) of the room's floor, and its length, width and height (m)."""
    x_min, x_max, y_min, y_max = site.limits.walls
    middle = np.array([x_min + x_max, y_min + y_max]) / 2
    return middle, x_max - x_min, y_max - y_min, site.limits.heights[1]


class Room(Navigate):
    """The task in which drones cross a furnished room in 3D. Subclass it to keep that room.

    Half of the team starts at each end, and each drone has a goal at the other end, at a random
    height. The task has the settings of the ``room`` preset. Its observation, reward and rule of
    success are those of ``Navigate``.
    """

    settings: ClassVar[Mapping[str, Any]] = TASKS["room"]

    def _grow(self, site: Site, rng: np.random.Generator) -> Obstacles:
        (middle, length, width, height), given = _frame(site), site.given
        boxes, columns = _boxes(rng, length, width, height), _columns(rng, length, width)
        columns[:, :2] += middle
        corners = boxes[:, [0, 2, 1, 2, 1, 3, 0, 3]].reshape(-1, 4, 2) + middle
        numbers = len(site.config.polygons) + np.arange(len(boxes))
        tags = np.vstack([given.polygon_tags, np.column_stack([boxes[:, 4:], numbers])])
        trees = site.config.as_flown(columns) if site.config.forest is None else given.trees
        return site.adopt(Obstacles(trees, (*given.polygons, *corners), tags), site.limits.walls)

    def _draw_places(self, site: Site, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Choose among the places of a lattice at each end, which is clear of the furniture."""
        (middle, length, width, height), count = _frame(site), site.config.n_drones
        gap, border = site.limits.obstacle_gap, site.limits.obstacle_gap + 2.0 * _JITTER
        pitch = max(site.limits.drone_gap + 3.0 * _JITTER, _LEAST_PITCH)
        nearest = _COLUMN_PLACES[1] * length + _COLUMN_RADII[1] + border
        xs = np.arange(length / 2 - border, nearest, -pitch)
        ys = np.arange(border - width / 2, width / 2 - border, pitch)
        if 2 * len(xs) * len(ys) < count:
            raise NoRoomError(
                f"No room for the team: {2 * len(xs) * len(ys)} of {count} drones fit at the ends "
                "of this room. Enlarge the arena, or use fewer drones."
            )
        drones, ends = np.arange(count), []
        for sides in (1 - 2 * (drones % 2), 2 * (drones % 2) - 1):
            orders = np.array([rng.permutation(len(xs) * len(ys)) for _ in range(2)])
            row, column = np.divmod(orders[drones % 2, drones // 2], len(ys))
            places = np.column_stack([sides * xs[row], ys[column]])
            ends.append(middle + places + rng.uniform(-_JITTER, _JITTER, (count, 2)))
        heights = height * rng.uniform(*_GOAL_HEIGHTS, count)
        heights = heights.clip(site.limits.heights[0] + gap, height - gap)
        return site.at_altitude(ends[0]), np.column_stack([ends[1], heights])
