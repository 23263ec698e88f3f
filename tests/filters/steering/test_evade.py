"""Movers. benchmarks/walkers.py flies far more."""

import numpy as np
import pytest

from benchmarks import pedestrians, trips, walkers
from benchmarks.fronts import FRONTS, rig_for
from benchmarks.referee import least_distances
from mrope_env import InputError
from mrope_env.agents import AggregativeTracker
from mrope_env.filters import FilterStatus, GuardedReference, SafetyFilter
from tests.helpers import episode, make


@pytest.mark.parametrize(("seed", "mode"), [(0, "certified"), (1, "certified"), (2, "avoid")])
def test_the_tracker_gets_through_four_walkers(seed, mode):
    assert walkers.fly(seed, 0.5, "guard", told=False).walkers < 0
    met = walkers.fly(seed, 0.5, mode)
    assert met.walkers > 0
    assert met.drones >= 0.12 - 1e-7
    assert met.trees >= 0.07 - 1e-7
    assert met.flags & FilterStatus.EVADING


def hover_among(safety, p, movers, steps, **obstacles):
    """Hold station. Return the path, the least room to a mover, and all the flags."""
    home, v, movers, path, room, flags = p, 0 * p, np.array(movers, dtype=float), [p], np.inf, 0
    safety.reset(p, v, **obstacles)
    for _ in range(steps):
        result = safety.step(p, v, np.clip(trips.go_to_goal(home - p, v), -1.5, 1.5), movers=movers)
        p, v = p + 0.1 * v + 0.005 * result.accelerations, v + 0.1 * result.accelerations
        movers[:, :2] += 0.1 * movers[:, 2:4]
        apart = np.linalg.norm(p[:, None, :2] - movers[:, :2], axis=2) - movers[:, 4] - 0.1
        room, flags = min(room, apart.min()), flags | np.bitwise_or.reduce(result.status)
        path.append(p)
    return np.stack(path, axis=1), room, flags


@pytest.mark.parametrize("kind", [SafetyFilter, GuardedReference])
@pytest.mark.parametrize("axes", [2, 3])
def test_a_hovering_drone_steps_aside_and_comes_back(axes, kind):
    p = np.array([[0.0, 0.0, 1.0][:axes]])
    path, room, flags = hover_among(kind(mode="avoid"), p, [[-4, 0, 1.0, 0, 0.25]], 120)
    assert room > 0.1
    assert flags == FilterStatus.EVADING
    np.testing.assert_allclose(path[:, -1], p, atol=0.02)
    np.testing.assert_allclose(path[0, :, 2:], 1.0)


def test_a_cornered_drone_says_so_and_keeps_clear_of_all_else():
    safety, p = SafetyFilter(mode="avoid", arena=(3, 0.8)), np.array([[0.0, 0.0], [0.5, 0.0]])
    path, room, flags = hover_among(safety, p, [[-3, 0, 0.5, 0, 0.4]], 120, trees=[[1.2, 0, 0.2]])
    assert room < 0
    assert flags == FilterStatus.EVADING | FilterStatus.CORNERED
    apart, to_bark = least_distances(path, np.array([[1.2, 0, 0.2]]))
    assert apart >= 0.32 - 1e-7
    assert to_bark >= 0.17 - 1e-7
    assert np.abs(path[..., 1]).max() <= 0.23 + 1e-7


@pytest.mark.parametrize("mover", [[6.3, 0, -9, 0, 0.25], [1, 0, 1, 0, 0.25], [0, 2, 1, 0, 0.25]])
def test_a_mover_that_is_out_of_range_or_no_threat_changes_nothing(mover):
    safety = SafetyFilter(mode="avoid")
    safety.reset([[0, 0]], [[0, 0]])
    result = safety.step([[0, 0]], [[0, 0]], [[0.3, -0.2]], movers=[mover])
    assert (result.accelerations.tolist(), result.status[0]) == ([[0.3, -0.2]], 0)


def test_each_world_may_have_its_own_movers():
    safety, p = SafetyFilter(mode="avoid"), np.zeros((3, 1, 2))
    safety.reset(p, p)
    near, far = [-0.8, 0, 0.5, 0, 0.25], [9, 9, 0, 0, 0.25]
    status = safety.step(p, p, p, movers=[[], [far, near], [far]]).status
    assert status.ravel().tolist() == [0, FilterStatus.EVADING, 0]


@pytest.mark.parametrize(
    ("mode", "movers", "message"),
    [
        ("guard", [[1, 1, 0, 0, 0.2]], "cannot honour movers.*'avoid'"),
        ("avoid", [[1, 1, 0.2]], "x, y, vx, vy, radius"),
        ("avoid", [1, 1, 0, 0, 0.2], "x, y, vx, vy, radius"),
        ("avoid", [[1, np.nan, 0, 0, 0.2]], "finite"),
        ("avoid", [[1, 1, 0, 0, -0.2]], "negative radius"),
        ("avoid", [[1, 1, 0, 0, 0.2, np.nan]], "top among movers is NaN"),
    ],
)
def test_bad_movers_are_refused(mode, movers, message):
    safety = SafetyFilter(mode=mode)
    safety.reset([[0, 0]], [[0, 0]])
    with pytest.raises(InputError, match=message):
        safety.step([[0, 0]], [[0, 0]], [[0, 0]], movers=movers)
    assert not safety.step([[0, 0]], [[0, 0]], [[0, 0]], movers=[]).status.any()


