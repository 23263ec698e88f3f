"""The examples' glue on three simulators that others wrote, from their own starts."""

import contextlib
import io
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.common import print_table
from benchmarks.referee import Floats, room_between

Aim = Callable[[Floats, Floats], Floats]


def ram_nearest(p: Floats, _: Floats) -> Floats:
    """Aim far beyond the nearest other agent. Positions are (..., N, D)."""
    offsets = p[..., None, :, :] - p[..., None, :] + 1e6 * np.eye(p.shape[-2])[..., None]
    nearest = np.linalg.norm(offsets, axis=-1).argmin(axis=-1)
    return p + 9.0 * np.take_along_axis(offsets, nearest[..., None, None], axis=-2)[..., 0, :]


def ram_middle(p: Floats, _: Floats) -> Floats:
    """Aim far beyond the team's centroid."""
    return p + 9.0 * (p.mean(axis=-2, keepdims=True) - p)


def to_goals(_: Floats, goals: Floats) -> Floats:
    """Aim at the goals."""
    return goals


class Episode(NamedTuple):
    """Positions (K, N, D), goals (N, D), and the agents' radius."""

    path: Floats
    goals: Floats
    radius: float

    def contacts(self) -> tuple[int, int]:
        """Count the pairs that the start has in contact, and those that come into contact."""
        first, second = np.triu_indices(self.path.shape[1], 1)
        touching = (
            np.linalg.norm(self.path[:, first] - self.path[:, second], axis=2) < 2 * self.radius
        )
        new = 0
        for pair, touches in zip(zip(first, second, strict=True), touching.T, strict=True):
            parted = self.path[touches.argmin() :, list(pair)].swapaxes(0, 1)
            new += room_between(parted, self.radius) < 0.0
        return int(touching[0].sum()), new

    def arrivals(self) -> tuple[int, int]:
        """Count the agents within 0.1 m of their goals, and the goals that leave room for that."""
        apart = np.linalg.norm(self.goals[:, None] - self.goals, axis=2)
        roomy = np.sort(apart, axis=1)[:, 1] >= 2 * self.radius
        there = np.linalg.norm(self.path[-1] - self.goals, axis=1) < 0.1
        return int(there[roomy].sum()), int(roomy.sum())


def mpe2(aim: Aim, filtered: bool, count: int, agents: int = 3) -> list[Episode]:
    """Fly simple_spread for 10 s."""
    from examples import mpe2_spread as glue

    env = glue.simple_spread_v4.parallel_env(N=agents, max_cycles=100, continuous_actions=True)
    env = glue.SafetyFilterWrapper(env, adapter=glue.ADAPTER) if filtered else env
    return [Episode(*glue.fly(env, seed, aim), 0.15) for seed in range(count)]


def vmas(aim: Aim, filtered: bool, count: int) -> list[Episode]:
    """Fly navigation for 20 s, in one batch."""
    with contextlib.redirect_stderr(io.StringIO()):
        from examples import vmas_navigation as glue

    env = glue.vmas.make_env("navigation", num_envs=count, device="cpu", seed=0)
    path, goals = glue.fly(env, aim, 200, filtered)
    return [Episode(path[:, world], goals[world], 0.1) for world in range(count)]


def aviary(aim: Aim, filtered: bool, count: int, seconds: float = 12.0) -> list[Episode]:
    """Fly VelocityAviary with 3 to 6 drones. Each goal is over the start of the one opposite."""
    episodes = []
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        from examples import velocity_aviary as glue

        for seed in range(count):
            env = glue.VelocityAviary(num_drones=3 + seed % 4, ctrl_freq=glue.RATE)
            goals = env.INIT_XYZS[::-1].copy()
            goals[:, 2] += np.random.default_rng(seed).uniform(0.1, 0.6, len(goals))
            path = glue.fly(env, lambda p, goals=goals: aim(p, goals), seconds, filtered)
            episodes.append(Episode(path, goals, 0.062))  # the sphere around a CF2X
            env.close()
    return episodes


def main() -> None:
    """Fly both hostile policies with and without the filter, and go-to-goal with it."""
    rows = []
    for name, fly, count in (
        ("MPE2 `simple_spread`", mpe2, 200),
        ("VMAS `navigation`", vmas, 200),
        ("`VelocityAviary`", aviary, 4),
    ):
        bare, safe = (
            np.array(
                [e.contacts() for aim in (ram_nearest, ram_middle) for e in fly(aim, on, count)]
            )
            for on in (False, True)
        )
        trips = fly(to_goals, True, count)
        arrived, possible = np.sum([episode.arrivals() for episode in trips], axis=0)
        rows.append(
            (
                name,
                len(safe),
                (safe[:, 0] > 0).sum(),
                (bare[:, 1] > 0).sum(),
                (safe[safe[:, 0] == 0, 1] > 0).sum(),
                (safe[safe[:, 0] > 0, 1] > 0).sum(),
                f"{arrived} of {possible}",
            )
        )
    titles = ("environment", "hostile episodes", "start in contact", "new contact, bare")
    print_table(
        (*titles, "filtered, clean start", "filtered, thrown by the start", "go-to-goal arrives"),
        rows,
    )
