"""Flights against the emulator, through the real cflib and roslibpy."""

import ctypes
import json
import os
import pty
import signal
import subprocess
import sys
import time
from contextlib import closing, contextmanager

import numpy as np
import psutil
import pytest

from mrope_env import Config, hardware
from mrope_env.agents import AggregativeTracker
from mrope_env.agents.loading import load_policy
from mrope_env.experiments.flight import fly_mission
from mrope_env.files.flight_log import read_flight_log
from mrope_env.filters import SafetyFilterWrapper
from mrope_env.hardware import Fault, FlightAbortedError, PreflightError
from mrope_env.hardware.emulator import rehearse, stand_in_fleet
from mrope_env.tasks.missions import MissionFactory
from tests.hardware.helpers import SMALL, assert_landed, pair, rehearsal, wait_until
from tests.helpers import FIXTURES, ROOT, hold, long, mrope, mrope_json

pytestmark = pytest.mark.realtime


def test_the_papers_arena_twice(tmp_path):
    fleet = ROOT / "examples" / "lab" / "fleet.toml"
    result = mrope_json("fly", "--emulate", "--fleet", fleet, "--episodes", 2, cwd=tmp_path)
    assert (result["success"], result["collisions"], result["locked"]) == (True, 0, [])
    assert [flight["steps"] > 200 for flight in result["episodes"]] == [True, True]
    assert mrope_json("replay", result["log"], cwd=tmp_path)["success"]


@pytest.mark.parametrize(
    "name", ["ram-drone", str(FIXTURES / "v1" / "policy.zip"), *long("random", "ram-tree")]
)
def test_any_policy_flies_without_a_collision(name):
    with rehearsal(n_drones=4, max_cycles=70) as env:
        report = fly_mission(env, load_policy(name, env), seed=0)
        truth = assert_landed(env.unwrapped.emulator)
    assert report.steps == 70
    assert truth["min_drone_distance"] > 0.22 and truth["min_tree_clearance"] > 0.02


def test_opting_out_of_the_filter_really_removes_it():
    swarm = hardware.parallel_env(
        hardware.PAPER_ARENA, emulate=True, allow_unfiltered=True, **SMALL
    )
    with closing(swarm) as env:
        report = fly_mission(env, load_policy("ram-drone", env), seed=0)
        assert report.collisions == 2 and report.steps < 20
        wait_until(lambda: env.emulator.truth()["collisions"] == 2)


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
            Fault(kind="pose_dropout", drone="cf2", after=3, duration=0.4),
            "cf2 has had no valid",
        ),
        (Fault(kind="nan_pose", drone="cf2", after=3, duration=0.4), "cf2 has had no valid"),
        (Fault(kind="packet_loss", value=0.2), None),
        (Fault(kind="missed_commands", drone="cf1", after=3, duration=0.1), None),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
def test_a_passing_fault_is_survived(fault, message):
    with rehearsal(fault) as env:
        report = fly_mission(env, AggregativeTracker(env), seed=0)
        assert_landed(env.unwrapped.emulator)
        brakes = [event.message for event in env.unwrapped.events if event.reaction == "brake"]
    assert report.success
    if message is not None:
        assert any(message in text for text in brakes)
        assert any("stale_state" in status for status in report.filter_statuses)


