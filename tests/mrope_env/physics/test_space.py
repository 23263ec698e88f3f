"""The back ends in three dimensions."""

from contextlib import closing

import numpy as np
import pytest

from mrope_env import Config
from mrope_env.physics.aviary import ForestAviary, bullet
from mrope_env.physics.downwash import add_downwash
from mrope_env.simulation.worst_case import worst_deviation
from tests.helpers import hold, long, make

BULLET = {"dimensions": 3, "objective": "navigate", "physics": "pybullet", "max_cycles": 70}
HIGH = {"dimensions": 3, "altitude": 20.0, "target_speed": 0.0}
LATE = {"physics": "crazyflie", "latency": 0.04, "mass_error": 0.1}


@pytest.mark.parametrize(
    "settings",
    [
        LATE | {"max_acceleration": 1.0},
        LATE,
        LATE | {"airframe": "brushless", "mass_error": -0.1},
        *long({"physics": "pybullet", "max_acceleration": 3.0}),
    ],
    ids=str,
)
def test_the_margin_covers_the_worst_input_along_all_three_axes(settings):
    config = Config(**HIGH, **settings)
    assert 0.55 * config.tracking_margin < worst_deviation(config) <= config.tracking_margin


def test_obstacles_and_walkers_are_solid_between_their_heights():
    table = {"corners": [[-1, 1], [1, 1], [1, 2], [-1, 2]], "bottom": 0.7, "top": 0.8}
    trees = [[2, 0, 0.2, 0, 1.3], [3, 0, 0.2, 1.5, 2.2], [4, 4, 0.2]]
    ends = {"n_drones": 1, "start_positions": [[0, 0, 1]], "goals": [[0, -1, 1]]}
    scene = {"forest": trees, "polygons": [table], "ceiling": 3.0, "arena": (12, 12)}
    with closing(make(None, **BULLET, **ends, **scene, n_walkers=1, walker_height=1.6)) as env:
        env.reset(seed=0)
        env.simulation.movers[0, 0, :2] = walker = (-3.0, -3.0)
        env.step(hold(env, (0, 0, 0)))
        client = env.simulation.backend._worlds[0].aviary.CLIENT

        def ends_at(place):
            rays = [(*place, 5.0), (*place, 0.01)]
            return [
                hit[3][2] for hit in bullet.rayTestBatch(rays, rays[::-1], physicsClientId=client)
            ]

        np.testing.assert_allclose(ends_at((0, 1.5)), (0.8, 0.7), atol=0.005)
        np.testing.assert_allclose(ends_at((3, 0)), (2.2, 1.5), atol=0.005)
        tops = [ends_at(place)[0] for place in ((2, 0), (4, 4), walker)]
        np.testing.assert_allclose(tops, (1.3, 3.0, 1.6), atol=0.005)


def test_the_downwash_is_the_aviarys_own(monkeypatch):
    starts = np.random.default_rng(0).normal(0.0, 0.1, (5, 3)) + np.outer(range(1, 6), (0, 0, 0.9))
    aviary, theirs, ours = ForestAviary(starts, 0.1, downwash=True), np.zeros(5), np.zeros((5, 4))

    def note(body, link, forceObj, **_):
        theirs[list(aviary.DRONE_IDS).index(body)] += forceObj[2]

    monkeypatch.setattr(bullet, "applyExternalForce", note)
    for drone in range(5):
        aviary._downwash(drone)
    add_downwash(aviary.poses, aviary.wake, ours)
    aviary.close()
    assert theirs.min() < -1e-3
    np.testing.assert_allclose(ours[:, 0], theirs, rtol=1e-9)


@pytest.mark.parametrize(("downwash", "holds"), [(2.5, True), (1.0, False)])
@pytest.mark.filterwarnings("ignore:tracking_margin")
def test_the_wider_gap_keeps_a_drone_in_a_wake_within_its_margin(downwash, holds):
    ends = {"start_positions": [[0, 0, 2], [0, 0, 4]], "goals": [[0, 0, 1], [2, 0, 1]]}
    team = BULLET | ends | {"n_drones": 2, "n_trees": 0, "simulate_downwash": True}
    margin, sags = Config(**team).tracking_margin, []
    with closing(make("guard", **team, downwash=downwash, tracking_margin=margin)) as env:
        env.reset(seed=0)
        while env.agents:
            env.step({"drone_0": [0, 0, 0], "drone_1": [0, 0, -1]})
            state = env.unwrapped.snapshot()
            sags.append(state.reference_positions[0, 2] - state.positions[0, 2])
    assert max(sags) > 0.03 and (max(sags) < margin) == holds


def test_a_drone_climbs_past_a_neighbour_at_its_side():
    ends = {"start_positions": [[0, 0, 1], [0.55, 0, 1.02]], "goals": [[0, 0, 2], [2, 0, 1]]}
    with closing(
        make(None, **BULLET, **ends, n_drones=2, n_trees=0, simulate_downwash=True)
    ) as env:
        env.reset(seed=0)
        for step in range(20):
            env.step({"drone_0": [0, 0, 0.3 * (step == 0)], "drone_1": [0, 0, 0]})
            state = env.snapshot()
            assert abs(state.positions - state.reference_positions).max() < 0.003
    assert state.positions[0, 2] > 1.07
