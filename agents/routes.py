"""Following routes on a map: each drone heads for the furthest point of its route in sight."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.batch import Readings
from mrope_env.filters.core.grid import ObstacleGrid, Obstacles, discs_near
from mrope_env.filters.core.jit import Floats, inner, kernel
from mrope_env.filters.core.vectors import Vec, norm, sub
from mrope_env.world.planner import Planner
from mrope_env.world.solids import passing_prism, prism_found

_LOST = -1
_GOAL_MOVED = 0.5  # (m) after which a drone plans again
_LEAST_SIGHT = 1.0  # (m)


@inner
def _in_space(rows: Floats, i: int) -> Vec:
    """Read row i of (K, 2 or 3). A point of the plane is at height 0, as every obstacle is."""
    return rows[i, 0], rows[i, 1], rows[i, 2] if rows.shape[1] == 3 else 0.0


@kernel
def _look_ahead(
    route: Floats, passed: int, here: Floats, grid: ObstacleGrid, sight: float, gap: float
) -> tuple[int, int]:
    """Return the indices of the route's nearest point, and of the point to head for.

    The search starts at index ``passed``, and covers the stretch within ``sight`` (m) of ``here``
    (1, D). The point to head for is the last one that a straight line reaches while staying ``gap``
    (m) from all obstacles, or ``_LOST`` if there is none. The nearest point never lies beyond it.
    """
    p, end = _in_space(here, 0), passed + 1
    while end < len(route) and norm(sub(_in_space(route, end), p)) <= sight:
        end += 1
    found, aim = discs_near(grid, 0, p[:2], sight + gap), end - 1
    while aim >= passed:
        there, m = _in_space(route, aim), 0
        while m < found and passing_prism(prism_found(grid, 0, m), p, there) >= gap:
            m += 1
        if m == found:
            break
        aim -= 1
    nearest = passed
    for k in range(passed, aim + 1):
        if norm(sub(_in_space(route, k), p)) < norm(sub(_in_space(route, nearest), p)):
            nearest = k
    return nearest, aim if aim >= passed else _LOST


@cache
def _load_kernels(axes: int) -> None:
    """Plan a small route, so that its kernels are compiled before any drone is in the air."""
    post = Obstacles(np.array([[0.0, 0.0, 0.1, 0.0, 1.0]])[:, : 2 * axes - 1].copy())
    ends = np.array([[-1.0, 0.0, 1.0], [1.0, 0.0, 1.0]])[:, :axes].copy()
    for level in (True, False):
        planner = Planner(Config(dimensions=axes), post, level)
        _look_ahead(planner.route(*ends), 0, ends, planner.grid, 1.0, 0.1)


@dataclass
class _Plan:
    route: Floats  # (P, D) with no rows if none was found (m)
    goal: Floats  # (D,) where the goal was when the route was planned (m)
    passed: int = 0  # the index of the point that the drone has reached


class RouteFollower:
    """Chooses the point that each drone heads for, from the map and its own position and goal.

    A drone plans again if it is pushed out of sight of its route, or if its goal moves. A drone
    that finds no route heads straight for its goal.
    """

    def __init__(self, config: Config) -> None:
        self._config = config
        self._sight = max(_LEAST_SIGHT, 1.5 * config.max_speed**2 / config.max_acceleration)
        self._plans: dict[int, _Plan] = {}
        self._obstacles = Obstacles(np.zeros((0, 3)))
        self._planner = Planner(config, self._obstacles)
        _load_kernels(config.dimensions)

    def forget(self) -> None:
        """Drop every route."""
        self._plans = {}

    def get_state(self) -> dict[int, dict[str, Any]]:
        """Return each drone's route, and how far it has come."""
        return {drone: dict(vars(plan)) for drone, plan in self._plans.items()}

    def set_state(self, state: dict[int, dict[str, Any]]) -> None:
        """Go on from what ``get_state`` returned."""
        self._plans = {drone: _Plan(**plan) for drone, plan in state.items()}

    def aims(self, drones: Iterable[int], readings: Readings, obstacles: Obstacles) -> Floats:
        """Return the points (N, D) to head for. Drones not in ``drones`` get their goals."""
        positions = readings.reference_positions[0]
        aims = np.broadcast_to(readings.target_paths[0, :, 0], positions.shape).copy()
        if obstacles is not self._obstacles:
            if not obstacles.is_same(self._obstacles):
                self._planner = Planner(self._config, obstacles)
            self._obstacles = obstacles
        for drone in drones:
            aims[drone] = self._aim(drone, positions[drone : drone + 1].copy(), aims[drone])
        return aims

    def _aim(self, drone: int, here: Floats, goal: Floats) -> Floats:
        if not np.isfinite(here).all():
            return goal
        plan = self._plans.get(drone)
        if plan is None or math.dist(plan.goal, goal) > _GOAL_MOVED:
            plan = self._plans[drone] = _Plan(self._planner.route(here[0], goal), goal.copy())
        if not len(plan.route):
            return goal
        aim = self._follow(plan, here, 0.9 * self._config.obstacle_gap)
        if aim == _LOST:  # a body that strays may be nearer an obstacle than the gap
            aim = self._follow(plan, here, 0.5 * self._config.drone_radius)
        if aim == _LOST and len(route := self._planner.route(here[0], goal)):
            plan.route, plan.passed = route, 0
        return goal if aim >= len(plan.route) - 2 else plan.route[max(aim, plan.passed)]

    def _follow(self, plan: _Plan, here: Floats, gap: float) -> int:
        grid = self._planner.grid
        plan.passed, aim = _look_ahead(plan.route, plan.passed, here, grid, self._sight, gap)
        return aim
