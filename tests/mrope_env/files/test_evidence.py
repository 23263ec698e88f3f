"""Advice is given only where a file supports it, and what was read is checked."""

import json
import re
import warnings

import numpy as np
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mrope_env import InputError
from mrope_env.files.survey import (
    FOREST,
    ROUTE,
    read_stem_map,
    read_survey,
    read_waypoints,
    setting_for,
)
from mrope_env.files.titles import METRES_PER_UNIT
from tests.helpers import SAVED, invoke, printed_flags
from tests.mrope_env.files.test_as_saved import EARTH, THREE, read, read_as_told, written

ROSBAG = SAVED / "route_rosbag_repeated_xy.csv"
SHIFTED = SAVED / "stand_shifted_rows.csv"
CENSUSES = SAVED / "stand_three_censuses.csv"


def inspected(path, folder, *flags):
    return json.loads(
        invoke("inspect", path, *flags, "--picture", folder / "a.png", "--json").stdout
    )


def refusal_of(path, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read_survey(path, setting_for(path))
    return str(refusal.value)


def test_a_bags_position_is_found_among_repeated_titles(tmp_path):
    found = inspected(ROSBAG, tmp_path)
    assert (found["points"], found["length"]) == (5, 5.0)
    assert read_waypoints(ROSBAG)[[0, -1]].tolist() == [[1, 2], [3, 5]]


def test_japanese_titles_leave_only_the_unit_open(tmp_path):
    path = SAVED / "stand_japanese_titles.csv"
    assert "--set " not in refusal_of(path, "'胸高直径' of sizes has no unit")
    found = inspected(path, tmp_path, "--set", "forest.unit=cm")
    assert found["trees"] == 5 and found["extent"] == pytest.approx([20.01, 9.85], abs=0.005)
    assert (found["diameters"]["least"], found["diameters"]["greatest"]) == (0.142, 0.408)


def test_a_shifted_row_among_degrees_is_named_and_skipped(tmp_path):
    found = inspected(SHIFTED, tmp_path, *printed_flags(refusal_of(SHIFTED, "line 4.*shifted")))
    assert found["trees"] == 3 and found["extent"] == pytest.approx([15, 8], abs=0.7)
    with pytest.raises(InputError, match=r"line 4.*shifted"):
        read_stem_map({"file": SHIFTED, "crs": "EPSG:4326"})
    with pytest.raises(InputError, match=r"lines 2 to 5: all 3 trunks stand within 0\.00017 m"):
        read_stem_map({"file": SHIFTED, "position_unit": "m", "crop": [0, 200, 0, 200]})


@pytest.mark.parametrize("shifted", ["35.49998,61007.8", "35.49998,12", "0,0"])
@pytest.mark.parametrize("titles", ["longitude,latitude", "x,y"])
def test_any_stray_row_among_degrees_is_named(titles, shifted, tmp_path):
    text = SHIFTED.read_text().replace("35.49998,61007.8", shifted)
    trees = read_as_told(written(tmp_path, text.replace("longitude,latitude", titles)), "line 4")
    assert np.array_equal(trees, read_stem_map({"file": SHIFTED, "missing": "skip"}))


def test_the_last_of_several_censuses_is_advised(tmp_path):
    with pytest.warns(match="3 censuses.*line 3 repeats line 2.*'CensusID'") as notices:
        assert len(read_stem_map(CENSUSES)) == 9
    flags = printed_flags(str(notices[0].message))
    assert inspected(CENSUSES, tmp_path, *flags)["trees"] == 3
    assert (2 * read(CENSUSES, flags)[:, 2]).tolist() == [0.23, 0.36, 0.15]
    assert len(read_stem_map({"file": CENSUSES, "where": {"CensusID": "*"}})) == 9


def test_plots_on_top_of_each_other_are_found_beside_one_that_is_not(tmp_path):
    rows = [f"{plot},{x},{y},{200 * r}" for plot in "AB" for x, y, r in THREE]
    text = "\n".join(["plot_code,x,y,dbh_cm", *rows, "C,50,50,9", "C,59,58,9"])
    assert read_as_told(written(tmp_path, text), "3 plots").tolist() == THREE


def test_a_turned_grid_of_quadrats_with_some_wrong_labels_is_one_stand(tmp_path):
    points = np.random.default_rng(0).uniform(0.0, 100.0, (1000, 2))
    labels = points // 20.0 @ [1, 5]
    labels[:10] = 0, 3, 6, 9, 12, 15, 18, 21, 24, 1
    rows = np.column_stack([labels, points @ [[0.8, 0.6], [-0.6, 0.8]], np.full(1000, 30)])
    np.savetxt(tmp_path / "a.csv", rows, "%g", ",", header="quadrat,x,y,dbh_cm")
    assert len(read_stem_map(tmp_path / "a.csv")) == 1000


def test_stems_that_were_mapped_again_are_known_by_their_ids(tmp_path):
    text = "tag,year,x,y,dbh_cm\n1,2019,2.5,1,31\n2,2019,6,4.5,22\n1,2009,2.4,1,9\n2,2009,6,4.3,9\n"
    with pytest.warns(match="2 censuses") as notices:
        read_stem_map(path := written(tmp_path, text))
    assert read(path, printed_flags(str(notices[0].message))).tolist() == THREE[:2]


@pytest.mark.parametrize(("title", "old", "new"), [("year", 98, "03"), ("census", "old", "new")])
def test_no_census_is_advised_if_their_order_is_unclear(title, old, new, tmp_path):
    rows = [f"{census},{place},9" for census in (old, new) for place in ("1,2", "5,3")]
    with pytest.warns(match=f"(?s)'{old}', '{new}'.*the choice is yours") as notices:
        read_stem_map(written(tmp_path, "\n".join([f"{title},x,y,dbh_cm", *rows])))
    assert "--set " not in str(notices[0].message)


@pytest.mark.parametrize(
    "header", ["Rechtswert,Hochwert,Stammdurchmesser (cm)", "este,norte,Diámetro_cm", "x,y,胸径cm"]
)
def test_titles_in_other_languages(header, tmp_path):
    path = written(tmp_path, f"{header}\n2.5,1,31\n6,4.5,22\n9.5,2,44\n")
    assert read_survey(path, setting_for(path)).rows.tolist() == THREE


@pytest.mark.parametrize(
    ("text", "listed"),
    [
        ("dbh,latitude,longitude\n10,37.77,-122.42\n20,37.7701,-122.42\n", "unit=cm.*unit=in"),
        ("番号,札,東,北\n1,-1,2.5,1\n2,-1,6,4.5\n4,-1,9,2\n", "column 2, '札': always -1"),
        ("0,7,2.5,1\n1,7,6,4.5\n2,7,9.5,2\n", "column 3: 2.5; 6; 9.5"),
        ("1,2,3.0000000000000000000e-3\n4,5,6\n", "column 3: 0.003; 6"),
        ("t,linear,x,y,angular,x,y\n0,,1,0,,0,0\n1,,2,0,,0,0\n", "column 3, 'linear.x': 1; 2"),
        ("x,y,x,y\n1,2,3,4\n5,6,7,8\n", "column 4, 'y': 4; 8"),
        ("t,odom_vx,odom_vy\n0,1,2\n1,2,3\n", "'odom_vx': 1; 2"),
        ("est_x,est_y,gt_x,gt_y\n1,2,3,4\n5,6,7,8\n", "'gt_x': 3; 7"),
        ("tree,x,y,grosor\n1,2,3,31\n2,5,7,22\n", "'grosor': 31; 22"),
        ("tree,x,y,stump_diam\n1,2,3,31\n2,5,7,22\n", "'stump_diam': 31; 22"),
        ("x,y,dbh98,dbh03\n2,3,31,33\n5,7,22,25\n", "'dbh03': 33; 25"),
        ("az,bearing,dist,dbh_cm\n10,20,3,30\n50,70,4,30\n", "'bearing': 20; 70"),
        ("lat,lon\n473977420,85455940\n473977520,85455990\n", "line 2.*no longitude"),
        ("40.5128,-75.7823\n40.5131,-75.7829\n", "longitude as x"),
        ("x,y\n0,0\n9000,500\n18000,0\n27000,800\n", "may not be metres"),
        ("x\ty\n2.5\t1\t7\n6\t4.5\t8\n", "ragged=start.*ragged=end"),
    ],
)
def test_a_choice_without_evidence_is_left_to_the_user(text, listed, tmp_path):
    message = refusal_of(written(tmp_path, text), listed)
    assert "the choice is yours" in message and "--set " not in message


def test_flags_settle_only_what_the_file_supports(tmp_path):
    message = refusal_of(written(tmp_path, "x,y,dbh\n1,2,12\n4,6,NA\n"), r"yours \(forest.unit\)")
    assert printed_flags(message) == ["--set", "forest.missing=skip"]


@settings(max_examples=40)
@given(
    diameters=st.lists(st.floats(0.03, 3.0), min_size=1, max_size=9),
    unit=st.sampled_from(["mm", "cm", "in", "m"]),
)
def test_the_true_unit_is_offered_and_no_other_is_advised(diameters, unit, tmp_path_factory):
    rows = "".join(
        f"{9 * k},{k % 2},{d / METRES_PER_UNIT[unit]}\n" for k, d in enumerate(diameters)
    )
    path = written(tmp_path_factory.getbasetemp(), "x,y,dbh\n" + rows)
    message = refusal_of(path, rf"with unit={unit}\b")
    assert "--set " not in message or printed_flags(message) == ["--set", f"forest.unit={unit}"]


@pytest.mark.parametrize("crs", ["EPSG:2263", "EPSG:3857"])
def test_degrees_beside_x_and_y_show_that_those_are_not_metres(crs, tmp_path):
    move = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform
    places = [EARTH.fwd(-73.97, 40.78, 40.0 * k, 25.0 * k)[:2] for k in range(3)]
    rows = "".join("{},{},{},{},30\n".format(*move(*at), *at) for at in places)
    trees = read_as_told(written(tmp_path, "x,y,lon,lat,dbh_cm\n" + rows), "times the metres")
    assert np.linalg.norm(trees[2] - trees[0]) == pytest.approx(50.0, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "options", "doubt"),
    [
        (ROSBAG.read_text(), {"x": 20, "y": 21}, "lines 2 to 6: the route has no length"),
        (ROSBAG.read_text(), {"x": 16, "y": 7}, "'linear.x' is titled as another quantity"),
        ("樹木ID,a\n1,2\n4,7\n", {"x": 1, "y": 2}, "'樹木ID' is titled as an id"),
        ("a,b\n1,2\n2,7\n3,1\n4,5\n", {"x": "a", "y": "b"}, "'a' counts the rows"),
        ("a,b\n1,-1\n4,-1\n6,-1\n", {"x": "a", "y": "b"}, "lines 2 to 4: .*'b' is -1 in every row"),
        ("lat,lon\n47.1,11.2\n47.101,11.2\n", {"x": "lat", "y": "lon"}, "Swap x and y"),
        ("x,y\n" + "0,0\n9,5\n" * 60, {}, "several bodies"),
        ("x,y,dbh_cm\n0,0,30\n3,0,30\n7,0,30\n", {}, "'y' is 0 in every row"),
        ("x,y,dbh_in\n0,0,12\n30,9,12\n", {}, "position_unit=ft"),
        ("x,y,dbh_m\n0,0,9\n1,2,8\n2,1,9\n", {}, "so they overlap"),
        ("x,y,dbh_cm\n0,0,30\n3,1,30\n2019,4,30\n7,2,30\n", {}, "line 4: 1 of 4 trunks stand far"),
        ("x,y,dbh_cm\n" + "0,0,30\n3,1,30\n" * 2, {}, "line 4 repeats line 2"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_doubtful_reading_loads_with_a_warning(text, options, doubt, tmp_path):
    source = {"file": written(tmp_path, text), **options}
    with warnings.catch_warnings(record=True, action="always") as notices:
        rows = read_survey(source, FOREST if "dbh" in text else ROUTE).rows
    assert len(rows) == text.count("\n") - 1
    assert any(re.search(doubt, str(notice.message)) for notice in notices)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "x,y\n0,0\n1,0\n2,0\n3,0\n",
        "x,y\n3,4\n",
        "x,y,dbh_cm\n3,4,30\n",
        "year,x,y,dbh_cm\n1990,0,0,30\n1990,3,1,30\n2005,5,4,10\n2005,8,2,10\n",
        "x,y,lon,lat\n0,0,11.2,47.1\n0,11.1,11.2,47.1001\n7.6,0,11.2001,47.1\n",
    ],
)
def test_a_plain_table_loads_in_silence(text, tmp_path):
    path = written(tmp_path, text)
    assert len(read_survey(path, setting_for(path)).rows) == text.count("\n") - 1


def test_x_and_y_are_two_columns():
    with pytest.raises(InputError, match="Name two columns"):
        read_waypoints({"file": ROSBAG, "x": 6, "y": 6})
