"""Stem maps, waypoints and scenarios, as people and their programs save them."""

import numpy as np
import pytest

import mrope_env
from mrope_env import Config, InputError
from mrope_env.files.survey import read_stem_map, read_waypoints

CLEAN = "x,y,diameter_cm\n1.5,-2.25,30\n1203.125,4,12.5\n"
TREES = [[1.5, -2.25, 0.15], [1203.125, 4.0, 0.0625]]
NOTED = "x,y,diameter_cm,espèce\n1.5,-2.25,30,épicéa\n1203.125,4,12.5,mélèze\n"
FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "windows code page": NOTED.encode("cp1252"),
    "mac code page": NOTED.encode("mac-roman"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned with spaces": "  x    y   DBH (cm)\n1.5  -2.25  30\n1203.125  4  12.5\n",
    "quoted decimal commas": 'x,y,dbh_cm\n"1,5","-2,25",30\n"1203,125",4,"12,5"\n',
    "thousands": 'x,y,dbh_cm\n1.5,-2.25,30\n"1,203.125",4,12.5\n',
    "continental thousands": "x;y;dbh_cm\n1,5;\u22122,25;30\n1\u00a0203,125;4;12,5\n",
    "letter case and units": " X (m) , Y [m] , DBH (cm) \n1.5, -2.25, 30\n1203.125, 4, 12.5\n",
    "other units": "x_cm,y_mm,Radius in m\n150,-2250,0.15\n120312.5,4000,0.0625\n",
    "survey names": "Northing,Easting,DiameterCm\n-2.25,1.5,30\n4,1203.125,12.5\n",
    "row of units": "x,y,dbh\nm,m,cm\n1.5,-2.25,30\n1203.125,4,12.5\n",
    "extra columns": 'id,x,y,h_m,dbh_cm,note,\n#1,1.5,-2.25,9,30,"a, b",\n#2,1203.125,4,,12.5\n',
    "title above": "Plot 7, surveyed in May\n\n" + CLEAN,
    "empty rows and remarks": CLEAN.replace("30\n", "30\n\n,,\n# windfall here\n") + " \n",
    "row of units beside titles with units": "x,y,dbh_cm\n-,-,cm\n1.5,-2.25,30\n1203.125,4,12.5",
    "full-width digits": CLEAN.replace("1.5,", "\uff11\uff0e\uff15,"),
    "header repeated": CLEAN.replace("30\n", "30\nx,y,diameter_cm\n"),
}


