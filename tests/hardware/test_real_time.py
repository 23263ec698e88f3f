"""What only real time shows: the real cflib and roslibpy, and processes that hang or die."""

import ctypes
import json
import os
import pty
import signal
import socket
import subprocess
import sys
import time
from contextlib import closing, contextmanager

import numpy as np
import psutil
import pytest

from mrope_env import Config, hardware
from mrope_env.agents import AggregativeTracker
from mrope_env.files.flight_log import read_flight_log
from mrope_env.hardware import Fault, FlightAbortedError, PreflightError
from mrope_env.hardware.emulator import rehearse, stand_in_fleet
from mrope_env.tasks.missions import MissionFactory
from tests.hardware.helpers import PLACES, assert_landed, pair, rehearsal, said, wait_until
from tests.helpers import hold, long

pytestmark = pytest.mark.realtime
BY_RADIO = {"emulate": "radio", "clock": "real", "max_cycles": 100}


def fly_through_outages(env):
    """A short one is flown through. After a long one, the firmware has forgotten its logs."""
    swarm, policy = env.unwrapped, AggregativeTracker(env)
    env.reset(seed=0)
    swarm.emulator.inject(Fault(kind="link_loss", duration=0.4))
    for _ in range(12):
        info = env.step(policy())[4]["drone_0"]
    assert info["tracking_error"] < 0.5 and "no telemetry" in said(env)
    swarm.emulator.inject(Fault(kind="link_loss", drone="cf1", duration=1.3))
    with pytest.raises(FlightAbortedError, match=r"cf1 has sent no telemetry.*team lands"):
        while env.agents:
            env.step(policy())
    assert_landed(swarm.emulator)


def test_a_radio_outlasts_lost_acknowledgements_usb_errors_and_outages():
    with rehearsal(Fault(kind="lost_acks"), Fault(kind="usb_error"), n_drones=1, **BY_RADIO) as env:
        fly_through_outages(env)
        assert env.unwrapped.check().voltages[0] > 4.0  # which needs fresh telemetry


@pytest.mark.long
def test_four_drones_share_a_radio(tmp_path, monkeypatch):
    """They connect past the time-out, sooner from the cache, and fly through a short outage."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    places = [(-3 + x, y, 0) for x in (-0.45, 0.45) for y in (-0.45, 0.45)]
    options = BY_RADIO | {"fleet": pair(places, connect_timeout=5), "n_drones": 4}
    seconds = []
    for _ in range(2):
        with rehearsal(**options) as env:
            swarm, progress = env.unwrapped, []
            swarm.connect(0, lambda done, seen=progress: seen.append((time.monotonic(), done)))
            times, shares = np.transpose(progress)
            seconds.append(times[-1] - times[0])
            assert (np.diff(shares) >= 0).all() and shares[-1] == 1 and len(set(shares)) > 20
            if len(seconds) == 2:
                fly_through_outages(env)
    assert seconds[0] > max(2 * seconds[1], 5)


def test_cflib_refuses_old_firmware():
    old = Fault(kind="old_firmware", drone="cf2")
    with rehearsal(old, clock="real") as env, pytest.raises(PreflightError, match="protocol 11"):
        env.reset(seed=0)


def test_a_policy_that_hangs_with_the_gil_lands_the_team():
    with rehearsal(clock="real", fleet=pair(PLACES, policy_timeout=1)) as env:
        env.reset(seed=0)
        ctypes.PyDLL(None).sleep(2)
        with pytest.raises(FlightAbortedError, match="no action for 1 s"):
            env.step(hold(env))
        assert_landed(env.unwrapped.emulator)


def test_a_capture_host_that_never_answers_is_given_up_in_time():
    with socket.socket() as deaf, socket.socket(type=socket.SOCK_DGRAM) as drone:
        for port in (deaf, drone):
            port.bind(("127.0.0.1", 0))
        host, uri = (
            f"127.0.0.1:{deaf.getsockname()[1]}",
            f"udp://127.0.0.1:{drone.getsockname()[1]}",
        )
        fleet = hardware.Fleet(
            drones=[{"name": "cf1", "uri": uri, "initial_position": (-3, 0, 0)}],
            capture={"kind": "vicon", "hostname": host},
            connect_timeout=1,
        )
        swarm = hardware.parallel_env(hardware.PAPER_ARENA, fleet=fleet, n_drones=1)
        with closing(swarm), pytest.raises(PreflightError, match=f"within 1 s.*streams at {host}"):
            swarm.check(seed=0)


@contextmanager
def host_in_flight(folder, stdin=subprocess.DEVNULL):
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
        command = [sys.executable, "-m", "mrope_env", "fly", *options]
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
        wait_until(lambda: emulator.truth()["robot_speed"] > 0.1, 5)  # it stands during a brake
        host.send_signal(number)
        _, told = host.communicate(timeout=30)  # the pilot shares the pipe, so it has ended too
        assert_landed(emulator)
    assert host.returncode != 0 and "Traceback" not in told
    assert ("Landing cf1, cf2" in told) == (number == signal.SIGKILL)
    with pytest.warns(UserWarning, match="truncated"):
        assert len(read_flight_log(tmp_path / "out").steps) >= 9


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
