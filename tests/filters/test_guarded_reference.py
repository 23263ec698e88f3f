"""Bodies with lag, dead time and noise. benchmarks/plants.py flies far more."""

import doctest

import numpy as np
import pytest

from benchmarks import plants, trips
from benchmarks.referee import room_between
from mrope_env import InputError
from mrope_env.filters import (
    FilterStatus,
    GuardedReference,
    SafetyFilter,
    UnsafeStartError,
    guarded_reference,
    safety_filter,
)

PAIR, REST = np.array([[0.0, 0.0], [2.0, 0.0]]), np.zeros((2, 2))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("share", [0.8, 1.2])
@pytest.mark.parametrize(
    ("lag", "dead", "mode", "axes"),
    [(0.2, 2, "avoid", 2), (0.15, 1, "guard", 2), (0.2, 0, "guard", 3), (0.0, 2, "avoid", 3)],
)
def test_hostile_teams_neither_collide_nor_brake(lag, dead, mode, axes, share):
    guarded = GuardedReference(mode=mode, delay=share * (lag + 0.1 * dead))
    flights = plants.fly(guarded, lag, dead, count=6, seed=0, steps=120, axes=axes)
    assert flights.rooms.min() > 0.02
    assert flights.braking == 0


def test_the_plain_filter_collides_on_such_a_plant():
    with pytest.warns(UserWarning, match="GuardedReference"):
        flights = plants.fly(SafetyFilter(mode="guard"), 0.15, 1, count=6, seed=0, steps=120)
    assert (flights.rooms < 0).all()


def test_lagging_bodies_swap_and_the_setpoints_are_a_safe_double_integrator():
    trip, guarded = trips.circle(8), GuardedReference(delay=0.25)
    plant, setpoints = plants.Plant(trip.starts, 0.15, 1), []
    guarded.reset(plant.p, plant.v)
    for _ in range(200):
        result = guarded.step(plant.p, plant.v, trips.go_to_goal(trip.goals - plant.p, plant.v))
        plant.step(result.accelerations)
        setpoints.append((result.positions, result.velocities))
    assert np.linalg.norm(plant.p - trip.goals, axis=1).max() < 0.05
    p, v = np.moveaxis(setpoints, 0, 2)
    np.testing.assert_allclose(np.diff(p, axis=1), 0.05 * (v[:, 1:] + v[:, :-1]), atol=1e-12)
    assert room_between(p, 0.0) >= guarded.settings.drone_gap - 1e-7


def test_bodies_that_start_moving_are_on_their_reference():
    guarded, plant = GuardedReference(delay=0.2), plants.Plant(PAIR, 0.0, 2)
    plant.v += 0.8
    guarded.reset(plant.p, plant.v)
    for _ in range(10):
        result = guarded.step(plant.p, plant.v, REST)
        plant.step(result.accelerations)
        assert result.deviations.max() < 1e-9
        assert np.abs(result.accelerations).max() < 1e-9


@pytest.mark.parametrize("where", [0.5, np.nan, np.inf, 1e300])
def test_a_body_that_strays_or_is_lost_brakes_the_team(where):
    guarded, v = GuardedReference(delay=0.1), np.full((2, 2), 0.5)
    guarded.reset(PAIR, v)
    result = guarded.step([[0, 0], [2, where]], v, np.ones((2, 2)))
    assert (result.status == FilterStatus.TRACKING_MARGIN).all()
    assert (result.velocities < 0.5).all()
    assert np.abs(result.accelerations).max() <= 3.0


def test_the_margin_follows_from_the_delay_unless_it_is_set():
    margins = [GuardedReference(delay=delay).settings.tracking_margin for delay in (0, 0.2, 0.4)]
    assert 0.05 == margins[0] < margins[1] < margins[2]
    assert GuardedReference(delay=0.2, tracking_margin=0.3).settings.tracking_margin == 0.3
    with pytest.warns(UserWarning, match=r"0.05 m is less than the 0.18 m"):
        assert GuardedReference(delay=0.4, tracking_margin=0.05).settings.tracking_margin == 0.05


def test_a_start_need_not_leave_the_widened_margin():
    guarded = GuardedReference(delay=0.4)
    with pytest.raises(UnsafeStartError):
        guarded.reset(0.15 * PAIR, REST)
    with pytest.raises(InputError, match="reset"):
        guarded.step(PAIR, REST, REST)
    guarded.reset(0.2 * PAIR, REST)
    result = guarded.step(0.2 * PAIR, REST, REST)
    assert (result.status == FilterStatus.INVARIANT_BROKEN).all()
    assert result.accelerations[0, 0] < 0 < result.accelerations[1, 0]


def test_a_body_that_an_overlap_throws_is_stopped_and_not_pulled_back():
    guarded = GuardedReference()
    guarded.reset(0.05 * PAIR, REST, recover=True)
    result = guarded.step([[0, 0], [0.5, 0]], [[0, 0], [3, 0]], REST)
    assert result.accelerations[1, 0] == pytest.approx(-30)
    assert result.positions[1, 0] == pytest.approx(0.5, abs=0.01)
    assert result.status[1] & FilterStatus.INVARIANT_BROKEN


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay": -1}, "from 0 to 2"),
        ({"delay": 250}, "seconds"),
        ({"delay": np.nan}, "seconds"),
        ({"delay": "0.2"}, "seconds"),
        ({"mode": "paper"}, "cannot honour"),
        ({"settings": "avoid"}, "by name"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        GuardedReference(**options)


@pytest.mark.parametrize("module", [guarded_reference, safety_filter])
def test_the_docstrings_examples(module):
    failed, tried = doctest.testmod(module)
    assert (failed, tried > 0) == (0, True)
