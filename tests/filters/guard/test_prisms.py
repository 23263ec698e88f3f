"""Obstacles with a top and a bottom, against Clarabel. test_space.py flies among them."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

from benchmarks.referee import room_to_obstacles
from mrope_env.filters import SafetyFilter
from mrope_env.filters.guard.shapes import Prism, past_prism
from tests.helpers import glide


@settings(max_examples=60)
@given(seed=st.integers(0, 2**32), count=st.sampled_from([1, 2, 7]))
def test_the_half_space_is_that_of_the_nearest_points(seed, count):
    rng = np.random.default_rng(seed)
    corners = rng.normal(0, 0.5, (count, 2))
    corners = corners[ConvexHull(corners).vertices] if count > 2 else corners
    radius, (bottom, top) = 0.3 * (count == 1), np.sort(rng.normal(0, 0.5, 2))
    p, travel = rng.normal(size=(2, 3))
    mix, share = cp.Variable(len(corners), nonneg=True), cp.Variable(nonneg=True)
    off, z = cp.Variable(2), cp.Variable()
    offset = p + share * travel - cp.hstack([mix @ corners + off, z])
    rules = [cp.sum(mix) == 1, cp.norm(off) <= radius, z >= bottom, z <= top, share <= 1]
    distance = cp.Problem(cp.Minimize(cp.norm(offset)), rules).solve(cp.CLARABEL)
    assume(distance > 0.01)
    w, past = past_prism(Prism(corners, radius, bottom, top), tuple(p), tuple(travel))
    np.testing.assert_allclose(w, offset.value / distance, atol=2e-3)
    assert past + min(np.dot(w, travel), 0) == pytest.approx(distance, abs=1e-6)
    shape = {"polygons": [{"corners": corners, "bottom": bottom, "top": top}]}
    shape = {"trees": [[*corners[0], radius, bottom, top]]} if count == 1 else shape
    assert room_to_obstacles(np.array([[p, p + travel]]), 0, **shape) == pytest.approx(
        distance, abs=2e-4
    )


@pytest.mark.parametrize(("start", "end"), [([0, 0, 2], 2.0), ([0, 0, 0.5], 0.5), ([0, 0], None)])
def test_heights_count_in_space_and_not_in_the_plane(start, end):
    safety, p = SafetyFilter(mode="guard"), np.array([start], dtype=float)
    safety.reset(
        p,
        0 * p,
        [[2, 0, 0.3, 0.7, 1.8]],
        polygons=[{"corners": [[3, -1], [3, 1]], "bottom": 1, "top": 1.5}],
    )
    *_, (p, _, _) = glide(safety, p, 0 * p, lambda p, v: np.eye(len(start))[:1], 80)
    assert (p[0, 0] > 5 and p[0, 2] == end) if end else p[0, 0] == pytest.approx(1.53, abs=1e-3)
