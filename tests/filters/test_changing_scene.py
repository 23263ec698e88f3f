"""New obstacles, resets of some worlds, unsafe starts, and states that slip."""

import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import hostile, trips
from benchmarks.plants import Plant
from mrope_env import InputError
from mrope_env.filters import FilterStatus, GuardedReference, SafetyFilter, UnsafeStartError
from tests.helpers import glide

pytestmark = pytest.mark.filterwarnings("error")
BROKEN = FilterStatus.INVARIANT_BROKEN
WALL = trips.rectangle(2, 2.1, -9, 9)


def forwards(p, v):
    return np.broadcast_to([1.5, 0.0], p.shape)


@pytest.mark.parametrize("kind", [SafetyFilter, GuardedReference])
def test_obstacles_come_and_go_in_mid_episode(kind):
    safety, p = kind(mode="guard"), np.zeros((1, 2))
    safety.reset(p, p)
    *_, (p, v, _) = glide(safety, p, p, forwards, 5)
    for change, stop in (
        ({"trees": [[1.6, 0, 0.1]], "polygons": [WALL]}, 1.33),
        ({"trees": []}, 1.83),  # the wall stays
        ({"trees": [[4, 0, 0.2]], "polygons": []}, 3.63),
    ):
        safety.set_obstacles(**change)
        *_, (p, v, result) = glide(safety, p, v, forwards, 80)
        assert (p[0, 0], result.status[0]) == (pytest.approx(stop, abs=1e-3), 0)


@pytest.mark.parametrize("compression", ["shared", "consensus"])
def test_the_ellipse_follows_new_obstacles(compression):
    safety, p = SafetyFilter(compression=compression), np.zeros((1, 2))
    safety.reset(p, p)
    v, ends = p, []
    for polygons in ([WALL - (1.4, 0)], [WALL - (1.2, 0)], []):
        safety.set_obstacles(polygons=polygons)
        *_, (p, v, _) = glide(safety, p, v, lambda p, v: [0.3, 0] - v, 100, target_path=[0, 0])
        ends.append(p[0, 0])
    assert ends[:2] == pytest.approx([0.43, 0.63], abs=0.02)
    assert 1.33 < ends[2] < 1.6  # just past the rim, which is soft


@settings(max_examples=40)
@given(
    seed=st.integers(0, 2**32),
    axes=st.sampled_from([2, 3]),
    mode=st.sampled_from(["guard", "avoid"]),
)
def test_a_heap_of_drones_recovers_and_says_so_until_it_has(seed, axes, mode):
    rng = np.random.default_rng(seed)
    room = hostile.Room([[0.1, 0, 0.2]], [trips.rectangle(1.8, 2.4, -1, 1)], (), np.full(6, 0.1), 1)
    p = rng.uniform(-0.3, 0.3, (6, axes))
    p[1], p[2, 0] = p[0], 2.0
    safety = SafetyFilter(mode=mode)
    safety.reset(p, 0 * p, room.trees, polygons=room.polygons, recover=True)
    steps = list(glide(safety, p, 0 * p, lambda p, v: -3 * v, 100))
    assert (steps[0][2].status[:3] & BROKEN).all()
    for (before, *_), (*_, result) in itertools.pairwise(steps):
        apart, to_others = room.rooms(np.stack([before, before], axis=1))
        assert (result.status & BROKEN).any() or min(apart - 0.12, to_others - 0.07) > -2e-6
    assert not steps[-1][2].status.any()


def test_a_start_that_is_too_fast_or_outside_the_room_recovers():
    safety = SafetyFilter(mode="avoid", floor=0, ceiling=2, arena=(9, 9))
    p, v = [[0, 0, 0], [-5, 0, 2.2], [0, 3, 1]], [[0, 0, 0], [0, 0, 0], [2, 0, 0]]
    safety.reset(p, v, recover=True)
    steps = list(glide(safety, p, v, lambda p, v: -0.5 * v, 80))
    assert (steps[0][2].status == BROKEN).all()
    assert not steps[-1][2].status.any()


