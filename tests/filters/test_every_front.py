"""Calls that could end in a collision, through each front, judged from the bodies' positions."""

import copy
import pickle
import warnings
from collections import defaultdict

import numpy as np
import pytest

from benchmarks import trips
from benchmarks.fronts import FRONTS, rig_for
from benchmarks.referee import room_between, room_to_obstacles
from mrope_env import Config, InputError
from mrope_env.filters import FilterStatus, GuardedReference, SafetyFilter
from mrope_env.filters.core import pipeline
from mrope_env.hardware.pilot.setpoints import Setpoints
from tests.helpers import glide, long, python

pytestmark = pytest.mark.filterwarnings("ignore:This state is")
every_front = pytest.mark.parametrize("front", FRONTS)
array_fronts = pytest.mark.parametrize("front", FRONTS[:3])
both_kinds = pytest.mark.parametrize("kind", [SafetyFilter, GuardedReference])
BROKEN = FilterStatus.INVARIANT_BROKEN
WALL = trips.rectangle(1, 1.2, -5, 5)
L_SHAPE = [[0, 0], [4, 0], [4, 1], [1, 1], [1, 4], [0, 4]]


def fly(rig, steps, wish, world=0, **arguments):
    """Return one world's way (N, K, D), and all the flags that each drone reported."""
    wishes = wish if callable(wish) else lambda p, v: wish
    traces, flags = zip(
        *(rig.step(wishes(rig.p, rig.v), **arguments) for _ in range(steps)), strict=True
    )
    return np.concatenate(traces, axis=2)[world], np.bitwise_or.reduce(flags)[world]


def hover(p, v):
    return -2.0 * v


@every_front
@pytest.mark.parametrize("mode", ["guard", "avoid"])
def test_a_leader_with_an_old_state_stops_and_does_not_reverse(front, mode):
    rig = rig_for(front, mode)
    rig.start([[0, 0], [-1.5, 0]])
    fly(rig, 15, [1.5, 0])
    way, flags = fly(rig, 40, [1.5, 0], lost=[True, False])
    assert room_between(way, 0.1) > 0.1
    assert (np.maximum.accumulate(way[0, :, 0]) - way[0, :, 0]).max() < 0.1
    assert flags[0] & FilterStatus.STALE_STATE and np.abs(rig.v[0, 0]).max() < 0.1
    way, flags = fly(rig, 30, [1.5, 0])
    assert room_between(way, 0.1) > 0.1 and rig.v[0, 0, 0] > 0.9


@both_kinds
@pytest.mark.parametrize("given", ["last", "nan", "zero"])
def test_a_stale_team_brakes_whatever_state_is_given(kind, given):
    safety, p, v = kind(mode="guard"), np.array([[5.0, 0], [3.5, 0]]), np.array([[1.0, 0], [1, 0]])
    safety.reset(p, v)
    *_, (p, v, _) = glide(safety, p, v, lambda p, v: 0 * v, 3)
    known = {"last": (p - 0.1 * v, v), "nan": (np.nan * p, np.nan * v), "zero": (0 * p, 0 * v)}
    for _ in range(50):
        v = v + 0.1 * safety.step(*known[given], 0 * v, stale=[True, True]).accelerations
        assert v[:, 0].min() > -0.01
    assert np.abs(v).max() < 0.01


@every_front
@pytest.mark.parametrize("place", [[4, 0], [2.45, 0], [0.6, 0], [4e5, 0]])
def test_a_respawned_drone_stays_where_it_was_put(front, place):
    rig = rig_for(front)
    rig.start([[0, 0], [2, 0]], trees=[[0.3, 0, 0.02]])
    fly(rig, 10, hover)
    rig.teleport((0, 0), place)
    way, flags = fly(rig, 50, hover)
    assert flags[0] & FilterStatus.JUMPED
    assert np.abs(way[0] - place).max() < 0.15
    assert min(room_between(way, 0.1), room_to_obstacles(way, 0.1, [[0.3, 0, 0.02]])) > 0.05


