"""The host's ends of the links, piece by piece."""

import struct
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from mrope_env import hardware
from mrope_env.hardware import PreflightError
from mrope_env.hardware.clock import Clock, SimulatedClock
from mrope_env.hardware.fleet import Capture, read_fleet
from mrope_env.hardware.links.capture import Pose, PoseStream
from mrope_env.hardware.links.crazyswarm import logging_lines
from mrope_env.hardware.links.devices import connect
from mrope_env.hardware.links.latency import CaptureMeter, LatencyMeter, fit_lag, probe
from mrope_env.hardware.links.tracks import Track
from tests.hardware.helpers import pair
from tests.helpers import FIXTURES, ROOT, invoke


@pytest.mark.parametrize("kind", ["optitrack_closed_source", "nokov", "motionanalysis", "fzmotion"])
def test_a_capture_system_that_the_wheel_lacks_is_named_as_such(kind):
    with pytest.raises(PreflightError, match=f"built without {kind}.*crazyswarm2"):
        PoseStream(Capture(kind=kind, hostname="127.0.0.1"))


def test_cflibs_own_handler_can_read_our_echo():
    from cflib.crazyflie import Crazyflie

    from mrope_env.hardware.links.crazyflie import CflibLink

    sent, client = [], Crazyflie()
    link = SimpleNamespace(_send_packet=lambda port, channel, data: sent.append(data))
    CflibLink._ping(link, 12.5)
    client.link_statistics.latency._ping_response(SimpleNamespace(data=sent[0]))
    assert client.link_statistics.latency.latency == 0 and struct.unpack("<Bd", sent[0])[1] == 12.5


def test_cflibs_radio_thread_outlives_a_usb_error(monkeypatch):
    from cflib.crtp import radiodriver
    from usb.core import USBError

    from mrope_env.hardware.links.connecting import use_radios

    class Dongle:
        version, errors = 0.53, 1
        set_channel = set_data_rate = lambda *_: None

        def __init__(self, devid):
            pass

        def set_address(self, address):
            if self.errors:
                self.errors -= 1
                raise USBError("Pipe error")

        def send_packet(self, data):
            return "acknowledged"

    monkeypatch.setattr(radiodriver, "Crazyradio", None)
    use_radios(Dongle)
    radio = radiodriver._SharedRadio(0).open_instance()
    assert [radio.send_packet(b"\xff") for _ in range(2)] == [None, "acknowledged"]


@settings(max_examples=30)
@given(st.floats(0.0, 0.25), st.integers(0, 10**6))
def test_a_lag_is_found_from_noisy_heights_and_accelerations(lag, seed):
    rng, times = np.random.default_rng(seed), np.arange(0, 6, 0.001)
    true = 0.7 * np.array([probe(t) for t in times])
    heights = 1e-6 * true.cumsum().cumsum()
    felt = np.column_stack([times + 0.005, true + rng.normal(0, 0.15, len(times))])[::40]
    seen = np.column_stack([times + lag, heights + rng.normal(0, 0.0005, len(times))])[::20]
    fit = fit_lag(felt, seen)
    assert abs(fit.lag - lag) < min(4 * fit.error, 0.015)
    assert fit_lag(felt, np.column_stack([seen[:, 0], rng.normal(1, 0.0005, len(seen))])) is None


@pytest.mark.parametrize("lag", [0.0, 0.5])
def test_a_period_of_the_probe_is_not_taken_for_a_lag(lag):
    rng, times, meter = np.random.default_rng(0), np.arange(0, 120, 0.002), CaptureMeter()
    true = 0.6 * np.array([probe(t) for t in times])
    heights = 4e-6 * true.cumsum().cumsum()
    felt = np.column_stack([times + 0.005, true + rng.normal(0, 0.3, len(times))])[::20]
    seen = np.column_stack([times + lag, heights + rng.normal(0, 0.0005, len(times))])[::10]
    found = []
    for now in np.arange(4.0, 120.0, 0.2):
        meter.update(felt[felt[:, 0] < now][-90:], seen[seen[:, 0] < now][-175:])
        found.append(meter.lag)
    assert np.nanmax(np.abs(np.subtract(found, lag))) < 0.1  # the shortest period is 0.42 s


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.floats(0.25, 30.0))
def test_any_flyable_motion_is_believed_and_no_jump_is(seed, jump):
    rng, track, position, velocity = np.random.default_rng(seed), Track(), np.zeros(3), np.zeros(3)
    track.driven = track.aloft = True
    for tick in range(150):
        if tick % 10 == 0:
            push = rng.uniform(-4, 4, 3)
        velocity = (velocity + 0.02 * push).clip(-1.5, 1.5)
        position = position + 0.02 * velocity
        false = 100 <= tick < 103
        seen = position + rng.normal(0, 0.001, 3) + (0, jump * false, 0)
        pose = Pose(0.02 * tick + rng.uniform(0, 0.01), tuple(seen), 0.0, 0.0)
        track.offer(pose)
        assert (track.pose is pose) != false


def test_a_restart_shows_in_the_timestamps_and_a_queue_does_not():
    meter = LatencyMeter()
    made = [meter.report(ms, now) for ms, now in ((60_000, 0.0), (60_040, 1.5), (61_520, 1.52))]
    assert not meter.restarted and made == pytest.approx([0.0, 0.04, 1.52], abs=1e-3)
    assert meter.report(900, 3.0) == 3.0 and meter.restarted


def test_a_simulated_clock_runs_what_is_due_in_order():
    clock, seen = SimulatedClock(), []
    clock.repeat(0.25, lambda: seen.append(clock.time()) or len(seen) < 4)
    clock.call_later(0.3, seen.append, "once")
    assert not clock.wait_until(lambda: len(seen) > 4, timeout=3.0)
    assert seen == [0.25, "once", 0.5, 0.75]


def test_missing_ros_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "rclpy", None)
    with pytest.raises(PreflightError, match=r"needs ROS 2 .*rclpy.* setup\.bash"):
        connect(pair(link="crazyswarm2"), Clock())


def test_the_lines_for_crazyflies_yaml_are_printed_and_documented():
    topics = yaml.safe_load(logging_lines())["all"]["firmware_logging"]["custom_topics"]
    assert topics["mrope_health"]["vars"][-1] == "pm.vbat"
    assert logging_lines() in invoke("inspect", FIXTURES / "v8" / "fleet.toml").stdout
    assert logging_lines() in (ROOT / "docs" / "crazyswarm2.md").read_text()


def test_a_rehearsal_never_reaches_the_labs_server():

    fleet = read_fleet(FIXTURES / "v8" / "fleet.toml")
    swarm = hardware.parallel_env(hardware.PAPER_ARENA, fleet=fleet, n_drones=1, emulate=True)
    emulator = swarm._rehearsal(swarm.simulation.factory.draw(np.random.default_rng(0)))
    emulator.close()
    assert (fleet.link, emulator.fleet.link) == ("crazyswarm2", "cflib")
