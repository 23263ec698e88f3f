import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

from mrope_env import Config, InputError
from mrope_env.filters import SafetyFilter
from mrope_env.filters.core.polygons import as_polygons, outward, parting

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]


@given(seed=st.integers(0, 2**32), shift=st.sampled_from([0.0, 5e6]))
def test_distances_agree_with_shapely(seed, shift):
    rng = np.random.default_rng(seed)
    cloud = rng.normal(size=(7, 2)) * rng.uniform(0.01, 2, 2) + shift
    (corners,) = as_polygons("polygons", [cloud[ConvexHull(cloud - shift).vertices][::-1]])
    shape = shapely.Polygon(corners - shift)
    for a, b in rng.normal(0, 2, (10, 2, 2)) + shift:
        w, distance = outward(corners, tuple(a))
        point = shapely.Point(a - shift)
        sign = -1 if shape.contains(point) else 1
        assert distance == pytest.approx(sign * shape.exterior.distance(point), abs=1e-8)
        assert shape.exterior.distance(shapely.Point(a - shift - distance * np.array(w))) < 1e-8
        expected = shape.distance(shapely.LineString([a - shift, b - shift]))
        assert max(parting(corners, tuple(a), tuple(b))[1], 0) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "form",
    [
        SQUARE[::-1],
        [*SQUARE, SQUARE[0]],
        [[0, 0], [0.5, 0], [1, 0], [1, 0], [1, 1], [0, 1]],
        np.array(SQUARE, dtype=np.float32),
        shapely.box(0, 0, 1, 1).exterior.coords,
    ],
    ids=["clockwise", "closed", "in line and twice", "float32", "shapely"],
)
def test_the_usual_forms_of_a_polygon_mean_the_same(form):
    (corners,) = as_polygons("polygons", [form])
    assert outward(corners, (2.0, 0.5)) == ((1.0, 0.0), 1.0)
    assert outward(corners, (0.5, 0.25)) == ((0.0, -1.0), -0.25)


@pytest.mark.parametrize(
    ("polygons", "message"),
    [
        ([SQUARE, [[0, 0], [2, 0], [2, 2], [1, 0.5], [0, 2]]], r"\[1\] is concave at \(1, 0.5\)"),
        ([[[0, 0], [1, 1], [1, 0], [0, 1]]], "crosses itself"),
        ([[[np.cos(a), np.sin(a)] for a in np.arange(5) * 0.8 * np.pi]], "crosses itself"),
        ([[[0, 0], [1, 0]]], "no area"),
        ([[[0, 0], [1, 1], [2, 2]]], "no area"),
        ([[[0, 0], [0, 0], [0, 0]]], "no area"),
        ([[[0, 0, 0], [1, 0, 0], [0, 1, 0]]], r"rows of \(x, y\)"),
        ([[[0, 0], [1, np.nan], [0, 1]]], "finite"),
        ([[[0, 0], [1], [0, 1]]], "regular array"),
        (SQUARE, "Put one in a list too"),
        ("walls.csv", "must be a list"),
        (3, "must be a list"),
    ],
)
def test_bad_polygons_are_refused(polygons, message):
    with pytest.raises(InputError, match=message):
        SafetyFilter(mode="avoid").reset([[9, 9]], [[0, 0]], polygons=polygons)
    with pytest.raises(InputError, match=message):
        Config(polygons=polygons)