@pytest.mark.parametrize("front", ["late reference", "late adapter"])
@pytest.mark.parametrize("ahead", [0.2, 0.3, 0.5])
def test_a_new_trunk_between_body_and_reference_is_reported(front, ahead):
    rig = rig_for(front, "guard", max_speed=3.0)
    rig.start([[0, 0]])
    fly(rig, 40, [1.5, 0])
    rig.set_obstacles(0, [[rig.p[0, 0, 0] + ahead, 0, 0.05]])
    assert rig.step([1.5, 0])[1] & BROKEN


@array_fronts
@pytest.mark.parametrize("mode", ["guard", "avoid"])
def test_a_late_trunk_is_missed_wherever_full_braking_would_miss_it(front, mode):
    trunks = np.random.default_rng(0).uniform([0.3, -0.25, 0.15], [1.2, 0.25, 0.15], (400, 1, 3))
    rig, t = rig_for(front, mode), np.linspace(0, 1, 50)
    rig.start(np.zeros((400, 1, 2)), [1.0, 0.0])
    rig.filter.set_obstacles(trunks)
    braked = t[:, None] * [0.1 * rig.late + 0.335, 0]
    avoidable = np.linalg.norm(braked - trunks[..., :2], axis=2).min(axis=1) > 0.255
    ways, _ = fly(rig, 25, lambda p, v: [1, 0] - v, world=slice(None))
    rooms = np.linalg.norm(ways[:, 0] - trunks[..., :2], axis=2).min(axis=1) - 0.25
    assert 200 < avoidable.sum() < 400
    assert rooms[avoidable].min() > 0


def test_the_pilots_setpoints_stop_for_a_new_obstacle_and_keep_clear_of_an_outline():
    config = Config(n_drones=1, polygons=[np.add(L_SHAPE, [-9, -9])])
    setpoints, none = Setpoints(config, config.limits()), config.given_obstacles()
    setpoints.start(np.array([[-6.0, -6.0, 0.0]]), none)
    for step in range(150):
        pillar = none.with_columns(np.array([[-7.0, -7.0, 0.1]])) if 5 < step < 70 else none
        setpoints.commit(np.array([[-1.0, -1.0]]), 0, pillar, True, ())
        if step == 69:
            assert np.linalg.norm(setpoints.positions + 7) == pytest.approx(0.27, abs=1e-3)
    np.testing.assert_allclose(setpoints.positions, -7.83, atol=1e-3)


@every_front
@pytest.mark.parametrize(
    ("shape", "start", "stop"),
    [(L_SHAPE, [3.5, 3], [1, 1]), ([[1, -50], [1, 50]], [3, 0], [1, None])],
    ids=["concave", "line"],
)
def test_a_drone_reaches_an_outline_and_does_not_touch_it(front, shape, start, stop):
    rig = rig_for(front, "guard")
    rig.start([start], polygons=[shape])
    way, flags = fly(rig, 80, [-1, -1])
    assert room_to_obstacles(way, 0.1, polygons=[shape]) > 0.05 and not flags.any()
    assert all(
        want is None or 0.15 < got - want < 0.3 for got, want in zip(way[0, -1], stop, strict=True)
    )


@both_kinds
@pytest.mark.parametrize(
    "obstacles",
    [
        lambda: {"polygons": map(np.array, [WALL])},
        lambda: {"polygons": [iter(WALL)]},
        lambda: {"polygons": ({"corners": iter(shape)} for shape in [WALL])},
        lambda: {"trees": zip([1.2], [0.0], [0.2], strict=True)},
    ],
)
def test_obstacles_may_be_iterators(kind, obstacles):
    safety, p = kind(mode="guard"), np.zeros((1, 2))
    for give in (
        lambda: safety.reset(p, p, **obstacles()),
        lambda: safety.reset(p, p) or safety.set_obstacles(**obstacles()),
    ):
        give()
        *_, (end, _, _) = glide(safety, p, p, lambda p, v: [[1.5, 0]], 60)
        assert end[0, 0] == pytest.approx(0.83, abs=1e-3)


@array_fronts
def test_a_recovering_reset_keeps_obstacles_and_radii(front):
    rig = rig_for(front, "guard")
    rig.start(
        [[-2, 0], [-2, 3]], trees=[[1.3, 0, 0.3]], polygons=[np.add(WALL, [1, 0])], radii=[0.3, 0.1]
    )
    rig.teleport((0, 0), [-1, 0])
    rig.restart(recover=True)
    way, _ = fly(rig, 80, [1.5, 0])
    assert (
        room_to_obstacles(way, np.array([0.3, 0.1]), [[1.3, 0, 0.3]], [np.add(WALL, [1, 0])]) > 0.05
    )


