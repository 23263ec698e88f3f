"""The tasks in three dimensions."""

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import mrope_env
from benchmarks import space
from benchmarks.hostile import furniture
from benchmarks.referee import room_between, room_to_obstacles, shape_of
from mrope_env import Config, InputError
from mrope_env.agents import AggregativeTracker, RandomPolicy
from mrope_env.experiments.flight import fly_mission
from mrope_env.filters import SafetyFilterWrapper
from mrope_env.tasks import terms
from tests.helpers import ALL_TASKS, brief_and_long, episode, hold, long, make

OPEN = {"dimensions": 3, "objective": "navigate", "n_trees": 0, "max_cycles": 100}
SQUARE = [[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]]
BEAM = {"corners": SQUARE, "bottom": 2.0}


def trip(starts, goals, mode="avoid", **more):
    return make(mode, **OPEN | more, n_drones=len(starts), start_positions=starts, goals=goals)


def flown(env, seed=0):
    states = [env.unwrapped.snapshot() for _ in episode(env, AggregativeTracker(env), seed)]
    return np.concatenate([state.trace for state in states], axis=1)


@pytest.mark.parametrize("physics", ["point_mass", "crazyflie", "pybullet"])
def test_a_formation_flies_at_different_heights(physics):
    starts, goals = [[0, 0, 0.6], [0, 0, 2.6]], [[2, 1, 0.8], [2, 1, 3.0]]
    trace = flown(trip(starts, goals, physics=physics, max_acceleration=1.0, max_cycles=80))
    np.testing.assert_allclose(trace[:, 0], starts, atol=0.03)
    np.testing.assert_allclose(trace[:, -1], goals, atol=0.05)


def test_a_drone_flies_over_a_low_wall_that_stops_it_in_the_plane():
    wall = [{"corners": [[0, -2], [0, 2]], "top": 1.4}]
    scene = {"polygons": wall, "arena": (8, 4), "max_cycles": 150}
    trace = flown(trip([[-2, 0]], [[2, 0]], **scene))
    np.testing.assert_allclose(trace[0, -1], (2, 0, 1), atol=0.05)
    assert room_to_obstacles(trace, 0.1, (), wall) > 0.069
    assert flown(trip([[-2, 0]], [[2, 0]], **scene, dimensions=2))[0, :, 0].max() < 0.0


def test_drones_keep_the_wider_gap_above_each_other_by_default():
    def least_height_between(**more):
        env = trip([[0, 0, 1], [0, 0, 3]], [[3, 0, 1], [3, 3, 1]], "guard", **more)
        env.reset(seed=0)
        for _ in range(60):
            env.step({"drone_0": [0, 0, 1], "drone_1": [0, 0, -1]})
        return np.ptp(env.unwrapped.snapshot().positions[:, 2])

    assert least_height_between() == pytest.approx(2.5 * 0.32, abs=0.01)
    assert least_height_between(downwash=1.0) == pytest.approx(0.32, abs=0.01)


@pytest.mark.parametrize("task", ["winding", "crowd", "navigate", "room"])
@brief_and_long("missions", 3, 60)
def test_the_tracker_succeeds(task, missions):
    env = make("auto", preset=task, dimensions=3)
    reports = [fly_mission(env, AggregativeTracker(env), seed) for seed in range(missions)]
    assert sum(report.success for report in reports) >= 0.9 * missions
    assert not any(report.collisions for report in reports)


def test_the_tracker_keeps_over_walkers_unless_the_ceiling_is_too_low():
    def height(**more):
        env = make("auto", preset="crowd", dimensions=3, max_cycles=60, **more)
        return np.median(flown(env)[:, -1, 2])

    assert height() > 1.8 + 0.17
    assert height(ceiling=2.0) == pytest.approx(1.0, abs=0.05)


