"""What a real lab does to a flight: false poses, late poses, outages, and faulty drones."""

import re
from contextlib import suppress

import numpy as np
import pytest

from benchmarks import faults as campaign
from mrope_env.hardware import Fault, FlightAbortedError, PreflightError
from mrope_env.hardware.links.tracks import Track
from tests.hardware.helpers import PLACES, assert_landed, fly, pair, rehearsal, said
from tests.helpers import hold

TRUSTING = pair(PLACES, {"locSrv.extPosStdDev": 1e-3})  # as Crazyswarm2 ships it


def fault(kind, drone="cf2", after=7, **more):
    return Fault(kind=kind, drone=drone, after=after, **more)


def named(value):
    return f"{value.kind}-{value.value}" if isinstance(value, Fault) else ""


@pytest.mark.parametrize(
    ("trouble", "message"),
    [
        (fault("pose_glitch", duration=0.08), r"cf2 is not believed: its pose jumped by 3\.20 m"),
        (fault("pose_glitch", value=0.9, duration=0.1), "jumped by 0.90 m"),
        (fault("pose_glitch", value=-0.2, duration=0.3), "jumped by 0.20 m"),
        (fault("pose_glitch", None, duration=0.3), "cf1 is not believed"),
        (fault("swapped_bodies", "cf1", duration=0.6), "cf1 is tracked as cf2"),
        (fault("swapped_bodies", duration=0.6), "cf2 is tracked as turtlebot"),
        (fault("frozen_pose", duration=0.3), "cf2 is not believed: its pose is frozen"),
        (fault("slow_capture", None, value=0.015), "^$"),
        (fault("pose_glitch", "turtlebot", duration=0.2), "^$"),
        (fault("slow_arming", after=None), "^$"),
    ],
    ids=named,
)
def test_a_passing_false_pose_moves_no_drone(trouble, message):
    with rehearsal(trouble, fleet=None if trouble.kind != "slow_capture" else TRUSTING) as env:
        report = fly(env)
        assert_landed(env.unwrapped.emulator)
        assert re.search(message, said(env))
    assert report.success and report.max_deviation < 0.06


@pytest.mark.parametrize(
    ("trouble", "message", "touchdown"),
    [
        (fault("pose_glitch"), r"cf2 has had no valid position \(its pose jumped", 1.1),
        (fault("frozen_pose"), r"cf2 has had no valid position \(its pose is frozen", 1.1),
        (fault("frozen_pose", value=0.0005), "its pose is frozen", 1.1),
        (fault("frozen_pose", after=None), "its pose is frozen", 0.01),
        (fault("frozen_pose", "turtlebot"), r"turtlebot has not been seen \(its pose is fr", 0.5),
        (fault("swapped_bodies", "cf1"), "swapped two bodies", 0.5),
        (fault("link_loss", duration=1.3), "cf2 has sent no telemetry", 0.5),
        (fault("link_loss", None, duration=1.3), "cf1 has sent no telemetry", 0.5),
        (fault("heading_drift"), "cf2 has lost its heading", 1.1),
        (fault("flipped_body"), "tilted by 180", 1.1),
        (fault("deck_fault"), "cf2 has a faulty deck", 0.5),
        (fault("heavy", after=None), r"cf2 hovers as if .* ctrlMel.mass = 0\.04[01]", 0.5),
        (fault("heavy", after=None, value=-0.15), "weighed -1[45]%", 0.5),
        (fault("slow_arming", after=None, value=9), "cf2 does not arm", 0.01),
    ],
    ids=named,
)
def test_a_lasting_fault_lands_the_team_and_says_why(trouble, message, touchdown):
    with rehearsal(trouble, max_cycles=100) as env:
        with pytest.raises(FlightAbortedError, match=message):
            fly(env)
        assert_landed(env.unwrapped.emulator, touchdown=touchdown)


def test_a_false_pose_that_is_believed_does_not_cut_the_motors(monkeypatch):
    """It is far outside the geofence, but the drone's own estimate is not."""
    monkeypatch.setattr(Track, "follows", lambda track, pose: pose.time > track.pose.time)
    with rehearsal(fault("pose_glitch", value=3.6, duration=0.08), max_cycles=100) as env:
        with suppress(FlightAbortedError):
            fly(env)
        env.unwrapped.simulation.backend.close()
        assert_landed(env.unwrapped.emulator, touchdown=1.2)
        assert "outside the geofence. The team lands" in said(env)


