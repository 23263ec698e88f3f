"""Flying on a map: what it sets, the routes, and every way in which a scenario is used."""

import pickle
import shutil
from contextlib import closing

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import mrope_env
from benchmarks.referee import room_between, room_to_obstacles
from mrope_env import Config, InputError, hardware, read_map
from mrope_env.agents import AggregativeTracker, RamTreePolicy
from mrope_env.config import make_config
from mrope_env.filters import SafetyFilterWrapper
from mrope_env.filters.core.grid import SLOT, Obstacles, discs_near, grid_of
from tests.hardware.helpers import SIMULATED, assert_landed, fly, pair
from tests.helpers import MAPS, episode, make, mrope, mrope_json, same, write_ros_map

ROOM, YARD, SHED = MAPS / "room.yaml", MAPS / "yard.scen", MAPS / "gazebo_boxes.sdf"
PROBLEM = MAPS / "dynobench_two_boxes.yaml"
MAZE = """\
...@.....
.@.@.@@@.
.@.@.@...
.@.@.@.@@
.@...@...
"""


def movingai(folder, rows):
    header = f"type octile\nheight {len(rows.split())}\nwidth {len(rows.split()[0])}\nmap\n"
    (folder / "a.map").write_text(header + rows)
    return folder / "a.map"


def flown(env, policy=AggregativeTracker, seed=0):
    """Return how far each drone ends from its goal, and the least room that any had."""
    states = [env.unwrapped.snapshot() for _ in episode(env, policy(env), seed)]
    config, trace = env.config, np.concatenate([state.trace for state in states], axis=1)
    shapes = config.map.trees, config.map.polygons, config.map.arena or ()
    room = min(
        room_between(trace, config.drone_radius, config.downwash),
        room_to_obstacles(trace, config.drone_radius, *shapes, enough=0.5),
    )
    last = states[-1]
    return np.linalg.norm(last.positions - (last.goals if len(last.goals) else 0), axis=1), room


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("path", [ROOM, YARD, PROBLEM, SHED], ids=lambda path: path.name)
def test_a_team_arrives_on_each_kind_of_map(path, dimensions):
    env = make("auto", preset="navigate", map=path, dimensions=dimensions)
    distances, room = flown(env)
    assert distances.max() <= env.config.goal_radius and room > 0.05


def test_routes_lead_through_a_maze_where_heading_straight_does_not(tmp_path):
    places = [[0.5, 0.5], [8.5, 0.5]]
    trip = {"preset": "navigate", "n_drones": 2, "start_positions": places, "goals": places[::-1]}
    distances, room = flown(env := make("auto", map=movingai(tmp_path, MAZE), **trip))
    assert distances.max() <= env.config.goal_radius and room > 0.05
    site = env.config.map
    straight = make("guard", polygons=site.polygons, arena=site.arena, forest=[], **trip)
    list(episode(straight, AggregativeTracker(straight), seed=0))
    assert np.abs(straight.unwrapped.snapshot().positions - places[::-1]).max() > 2.0


def test_a_route_in_space_goes_over_a_wall_and_under_a_beam(tmp_path):
    (tmp_path / "a.yaml").write_text(
        "environment: {min: [0, 0, 0], max: [8, 3, 3], obstacles: [\n"
        "  {type: box, center: [3, 1.5, 1], size: [0.2, 3, 2]},\n"
        "  {type: box, center: [5, 1.5, 2], size: [0.2, 3, 2]}]}\n"
        "robots: [{type: integrator2_3d_v0, start: [1, 1, 1], goal: [7, 2, 2]}]\n"
    )
    distances, room = flown(env := make("guard", map=tmp_path / "a.yaml"))
    assert distances.max() <= env.config.goal_radius and room > 0.05