@pytest.mark.parametrize("name", space.POLICIES)
@pytest.mark.parametrize("label", [*list(space.PHYSICS)[:2], *long(list(space.PHYSICS)[2])])
def test_hostile_teams_touch_nothing_and_crash_with_no_filter(label, name):
    scene = space.PHYSICS[label][0] | {"preset": "room", "max_cycles": 200}
    for mode in ("guard", "avoid"):
        result = space.fly(scene, mode, name, seed=0)
        assert min(result.between, result.to_obstacles) > 0.02
        assert (result.drone_steps, result.brakes) == (1600, 0) and result.deviation < 1.0
    bare = space.fly(scene, "none", name, seed=0)
    assert min(bare.between, bare.to_obstacles) < 1e-3 and bare.drone_steps < 1600


@pytest.mark.parametrize("seed", range(5))
def test_no_level_flight_from_the_starts_crosses_the_room(seed):
    env = make(None, preset="room")
    env.reset(seed=seed)
    state = env.unwrapped.snapshot()
    in_the_way = (state.polygon_heights[:, 0] < 1.0 + 0.17) & (state.polygon_heights[:, 1] > 0.83)
    walls = shapely.union_all(shapely.polygons(state.polygons[in_the_way]))
    assert walls.buffer(1e-9).covers(shapely.LineString([(0, -5), (0, 5)]))
    assert (state.positions[:, 0] * state.goals[:, 0] < 0).all() and np.ptp(state.goals[:, 2]) > 0.5
    assert np.isfinite(state.polygon_heights[:, 0]).sum() == 3  # two beams, and the window's head


def furnished(seed, **more):
    """Return a bare env among random furniture, in whose room three drones have found places."""
    rng = np.random.default_rng(seed)
    trees, polygons = furniture(rng)
    free = (
        p
        for p in rng.uniform((-3.5, -3.5, 0.3), (3.5, 3.5, 2.7), (500, 3))
        if room_to_obstacles(np.array([[p, p]]), 0.0, trees, polygons) > 0.25
    )
    starts = [next(free)]
    while len(starts) < 3:
        starts += [p for p in [next(free)] if np.linalg.norm(starts - p, axis=1).min() > 1.0]
    scene = {"forest": trees, "polygons": polygons, "arena": (8, 8), "ceiling": 3.0}
    return trip(starts, starts, None, n_trees=16, **scene, **more), trees, polygons


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_clearances_and_collisions_are_the_referees(seed):
    env, trees, polygons = furnished(seed, max_cycles=25)
    for _, _, terminated, _, _ in episode(env, RandomPolicy(env), seed):
        trace, outcome = env.snapshot().trace, env.simulation.outcome
        room = room_to_obstacles(trace, 0.1, trees, polygons)
        if 0.0 < room < 1.0:
            assert outcome.tree_clearances.min() == pytest.approx(room, abs=3e-4)
        assert outcome.drone_distances.min() == pytest.approx(room_between(trace, 0.0))
        least = room_to_obstacles(trace, 0.1, box=(-4, 4, -4, 4, 0, 3))
        assert terminated["drone_0"] == (min(room, least, room_between(trace, 0.1)) < 0.0)


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_the_lidar_ends_where_a_march_along_each_ray_does(seed):
    elevations, reach = np.array([-90, -40, 0, 25]), np.arange(0.0, 3.0, 0.002)
    env, trees, polygons = furnished(seed, lidar_rays=9, lidar_elevations=elevations.tolist())
    seen, state = env.reset(seed=0)[0]["drone_0"][-36:], env.snapshot()
    up, turn = np.radians(elevations).repeat(9), np.tile(2 * np.pi * np.arange(9) / 9, 4)
    rays = np.column_stack([np.cos(up) * np.cos(turn), np.cos(up) * np.sin(turn), np.sin(up)])
    points = state.positions[0] + reach[:, None, None] * rays
    solid = (np.abs(points - (0, 0, 1.5)) > (4, 4, 1.5)).any(axis=2)
    solid |= (np.linalg.norm(points[:, :, None] - state.positions[1:], axis=3) < 0.1).any(axis=2)
    discs = [(shapely.Point(t[:2]).buffer(t[2], quad_segs=64), *t[3:]) for t in trees]
    chords = shapely.linestrings(np.stack([points[:-1], points[1:]], axis=2)[..., :2])
    low, high = np.sort([points[:-1, :, 2], points[1:, :, 2]], axis=0)
    for shape, bottom, top in (*discs, *map(shape_of, polygons)):
        shapely.prepare(shape)
        solid[1:] |= shapely.intersects(shape, chords) & (high >= bottom) & (low <= top)
    expected = np.where(solid.any(axis=0), reach[solid.argmax(axis=0)], 3.0)
    np.testing.assert_allclose(seen, expected, atol=0.005)


