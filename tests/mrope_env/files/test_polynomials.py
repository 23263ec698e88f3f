"""Routes as piecewise polynomials."""

import json

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from mrope_env import InputError
from mrope_env.files.survey import read_stem_map, read_waypoints
from mrope_env.world.spline import through_waypoints
from tests.helpers import SAVED, invoke
from tests.mrope_env.files.test_as_saved import read_as_told, written

ROUTE = SAVED / "route_polynomial.csv"
TEXT = ROUTE.read_text()
HEADER, _, PIECES = TEXT.partition("\n")
LINES = "duration,x^0,x^1,y^0,y^1\n"


def length(points):
    return np.linalg.norm(np.diff(points, axis=0), axis=1).sum()


def test_the_whole_curve_is_read(tmp_path):
    found = json.loads(invoke("inspect", ROUTE, "--picture", tmp_path / "a.png", "--json").stdout)
    assert found["length"] == pytest.approx(5.880, abs=5e-4) and "24 s" in found["read_as"]
    assert found["x_range"] + found["y_range"] == pytest.approx([0, 3, -2, 0.8], abs=2e-4)
    np.testing.assert_allclose(read_waypoints(ROUTE)[[0, -1]], [[0, 0], [3, -2]], atol=1e-6)


def test_the_target_follows_the_curve():
    points = read_waypoints(ROUTE)
    knots = shapely.points(through_waypoints(points))
    assert shapely.distance(shapely.LineString(points), knots).max() < 1e-3


@pytest.mark.parametrize(
    "text",
    [
        "# " + TEXT.replace("duration", "Duration"),
        TEXT.upper().replace(",\n", "\n"),
        f"{HEADER[:-1]}\n\n#### take off\n#8{',1' * 32}\n{PIECES}",
        TEXT.replace(",", ";").replace(".", ","),
        TEXT.replace("^", "_"),
        PIECES,
        PIECES.replace(",", " "),
    ],
    ids=["comment", "capitals", "remarks", "semicolons", "other titles", "no header", "spaces"],
)
def test_other_forms_give_the_same_route(text, tmp_path):
    assert np.array_equal(read_waypoints(written(tmp_path, text)), read_waypoints(ROUTE))


@settings(max_examples=25)
@given(seed=st.integers(0, 2**32), degree=st.integers(1, 11), count=st.integers(1, 4))
def test_the_samples_follow_any_curve(seed, degree, count, tmp_path_factory):
    rng, rows, curve = np.random.default_rng(seed), [], [np.zeros((1, 2))]
    for duration in rng.uniform(0.2, 5.0, count):
        terms = rng.normal(size=(2, degree + 1)) / duration ** np.arange(degree + 1)
        terms[:, 0] = curve[-1][-1]
        curve.append(np.linspace(0, duration, 2000)[:, None] ** np.arange(degree + 1) @ terms.T)
        rows.append(",".join(map(str, [duration, *terms.ravel()])))
    header = ",".join(["duration", *(f"{a}^{k}" for a in "xy" for k in range(degree + 1))])
    points = read_waypoints(written(tmp_path_factory.getbasetemp(), "\n".join([header, *rows])))
    curve = np.concatenate(curve)
    assert length(points) == pytest.approx(length(curve), abs=1e-3 * count)
    assert shapely.distance(shapely.LineString(points), shapely.points(curve[::20])).max() < 2e-4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("8,3,", "8,3.5,"), "line 4: the piece starts 0.5 m from .* line 3 ends"),
        (TEXT.replace("8,1.5,", "0,1.5,"), "line 3: the duration is 0 s"),
        (TEXT.replace("8,3,", "-8,3,"), "line 4: the duration is -8 s"),
        (TEXT.replace("8,3,", "8,,"), r"line 4, column 'x\^0': it is empty"),
        (TEXT.replace("\n8,0,", "\n#REF!,0,"), "line 2, column 'duration': '#REF!'"),
        (TEXT.replace("x^2", "x^1"), r"each power from x\^0 once"),
        (TEXT.replace("duration", "t"), "titled duration"),
        ("duration,x^0,x^1,x^2,y^0\n1e200,0,1,1,0\n", "waypoints, most of all for line 2"),
    ],
    ids=["gap", "no time", "negative", "empty", "error", "power", "no duration", "overflow"],
)
def test_a_broken_piece_is_refused_with_no_flags(text, message, tmp_path):
    with pytest.raises(InputError, match=message) as refusal:
        read_waypoints(written(tmp_path, text))
    assert "--set" not in str(refusal.value)


def test_a_gap_among_pieces_that_join_can_be_bridged(tmp_path):
    path = written(tmp_path, LINES + "1,0,1,0,0\n1,1,1,0,0\n1,2,1,0,0\n2,3,0,1,1\n", "route.csv")
    assert length(read_as_told(path, "line 5: the piece starts 1 m")) == 6.0


def test_other_numbers_of_that_width_are_not_taken_for_polynomials(tmp_path):
    np.savetxt(tmp_path / "a.csv", np.random.default_rng(0).uniform(size=(9, 33)), delimiter=",")
    with pytest.raises(InputError, match="no header"):
        read_waypoints(tmp_path / "a.csv")


def test_options_of_polynomials():
    assert length(read_waypoints({"file": ROUTE, "unit": "dm"})) == pytest.approx(0.588, abs=1e-3)
    with pytest.raises(InputError, match="take no crop"):
        read_waypoints({"file": ROUTE, "crop": [0, 1, 0, 1]})
    with pytest.raises(InputError, match="Give it as target_path"):
        read_stem_map(ROUTE)
    with pytest.warns(UserWarning, match="Leave them out to read the curve"):
        assert len(read_waypoints({"file": ROUTE, "x": "x^0", "y": "y^0"})) == 3
