"""Where the host must agree with the firmware and cflib, or a first flight would fail."""

import math
import socket
import time
from contextlib import closing

import numpy as np
import pytest

from mrope_env import hardware
from mrope_env.agents import AggregativeTracker
from mrope_env.experiments.flight import fly_mission
from mrope_env.filters import SafetyFilterWrapper
from mrope_env.hardware import Fault, FlightAbortedError, PreflightError
from tests.hardware.helpers import assert_landed, pair, rehearsal, wait_until
from tests.helpers import hold, mrope, mrope_json

pytestmark = pytest.mark.realtime
PLACES = [(-3, 0.55, 0), (-3, -0.55, 0)]


def test_four_drones_share_a_radio(tmp_path, monkeypatch):
    """They connect past the time-out, sooner from the cache, and fly through a short outage."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    places = [(-3 + x, y, 0) for x in (-0.45, 0.45) for y in (-0.45, 0.45)]
    options = {"emulate": "radio", "fleet": pair(places, connect_timeout=5), "n_drones": 4}
    seconds = []
    for _ in range(2):
        with rehearsal(**options, max_cycles=100) as env:
            swarm, progress = env.unwrapped, []
            swarm.connect(0, lambda done, seen=progress: seen.append((time.monotonic(), done)))
            times, shares = np.transpose(progress)
            seconds.append(times[-1] - times[0])
            assert (np.diff(shares) >= 0).all() and shares[-1] == 1 and len(set(shares)) > 20
            if len(seconds) == 2:
                fly_through_outages(env)
    assert seconds[0] > max(2 * seconds[1], 5)


def fly_through_outages(env):
    swarm, policy = env.unwrapped, AggregativeTracker(env)
    env.reset(seed=0)
    for step in range(30):
        if step == 5:
            swarm.emulator.inject(Fault(kind="link_loss", duration=0.4))
        info = env.step(policy())[4]["drone_0"]
    assert info["tracking_error"] < 0.5
    assert any("no telemetry" in event.message for event in swarm.events)
    swarm.emulator.inject(Fault(kind="link_loss", drone="cf2", duration=0.95))
    with pytest.raises(FlightAbortedError, match=r"cf2 has sent no telemetry.*team lands"):
        while env.agents:
            env.step(policy())
    assert_landed(swarm.emulator, touchdown=1.2)


def test_a_lone_drone_keeps_its_link_through_lost_acknowledgements_and_an_outage():
    faults = Fault(kind="lost_acks"), Fault(kind="link_loss", after=3, duration=0.4)
    with rehearsal(*faults, emulate="radio", n_drones=1, max_cycles=30) as env:
        assert fly_mission(env, AggregativeTracker(env), seed=0).success
        assert_landed(env.unwrapped.emulator)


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
    tight = [{"locSrv.extPosStdDev": 1e-3}] * 2
    slow = Fault(kind="uplink_latency", value=0.1, after=3)
    with rehearsal(slow, fleet=pair(PLACES, parameters=tight), max_cycles=100) as env:
        with pytest.raises(FlightAbortedError, match="latency"):
            fly_mission(env, AggregativeTracker(env), seed=0)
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
        assert swarm.status.latencies.max() < 1


def test_an_aborted_arming_disarms_the_others():
    with rehearsal(Fault(kind="missed_commands", drone="cf2")) as env:
        with pytest.raises(FlightAbortedError, match="cf2 does not arm"):
            env.reset(seed=0)
        wait_until(lambda: not env.unwrapped.emulator.truth()["armed"], timeout=1)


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


def test_a_tracked_walker_is_evaded():
    walking = Fault(kind="walking", after=3.5)
    fleet = pair([(-3, 0, 0)], obstacles={"person": 0.25})
    scene = {"forest": [], "target_path": [[-3, 0], [-2.9, 0]], "target_speed": 0.0}
    swarm = hardware.parallel_env(
        fleet=fleet, emulate=True, faults=[walking], altitude=0.6, max_cycles=60, **scene
    )
    with closing(SafetyFilterWrapper(swarm, "avoid")) as env:
        report = fly_mission(env, AggregativeTracker(env), seed=0)
        truth = assert_landed(swarm.emulator)
    assert any("evading" in status for status in report.filter_statuses)
    assert truth["min_tree_clearance"] > 0.1


def test_calibration_confirms_the_model_and_its_flags_are_taken(tmp_path):
    found = mrope_json("fly", "--emulate", "--calibrate", "--set", "altitude=0.6", cwd=tmp_path)
    assert [level["acceleration"] for level in found["levels"]] == [0.375, 0.75, 1.125, 1.5]
    assert 0.4 < found["levels"][-1]["deviation"] / found["levels"][-1]["modelled"] < 1.3
    assert (found["stopped"], 0.26 <= found["tracking_margin"] < 0.35) == (None, True)
    flown = mrope("run", "--preset", "lab", *found["use"].split(), "--max-cycles", 2, cwd=tmp_path)
    assert flown.returncode == 0 and "tracking_margin =" not in flown.stderr


def test_calibration_stops_when_the_drone_strays(tmp_path):
    fault = "--fault", "gust,value=1.6,after=9"
    result = mrope("fly", "--emulate", "--calibrate", *fault, "--set", "altitude=0.6", cwd=tmp_path)
    assert "past 0.26 m" in result.stdout and "max_acceleration=0.375" in result.stdout
    assert "Connecting" in result.stderr
