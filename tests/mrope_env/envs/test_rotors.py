"""The actions motors and rates, in every form of the environment."""

import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test
from pettingzoo.utils.wrappers import BaseParallelWrapper
from scipy.spatial.transform import Rotation

import mrope_env
from benchmarks.shield import ERRORS, SCENE, attack
from mrope_env import Config, InputError, hardware
from mrope_env.agents import AggregativeTracker, RandomPolicy
from mrope_env.experiments.flight import fly_mission
from mrope_env.files.flight_log import read_flight_log
from mrope_env.filters import SafetyFilterWrapper
from mrope_env.physics.noise import NormalStream
from mrope_env.swarm.world import NodeSwarm
from tests.helpers import ALL_TASKS, brief_and_long, episode, hold, invoke, make, same
from tests.mrope_env.rendering.test_viewer import read_back, values

ACTIONS = ["motors", "rates"]
APART = {"n_drones": 2, "standoff": 3, "n_trees": 0, "altitude": 10}


@brief_and_long("worlds", 4, 64)
@pytest.mark.parametrize("airframe", ["2.1+", "brushless"])
@pytest.mark.parametrize("action", ACTIONS)
def test_hostile_policies_crash_bare_and_keep_their_margin_shielded(action, airframe, worlds):
    settings = SCENE | ERRORS | {"action": action, "airframe": airframe}
    env = mrope_env.vector_env(worlds, **settings)
    for tally in attack(env, 120, max(worlds // 6, 1)).values():
        assert tally.room > 0.02 and not tally.crashed and not tally.alarms
        assert 0.05 < tally.deviation < env.config.tracking_margin
    assert all(
        t.crashed for t in attack(mrope_env.vector_env(2, None, **settings), 120, 0).values()
    )


@pytest.mark.parametrize(
    "more", [{"action": "rates"}, {"action": "motors", "simulate_downwash": True}]
)
def test_pybullet_is_shielded_too(more):
    env = mrope_env.vector_env(1, **SCENE | more | {"physics": "pybullet"})
    tallies = attack(env, 100, 0).values()
    assert min(tally.room for tally in tallies) > 0.02
    assert 0.05 < max(tally.deviation for tally in tallies) < env.config.tracking_margin


@pytest.mark.parametrize("physics", ["crazyflie", "pybullet"])
def test_each_entry_of_an_action_does_what_the_docs_say(physics):
    def after(action, kind, steps=4):
        env = make(None, action=kind, physics=physics, **APART)
        env.reset(seed=0)
        for _ in range(steps):
            observation = env.step(hold(env, action))[0]["drone_0"]
        state = env.snapshot()
        axes = Rotation.from_quat(state.attitudes[0]).as_matrix()
        np.testing.assert_allclose(
            observation[83:95], [*axes.T.ravel(), *state.body_rates[0]], atol=1e-5
        )
        np.testing.assert_allclose(observation[99:102], state.velocities[0] @ axes, atol=1e-5)
        return state

    for kind in ACTIONS:
        assert np.abs(after([0, 0, 0, 0], kind, 50).velocities).max() < 1e-4
    rising, falling = (after([thrust] * 4, "motors").velocities[0, 2] for thrust in (1, -1))
    assert rising > 0.05 and falling < -0.1
    turns = [np.sign(after(0.05 * row, "motors").body_rates[0]).tolist() for row in np.eye(4)]
    assert turns == [[-1, -1, -1], [-1, 1, 1], [1, 1, -1], [1, -1, 1]]
    for asked in 0.1 * np.eye(3):
        flown = after([0, *asked], "rates", 30).body_rates[0]
        np.testing.assert_allclose(flown, asked * np.pi * [2, 2, 1], atol=0.02)


@pytest.mark.parametrize("action", ACTIONS)
def test_the_libraries_checks_pass(action):
    parallel_api_test(make("auto", action=action, max_cycles=20), num_cycles=25)
    check_env(gymnasium.make("mrope/Swarm-v0", action=action).unwrapped, skip_render_check=True)


def test_torchrl_takes_four_entries():
    from torchrl.envs.utils import check_env_specs

    from mrope_env.agents.torchrl import TorchRLEnv

    check_env_specs(env := TorchRLEnv(2, preset="navigate", action="motors", global_state=True))
    assert env.full_action_spec["agents", "action"].shape == (2, 5, 4)


@pytest.mark.parametrize("preset", [*ALL_TASKS, "lab", "paper_sim"])
def test_every_preset_keeps_its_length_in_seconds(preset):
    usual, config = (
        Config(preset=preset),
        mrope_env.parallel_env(preset=preset, action="rates").config,
    )
    assert (config.physics, config.dimensions, config.dt) == ("crazyflie", 3, 0.02)
    assert config.max_cycles == (usual.max_cycles and 5 * usual.max_cycles)
    assert Config(preset=preset, action="motors", max_cycles=7).max_cycles == 7
    assert Config(**config.model_dump()).model_dump() == config.model_dump()


@pytest.mark.parametrize(
    ("preset", "mode"),
    [("room", "auto"), pytest.param("default", "certified", marks=pytest.mark.long)],
)
def test_the_tracker_flies_on_motors(preset, mode):
    env = make(mode, preset=preset, action="motors", max_cycles=900)
    assert fly_mission(env, AggregativeTracker(env), seed=0).success


@pytest.mark.parametrize("action", ACTIONS)
def test_a_wrapper_a_batch_and_threads_fly_the_same(action):
    settings = {"preset": "navigate", "action": action, "rate_noise": 0.05, "disturbance": 0.2}
    batch = mrope_env.vector_env(3, workers=2, **settings)
    fused = make("auto", **settings)
    in_parts = SafetyFilterWrapper(BaseParallelWrapper(make(None, **settings)))
    batch.reset(seed=0), fused.reset(seed=1), in_parts.reset(seed=1)
    for actions in np.random.default_rng(0).uniform(-1, 1, (8, 3, 5, 4)).repeat(5, axis=0):
        expected, *_, infos = batch.step(actions)
        for env in (fused, in_parts):
            observations = env.step(dict(zip(env.agents, actions[1], strict=True)))[0]
            assert same(np.stack(list(observations.values())), expected[1])
    untouched = infos["intervention"] == 0.0
    assert 0 < untouched.sum() < untouched.size
    assert (np.isclose(infos["applied_action"], actions, atol=1e-6).all(axis=2) == untouched).all()


def test_a_saved_state_and_a_copy_go_on_exactly():
    env = make("auto", preset="navigate", action="motors", attitude_noise=0.01, mass_error=0.05)
    steps = episode(env, RandomPolicy(env), seed=0)
    for _ in range(30):
        next(steps)
    other, twin = make("auto", config=env.unwrapped.config), pickle.loads(pickle.dumps(env))
    other.set_state(state := env.get_state())
    for _ in range(40):
        first, *rest = (each.step(hold(env, [1, 0, -1, 0])) for each in (env, other, twin))
        assert all(same(first, result) for result in rest)
    with pytest.raises(InputError, match="saved with"):
        make("auto", config=env.unwrapped.config, action="rates").set_state(state)


@pytest.mark.parametrize("mode", ["auto", None])
def test_a_bad_action_is_flagged_and_never_flown(mode):
    env = make(mode, action="motors", n_drones=3)
    env.reset(seed=0)
    actions = dict(zip(env.agents, ([0, np.nan, 0, 0], [9, 9, 9, 9], [0, 0, 0, 0]), strict=True))
    infos = env.step(actions)[4].values()
    if mode is None:
        assert [info["invalid_action"] for info in infos] == [True, True, False]
    else:
        assert [info["filter_status"] for info in infos] == [
            "invalid_action",
            "clipped_action",
            "ok",
        ]
    assert np.abs(env.snapshot().velocities[0]).max() < 1e-6
    with pytest.raises(InputError, match=r"shape \(4,\)"):
        env.step(hold(env, [0, 0, 0]))


def test_own_functions_see_the_attitude():
    env = mrope_env.vector_env(
        2,
        action="rates",
        observation_fn=lambda s: s.attitudes,
        reward_fn=lambda s: s.body_rates[..., 2],
    )
    assert (env.reset(seed=0)[0] == [0, 0, 0, 1]).all()
    assert (env.step(np.tile([0, 0, 0, 0.5], (2, 5, 1)))[1] > 0).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"physics": "point_mass"}, "physics = 'crazyflie' or 'pybullet'"),
        ({"dimensions": 2}, "dimensions = 3"),
        ({"dt": 0.1}, "10 Hz is too low"),
        ({"dt": 0.1, "tracking_margin": 0.3}, "10 Hz is too low"),
        ({"max_acceleration": 4.0}, "too weak"),
        ({"latency": 0.04}, "no radio link"),
        ({"tracking_margin": 0.02}, "no room to brake"),
        ({"mode": "paper"}, "cannot honour"),
        ({"action": "velocity", "rate_noise": 0.1}, "rate_noise needs action"),
        ({"action": ["motors"]}, "action"),
    ],
)
def test_what_cannot_be_shielded_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        mrope_env.vector_env(1, **{"action": "motors"} | settings)