def test_the_observation_is_as_documented():
    scene = {"forest": [[1, 0, 0.2, 0, 0.6]], "n_trees": 16, "ceiling": 2.0, "sensing_range": 4.0}
    env = trip([[0, 0, 1], [0, 1, 1.5]], [[3, 0, 0.5], [3, 2, 1]], None, **scene)
    seen = env.reset(seed=0)[0]["drone_0"]
    assert seen.shape == (83,) and not seen[:3].any() and not seen[6:21].any()
    np.testing.assert_allclose(seen[3:6], (3, 0, -0.5))
    np.testing.assert_allclose(seen[21:29], (0, 1, 0.5, 0, 0, 0, 1, 0))
    np.testing.assert_allclose(seen[49:57], (0.8, 0, -0.4, 0.2, 1, -1, -0.4, 0), atol=1e-6)
    np.testing.assert_allclose(seen[77:], (0, 0, 0, 0, 0.75, 0.75))


@pytest.mark.parametrize(("height", "touches"), [(1.85, True), (1.95, False)])
def test_a_walker_is_touched_only_up_to_their_height(height, touches):
    env = trip([[0, 0, height]], [[1, 0, height]], None, n_walkers=1, stand="natural", n_trees=16)
    env.reset(seed=0)
    env.simulation.movers[0, 0, :2] = 0.0
    assert env.step(hold(env, (0, 0, 0)))[4]["drone_0"]["cost_walker"] == touches


@pytest.mark.parametrize(("top", "seen"), [(0.3, 1.0), (0.8, 0.0)])
def test_a_drone_sees_the_target_over_a_low_wall(top, seen):
    class Watch(mrope_env.tasks.Task):
        def rewards(self, config):
            return {terms.sight: 1.0}

    scene = {"polygons": [{"corners": [[0.5, -1], [0.5, 1]], "top": top}], "n_trees": 0}
    path = {"target_path": [[0, 0], [-2, 0]], "n_drones": 1, "start_positions": [[1, 0, 1.1]]}
    env = make(None, task=Watch, dimensions=3, **scene, **path)
    env.reset(seed=0)
    assert env.step(hold(env, (0, 0, 0)))[1]["drone_0"] == seen


@pytest.mark.parametrize(
    ("starts", "goals", "message"),
    [
        ([[2, 0, 1]], [[3, 0, -0.5]], r"Row 1 of goals .* \[3.0, 0.0, -0.5\] is under the floor"),
        ([[2, 0, 1]], [[3, 0, -0.01]], "goals .* under the floor"),
        ([[2, 0, 1]], [[3, 0, 3.5]], "goals .* above the ceiling"),
        ([[2, 0, 1]], [[0, 0, 2.5]], "goals .* inside an obstacle"),
        ([[2, 0, 1]], [[9, 0, 1]], "goals .* outside the arena"),
        ([[0, 0, 2.5]], [[3, 0, 1]], "Row 1 of start_positions .* inside an obstacle"),
        ([[0, 0, 1.9]], [[3, 0, 1]], "start_positions .* too near an obstacle"),
        ([[2, 0, 0.0]], [[3, 0, 1]], "start_positions .* too near the floor"),
        ([[2, 0]], [[3, 0, 1]], r"has 2 numbers in a row, and goals has 3. Give both as \[x, y, z"),
        ([[2, 0, 1]], [[3, 0]], "has 3 numbers in a row, and goals has 2"),
    ],
)
def test_a_place_where_no_drone_can_be_is_refused(starts, goals, message):
    with pytest.raises(InputError, match=message):
        trip(starts, goals, polygons=[BEAM], arena=(8, 8), ceiling=3.0)


