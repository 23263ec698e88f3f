"""The default policy. benchmarks/missions.py flies more seeds."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from mrope_env.agents import AggregativeTracker
from mrope_env.agents.optimiser import PLAN, project_on_ellipse
from mrope_env.experiments.flight import fly_mission
from tests.helpers import make, outside_data


def fly(seeds, mode="certified", **settings):
    env = make(mode, **settings)
    return [fly_mission(env, AggregativeTracker(env), seed) for seed in range(seeds)]


@pytest.mark.parametrize(
    ("settings", "seeds", "most_error"),
    [
        ({"target_speed": 0.21}, 10, 0.03),
        ({"target_speed": 0.8}, 20, 0.08),
        ({"target_speed": 0.5, "physics": "pybullet"}, 2, 0.08),
        ({"target_speed": 0.5, "mode": "guard"}, 5, 0.08),
        ({"preset": "paper_sim", "mode": "paper"}, 3, 0.4),
        ({"dt": 0.5, "horizon": 8}, 3, 0.08),
    ],
)
def test_the_tracker_succeeds(settings, seeds, most_error):
    reports = fly(seeds, **settings)
    assert all(report.success for report in reports)
    assert np.mean([report.mean_tracking_error for report in reports]) <= most_error


@pytest.mark.parametrize("stand", ["spruces", "finpines"])
def test_surveyed_stands(stand):
    assert fly(1, forest=outside_data("forests", stand))[0].success


def test_survey_coordinates_fly_the_same_mission():
    trees = np.array([[0, -2, 0.2], [0.3, -0.7, 0.1], [1.5, 0.4, 0.15], [0.2, 2.1, 0.3]])
    shifts = (0.0, np.array([512_345.0, 5_432_109.0, 0.0]))
    near, far = (fly(1, forest=trees + shift, target_speed=0.5)[0] for shift in shifts)
    assert far.success and far.filter_statuses == near.filter_statuses
    assert far.mean_tracking_error == pytest.approx(near.mean_tracking_error, abs=1e-5)


@pytest.mark.parametrize("mode", ["certified", "guard"])
def test_the_team_files_through_narrow_gaps_and_regroups(mode):
    for report in fly(6, mode, tree_pitch=1.0, tree_jitter=0.1):
        assert report.success and max(report.final_target_distances) < 1.0


@pytest.mark.parametrize("mode", ["certified", "guard"])
def test_a_drone_behind_a_wall_of_trunks_finds_the_gap(mode):
    wall = [[0, side * (0.5 + 0.3 * k), 0.15] for side in (1, -1) for k in range(12)]
    layout = {"forest": wall, "target_path": [[-0.8, 0], [7, 0]], "target_speed": 0.5}
    (report,) = fly(1, mode, n_drones=2, start_positions=[[-0.8, 0.3], [-3.5, 3.0]], **layout)
    assert max(report.final_target_distances) < 1.0


def test_the_planner_reaches_the_centralized_optimum():
    env = make(None, preset="paper_sim", n_trees=0, target_path=[[0.3, -0.2]], max_cycles=9)
    env.reset(seed=4)
    env.step(dict.fromkeys(env.agents, (1.0, 0.5)))
    state, tracker = env.snapshot(), AggregativeTracker(env, iterations=1000)
    for _ in range(5):
        tracker()

    def cost(flat):
        z = flat.reshape(5, 2)
        centroid = z.mean(axis=0)
        ring = (((z - centroid) ** 2).sum(axis=1) - 0.4**2) ** 2
        on_target = ((centroid - state.target) ** 2).sum()
        return (ring + 40 * on_target + 10 * ((z - state.positions) ** 2).sum(axis=1)).sum()

    best = minimize(cost, state.positions.ravel(), jac="3-point", tol=1e-12).x.reshape(5, 2)
    assert np.abs(best - state.positions).max() > 1e-3
    np.testing.assert_allclose(tracker._memory[:, PLAN], best, atol=1e-6)


def test_news_travels_one_link_per_iteration():
    def action_of_drone_0(moved):
        starts = np.array([[2.0 * k, 0.0] for k in range(6)])
        starts[moved, 1] += 0.3
        layout = {"n_trees": 0, "target_path": [[0, 1]], "max_cycles": 5, "edge_probability": 0}
        env = make(None, n_drones=6, start_positions=starts, **layout)
        env.reset(seed=1)
        tracker = AggregativeTracker(env, iterations=1)
        tracker()
        return tracker._memory[0].copy(), env.snapshot().graph[0] > 0

    plain, linked = action_of_drone_0([])
    assert not linked.all()
    for drone in range(1, 6):
        assert (action_of_drone_0([drone])[0] == plain).all() != linked[drone]


@given(
    st.floats(0.01, 2), st.floats(0.01, 2), st.floats(0, 3.2), st.floats(-5, 5), st.floats(-5, 5)
)
def test_projection_finds_the_nearest_point_of_the_ellipse(a, b, angle, x, y):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    shape, centre = turn @ np.diag([a, b]) @ turn.T, np.array([0.5, -1.0])
    found = np.array(project_on_ellipse((x, y), np.array([*shape[0], shape[1, 1], *centre])))
    angles = np.linspace(0, 2 * np.pi, 2000)
    rim = np.column_stack([np.cos(angles), np.sin(angles)]) @ shape + centre
    assert np.linalg.norm(np.linalg.solve(shape, found - centre)) <= 1 + 1e-6
    assert np.linalg.norm(found - (x, y)) <= np.linalg.norm(rim - (x, y), axis=1).min() + 1e-6
