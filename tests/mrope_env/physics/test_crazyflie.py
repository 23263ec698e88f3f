"""The closed loop's model, and the margins that follow from each back end."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mrope_env
from benchmarks import replays
from mrope_env import Config, InputError, hardware
from mrope_env.agents import AggregativeTracker, RamDronePolicy, RandomPolicy
from mrope_env.agents.loading import load_policy
from mrope_env.config import make_config
from mrope_env.config.deviation import model_error, ticks_per_period
from mrope_env.experiments.flight import fly_mission
from mrope_env.filters import SafetyFilter
from mrope_env.physics.crazyflie import smoothing
from mrope_env.simulation.worst_case import worst_deviation
from tests.helpers import FIXTURES, episode, hold, make, mrope, mrope_json, outside_data

ENVELOPE = {"latency": (0.01, 0.04), "mass_error": (-0.1, 0.1)}


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("slow_rep1", 0.05),
        ("slow_rep3", 0.05),
        ("medium_rep1", 0.035),
        ("medium_rep3", 0.035),
        ("fast_rep3", 0.11),
    ],
)
def test_the_model_follows_real_flights(name, most):
    assert replays.real_flight(outside_data("real-flights", f"trefoil_{name}")) <= most


@pytest.mark.parametrize(
    "name", ["dash_and_brake", "held_bang_bang", "held_bang_bang_40ms_heavy", "square_wave"]
)
def test_the_model_strays_as_the_firmware_does(name):
    theirs, ours = replays.firmware_trace(outside_data("firmware-traces", name))
    np.testing.assert_allclose(ours, theirs, rtol=0.2)


@pytest.mark.parametrize(
    "settings",
    [
        {"physics": "crazyflie", "latency": 0.04, "mass_error": 0.1},
        {"physics": "crazyflie", "latency": 0.0, "mass_error": -0.1},
        {"physics": "crazyflie", "latency": 0.0, "mass_error": -0.1, "dt": 0.03},
        {"physics": "crazyflie", "latency": 0.0, "mass_error": -0.1, "airframe": "brushless"},
        {"physics": "crazyflie", "latency": 0.04, "mass_error": 0.1, "max_acceleration": 0.5},
        {"physics": "crazyflie", "latency": 0.06, "mass_error": 0.1, "dt": 0.14},
        {"physics": "point_mass", "disturbance": 3.0},
        {"physics": "pybullet", "disturbance": 2.0},
    ],
    ids=str,
)
def test_the_derived_margin_covers_the_worst_input_and_little_more(settings):
    config = Config(**settings)
    worst = worst_deviation(config)
    worst += model_error(worst) * (config.physics == "crazyflie")
    assert 0.7 * config.tracking_margin < worst <= config.tracking_margin


def test_the_default_margin_is_at_most_20_cm():
    assert Config(physics="crazyflie").tracking_margin <= 0.2
    assert Config(physics="crazyflie", least_margin=0.3).tracking_margin == 0.3


def test_a_body_is_compared_with_its_reference_of_a_delay_ago():
    env = make("guard", physics="crazyflie", n_drones=1, n_trees=0)
    env.reset(seed=0)
    for _ in range(30):
        env.step(hold(env, (0, 1)))
    state = env.unwrapped.snapshot()
    behind = (state.reference_positions - state.positions)[0, 1]
    assert state.deviations[0] == pytest.approx(abs(behind - 0.12), abs=1e-6)
    assert env.unwrapped.safety.delay == 0.12  # which evasion allows for


@given(st.sampled_from([0.02, 0.05, 0.1, 0.14, 0.5]), st.integers(0, 10**6))
def test_setpoints_are_a_moving_average_that_is_led_by_its_jerk(dt, seed):
    past = np.random.default_rng(seed).uniform(-1, 1, smoothing.past_length(dt))
    ticks = ticks_per_period(dt)
    tick, inputs = dt / ticks, np.repeat(past[2:], round(dt / 1e-5))  # back in time, by 10 us
    v = past[1] - 1e-5 * inputs.cumsum()
    p = past[0] - 1e-5 * v.cumsum()

    def mean(values, age):
        return values[round(age / 1e-5) :][: round(smoothing.WINDOW / 1e-5)].mean()

    for k, found in enumerate(smoothing.setpoint_weights(dt, ticks) @ past):
        age = dt - (k + 0.5) * tick
        jerk = (mean(inputs, age - tick / 2) - mean(inputs, age + tick / 2)) / tick
        expected = mean(p, age), mean(v, age), mean(inputs, age) + smoothing.LEAD * jerk
        np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("policy", [RandomPolicy, RamDronePolicy])
@pytest.mark.parametrize(
    "settings",
    [
        {"physics": "crazyflie", "randomize": ENVELOPE},
        {"physics": "crazyflie", "airframe": "brushless", "randomize": ENVELOPE},
        {"physics": "pybullet", "disturbance": 3.0},
        {"disturbance": 3.0},
    ],
    ids=str,
)
def test_hostile_teams_neither_collide_nor_brake(settings, policy):
    env = make("guard", max_cycles=150, **settings)
    report = fly_mission(env, policy(env), seed=0)
    assert (report.collisions, set(report.filter_statuses)) == (0, {"ok"})
    assert 0.04 < report.max_deviation < report.tracking_margin


@pytest.mark.parametrize(
    "settings",
    [{"preset": "lab"}, {"physics": "pybullet", "disturbance": 2.0}, {"position_noise": 0.05}],
    ids=str,
)
def test_the_tracker_succeeds_at_the_derived_margin(settings):
    env = make(**settings)
    assert fly_mission(env, AggregativeTracker(env), seed=0).success


def test_the_tracker_does_not_circle_on_a_lagging_body():
    env = make(physics="crazyflie", n_trees=0, target_path=[[0, 0], [3, 0]])
    speeds = [env.unwrapped.snapshot().velocities for _ in episode(env, AggregativeTracker(env), 0)]
    assert np.abs(np.array(speeds[-40:-5]) - (0.21, 0)).max() < 0.08


def test_a_lost_target_is_put_down_to_the_margin(tmp_path):
    arguments = "--physics", "crazyflie", "--policy", "random", "--max-cycles", 100, "--no-picture"
    assert "Lower max_acceleration" in " ".join(
        mrope("run", *arguments, cwd=tmp_path).stderr.split()
    )


def test_a_margin_follows_the_settings_until_it_is_set():
    with warnings.catch_warnings(action="error"):
        assert Config(physics="pybullet", disturbance=0.4).tracking_margin == 0.05
        windy = Config(randomize={"disturbance": (0, 3)})
        assert windy.tracking_margin == SafetyFilter(windy).settings.tracking_margin == 0.12
        assert make_config(windy, randomize={"disturbance": (0, 2)}).tracking_margin == 0.08
        assert Config(disturbance=3, tracking_margin=0.2).tracking_margin == 0.2
        assert Config(**windy.model_dump()).tracking_margin == 0.12
    with pytest.warns(UserWarning, match="0.1 m is less than the 0.20 m"):
        assert Config(physics="crazyflie", tracking_margin=0.1).tracking_margin == 0.1


def test_the_lab_preset_has_the_labs_period_limits_and_margin():
    lab, real = (
        Config(preset="lab"),
        hardware.parallel_env(hardware.PAPER_ARENA, emulate=True).config,
    )
    assert lab.limits() == real.limits()
    gentle = hardware.parallel_env(emulate=True, max_acceleration=0.2, max_speed=0.3).config
    assert gentle.tracking_margin == 0.1


def test_starts_that_fit_the_default_margin_spread_out():
    env = make(physics="crazyflie", n_drones=2, start_positions=[[9, 0], [9, 0.4]], max_cycles=40)
    env.reset(seed=0)
    statuses = [env.step(hold(env))[4]["drone_0"]["filter_status"] for _ in range(40)]
    assert "invariant_broken" in statuses[0] and "invariant_broken" not in statuses[-1]


def test_a_team_that_does_not_fit_is_told_which_limit_to_lower(tmp_path):
    scene = "--set", "arena=[5,1.2]", "--set", "n_trees=0", "--set", "target_path=[[-1,0],[1,0]]"
    arguments = (
        "run",
        "--physics",
        "crazyflie",
        *scene,
        "--n-drones",
        6,
        "--max-cycles",
        2,
        "--no-picture",
    )
    refused = " ".join(mrope(*arguments, cwd=tmp_path).stderr.split())
    assert "lower max_acceleration" in refused
    remedy = refused.split("(--set")[1].split(")")[0].split()
    assert mrope_json(*arguments, "--set", *remedy, cwd=tmp_path)["tracking_margin"] < 0.2


@pytest.mark.parametrize(
    "settings",
    [{"latency": 0.03}, {"airframe": "brushless"}, {"randomize": {"mass_error": (0, 0.1)}}],
)
def test_the_models_settings_are_refused_elsewhere(settings):
    with pytest.raises(InputError, match="needs physics = 'crazyflie'"):
        Config(**settings)


def test_a_batch_equals_single_envs_with_their_own_latency_and_mass():
    settings = {"physics": "crazyflie", "randomize": ENVELOPE, "max_cycles": 12}
    batch, drawn = mrope_env.vector_env(3, "guard", **settings), set()
    batch.reset(seed=5)
    for _ in range(12):
        batch.step(np.ones((3, 5, 2)))
    for world in range(3):
        env = make("guard", **settings)
        policy = type("Policy", (), {"reset": int, "__call__": lambda *_, e=env: hold(e, (1, 1))})()
        list(episode(env, policy, seed=5 + world))
        assert (env.unwrapped.snapshot().positions == batch.snapshot(world).positions).all()
        drawn.add((env.unwrapped.mission().latency, env.unwrapped.mission().mass_error))
    assert len(drawn) == 3


def test_a_policy_is_not_flown_at_another_scale_unannounced():
    with pytest.warns(UserWarning, match="trained with max_acceleration = 1.5.* 0.75"):
        load_policy(str(FIXTURES / "v1" / "policy.zip"), make(max_acceleration=0.75))