def test_a_start_in_a_generated_beam_is_refused_at_the_reset():
    starts = np.column_stack([np.linspace(1.6, 2.4, 4), np.arange(4.0), np.full(4, 2.5)])
    with pytest.raises(InputError, match=r"start_positions .* inside an obstacle"):
        make("avoid", preset="room", n_drones=4, start_positions=starts).reset(seed=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n_drones": 1, "start_positions": [[0, 0, 1]]}, "set dimensions = 3"),
        ({"preset": "room", "dimensions": 2}, "always flown with dimensions = 3"),
        ({"preset": "room", "arena": (5, 5)}, "at least 8 x 4 x 2 m"),
        ({"dimensions": 3, "floor": -1.0}, "under the ground"),
        ({"dimensions": 3, "simulate_downwash": True}, "needs physics = 'pybullet'"),
        ({"physics": "pybullet", "simulate_downwash": True}, "needs dimensions = 3"),
        ({"dimensions": 3, "physics": "crazyflie", "max_acceleration": 2.0}, "Lower it to 1.56"),
    ],
)
def test_settings_that_do_not_fit_the_dimensions_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        Config(**changes)


def test_modes_and_actions_of_the_plane_are_refused():
    for mode in ("paper", "centralized"):
        with pytest.raises(InputError, match="dimensions = 3"):
            make(mode, dimensions=3)
    env = make(dimensions=3)
    env.reset(seed=0)
    with pytest.raises(InputError, match=r"\(3,\)"):
        env.step(hold(env, (0, 0)))


@pytest.mark.parametrize("compression", ["shared", "consensus"])
def test_the_planner_agrees_with_clarabel_and_passes_the_vertical_wish_on(compression):
    def applied(solver):
        env = SafetyFilterWrapper(
            make(None, dimensions=3, n_drones=2), "certified", solver, compression
        )
        env.reset(seed=0)
        return [env.step(hold(env, (0, 1, 0.2)))[4]["drone_0"]["applied_action"] for _ in range(8)]

    ours = np.array(applied("fast"))
    np.testing.assert_allclose(ours, applied("clarabel"), atol=2e-3)
    assert ours[:, 1].min() < 0.9 and ours[:, 2] == pytest.approx(0.2, abs=1e-6)


@pytest.mark.parametrize("task", ALL_TASKS)
def test_a_batch_flies_the_episodes_of_single_envs(task):
    scene = {"preset": task, "dimensions": 3, "max_cycles": 12, "disturbance": 0.2}
    batch, single = mrope_env.vector_env(3, workers=2, **scene), make("auto", **scene)
    batch.reset(seed=4), single.reset(seed=6)
    for actions in np.random.default_rng(0).uniform(-1, 1, (12, *batch.action_space.shape)):
        seen = single.step(dict(zip(single.agents, actions[2], strict=True)))[0]
        np.testing.assert_array_equal(batch.step(actions)[0][2], list(seen.values()))


@pytest.mark.parametrize(
    ("text", "options", "height"),
    [
        ("x,y,z\n1,2,1.5", {}, 1.5),
        ("X (cm);Y (cm);Z (cm)\n100;200;150", {}, 1.5),
        ("pose.position.x,pose.position.y,pose.position.z\n1,2,1.5", {}, 1.5),
        ("x,y,up\n1,2,1.5", {"z": "up"}, 1.5),
        ("x,y\n1,2", {}, 1.0),
    ],
)
def test_goals_in_a_file_keep_their_heights(text, options, height, tmp_path):
    (path := tmp_path / "goals.csv").write_text(text)
    env = make(None, **OPEN, n_drones=1, goals={"file": path, **options})
    env.reset(seed=0)
    assert env.snapshot().goals.tolist() == [[1.0, 2.0, height]]


@pytest.mark.parametrize(
    ("text", "message"),
    [("x,y,altitude\n1,2,350", "'altitude': 350"), ("x,y,z\n1,2,1\n3,2,NA", "a height")],
)
def test_a_doubtful_height_in_a_file_is_refused(text, message, tmp_path):
    (path := tmp_path / "goals.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        Config(**OPEN, n_drones=text.count("\n"), goals=path)
