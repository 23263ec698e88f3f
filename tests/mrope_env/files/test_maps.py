"""Maps of cells, and dynobench's problems. The files in ``fixtures/maps`` are made up."""

import json
import math
import shutil

import numpy as np
import pytest
import shapely
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from PIL import Image

from mrope_env import Config, InputError, read_map
from mrope_env.config import make_config
from mrope_env.files.maps import cells
from mrope_env.files.survey import read_stem_map, read_waypoints
from mrope_env.hardware.fleet import read_fleet
from tests.helpers import FIXTURES, MAPS, SAVED, invoke, write_ros_map

ROOM, YARD, PROBLEM = MAPS / "room.yaml", MAPS / "yard.map", MAPS / "dynobench_two_boxes.yaml"


def solid_of(site):
    return shapely.union_all(list(map(shapely.Polygon, site.obstacles().polygons)))


def boxes(*bounds):
    return shapely.union_all([shapely.box(x, y, x_max, y_max) for x, x_max, y, y_max in bounds])


def assert_covers(site, shape):
    assert solid_of(site).symmetric_difference(shape).area < 1e-6


def edited(path, folder, old, new):
    shutil.copytree(MAPS, folder, dirs_exist_ok=True)
    assert old in path.read_text()
    (folder / path.name).write_text(path.read_text().replace(old, new))
    return folder / path.name


def test_a_ros_map_has_its_first_row_on_top_and_its_unknown_cells_solid():
    site = read_map(ROOM)
    walls = boxes((-3, 5, -2, 4)) - boxes((-2.8, 4.8, -1.8, 3.4))
    assert_covers(site, walls | boxes((-1, 0.2, 1.6, 2.4), (2.2, 2.8, -1.2, 0)))
    assert (site.arena, site.starts, site.goals) == ((-3, 5, -2, 4), None, None)
    assert "174 occupied, 80 unknown and 946 free" in site.notes[0] and len(site.polygons) == 6


@settings(max_examples=40)
@given(
    pixels=arrays(np.uint8, array_shapes(min_dims=2, max_dims=2, max_side=9)),
    origin=st.tuples(*[st.integers(-40, 40).map(lambda tenths: tenths / 10)] * 3),
    negate=st.booleans(),
    suffix=st.sampled_from(["pgm", "png"]),
)
def test_each_cell_is_where_map_server_puts_it(pixels, origin, negate, suffix, tmp_path_factory):
    keys = {"origin": list(origin), "negate": int(negate), "image": f"map.{suffix}"}
    site = read_map(write_ros_map(tmp_path_factory.getbasetemp(), pixels, 0.5, **keys))
    is_free = (pixels / 255 if negate else (255 - pixels) / 255) < 0.196
    rows, columns = np.indices(pixels.shape)
    centres = 0.5 * (columns + 0.5 + 1j * (len(pixels) - rows - 0.5))
    centres = complex(*origin[:2]) + centres * np.exp(1j * origin[2])
    solid, arena = solid_of(site), boxes(site.arena)
    assert (shapely.contains_xy(solid, centres.real, centres.imag) != is_free).all()
    assert arena.area - solid.area == pytest.approx(0.25 * is_free.sum(), abs=1e-6)


def test_long_walls_of_a_turned_map_keep_their_shape(tmp_path):
    pixels = np.pad(np.full((100, 300), 254, np.uint8), 1)
    site = read_map(write_ros_map(tmp_path, pixels, 0.1, origin=[1, 2, math.pi / 6]))
    inside = shapely.affinity.rotate(shapely.box(1.1, 2.1, 31.1, 12.1), 30, origin=(1, 2))
    assert solid_of(site).symmetric_difference(boxes(site.arena) - inside).area < 1e-5


@pytest.mark.parametrize(
    ("pixels", "keys", "is_solid"),
    [
        (np.uint8([[0, 150, 205, 206]]), {}, [1, 1, 1, 0]),
        (np.uint8([[0, 150, 200, 255]]), {"free_thresh": 0.45}, [1, 0, 0, 0]),
        (np.uint8([[0, 10, 100, 255]]), {"mode": "raw"}, [0, 0, 1, 1]),
        (np.uint8([[0, 150, 254]]), {"mode": "Scale"}, [1, 1, 0]),
        (np.uint16([[0, 255, 40_000, 65_535]]), {}, [1, 1, 1, 0]),
        (np.uint8([[[255, 255, 0], [255, 255, 150]]]), {}, [1, 0]),
        (np.uint8([[[255, 255, 255, 0], [255, 255, 255, 255]]]), {}, [1, 0]),
        (np.array([[False, True]]), {}, [1, 0]),
    ],
)
def test_thresholds_modes_and_kinds_of_pixel(pixels, keys, is_solid, tmp_path):
    site = read_map(write_ros_map(tmp_path, pixels, 1.0, image="map.png", **keys))
    assert_covers(site, boxes(*((k, k + 1, 0, 1) for k in np.flatnonzero(is_solid))))


