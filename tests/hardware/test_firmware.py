"""The emulated firmware shows each trouble, and the host's measures catch it. No clock runs."""

from types import SimpleNamespace

import numpy as np
import pytest

from mrope_env.filters.quadrotor.airframe import CRAZYFLIES
from mrope_env.hardware.emulator.airframe import Crazyflie
from mrope_env.hardware.emulator.radio import Transceiver
from mrope_env.hardware.links.latency import LatencyMeter
from mrope_env.hardware.links.positioning import VarianceWatch, blind_drift
from mrope_env.physics.crazyflie import state as rows
from mrope_env.physics.crazyflie.airframes import mass_thrust


def fly(
    seconds,
    setpoint,
    airframe="2.1+",
    late=2,
    poses=lambda t: True,
    deck=None,
    faults=None,
    **parameters,
):
    """Take off, and yield the time and the drone after each 10 ms. Poses come ``late`` of those."""
    frame = CRAZYFLIES[airframe]
    drone, past = Crazyflie(frame, frame.mass, np.zeros(3), 0), [np.zeros(3)] * (late + 1)
    drone.step(0.0, 0.01, faults or {})
    drone.parameters |= {"ctrlMel.mass": frame.mass} | parameters
    drone.restart_estimator()
    drone.arm(True, -9.0)
    for step, t in enumerate(np.arange(-6, seconds, 0.01)):
        if step % 2 == 0:
            drone.command(setpoint(max(t, 0)) * [[1, 1, min(step / 300, 1)]], t)
        if poses(t) and (deck or step % 2 == 0):
            drone.fix(past[-1 - late], deck)
        drone.step(t, 0.01, {})
        past.append(drone.position.copy())
        if t >= 0:
            yield t, drone


def hovering(t):
    return np.array([[0, 0, 1.0], [0, 0, 0], [0, 0, 0]])


def swinging(t):
    wave = 1.5 * np.array([(1 - np.cos(4 * t)) / 16, np.sin(4 * t) / 4, np.cos(4 * t) * (t > 0)])
    return hovering(t) + np.outer(wave, [1, 1, 0])


@pytest.mark.parametrize(("late", "stable"), [(7, True), (12, False)])
def test_late_poses_that_are_trusted_too_well_upset_a_hover(late, stable):
    flight = fly(8, hovering, late=late, **{"locSrv.extPosStdDev": 1e-3})
    assert (max(abs(drone.position[2] - 1) for _, drone in flight) < 0.05) == stable


def test_a_brushless_hovers_high_until_its_thrust_scale_is_set():
    def height(**parameters):
        return list(fly(3, hovering, "brushless", **parameters))[-1][1].position[2]

    assert height() == pytest.approx(1.12, abs=0.02)
    assert height(**{"ctrlMel.massThrust": mass_thrust(0.2)}) == pytest.approx(1.0, abs=0.02)


def test_a_heading_that_the_estimator_is_not_told_spoils_the_tracking():
    def worst(**parameters):
        flight = fly(8, swinging, faults={"turned": 19}, **parameters)
        return max(np.linalg.norm((d.position - swinging(t)[0])[:2]) for t, d in flight)

    assert worst() > 1.3 * worst(**{"kalman.initialYaw": np.radians(19)})


@pytest.mark.parametrize(("deck", "within"), [(0.01, 0.5), (0.15, 1.1)])
def test_a_deck_is_judged_by_its_own_usual_variance(deck, within):
    watch, lost_at = VarianceWatch(), []
    for step, (t, drone) in enumerate(fly(6, hovering, late=0, poses=lambda t: t < 3, deck=deck)):
        if step % 10 == 0:
            watch.add(drone.state[[rows.SPREAD, rows.HEIGHT_SPREAD], 0].max())
            lost_at += [t] * watch.lost
        if step == 290:
            assert watch.steady
            assert (drone.state[rows.SPREAD + 1, 0] > 1e-3) == (deck == 0.15)  # varPX, as on Loco
    assert 3 < lost_at[0] < 3 + within
    assert watch.lost and not watch.steady


def test_an_estimator_at_the_firmwares_cap_is_not_steady():
    watch = VarianceWatch()
    for _ in range(20):
        watch.add(100.0)
    assert not watch.steady


@pytest.mark.parametrize("airframe", CRAZYFLIES)
@pytest.mark.parametrize("speed", [0.2, 0.5, 1.0])
def test_a_blind_drone_drifts_far_and_stays_within_its_bound(speed, airframe):
    def cruise(t):  # up to speed, and to rest again once the poses are gone
        up, down = min(t, 1), np.clip(t - 4.15, 0, 1)
        place = up**2 / 2 + max(t - 1, 0) - down**2 / 2 - max(t - 5.15, 0)
        state = [place, up - down, (0 < t < 1) - float(0 < down < 1)]
        return hovering(t) + speed * np.outer(state, [1, 0, 0])

    flight = fly(8, cruise, airframe, poses=lambda t: t < 4)
    drifts = [(t - 4, abs(d.position[0] - cruise(t)[0, 0])) for t, d in flight if t > 4]
    assert drifts[-1][1] > 1.2 * speed
    assert all(drift < 0.2 + blind_drift(speed, blind) for blind, drift in drifts)


def test_latency_is_the_uplinks_and_survives_the_clocks_wrap():
    def measured(up, down, later_up=None):
        meter = LatencyMeter()
        for step in range(200):
            t = 16775 + 0.04 * step
            meter.report(int(1000 * t) % 2**24, t - 16000 + down)
            meter.echo((later_up if later_up and step > 100 else up) + down)
        return meter.latency

    assert measured(0.02, 0.02) == pytest.approx(0.02, abs=0.003)
    assert measured(0.08, 0.08) == pytest.approx(0.08, abs=0.003)
    assert measured(0.01, 0.01, later_up=0.1) == pytest.approx(0.1, abs=0.003)


def test_the_real_drivers_counters_lose_and_repeat_nothing_over_a_lossy_radio():
    from cflib.crtp.radiodriver import _RadioDriverThread

    rng, drone, heard, got = np.random.default_rng(0), Transceiver(), [], []

    def send_packet(data):
        if rng.random() < 0.3:
            return SimpleNamespace(ack=False)
        packet, payload = drone.exchange(bytes(data))
        heard.extend(packet[1:] if packet else ())
        return SimpleNamespace(ack=rng.random() > 0.3, data=payload)

    host = _RadioDriverThread(None, None, None, None, None, None, None)
    host._curr_down = 0
    for number in range(100):
        if number % 3 == 0:
            drone.queue(bytes([0x5E, number]))
        radio = SimpleNamespace(send_packet=send_packet)
        while not (answer := host._send_packet_safe(radio, [0x7C, number])).ack:
            pass
        got.extend(answer.data[1:])
    assert (heard, got) == (list(range(100)), list(range(0, 100, 3)))
