"""The guarantee with polygons, mixed radii, floor, ceiling and downwash, in 2D and 3D."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import hostile
from benchmarks.referee import parabola, room_between
from mrope_env import Config, InputError
from mrope_env.filters import FilterStatus, SafetyFilter, UnsafeStartError
from tests.helpers import glide

LINE = [[5, 5], [6, 5]]


@settings(max_examples=120)
@given(
    dt=st.floats(0.01, 0.5),
    speed=st.floats(0.1, 4.0),
    acceleration=st.floats(0.3, 15.0),
    sensing=st.none() | st.floats(3.2, 6.0),
    axes=st.sampled_from([3, 2]),
    mode=st.sampled_from(["guard", "avoid"]),
    seed=st.integers(0, 2**32),
)
def test_invariant_holds_in_any_room(dt, speed, acceleration, sensing, axes, mode, seed):
    rng = np.random.default_rng(seed)
    room = (hostile.random_room if seed % 2 else hostile.furnished_room)(rng, 6, axes)
    limits = {"max_speed": speed, "max_acceleration": acceleration, "sensing_range": sensing}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "sensing_range")
        safety, p, v = hostile.start(rng, room, mode, dt=dt, **limits)
    aims, steps, traces = rng.normal(size=p.shape), 60, []
    for step in range(steps):
        result = safety.step(p, v, hostile.wishes(rng, room, p, steps, step, aims))
        assert not (result.status & ~FilterStatus.CLIPPED_ACTION.value).any()
        u = result.accelerations
        traces.append(parabola(p, v, u, dt, points=7))
        p, v = traces[-1][:, -1], v + dt * u
        traces.append(hostile.stopping_segments(safety, p, v)[:, [1, 0]])  # there and back
        assert np.abs(u).max() <= acceleration
        assert np.abs(v).max() <= safety.max_speed + 1e-9
    # The chords of a parabola lie in the hull of its control points, so they keep the gap too.
    apart, to_others = room.rooms(np.concatenate(traces, axis=1))
    assert apart >= 0.12 - 1e-7
    assert to_others >= 0.07 - 1e-7


def nearest_safe_input(i, p, v, wish, room, s):
    """The guard's problem in 3D, as docs/proof.md states it, with shapely's nearest points."""
    dt, tau = s.dt, s.max_speed / s.max_acceleration + s.dt / 2
    u, m = cp.Variable(3), np.array([1, 1, 1 / room.downwash])
    d, gap = u + v[i] / tau, room.radii[i] + 0.07
    rows = [cp.abs(u) <= s.max_acceleration, cp.abs(v[i] + dt * u) <= s.max_speed]
    planes = []  # normal, room, closing speed, share
    for j in set(range(len(p))) - {i}:
        offset, rate = m * (p[i] - p[j]), m * (v[i] - v[j])
        nearest = offset + np.clip(-offset @ rate / (rate @ rate), 0, tau - dt / 2) * rate
        w = nearest / np.linalg.norm(nearest)
        planes.append((m * w, w @ offset - gap - room.radii[j] - 0.05, w @ rate, 0.5))
    segment = shapely.LineString([p[i, :2], (p[i] + (tau - dt / 2) * v[i])[:2]])
    shapes = [(shapely.Point(tree[:2]), tree[2]) for tree in room.trees]
    for shape, radius in shapes + [(shapely.Polygon(corners), 0) for corners in room.polygons]:
        foot, head = np.array(shapely.shortest_line(shape, segment).coords)
        w = np.r_[head - foot, 0] / np.linalg.norm(head - foot)
        planes.append((w, w[:2] @ (p[i, :2] - foot) - radius - gap, w @ v[i], 1.0))
    for side, place in enumerate(room.box):
        w = np.eye(3)[side // 2] * (1 - 2 * (side % 2))
        planes.append((w, w @ (p[i] - place) - gap, w @ v[i], 1.0))
    for normal, spare, closing, share in planes:
        for time, g in ((dt - dt**2 / (2 * tau), dt**2 / 2), (tau - dt / 2, tau * dt)):
            rows.append(normal @ d >= -share * (spare + time * closing) / g)
    cp.Problem(cp.Minimize(cp.sum_squares(u - wish)), rows).solve(cp.CLARABEL, tol_gap_abs=1e-12)
    return u.value


def test_the_3d_guard_agrees_with_clarabel():
    rng, changed = np.random.default_rng(0), 0
    for _ in range(5):
        room = hostile.random_room(rng, 8, 3)
        safety, p, v = hostile.start(rng, room, "guard", sensing_range=20.0)
        middle = np.array([0, 0, 1.5])
        *_, (p, v, _) = glide(safety, p, v, lambda p, v, at=middle: 9 * (at - p) - v, 35)
        wishes = np.clip(middle - p + rng.normal(0, 0.5, p.shape), -1.5, 1.5)
        result = safety.step(p, v, wishes)
        changed += (result.intervention > 0.05).sum()
        for i in range(8):
            expected = nearest_safe_input(i, p, v, wishes[i], room, safety.settings)
            np.testing.assert_allclose(result.accelerations[i], expected, atol=1e-4)
    assert changed > 20


@pytest.mark.parametrize(("way", "gap"), [((1, 0, 0), 0.32), ((0, 0, 1), 0.8)])
def test_downwash_keeps_drones_further_apart_above_each_other(way, gap):
    safety, p = SafetyFilter(mode="guard", downwash=2.5), np.array([[0, 0, 0], way]) * 2.0
    safety.reset(p, 0 * p)
    *_, (p, _, _) = glide(safety, p, 0 * p, lambda p, v: p[::-1] - p, 150)
    assert np.linalg.norm(p[0] - p[1]) == pytest.approx(gap, abs=1e-3)


@pytest.mark.parametrize("sensing", [None, 12.0])
@pytest.mark.parametrize("way", [(1, 1, 1), (0, 0, 1), (1, 0, 0)])
def test_large_fast_drones_are_sensed_in_time(way, sensing):
    safety = SafetyFilter(mode="guard", downwash=3, max_speed=2.0, sensing_range=sensing)
    p, radii = np.array([way, np.negative(way)]) * 12.0, np.array([1.5, 1.0])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        safety.reset(p, 0 * p, radii=radii)
    assert (safety.max_speed < 2.0) == bool(caught) == (sensing is not None)
    steps = list(glide(safety, p, 0 * p, lambda p, v: -1.5 * np.sign(p), 400))
    assert not any(result.status.any() for *_, result in steps)
    room = room_between(np.stack([p for p, *_ in steps], axis=1), radii, 3.0)
    assert 0.12 - 1e-8 <= room < 0.13


@pytest.mark.parametrize("mode", ["guard", "avoid"])
def test_what_is_out_of_range_has_no_effect_in_3d(mode):
    def first_input(far):
        p, box = np.array([[0, 0, 1], [0.35, 0, 1.1], far]), np.array([[0, 0], [1, 0], [0, 1]])
        safety = SafetyFilter(mode=mode, downwash=2)
        safety.reset(p, 0 * p, polygons=[box - 1.2, box + np.add(far[:2], 9)])
        return safety.step(p, 0 * p, [[1.5, 0.2, 0.3], [0, 0, 0], far]).accelerations[0]

    assert (first_input([0, 0, 4.5]) == first_input([-30, 4, 2])).all()


@pytest.mark.parametrize(
    ("options", "arguments", "error", "message"),
    [
        ({"floor": 2, "ceiling": 1}, {}, InputError, "not above floor"),
        ({"downwash": 0.5}, {}, InputError, ">= 1"),
        ({"mode": "certified"}, {}, InputError, "planar.*mode='avoid'"),
        ({"mode": "paper"}, {}, InputError, "planar"),
        ({"floor": 1.1}, {}, UnsafeStartError, "recover=True"),
        ({"downwash": 4}, {"positions": [[0, 0, 1], [0, 0, 2]]}, UnsafeStartError, "drone_1"),
        ({}, {"polygons": [[[-1, -1], [0.5, -1], [0, 1]]]}, UnsafeStartError, "drone_0"),
        ({}, {"radii": [0.1, 0.9]}, UnsafeStartError, "drone_0"),
        ({}, {"radii": [0.1]}, InputError, "one for each drone"),
        ({}, {"radii": [0.1, -0.1]}, InputError, "positive"),
        ({}, {"radii": 0.1}, InputError, "must be a list"),
        ({"sensing_range": 3, "downwash": 9.9}, {}, InputError, "no room to move"),
        ({}, {"velocities": np.zeros((2, 2))}, InputError, r"shape \(2, 3\)"),
        ({}, {"positions": np.zeros((2, 4))}, InputError, "D = 2 or 3"),
        ({}, {"trees": [[5, 5, 1, 0.1]]}, InputError, "x, y, radius"),
        ({}, {"trees": [[5, 5, 1, 2.0, 1.0]]}, InputError, "top at 1 m and its bottom at 2 m"),
        ({}, {"trees": [[5, 5, 1, 0.0, np.nan]]}, InputError, "top at nan"),
        ({}, {"polygons": [{"corners": LINE, "bottom": 2, "top": 1}]}, InputError, "not below it"),
        ({}, {"polygons": [{"corners": LINE, "height": 1}]}, InputError, "height"),
        ({}, {"polygons": [{"top": 1}]}, InputError, "no corners"),
    ],
)
def test_bad_rooms_are_refused(options, arguments, error, message):
    good = {"positions": [[0, 0, 1], [1, 0, 1]], "velocities": np.zeros((2, 3))}
    with pytest.raises(error, match=message):
        SafetyFilter(**({"mode": "avoid"} | options)).reset(**(good | arguments))


def test_settings_that_cannot_be_honoured_are_not_ignored():
    with pytest.warns(UserWarning, match="no effect on planar"):
        SafetyFilter(mode="avoid", floor=0).reset([[0, 0]], [[0, 0]])
    with pytest.raises(InputError, match="cannot honour radii"):
        SafetyFilter(mode="paper").reset([[0, 0]], [[0, 0]], radii=[0.2])
    with pytest.raises(InputError, match="altitude"):
        Config(ceiling=1.1)