@pytest.mark.filterwarnings("ignore:.*flown 5.2 m higher")
@pytest.mark.parametrize(("x", "other"), [(0, 1), (40, 1), (0, 900)], ids=["near", "far", "coarse"])
def test_a_route_is_followed_within_very_wide_bounds(x, other, tmp_path):
    box = "{{type: box, center: [{}, {}, 0], size: [1, 1, 4]}}".format
    robot = "integrator2_3d_v0" if other == 1 else "integrator2_2d_v0"
    (tmp_path / "a.yaml").write_text(
        "environment: {min: [-999, -999, -999], max: [999, 999, 999], obstacles: "
        f"[{box(1, 0)}, {box(other, other)}]}}\n"
        f"robots: [{{type: {robot}, start: [{x - 4}, 0, 0], goal: [{x + 4}, 0, 0]}}]\n"
    )
    distances, room = flown(env := make("guard", map=tmp_path / "a.yaml", max_cycles=250))
    assert distances.max() <= env.config.goal_radius and room > 0.05


def test_drawn_places_are_joined_and_a_goal_out_of_reach_is_named(tmp_path):
    path = movingai(tmp_path, "....@....\n" * 4)
    env, sides = make(None, preset="navigate", map=path), set()
    for seed in range(12):
        env.reset(seed=seed)
        state = env.snapshot()
        sides.add(tuple(np.unique(np.vstack([state.positions, state.goals])[:, 0] > 4.5)))
    assert sides == {(False,), (True,)}
    trip = {"n_drones": 1, "start_positions": [[1, 1]], "goals": [[8, 1]]}
    with pytest.warns(match="No route from.*drone 0"):
        make(None, preset="navigate", map=path, **trip).reset(seed=0)


def test_a_map_with_no_room_is_refused(tmp_path):
    with pytest.raises(InputError, match="no free place"):
        make(None, preset="navigate", map={"file": movingai(tmp_path, MAZE), "cell": 0.2}).reset()
    with pytest.raises(InputError, match=r"\(-3.0, 0.0\) is not in the map's free space"):
        make(None, preset="navigate", map=ROOM, n_drones=1, start_positions=[[-3, 0]]).reset()
    with pytest.raises(InputError, match="has starts and goals for 3"):
        Config(map=YARD, n_drones=4)


def test_a_team_follows_a_target_across_a_map():
    env = make("auto", map=ROOM)
    assert flown(env)[1] > 0.05
    state = env.unwrapped.snapshot()
    assert np.linalg.norm(state.positions.mean(axis=0) - state.target) < 0.5


@pytest.mark.parametrize("physics", ["point_mass", "crazyflie", "pybullet"])
def test_a_policy_that_rams_a_maps_walls_is_stopped(physics):
    scenario = {"map": PROBLEM, "physics": physics, "max_cycles": 60}
    assert flown(make("guard", **scenario), RamTreePolicy)[1] > 0.0
    assert flown(make(None, **scenario), RamTreePolicy)[1] < 0.005


def test_given_settings_come_before_a_maps_and_the_rest_follow_a_change():
    config = Config(map=YARD, arena=(-1, 9, -1, 7), forest=[[4, 1, 0.1]], give_way=False)
    assert (config.arena, len(config.given_obstacles().trees)) == ((-1, 9, -1, 7), 1)
    assert not config.give_way and make_config(config, n_drones=1).goals == ((7.5, 5.5),)
    assert make_config(Config(map=YARD), map=ROOM).arena == (-3, 5, -2, 4)


def test_giving_way_is_refused_only_if_it_was_asked_for():
    assert make("guard", map=YARD).config.give_way
    with pytest.raises(InputError, match="cannot honour give_way"):
        make("guard", map=YARD, give_way=True)


def test_a_scenario_names_a_map_beside_it_and_a_stored_one_needs_no_file(tmp_path):
    shutil.copytree(MAPS, tmp_path / "maps")
    (tmp_path / "a.toml").write_text(
        'map = {file = "maps/yard.map", cell = 2, problem = "maps/yard.scen"}'
    )
    config = make_config(tmp_path / "a.toml")
    shutil.rmtree(tmp_path / "maps")
    assert config.map == read_map(YARD, cell=2.0) != read_map(YARD)
    assert Config(**config.model_dump()) == config == pickle.loads(pickle.dumps(config))


