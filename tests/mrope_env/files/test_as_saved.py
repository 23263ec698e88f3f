"""Tables as their owners saved them: each is read rightly, or refused with the flags that do."""

import ast
import json
import re

import numpy as np
import openpyxl
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from mrope_env import Config, InputError
from mrope_env.cli.options import overrides_from
from mrope_env.config import make_config
from mrope_env.files.survey import read_stem_map, read_waypoints
from tests.helpers import SAVED, invoke, printed_flags

THREE = [[2.5, 1, 0.155], [6, 4.5, 0.11], [9.5, 2, 0.22]]
ROUTE = [[0, 2], [1.5, 2.4], [3, 3.1]]
EARTH = pyproj.Geod(ellps="WGS84")


def read(path, flags=()):
    setting = "target_path" if path.name.startswith("route") else "forest"
    config = make_config(**overrides_from(list(flags[1::2]), **{setting: path}))
    return np.array(getattr(config, setting))


def read_as_told(path, cause):
    """Check the refusal, and that its flags and its Python both load the same."""
    with pytest.raises(InputError, match=cause) as refusal:
        read(path)
    rows = read(path, printed_flags(str(refusal.value)))
    setting, options = re.search(r"pass (\w+)=(\{.*\}), or add", str(refusal.value)).groups()
    assert np.array_equal(getattr(Config(**{setting: ast.literal_eval(options)}), setting), rows)
    return rows


def written(folder, text, name="stand.csv"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("route_hash_header.txt", [*ROUTE, [4.5, 3.3]]),
        ("route_tum.txt", ROUTE),
        ("stand_azimuth.csv", [[0, 4, 0.155], [6.5, 0, 0.11], [0, -3, 0.22]]),
        ("stand.xlsx", THREE),
    ],
)
def test_a_file_that_says_all_loads(name, rows):
    assert read(SAVED / name).tolist() == rows


@pytest.mark.parametrize(
    ("name", "cause", "rows"),
    [
        ("route_several_ids.csv", "2 routes.*'id'", [[0, 0], [2, 0.5]]),
        ("stand_no_unit.csv", "no unit", [[2.5, -1.25, 0.155], [6, 1.5, 0.11], [9.5, -0.5, 0.22]]),
        ("stand_other_names.csv", "No other usual unit", THREE),
        ("stand_missing_dbh.csv", "2 of 4 rows have no size", THREE[::2]),
        ("stand_two_sites.csv", "'site'", [[400010, 5000020, 0.155], [400014.5, 5000023, 0.11]]),
    ],
)
def test_a_file_that_leaves_something_open_loads_with_the_printed_flags(name, cause, rows):
    assert read_as_told(SAVED / name, cause).tolist() == rows


def test_degrees_are_refused_until_they_are_named():
    trees = read_as_told(SAVED / "stand_degrees_wide.csv", "look like degrees")
    width = EARTH.inv(11.201, 47.102, 11.287, 47.115)[2]
    assert np.linalg.norm(trees[2, :2] - trees[0, :2]) == pytest.approx(width, rel=1e-3)


def test_geojson_and_gpx_of_one_place_land_on_one_map():
    trees, route = read(SAVED / "stand.geojson"), read(SAVED / "route.gpx")
    apart = EARTH.inv(11.201, 47.102, 11.20106, 47.10203)[2]
    assert np.linalg.norm(route[1] - route[0]) == pytest.approx(apart, rel=1e-3)
    assert trees.tolist() == np.column_stack([route, [0.155, 0.11]]).tolist()
    with pytest.warns(UserWarning, match="km from the forest"):
        Config(forest=SAVED / "stand.geojson", target_path=SAVED / "route_tum.txt")


@given(longitude=st.floats(-180, 179.9), latitude=st.floats(-80, 80), bearing=st.floats(0, 360))
def test_a_projection_keeps_distances_anywhere(longitude, latitude, bearing, tmp_path_factory):
    lon, lat, _ = EARTH.fwd(longitude, latitude, bearing, 100.0)
    text = f"Latitude,Longitude\n{latitude:.10f},{longitude:.10f}\n{lat:.10f},{lon:.10f}\n"
    start, end = read_waypoints(written(tmp_path_factory.getbasetemp(), text))
    assert np.linalg.norm(end - start) == pytest.approx(100.0, rel=1.1e-3)


