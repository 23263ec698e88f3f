"""Gazebo's worlds. The expected places are worked out from SDFormat's rules for poses."""

import numpy as np
import pytest

from mrope_env import Config, InputError, read_map
from tests.helpers import MAPS, SAVED

QUARTER = "0 0 1.5707963267949"
BOX = "<box><size>2 1 4</size></box>"


def link(shape=BOX, pose="", own_pose="", name="body"):
    collision = f"<collision name='c'>{own_pose}<geometry>{shape}</geometry></collision>"
    return f"<link name='{name}'>{pose}{collision}</link>"


def model(*parts, name="m"):
    return f"<model name='{name}'>{''.join(parts)}</model>"


def world(folder, *parts):
    text = "\n".join(["<sdf version='1.9'><world name='w'>", *parts, "</world></sdf>"])
    (folder / "a.world").write_text(text)
    return folder / "a.world"


def bounds(site):
    """Return x_min, x_max, y_min, y_max, the bottom and the top of each piece."""
    rows = [
        [*np.sort(piece["corners"], axis=0)[[0, -1]].T.ravel(), piece["bottom"], piece["top"]]
        for piece in site.polygons
    ]
    return sorted(np.round(rows, 5).tolist())


def test_collisions_count_once_and_the_floor_not_at_all():
    site = read_map(MAPS / "gazebo_boxes.sdf")
    assert bounds(site) == [[-1.6, -1.4, -3.5, -0.5, 0, 2.5], [1.5, 2.5, 0.7, 1.3, 0, 2]]
    assert site.trees.tolist() == [[0.5, 3, 0.25, 0, 3]]
    assert (site.left_out, site.arena, site.starts) == ((), None, None)


TURNED = f"<pose>10 0 2 {QUARTER}</pose>"
ALONG = "<pose>3 0 0 0 0 0</pose>"
AT_ANCHOR = "<pose relative_to='anchor'>3 0 0 0 0 0</pose>"
POSES = {
    "link": model(TURNED, link(pose=ALONG)),
    "collision": model(link(pose=TURNED, own_pose=ALONG)),
    "nested model": model(TURNED, model(ALONG, link())),
    "degrees": model("<pose degrees='true'>10 0 2 0 0 90</pose>", link(pose=ALONG)),
    "quaternion": model("<pose rotation_format='quat_xyzw'>10 3 2 0 0 1 1</pose>", link()),
    "frame of the world": f"<frame name='anchor'>{TURNED}</frame>" + model(AT_ANCHOR, link()),
    "attached frame": model(
        f"<link name='base'>{TURNED}</link><frame name='anchor' attached_to='base'/>",
        link(pose="<pose>7 7 7 0 0 0</pose>", own_pose=AT_ANCHOR),
    ),
    "placement frame": f"<model name='m' placement_frame='body'><pose>10 3 2 {QUARTER}</pose>"
    f"{link(pose=ALONG)}</model>",
    "saved state": model(link(pose=ALONG)) + f"<state>{model(TURNED)}</state>",
}


@pytest.mark.parametrize("text", POSES.values(), ids=POSES)
def test_poses_compose(text, tmp_path):
    assert bounds(read_map(world(tmp_path, text))) == [[9.5, 10.5, 2, 4, 0, 4]]


def test_roll_comes_before_yaw(tmp_path):
    path = world(tmp_path, model("<pose degrees='true'>0 0 1 90 0 90</pose>", link()))
    assert bounds(read_map(path)) == [[-2, 2, -1, 1, 0.5, 1.5]]


def test_a_lying_cylinder_and_a_sphere_are_enclosed(tmp_path):
    pipe = "<cylinder><radius>0.5</radius><length>6</length></cylinder>"
    lying = link(pipe, "<pose degrees='true'>0 0 2 0 90 0</pose>")
    ball = link("<sphere><radius>0.4</radius></sphere>", "<pose>5 5 1 0 0 0</pose>", name="b")
    site = read_map(world(tmp_path, model(lying, ball)))
    spare = (bounds(site)[0] - np.array([-3, 3, -0.5, 0.5, 1.5, 2.5])) * np.tile([-1, 1], 3)
    assert (spare >= 0).all() and spare.max() < 0.02
    assert site.trees.tolist() == [[5, 5, 0.4, 0.6, 1.4]] and "2 leaning or round" in site.notes[1]


def test_an_included_model_is_found_on_gazebos_path(tmp_path, monkeypatch):
    with pytest.warns(match="model://pine .no such model"):
        assert not len(read_map(SAVED / "stand.world").trees)
    trunk = link("<cylinder><radius>0.2</radius><length>4</length></cylinder>", ALONG)
    (tmp_path / "pine").mkdir()
    (tmp_path / "pine/model.sdf").write_text(f"<sdf>{model(TURNED, trunk)}</sdf>")
    monkeypatch.setenv("GAZEBO_MODEL_PATH", str(tmp_path))
    assert read_map(SAVED / "stand.world").trees[:, :3].tolist() == [[6, 1, 0.2], [9, -2, 0.2]]


def test_all_that_is_left_out_is_named(tmp_path):
    path = world(
        tmp_path,
        "<include><uri>model://sun</uri></include><actor name='guest'/><population name='cans'/>",
        model(link("<mesh><uri>a.dae</uri></mesh>"), name="sofa"),
        model(link("<plane><normal>1 0 0</normal></plane>"), name="wall"),
        model("<link name='l'><visual name='v'/></link>", name="poster"),
    )
    with pytest.warns(match=r"guest .actor.*cans .population.*sofa::body .mesh.*wall.*poster"):
        assert len(read_map(path).left_out) == 5


def test_in_the_plane_flooring_and_roofs_are_left_out_with_a_warning(tmp_path):
    slab = "<box><size>9 9 0.1</size></box>"
    path = world(
        tmp_path, model(link(slab), link(slab, "<pose>0 0 3 0 0 0</pose>", name="roof"), link())
    )
    with pytest.warns(match="2 of the map's obstacles are left out"):
        assert len(Config(map=path).given_obstacles().polygons) == 1
    assert len(Config(map=path, dimensions=3).given_obstacles().polygons) == 3


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (model(link("<box><size>1,5 1 1</size></box>")), "line 2: <size> must hold 3 numbers"),
        (model("<pose>1 2 3</pose>", link()), "line 2: <pose> must hold 6"),
        (model(link("<box><size>1 -1 1</size></box>")), "negative"),
        (model(AT_ANCHOR, link()), "no frame, link, joint or model called 'anchor'"),
        (model(AT_ANCHOR, link(), name="anchor"), "in a circle"),
        ("<include><uri>a.world</uri></include>", "in a circle"),
        ("<xacro:wall/>", "xacro template"),
        ("<model>", "line 3: mismatched tag"),
    ],
)
def test_a_faulty_world_is_refused(text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read_map(world(tmp_path, text))


def test_entities_are_not_expanded(tmp_path):
    (tmp_path / "a.sdf").write_text('<!DOCTYPE sdf [<!ENTITY a "1">]><sdf><model/></sdf>')
    with pytest.raises(InputError, match="XML entity"):
        read_map(tmp_path / "a.sdf")
