"""The paper's baseline: one predictive problem for the whole team, solved by Clarabel.

It has each drone's cost, limits and ellipse from paper mode, and a plane for the same pairs. But
the pair shares its plane, w . (p_i - p_j) >= gap - slack, so one drone may use room that the other
gives up. The slack's cost and bound are those of two drones that take half each.
"""

import itertools

import cvxpy as cp
import numpy as np

from mrope_env.filters.ellipse.corridor import Corridor
from mrope_env.filters.psf.cvxpy_models import PsfModel, solve_model, solver_time
from mrope_env.filters.psf.planner import Poser, corridor_flags
from mrope_env.filters.psf.problem import Weights, make_weights
from mrope_env.filters.settings import FilterSettings, Limits
from mrope_env.filters.status import BRAKING, Team


class TeamModel:
    """The joint problem, with a plane for every pair. A pair out of range gets 0 >= -1."""

    def __init__(self, n_drones: int, weights: Weights, limits: Limits) -> None:
        self.drones = [PsfModel(0, weights, limits) for _ in range(n_drones)]
        horizon, pairs = len(weights.max_slack), itertools.combinations(range(n_drones), 2)
        self.planes = {pair: cp.Parameter((horizon, 3)) for pair in pairs}
        cost = sum(drone.model.objective.expr for drone in self.drones)
        constraints = [row for drone in self.drones for row in drone.model.constraints]
        for (i, j), plane in self.planes.items():
            slack, apart = cp.Variable(horizon), self.drones[i].positions - self.drones[j].positions
            constraints.append(
                cp.sum(cp.multiply(plane[:, :2], apart), axis=1) >= plane[:, 2] - slack
            )
            constraints.append(slack <= 2 * weights.max_slack[:, 1])
            cost += weights.rho_slack / 2 * cp.sum_squares(slack)
        self.model = cp.Problem(cp.Minimize(cost), constraints)


class CentralizedPlanner:
    """Plans for the whole team at once. If that is infeasible, every drone is flagged.

    Attributes:
        solver_seconds: Clarabel's own time so far.
    """

    def __init__(self, settings: FilterSettings, limits: Limits, shape: tuple[int, int]) -> None:
        self.limits, self.solver_seconds = limits, 0.0
        self.weights = make_weights(settings, settings.planned_neighbours, hard=True)
        self._poser = Poser(self.weights, limits, shape)
        self._team = TeamModel(shape[1], self.weights, limits)

    def _load(self, team: Team, corridor: Corridor, world: int) -> None:
        origins = team.positions[world]
        void = np.tile([0.0, 0.0, -1.0], (len(self.weights.max_slack), 1))
        planes = dict.fromkeys(self._team.planes, void)
        for i, drone in enumerate(self._team.drones):
            problem, neighbours = self._poser.pose(team, corridor, world, i)
            drone.load(problem)
            for column, j in enumerate(neighbours.tolist()):
                # Each drone's positions are relative to where it is now.
                normals = problem.planes[:, column, :2]
                offsets = self.limits.drone_gap - normals @ (origins[i] - origins[j])
                planes[min(i, j), max(i, j)] = np.column_stack([np.sign(j - i) * normals, offsets])
        for pair, plane in planes.items():
            self._team.planes[pair].value = plane

    def plan(self, team: Team, corridor: Corridor) -> None:
        """Replace the team's wishes by the first inputs of the joint plan, and add to its flags."""
        limits = self.limits
        self._poser.planning(team._replace(status=team.status.copy()), corridor)
        for world, status in enumerate(team.status):
            braking = status & BRAKING != 0
            team.inputs[world, braking] = -team.velocities[world, braking] / limits.tau
            flags = 0
            for view in corridor.flags[world]:
                flags |= corridor_flags(view, True)
            if not flags & BRAKING:
                self._load(team, corridor, world)
                flags |= (outcome := solve_model(self._team.model))
                self.solver_seconds += solver_time(self._team.model)
                if not outcome:
                    firsts = [drone.inputs.value[0] for drone in self._team.drones]
                    most = limits.max_acceleration
                    team.inputs[world] = np.clip(firsts, -most, most)
            status |= int(flags)
