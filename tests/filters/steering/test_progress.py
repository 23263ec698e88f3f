"""Pockets, rooms, goals out of reach, climbs and giving way. benchmarks/maps.py flies far more."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import maps, trips
from benchmarks.trips import Trip, rectangle
from mrope_env import InputError
from mrope_env.filters import FilterSettings, SafetyFilter
from tests.helpers import brief_and_long, glide

SAFE = 0.07 - 1e-4  # (m) the least room that the default margins leave
ROOM = {"arena": (12, 12), "floor": 0.0, "ceiling": 3.0}
FENCE = [[[2, -1], [4, -1]], [[4, -1], [4, 1]], [[4, 1], [2, 1]], [[2, 1], [2, -1]]]


def spring(offsets, velocities):
    return offsets - 2 * velocities


both_policies = pytest.mark.parametrize("policy", [spring, trips.go_to_goal])


def lone(start, goal, seconds, **more):
    return Trip(np.array([start], dtype=float), np.array([goal], dtype=float), seconds, **more)


def length(path):
    return np.linalg.norm(np.diff(path, axis=0), axis=-1).sum()


@both_policies
@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize("size", [1.5, 2.5, 4.0, 9.0])
def test_a_drone_leaves_a_pocket_of_any_size(size, axes, policy):
    half = size / 2
    lines = [[[0, -half], [0, half]], *([[-size, y], [0, y]] for y in (half, -half))]
    trip = lone([-size - 1, 0.1, 1][:axes], [2, 0, 1][:axes], 120, polygons=lines, policy=policy)
    outcome = trips.fly(trip)
    assert outcome.arrived == 1 and outcome.room >= SAFE


@pytest.mark.parametrize("seed", [1043, 1054, 1086])
def test_a_drone_that_passes_a_trunk_on_the_other_side_does_not_loop_back(seed):
    forest = trips.forest(8, seed)
    outcome = trips.fly(
        lone(forest.starts[seed % 8], forest.goals[seed % 8], 30, trees=forest.trees)
    )
    assert outcome.arrived == 1 and length(outcome.path) < 8.4  # the goal is 8 m away


def test_a_drone_finds_its_way_through_rooms():
    rng, solid = np.random.default_rng(0), np.zeros((15, 15), dtype=bool)
    solid[3::4], solid[:, 3::4] = True, True
    for wall, room in np.ndindex(3, 4):
        solid[3 + 4 * wall, 4 * room + rng.integers(3)] = False
        solid[4 * room + rng.integers(3), 3 + 4 * wall] = False
    grid = maps.Grid(solid, rng.choice(np.argwhere(~solid), (20, 2)))
    outcomes = [trips.fly(maps.trip(grid, k, 1)) for k in range(20)]
    assert [outcome.arrived for outcome in outcomes] == [1] * 20
    assert min(outcome.room for outcome in outcomes) >= SAFE


@both_policies
@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize(
    ("obstacles", "within"),
    [
        ({"trees": [[3, 0, 0.5]]}, 0.75),
        ({"trees": [[3, 0, 0.05]]}, 0.3),
        ({"trees": [[3.4, 0.2, 1.0]]}, 1.0),
        ({"polygons": [rectangle(2.5, 4, -1, 1)]}, 1.3),
        ({"polygons": FENCE}, 1.4),
        ({"polygons": [[[2, -6], [2, 6]]], "settings": {"arena": (12, 12)}}, 1.4),
    ],
    ids=["pillar", "pole", "off centre", "box", "fenced in", "wall across"],
)
def test_a_drone_rests_beside_a_goal_that_it_cannot_reach(obstacles, within, axes, policy):
    trip = lone([0, 0.1, 1][:axes], [3, 0, 1][:axes], 100, policy=policy, **obstacles)
    path = trips.fly(trip).path
    assert length(path[-200:]) < 0.1
    assert np.linalg.norm(path[-1] - trip.goals) < within


@brief_and_long("boxes", 6, 40)
def test_a_drone_rests_beside_a_goal_that_is_just_inside_a_box(boxes):
    rng = np.random.default_rng(0)
    for _ in range(boxes):
        low, high = rng.uniform(0.0, 0.4, 2) ** 2, rng.uniform(0.1, 1.0, 2)
        box = rectangle(3 - high[0], 3 + low[0], -low[1], high[1])
        path = trips.fly(lone([0, 0.1], [3, 0], 100, policy=spring, polygons=[box])).path
        assert length(path[-200:]) < 0.1


@both_policies
def test_a_drone_rests_beside_a_teammate_that_stands_on_its_goal(policy):
    goals = np.array([[3.0, 0], [3, 0]])
    path = trips.fly(Trip(np.array([[0, 0.1], [3, 0]]), goals, 60, policy=policy)).path
    assert length(path[-100:]) < 0.1 and np.abs(path[-1] - goals).max() < 0.4


def test_a_resting_drone_goes_on_when_its_goal_moves():
    safety, p = SafetyFilter(mode="avoid"), np.array([[0, 0.1]])
    safety.reset(p, 0 * p, [[3, 0, 0.5]])
    *_, (p, v, _) = glide(safety, p, 0 * p, lambda p, v: spring([3, 0] - p, v), 400)
    goal = [3, 0] + 3 * ([3, 0] - p)
    *_, (p, v, _) = glide(safety, p, v, lambda p, v: spring(goal - p, v), 300)
    np.testing.assert_allclose(p, goal, atol=0.05)


@pytest.mark.parametrize("gains", [(8, 5), (3, 3)])
@pytest.mark.parametrize(
    "obstacles",
    [{"trees": [[0, 0, 0.15]]}, {"polygons": [rectangle(-0.15, 0.15, -0.15, 0.15)]}],
    ids=["trunk", "post"],
)
def test_a_drone_does_not_lap_an_obstacle_that_its_goal_moves_through(obstacles, gains):
    safety = SafetyFilter(FilterSettings(tracking_margin=0.26), mode="avoid")
    for y in np.linspace(-0.4, 0.4, 9):
        p, v, bearings = np.array([[-2, y]]), np.zeros((1, 2)), []
        safety.reset(p, v, **obstacles)
        for goal in np.linspace([-2, y], [2, y], 201):
            wish = gains[0] * (goal - p) + gains[1] * ([0.2, 0] - v)
            [(p, v, _)] = glide(safety, p, v, lambda *_, wish=wish: wish, 1)
            bearings.append(np.arctan2(p[0, 1], p[0, 0]))
        assert np.ptp(np.unwrap(bearings)) < 2 * np.pi and np.abs(p - goal).max() < 0.2


def wall(low, high, **heights):
    return {"corners": rectangle(0, 0.2, low, high), **heights}


WINDOW = [wall(-6, 1.5), wall(2.5, 6), wall(1.5, 2.5, top=1.5), wall(1.5, 2.5, bottom=2.3)]


@both_policies
@pytest.mark.parametrize(
    ("obstacles", "passes"),
    [
        ({"polygons": [wall(-4, 4, top=1.3)]}, "over"),
        ({"polygons": [wall(-6, 6, top=2.4)]}, "over"),
        ({"polygons": [{"corners": [[0, -6], [0, 6]], "top": 1.5}]}, "over"),
        ({"trees": [[0, 0, 1.2, 0, 1.1]]}, "over"),
        ({"polygons": [wall(-4, 4, bottom=0.8)]}, "under"),
        ({"polygons": [wall(-6, 6, bottom=0.9, top=2.0)]}, "under"),
        ({"polygons": [wall(-0.3, 0.3, top=2.5)]}, "round"),
        ({"polygons": [wall(-2, 2, top=2.9)]}, "round"),
        ({"polygons": WINDOW}, "window"),
    ],
)
def test_in_space_a_drone_takes_the_shorter_way(obstacles, passes, policy):
    outcome = trips.fly(lone([-3, 0, 1], [3, 0, 1], 90, settings=ROOM, policy=policy, **obstacles))
    assert outcome.arrived == 1 and outcome.room >= SAFE
    _, y, z = outcome.path[np.abs(outcome.path[:, 0, 0]).argmin(), 0]
    found = {(1, 0): "over", (-1, 0): "under", (0, 1): "round", (1, 1): "window"}
    assert found[np.sign(round(z - 1, 1)), abs(y) > 0.4] == passes


@both_policies
@pytest.mark.parametrize("heights", [(0.3, 1.5), (1.5, 0.3)])
def test_a_drone_gets_round_the_edge_of_a_table(heights, policy):
    table = {"corners": rectangle(-0.6, 1, -1, 1), "bottom": 0.7, "top": 0.8}
    start, goal = ([0, 0, z] for z in heights)
    outcome = trips.fly(lone(start, goal, 60, polygons=[table], settings=ROOM, policy=policy))
    assert outcome.arrived == 1 and outcome.room >= SAFE


@pytest.mark.parametrize("seed", [None, 0, 1])
def test_a_parked_drone_lets_another_pass_and_returns(seed):
    trip = trips.parked_in_a_passage(2, seed)
    assert trips.fly(replace(trip, settings=trip.settings | {"give_way": False})).arrived < 1
    outcome = trips.fly(trip)
    assert outcome.seconds < 20 and outcome.room >= SAFE


def test_teams_with_wide_margins_pass_in_a_passage():
    solid = np.zeros((10, 5), dtype=bool)
    solid[3:7, [0, 1, 3, 4]] = True
    left = np.array([[0, 0], [0, 2], [0, 4], [2, 2]])
    cells = np.vstack([left, [9, 4] - left])
    grid = maps.Grid(solid, np.stack([cells, np.roll(cells, 4, axis=0)], axis=1))
    outcome = trips.fly(maps.trip(grid, 0, 8, True, tracking_margin=0.26, give_way=True))
    assert outcome.arrived == 1 and outcome.room >= 0.28 - 1e-7


def test_giving_way_depends_on_nobody_out_of_range():
    trip = trips.parked_in_a_passage(2)
    settings = trip.settings | {"arena": (-0.4, 40, -0.4, 3.9)}
    crowded = Trip(
        np.vstack([trip.starts, [30, 1]]),
        np.vstack([trip.goals, [20, 2]]),
        polygons=trip.polygons,
        settings=settings,
    )
    alone, together = trips.fly(replace(trip, settings=settings)).path, trips.fly(crowded).path
    assert (alone == together[: len(alone), :2]).all()


def test_only_avoid_gives_way():
    with pytest.raises(InputError, match=r"give_way.*'avoid'"):
        SafetyFilter(mode="guard", give_way=True)
