"""The answers and pickles of releases 0.1 and 0.2, which every later release must honour.

``fixtures/released`` was written on ca19fc4, and ``fixtures/717dcd9`` by ``release_0_2.py``. Do not
renew them.
"""

import gzip
import importlib
import pickle

import numpy as np
import pytest

from mrope_env.agents import AggregativeTracker
from mrope_env.filters import SafetyFilter
from tests import release_0_2
from tests.helpers import FIXTURES, episode, hold, make

RELEASED = FIXTURES / "released"
TREES = [[0.9, 0.8, 0.15], [-1.0, 0.3, 0.2], [0.2, -1.1, 0.1]]
FILTERS = {
    "guard": {"mode": "guard", "arena": (4, 4)},
    "certified": {"mode": "certified"},
    "consensus": {"mode": "certified", "compression": "consensus"},
    "paper": {"mode": "paper"},
    "centralized": {"mode": "centralized", "horizon": 10},
}
MISSIONS = {
    "default": {},
    "arena": {"arena": (9, 4), "n_trees": 4, "target_knowledge": "estimated"},
    "dense": {"tree_pitch": 1.0, "target_speed": 0.8, "n_drones": 8},
}


def answers(name, states=None):
    """Return p, v and the answer at each step: along the answers, or along given states."""
    rng, safety, rows = np.random.default_rng(0), SafetyFilter(**FILTERS[name]), []
    p = 0.45 * np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 0.0], [0.0, -1.0]])
    v = np.zeros_like(p)
    safety.reset(p, v, TREES)
    for step in range(5 if name == "centralized" else 60):
        if step % 8 == 0:
            wishes = rng.uniform(-2.0, 2.0, p.shape)
        p, v = (p, v) if states is None else states[step, :2]
        u = safety.step(p, v, wishes, [0.002 * step, 0.0]).accelerations
        rows.append([p, v, u])
        p, v = p + 0.1 * v + 0.005 * u, v + 0.1 * u
    return np.array(rows)


@pytest.mark.parametrize("name", FILTERS)
def test_each_mode_gives_its_released_answers(name):
    expected = np.load(RELEASED / "answers.npz")[name]
    tolerance = 1e-9 if name == "guard" else 1.5e-3
    np.testing.assert_allclose(answers(name, expected), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", MISSIONS)
def test_the_same_seed_and_actions_end_in_the_same_observations(name):
    """The actions are those that the tracker of that release gave."""
    env = make("guard", max_cycles=40, **MISSIONS[name])
    env.reset(seed=3)
    for actions in np.load(RELEASED / "actions.npz")[name]:
        observations = env.step(dict(zip(env.agents, actions, strict=True)))[0]
    found = np.concatenate([env.unwrapped.snapshot().trees.ravel(), *observations.values()])
    np.testing.assert_allclose(found, np.load(RELEASED / "answers.npz")[name], atol=1e-5)


@pytest.mark.parametrize("name", MISSIONS)
def test_the_tracker_follows_as_closely_as_it_did(name):
    env = make("guard", max_cycles=40, **MISSIONS[name])
    *_, last = episode(env, AggregativeTracker(env), seed=3)
    then = np.load(RELEASED / "answers.npz")[name][-54 * len(last[0]) :].reshape(-1, 54)
    assert last[4]["drone_0"]["tracking_error"] < np.hypot(*then[:, 2:4].mean(axis=0)) + 0.05


def test_released_pickles_fly():
    wrapped, team, batch = pickle.loads((RELEASED / "envs.pickle").read_bytes())
    wrapped.reset(seed=0)
    assert len(wrapped.step(hold(wrapped))[0]) == 3
    assert wrapped.unwrapped.obstacles().shape == (16, 3)
    team.reset(seed=0)
    assert team.step(np.ones((2, 2)))[4]["filter_status"] == ("ok", "ok")
    batch.reset(seed=0)
    assert batch.step(np.ones((2, 4, 2)))[0].shape == (2, 4, 54)


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("errors", "InputError"),
        ("jit", "kernel"),
        ("lanes", "WIDTH"),
        ("plane", "dot"),
        ("projection", "project"),
        ("batch", "MODES"),
        ("psf.problem", "Problem"),
    ],
)
def test_released_module_paths_import(module, name):
    assert hasattr(importlib.import_module(f"mrope_env.filters.{module}"), name)


def test_a_seed_keeps_the_crazyflies_first_state_of_release_0_2():
    """They fly differently since their setpoints are smoothed, and their margin was 0.26 m."""
    env = make("guard", least_margin=0.26, **release_0_2.SCENARIOS["crazyflie"])
    observations = env.reset(seed=5)[0]
    found = np.concatenate([env.unwrapped.snapshot().trees.ravel(), *observations.values()])
    expected = np.load(release_0_2.FOLDER / "flights.npz")["crazyflie"][: len(found)]
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-6)


@pytest.mark.parametrize("name", sorted(release_0_2.SCENARIOS.keys() - {"crazyflie"}))
def test_a_seed_keeps_the_observations_and_rewards_of_release_0_2(name):
    expected = np.load(release_0_2.FOLDER / "flights.npz")[name]
    np.testing.assert_allclose(release_0_2.missions(name), expected, rtol=0, atol=2e-6)


@pytest.mark.parametrize("form", release_0_2.FORMS)
def test_a_pickle_of_release_0_2_goes_on_in_mid_episode(form):
    flying = pickle.loads(gzip.decompress((release_0_2.FOLDER / f"{form}.pickle.gz").read_bytes()))
    flown = [release_0_2.step(form, *flying) for _ in range(12)]
    expected = np.load(release_0_2.FOLDER / "flights.npz")[form]
    if form == "vector":  # Crazyflies, whose setpoints are now smoothed: compare the own states
        np.testing.assert_allclose(np.array(flown)[..., :4], expected[..., :4], rtol=0, atol=0.1)
        return
    np.testing.assert_allclose(flown, expected, rtol=0, atol=1e-3 if form == "parallel" else 2e-6)
