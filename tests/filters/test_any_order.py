"""The API in any order. benchmarks/any_order.py makes a million calls."""

import pytest

from benchmarks import any_order, fronts
from mrope_env.filters.state import FilterState
from tests.helpers import brief_and_long


@brief_and_long("episodes", 4, 24)
@pytest.mark.parametrize("front", fronts.FRONTS)
def test_nothing_touches_without_an_alarm(front, episodes):
    tally = any_order.run(front, episodes)
    assert tally["calls"] > 30 * episodes
    assert tally["excused"] < 0.5 * tally["drone-steps"]


def test_a_filter_that_misses_new_obstacles_is_caught(monkeypatch):
    monkeypatch.setattr(FilterState, "set_obstacles", lambda *_: None)
    with pytest.raises((AssertionError, ExceptionGroup)):
        any_order.run("arrays", episodes=12)