@pytest.mark.parametrize("crs", ["EPSG:3857", "EPSG:2263", "EPSG:32618"])
def test_a_map_in_feet_or_out_of_scale_gives_true_metres(crs, tmp_path):
    lon, lat, _ = EARTH.fwd(-73.97, 40.78, 30.0, 50.0)
    move = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform
    rows = "\n".join("{},{}".format(*move(*at)) for at in ((-73.97, 40.78), (lon, lat)))
    start, end = read_waypoints({"file": written(tmp_path, f"x,y\n{rows}"), "crs": crs})
    assert np.linalg.norm(end - start) == pytest.approx(50.0, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "options", "rows"),
    [
        (
            "stand_missing_dbh.csv",
            {"missing": 100},
            [THREE[0], [6, 4.5, 0.05], THREE[2], [4, 7, 0.05]],
        ),
        ("stand_missing_dbh.csv", {"missing": "1m", "where": {"status": "dead"}}, [[6, 4.5, 0.5]]),
        (
            "stand_headerless.csv",
            {"x": 2, "y": 3, "diameter": 9, "unit": "m"},
            [[3, -1, 0.2], [7, 2, 0.3]],
        ),
        (
            "stand_other_names.csv",
            {"x": "PX", "y": "PY", "diameter": "DBH_2019", "unit": "mm"},
            THREE,
        ),
        ("stand.xlsx", {"crop": [5, 10, 0, 3], "sheet": 1}, THREE[2:]),
    ],
)
def test_options(name, options, rows):
    assert read_stem_map({"file": SAVED / name, **options}).tolist() == rows


@pytest.mark.parametrize(
    "text",
    [
        '"x" "y" "dbh_cm"\n"1" 2.5 1 31\n"2" 6 4.5 22\n"7" 9.5 2 44\n',
        "# x and y are from the corner\n# x y dbh_cm\n2.5 1 31\n6 4.5 22\n9.5 2 44\n",
        "# x y dbh_cm\n1 2.5 1 31\n2 6 4.5 22\n3 9.5 2 44\n",
        "Xfield\tYfield\tBHD_cm\n2.5\t1\t31\n6\t4.5\t22\n9.5\t2\t44\n",
        "CurrentX,CurrentY,dbh_mm_2023\n2.5,1,310\n6,4.5,220\n9.5,2,440\n",
        "QX,QY,PX,PY,DBHcm,crown_diameter_m\n0,0,2.5,1,31,4\n1,1,6,4.5,22,3\n2,2,9.5,2,44,5\n",
        "```csv\nx,y,dbh_cm\n2.5,1,31\n6,4.5,22\n9.5,2,44\n```\n",
        "```\n| x | y | dbh_cm |\n|---|---|---|\n|2.5|1|31|\n|6|4.5|22|\n|9.5|2|44|\n```",
    ],
)
def test_other_stands_of_these_kinds(text, tmp_path):
    assert read(written(tmp_path, text)).tolist() == THREE


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x y dbh_cm\n1 2.5 1 31\n2 6 4.5 22\n3 9.5 2 44\n", "row name"),
        ("id,x,y,dbh_cm,h\n1,2.5,1,31,9\n2,6,4.5,22,8\n3,7,20,8\n4,9.5,2,44,7\n", "shifted"),
        ("sp x y dbh_cm\nfir 2.5 1 31\nfir 6 4.5 22\nred oak 1 1 9\nfir 9.5 2 44\n", "shifted"),
        ("x,y,Diameter at 1.3 m\n2.5,1,310\n6,4.5,220\n9.5,2,440\n", "unit=mm"),
        ("a map.x,a map.y,d2009,d2014\n2.5,1,9,310\n6,4.5,9,220\n9.5,2,9,440\n1,1,9,-9", "d2014"),
        ("plot.id,x,y,dbh_cm\n01,2.5,1,31\n01,6,4.5,22\n01,9.5,2,44\n1,3,1,9\n1,9,4,9\n", "on top"),
        ("x,y,dbh_cm\n2.5,1,31\n6,4.5,22\n9.5,2,44\n-99999,-99999,20\n", "crop it"),
    ],
)
def test_one_refusal_settles_everything(text, cause, tmp_path):
    assert read_as_told(written(tmp_path, text, "stand it's.csv"), cause).tolist() == THREE


@pytest.mark.parametrize(
    "header",
    [
        "%time,field.pose.pose.position.x,field.pose.pose.position.y,field.twist.twist.linear.x,field.twist.twist.linear.y",
        "time,.transform.translation.x,.transform.translation.y,.transform.rotation.x,.transform.rotation.y",
        "#timestamp,p_RS_R_x [m],p_RS_R_y [m],v_RS_R_x [m s^-1],v_RS_R_y [m s^-1]",
        "id,stateEstimate.x,stateEstimate.y,stateEstimate.vx,stateEstimate.vy",
    ],
)
def test_trajectory_exports(header, tmp_path):
    rows = "".join(f"\n{k},{x},{y},7,8" for k, (x, y) in enumerate(ROUTE))
    assert read(written(tmp_path, header + rows, "route.csv")).tolist() == ROUTE


