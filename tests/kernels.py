"""``python -m tests.kernels environments`` or ``space`` fills half of the compile cache."""

import sys

import numpy as np

import mrope_env
from mrope_env.agents import AggregativeTracker
from mrope_env.filters import GuardedReference, SafetyFilter, SafetyFilterWrapper, Shield
from mrope_env.filters.stateless import StatelessGuard
from tests.helpers import LAB, episode, make


def environments():
    for mode, settings in (("certified", {"target_knowledge": "estimated"}), ("paper", LAB)):
        env = SafetyFilterWrapper(make(None, max_cycles=1, **settings), mode, "fast", "consensus")
        list(episode(env, AggregativeTracker(env), seed=0))
    more = {"max_cycles": 1, "lidar_rays": 1, "action": "velocity", "position_noise": 0.001}
    for preset in ("evasive", "crowd", "navigate", "lab"):
        env = make(None, preset=preset, reward={"collision": 1}, **more)
        list(episode(env, AggregativeTracker(env), seed=0))
    batch = mrope_env.vector_env(2, "avoid", workers=2, max_cycles=1)
    batch.reset(seed=0)
    batch.step(batch.action_space.sample())
    arrays(2)
    safety, p = SafetyFilter(), np.eye(2)
    safety.reset(p, 0 * p)
    safety.step(p, 0 * p, p, [0, 0])
    rotors()


def space():
    arrays(3)
    more = {"dimensions": 3, "max_cycles": 1, "lidar_rays": 1, "position_noise": 0.001}
    for preset, physics in (
        ("room", "crazyflie"),
        ("crowd", "point_mass"),
        ("evasive", "point_mass"),
    ):
        env = make("auto", preset=preset, physics=physics, **more)
        list(episode(env, AggregativeTracker(env), seed=0))


def rotors():
    env = make("guard", preset="navigate", action="motors", max_cycles=1, rate_noise=0.01)
    list(episode(env, AggregativeTracker(env), seed=0))
    shield, p = Shield("2.1+", mode="guard"), np.eye(3)
    shield.reset(p, 0 * p, [[0, 0, 0, 1]] * 3, 0 * p)
    shield.step(p, 0 * p, [[0, 0, 0, 1]] * 3, 0 * p, np.zeros((3, 4)))
    for axes in (2, 3):
        StatelessGuard(SafetyFilter())(*[np.eye(axes)] * 3)


def arrays(axes):
    p = np.zeros((2, axes))
    for safety in (
        SafetyFilter(mode="avoid", give_way=axes == 2),
        GuardedReference(mode="avoid", delay=0.1),
    ):
        safety.reset(p, p, recover=True)
        for stale in (False, True, True):
            safety.step(p, p, p, movers=[[9, 9, 0, 0, 0]], stale=[stale] * 2)


if __name__ == "__main__":
    {"environments": environments, "space": space}[sys.argv[1]]()
