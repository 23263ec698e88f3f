"""SafetyLayer against the filter, finite differences and qpth."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.layer import by_qpth, crowded, rows_of, with_gradient
from mrope_env import InputError
from mrope_env.agents.layer import SafetyLayer
from mrope_env.filters import FilterStatus, GuardedReference, SafetyFilter


@pytest.mark.parametrize("axes", [2, 3])
def test_it_gives_the_filters_answer_and_qpths_gradient(axes):
    safety, p, v, wishes = crowded(12, axes, 1)
    layer = SafetyLayer(safety)
    ours = with_gradient(lambda u: layer(p, v, u), wishes)
    theirs = with_gradient(lambda u: by_qpth(rows_of(safety, p, v), u), wishes)
    torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=0)
    assert 0.3 < ((ours[0] - wishes).abs().amax(2) > 1e-3).double().mean() < 0.9
    assert (
        safety.step(p.numpy(), v.numpy(), wishes.numpy()).accelerations == ours[0].numpy()
    ).all()


@settings(max_examples=30)
@given(axes=st.sampled_from([2, 3]), spread=st.floats(0.1, 0.8), seed=st.integers(0, 2**32))
def test_gradcheck_passes_in_any_state_safe_or_not(axes, spread, seed):
    rng, safety = np.random.default_rng(seed), SafetyFilter(mode="guard", arena=(2, 2), downwash=2)
    p, v, wishes = (torch.from_numpy(rng.normal(0, s, (2, 4, axes))) for s in (spread, 0.5, 1.2))
    safety.reset(
        p[0], v[0], [[0.3, 0.3, 0.1, 0.0, 0.2]], polygons=[[[0, -1], [0, -0.5]]], recover=True
    )
    layer = SafetyLayer(safety)
    assert torch.autograd.gradcheck(lambda u: layer(p, v, u), wishes.requires_grad_(), eps=1e-7)


def test_any_batch_shares_the_obstacles_that_the_filter_has_now():
    safety, p = SafetyFilter(mode="avoid"), torch.zeros(3, 2, 1, 2)
    layer, wishes = SafetyLayer(safety), torch.ones_like(p)
    assert (layer(p, p, wishes) == 1).all()
    safety.reset([[5.0, 0.0]], [[0.0, 0.0]], [[0.28, 0.0, 0.1]])
    for each in (layer, copy.deepcopy(layer)):
        answer = each(p, p, wishes)
        assert answer.dtype == torch.float32 and (answer[..., 0] < 0.2).all()
    assert layer(p[0, 0], p[0, 0], wishes[0, 0]).equal(answer[0, 0]) and layer.status.shape == (1,)
    safety.set_obstacles([])
    assert (layer(p, p, wishes) == 1).all()


def test_worlds_keep_their_own_obstacles_and_radii():
    safety, p = SafetyFilter(mode="guard"), torch.zeros(3, 1, 2).double()
    safety.reset(p, p, [[[0.38, 0, 0.1]], [], [[0.38, 0, 0.1]]], radii=[[0.2], [0.2], [0.1]])
    layer = SafetyLayer(safety)
    assert (layer(p, p, p + 1)[:, 0, 0] < 0.2).tolist() == [True, False, False]
    with pytest.raises(InputError, match="3 worlds differ"):
        layer(p[:2], p[:2], p[:2])


def test_a_wish_that_is_not_finite_brakes_with_no_gradient():
    layer, v = SafetyLayer(SafetyFilter(mode="guard")), torch.tensor([[0.5, 0.0], [0.0, 0.0]])
    wishes = torch.tensor([[1.0, torch.nan], [9.0, 0.5]])
    answers, gradient = with_gradient(lambda u: layer(5 * torch.eye(2), v, u), wishes)
    assert answers[0, 0] < 0 and answers[1].tolist() == [1.5, 0.5]
    assert gradient.tolist() == [[0, 0], [0, 2]]
    assert layer.status.tolist() == [FilterStatus.INVALID_ACTION, FilterStatus.CLIPPED_ACTION]


def test_bad_input_is_named():
    layer, p = SafetyLayer(SafetyFilter()), torch.eye(2)
    for call, message in (
        (lambda: SafetyLayer(GuardedReference()), "takes a SafetyFilter"),
        (lambda: SafetyLayer(SafetyFilter(mode="paper")), "cannot honour"),
        (lambda: layer(p, p, p.numpy()), "tensor of floats"),
        (lambda: layer(p, p, p[:1]), "wishes must have shape"),
        (lambda: layer(p[0], p[0], p[0]), r"\(\.\.\., N, 2 or 3\)"),
        (lambda: layer(p / 0, p, p), "NaN"),
    ):
        with pytest.raises(InputError, match=message):
            call()
    with pytest.warns(UserWarning, match="no gradient to positions"):
        layer(p.clone().requires_grad_(), 0 * p, p)
