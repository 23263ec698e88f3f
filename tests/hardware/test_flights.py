"""Flights against the emulator, on the simulated clock."""

import math
from contextlib import closing

import numpy as np
import pytest

from mrope_env import hardware
from mrope_env.agents import AggregativeTracker
from mrope_env.agents.loading import load_policy
from mrope_env.config.presets import PRESETS
from mrope_env.files.flight_log import read_flight_log
from mrope_env.filters import SafetyFilterWrapper
from mrope_env.hardware import Fault, FlightAbortedError, PreflightError
from tests.hardware.helpers import (
    PLACES,
    QUICKLY,
    SIMULATED,
    SMALL,
    assert_landed,
    fly,
    pair,
    rehearsal,
)
from tests.helpers import FIXTURES, ROOT, hold, mrope, mrope_json


def test_the_papers_arena_twice(tmp_path):
    fleet = ROOT / "examples" / "lab" / "fleet.toml"
    result = mrope_json("fly", *QUICKLY, "--fleet", fleet, "--episodes", 2, cwd=tmp_path)
    assert (result["success"], result["collisions"], result["locked"]) == (True, 0, [])
    assert [flight["steps"] > 200 for flight in result["episodes"]] == [True, True]
    assert mrope_json("replay", result["log"], cwd=tmp_path)["success"]


@pytest.mark.parametrize(
    "name", ["ram-drone", str(FIXTURES / "v1" / "policy.zip"), "random", "ram-tree"]
)
def test_any_policy_flies_without_a_collision(name):
    with rehearsal(n_drones=4, max_cycles=70) as env:
        report = fly(env, name)
        truth = assert_landed(env.unwrapped.emulator)
    assert report.steps == 70
    assert truth["min_drone_distance"] > 0.22 and truth["min_tree_clearance"] > 0.02


def test_opting_out_of_the_filter_really_removes_it():
    swarm = hardware.parallel_env(hardware.PAPER_ARENA, allow_unfiltered=True, **SIMULATED, **SMALL)
    with closing(swarm) as env:
        report = fly(env, "ram-drone")
        assert report.collisions == 2 and report.steps < 20
        assert env.clock.wait_until(lambda: env.emulator.truth()["collisions"] == 2, 1.0)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (Fault(kind="pose_dropout", drone="cf2"), "cf2 is not tracked"),
        (Fault(kind="swapped_axes"), "cf. is measured at .* swapped axes"),
        (Fault(kind="flipped_body", drone="cf2"), "cf2 is tracked as tilted by 180"),
        (Fault(kind="link_loss", drone="cf2"), "cf2 does not answer"),
        (Fault(kind="low_battery", drone="cf2", value=3.5), "cf2 has a low battery: 3.50 V"),
        (Fault(kind="packet_loss", drone="cf2", value=1.0), "cf2's estimator has not converged"),
        (None, "Unsafe start for cf1, cf2"),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
def test_take_off_is_refused(fault, message):
    places = [(-3, 0.55, 0), (-3, 0.3 if fault is None else -0.55, 0)]
    with rehearsal(*filter(None, [fault]), fleet=pair(places, connect_timeout=4)) as env:
        with pytest.raises(PreflightError, match=message):
            env.reset(seed=0)
        assert env.unwrapped.emulator.setpoint_times() == [[], []]
        assert env.unwrapped.simulation.backend.pilot is None  # every link is closed


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (
            Fault(kind="pose_dropout", drone="cf2", after=7, duration=0.4),
            "cf2 has had no valid",
        ),
        (Fault(kind="nan_pose", drone="cf2", after=7, duration=0.4), "cf2 has had no valid"),
        (Fault(kind="packet_loss", value=0.2), None),
        (Fault(kind="missed_commands", drone="cf1", after=7, duration=0.1), None),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
def test_a_passing_fault_is_survived(fault, message):
    with rehearsal(fault) as env:
        report = fly(env)
        assert_landed(env.unwrapped.emulator)
        brakes = [event.message for event in env.unwrapped.events if event.reaction == "brake"]
    assert report.success
    if message is not None:
        assert any(message in text for text in brakes)
        assert any("stale_state" in status for status in report.filter_statuses)