@pytest.mark.parametrize("action", ACTIONS)
def test_the_lab_and_the_nodes_refuse_and_say_why(action, tmp_path):
    (tmp_path / "own.toml").write_text(f"action = '{action}'")
    for call in (
        lambda: hardware.parallel_env(hardware.PAPER_ARENA, emulate=True, action=action),
        lambda: hardware.parallel_env(tmp_path / "own.toml", emulate=True),
        lambda: invoke("fly", "--emulate", "--set", f"action={action}"),
    ):
        with pytest.raises(InputError, match="radio link"):
            call()
    with pytest.raises(InputError, match="no shield"):
        NodeSwarm(make(None, action=action))


@pytest.mark.parametrize("action", ACTIONS)
def test_a_flight_is_logged_and_recorded(action, tmp_path):
    flags = "--set", f"action={action}", "--policy", "random", "--max-cycles", 20, "--no-picture"
    invoke("run", "--preset", "room", *flags, "--out", tmp_path, "--rrd", tmp_path / "flight.rrd")
    log = read_flight_log(tmp_path)
    last, attitudes = log.steps[-1], log.series("attitudes")
    assert attitudes.shape == (21, 8, 4) and np.shape(last["applied_actions"]) == (8, 4)
    assert any(cause.startswith("shield") for cause in last["causes"])

    recording, turn = read_back(tmp_path / "flight.rrd"), Rotation.from_quat(attitudes[-1, 0])
    origins, vectors = (
        values(recording, "/world/applied_actions", name)[-1] for name in ("origins", "vectors")
    )
    corners = [[1, -1, 0], [-1, -1, 0], [-1, 1, 0], [1, 1, 0]] if action == "motors" else [[0] * 3]
    places = last["positions"][0] + turn.apply(0.1 / np.sqrt(2) * np.array(corners))
    lifts = np.outer(0.3 * np.add(1.0, last["applied_actions"][0]), turn.apply([0, 0, 1]))
    np.testing.assert_allclose(origins[: len(corners)], places, atol=1e-5)
    np.testing.assert_allclose(vectors[: len(corners)], lifts[: len(corners)], atol=1e-5)


def test_each_source_of_noise_has_a_stream_of_its_own(monkeypatch):
    seeds, reset = [], NormalStream.reset
    monkeypatch.setattr(NormalStream, "reset", lambda *got: seeds.append(got[2]) or reset(*got))
    noisy = {"rate_noise": 0.05, "position_noise": 0.001, "disturbance": 0.1, "n_trees": 0}
    make(None, action="motors", target_knowledge="estimated", **noisy).reset(seed=0)
    assert len(set(seeds)) == len(seeds) == 4
