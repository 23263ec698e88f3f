"""CVXPY models of the ellipse and the predictive problem, which read like the paper.

Each is parametrized, built once and solved by Clarabel. They check the compiled solvers.
"""

import warnings
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from mrope_env.filters.core.grid import ObstacleGrid, discs_near
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.pipeline import Stage
from mrope_env.filters.ellipse.corridor import (
    Corridor,
    SharedCompression,
    store_shrunk,
    tree_reach,
    write_planes,
)
from mrope_env.filters.psf.planner import Poser
from mrope_env.filters.psf.problem import Problem, Weights, make_weights
from mrope_env.filters.settings import FilterSettings, Limits
from mrope_env.filters.status import FilterStatus, Team


def solve_model(model: cp.Problem, **options: Any) -> FilterStatus:
    """Solve with Clarabel, and turn the outcome into flags."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            # Without a warm start, no result depends on what was solved before.
            model.solve(solver=cp.CLARABEL, warm_start=False, max_threads=1, **options)
    except cp.SolverError:
        return FilterStatus.NOT_CONVERGED
    if model.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return FilterStatus.OK
    if model.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        return FilterStatus.INFEASIBLE
    return FilterStatus.NOT_CONVERGED


def solver_time(model: cp.Problem) -> float:
    """Return Clarabel's own time (s) for a model's last solve."""
    return model.solver_stats.solve_time if model.solver_stats else 0.0


class EllipseModel:
    """The ellipse problem of ``ellipse/fit.py`` for a fixed number of half-planes."""

    def __init__(self, n_planes: int, beta_area: float, beta_centre: float) -> None:
        self._normals, self._offsets = cp.Parameter((n_planes, 2)), cp.Parameter(n_planes)
        self._shape, self._centre = cp.Variable((2, 2), symmetric=True), cp.Variable(2)
        reach = cp.norm(self._normals @ self._shape, axis=1) + self._normals @ self._centre
        value = beta_area * cp.log_det(self._shape) - beta_centre * cp.sum_squares(self._centre)
        self.model = cp.Problem(cp.Maximize(value), [reach <= self._offsets])

    def solve(self, planes: Floats, **options: Any) -> tuple[Floats, FilterStatus]:
        """Return (B_xx, B_xy, B_yy, c_x, c_y) for ``planes`` (R, 3), and the flags."""
        self._normals.value, self._offsets.value = planes[:, :2], planes[:, 2]
        if solve_model(self.model, **options):
            radius = planes[:, 2].min()  # the largest disc around the target always fits
            return np.array([radius, 0.0, radius, 0.0, 0.0]), FilterStatus.NOT_CONVERGED
        shape = self._shape.value
        return np.array([*shape[0], shape[1, 1], *self._centre.value]), FilterStatus.OK


class PsfModel:
    """The predictive problem of ``psf/problem.py`` for a fixed number of neighbours."""

    def __init__(self, n_planes: int, weights: Weights, limits: Limits) -> None:
        horizon, dt = len(weights.max_slack), limits.dt
        self._velocity, self._wish = cp.Parameter(2), cp.Parameter(2)
        self._metric_rows = [cp.Parameter((horizon, 2)) for _ in range(2)]
        self._centre_images, self._radii = cp.Parameter((horizon, 2)), cp.Parameter(horizon)
        self._planes = [cp.Parameter((horizon, 3)) for _ in range(n_planes)]

        p, v = cp.Variable((horizon + 1, 2)), cp.Variable((horizon + 1, 2))
        self.inputs = u = cp.Variable((horizon, 2))
        self.positions = p[1:]
        slack = cp.Variable((horizon, 1 + n_planes))

        def project(directions: cp.Expression) -> cp.Expression:
            return cp.sum(cp.multiply(directions, p[1:]), axis=1)

        images = cp.vstack([project(row) for row in self._metric_rows]) - self._centre_images.T
        constraints = [
            p[0] == 0,
            v[0] == self._velocity,
            p[1:] == p[:-1] + dt * v[:-1] + dt**2 / 2 * u,
            v[1:] == v[:-1] + dt * u,
            v[horizon] == 0,
            u <= limits.max_acceleration,
            u >= -limits.max_acceleration,
            v[1:-1] <= limits.max_speed,
            v[1:-1] >= -limits.max_speed,
            cp.SOC(self._radii + slack[:, 0], images, axis=0),
        ]
        # A negative slack costs more than none and helps nothing, so it needs no lower bound.
        for j, plane in enumerate(self._planes, start=1):
            constraints.append(project(plane[:, :2]) >= plane[:, 2] - slack[:, j])
        if weights.hard:
            constraints.append(slack <= weights.max_slack[:, : 1 + n_planes])
        cost = (
            weights.rho_input * cp.sum_squares(u[0] - self._wish)
            + weights.rho_effort * cp.sum_squares(u[1:])
            + weights.rho_slack * cp.sum_squares(slack)
        )
        self.model = cp.Problem(cp.Minimize(cost), constraints)

    def load(self, problem: Problem) -> None:
        """Set the parameters."""
        rows = problem.metrics[:, :2], problem.metrics[:, 1:]
        self._velocity.value, self._wish.value = problem.velocity, problem.wish
        self._metric_rows[0].value, self._metric_rows[1].value = rows
        self._centre_images.value = np.stack([(r * problem.centres).sum(1) for r in rows], axis=1)
        self._radii.value = problem.radii
        for j, plane in enumerate(self._planes):
            plane.value = problem.planes[:, j]

    def solve(self, problem: Problem, **options: Any) -> tuple[Floats | None, FilterStatus]:
        """Return the first input (m/s^2), if there is one, and the flags."""
        self.load(problem)
        flags = solve_model(self.model, **options)
        return None if flags else self.inputs.value[0], flags


class ClarabelCompression(SharedCompression):
    """Shared compression with Clarabel. It too reuses the ellipses of the step before."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._models: dict[int, EllipseModel] = {}

    def _fit(self, paths: Floats, grid: ObstacleGrid) -> Stage:
        return partial(self._fit_all, paths, grid)

    def _fit_all(self, paths: Floats, grid: ObstacleGrid) -> None:
        targets, ellipses, flags = self.corridor
        for slot, (world, view) in enumerate(np.ndindex(flags.shape[:2])):
            at, own = (world, view), world if len(grid.trees) == len(flags) else slot
            known = {
                tuple(target): (ellipse.copy(), flag)
                for target, ellipse, flag in zip(targets[at], ellipses[at], flags[at], strict=True)
            }
            targets[at] = paths[world, view % paths.shape[1], : flags.shape[2], :2]
            for k, (x, y) in enumerate(targets[at].tolist()):
                if (x, y) not in known:
                    known[x, y] = self._fit_one(grid, own, (x, y))
                ellipses[at][k], flags[at][k] = known[x, y]

    def _fit_one(
        self, grid: ObstacleGrid, world: int, target: tuple[float, float]
    ) -> tuple[Floats, int]:
        rules, planes, ellipse = self.rules, self._work.planes, np.zeros(5)
        n_trees = discs_near(grid, world, target, tree_reach(rules))
        count = write_planes(planes, target, grid.near[:n_trees], rules)
        if count not in self._models:
            self._models[count] = EllipseModel(count, rules.beta_area, rules.beta_centre)
        x, flags = self._models[count].solve(planes[:count])
        return ellipse, flags | store_shrunk(x, target, rules, ellipse)


class ClarabelPlanner:
    """Solves each drone's problem with Clarabel.

    Attributes:
        solver_seconds: Clarabel's own time so far.
    """

    def __init__(
        self, settings: FilterSettings, limits: Limits, shape: tuple[int, int], hard: bool
    ) -> None:
        self.limits, self.solver_seconds = limits, 0.0
        self.weights = make_weights(settings, settings.planned_neighbours, hard)
        self._poser = Poser(self.weights, limits, shape)
        self._models: dict[int, PsfModel] = {}

    def plan(self, team: Team, corridor: Corridor) -> None:
        """Replace the team's wishes by the first inputs of their plans, and add to its flags."""
        for at in self._poser.planning(team, corridor):
            problem, neighbours = self._poser.pose(team, corridor, *at)
            if (count := len(neighbours)) not in self._models:
                self._models[count] = PsfModel(count, self.weights, self.limits)
            first, flags = self._models[count].solve(problem)
            self.solver_seconds += solver_time(self._models[count].model)
            team.status[at] |= flags
            if first is not None:
                limit = self.limits.max_acceleration
                team.inputs[at][:2] = np.clip(first, -limit, limit)
