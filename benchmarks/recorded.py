"""Predictive problems and ellipse problems, recorded from tracking and hostile missions."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import mrope_env
from mrope_env.agents.loading import load_policy
from mrope_env.filters import SafetyFilterWrapper
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.ellipse.corridor import FIXED_PLANES, ellipse_rules, tree_reach, write_planes
from mrope_env.filters.psf.planner import UNPLANNED, Poser
from mrope_env.filters.psf.problem import Problem, Weights, build_problems
from mrope_env.filters.psf.solver import solve
from mrope_env.filters.psf.workspace import FLAGS, Workspace
from mrope_env.filters.settings import Limits
from mrope_env.filters.status import FilterStatus, Team

# Half of the problems come from tracking, and half from hostile policies.
MISSIONS = (
    ("tracker", 0.21),
    ("random", 0.21),
    ("tracker", 0.5),
    ("ram-drone", 0.21),
    ("tracker", 0.8),
    ("ram-tree", 0.21),
)
_STRIDE = 7  # every seventh drone-step is kept, which visits each of five drones in turn


@dataclass(frozen=True)
class Recorded:
    """One drone's problem at one step."""

    policy: str
    problem: Problem
    givens: list[Floats]  # its lane of each of the arrays that it was built from
    n_planes: int
    weights: Weights
    limits: Limits
    half_planes: Floats  # (R, 3) of the ellipse around the target at that step


def write_lanes(problems: Sequence[Recorded], work: Workspace) -> None:
    """Put up to eight problems in the lanes of a workspace."""
    for lane, recorded in enumerate(problems):
        for array, values in zip(work.pack.givens, recorded.givens, strict=True):
            array[..., lane] = values


def solve_written(problems: Sequence[Recorded], work: Workspace) -> None:
    """Build and solve the problems that were written to the lanes."""
    build_problems(work.pack, problems[0].limits.drone_gap)
    solve(problems[0].weights, problems[0].limits, work, len(problems))


def solve_together(problems: Sequence[Recorded], work: Workspace) -> list[tuple[Floats, int]]:
    """Return the fast solver's first input and flags for up to eight problems."""
    write_lanes(problems, work)
    solve_written(problems, work)
    return [(row[:2], int(row[FLAGS])) for row in work.answers[0].T[: len(problems)].copy()]


def _half_planes(swarm: Any) -> Floats:
    state, config = swarm.snapshot(), swarm.config
    rules = ellipse_rules(config, swarm.safety.limits, config.n_drones)
    distances = np.hypot(*(state.trees[:, :2] - state.target).T) - state.trees[:, 2]
    near = state.trees[distances <= tree_reach(rules)]
    planes = np.zeros((FIXED_PLANES + len(near), 3))
    return planes[: write_planes(planes, tuple(state.target), near, rules)]


def _problems(mode: str, policy_name: str, speed: float, **settings: Any) -> Iterator[Recorded]:
    env = SafetyFilterWrapper(mrope_env.parallel_env(target_speed=speed, **settings), mode)
    swarm, policy, config = env.unwrapped, load_policy(policy_name, env), env.config
    safety, readings, turn = swarm.safety, swarm.readings(), itertools.count()
    poser = Poser(safety.planner.weights, safety.limits, safety.status.shape)
    for seed in itertools.count():
        observations, infos = env.reset(seed=seed)
        policy.reset()
        lost = 0
        # In paper mode a drone that has braked stays infeasible: a few such steps are enough.
        while env.agents and lost < 10:
            actions, corridor, found = policy(observations, infos), safety.corridor(readings), {}
            wishes = config.max_acceleration * np.array([[*actions.values()]], dtype=float)
            team = Team(
                readings.positions, readings.velocities, wishes, 0 * safety.status, safety.drones
            )
            poser.planning(team, corridor)
            for drone in range(config.n_drones):
                if next(turn) % _STRIDE == 0:
                    problem, neighbours = poser.pose(team, corridor, 0, drone)
                    posed = problem, [a[..., 0].copy() for a in poser.pack.givens], len(neighbours)
                    constants = safety.planner.weights, safety.limits, _half_planes(swarm)
                    found[drone] = Recorded(policy_name, *posed, *constants)
            observations, _, _, _, infos = env.step(actions)
            lost += bool((safety.status & FilterStatus.INFEASIBLE).any())
            never_posed = UNPLANNED & ~FilterStatus.INFEASIBLE.value
            yield from (found[d] for d in found if not safety.status[0, d] & never_posed)


def record(mode: str, count: int, **settings: Any) -> list[Recorded]:
    """Return ``count`` problems of a filter mode, in equal shares from each kind of mission."""
    streams = [_problems(mode, policy, speed, **settings) for policy, speed in MISSIONS]
    return [next(streams[index % len(streams)]) for index in range(count)]
