"""The PyBullet back end, and living with other code in a process."""

import gc
import pickle
from functools import partial

import numpy as np
import psutil
import pytest
from gymnasium.utils.env_checker import data_equivalence

from mrope_env.agents import AggregativeTracker, RandomPolicy
from mrope_env.physics.aviary import CtrlAviary, ForestAviary, bullet
from tests.helpers import PHYSICS, episode, hold, make, python


@pytest.mark.parametrize("dt", [0.1, 0.14])
def test_bodies_track_the_reference_within_the_margin(dt):
    env = make("guard", physics="pybullet", dt=dt, max_cycles=150)
    states = [env.unwrapped.snapshot() for _ in episode(env, RandomPolicy(env), seed=0)]
    errors = np.linalg.norm([s.positions - s.reference_positions for s in states], axis=2)
    assert 0.002 < errors.max() < 0.035
    np.testing.assert_allclose([s.altitudes for s in states], 1.0, atol=0.02)


@pytest.mark.filterwarnings("ignore")
def test_the_net_wrench_moves_a_body_as_the_stock_rotors_do():
    start = np.array([[0.0, 0.0, 1.0]])
    ours, stock = (
        ForestAviary(start + 5, 1 / 120),
        CtrlAviary(initial_xyzs=start + 5, ctrl_freq=240),
    )
    reference, arm = np.zeros((1, 3, 3)), 0.028
    reference[0, 0] = (5.05, 4.97, 6.02)
    mixer = np.array([[1, 1, 1, 1], [-1, -1, 1, 1], [-1, 1, 1, -1], [-1, 1, -1, 1]])
    mixer = mixer * np.array([[1], [arm], [arm], [stock.KM / stock.KF]])
    for _ in range(30):
        ours.fly(partial(ours.follow, reference), np.zeros((1, 2)), np.zeros((1, 2, 2)))
        thrusts = np.linalg.solve(mixer, ours._wrenches[0])
        for _ in range(2):  # the rotors' frames are a tick old unless something asks for them
            bullet.getLinkState(stock.DRONE_IDS[0], 0, 0, 1, stock.CLIENT)
            state = stock.step(np.sqrt(thrusts.clip(0) / stock.KF)[None])[0][0]
    assert np.linalg.norm(state[:3] - (5, 5, 6)) > 0.01
    np.testing.assert_allclose(ours.poses[0], state[:7], atol=1e-5)
    ours.close(), stock.close()


def test_trees_are_solid():
    aviary = ForestAviary(np.array([[0.0, 0.0, 1.0]]), 0.1)
    aviary.scenery.add_cylinder([0.4, 0.0, 0.2, 0.0, 2.0], (0, 0, 0, 1))
    reference = np.array([[[0.3, 0.0, 1.0], [0, 0, 0], [0, 0, 0]]])
    for _ in range(6):
        aviary.fly(
            partial(aviary.follow, reference), np.zeros((1, 2)), trace := np.zeros((1, 13, 2))
        )
    assert 0.1 < trace[0, -1, 0] < 0.2
    aviary.close()


@pytest.mark.parametrize("physics", PHYSICS)
def test_frames_need_no_display(physics):
    env = make(physics=physics, render_mode="rgb_array", target_speed=0.8, max_cycles=10)
    env.reset(seed=0)
    first = env.render()
    list(episode(env, AggregativeTracker(env), seed=0))
    last = env.render()
    assert first.dtype == np.uint8 and first.shape == (
        480,
        960 if physics == "pybullet" else 480,
        3,
    )
    for panel in range(0, first.shape[1], 480):
        assert (first != last)[40:, panel : panel + 480].any()
    watched = make(physics=physics, render_mode="human")
    watched.reset(seed=0)
    watched.step(hold(watched))
    assert watched.render() is None
    watched.close()


@pytest.mark.parametrize(
    ("physics", "resets"),
    [pytest.param("point_mass", 3000, marks=pytest.mark.long), ("pybullet", 150)],
)
def test_memory_is_flat_over_new_forests(physics, resets):
    env, sizes = make(physics=physics, n_drones=1, n_trees=100), []
    for _ in range(2):
        for _ in range(resets):
            env.reset()
        sizes.append(psutil.Process().memory_info().rss)
    assert sizes[1] - sizes[0] < 3e6


