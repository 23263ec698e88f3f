"""SafetyLayer beside qpth, forward and backward, on 256 worlds of five drones."""

import itertools
import warnings
from typing import Any

import numpy as np
import torch

from benchmarks.common import clock, in_turns, micro, print_table
from mrope_env.agents.layer import SafetyLayer
from mrope_env.filters import SafetyFilter

TREES = np.array([[0.9, 0.0, 0.15], [-0.9, 0.0, 0.15]])


def crowded(worlds: int, axes: int, seed: int) -> tuple[SafetyFilter, Any, Any, Any]:
    """Return a guard, and positions, velocities and wishes of teams that press together."""
    rng, safety = np.random.default_rng(seed), SafetyFilter(mode="guard")
    angles = np.arange(5) * 2 * np.pi / 5
    p = 2.0 * np.c_[np.cos(angles), np.sin(angles), 0 * angles][:, :axes]
    p, v = p + rng.uniform(-0.4, 0.4, (worlds, 5, axes)), np.zeros((worlds, 5, axes))
    safety.reset(p, v, TREES)
    for _ in range(22):
        u = safety.step(p, v, -2.0 * p + rng.normal(size=p.shape)).accelerations
        p, v = p + 0.1 * v + 0.005 * u, v + 0.1 * u
    return safety, *map(torch.from_numpy, (p, v, rng.uniform(-1.4, 1.4, p.shape)))


def rows_of(safety: SafetyFilter, p: Any, v: Any) -> tuple[Any, Any]:
    """Return G (W N, R, D) and h (W N, R) of G u <= h, from the proof in docs/proof.md."""
    s, (worlds, count, axes) = safety.settings, p.shape
    dt, tau = s.dt, s.backup_time(s.max_speed)
    others = torch.tensor([[j for j in range(count) if j != i] for i in range(count)])
    level, trees = torch.tensor([1.0, 1.0, 0.0])[:axes], torch.from_numpy(TREES)
    offsets = [p[:, :, None] - p[:, others], (p[:, :, None] - trees[:, :axes]) * level]
    closing = [v[:, :, None] - v[:, others], (v * level)[:, :, None].expand_as(offsets[1])]
    x, travel = torch.cat(offsets, 2), torch.cat(closing, 2)
    gaps = torch.cat(
        [torch.full((count - 1,), s.drone_gap, dtype=p.dtype), s.obstacle_gap + trees[:, 2]]
    )
    shares = torch.tensor([0.5] * (count - 1) + [1.0] * len(trees))
    span = (tau - dt / 2) * travel
    along = (-(x * span).sum(3) / (span * span).sum(3).clamp(1e-300)).clamp(0.0, 1.0)
    w = torch.nn.functional.normalize(x + along[..., None] * span, dim=3)
    ends = ((x + (dt - dt**2 / (2 * tau)) * travel, dt**2 / 2), (x + span, tau * dt))
    least = torch.maximum(*(-shares * ((w * end).sum(3) - gaps) / g for end, g in ends))
    sides = torch.cat([torch.eye(axes), -torch.eye(axes)]).to(p).expand(worlds, count, -1, -1)
    limits = ((s.max_speed - (sides * v[:, :, None]).sum(3)) / dt).clamp(max=s.max_acceleration)
    bounds = (w * v[:, :, None]).sum(3) / tau - least  # w . (u + v / tau) >= least
    return torch.cat([-w, sides], 2).flatten(0, 1), torch.cat([bounds, limits], 2).flatten(0, 1)


def by_qpth(rows: tuple[Any, Any], wishes: Any, **options: Any) -> Any:
    """Return the u nearest to each wish."""
    from qpth.qp import QPFunction

    eye, none = torch.eye(wishes.shape[-1]).to(wishes), torch.empty(0).to(wishes)
    with warnings.catch_warnings(action="ignore"):
        solve = QPFunction(verbose=-1, check_Q_spd=False, **options)
        return solve(eye, -wishes.flatten(0, 1), *rows, none, none).reshape(wishes.shape)


def with_gradient(solve: Any, wishes: Any) -> tuple[Any, Any]:
    """Return the answers, and the gradient of a weighted sum of them."""
    answers = solve(wishes := wishes.clone().requires_grad_())
    answers.backward(torch.linspace(1.0, 2.0, wishes.shape[-1]).to(wishes).expand_as(wishes))
    return answers.detach(), wishes.grad


def _compare(axes: int) -> tuple:
    safety, p, v, wishes = crowded(256, axes, 0)
    layer, rows = SafetyLayer(safety), rows_of(safety, p, v)
    solvers = {"ours": lambda u: layer(p, v, u), "qpth": lambda u: by_qpth(rows, u)}
    ours, theirs = (with_gradient(solve, wishes) for solve in solvers.values())
    cases = {
        name: (clock(lambda u, solve=solve: with_gradient(solve, u), itertools.repeat(wishes)), 10)
        for name, solve in solvers.items()
    }
    fast, slow = map(np.median, in_turns(cases, 6).values())
    changed = ((ours[0] - wishes).abs().amax(2) > 1e-9).double().mean()
    agree = sum((a - b).abs().amax(2) < 1e-5 for a, b in zip(ours, theirs, strict=True)) == 2
    worst_row = ((rows[0] @ ours[0].flatten(0, 1)[..., None])[..., 0] - rows[1]).max()
    further = ((ours[0] - wishes).norm(dim=2) - (theirs[0] - wishes).norm(dim=2)).max()
    checks = f"{agree.sum():,} of {agree.numel():,}", f"{worst_row:.0e}", f"{further:.0e}"
    return axes, f"{changed:.0%}", micro(fast), micro(slow), f"{slow / fast:.0f}", *checks


def main() -> None:
    """Time both on one thread, in float64. qpth is handed its rows ready-made."""
    torch.set_num_threads(1)
    titles = "dimensions", "wishes changed", "`SafetyLayer`", "qpth", "ratio"
    checks = "answer and gradient agree", "ours misses a row by", "ours is further from the wish by"
    print_table((*titles, *checks), [_compare(2), _compare(3)])
