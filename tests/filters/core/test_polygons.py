import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

from mrope_env import Config, InputError
from mrope_env.filters import SafetyFilter
from mrope_env.filters.core.polygons import outward, parting
from mrope_env.filters.obstacles import as_polygons

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]


@given(seed=st.integers(0, 2**32), shift=st.sampled_from([0.0, 5e6]))
def test_distances_agree_with_shapely(seed, shift):
    rng = np.random.default_rng(seed)
    cloud = rng.normal(size=(7, 2)) * rng.uniform(0.01, 2, 2) + shift
    (corners,), _ = as_polygons("polygons", [cloud[ConvexHull(cloud - shift).vertices][::-1]])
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
    (corners,), _ = as_polygons("polygons", [form])
    assert outward(corners, (2.0, 0.5)) == ((1.0, 0.0), 1.0)
    assert outward(corners, (0.5, 0.25)) == ((0.0, -1.0), -0.25)


def covered(pieces):
    return shapely.union_all([shapely.multipoints(piece).convex_hull for piece in pieces])


@given(seed=st.integers(0, 2**32), count=st.integers(4, 40), shift=st.sampled_from([0.0, 5e6]))
def test_the_pieces_of_a_concave_outline_are_convex_and_cover_just_that(seed, count, shift):
    rng = np.random.default_rng(seed)
    angles = 2 * np.pi * (np.arange(count) + rng.uniform(0, 0.9, count)) / count
    star = rng.uniform(0.3, 3, (count, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    pieces, tags = as_polygons("polygons", [SQUARE, star[:: rng.choice([-1, 1])] + shift])
    pieces, shape = [piece - shift for piece in pieces[1:]], shapely.Polygon(star)
    assert tags[:, 2].tolist() == [0] + [1] * len(pieces)
    assert covered(pieces).buffer(1e-6).covers(shape)
    assert shape.buffer(0.016).covers(covered(pieces))
    for piece in map(shapely.Polygon, pieces):
        assert piece.exterior.is_ccw and piece.area == pytest.approx(piece.convex_hull.area)


@pytest.mark.parametrize("line", [[[0, 0], [2, 2]], [[1, 1], [0, 0], [2, 2]]])
def test_corners_in_line_are_a_line(line):
    (ends,), _ = as_polygons("polygons", [line])
    assert sorted(ends.tolist()) == [[0, 0], [2, 2]]
    assert outward(ends, (3.0, 2.0)) == ((1.0, 0.0), 1.0)


@pytest.mark.parametrize("decimals", [2, 3])
@pytest.mark.parametrize("degrees", range(0, 90, 9))
def test_a_rounded_table_with_rounded_coordinates_is_one_piece(degrees, decimals):
    table = shapely.affinity.rotate(shapely.box(-0.7, -0.3, 0.7, 0.3).buffer(0.1), degrees)
    corners = np.round(table.exterior.coords, decimals)
    pieces, _ = as_polygons("polygons", [corners])
    assert len(pieces) == 1
    assert covered(pieces).buffer(1e-9).covers(shapely.multipoints(corners))


@pytest.mark.parametrize(
    ("polygons", "message"),
    [
        ([SQUARE, [[0, 0], [1, 1], [1, 0], [0, 1]]], r"\[1\] crosses itself"),
        ([[[np.cos(a), np.sin(a)] for a in np.arange(5) * 0.8 * np.pi]], "crosses itself"),
        ([[[0, 0], [0, 0], [0, 0]]], "no length"),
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
