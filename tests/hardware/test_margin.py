"""The margin that follows from a fleet's own parameters."""

import warnings
from functools import partial

import numpy as np
import pytest

import mrope_env
from benchmarks.margins import worst_case
from mrope_env import Config, InputError, hardware
from mrope_env.hardware import Fleet, PreflightError
from mrope_env.hardware.margin import Loop
from mrope_env.physics.crazyflie.backend import Crazyflie
from tests.hardware.helpers import PLACES, SIMULATED, fly, pair, rehearsal, said


def margin_of(parameters=(), **settings):
    return hardware.parallel_env(
        fleet=pair(PLACES, parameters, **settings), emulate=True
    ).config.tracking_margin


def test_the_margin_follows_the_fleets_parameters():
    assert margin_of() == margin_of({"ctrlMel.mass": 0.032}) == 0.2
    assert margin_of({"ctrlMel.mass": 0.042}) == 0.37
    assert margin_of({"ctrlMel.kd_xy": 0.1}) > 0.25
    assert margin_of({"locSrv.extPosStdDev": 0.04}) > 0.4
    assert margin_of(setpoint_rate=30) > 0.2


@pytest.mark.parametrize("mass", [0.027, 0.0318, 0.042])
def test_it_holds_at_the_edge_of_what_the_checks_accept(mass):
    parameters = {"ctrlMel.mass": mass}
    config = Config(
        physics="crazyflie", randomize={"latency": (0, 0.045), "mass_error": (-0.13, 0.13)}
    )
    make = partial(Crazyflie, build=Loop.of(config, pair(), parameters).build)
    assert 0.8 * margin_of(parameters) < worst_case(config, make) <= margin_of(parameters)


def test_a_longer_latency_needs_a_wider_margin():
    margins = Loop.of(Config(physics="crazyflie"), pair(), {}).margins()
    assert (margins[0.05], margins[0.07]) == (0.2, 0.32)
    assert list(margins.values()) == sorted(margins.values())


@pytest.mark.parametrize(
    "parameters", [{}, {"ctrlMel.mass": 0.042}, {"locSrv.extPosStdDev": 1e-3}], ids=str
)
@pytest.mark.parametrize(("latency", "mass_error"), [(0.0, -0.1), (0.04, 0.1)])
def test_a_hostile_policy_stays_within_it_in_the_lab(parameters, latency, mass_error):
    mass_error *= 0.5 if "ctrlMel.mass" in parameters else 1.0  # 46 g would hardly lift off
    settings = {"latency": latency, "mass_error": mass_error, "max_cycles": 60}
    with rehearsal(fleet=pair(PLACES, parameters), **settings) as env:
        report = fly(env, "random")
        assert not said(env)
    assert report.max_deviation < report.tracking_margin


def test_the_pilot_flies_as_the_physics_does():
    """The same actions take an emulated drone and a simulated one along the same way."""
    scene = {"n_drones": 1, "n_trees": 0, "target_speed": 0.0, "max_cycles": 40}
    actions, ways = np.random.default_rng(0).uniform(-1, 1, (10, 2)).repeat(4, axis=0), []
    lab = hardware.parallel_env(allow_unfiltered=True, **SIMULATED, **scene)
    for env in (lab, mrope_env.parallel_env(physics="crazyflie", **scene)):
        env.reset(seed=0)
        states = [(env.step({"drone_0": u}), env.snapshot())[1] for u in actions]
        ways.append(np.array([s.positions - s.reference_positions for s in states]))
        env.close()
    assert np.abs(ways[1]).max() > 0.1 and np.abs(ways[0] - ways[1]).max() < 0.05


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"ctrlMel.mass": 32.0}, "in kilograms"),
        ({"ctrlMel.kp_z": 0.0}, "above 0"),
        ({"ctrlMel.kp_xy": 4.0}, r"strays over 1 m .* ctrlMel.kp_xy"),
    ],
)
def test_parameters_that_cannot_fly_are_refused(parameters, message):
    with pytest.raises(InputError, match=message):
        margin_of(parameters)


def test_a_missing_mass_and_unknown_gains_draw_warnings():
    drone = {"name": "cf1", "uri": "udp://127.0.0.1:1", "initial_position": (0, 0, 0)}
    with pytest.warns(UserWarning, match="no ctrlMel.mass for cf1"):
        hardware.parallel_env(fleet=Fleet(drones=[drone]), emulate=True)
    with pytest.warns(UserWarning, match="does not allow for kalman.pNAcc_xy"):
        margin_of({"kalman.pNAcc_xy": 2.0})
    with warnings.catch_warnings(action="error"):
        margin_of({"ring.effect": 2})


def firmware_of(env):
    env.unwrapped.connect(0)
    env.unwrapped.simulation.backend.close()
    return env.unwrapped.emulator._lab._served._lab.drones["cf1"].protocol


def test_gains_that_a_drone_has_stored_count_too():
    with rehearsal() as env:
        firmware_of(env).parameters["ctrlMel.kd_xy"] = 0.1
        with pytest.raises(PreflightError, match=r"cf1 has stored ctrlMel.kd_xy = 0\.1"):
            env.reset(seed=0)


def test_a_brushless_is_not_flown_at_a_lighter_drones_margin():
    with rehearsal() as env:
        firmware_of(env).defaults["ctrlMel.mass"] = 0.0393
        with pytest.raises(PreflightError, match="Set airframe = 'brushless'"):
            env.reset(seed=0)


def test_a_margin_that_is_set_too_small_is_flown_with_a_note():
    with rehearsal(fleet=pair(PLACES, {"ctrlMel.mass": 0.04}), tracking_margin=0.2) as env:
        assert fly(env).success and "cf1 may stray past the tracking_margin" in said(env)