@pytest.mark.parametrize("after", [None, 7])
@pytest.mark.parametrize("late", [0.04, 0.07, 0.09, 0.25])
def test_slow_capture_is_measured_before_it_upsets_a_drone(late, after):
    slow = fault("slow_capture", None, after, value=late)
    why = "its poses seem late" if after and late > 0.2 else "motion capture has a latency"
    with rehearsal(slow, fleet=TRUSTING, max_cycles=100) as env:
        with pytest.raises(FlightAbortedError, match=why):
            fly(env)
        assert_landed(env.unwrapped.emulator, touchdown=0.5 if late < 0.2 else 1.2)


@pytest.mark.parametrize(
    ("drone", "after", "late", "message"),
    [
        (None, 10.4, 0.25, "its poses seem late"),
        (None, 12.2, 0.45, "its poses seem late"),
        ("cf2", 2.0, 0.7, "its poses seem late"),  # in a hover, so only the descent shows it
        ("cf2", 4.32, 0.42, "latency is checked again"),  # just before the team sets off
    ],
)
def test_poses_that_come_out_of_a_queue_drag_no_drone_away(drone, after, late, message):
    queue = fault("slow_capture", drone, after, value=late)
    with rehearsal(queue, n_drones=4, altitude=1.0, max_cycles=100) as env:
        with pytest.raises(FlightAbortedError):
            fly(env)
        assert_landed(env.unwrapped.emulator, touchdown=1.2)
        assert message in said(env)


@pytest.mark.parametrize(("after", "message"), [(3.0, "checked again"), (7.0, "no valid position")])
def test_a_short_dropout_is_not_taken_for_a_queue(after, message):
    with rehearsal(fault("pose_dropout", None, after, duration=0.3)) as env:
        assert fly(env).success
        assert message in said(env) and "seem late" not in said(env)


def test_the_margin_that_a_refusal_asks_for_flies_the_slow_lab():
    slow = fault("slow_capture", None, None, value=0.04)
    with rehearsal(slow) as env, pytest.raises(FlightAbortedError) as refusal:
        fly(env)
    margin = float(re.search(r"--set least_margin=([\d.]+)", str(refusal.value))[1])
    with rehearsal(slow, least_margin=margin) as env:
        assert fly(env, "random").max_deviation < margin
        np.testing.assert_allclose(env.unwrapped.status.latencies, 0.065, atol=0.005)


def test_a_link_that_the_margin_does_not_cover_is_refused():
    slow = fault("latency", after=None, value=0.045)  # 0.055 s with the emulator's own
    with (
        rehearsal(slow) as env,
        pytest.raises(PreflightError, match=r"0\.05 s .* least_margin=0\.2"),
    ):
        env.reset(seed=0)


def test_after_an_outage_the_telemetry_returns_and_the_drone_lands_where_it_should():
    with rehearsal(fault("link_loss", duration=1.3), max_cycles=100) as env:
        swarm = env.unwrapped
        env.reset(seed=0)
        pilot = swarm.simulation.backend.pilot
        with pytest.raises(FlightAbortedError, match="cf2 has sent no telemetry"):
            fly_on(env)
        status = pilot.call("status")  # at rest, the voltage is high again
        assert status.voltages.min() > 4.0 and status.latencies.max() < 0.04
        landed = np.array(assert_landed(swarm.emulator)["positions"])[:, :2]
    np.testing.assert_allclose(landed, status.reference_positions, atol=0.05)


def fly_on(env, action=(0, 0)):
    while env.agents:
        env.step(hold(env, action))


@pytest.mark.parametrize("kind", ["pose_dropout", "frozen_pose"])
@pytest.mark.parametrize(("speed", "within"), [(0.0, 0.1), (0.2, 0.4), (1.0, 1.5)])
def test_with_no_position_the_team_comes_down_at_once_nearby(kind, speed, within):
    settings = {"forest": [], "max_speed": max(speed, 0.2), "altitude": 1.0, "max_cycles": 100}
    with rehearsal(fleet=pair(PLACES), **settings) as env:
        swarm = env.unwrapped
        env.reset(seed=0)
        for _ in range(12):
            env.step(hold(env, (bool(speed), 0)))
        before = np.array(swarm.emulator.truth()["positions"])
        swarm.emulator.inject(Fault(kind=kind))
        swarm.clock.sleep(2.1)
        after = np.array(swarm.emulator.truth()["positions"])
        assert_landed(swarm.emulator, touchdown=1.1)
    assert after[:, 2].max() == 0.0
    assert np.linalg.norm((after - before)[:, :2], axis=1).max() < within