def meet(rig, p, walker, steps, late=0):
    """Hold station while a walker passes, sighted some steps late. Return the path and the room."""
    rig.start(p)
    path, room, walker = [], np.inf, np.array(walker, dtype=float)
    stride = np.pad(0.1 * walker[2:4], (0, len(walker) - 2))
    for _ in range(steps):
        rig.step(trips.go_to_goal(p - rig.p, rig.v), movers=[walker - late * stride])
        walker += stride
        path.append(rig.p[0, 0])
        room = min(room, np.linalg.norm(path[-1][:2] - walker[:2]) - walker[4] - 0.1)
    return np.array(path), room


@pytest.mark.parametrize("front", FRONTS)
@pytest.mark.parametrize("speed", [0.15, 0.3, 1.0])
def test_a_slow_drone_sees_a_brisk_walker_in_time(front, speed):
    assert meet(rig_for(front, max_speed=speed), [[0, 0]], [14, 0, -1.4, 0, 0.25], 120)[1] > 0.05


def test_a_range_that_is_too_short_draws_a_warning():
    with pytest.warns(UserWarning, match="mover_range = 1 m is too short"):
        path, _ = meet(rig_for("arrays", mover_range=1.0), [[0, 0]], [3, 0, -1, 0, 0.25], 17)
    assert not path.any()


def test_a_late_sighting_is_brought_up_to_date():
    walker = [4, 0.1, -1.4, 0, 0.25]
    prompt, _ = meet(rig_for("arrays"), [[0, 0]], walker, 40)
    late, room = meet(rig_for("arrays", mover_delay=0.6), [[0, 0]], walker, 40, late=6)
    assert room > 0.2
    assert np.abs(late).max(axis=0) == pytest.approx(np.abs(prompt).max(axis=0), abs=0.3)


@pytest.mark.parametrize("teammate", [[0, 0.7, 51], [0, -0.7, 51], [-0.5, 0.7, 3.5]])
def test_a_teammate_far_overhead_does_not_change_an_evasion(teammate):
    paths = [
        meet(rig_for("arrays", sensing_range=4), [[0, 0, 1], other], [2.5, 0, -1, 0, 0.25, 1.8], 40)
        for other in (teammate, [99, 99, 51])
    ]
    assert np.abs(paths[1][0] - [0, 0, 1]).max() > 0.3
    np.testing.assert_allclose(paths[0][0], paths[1][0], atol=1e-9)


def test_a_drone_above_a_movers_top_stays_where_it_is():
    path, _ = meet(rig_for("arrays"), [[0, 0, 2.0]], [3, 0, -1, 0, 0.25, 1.8], 60)
    assert (path == [0, 0, 2.0]).all()
    assert meet(rig_for("arrays"), [[0, 0]], [3, 0, -1, 0, 0.25, -1.0], 60)[1] > 0.1  # in the plane


@pytest.mark.parametrize("goal", [0.4, 0.2])
def test_in_a_corridor_a_drone_rises_over_a_low_mover(goal):
    rig = rig_for("arrays", arena=(-0.2, 9, -0.3, 0.3), floor=0, ceiling=2)
    path, _ = meet(rig, [[0, 0, goal]], [4, 0, -1, 0, 0.3, 0.5], 100)
    beside = np.abs(4 - 0.1 * np.arange(1, 101) - path[:, 0]) < 0.4
    assert path[beside, 2].min() > 0.6
    np.testing.assert_allclose(path[-1], [0, 0, goal], atol=0.05)


def test_noisy_sightings_of_people_who_stand_or_cross_cause_no_contact():
    rng, times = np.random.default_rng(0), 0.1 * np.arange(-225, 225)[:, None, None]
    velocities = rng.normal(0, 0.8, (60, 2)) * (rng.random((60, 1)) < 0.9)
    crowd = rng.uniform(-4, 4, (60, 2)) + (times + rng.uniform(-20, 10, (60, 1))) * velocities
    sight = pedestrians.SIGHTS["late and noisy"]
    told, untold = (
        [pedestrians.cross(crowd, seed, sight, **settings) for seed in range(4)]
        for settings in (sight, {})
    )
    least = [np.concatenate([run.distances for run in runs]) for runs in (told, untold)]
    assert least[0].min() > max(least[1].min(), pedestrians.TOUCHING)
    assert np.isfinite([run.seconds for run in told]).mean() >= 0.9


@pytest.mark.long
def test_the_tracker_mostly_keeps_its_target_in_the_crowd():
    env = make("certified", preset="crowd")
    ends = [
        list(episode(env, AggregativeTracker(env), seed))[-1][4]["drone_0"] for seed in range(20)
    ]
    assert sum(end["is_success"] for end in ends) >= 14
