"""Forests, routes, starts and graphs, and the missions that are refused."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist

import mrope_env
from benchmarks.referee import least_distances
from mrope_env import Config, InputError
from mrope_env.tasks.missions import MissionFactory
from mrope_env.world.team import random_graph
from tests.helpers import hold, make


def draw(seed=0, **settings):
    return MissionFactory(Config(**settings)).draw(np.random.default_rng(seed))


@given(st.integers(0, 2**32))
def test_the_default_path_goes_through_the_forest_clear_of_bark(seed):
    mission = draw(seed)
    sites = np.round(mission.trees[:, :2] / 1.6 + 1.5)
    assert len(set(map(tuple, sites))) == 16
    assert np.linalg.norm(mission.trees[:, :2] - (sites - 1.5) * 1.6, axis=1).max() <= 0.15
    assert least_distances(mission.knots[None], mission.trees)[1] > 0.38
    axis = np.ptp(mission.knots, axis=0).argmax()
    assert np.ptp(mission.knots[:, axis]) > 7.9
    assert np.abs(mission.knots[:, 1 - axis]).max() < 2.4


def test_the_target_keeps_its_speed_and_meets_every_waypoint():
    waypoints = np.array([[0, 0], [4, 0], [4, 0], [4, 3], [3.5, 3.2]])
    env = make(None, target_path=waypoints, target_speed=0.3, n_drones=1, start_positions=[[9, 9]])
    env.reset(seed=0)
    track = [env.snapshot().target]
    while env.agents:
        env.step(hold(env))
        track.append(env.snapshot().target)
    track = np.array(track)
    np.testing.assert_allclose(np.linalg.norm(np.diff(track, axis=0), axis=1)[:-1], 0.03, rtol=0.08)
    assert np.linalg.norm(track[:, None] - waypoints, axis=2).min(axis=0).max() < 0.03
    trees = env.snapshot().trees
    assert len(trees) == 16 and least_distances(track[None], trees)[1] > 0.38


@given(n_drones=st.integers(1, 40), seed=st.integers(0, 2**32))
def test_starts_are_safe(n_drones, seed):
    mission = draw(seed, n_drones=n_drones)
    assert pdist(mission.starts).min(initial=1.0) > 0.32
    assert least_distances(mission.starts[:, None].repeat(2, 1), mission.trees)[1] > 0.17


@given(n=st.integers(1, 30), probability=st.floats(0, 1), seed=st.integers(0, 2**32))
def test_graphs_are_connected_and_doubly_stochastic(n, probability, seed):
    weights = random_graph(np.random.default_rng(seed), n, probability).dense()
    assert (weights == weights.T).all() and (weights >= 0).all() and (weights.diagonal() > 0).all()
    np.testing.assert_allclose(weights.sum(axis=0), 1.0)
    assert connected_components(weights)[0] == 1


def test_a_route_finds_a_gap_far_to_one_side():
    fence = [[0, y, 0.2] for y in np.arange(-40, 40, 0.4) if not 37 < y < 38]
    knots = draw(forest=fence).knots
    assert 37 < knots[np.abs(knots[:, 0]).argmin(), 1] < 38


def test_survey_coordinates_give_the_same_mission():
    trees, shift = draw().trees.round(2), np.array([512_345.67, 5_432_109.87, 0.0])
    near, far = draw(forest=trees), draw(forest=trees + shift)
    np.testing.assert_allclose(far.knots - shift[:2], near.knots, atol=1e-6)
    np.testing.assert_allclose(far.starts - shift[:2], near.starts, atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"forest": [[0, y, 0.2] for y in np.arange(-3, 3, 0.5)]}, "No route through the forest"),
        (
            {"forest": [[1, 0, 0.2]], "target_path": [[0, 0], [1, 0.1]]},
            "Waypoint 2 .* inside a tree",
        ),
        ({"forest": [[1, 0, 0.2]], "target_path": [[0, 0], [2, 0]]}, "Between waypoints.* a tree"),
        ({"arena": (4, 4), "target_path": [[0, 0], [3, 0]]}, "outside the arena"),
        ({"arena": (1, 1), "target_path": [[0, 0], [0.1, 0]]}, "No room for the team"),
        ({"arena": (1, 1)}, "arena is too small"),
        ({"target_speed": 1.2}, "faster than the drones"),
        ({"randomize": {"target_speed": (0.1, 3)}}, "randomize.* faster than the drones"),
        ({"dt": 0.8}, "too long"),
        ({"target_speed": 0}, "Set max_cycles"),
        ({"sensing_range": 0.3}, "no room to move"),
        ({"max_acceleration": 0.1}, "horizon = 35 is too short"),
        ({"n_drones": 10**6}, "<= 1024"),
        ({"n_trees": 10**9}, "<= 1000000"),
        ({"horizon": 10**6}, "<= 500"),
        ({"forest": [[0, 0, 0.1], [1e6, 0, 0.1]]}, "the limit is 10,000 m"),
        ({"forest": [[0, 0]]}, r"rows of \(x, y, radius\)"),
        ({"forest": [[0, np.nan, 1]]}, "finite"),
        ({"forest": [[0, 0, -1]]}, "negative radius"),
        ({"n_drone": 3}, "Did you mean 'n_drones'"),
        ({"tracker": {"kpp": 3}}, "Did you mean 'kp'"),
        ({"n_drones": True}, "not an on/off setting"),
        ({"dt": float("nan")}, "dt = nan"),
        ({"preset": "paper"}, "Did you mean 'paper_sim'"),
        ({"physics": "mujoco"}, "'point_mass', 'pybullet' or 'crazyflie'"),
    ],
)
def test_impossible_missions_are_refused_with_the_reason(settings, message):
    with pytest.raises(InputError, match=message):
        make(**settings).reset(seed=0)


def test_overrides_beat_a_preset_which_beats_the_config():
    base = Config(n_drones=7, target_speed=0.5, tracker={"iterations": 3})
    config = mrope_env.parallel_env(base, preset="paper_sim", tracker={"kp": 2.0}).config
    assert (config.n_drones, config.target_speed, config.max_speed) == (7, 0.08, 1.5)
    assert (config.tracker.iterations, config.tracker.kp, config.tracker.kv) == (3, 2.0, 1.5)