@pytest.mark.parametrize(
    ("fault", "message", "lost"),
    [
        (Fault(kind="nan_pose", drone="cf2", after=3), "cf2 has had no valid position", []),
        (Fault(kind="latency", after=3, value=0.2), "cf.'s link has a latency", []),
        (Fault(kind="link_loss", drone="cf2", after=3), "cf2 has sent no telemetry", ["cf2"]),
        (Fault(kind="weak_battery", drone="cf2"), "cf2's battery is down to 2.60 V", []),
        (Fault(kind="missed_commands", drone="cf2"), "cf2 does not arm", []),
        (Fault(kind="missed_commands", drone="cf2", after=0.1), "cf2 is .* below", ["cf2"]),
        (Fault(kind="gust", drone="cf2", after=3), "cf2 is .* from its reference", []),
        (
            Fault(kind="tumble", drone="cf2", after=3),
            "cf2 has tumbled.*motors are stopped",
            ["cf2"],
        ),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
def test_a_lasting_fault_lands_the_team(fault, message, lost):
    with rehearsal(fault, max_cycles=100) as env:
        with pytest.raises(FlightAbortedError, match=message):
            fly_mission(env, AggregativeTracker(env), seed=0)
        # A drone on dead reckoning may meet the floor at the full speed of the descent.
        # One that swings in a wind of nearly half its weight bobs by 0.3 m/s as it comes down.
        touchdown = {"nan_pose": 1.2, "latency": 1.2, "gust": 0.75}.get(fault.kind, 0.5)
        truth = assert_landed(env.unwrapped.emulator, lost, touchdown)
        if fault.kind == "link_loss":  # the firmware's watchdog has stopped it
            assert truth["locked"] == ["cf2"] and truth["positions"][1][2] == 0.0


def test_a_runaway_past_the_geofence_has_its_motors_cut():
    with rehearsal(Fault(kind="gust", drone="cf2", after=3, value=30.0), max_cycles=100) as env:
        with pytest.raises(FlightAbortedError, match="cf2"):
            fly_mission(env, AggregativeTracker(env), seed=0)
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
        time.sleep(1.2)
        info = env.step(hold(env))[4]["drone_0"]
        assert "late_action" in info["filter_status"]
        assert np.abs(env.unwrapped.snapshot().reference_velocities).max() < 0.2  # it braked
        ctypes.PyDLL(None).sleep(4)  # a hang that keeps the GIL
        with pytest.raises(FlightAbortedError, match="no action for 3 s"):
            env.step(hold(env))
        assert_landed(env.unwrapped.emulator)


def test_onboard_positioning_with_a_tracked_target_and_obstacle():
    tracked = {"target": {"kind": "body", "body": "wand"}, "obstacles": {"pillar": 0.2}}
    fleet = pair([(-3.9, 1.4, 0), (-3.9, -1.4, 0)], positioning="onboard", **tracked)
    with rehearsal(fleet=fleet, target_speed=0.1) as env:
        report = fly_mission(env, AggregativeTracker(env), seed=0)
        state = env.unwrapped.snapshot()
        assert_landed(env.unwrapped.emulator)
    assert report.success and state.target[0] > -2.5
    assert state.trees[:, 2].tolist() == [0.15] * 4 + [0.2]


def test_check_does_not_arm(tmp_path):
    assert mrope_json("fly", "--emulate", "--check", cwd=tmp_path)["ready"]
    refused = mrope("fly", "--emulate", "--check", "--fault", "tumble,drone=cf3", cwd=tmp_path)
    assert refused.returncode == 1 and "cf3 has tumbled" in refused.stderr


@contextmanager
def host_in_flight(folder, policy="tracker", stdin=subprocess.DEVNULL):
    """Start ``mrope fly`` on an emulator that outlives it, and wait until it has flown a while."""
    path = {
        "target_path": [[0, 0], [9, 0]],
        "n_trees": 0,
        "arena": [-2, 11, -2, 2],
        "altitude": 0.6,
    }
    config = Config(n_drones=2, physics="crazyflie", **path)
    layout = MissionFactory(config).draw(np.random.default_rng(0))
    fleet = stand_in_fleet(config)
    fleet = fleet.model_copy(update={"target": fleet.target.model_copy(update={"stamped": True})})
    with closing(rehearse(config, fleet, False, [], layout)) as emulator:
        (folder / "fleet.json").write_text(emulator.fleet.model_dump_json())
        (folder / "scenario.json").write_text(json.dumps(path))
        options = ["--fleet", "fleet.json", "--scenario", "scenario.json", "--out", "out"]
        command = [sys.executable, "-m", "mrope_env", "fly", *options, "--policy", policy]
        command = ["sh", "-c", 'trap "" INT; exec "$@"', "sh", *command]  # as a background job is
        streams = {"stdin": stdin, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen(command, cwd=folder, text=True, **streams) as host:
            log = folder / "out" / "flight.jsonl"
            try:
                wait_until(lambda: log.exists() and log.read_text().count("\n") > 10, timeout=90)
                yield host, emulator
            finally:
                host.kill()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL, *long(signal.SIGTERM)], ids=str)
def test_a_host_that_is_interrupted_or_killed_lands_and_leaves_a_log(number, tmp_path):
    with host_in_flight(tmp_path) as (host, emulator):
        assert emulator.truth()["robot_speed"] > 0.1
        host.send_signal(number)
        _, said = host.communicate(timeout=30)  # the pilot shares the pipe, so it has ended too
        assert_landed(emulator)
    assert host.returncode != 0 and "Traceback" not in said
    assert ("Landing cf1, cf2" in said) == (number == signal.SIGKILL)
    with pytest.warns(UserWarning, match="truncated"):
        assert len(read_flight_log(tmp_path / "out").steps) >= 9


def test_a_policy_that_raises_lands_the_team(tmp_path):
    (tmp_path / "faulty.py").write_text(
        "left = list(range(15))\n"
        "def act(observations): return left.pop() * 0 or dict.fromkeys(observations, (0, 0))\n"
    )
    with host_in_flight(tmp_path, "faulty:act") as (host, emulator):
        assert "pop from empty list" in host.communicate(timeout=30)[1]
        assert_landed(emulator)


def test_a_killed_pilot_leaves_it_to_the_firmwares_watchdog(tmp_path):
    with host_in_flight(tmp_path) as (host, emulator):
        psutil.Process(host.pid).children()[0].kill()
        printed, _ = host.communicate(timeout=30)
        wait_until(lambda: emulator.truth()["locked"] == ["cf1", "cf2"], timeout=5)
    assert host.returncode == 1 and "The pilot died" in printed and "cf1, cf2" in printed


def test_the_space_bar_cuts_every_motor(tmp_path):
    keys, terminal = pty.openpty()
    with host_in_flight(tmp_path, stdin=terminal) as (host, emulator):
        os.write(keys, b" ")
        wait_until(lambda: emulator.truth()["locked"] == ["cf1", "cf2"], timeout=2)
        assert "emergency stop by the operator" in host.communicate(timeout=30)[0]
        assert emulator.truth()["robot_speed"] == 0.0
    assert "cf1: emergency stop" in read_flight_log(tmp_path / "out").events[-2]["message"]
    os.close(keys), os.close(terminal)


def test_the_team_gathers_round_furniture_and_is_kept_off_it():
    table = [[-2.2, -0.5], [-2.0, -0.5], [-2.0, 0.5], [-2.2, 0.5]]
    scene = {"forest": [], "polygons": [table], "target_path": [[-1, 0], [1, 0]], "arena": (9, 4)}
    fleet = pair(((-3.0, 0, 0), (-3.0, 0.6, 0)))
    swarm = hardware.parallel_env(fleet=fleet, emulate=True, **scene, **SMALL)
    with closing(SafetyFilterWrapper(swarm, "avoid")) as env:
        env.reset(seed=0)
        assert swarm.snapshot().positions[:, 0].min() > -1.8
        fly = load_policy("ram-tree", env)
        while env.agents:
            env.step(fly(None, None))
        truth = swarm.emulator.truth()
    assert truth["collisions"] == 0
    assert 0 < truth["min_tree_clearance"] < swarm.config.tracking_margin + 0.05  # it came close
