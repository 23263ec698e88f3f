"""Compiled stages that are linked into one call."""

import numpy as np
import pytest

from mrope_env.filters import SafetyFilter
from mrope_env.filters.actions import ActionForm, write_actions
from mrope_env.filters.core import pipeline, vectors
from mrope_env.filters.core.pipeline import Pipeline
from tests.helpers import hold, make

HALVE = ActionForm(False, 0.1, 1.0, 2.0)


@pytest.mark.parametrize(("threads", "portion"), [(1, None), (1, 4), (3, 2), (16, 1)])
def test_stages_and_python_run_in_order_on_every_world(threads, portion):
    line, (a, b) = Pipeline(11, threads, portion), np.zeros((2, 11, 1, 2))
    for step in range(50):
        a = a if step % 10 else a.copy()  # a new argument must be noticed
        a[:] = start = np.random.default_rng(step).random(a.shape)
        halve, back = write_actions(a, a, HALVE, b), write_actions(b, b, HALVE, a)
        line.run([halve, back, lambda a=a: np.add(a, 1.0, out=a), halve])
        assert (b == (start / 4 + 1) / 2).all()
    line.close()


def test_a_range_leaves_the_other_worlds_alone():
    a = np.ones((4, 1, 2))
    Pipeline(4).run([write_actions(a, a, HALVE, a)], (1, 3))
    assert a[:, 0, 0].tolist() == [1, 0.5, 0.5, 1]


@pytest.mark.parametrize(
    "settings", [{}, {"preset": "crowd", "disturbance": 0.1}, {"physics": "crazyflie"}]
)
def test_a_step_is_linked_once(settings, monkeypatch):
    env, safety, p = make(**settings), SafetyFilter(mode="avoid"), np.eye(2)
    env.reset(seed=0), safety.reset(p, 0 * p)
    for step in range(4):
        if step == 2:
            monkeypatch.setattr(pipeline, "_link", lambda *_: pytest.fail("linked again"))
        env.step(hold(env)), safety.step(p.copy(), 0 * p, p.copy())
    assert len(env.unwrapped.simulation._stepping._linked) == 1


def test_a_function_for_kernels_refuses_a_call_from_python():
    with pytest.raises(TypeError, match="Only kernels can call norm"):
        vectors.norm((3.0, 4.0))