def test_the_others_keep_clear_of_all_that_a_blind_drone_may_reach():
    with rehearsal(fleet=pair(((-3, 0.4, 0), (-3, -0.4, 0))), forest=[], max_cycles=100) as env:
        env.reset(seed=0)
        for _ in range(12):
            env.step(hold(env, (1, 0)))
        env.unwrapped.emulator.inject(Fault(kind="pose_dropout", drone="cf1"))
        with pytest.raises(FlightAbortedError, match="cf1 has had no valid position"):
            fly_on(env, (1, 0))
        landed = np.array(assert_landed(env.unwrapped.emulator, touchdown=1.1)["positions"])
    assert np.linalg.norm(landed[0] - landed[1]) > 1.0


def test_an_outage_in_a_landing_drops_nothing():
    with rehearsal(altitude=1.5) as env:
        fly(env)
        swarm = env.unwrapped
        swarm.clock.sleep(1.0)
        swarm.emulator.inject(Fault(kind="missed_commands", drone="cf1", duration=1.8))
        swarm.emulator.inject(Fault(kind="link_loss", drone="cf2", duration=1.8))
        assert_landed(swarm.emulator, touchdown=1.2)


@pytest.mark.parametrize(("altitude", "after", "deaf"), [(0.6, 0.6, 0.6), (1.5, 0.9, 1.8)])
def test_a_blind_drone_that_misses_setpoints_does_not_dive_after_them(altitude, after, deaf):
    with rehearsal(altitude=altitude) as env:
        env.reset(seed=0)
        swarm = env.unwrapped
        swarm.emulator.inject(Fault(kind="pose_dropout", drone="cf2"))
        swarm.clock.sleep(after)
        swarm.emulator.inject(Fault(kind="missed_commands", drone="cf2", duration=deaf))
        assert_landed(swarm.emulator, touchdown=1.2)


def test_a_drone_that_restarts_in_the_air_is_kept_from_flying_off():
    with rehearsal(fault("restart"), max_cycles=100) as env:
        with pytest.raises(FlightAbortedError):
            fly(env)
        assert "cf2 has restarted. Its motors are stopped" in said(env)
        assert assert_landed(env.unwrapped.emulator, but=["cf2"])["locked"] == ["cf2"]


def test_a_drone_that_is_restarted_between_flights_is_set_up_again():
    with rehearsal(max_cycles=10) as env:
        fly(env)
        assert_landed(env.unwrapped.emulator)
        env.unwrapped.clock.sleep(4.0)
        env.unwrapped.emulator.inject(Fault(kind="restart", drone="cf2", duration=0.1))
        env.unwrapped.clock.sleep(0.2)
        assert fly(env).success and not said(env)


@pytest.mark.parametrize(
    ("trouble", "message"),
    [
        (Fault(kind="old_firmware"), "cf1's firmware is too old: it has CRTP protocol 11"),
        (Fault(kind="deck_fault", drone="cf2"), "cf2 has a faulty deck"),
        (Fault(kind="cannot_arm", drone="cf2"), "cf2 cannot be armed"),
        (Fault(kind="low_battery", value=3.8), r"3\.80 V, under the 3\.97 V"),
        (Fault(kind="swapped_bodies", drone="cf1"), "swapped axes or names"),
    ],
    ids=named,
)
def test_take_off_is_refused(trouble, message):
    with rehearsal(trouble, fleet=pair(((-3, 0.2, 0), (-3, -0.2, 0)))) as env:
        with pytest.raises(PreflightError, match=message):
            env.reset(seed=0)
        assert env.unwrapped.emulator.setpoint_times() == [[], []]


@pytest.mark.parametrize(("sag", "needed"), [(0.62, "3.82"), (0.95, "4.15")])
def test_a_second_flight_allows_for_the_sag_of_the_first(sag, needed):
    with rehearsal(Fault(kind="battery_sag", value=sag), max_cycles=5) as env:
        assert fly(env).success
        assert_landed(env.unwrapped.emulator)
        env.unwrapped.emulator.inject(Fault(kind="low_battery", value=3.75))
        env.unwrapped.clock.sleep(0.2)
        with pytest.raises(PreflightError, match=f"under the {needed[:3]}. V"):
            env.reset()


def test_a_takeoff_voltage_that_is_set_holds():
    with rehearsal(Fault(kind="low_battery", value=3.75), fleet=pair(takeoff_voltage=3.7)) as env:
        assert env.unwrapped.check(seed=0).voltages.tolist() == [3.75, 3.75]


@pytest.mark.parametrize("seed", range(20_000, 20_006))
def test_random_faults_end_in_no_collision_and_no_needless_fall(seed):
    flight = campaign.fly(seed)
    assert flight.outcome != "collided" and not flight.truth["left_arena"]
    assert "unexplained" not in map(flight.cause_of_fall, flight.truth["fallen"])