@both_kinds
@pytest.mark.parametrize("order", [[2, 0, 1], [2, 0], [0, 1, 2]])
def test_row_k_goes_to_the_kth_listed_world(kind, order):
    safety, p = kind(mode="guard"), np.array([[[0.0, 0]], [[0, 10]], [[0, 20]]])
    trees = np.dstack([np.add(p, [1.5, 0]), np.full((3, 1, 1), 0.3)])
    radii = np.array([[0.1], [0.2], [0.3]])
    safety.reset(p, 0 * p)
    safety.reset(p[order], 0 * p[order], trees[order], radii=radii[order], worlds=order)
    *_, (end, _, _) = glide(safety, p, 0 * p, lambda p, v: 0 * p + [1.5, 0], 60)
    np.testing.assert_allclose(end[order, 0, 0], 1.13 - radii[order, 0], atol=1e-3)


@every_front
def test_map_coordinates_lose_nothing(front):
    ways = []
    for origin in (np.zeros(2), np.array([5e5, 5e6])):
        rig, goals = rig_for(front), np.add(origin, [[5, 5], [-1, -1]])
        rig.start(goals[::-1], polygons=[L_SHAPE + origin])
        way, flags = fly(rig, 300, lambda p, v, goals=goals: trips.go_to_goal(goals - p, v))
        assert not (flags & ~FilterStatus.CLIPPED_ACTION.value).any()
        assert room_to_obstacles(way - origin, 0.1, polygons=[L_SHAPE]) > 0.05
        ways.append(way[:, -1] - origin)
    np.testing.assert_allclose(ways[1], [[5, 5], [-1, -1]], atol=0.05)


@both_kinds
def test_map_coordinates_in_float32_draw_a_warning(kind):
    safety, p = kind(mode="guard"), np.array([[5e5, 5e6], [5e5, 5e6 + 4]], dtype=np.float32)
    with pytest.warns(UserWarning, match="float32.*rounds by up to 0.25 m"):
        safety.reset(p, 0 * p)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        safety.reset(p - p[0], 0 * p)


@every_front
@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize("count", [3, *long(10, 12)])
def test_drones_stacked_on_one_point_spread_out(front, axes, count):
    rig = rig_for(front)
    rig.start(np.ones((count, axes)), recover=True)
    way, flags = fly(rig, 200, hover)
    assert room_between(way[:, -2:], 0.1) > 0.1 and (flags & BROKEN).all()


@every_front
def test_a_wide_drone_that_joins_is_kept_clear_of(front):
    rig = rig_for(front, "guard")
    rig.start([[0, 0], [-2, 0]], polygons=[np.add(WALL, [4, 0])])
    fly(rig, 2, [1, 0])
    rig.change_team([0], np.array([[[3.0, 0]]]), radius=0.6)
    way, _ = fly(rig, 120, [1, 0])
    assert 0.1 < room_between(way, rig.radii) < 0.3
    assert 0.05 < room_to_obstacles(way, rig.radii, polygons=[np.add(WALL, [4, 0])]) < 0.2


@both_kinds
def test_a_team_that_grows_unannounced_is_told_how_to_go_on(kind):
    safety, p = kind(mode="avoid"), np.array([[0.0, 0], [2, 0], [4, 0]])
    safety.reset(p[:2], 0 * p[:2])
    with pytest.raises(InputError, match=r"call reset\(positions, velocities, recover=True\)"):
        safety.step(p, 0 * p, 0 * p)


@array_fronts
@pytest.mark.parametrize("table", [0.0, 0.75])
@pytest.mark.parametrize("height", [0.0, 0.03, 0.1])
def test_drones_take_off_from_the_floor_or_a_table_and_never_sink(front, table, height):
    rig = rig_for(front, floor=0, ceiling=2.5)
    p = np.array([[0, 0, table + height], [1, 0, table + height]])
    rig.start(p, polygons=[{"corners": trips.rectangle(-1, 2, -1, 1), "top": table}] * (table > 0))
    pressed, _ = fly(rig, 10, [0, 0, -1.5])
    goals = np.add(p, [0, 0, 1])
    way, flags = fly(rig, 100, lambda p, v: goals - p - 2 * v)
    assert min(pressed[..., 2].min(), way[..., 2].min()) >= p[0, 2] - 1e-9 and not flags.any()
    np.testing.assert_allclose(way[:, -1], goals, atol=0.02)
    assert fly(rig, 60, [0, 0, -1.5])[0][..., 2].min() > table + 0.15