def test_nothing_is_printed_and_pkg_resources_is_not_needed(tmp_path):
    script = """if True:
        import sys
        sys.modules["pkg_resources"] = None
        import mrope_env
        from mrope_env.filters import SafetyFilterWrapper
        assert not {"pybullet", "torch", "cvxpy", "matplotlib"} & set(sys.modules)
        env = SafetyFilterWrapper(mrope_env.parallel_env(physics="pybullet"))
        env.reset(seed=0)
        env.step({agent: [0, 0] for agent in env.agents})
        env.close()
        many = mrope_env.vector_env(2, physics="pybullet", workers=2)
        many.reset(seed=0)
        many.step(many.action_space.sample())
    """
    result = python("-c", script, cwd=tmp_path)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


@pytest.mark.parametrize(
    ("module", "call", "extra"),
    [
        ("pybullet", "mrope_env.parallel_env(physics='pybullet')", "pybullet"),
        ("stable_baselines3", "import mrope_env.agents.training", "rl"),
    ],
)
def test_a_missing_extra_gives_the_install_command(module, call, extra, tmp_path):
    result = python(
        "-c", f"import sys, mrope_env; sys.modules['{module}'] = None; {call}", cwd=tmp_path
    )
    assert f"the '{extra}' extra. Run: pip install \"{module.replace('_', '-')}>=" in result.stderr


def connected():
    return sum(bullet.isConnected(client) for client in range(200))


def test_each_env_has_its_own_client():
    gc.collect()
    before, alone = connected(), make(physics="pybullet", max_cycles=10)
    expected = list(episode(alone, AggregativeTracker(alone), seed=1))
    alone.close()
    first, second = (make(physics="pybullet", max_cycles=10) for _ in range(2))
    first.reset(seed=0)
    steps = episode(second, AggregativeTracker(second), seed=1)
    flown = [next(steps)]
    assert connected() == before + 2
    first.close(), first.close(), alone.close()
    assert data_equivalence([*flown, *steps], expected, exact=True)
    del second, steps
    gc.collect()
    assert connected() == before


@pytest.mark.parametrize("physics", PHYSICS)
def test_a_pickled_env_is_an_independent_copy(physics):
    env = make("guard", physics=physics, n_drones=3)
    env.max_cycles = 10
    expected = list(episode(env, RandomPolicy(env), seed=5))
    copy = pickle.loads(pickle.dumps(env))
    env.close()
    assert data_equivalence(list(episode(copy, RandomPolicy(copy), seed=5)), expected, exact=True)


def test_a_reset_moves_the_bodies_that_there_are_and_leaves_no_others(monkeypatch):
    env = make("guard", physics="pybullet", n_trees=9)
    env.reset(seed=0)
    client, made, create = (
        env.unwrapped.simulation.backend._worlds[0].aviary.CLIENT,
        [],
        bullet.createMultiBody,
    )
    monkeypatch.setattr(
        bullet, "createMultiBody", lambda *a, **k: made.append(a) or create(*a, **k)
    )
    monkeypatch.setattr(bullet, "loadURDF", None)
    for count, new in ((9, 0), (4, 0), (6, 2)):
        env.n_trees = count
        env.reset()
        bodies = [bullet.getBodyUniqueId(k, client) for k in range(bullet.getNumBodies(client))]
        places = np.array([bullet.getBasePositionAndOrientation(b, client)[0] for b in bodies])
        trees = places[np.isclose(places[:, 2], 0.75), :2] + env.unwrapped.mission().knots[0]
        assert len(made) == new and len(bodies) == count + 7
        expected = env.unwrapped.snapshot().trees[:, :2]
        np.testing.assert_allclose(np.sort(trees, axis=0), np.sort(expected, axis=0), atol=1e-9)


def test_a_world_that_has_made_many_bodies_starts_afresh_and_flies_the_same(monkeypatch):
    def flight():
        env.reset(seed=1)
        return env.step(hold(env, (1, 0)))[0]["drone_0"], backend._worlds[0].aviary.scenery

    env = make("guard", physics="pybullet")
    backend = env.unwrapped.simulation.backend
    first, scenery = flight()
    monkeypatch.setattr("mrope_env.physics.scenery._MOST_BODIES", -1000)
    second, renewed = flight()
    assert renewed is not scenery and (first == second).all()