def test_a_state_goes_on_along_the_same_routes_and_only_on_its_own_map():
    envs = [make("auto", preset="navigate", map=ROOM) for _ in range(2)]
    policies = list(map(AggregativeTracker, envs))
    envs[0].reset(seed=1)
    for _ in range(5):
        envs[0].step(policies[0]())
    state, plans = pickle.loads(pickle.dumps((envs[0].get_state(), policies[0].get_state())))
    envs[1].set_state(state)
    policies[1].set_state(plans)
    ends = [[e.step(p())[0] for _ in range(10)] for e, p in zip(envs, policies, strict=True)]
    assert same(*ends)
    with pytest.raises(InputError, match="map"):
        make("auto", preset="navigate", map=SHED).set_state(state)


def test_each_world_of_a_batch_draws_its_own_places():
    batch = mrope_env.vector_env(3, preset="navigate", map=ROOM)
    observations = batch.reset(seed=0)[0]
    assert len(np.unique(observations[..., 2:4].reshape(3, -1), axis=0)) == 3
    assert not batch.step(np.ones((3, 5, 2), np.float32))[2].any()


@settings(max_examples=25)
@given(seed=st.integers(0, 999), count=st.integers(1, 70), reach=st.floats(0.05, 6.0))
def test_the_polygons_in_reach_are_those_that_shapely_finds(seed, count, reach):
    rng = np.random.default_rng(seed)
    clouds = rng.uniform(-8, 8, (count, 1, 2)) + rng.normal(0, 0.7, (count, 5, 2))
    hulls = shapely.orient_polygons(shapely.convex_hull(shapely.multipoints(clouds)))
    pieces = tuple(shapely.get_coordinates(hull)[:-1] for hull in hulls)
    grid = grid_of(Obstacles(np.zeros((0, 3)), pieces))
    for x, y in rng.uniform(-10, 10, (10, 2)).tolist():
        found = -1 - grid.near[: discs_near(grid, 0, (x, y), reach), SLOT]
        assert (
            found.tolist() == np.flatnonzero(shapely.Point(x, y).distance(hulls) < reach).tolist()
        )


def test_a_building_is_few_pieces(tmp_path):
    pixels = np.full((1000, 1000), 254, np.uint8)
    pixels[::100], pixels[:, ::100] = 0, 0
    assert len(read_map(write_ros_map(tmp_path, pixels, 0.05)).polygons) == 110


def test_a_fleet_flies_from_where_it_stands_in_its_labs_map():
    fleet, goals = pair(((-2, 0.5, 0), (-2, -0.8, 0))), [[4, -0.6], [4, 2]]
    scenario = {"preset": "navigate", "map": ROOM, "goals": goals, "n_drones": 2}
    swarm = hardware.parallel_env(fleet=fleet, **scenario, **SIMULATED)
    with closing(SafetyFilterWrapper(swarm)) as env:
        assert fly(env).success
        emulator = swarm.emulator
    places = np.array(assert_landed(emulator)["positions"])[:, :2]
    assert np.abs(places - goals).max() < 0.3


def test_one_command_flies_a_problem(tmp_path):
    for source in (("--map", PROBLEM), ("--scenario", MAPS / "dynobench_by_hand.toml")):
        result = mrope_json("run", "--preset", "navigate", *source, "--no-picture", cwd=tmp_path)
        assert (result["arrived"], result["collisions"]) == (2, 0)
    assert mrope("replay", result["log"], "--picture", "a.png", cwd=tmp_path).returncode == 0


def test_train_takes_a_map(tmp_path):
    options = "--preset", "navigate", "--map", ROOM, "--steps", 600, "--n-envs", 1, "--out", "a"
    assert mrope_json("train", *options, "--mode", "guard", cwd=tmp_path)["collisions"] == 0


def test_a_campaign_keeps_its_map(tmp_path):
    shutil.copy(PROBLEM, tmp_path / "a.yaml")
    options = "--map", "a.yaml", "--vary", "max_speed=0.5,1", "--trials", 1, "--out", "a"
    assert mrope_json("campaign", *options, cwd=tmp_path)["trials"] == 2
    (tmp_path / "a.yaml").unlink()
    assert mrope_json("campaign", "--resume", "a", "--trials", 2, cwd=tmp_path)["trials"] == 4