@array_fronts
@pytest.mark.parametrize("floor", [-0.8, -0.5, 0.0, 0.5])
def test_a_drone_that_started_on_a_table_keeps_the_usual_gap_from_the_floor(front, floor):
    rig, table = rig_for(front, "guard", floor=floor, max_acceleration=8), floor + 0.75
    rig.start([[0, 0, table]], polygons=[{"corners": trips.rectangle(-1, 1, -1, 1), "top": table}])
    fly(rig, 10, [0, 0, 1])
    fly(rig, 30, lambda p, v: [1, 0, 0] - 2 * v * [0, 1, 1])
    way, flags = fly(rig, 200, [0, 0, -8])
    assert not flags.any() and 0.15 < way[..., 2].min() - floor < 0.5


@both_kinds
@pytest.mark.parametrize(
    "bad",
    [
        {"polygons": [[[0, 0], [1, 1], [1, 0], [0, 1]]]},
        {"polygons": [{"corners": WALL, "bottom": 2, "top": 1}]},
        {"polygons": [], "worlds": [4]},
    ],
)
def test_bad_input_leaves_the_filter_as_it_was(kind, bad):
    safety, p = kind(mode="avoid"), np.zeros((1, 2))
    safety.reset(p, p, [[1, 0, 0.3]])
    *_, (p, v, _) = glide(safety, p, p, lambda p, v: [[1.5, 0]], 8)
    twins = copy.deepcopy(safety), pickle.loads(pickle.dumps(safety))
    for call in (
        lambda: safety.reset(p + 1, v, [], **bad),
        lambda: safety.set_obstacles([], **bad),
        lambda: safety.step(p + 1, v, v, movers=[[0, 0, 1]]),
    ):
        with pytest.raises(InputError):
            call()
    ends = [list(glide(s, p, v, lambda p, v: [[1.5, 0]], 20))[-1][0] for s in (safety, *twins)]
    assert (ends[0] == ends[1]).all() and (ends[0] == ends[2]).all()


@both_kinds
@pytest.mark.parametrize("axes", [2, 3])
def test_no_form_of_input_needs_another_kernel(kind, axes, monkeypatch):
    types, entry = defaultdict(set), pipeline._entry

    def noted(kernel, arguments):
        types[kernel.__name__].add(arguments)
        return entry(kernel, arguments)

    noted.cache_info = entry.cache_info
    monkeypatch.setattr(pipeline, "_entry", noted)
    p = np.arange(4.0 * axes).reshape(2, 2, axes)
    strided, read_only = np.repeat(p, 2, axis=2)[..., ::2], np.broadcast_to(p, p.shape)
    scenes = (
        {},
        {"trees": [[-9, 0, 1]], "polygons": [np.int32(L_SHAPE) - 9], "radii": np.ones(2) / 4},
    )
    options = {}, {"max_speed": 1, "dt": np.float32(0.125), "arena": (99, 99), "downwash": 2}
    for form in (p, p[0], p.tolist(), np.float32(p), np.int32(p), p.copy("F"), strided, read_only):
        for scene, settings in zip(scenes, options, strict=True):
            safety = kind(mode="avoid", **settings)
            safety.reset(form, np.zeros_like(form), **scene)
            safety.step(form, np.zeros_like(form), form)
            safety.step(form, form, form, stale=np.ones(np.shape(form)[:-1], dtype=bool))
    assert types.keys() >= {"admit", "unblock", "guard"}
    assert {len(found) for found in types.values()} == {1}


def test_another_library_may_compile_a_jitclass():
    result = python(
        "-c",
        "import mrope_env, numba.experimental as x\n"
        "class Rotor:\n  thrust: float\n  def __init__(self): self.thrust = 0.1\n"
        "print(x.jitclass(Rotor)().thrust)",
    )
    assert result.stdout == "0.1\n", result.stderr