def test_a_threshold_that_frees_unknown_ground_is_flagged(tmp_path):
    with pytest.warns(match="makes 80 grey cells free"):
        site = read_map(edited(ROOM, tmp_path, "0.19", "0.25"))
    assert not solid_of(site).contains(shapely.Point(0, 3.8))


def test_a_picture_with_another_computers_path_is_found_beside_the_file(tmp_path):
    with pytest.warns(match="is read in its place"):
        assert read_map(edited(ROOM, tmp_path, "room.pgm", "/gone/room.pgm")) == read_map(ROOM)


@given(arrays(bool, array_shapes(min_dims=2, max_dims=2, max_side=12)))
def test_rectangles_cover_each_solid_cell_once(solid):
    count = np.zeros(solid.shape, int)
    for left, right, low, high in cells.rectangles_of(solid, "a"):
        count[low:high, left:right] += 1
    assert (count == solid).all()


@pytest.mark.parametrize("cell", [None, 0.5])
def test_a_movingai_map_is_laid_out_as_its_file_shows_it(cell):
    site, size = read_map(YARD, cell, "yard.scen"), cell or 1.0
    blocked = [(2, 1), (3, 1), (2, 2), (3, 2), (6, 2), (5, 4)]
    assert_covers(site, boxes(*(size * np.array([x, x + 1, 5 - y, 6 - y]) for x, y in blocked)))
    assert site.arena == (0, 8 * size, 0, 6 * size) and len(site.polygons) == 3
    assert (site.starts / size).tolist() == [[0.5, 5.5], [7.5, 2.5], [0.5, 0.5]]
    assert (site.goals / size).tolist() == [[7.5, 5.5], [1.5, 2.5], [3.5, 0.5]]
    assert read_map(MAPS / "yard.scen", cell) == site and read_map(YARD).starts is None


def test_a_problem_that_starts_in_a_wall_is_named(tmp_path):
    with pytest.warns(match="the problem on line 3"):
        assert len(read_map(edited(MAPS / "yard.scen", tmp_path, "7\t3", "2\t1")).starts) == 2


def test_a_dynobench_problem_in_the_plane():
    site = read_map(PROBLEM)
    assert_covers(site, boxes((3.5, 4.5, 0.7, 1.3), (6.3, 6.7, 2.6, 3.8)))
    assert (site.starts.tolist(), site.goals.tolist()) == ([[2, 1], [8, 0]], [[8, 3], [2, 4]])
    config = Config(map=PROBLEM)
    assert (config.arena, config.n_drones, config.objective) == ((1, 9, -1, 5), 2, "navigate")


def problem(folder, robot, start, *obstacles):
    environment = {"min": [0, 0, 1], "max": [6, 4, 3], "obstacles": list(obstacles)}
    robots = [{"type": robot, "start": start, "goal": [5, 3, 2, 0, 0, 0]}]
    (folder / "a.yaml").write_text(yaml.safe_dump({"environment": environment, "robots": robots}))
    return folder / "a.yaml"


def test_a_dynobench_problem_in_space(tmp_path):
    box = {"type": "box", "center": [3, 2, 1.5], "size": [0.2, 4, 1]}
    ball = {"type": "sphere", "center": [1, 3, 2], "size": [0.3]}
    path = problem(
        tmp_path, "integrator2_3d_v0", [1, 1, 2, 0, 0, 0], box, ball, {"type": "octomap"}
    )
    with pytest.warns(match=r"obstacles\[2\] \(octomap\)"):
        config = Config(map=path)
    (piece,) = config.map.polygons
    assert (piece["bottom"], piece["top"], config.map.trees.tolist()) == (
        1,
        2,
        [[1, 3, 0.3, 1.7, 2.3]],
    )
    assert (config.dimensions, config.floor, config.ceiling) == (3, 1, 3)
    assert (config.start_positions, config.goals) == (((1, 1, 2),), ((5, 3, 2),))


def test_a_unicycles_heading_is_no_height(tmp_path):
    assert read_map(problem(tmp_path, "unicycle1_v0", [1, 1, 1.57])).starts.tolist() == [[1, 1]]


