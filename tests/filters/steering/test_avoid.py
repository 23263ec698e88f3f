"""Progress in ``avoid``. benchmarks/swaps.py and crowds.py fly far more."""

from dataclasses import replace

import gymnasium
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mrope_env
from benchmarks import trips
from benchmarks.cbf import CbfFilter
from mrope_env.filters import SafetyFilter
from tests.helpers import brief_and_long, glide, mrope_json

SAFE = 0.07 - 1e-7  # (m) the least room that the default margins leave


@pytest.mark.parametrize("seed", [None, 0])
@pytest.mark.parametrize(
    ("count", "seconds"), [(2, 9), (4, 9), (8, 10.5), (16, 12), (32, 21), (64, 36)]
)
def test_a_circle_swaps_in_time(count, seconds, seed):
    outcome = trips.fly(trips.circle(count, seed))
    assert outcome.seconds <= seconds
    assert outcome.room >= SAFE


def test_the_guard_alone_jams():
    assert trips.fly(replace(trips.circle(4), seconds=20), mode="guard").arrived == 0


@pytest.mark.parametrize("seed", [None, 0])
@pytest.mark.parametrize(
    ("scene", "count"),
    [
        (trips.lines, 16),
        (trips.lattice, 25),
        (trips.level_circle, 16),
        (trips.upright_circle, 2),
        (trips.upright_circle, 8),
        (trips.sphere, 32),
    ],
)
def test_other_symmetric_swaps(scene, count, seed):
    outcome = trips.fly(scene(count, seed))
    assert outcome.seconds <= 20
    assert outcome.room >= SAFE


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("scene", [trips.forest, trips.door])
def test_teams_cross_a_forest_and_pass_in_a_door(scene, seed):
    outcome = trips.fly(scene(8, seed))
    assert outcome.arrived == 1
    assert outcome.room >= SAFE


U_SHAPE = [
    trips.rectangle(0, 0.1, -0.8, 0.8),
    *(trips.rectangle(-1, 0, y, y + 0.1) for y in (-0.8, 0.7)),
]


@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize(
    "obstacles",
    [
        {"trees": [[0, 0, 0.15]]},
        {"trees": [[0, y, 0.15] for y in np.linspace(-1, 1, 6)]},
        {"polygons": [trips.rectangle(-0.5, 0.5, -0.5, 0.5)]},
        {"polygons": U_SHAPE},
        {"polygons": [trips.rectangle(0, 0.1, -5, 1), trips.rectangle(0, 0.1, 1.6, 5)]},
    ],
    ids=["tree", "hedge", "box", "pocket", "door on the left"],
)
def test_a_lone_drone_gets_round(obstacles, axes):
    start = np.array([[-2.0, 0.0, 1.0][:axes]])
    trip = trips.Trip(start, start + np.eye(axes)[0] * 4, settings={"arena": (9, 9)}, **obstacles)
    outcome = trips.fly(trip)
    assert outcome.seconds < 30
    assert outcome.room >= SAFE


def test_a_drone_at_its_goal_stays_while_another_goes_round_the_rank():
    parked = np.column_stack([np.zeros(5), 0.4 * np.arange(-2, 3)])
    outcome = trips.fly(trips.Trip(np.vstack([parked, [-2, 0]]), np.vstack([parked, [2, 0]])))
    assert outcome.seconds < 30
    np.testing.assert_allclose(
        outcome.path[:, :5], np.broadcast_to(parked, outcome.path[:, :5].shape), atol=0.02
    )


def test_a_goal_just_inside_a_walls_gap_starts_no_detour():
    safety, goal = SafetyFilter(mode="avoid"), np.array([[-0.12, 0.0]])
    safety.reset([[-2, 0]], [[0, 0]], polygons=[trips.rectangle(0, 0.1, -1, 1)])
    path = [
        p
        for p, *_ in glide(
            safety, [[-2, 0]], [[0, 0]], lambda p, v: trips.go_to_goal(goal - p, v), 200
        )
    ]
    assert np.linalg.norm(np.array(path[60:]) - goal, axis=2).max() < 0.15


@given(seed=st.integers(0, 2**32), axes=st.sampled_from([2, 3]))
def test_a_wish_that_the_guard_lets_through_is_left_alone(seed, axes):
    rng = np.random.default_rng(seed)
    p = np.pad(trips.lattice(9, seed).starts, ((0, 0), (0, axes - 2)))
    v, wishes, answers = rng.uniform(-0.15, 0.15, p.shape), rng.uniform(-1.5, 1.5, p.shape), []
    for mode in ("guard", "avoid"):
        safety = SafetyFilter(mode=mode)
        safety.reset(p, v, [[0.4, 0.4, 0.1]], recover=True)
        answers.append(safety.step(p, v, wishes))
    free = answers[0].intervention < 1e-12
    assert free.any()
    np.testing.assert_allclose(answers[1].accelerations[free], wishes[free], atol=1e-12)


def test_neither_a_limit_nor_a_wall_turns_a_wish():
    safety = SafetyFilter(mode="avoid", arena=(8, 8))
    safety.reset([[0, 0]], [[0, 0]])
    *_, (p, _, _) = glide(safety, [[0, 0]], [[0, 0]], lambda p, v: [[1.5, 0]], 150)
    np.testing.assert_allclose(p, [[3.83, 0]], atol=1e-3)


@brief_and_long("seeds", 3, 10)
@pytest.mark.parametrize("boxes", [0, 8])
def test_cases_of_the_gcbf_benchmark(boxes, seeds):
    outcomes = [trips.fly(trips.gcbf(64, 4, 512, boxes, seed)) for seed in range(seeds)]
    assert np.mean([outcome.arrived for outcome in outcomes]) >= 0.99
    assert min(outcome.room for outcome in outcomes) >= 0.002 - 1e-7


def test_a_batch_equals_its_worlds_and_a_reset_forgets_detours():
    cases = [trips.door(8, seed) for seed in range(3)]
    starts, goals = (np.array([getattr(c, name) for c in cases]) for name in ("starts", "goals"))
    safety = SafetyFilter(mode="avoid", arena=(8, 6))

    def end(p, goals):
        safety.reset(p, 0 * p, polygons=cases[0].polygons)
        return list(glide(safety, p, 0 * p, lambda p, v: trips.go_to_goal(goals - p, v), 60))[-1][0]

    together = end(starts, goals)
    assert all((end(starts[k], goals[k]) == together[k]).all() for k in range(3))


def test_avoid_is_taken_wherever_a_mode_is(tmp_path):
    team, batch = gymnasium.make("mrope/Swarm-v0", mode="avoid"), mrope_env.vector_env(2, "avoid")
    aec = mrope_env.env(mode="avoid")
    for env in (team, batch, aec):
        env.reset(seed=0)
    for _ in range(5):
        aec.step(np.ones(2, dtype=np.float32))
    assert aec.infos["drone_0"]["filter_status"] == "ok"
    assert team.step(np.ones((5, 2)))[4]["filter_status"] == ("ok",) * 5
    assert (batch.step(np.ones((2, 5, 2)))[4]["filter_status"] == "ok").all()
    assert mrope_json("run", "--mode", "avoid", "--no-picture", cwd=tmp_path)["success"]


def test_the_baseline_of_the_crowd_benchmark_brings_two_drones_to_their_goals():
    assert trips.fly(trips.gcbf(2, 4, 512, 0, 0), CbfFilter).arrived == 1.0