@pytest.mark.parametrize(
    ("fault", "message", "lost"),
    [
        (Fault(kind="nan_pose", drone="cf2", after=7), "cf2 has had no valid position", []),
        (Fault(kind="latency", after=7, value=0.2), "cf.'s link has a latency", []),
        (Fault(kind="link_loss", drone="cf2", after=7), "cf2 has sent no telemetry", ["cf2"]),
        (Fault(kind="weak_battery", drone="cf2"), "cf2's battery is down to 2.60 V", []),
        (Fault(kind="missed_commands", drone="cf2"), "cf2 does not arm", []),
        (Fault(kind="missed_commands", drone="cf2", after=0.1), "cf2 is .* below", ["cf2"]),
        (Fault(kind="gust", drone="cf2", after=7), "cf2 is .* from its reference", []),
        (
            Fault(kind="tumble", drone="cf2", after=7),
            "cf2 has tumbled.*motors are stopped",
            ["cf2"],
        ),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
def test_a_lasting_fault_lands_the_team(fault, message, lost):
    with rehearsal(fault, max_cycles=100) as env:
        with pytest.raises(FlightAbortedError, match=message):
            fly(env)
        # A drone on dead reckoning may meet the floor at the full speed of the descent.
        # One that swings in a wind of nearly half its weight bobs by 0.3 m/s as it comes down.
        touchdown = {"nan_pose": 1.2, "latency": 1.2, "gust": 0.75}.get(fault.kind, 0.5)
        truth = assert_landed(env.unwrapped.emulator, lost, touchdown)
        if fault.kind == "link_loss":  # the firmware's watchdog has stopped it
            assert truth["locked"] == ["cf2"] and truth["positions"][1][2] == 0.0


def test_a_runaway_past_the_geofence_has_its_motors_cut():
    with rehearsal(Fault(kind="gust", drone="cf2", after=7, value=30.0), max_cycles=100) as env:
        with pytest.raises(FlightAbortedError, match="cf2"):
            fly(env)
        assert assert_landed(env.unwrapped.emulator, but=["cf2"])["locked"] == ["cf2"]
        reactions = [
            e.reaction for e in env.unwrapped.events if "outside the geofence" in e.message
        ]
    assert reactions[-1] == "emergency_stop"


def test_a_late_action_is_checked_again_and_a_hung_policy_lands_the_team():
    with rehearsal(max_cycles=200) as env:
        env.reset(seed=0)
        for _ in range(3):
            env.step(hold(env, (0.0, 1.0)))
        env.unwrapped.clock.sleep(1.2)
        info = env.step(hold(env))[4]["drone_0"]
        assert "late_action" in info["filter_status"]
        assert np.abs(env.unwrapped.snapshot().reference_velocities).max() < 0.2  # it braked
        env.unwrapped.clock.sleep(4)
        with pytest.raises(FlightAbortedError, match="no action for 3 s"):
            env.step(hold(env))
        assert_landed(env.unwrapped.emulator)


def test_onboard_positioning_with_a_tracked_target_and_obstacle():
    tracked = {"target": {"kind": "body", "body": "wand"}, "obstacles": {"pillar": 0.2}}
    fleet = pair([(-3.9, 1.4, 0), (-3.9, -1.4, 0)], positioning="onboard", **tracked)
    with rehearsal(fleet=fleet, target_speed=0.1) as env:
        report = fly(env)
        state = env.unwrapped.snapshot()
        assert_landed(env.unwrapped.emulator)
    assert report.success and state.target[0] > -2.5
    assert state.trees[:, 2].tolist() == [0.15] * 4 + [0.2]


def test_check_does_not_arm(tmp_path):
    assert mrope_json("fly", *QUICKLY, "--check", cwd=tmp_path)["ready"]
    refused = mrope("fly", *QUICKLY, "--check", "--fault", "tumble,drone=cf3", cwd=tmp_path)
    assert refused.returncode == 1 and "cf3 has tumbled" in refused.stderr


def test_the_team_gathers_round_furniture_and_is_kept_off_it():
    table = [[-2.2, -0.5], [-2.0, -0.5], [-2.0, 0.5], [-2.2, 0.5]]
    scene = {"forest": [], "polygons": [table], "target_path": [[-1, 0], [1, 0]], "arena": (9, 4)}
    fleet = pair(((-3.0, 0, 0), (-3.0, 0.6, 0)))
    swarm = hardware.parallel_env(fleet=fleet, **SIMULATED, **scene, **SMALL)
    with closing(SafetyFilterWrapper(swarm, "avoid")) as env:
        env.reset(seed=0)
        assert swarm.snapshot().positions[:, 0].min() > -1.8
        ram = load_policy("ram-tree", env)
        while env.agents:
            env.step(ram(None, None))
        truth = swarm.emulator.truth()
    assert truth["collisions"] == 0
    assert 0 < truth["min_tree_clearance"] < swarm.config.tracking_margin + 0.05  # it came close


def test_a_coarse_deck_takes_off_and_its_loss_is_noticed():
    fleet = pair(PLACES, positioning="onboard")
    with rehearsal(Fault(kind="coarse_deck", drone="cf1"), fleet=fleet, max_cycles=100) as env:
        swarm = env.unwrapped
        env.reset(seed=0)
        swarm.emulator.inject(Fault(kind="pose_dropout", drone="cf2"))
        steps = 0
        while "stale_state" not in env.step(hold(env))[4]["drone_0"]["filter_status"]:
            steps += 1
    assert steps * swarm.config.dt < 0.75
    assert any("cf2 has had no valid position" in event.message for event in swarm.events)


def test_a_link_that_is_slow_from_the_outset_is_refused():
    slow = Fault(kind="latency", value=0.08, drone="cf2")
    with rehearsal(slow) as env, pytest.raises(PreflightError, match="cf2's link has a latency"):
        env.reset(seed=0)


def test_a_slow_uplink_lands_the_team_before_it_oscillates_to_the_floor():
    tight = {"locSrv.extPosStdDev": 1e-3}
    slow = Fault(kind="uplink_latency", value=0.1, after=7)
    with rehearsal(slow, fleet=pair(PLACES, parameters=tight), max_cycles=100) as env:
        with pytest.raises(FlightAbortedError, match="latency"):
            fly(env)
        assert_landed(env.unwrapped.emulator, touchdown=1.2)


def test_a_turned_brushless_flies_true_while_its_clock_wraps():
    faults = Fault(kind="turned"), Fault(kind="uptime")
    with rehearsal(*faults, airframe="brushless", max_cycles=30) as env:
        swarm, policy = env.unwrapped, AggregativeTracker(env)
        env.reset(seed=0)
        for _ in range(29):
            env.step(policy())
        assert max(map(abs, swarm.emulator.truth()["headings"])) < math.radians(1)
        np.testing.assert_allclose(swarm.snapshot().altitudes, 0.6, atol=0.04)
        assert swarm.status.latencies.max() < 0.04


def test_an_aborted_arming_disarms_the_others():
    with rehearsal(Fault(kind="missed_commands", drone="cf2")) as env:
        with pytest.raises(FlightAbortedError, match="cf2 does not arm"):
            env.reset(seed=0)
        assert not env.unwrapped.emulator.truth()["armed"]


def test_a_tracked_walker_is_evaded():
    walking = Fault(kind="walking", after=6)
    fleet = pair([(-3, 0, 0)], obstacles={"person": 0.25})
    scene = {"forest": [], "target_path": [[-3, 0], [-2.9, 0]], "target_speed": 0.0}
    swarm = hardware.parallel_env(
        fleet=fleet, **SIMULATED, faults=[walking], altitude=0.6, max_cycles=60, **scene
    )
    with closing(SafetyFilterWrapper(swarm, "avoid")) as env:
        report = fly(env)
        truth = assert_landed(swarm.emulator)
    assert any("evading" in status for status in report.filter_statuses)
    assert truth["min_tree_clearance"] > 0.1


def test_calibration_confirms_the_model_and_its_flags_are_taken(tmp_path):
    found = mrope_json("fly", *QUICKLY, "--calibrate", "--set", "altitude=0.6", cwd=tmp_path)
    assert [level["acceleration"] for level in found["levels"]] == [0.375, 0.75, 1.125, 1.5]
    assert 0.4 < found["levels"][-1]["deviation"] / found["levels"][-1]["modelled"] < 1.3
    assert (found["stopped"], 0.2 <= found["tracking_margin"] < 0.27) == (None, True)
    flown = mrope("run", "--preset", "lab", *found["use"].split(), "--max-cycles", 2, cwd=tmp_path)
    assert flown.returncode == 0 and "tracking_margin =" not in flown.stderr


def test_calibration_stops_when_the_drone_strays(tmp_path):
    fault = "--fault", "gust,value=1.6,after=12.5"
    result = mrope("fly", *QUICKLY, "--calibrate", *fault, "--set", "altitude=0.6", cwd=tmp_path)
    assert "past 0.2 m" in result.stdout and "max_acceleration=0.375" in result.stdout
    assert "Connecting" in result.stderr


def test_a_policy_that_raises_lands_the_team():
    with pytest.raises(ZeroDivisionError), rehearsal() as env:
        env.reset(seed=0)
        lab = env.unwrapped.emulator
        env.step(hold(env, (1 / 0, 0)))
    assert_landed(lab)


def test_a_flight_on_the_simulated_clock_repeats_exactly():
    def ending():
        with rehearsal(Fault(kind="packet_loss")) as env:
            return fly(env, "random").max_deviation, env.unwrapped.emulator.truth()

    assert ending() == ending()


@pytest.mark.parametrize("preset", PRESETS)
def test_fly_takes_each_preset(preset, tmp_path):
    options = "--preset", preset, "--n-drones", 2, "--max-cycles", 5, "--out", "out"
    result = mrope_json("fly", *QUICKLY, *options, cwd=tmp_path)
    assert (result["steps"], result["collisions"], result["aborted"]) == (5, 0, None)
    assert read_flight_log(tmp_path / "out").header["config"]["preset"] == preset
