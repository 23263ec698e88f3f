"""The guarantee, on the array-level filter."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.referee import least_distances, parabola
from mrope_env import InputError
from mrope_env.filters import FilterSettings, FilterStatus, SafetyFilter, UnsafeStartError

NO_TREES = np.zeros((0, 3))


def stopping_segments(p, v, s, speed):
    tau = max(speed / s.max_acceleration + s.dt / 2, s.dt)
    return np.stack([p, p + (tau - s.dt / 2) * v], axis=1)


def scatter(rng, s, speed, count, trees):
    """Draw moving drones, one by one, that satisfy the invariant."""
    p, v = np.zeros((0, 2)), np.zeros((0, 2))
    box = 0.5
    while len(p) < count:
        new_p = np.vstack([p, rng.uniform(-box, box, 2)])
        new_v = np.vstack([v, rng.uniform(-speed, speed, 2)])
        apart, to_bark = least_distances(stopping_segments(new_p, new_v, s, speed), trees)
        if apart >= s.drone_gap and to_bark >= s.obstacle_gap:
            p, v = new_p, new_v
        box *= 1.03
    return p, v


@settings(max_examples=150)
@given(
    dt=st.floats(0.01, 0.6),
    speed=st.floats(0.1, 4.0),
    acceleration=st.floats(0.3, 10.0),
    sensing=st.none() | st.floats(0.5, 3.0),
    count=st.integers(2, 8),
    seed=st.integers(0, 2**32),
)
def test_invariant_holds_for_any_limits_and_states(dt, speed, acceleration, sensing, count, seed):
    rng = np.random.default_rng(seed)
    s = FilterSettings(dt=dt, max_speed=speed, max_acceleration=acceleration, sensing_range=sensing)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        safety = SafetyFilter(s, mode="guard")
    speed = safety.max_speed
    trees = np.column_stack([rng.uniform(-3, 3, (5, 2)), rng.uniform(0, 0.5, 5)])
    p, v = scatter(rng, s, speed, count, trees)
    safety.reset(p, v, trees)
    aims = np.vstack([trees[:1, :2], np.zeros((1, 2))])
    for step in range(40):
        wishes = 50 * (aims[step // 20] - p) if seed % 2 else rng.normal(0, acceleration, p.shape)
        result = safety.step(p, v, wishes)
        u = result.accelerations
        assert not (result.status & ~FilterStatus.CLIPPED_ACTION.value).any()
        apart, to_bark = least_distances(parabola(p, v, u, dt), trees)
        p, v = p + dt * v + dt**2 / 2 * u, v + dt * u
        segments = least_distances(stopping_segments(p, v, s, speed), trees)
        assert min(apart, segments[0]) >= s.drone_gap - 1e-8
        assert min(to_bark, segments[1]) >= s.obstacle_gap - 1e-8
        assert np.abs(u).max() <= acceleration
        assert np.abs(v).max() <= speed + 1e-9


def nearest_safe_input(i, p, v, wish, trees, s):
    """The guard's problem, as docs/proof.md states it."""
    dt, tau = s.dt, s.max_speed / s.max_acceleration + s.dt / 2
    u = cp.Variable(2)
    d = u + v[i] / tau
    rows = [cp.abs(u) <= s.max_acceleration, cp.abs(v[i] + dt * u) <= s.max_speed]
    others = [(p[i] - p[j], v[i] - v[j], s.drone_gap, 0.5) for j in range(len(p)) if j != i]
    others += [(p[i] - tree[:2], v[i], s.obstacle_gap + tree[2], 1.0) for tree in trees]
    for offset, rate, gap, share in others:
        nearest = offset + np.clip(-offset @ rate / (rate @ rate), 0, tau - dt / 2) * rate
        w = nearest / np.linalg.norm(nearest)
        for time, g in ((dt - dt**2 / (2 * tau), dt**2 / 2), (tau - dt / 2, tau * dt)):
            rows.append(w @ d >= -share * (w @ (offset + time * rate) - gap) / g)
    cp.Problem(cp.Minimize(cp.sum_squares(u - wish)), rows).solve(cp.CLARABEL, tol_gap_abs=1e-12)
    return u.value


def test_guard_returns_the_nearest_safe_input():
    rng, s, changed = np.random.default_rng(0), FilterSettings(), 0
    for _ in range(20):
        trees = np.column_stack([rng.uniform(-1, 1, (3, 2)), np.full(3, 0.15)])
        p, v = scatter(rng, s, 1.0, 5, trees)
        wishes, safety = rng.uniform(-1.5, 1.5, (5, 2)), SafetyFilter(mode="guard")
        safety.reset(p, v, trees)
        result = safety.step(p, v, wishes)
        changed += (result.intervention > 0.01).sum()
        for i in range(5):
            expected = nearest_safe_input(i, p, v, wishes[i], trees, s)
            np.testing.assert_allclose(result.accelerations[i], expected, atol=1e-4)
    assert changed > 20


@pytest.mark.parametrize("mode", ["certified", "avoid", "guard"])
def test_walls_hold(mode):
    safety = SafetyFilter(mode=mode, arena=(-1, 2, 3, 5))
    p, v = np.array([[0.0, 4.0], [1.0, 4.0]]), np.zeros((2, 2))
    safety.reset(p, v)
    for _ in range(80):
        u = safety.step(p, v, [[-1.5, -1.5], [1.5, 1.5]], [0.5, 4.0]).accelerations
        path = parabola(p, v, u, 0.1)
        assert (path >= np.array([-1, 3]) + 0.17 - 1e-9).all()
        assert (path <= np.array([2, 5]) - 0.17 + 1e-9).all()
        p, v = path[:, -1], v + 0.1 * u
    assert p[0, 0] < -0.3