def test_a_bound_for_a_robots_centre_leaves_room_for_a_drone_on_it(tmp_path):
    config = Config(map=problem(tmp_path, "integrator2_3d_v0", [0, 1, 2]))
    assert config.arena == pytest.approx((-config.obstacle_gap, 6, 0, 4), abs=0.002)


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("room.yaml", "origin: [-3.0, -2.0, 0.0]\n", "", "origin"),
        ("room.yaml", "0.2", "0,2", "resolution"),
        ("room.yaml", "0.2", "2000", "spans 80,000 m; the limit"),
        ("room.yaml", "0.6", "60", "occupied_thresh"),
        ("room.yaml", "room.pgm", "gone.pgm", "gone.pgm"),
        ("room.yaml", "room.pgm", "yard.map", "no whole PGM or PNG"),
        ("yard.map", "..T.", "..X.", "line 7: 'X' is no terrain"),
        ("yard.map", "..T.", "..T", "line 7: row 3 has 7 cells"),
        ("yard.map", "height 6", "height 7", "ends after 6 of its 7 rows"),
        ("yard.map", "height 6", "height 5", "line 10"),
        ("yard.map", "height 6", "height 99999999", "the limit is 100,000,000"),
        ("yard.scen", "8\t6\t7", "6\t8\t7", "line 3: this problem does not fit"),
        ("yard.scen", "\t6.00000000", "", "line 3"),
        ("yard.scen", "yard.map", "other.map", "'other.map', which is not beside it"),
        (PROBLEM.name, "[1.0, 0.6]", "[1.0]", r"size of obstacles\[0\]"),
        (PROBLEM.name, "[4.0, 1.0]", "[4,0, 1,0]", r"center of obstacles\[0\]"),
        (PROBLEM.name, "[9.0, 5.0]", "[0.0, 5.0]", "Swap them"),
        (PROBLEM.name, "goal: [2.0", "end: [2.0", r"robots\[1\] has no goal"),
    ],
)
def test_a_faulty_map_is_refused(name, old, new, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read_map(edited(MAPS / name, tmp_path, old, new))


@pytest.mark.parametrize("side", [10_001, 60_000])
def test_too_large_a_picture_is_refused_by_its_header(side, tmp_path):
    path = write_ros_map(tmp_path, np.uint8([[0]]))
    (tmp_path / "map.pgm").write_text(f"P5\n{side} {side}\n255\n")
    with pytest.raises(InputError, match=r"100,000,000.*Crop it"):
        read_map(path)


def test_speckle_and_a_picture_that_was_cut_short_are_refused(tmp_path):
    path = write_ros_map(tmp_path, np.uint8(np.indices((1500, 1500)).sum(axis=0) % 2 * 254))
    with pytest.raises(InputError, match="over 1,000,000 rectangles"):
        read_map(path)
    (tmp_path / "map.pgm").write_bytes((tmp_path / "map.pgm").read_bytes()[:-1])
    with pytest.raises(InputError, match="no whole PGM"):
        read_map(path)


@pytest.mark.parametrize("read", [read_stem_map, read_waypoints, make_config, read_fleet])
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("room.yaml", "ROS map"),
        ("room.pgm", "picture"),
        ("yard.map", "MovingAI map"),
        ("yard.scen", "MovingAI scenario"),
        (PROBLEM.name, "dynobench problem"),
        ("gazebo_boxes.sdf", "Gazebo world"),
    ],
)
def test_a_map_in_the_wrong_place_is_named(read, name, kind):
    with pytest.raises(InputError, match=rf"is an? {kind}.*\(--map\)") as refusal:
        read(MAPS / name)
    assert "--set" not in str(refusal.value)


@pytest.mark.parametrize(
    ("path", "remedy"),
    [
        (MAPS / "room.pgm", "the YAML file that names it"),
        (MAPS / "dynobench_by_hand.toml", "--scenario"),
        (SAVED / "stand_no_unit.csv", "--forest"),
        (SAVED / "fleet_one_drone/crazyflies.yaml", "--fleet"),
        (FIXTURES / "v1/fleet.toml", "--fleet"),
    ],
)
def test_another_file_as_a_map_is_named(path, remedy):
    with pytest.raises(InputError, match=remedy):
        read_map(path)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("room.yaml", {"polygons": 6, "arena": [-3, 5, -2, 4], "starts": 0}),
        ("yard.scen", {"polygons": 3, "starts": 3, "goals": 3}),
        (PROBLEM.name, {"polygons": 2, "arena": [1, 9, -1, 5], "goals": 2}),
        ("gazebo_boxes.sdf", {"polygons": 2, "trees": 1, "height_range": [0, 3]}),
        ("dynobench_by_hand.toml", {"polygons": 2, "arena": [-4, 4, -3, 3], "goals": 2}),
    ],
)
def test_inspect_counts_and_draws_what_is_there(name, expected, tmp_path):
    found = json.loads(
        invoke("inspect", MAPS / name, "--picture", tmp_path / "a.png", "--json").stdout
    )
    assert {key: found[key] for key in expected} == expected
    assert Image.open(tmp_path / "a.png").width > 300
