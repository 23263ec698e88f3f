"""The compiled solvers against Clarabel and against the paper's formulas."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mrope_env
from benchmarks.consensus import ellipse_distance
from benchmarks.recorded import record, solve_together
from mrope_env.agents import AggregativeTracker, RandomPolicy
from mrope_env.filters import FilterSettings, FilterStatus, SafetyFilter, SafetyFilterWrapper
from mrope_env.filters.core.grid import empty_grid, put_obstacles, trees_near
from mrope_env.filters.core.pipeline import Pipeline
from mrope_env.filters.ellipse.corridor import (
    EllipseRules,
    SharedCompression,
    ellipse_rules,
    write_planes,
)
from mrope_env.filters.ellipse.fit import ellipse_work, fit_ellipse
from mrope_env.filters.psf import planner
from mrope_env.filters.psf.cvxpy_models import EllipseModel, PsfModel
from mrope_env.filters.psf.planner import Poser, float32_reach
from mrope_env.filters.psf.problem import make_weights
from mrope_env.filters.psf.workspace import empty_workspace
from mrope_env.filters.status import Team
from tests.helpers import brief_and_long, make

TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-11, "tol_feas": 1e-10}


OTHER_SETTINGS = [
    {"stand": "natural", "target_route": "winding", "max_cycles": 80},
    {"preset": "lab", "max_cycles": 60},
    {"rho_input": 0.5, "rho_effort": 0.2, "rho_slack": 20, "max_cycles": 60},
    {"rho_input": 500, "rho_effort": 1e-3, "rho_slack": 2e4, "max_cycles": 60},
    {"max_speed": 3, "max_acceleration": 8, "dt": 0.04, "horizon": 20, "max_cycles": 60},
]


@brief_and_long("share", 0.16, 1.0)
@pytest.mark.parametrize(
    ("mode", "others"),
    [("certified", {}), ("paper", {}), *(("certified", s) for s in OTHER_SETTINGS)],
)
def test_first_inputs_and_infeasibility_agree_with_clarabel(mode, others, share):
    problems = record(mode, int(share * (200 if others else 1000)), **others)
    weights, models, infeasible = problems[0].weights, {}, 0
    kinds = [np.float64, np.float32][: 1 + (float32_reach(weights, problems[0].limits.dt) > 1.0)]
    assert len(kinds) == 2 or mode == "paper" or others
    works = [empty_workspace(weights, kind) for kind in kinds]
    for first in range(0, len(problems), 8):
        pack = problems[first : first + 8]
        for recorded, *answers in zip(pack, *(solve_together(pack, w) for w in works), strict=True):
            count = recorded.n_planes
            if count not in models:
                models[count] = PsfModel(count, recorded.weights, recorded.limits)
            expected, expected_flags = models[count].solve(recorded.problem, **TIGHT)
            infeasible += expected is None
            for u, flags in answers:
                assert flags == expected_flags
                assert expected is None or np.linalg.norm(u - expected) < 1e-3
    assert infeasible > 10 * share if mode == "paper" else infeasible == 0


@settings(max_examples=60)
@given(
    seed=st.integers(0, 999),
    distance=st.sampled_from([0.5, 3.0, 8.0, 30.0, 100.0, 1000.0]),
    rho_effort=st.sampled_from([1e-4, 1e-3, 1e-2, 1.0]),
    rho_slack=st.sampled_from([1.0, 600.0, 1e5]),
)
def test_float32_is_used_only_where_it_is_exact_enough(seed, distance, rho_effort, rho_slack):
    rng, results = np.random.default_rng(seed), []
    p = np.array([distance, 0.0]) + 1.2 * np.column_stack(np.divmod(np.arange(11), 3))
    v, wishes = rng.uniform(-0.3, 0.3, p.shape), rng.uniform(-1.5, 1.5, p.shape)
    for reach in (float32_reach, lambda *_: 0.0):
        with mock.patch.object(planner, "float32_reach", reach):
            safety = SafetyFilter(rho_effort=rho_effort, rho_slack=rho_slack)
            safety.reset(p, v)
        results.append(safety.step(p, v, wishes, [0.0, 0.0]))
    assert (results[0].status == results[1].status).all()
    np.testing.assert_allclose(results[0].accelerations, results[1].accelerations, atol=1e-3)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_a_problem_does_not_depend_on_the_other_lanes(kind):
    problems = record("certified", 8)
    work = empty_workspace(problems[0].weights, kind)
    together = solve_together(problems, work)
    for recorded, (u, _) in zip(problems, together, strict=True):
        assert (solve_together([recorded], work)[0][0] == u).all()


MODELS = {}


def check_ellipse(planes):
    work = ellipse_work(len(planes))
    work.planes[:] = planes
    assert fit_ellipse(work, len(planes), 1.0, 1.0)
    if len(planes) not in MODELS:
        MODELS[len(planes)] = EllipseModel(len(planes), 1.0, 1.0)
    expected, flags = MODELS[len(planes)].solve(planes, **TIGHT)
    assert not flags
    assert ellipse_distance(work.x, expected) < 1e-3


@brief_and_long("count", 160, 1000)
def test_recorded_ellipses_agree_with_clarabel(count):
    for recorded in record("certified", count):
        check_ellipse(recorded.half_planes)


@settings(max_examples=200)
@given(st.lists(st.tuples(st.floats(0, 6.3), st.floats(0.01, 1.6)), max_size=12))
def test_any_ellipse_agrees_with_clarabel(trees):
    sides = [(k * np.pi / 4, 1.5) for k in range(8)] + trees
    check_ellipse(np.array([(np.cos(a), np.sin(a), b) for a, b in sides]))


@given(st.lists(st.floats(0.05, 3.0), min_size=4, max_size=4))
def test_leaving_out_a_far_wall_changes_no_ellipse(distances):
    west, east, south, north = distances
    rules, planes = (
        EllipseRules(1.0, 1.0, 1.5, 0.0, (-west, east, -south, north)),
        np.zeros((12, 3)),
    )
    count = write_planes(planes, (0.0, 0.0), np.zeros((0, 3)), rules)
    every = np.vstack([planes[:8], np.column_stack([planes[:4, :2], distances])])
    fits = []
    for rows in (planes[:count], every):
        work = ellipse_work(len(rows))
        work.planes[:] = rows
        assert fit_ellipse(work, len(rows), 1.0, 1.0)
        fits.append(work.x)
    assert count == 8 + sum(distance < 1.5 for distance in distances)
    assert ellipse_distance(*fits) < 1e-3


def test_ellipses_ahead_keep_a_drone_clear_of_every_tree():
    env = make(target_speed=0.8)
    env.reset(seed=3)
    policy, trees = AggregativeTracker(env), env.unwrapped.snapshot().trees
    angles = np.linspace(0, 2 * np.pi, 200)
    while env.agents:
        for xx, xy, yy, *centre in env.unwrapped.safety.corridor(env.readings()).ellipses[
            0, 0, ::5
        ]:
            rim = np.column_stack([np.cos(angles), np.sin(angles)]) @ [[xx, xy], [xy, yy]] + centre
            to_bark = np.linalg.norm(rim[:, None] - trees[:, :2], axis=2) - trees[:, 2]
            assert to_bark.min() >= env.config.obstacle_gap - 1e-6
        env.step(policy())


def test_with_no_guard_a_problem_whose_numbers_overflow_is_flagged():
    safety, p = SafetyFilter(mode="paper"), np.zeros((1, 2))
    safety.reset(p, p)
    team = Team(p[None] + 1e200, p[None], np.ones((1, 1, 2)), np.zeros((1, 1), int), np.arange(1))
    batch = safety._running("step").batch
    safety.step(p, p, p, [0, 0])
    batch.planner.plan(team, batch.compressor.corridor)
    assert team.status[0, 0] & (FilterStatus.NOT_CONVERGED | FilterStatus.INFEASIBLE)


def test_a_gap_narrower_than_a_drone_is_reported():
    trees, p = [[0, 0.25, 0.15], [0, -0.25, 0.15]], np.array([[-1.0, 0.0]])
    for mode, also in (("certified", 0), ("paper", FilterStatus.INFEASIBLE)):
        safety = SafetyFilter(mode=mode)
        safety.reset(p, 0 * p, trees)
        result = safety.step(p, 0 * p, [[1.0, 0.0]], [0, 0])
        assert result.status[0] & (FilterStatus.NARROW_GAP | also) == FilterStatus.NARROW_GAP | also
        assert np.isfinite(result.accelerations).all()


def test_neighbour_planes_follow_the_papers_recursion():
    s = FilterSettings()
    grid = put_obstacles(empty_grid(1, 2), 0, np.array([[1.0, 0.6, 0.15], [0.7, -0.7, 0.15]]))
    path = np.column_stack([0.05 * np.arange(36), np.zeros(36)])
    compression = SharedCompression(ellipse_rules(s, s.limits(), 2), 1, 35)
    Pipeline(1).run(compression.stages(path[None, None], grid))
    corridor = compression.corridor
    ellipses, positions = corridor.ellipses[0, 0], np.array([[0.2, 0.1], [-0.1, -0.3]])
    poser = Poser(make_weights(s, 4, hard=False), s.limits(), (1, 2))
    still = np.zeros((1, 2, 2))
    team = Team(positions[None], still, still, np.zeros((1, 2), int), np.arange(2))
    assert poser.planning(team, corridor) == [(0, 0), (0, 1)]
    problem, neighbours = poser.pose(team, corridor, 0, 0)
    assert neighbours.tolist() == [1]
    shapes = ellipses[:, [[0, 1], [1, 2]]]
    w, midpoint = (positions[0] - positions[1]) / 0.5, positions.mean(axis=0)
    for k in range(35):
        w = shapes[k + 1] @ np.linalg.solve(shapes[k], w)
        w, midpoint = w / np.linalg.norm(w), midpoint + path[k + 1] - path[k]
        offset = w @ (midpoint - positions[0]) + s.drone_gap / 2
        np.testing.assert_allclose(problem.planes[k, 0], [*w, offset], atol=1e-9)


@pytest.mark.parametrize("mode", ["certified", "paper"])
def test_clarabel_flies_the_same_mission(mode):
    fast = make(mode, max_cycles=8)
    slow = SafetyFilterWrapper(mrope_env.parallel_env(max_cycles=8), mode, solver="clarabel")
    fast.reset(seed=1), slow.reset(seed=1)
    policy = RandomPolicy(fast)
    while fast.agents:
        actions = policy()
        fast.step(actions), slow.step(actions)
    ends = [env.unwrapped.snapshot().positions for env in (fast, slow)]
    np.testing.assert_allclose(*ends, atol=1e-3)


@given(count=st.integers(0, 200), reach=st.floats(0, 5), seed=st.integers(0, 2**32))
def test_the_grid_finds_exactly_the_trees_in_reach(count, reach, seed):
    rng = np.random.default_rng(seed)
    trees = np.column_stack([rng.normal(0, 4, (count, 2)), rng.exponential(0.3, count)])
    point, found = rng.normal(0, 8, 2), np.zeros((count + 1, 3))
    n = trees_near(put_obstacles(empty_grid(2, 0), 1, trees), 1, tuple(point), reach, found)
    expected = trees[np.linalg.norm(trees[:, :2] - point, axis=1) - trees[:, 2] <= reach]
    assert sorted(map(tuple, found[:n])) == sorted(map(tuple, expected))