def write(folder, content, name="file.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_files_values(form, tmp_path):
    path = write(tmp_path, FORMS[form])
    assert read_stem_map(path).tolist() == TREES
    assert read_waypoints(path).tolist() == [tree[:2] for tree in TREES]


def test_a_row_of_totals_is_not_a_tree(tmp_path):
    path = write(tmp_path, "id,x,y,dbh_cm\n1,1,2,30\nTotal,1,2,30\n")
    with pytest.warns(UserWarning, match="'Total' is a summary"):
        assert len(read_stem_map(path)) == 1


def test_waypoints_need_no_header(tmp_path):
    assert read_waypoints(write(tmp_path, "0;0,5\n2;1\n")).tolist() == [[0, 0.5], [2, 1]]


def test_a_spreadsheets_error_is_not_a_comment(tmp_path):
    with pytest.raises(InputError, match="line 3, column 'x': '#DIV/0!' is not a number"):
        read_waypoints(write(tmp_path, "x,y\n0,0\n#DIV/0!,1\n2,2\n"))


def test_duplicate_overlapping_and_zero_stems_are_all_kept(tmp_path):
    rows = ["0,-2,20", "0,-2,20", "0.05,-2,30", "0,0,0", "0,2,20"]
    env = mrope_env.parallel_env(forest=write(tmp_path, "\n".join(["x,y,dbh_cm", *rows])))
    env.reset(seed=0)
    assert env.snapshot().trees[:, 2].tolist() == [0.1, 0.1, 0.15, 0.0, 0.1]
    assert np.linalg.norm(env.mission().knots, axis=1).min() > 0.38


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y,dbh\n1,2,30\n", "'dbh' .* has no unit.*dbh_cm"),
        ("lat,lon,dbh_cm\n160.1,24.9,30\n", "x must be the longitude"),
        ("x,y,dbh_cm\n24.9001,60.1002,30\n24.9004,60.1001,20\n", "look like degrees"),
        ("x,y,height_m\n1,2,30\n", "no radius, diameter or dbh column"),
        ("x,y,dbh_cm\n1,2,30\n3,4,\n", "line 3, column 'dbh_cm': it is empty"),
        ("x,y,dbh_cm\n1,2,30\n3,NA,5\n", "line 3, column 'y': 'NA' is not a number"),
        ("x,y,dbh_cm\n1,2,30\nnan,4,5\n", "line 3"),
        ("x,y,dbh_cm\n1,2,-9\n", "line 2.*outside 0 to"),
        ("x,y,dbh_m\n1,2,35\n", "Check the value and its unit"),
        ("x,y,dbh_cm\n1,5,2,5,30\n", "5 values under 3 titles.*semicolons"),
        ('x,y,dbh_cm\n"1,234",2,30\n', "decimals or thousands"),
        ('x,y,dbh_cm,note\n1,2,30,"split\n3,4,20,ok\n', "quotation mark is not closed"),
        ("x,y,dbh_cm,radius_m\n1,2,30,2\n", "disagree"),
        ("x,y,X,dbh_cm\n1,2,3,30\n", "exactly one"),
        ("x,y,dbh_cm\n", "no rows"),
        ("", "no header"),
        (b"PK\x03\x04", "workbook"),
        (bytes(range(256)) * 4, "no header|not a readable table"),
    ],
)
def test_an_ambiguous_or_broken_stem_map_names_the_cause(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_stem_map(write(tmp_path, content))


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(10**10)
    with pytest.raises(InputError, match="200 MB limit"):
        read_stem_map(tmp_path / "huge.csv")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("s.toml", "# forêt\r\nforest = 'maps\\stand.csv'\r\n[tracker]\r\nstep_size = 2e-3\r\n"),
        ("s.YML", "--- # forêt\nversion: 1\nforest: maps/stand.csv\ntracker:\n  step_size: 2e-3\n"),
    ],
)
def test_scenarios_find_their_files(name, text, encoding, tmp_path):
    (tmp_path / "maps").mkdir()
    write(tmp_path / "maps", CLEAN, "stand.csv")
    config = mrope_env.parallel_env(write(tmp_path, text.encode(encoding), name), n_drones=2).config
    assert config == Config(forest=TREES, n_drones=2, tracker={"step_size": 0.002})


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("s.toml", "target_sped = 1", "Did you mean 'target_speed'"),
        ("s.toml", "n_drones = 0", "n_drones = 0.*>= 1 and <= 1024"),
        ("s.toml", "n_drones = ", "line 1|end of document"),
        ("s.toml", "version = 99", "version 99.*Upgrade"),
        ("s.toml", "dt = 0.1\nn_drones\xa0= 3", "line 2.*no-break"),
        ("s.yaml", "n_drones:\xa03", "line 1.*no-break"),
        ("s.yaml", "reward:\n\xa0\xa0sight: 1", "line 2.*no-break"),
        ("s.yaml", "reward:\nn_drones: 3", "reward is empty"),
        ("s.yaml", "a: &a [*a]", "aliases"),
        ("s.yaml", "a: " + "[" * 100, "50 levels"),
        ("s.yaml", "dt: 0,1", "dt = '0,1'"),
        ("s.yaml", "dt: 0.1\ndt: 0.2", "line 2.*given twice"),
        ("s.yaml", "- 1", "named settings"),
        ("s.yaml", "dt: !!python/name:os.getcwd", "line 1"),
        ("s.toml", "", "holds no settings"),
        ("s.toml", "forest = 'лес.csv'".encode("cp1251"), "Save the file as UTF-8"),
        ("s.ini", "", "must be a .toml or a .yaml"),
    ],
)
def test_a_bad_scenario_names_the_cause(name, text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        mrope_env.parallel_env(write(tmp_path, text, name))