@pytest.mark.parametrize("kind", [SafetyFilter, GuardedReference])
@pytest.mark.parametrize("mode", ["avoid", "certified"])
@pytest.mark.parametrize("form", ["whole batch", "only those", "mask"])
def test_resetting_some_worlds_leaves_the_others_alone(form, mode, kind):
    starts = np.tile([[0.0, 0.0], [0.0, 0.6]], (4, 1, 1))

    def fly(safety, p, v):
        return list(glide(safety, p, v, forwards, 25, target_path=[1, 0]))[-1][:2]

    def begin(tree):
        safety = kind(mode=mode)
        safety.reset(starts, 0 * starts, [tree], polygons=[WALL])
        return safety, *fly(safety, starts, 0 * starts)

    undisturbed, fresh = fly(*begin([1, 0, 0.2]))[0], begin([0.8, 0.5, 0.1])[1]
    safety, p, v = begin([1, 0, 0.2])
    p[[3, 1]], v[[3, 1]] = starts[:2], 0
    state = (starts[:2], 0 * starts[:2]) if form == "only those" else (p, v)
    safety.reset(
        *state, [[0.8, 0.5, 0.1]], worlds=np.arange(4) % 2 == 1 if form == "mask" else [3, 1]
    )
    ends = fly(safety, p, v)[0]
    np.testing.assert_allclose(ends[::2], undisturbed[::2], atol=1e-9)
    np.testing.assert_allclose(ends[1::2], fresh[1::2], atol=1e-9)


def test_worlds_may_differ_in_obstacles_and_radii():
    safety, p = SafetyFilter(mode="guard"), np.zeros((3, 1, 2))
    safety.reset(
        p, p, [[], [[1, 0, 0.2]], []], polygons=[[], [], [WALL]], radii=[[0.1], [0.2], [0.3]]
    )
    safety.set_obstacles([[3, 0, 0.1]], worlds=[0])
    safety.reset(p, p, worlds=[1, 2])  # keeps what is not given
    *_, (p, _, _) = glide(safety, p, p, forwards, 100)
    np.testing.assert_allclose(p[:, 0, 0], [2.73, 0.53, 1.63], atol=1e-3)


def test_a_refused_reset_of_one_world_loses_nothing_and_lets_nothing_through():
    safety, p = SafetyFilter(mode="guard"), np.tile([[0.0, 0.0], [1.0, 0.0]], (3, 1, 1))
    with pytest.raises(InputError, match="before resetting some worlds"):
        safety.reset(p, 0 * p, worlds=[0])
    safety.reset(p, 0 * p, [[1.3, 0, 0.13]])
    for worlds in ([3], [-1], [1, 1], [0.5], [True, False]):
        with pytest.raises(InputError, match="distinct numbers from 0 to 2"):
            safety.reset(p, 0 * p, worlds=worlds)
    with pytest.raises(UnsafeStartError, match="world 1"):
        safety.reset(0 * p, 0 * p, worlds=[1])
    with pytest.raises(InputError, match=r"worlds \[1\] failed"):
        safety.step(p, 0 * p, 0 * p)
    safety.reset(p, 0 * p, worlds=[1])
    safety.reset(p, 0 * p, worlds=[])
    assert safety.step(p, 0 * p, forwards(p, p)).accelerations[:, 1, 0].max() < 1e-9


@pytest.mark.parametrize(("lag", "dead_steps"), [(0.15, 0), (0.0, 1)])
def test_measured_states_draw_one_warning(lag, dead_steps):
    safety, plant = SafetyFilter(mode="avoid"), Plant(np.zeros((1, 2)), lag, dead_steps)
    safety.reset(plant.p, plant.v)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(20):
            plant.step(safety.step(plant.p, plant.v, [[1, 0]]).accelerations)
    (warning,) = caught
    assert "GuardedReference" in str(warning.message)
    assert warning.filename == __file__


def test_rounding_stale_states_and_paper_mode_draw_none():
    safety, paper = SafetyFilter(mode="guard"), SafetyFilter(mode="paper")
    p, v = np.array([[900, 0]], dtype=np.float32), np.zeros((1, 2), dtype=np.float32)
    for each in (safety, paper):
        each.reset(p, v)
    for step in range(20):
        known = (p - 1, v) if step == 9 else (p, v)
        u = safety.step(*known, [[1, 1]], stale=[step == 9]).accelerations.astype(np.float32)
        paper.step(p, v, [[-1, 0]], p[0])
        p, v = p + 0.1 * v + 0.005 * u, v + 0.1 * u
    assert safety.drift.on