def test_a_tum_trajectory_needs_no_header(tmp_path):
    text = (SAVED / "route_tum.txt").read_text().partition("\n")[2]
    assert read(written(tmp_path, text, "route.txt")).tolist() == ROUTE


def test_each_plot_of_azimuths_has_its_own_centre(tmp_path):
    text = "plot,az,dist,dbh_cm\nA,0,2,30\nA,90,3,30\nB,180,2,30\nB,270,3,30\n"
    assert read_as_told(written(tmp_path, text), "2 plots").tolist() == [[0, 2, 0.15], [3, 0, 0.15]]


def test_a_quoted_table_with_an_untitled_last_column_is_not_shifted(tmp_path):
    path = written(tmp_path, '"x","y","dbh_cm"\n"3","2","30","9"\n"5","1","20","8"\n')
    with pytest.raises(InputError, match="ragged=end"):
        read(path)
    assert read(path, ["--set", "forest.ragged=end"]).tolist() == [[3, 2, 0.15], [5, 1, 0.1]]


def test_a_few_named_waypoints_are_one_route(tmp_path):
    text = "name,x,y\nstart,0,0\n" + "".join(f",{k},0\n" for k in range(1, 9))
    assert len(read(written(tmp_path, text, "route.csv"))) == 9


def test_gon_are_not_taken_for_degrees(tmp_path):
    path = written(tmp_path, "azimuth,distance,dbh_cm\n100,2,30\n400,3,30\n")
    assert read_as_told(path, "likely in gon").tolist() == [[2, 0, 0.15], [0, 3, 0.15]]


def test_a_workbook_of_two_tables_asks_which(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the plots"])
    for title in ("2019", "2024"):
        sheet = book.create_sheet(title)
        for row in (["Plot 7"], [], ["x", "y", "radius (m)"], *THREE):
            sheet.append(row)
    book.save(tmp_path / "stand.xlsx")
    assert read_as_told(tmp_path / "stand.xlsx", "'2019', '2024'").tolist() == THREE


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ((SAVED / "stand.world").read_bytes(), "Gazebo"),
        (b"\0\0\x27\x0a" + bytes(96), "shapefile"),
        (b"#ROSBAG V2.0\n", "ROS bag"),
        (b'<?xml version="1.0"?><kml><Point>1,2,0</Point></kml>', "KML"),
        ((SAVED / "stand.geojson").read_bytes().replace(b"Point", b"point", 1), "'point' is no"),
        (b'[{"x": 1, "y": 2}]', "JSON, but not GeoJSON"),
        ((SAVED / "stand.xlsx").read_bytes()[:-30], "damaged"),
    ],
)
def test_a_format_that_is_not_read_is_named(content, name, tmp_path):
    (tmp_path / "stand").write_bytes(content)
    with pytest.raises(InputError, match=name):
        read(tmp_path / "stand")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"diamter": "DBH"}, "Did you mean 'diameter'"),
        ({"unit": "cubits"}, "Unknown unit"),
        ({"x": "PX"}, "both x and y"),
        ({"x": "E", "y": "N"}, "no column 'E'"),
        ({"where": {"Plot": 4}}, "No row"),
        ({"unit": "mm", "crs": "EPSG:1"}, "no known coordinate system"),
        ({"unit": "mm", "crop": [20, 30, 0, 9]}, "only rows outside the crop"),
    ],
)
def test_bad_options_name_the_cause(options, message):
    with pytest.raises(InputError, match=message):
        Config(forest={"file": SAVED / "stand_other_names.csv", **options})


def test_inspect_counts_and_draws(tmp_path):
    picture, path = tmp_path / "plan.png", SAVED / "stand_other_names.csv"
    with pytest.raises(InputError) as refusal:
        invoke("inspect", path)
    flags = printed_flags(str(refusal.value))
    found = json.loads(invoke("inspect", path, *flags, "--picture", picture, "--json").stdout)
    assert (found["trees"], found["extent"], found["diameters"]["median"]) == (3, [7, 3.5], 0.31)
    assert "'DBH_2019' is the diameter, in mm" in found["read_as"]
    pixels = np.array(Image.open(picture).convert("RGB"))
    assert (pixels == (139, 69, 19)).all(axis=2).sum() > 500  # bark


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("route_tum.txt", "points", 3),
        ("fleet_any_radio/crazyflies.yaml", "drones", 4),
        ("../v1/scenario.toml", "drones", 4),
    ],
)
def test_inspect_tells_the_kinds_of_file_apart(name, key, value, tmp_path):
    result = invoke("inspect", SAVED / name, "--picture", tmp_path / "a.png", "--json")
    assert json.loads(result.stdout)[key] == value
