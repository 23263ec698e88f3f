"""Movers. benchmarks/walkers.py flies far more."""

import numpy as np
import pytest

from benchmarks import trips, walkers
from benchmarks.referee import least_distances
from mrope_env import InputError
from mrope_env.filters import FilterStatus, GuardedReference, SafetyFilter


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


@pytest.mark.parametrize("mover", [[2.9, 0, -9, 0, 0.25], [1, 0, 1, 0, 0.25], [0, 2, 1, 0, 0.25]])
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
    ],
)
def test_bad_movers_are_refused(mode, movers, message):
    safety = SafetyFilter(mode=mode)
    safety.reset([[0, 0]], [[0, 0]])
    with pytest.raises(InputError, match=message):
        safety.step([[0, 0]], [[0, 0]], [[0, 0]], movers=movers)
    assert not safety.step([[0, 0]], [[0, 0]], [[0, 0]], movers=[]).status.any()