@pytest.mark.parametrize(
    ("p", "v", "trees"),
    [
        ([[0, 0], [0.3, 0]], [[0, 0], [0, 0]], NO_TREES),
        ([[0, 0], [1.2, 0]], [[1, 0], [-1, 0]], NO_TREES),
        ([[0, 0], [5, 0]], [[0, 0], [0, 0]], [[0.3, 0, 0.15]]),
        ([[0, 0], [5, 0]], [[1.2, 0], [0, 0]], NO_TREES),
    ],
)
def test_unsafe_start_is_refused(p, v, trees):
    safety = SafetyFilter(mode="guard")
    with pytest.raises(UnsafeStartError, match="drone_0"):
        safety.reset(p, v, trees)
    with pytest.raises(InputError, match="reset"):
        safety.step(p, v, v)


@pytest.mark.parametrize("apart", [0.25, 0.0])
def test_broken_invariant_is_reported_and_mended_without_closing_in(apart):
    safety = SafetyFilter(mode="guard")
    p, v, statuses = np.array([[0.0, 0.0], [apart, 0.0]]), np.zeros((2, 2)), []
    safety.reset(p, v, recover=True)
    for _ in range(30):
        result = safety.step(p, v, [[1.5, 0], [-1.5, 0]] if apart else v * 0)
        statuses.append(result.status[0])
        p, v = p + 0.1 * v + 0.005 * result.accelerations, v + 0.1 * result.accelerations
        assert np.linalg.norm(p[0] - p[1]) >= min(apart, 0.32) - 1e-9
        apart = np.linalg.norm(p[0] - p[1])
    assert (statuses[0], statuses[-1]) == (FilterStatus.INVARIANT_BROKEN, FilterStatus.OK)
    assert apart >= 0.32 - 1e-6


@pytest.mark.parametrize("mode", ["certified", "avoid", "guard"])
def test_stale_state_and_deviation_brake(mode):
    p, v = np.array([[0.0, 0.0], [0.0, 0.6]]), np.full((2, 2), 0.43)
    backup, wishes = -v / (1 / 1.5 + 0.05), np.full((2, 2), 0.2)
    safety = SafetyFilter(mode=mode)
    safety.reset(p, v)
    stale = safety.step(p, v, wishes, [0, 0], stale=[True, False])
    assert stale.status.tolist() == [FilterStatus.STALE_STATE, FilterStatus.OK]
    np.testing.assert_allclose(stale.accelerations[0], backup[0])
    astray = safety.step(p, v, wishes, [0, 0], measured_positions=p + np.array([[0, 0], [0.06, 0]]))
    assert (astray.status == FilterStatus.TRACKING_MARGIN).all()
    np.testing.assert_allclose(astray.accelerations, backup)


def test_short_sensing_range_lowers_the_speed_limit_and_warns():
    with pytest.warns(UserWarning, match="lowers the speed limit"):
        safety = SafetyFilter(sensing_range=1.0, max_speed=1.5)
    v = safety.max_speed
    assert 0.32 + 2 * np.sqrt(2) * v * (v / 1.5 + 0.1) == pytest.approx(1.0)


@pytest.mark.parametrize("mode", ["certified", "avoid", "guard", "paper"])
def test_a_drone_depends_only_on_what_it_senses_and_on_its_own_wish(mode):
    def first_input(far_drone, far_tree, neighbour_wish):
        p, v = np.array([[0, 0], [0.4, 0], far_drone]), np.array([[0.1, 0], [0, 0], [0, 0]])
        safety = SafetyFilter(mode=mode)
        safety.reset(p, v, [[0, 0.7, 0.15], [*far_tree, 0.2]])
        return safety.step(p, v, [[1.5, 1], neighbour_wish, [0, 0]], [0, 0]).accelerations[0]

    first = first_input([2.6, 0], [0, -3], [0, 0])
    assert (first == first_input([-30, 4], [9, 9], [-1.5, 1])).all()
    assert first[0] < 1.5


def test_a_batch_equals_its_worlds_one_by_one():
    rng = np.random.default_rng(1)
    forests = [np.array([[0.6, 0.6, 0.15]]), NO_TREES, np.array([[0, -0.7, 0.2], [1, 1, 0.1]])]
    p = np.tile([[0.0, 0.0], [0.4, 0.0], [-0.4, 0.0]], (3, 1, 1))
    wishes, paths = rng.uniform(-1.5, 1.5, p.shape), rng.uniform(-0.1, 0.1, (3, 1, 2))
    batch = SafetyFilter()
    batch.reset(p, 0 * p, forests)
    together = batch.step(p, 0 * p, wishes, paths).accelerations
    for world in range(3):
        alone = SafetyFilter()
        alone.reset(p[world], 0 * p[world], forests[world])
        result = alone.step(p[world], 0 * p[world], wishes[world], paths[world])
        assert (result.accelerations == together[world]).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"positions": [[0, np.nan]]}, "NaN"),
        ({"accelerations": [0, 0, 0]}, r"shape \(1, 2\)"),
        ({"target_path": None}, "target_path"),
        ({"target_path": [[np.inf, 0]]}, "finite"),
        ({"stale": [True, True]}, "one per drone"),
    ],
)
def test_bad_arrays_are_refused(change, message):
    safety, zero = SafetyFilter(), [[0.0, 0.0]]
    safety.reset(zero, zero)
    good = {"positions": zero, "velocities": zero, "accelerations": zero, "target_path": zero}
    with pytest.raises(InputError, match=message):
        safety.step(**(good | change))
