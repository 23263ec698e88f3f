"""Polygons as the walls and furniture of an environment."""

import numpy as np
import pytest
import shapely

import mrope_env
from benchmarks.referee import room_to_obstacles
from benchmarks.trips import rectangle
from mrope_env import InputError
from mrope_env.agents import AggregativeTracker, RamTreePolicy, RandomPolicy
from mrope_env.experiments.flight import fly_mission
from mrope_env.files.flight_log import read_flight_log
from mrope_env.filters import SafetyFilterWrapper
from mrope_env.rendering.scene import FURNITURE, outline
from tests.helpers import LAB, PHYSICS, episode, hold, make, mrope_json

SOLID = shapely.union_all([shapely.Polygon(corners) for corners in LAB["polygons"]])


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ({}, {}),
        ({"compression": "consensus"}, {}),
        ({"mode": "avoid"}, {"target_knowledge": "estimated"}),
        ({"solver": "clarabel"}, {"n_drones": 1, "horizon": 8, "max_cycles": 60}),
    ],
)
def test_the_team_follows_through_a_door_inside_ellipses_that_keep_clear(options, settings):
    env = SafetyFilterWrapper(mrope_env.parallel_env(**LAB, **settings), **options)
    base, traces = env.unwrapped, []
    for *_, infos in episode(env, AggregativeTracker(env), seed=0):  # noqa: B007
        traces.append(base.snapshot().trace)
        if len(traces) % 5 == 0 and env.mode == "certified":
            for ellipse in base.safety.corridor(base.readings()).ellipses[0, :, 0]:
                assert SOLID.distance(shapely.Polygon(outline(ellipse))) >= 0.17 - 2e-3
    assert infos["drone_0"]["is_success"]
    assert SOLID.distance(shapely.LineString(base.mission().knots)) > 0.35
    assert room_to_obstacles(np.concatenate(traces, axis=1), 0.0, (), LAB["polygons"]) > 0.169
    assert "max_cycles" in settings or base.snapshot().positions[:, 0].min() > 2


@pytest.mark.parametrize("policy", [RamTreePolicy, RandomPolicy])
@pytest.mark.parametrize("mode", ["certified", "avoid", "guard"])
def test_the_reported_clearance_is_true_and_positive(mode, policy):
    env = make(mode, **LAB, max_cycles=150)
    traces = [env.unwrapped.snapshot().trace for _ in episode(env, policy(env), seed=1)]
    room = room_to_obstacles(np.concatenate(traces, axis=1), 0.1, (), LAB["polygons"])
    assert room >= 0.07 - 1e-7
    assert fly_mission(env, policy(env), seed=1).min_tree_clearance == pytest.approx(room)


def facing_a_wall(**settings):
    scene = {"forest": [], "polygons": [rectangle(1, 1.01, -2, 2)], "n_drones": 1}
    return make(None, **scene, start_positions=[[0, 0.3]], max_cycles=50, **settings)


@pytest.mark.parametrize("physics", PHYSICS)
def test_a_thin_wall_is_sensed_judged_and_in_pybullet_solid(physics):
    env = facing_a_wall(physics=physics, target_path=[[-1, 0], [-1, 1]])
    for _ in range(2):
        observations, _ = env.reset(seed=0)
        np.testing.assert_allclose(observations["drone_0"][34:42], [1, 0, 0, 1, 0, 0, 0, 0])
        while env.agents:
            _, _, terminated, _, infos = env.step(hold(env, (1, 0)))
        assert (terminated["drone_0"], infos["drone_0"]["cost"]) == (True, 1.0)
        assert 0.9 < env.snapshot().trace[..., 0].max() < 1.01
        for _ in range(10):
            env.simulation.step(np.array([[[1.5, 0.0]]]))
        assert (env.snapshot().positions[0, 0] < 1) == (physics == "pybullet")
    env.close()


def test_a_wall_hides_the_target():
    def reward(x):
        weights = {"centroid": 0, "standoff": 0, "spread": 0, "sight": 1}
        env = facing_a_wall(target_path=[[x, 0], [x, 1]], reward=weights)
        env.reset(seed=0)
        return env.step(hold(env))[1]["drone_0"]

    assert (reward(-1.3), reward(1.3)) == (1.0, 0.0)


@pytest.mark.parametrize("seed", range(3))
def test_furniture_in_the_open_is_routed_round_and_no_drone_starts_behind_a_wall(seed):
    wall = rectangle(0, 0.05, -3, 3)
    env = make(None, forest=[], polygons=[wall])
    env.reset(seed=seed)
    knots = env.mission().knots
    assert knots[0, 0] < 0 < knots[-1, 0]
    assert shapely.Polygon(wall).distance(shapely.LineString(knots)) > 0.35
    env = make(None, forest=[], polygons=[wall], target_path=[[-0.2, 0], [-2, 0]])
    env.reset(seed=seed)
    assert env.snapshot().positions[:, 0].max() < -0.17


def test_a_mission_that_polygons_rule_out_is_refused():
    with pytest.raises(InputError, match="inside a polygon"):
        make(None, **LAB, target_path=[[-3, -1], [3, -1]])
    with pytest.raises(InputError, match="No route"):
        make(None, **LAB | {"polygons": [rectangle(0, 0.1, -3, 3)]}).reset(seed=0)


def test_polygons_are_stored_and_drawn(tmp_path):
    from matplotlib.colors import to_rgb
    from PIL import Image

    (tmp_path / "lab.toml").write_text("\n".join(f"{key} = {LAB[key]}" for key in LAB))
    arguments = "--scenario", "lab.toml", "--max-cycles", 5, "--out", "flight"
    assert mrope_json("run", *arguments, cwd=tmp_path)["success"]
    stored = read_flight_log(tmp_path / "flight").header["config"]["polygons"]
    assert shapely.union_all([shapely.Polygon(corners) for corners in stored]).equals(SOLID)
    env = make(**LAB, render_mode="rgb_array")
    env.reset(seed=0)
    assert env.unwrapped.snapshot().polygons.tolist() == stored
    (picture,) = (tmp_path / "flight").glob("*.png")
    for pixels in (env.render(), np.array(Image.open(picture))[..., :3]):
        assert (np.abs(pixels / 255 - to_rgb(FURNITURE)).max(axis=2) < 0.003).sum() > 1000


@pytest.mark.parametrize("physics", ["point_mass", "pybullet"])
@pytest.mark.parametrize(
    "shape", [[[1, -2], [1, 2]], [[1, -2], [2, -2], [2, 2], [-1, 2], [-1, 1], [1, 1]]]
)
def test_a_line_or_a_concave_outline_is_hit_bare_and_not_behind_the_guard(shape, physics):
    scene = {"n_drones": 1, "n_trees": 0, "start_positions": [[0, 0]], "target_path": [[-1, -1]]}
    for mode in (None, "guard"):
        env = make(mode, **scene, polygons=[shape], physics=physics, max_cycles=40)
        env.reset(seed=0)
        while env.agents:
            terminated = env.step({"drone_0": np.float32([1, 0])})[2]["drone_0"]
        assert terminated == (mode is None)
        assert 0.8 < env.unwrapped.snapshot().positions[0, 0] < 1.05
