import os
import socket
import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
import yaml

from mrope_env import hardware
from mrope_env.agents import AggregativeTracker
from mrope_env.config import make_config
from mrope_env.experiments.flight import fly_mission
from mrope_env.filters import SafetyFilterWrapper
from mrope_env.hardware import Fault, FlightAbortedError, PreflightError
from mrope_env.hardware.backend import RealSwarm
from mrope_env.hardware.emulator import rehearse, stand_in_fleet
from mrope_env.hardware.fleet import Target
from mrope_env.hardware.links.crazyswarm import CHECKED_POSES, logging_lines
from mrope_env.tasks.missions import MissionFactory
from tests.hardware.helpers import assert_landed, wait_until
from tests.helpers import ROOT

SERVER = "from crazyflie_server_py.crazyflie_server import main; main()"


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "Run these by make test-ros."
    profile = str(Path(__file__).with_name("loopback.xml"))
    monkeypatch.setenv("FASTDDS_DEFAULT_PROFILES_FILE", profile)
    monkeypatch.setenv("FASTRTPS_DEFAULT_PROFILES_FILE", profile)  # before ROS 2 Kilted
    monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "SYSTEM_DEFAULT")  # that is, the profile


def write_files(folder, fleet, logging):
    """Write the lab's crazyflies.yaml, the server's parameters from it, and our fleet file."""
    robots = {
        d.name: {"enabled": True, "uri": d.uri, "type": "cf21"}
        | {"initial_position": list(d.initial_position)}
        for d in fleet.drones
    }
    kind = {"motion_capture": {"tracking": "librigidbodytracker"}}
    lab = {"fileversion": 3, "robots": robots, "robot_types": {"cf21": kind}}
    lab["all"] = {"firmware_params": {"ctrlMel": {"mass": 0.0318}}} | logging["all"]
    (folder / "crazyflies.yaml").write_text(yaml.safe_dump(lab))
    lab |= {"robot_description": "none", "firmware_params": {"query_all_values_on_connect": False}}
    (folder / "server.yaml").write_text(yaml.safe_dump({"/**": {"ros__parameters": lab}}))
    ours = 'version = 2\nlink = "crazyswarm2"\ndrones = "crazyflies.yaml"\nconnect_timeout = 10'
    (folder / "fleet.toml").write_text(ours)


@contextmanager
def lab(folder, logging=None, remapped=True, serving=True, **settings):
    """Yield our environment, the emulator, and the server that stands between them."""
    config = make_config(hardware.PAPER_ARENA, **{"physics": "crazyflie", "n_drones": 2} | settings)
    layout = MissionFactory(config).draw(np.random.default_rng(0))
    fleet = stand_in_fleet(config).model_copy(update={"target": Target()})
    with ExitStack() as stack:

        def start(*arguments, cwd):
            path = {"PYTHONPATH": os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])}
            process = subprocess.Popen([sys.executable, *arguments], cwd=cwd, env=os.environ | path)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        emulator = stack.enter_context(closing(rehearse(config, fleet, False, [], layout)))
        write_files(folder, emulator.fleet, logging or yaml.safe_load(logging_lines()))
        start("-m", "tests.ros.cameras", emulator.fleet.capture.hostname.split(":")[1], cwd=folder)
        options = ["--ros-args", "--params-file", "server.yaml"]
        options += ["-r", f"/poses:={CHECKED_POSES}"] * remapped
        server = start("-c", SERVER, *options, cwd=folder) if serving else None
        swarm = hardware.parallel_env(config, fleet=folder / "fleet.toml")
        yield stack.enter_context(closing(SafetyFilterWrapper(swarm))), emulator, server


def fly_until_aborted(env, trouble, message):
    policy = AggregativeTracker(env)
    env.reset(seed=0)
    for _ in range(10):
        env.step(policy())
    trouble()
    with pytest.raises(FlightAbortedError, match=message):
        while env.agents:
            env.step(policy())


def test_five_drones_fly_a_whole_mission_through_a_glitch_and_land(tmp_path):
    with lab(tmp_path, n_drones=5) as (env, emulator, _):
        emulator.inject(Fault(kind="pose_glitch", drone="cf2", after=15, duration=0.1))
        report = fly_mission(env, AggregativeTracker(env), seed=0)
        truth, events = assert_landed(emulator), env.unwrapped.events
    assert report.success and report.steps > 200
    assert truth["min_drone_distance"] > 0.4
    assert report.max_deviation < report.tracking_margin
    assert any("cf2 is not believed" in event.message for event in events)


def test_the_operator_lands_a_team_whose_server_forwards_the_poses_itself(tmp_path):
    with lab(tmp_path, remapped=False) as (env, emulator, _):
        fly_until_aborted(env, env.unwrapped.land, "The operator asked for a landing")
        assert_landed(emulator)
        assert "cannot be held back" in env.unwrapped.events[0].message


def test_the_emergency_stop_cuts_every_motor(tmp_path):
    with lab(tmp_path) as (env, emulator, _):
        fly_until_aborted(env, env.unwrapped.emergency_stop, "emergency stop by the operator")
        truth = emulator.truth()
    assert truth["locked"] == truth["fallen"] == ["cf1", "cf2"]


def test_telemetry_returns_after_an_outage(tmp_path, monkeypatch):
    statuses, ask = [], RealSwarm._ask
    monkeypatch.setattr(
        RealSwarm, "_ask", lambda *a, **k: statuses.append(ask(*a, **k)) or statuses[-1]
    )
    with lab(tmp_path) as (env, emulator, _):
        outage = Fault(kind="link_loss", drone="cf2", duration=1.3)
        fly_until_aborted(env, lambda: emulator.inject(outage), "cf2 has sent no telemetry")
        assert_landed(emulator)
        assert statuses[-1].voltages.min() > 4.0  # at rest, so it was reported after the landing
        with pytest.raises(PreflightError, match=r"cf2/status.*Restart the server"):
            env.reset()


def test_a_server_that_dies_is_reported(tmp_path):
    with lab(tmp_path) as (env, emulator, server):
        fly_until_aborted(env, server.kill, "the Crazyswarm2 server has stopped answering")
        wait_until(lambda: emulator.truth()["locked"] == ["cf1", "cf2"])


def test_a_missing_server_is_named(tmp_path):
    missing = pytest.raises(PreflightError, match="No Crazyswarm2 server has come up")
    with lab(tmp_path, serving=False) as (env, *_), missing:
        env.reset(seed=0)


def test_a_missing_topic_is_named_with_the_lines_that_add_it(tmp_path):
    logging = yaml.safe_load(logging_lines())
    del logging["all"]["firmware_logging"]["custom_topics"]["mrope_health"]
    with lab(tmp_path, logging) as (env, *_), pytest.raises(PreflightError) as refusal:
        env.reset(seed=0)
    assert "/cf1/mrope_health" in str(refusal.value) and logging_lines() in str(refusal.value)
