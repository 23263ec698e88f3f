"""Flights in three dimensions on the emulator, and the places at which they land."""

from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.referee import room_to_obstacles
from mrope_env import Config, InputError, hardware
from mrope_env.agents import AggregativeTracker
from mrope_env.experiments.flight import fly_mission
from mrope_env.files.flight_log import read_flight_log
from mrope_env.filters import SafetyFilterWrapper
from mrope_env.hardware import Fault, FlightAbortedError
from mrope_env.hardware.calibration import calibration_env
from mrope_env.hardware.landing import landing_places
from tests.hardware.helpers import QUICKLY, SIMULATED, assert_landed, pair, rehearsal
from tests.helpers import ALL_TASKS, mrope_json

TABLE = {"corners": [[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]], "top": 0.7}
STACKED = {  # one drone ends over the table, and the other over that one
    "dimensions": 3,
    "objective": "navigate",
    "n_drones": 2,
    "n_trees": 0,
    "arena": (6, 6),
    "ceiling": 4.0,
    "max_acceleration": 1.0,
    "polygons": [TABLE],
    "start_positions": [[-1.2, 0, 1.2], [1.2, 0, 2.6]],
    "goals": [[0, 0, 1.2], [0, 0, 3.2]],
    "max_cycles": 45,
}


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_each_landing_place_has_a_clear_way_down(seed):
    config = Config(**STACKED | {"physics": "crazyflie"})
    places = np.random.default_rng(seed).uniform((-1, -1, 1.1), (1, 1, 3.5), (5, 3))
    found, stuck = landing_places(places, config.given_obstacles(), limits := config.limits())
    ways = np.stack([found, found * (1, 1, 0)], axis=1)
    apart = np.linalg.norm(found[:, None, :2] - found[:, :2], axis=2) + 9 * np.eye(5)
    assert (
        not stuck and apart.min() >= limits.drone_gap - 0.02 and (found[:, 2] == places[:, 2]).all()
    )
    assert room_to_obstacles(ways, 0.0, (), [TABLE], config.arena) >= limits.obstacle_gap - 0.021


def test_a_drone_over_the_robot_is_led_off_it():
    config = Config(**STACKED | {"polygons": []})
    robot = config.given_obstacles().with_columns(np.array([[0.02, 0.0, 0.1]]))
    found, stuck = landing_places(np.array([[0.0, 0.0, 1.0]]), robot, config.limits())
    assert not stuck and 0.27 < np.hypot(found[0, 0] - 0.02, found[0, 1]) < 0.7


def test_a_drone_with_no_way_down_stays_and_is_named():
    config = Config(**STACKED | {"polygons": [TABLE | {"corners": 8 * np.array(TABLE["corners"])}]})
    found, stuck = landing_places(
        np.array([[0.0, 0.0, 2.0]]), config.given_obstacles(), config.limits()
    )
    assert (found.tolist(), stuck) == ([[0.0, 0.0, 2.0]], [0])


@pytest.mark.parametrize("task", ALL_TASKS)
def test_a_calibration_keeps_a_tasks_limits_and_leaves_out_its_scenery(task):
    swarm = hardware.parallel_env(preset=task, emulate=True)
    config = calibration_env(swarm, placed=False)[0]
    assert (config.n_drones, config.tree_count, config.n_walkers) == (1, 0, 0)
    assert (config.objective, config.limits()) == ("track", swarm.config.limits())


@pytest.mark.parametrize(("dimensions", "height"), [(2, []), (3, []), (3, [1.4])])
def test_a_flight_to_given_goals_starts_where_the_fleet_stands(dimensions, height, caplog):
    places, goals = [(-2, 0.7, 0), (-2, -0.7, 0)], [[2, y, *height] for y in (1, -1)]
    scenario = {"preset": "navigate", "arena": (7, 5), "forest": [], "n_drones": 2, "goals": goals}
    swarm = hardware.parallel_env(
        fleet=pair(places), dimensions=dimensions, **scenario, **SIMULATED
    )
    with closing(SafetyFilterWrapper(swarm)) as env:
        env.reset(seed=0)
        assert swarm.status.positions[:, :2] == pytest.approx(np.array(places)[:, :2], abs=0.05)
    assert "reach their starts" not in caplog.text


def test_a_long_way_to_the_starts_is_announced_before_the_take_off(caplog):
    scenario = {"preset": "navigate", "arena": (8, 5), "forest": [], "n_drones": 2}
    starts = [[1.5, 0], [-3.5, 1]]
    swarm = hardware.parallel_env(fleet=pair(), start_positions=starts, **scenario, **SIMULATED)
    with closing(SafetyFilterWrapper(swarm)):
        swarm.check(seed=0)
    assert "fly up to 4.0 m to reach their starts" in caplog.text


def test_a_room_that_is_higher_than_the_lab_is_refused():
    with pytest.raises(InputError, match=r"over the fleet's ceiling of 2\.5 m"):
        hardware.parallel_env(preset="room", n_drones=2, fleet=pair(), emulate=True)


def test_a_room_mission_flies_from_take_off_to_landing(tmp_path):
    result = mrope_json("fly", *QUICKLY, "--preset", "room", "--out", "room", cwd=tmp_path)
    assert (result["success"], result["collisions"], result["locked"]) == (True, 0, [])
    log = read_flight_log(tmp_path / "room")
    statuses = {status for step in log.steps for status in step["filter_status"]}
    assert not any("tracking_margin" in status for status in statuses)
    assert log.series("positions").shape[1:] == (8, 3)
    assert log.series("deviations").max() < log.header["config"]["tracking_margin"]


@pytest.mark.parametrize("fault", [Fault(kind="low_battery", drone="cf2", after=12), None])
def test_a_stack_over_a_table_spreads_out_before_it_lands(fault):
    more = {"faults": [fault], "max_cycles": 200} if fault else {}
    swarm = hardware.parallel_env(**SIMULATED, **STACKED | more)
    with closing(SafetyFilterWrapper(swarm)) as env:
        if fault:
            with pytest.raises(FlightAbortedError, match="battery"):
                fly_mission(env, AggregativeTracker(env), seed=0)
        else:
            assert fly_mission(env, AggregativeTracker(env), seed=0).success
        landed = np.array(assert_landed(swarm.emulator)["positions"])
    assert np.abs(landed[:, :2]).max(axis=1).min() > 0.6


def test_a_team_follows_the_robot_in_three_dimensions():
    with rehearsal(dimensions=3, max_acceleration=1.0, altitude=0.8) as env:
        assert fly_mission(env, AggregativeTracker(env), seed=0).success
        assert_landed(env.unwrapped.emulator)
        assert env.unwrapped.config.floor == 0.19
