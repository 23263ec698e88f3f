"""``result.cause``: which stage changed a wish, and because of what."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import hostile, trips
from mrope_env.filters import GuardedReference, SafetyFilter
from tests.helpers import glide

FAR_TREES = [[9, 9, 0.1], [-9, -9, 0.1]]
NOOK = [[0.2, -1], [2, -1], [2, 2], [-1, 2], [-1, 1], [0.2, 1]]
LID = {"corners": trips.rectangle(-1, 1, -1, 1), "bottom": 0.2, "top": 0.3}


@pytest.mark.parametrize("kind", [SafetyFilter, GuardedReference])
@pytest.mark.parametrize(
    ("options", "start", "wish", "more", "expected"),
    [
        ({}, {}, [1, 0], {}, "none"),
        ({}, {}, [9, 0], {}, "clip: max_acceleration"),
        ({}, {"velocities": [[1, 0], [0, 0]]}, [1, 0], {}, "guard: max_speed"),
        ({}, {}, [np.nan, 0], {}, "brake: action"),
        ({}, {}, [1, 0], {"stale": [True, False]}, "brake: drone 0"),
        ({}, {"positions": [[0, 0], [0.33, 0]]}, [1, 0], {}, "guard: drone 1"),
        ({}, {"trees": [*FAR_TREES, [0.3, 0, 0.1]]}, [9, 0], {}, "guard: tree 2"),
        ({}, {"polygons": [np.add(NOOK, 20), NOOK]}, [1, 0], {}, "guard: polygon 1"),
        ({"arena": (-9, 9, -0.2, 9)}, {}, [0, -1], {}, "guard: y_min"),
        ({"ceiling": 0.2}, {}, [0, 0, 1], {}, "guard: ceiling"),
        ({}, {"polygons": [LID]}, [0, 0, 1], {}, "guard: polygon 0"),
        ({"mode": "avoid"}, {"positions": [[0, 0], [0.33, 0]]}, [1, 0], {}, "unblock: drone 1"),
        ({"mode": "avoid"}, {"trees": [*FAR_TREES, [0.3, 0, 0.1]]}, [1, 0], {}, "detour: tree 2"),
        (
            {"mode": "avoid"},
            {},
            [0, 0],
            {"movers": [[50, 0, 0, 0, 1], [1, 0, -1, 0, 0.2]]},
            "evade: mover 1",
        ),
        ({"mode": "certified"}, {}, [-1, 0], {"target_path": [4, 0]}, "planner: ellipse"),
    ],
)
def test_the_stage_and_the_thing_are_named(kind, options, start, wish, more, expected):
    p = np.array([[0, 0, 0], [-5, 5, 0]])[:, : len(wish)]
    safety = kind(**{"mode": "guard"} | options)
    start = {"positions": p, "velocities": 0 * p} | start
    safety.reset(**start)
    result = safety.step(start["positions"], start["velocities"], [wish, 0 * p[0]], **more)
    assert str(result.cause[0]) == expected


def test_a_batch_has_arrays_of_causes_that_later_steps_leave_alone():
    safety, p = SafetyFilter(mode="guard"), np.zeros((2, 1, 2))
    safety.reset(p, p, [[], [*FAR_TREES, [0.3, 0, 0.1]]])
    (*_, result), _ = glide(safety, p, p, lambda p, v: 0 * p + (not v.any(), 0), 2)
    cause = result.cause
    assert cause.stage.tolist() == [["none"], ["guard"]]
    assert cause.kind.tolist() == [["none"], ["tree"]]
    assert cause.index.tolist() == [[0], [2]]


@settings(max_examples=20)
@given(
    seed=st.integers(0, 2**32),
    case=st.sampled_from([("avoid", 2), ("avoid", 3), ("guard", 3), ("certified", 2)]),
)
def test_every_change_has_a_cause(seed, case):
    rng, (mode, axes) = np.random.default_rng(seed), case
    room = hostile.furnished_room(rng, 6, axes)
    safety, p, v = hostile.start(rng, room, mode)
    aims = rng.normal(size=p.shape)
    for *_, result in glide(
        safety, p, v, lambda p, v: (aims - p).clip(-1.5, 1.5), 60, target_path=[0, 0]
    ):
        changed = result.intervention > 1e-6
        assert (result.cause.stage[changed] != "none").all()
        assert (result.cause.kind[changed] != "none").all()
        assert (result.cause.stage[result.intervention == 0] == "none").all()
