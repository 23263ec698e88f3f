"""The filter on simulators that others wrote. benchmarks/outside.py flies far more."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from mpe2 import simple_spread_v4, simple_tag_v4
from pettingzoo import ParallelEnv
from pettingzoo.test import parallel_api_test

from benchmarks import outside, trips
from benchmarks.plants import Plant
from benchmarks.referee import room_between, room_to_obstacles
from examples.mpe2_spread import ADAPTER, state, to_action
from mrope_env import InputError
from mrope_env.filters import Adapter, FilterSettings, SafetyFilterWrapper, check_adapter
from tests.helpers import brief_and_long


def spread(**options):
    return simple_spread_v4.parallel_env(**({"continuous_actions": True} | options))


@brief_and_long("count", 3, 12)
@pytest.mark.parametrize("fly", [outside.mpe2, outside.vmas])
def test_hostile_policies_collide_without_the_filter_and_not_with_it(fly, count):
    bare, safe = (
        np.array([episode.contacts() for episode in fly(outside.ram_nearest, filtered, count)])
        for filtered in (False, True)
    )
    clean = safe[:, 0] == 0
    assert clean.sum() > count / 2
    assert bare[:, 1].all()
    assert not safe[clean, 1].any()


@pytest.mark.parametrize(
    ("fly", "count"), [(outside.mpe2, 8), (outside.vmas, 8), (outside.aviary, 1)]
)
def test_go_to_goal_still_arrives(fly, count):
    arrived, possible = np.sum([e.arrivals() for e in fly(outside.to_goals, True, count)], axis=0)
    assert arrived == possible > 2


def test_a_wrapped_env_conforms_reports_and_copies():
    env = SafetyFilterWrapper(spread(), adapter=ADAPTER)
    assert env.mode == "avoid"
    with pytest.raises(ResetNeeded):
        env.step({})
    parallel_api_test(env, num_cycles=30)
    for each in (env, copy.deepcopy(env)):
        each.reset(seed=0)
        actions = dict.fromkeys(each.agents, np.full(5, np.nan, dtype=np.float32))
        with pytest.raises(InputError, match="No action for agent_1"):
            each.step({"agent_0": actions["agent_0"]})
        info = each.step(actions)[4]["agent_0"]
        assert info["filter_status"] == "invalid_action"
        assert info["applied_action"] in each.action_space("agent_0")


def test_an_adapter_reads_radii_and_obstacles():
    def body(env, agent):
        return env.unwrapped.world.agents[env.possible_agents.index(agent)]

    def convert(acceleration, velocity, action):
        return to_action(acceleration * 5 / 3.5, velocity * 5 / 3.5)  # the gains are 3 and 4

    adapter = Adapter(
        state=state,
        to_acceleration=ADAPTER.to_acceleration,
        to_action=convert,
        radius=lambda env, agent: body(env, agent).size,
        trees=lambda env: [[*m.state.p_pos, m.size] for m in env.unwrapped.world.landmarks],
        settings=FilterSettings(max_speed=0.4, max_acceleration=0.8, tracking_margin=0.1),
        delay=0.05,
    )
    env = SafetyFilterWrapper(
        simple_tag_v4.parallel_env(continuous_actions=True, max_cycles=80), "guard", adapter=adapter
    )
    env.reset(seed=1)
    trees, radii, path = np.array(adapter.trees(env)), [body(env, a).size for a in env.agents], []
    while env.agents:
        p, v = np.array([state(env, agent) for agent in env.agents]).swapaxes(0, 1)
        path.append(p)
        env.step({a: to_action(5 * (trees[0, :2] - p[k]), v[k]) for k, a in enumerate(env.agents)})
    path = np.stack(path[20:], axis=1)
    assert room_between(path, np.array(radii)) > 0.05
    assert 0.02 < room_to_obstacles(path, np.array(radii), trees) < 0.2


class Relay(ParallelEnv):
    """Lagging bodies in 3D. The first leaves after 3 s, and the last joins after 1 s."""

    possible_agents = ("a", "b", "c")

    def action_space(self, agent):
        return spaces.Box(-5, 5, (3,), np.float64)

    def reset(self, seed=None, options=None):
        self.plant, self.steps = Plant(np.array([[-2, 0, 1], [2, 0, 1], [0, 3, 1.0]]), 0.1, 1), 0
        self.agents = ["a", "b"]
        return {}, {}

    def step(self, actions):
        self.trace = self.plant.step(np.array([actions.get(a, [0, 0, 0]) for a in "abc"]))
        self.steps += 1
        self.agents = ["a"] * (self.steps < 30) + ["b"] + ["c"] * (self.steps >= 10)
        return {}, {}, {}, {}, {}


RELAY = Adapter(
    state=lambda env, a: (env.plant.p["abc".index(a)], env.plant.v["abc".index(a)]),
    to_acceleration=lambda action, velocity: action,
    to_action=lambda acceleration, velocity, action: acceleration,
    polygons=lambda env: [trips.rectangle(-9, 9, -1, -0.5)],
    settings=FilterSettings(floor=0, arena=(20, 20)),
    delay=0.2,
)


def test_agents_may_join_and_leave():
    env, rooms = SafetyFilterWrapper(Relay(), adapter=RELAY), []
    env.reset()
    for _ in range(100):
        seats, plant = ["abc".index(agent) for agent in env.agents], env.unwrapped.plant
        wishes = (-3 * (plant.p + np.array([0, 0.3, 0])) - plant.v).clip(-1.5, 1.5)
        infos = env.step({"abc"[k]: wishes[k] for k in seats})[4]
        assert {agent: info["filter_status"] for agent, info in infos.items()} == {
            "abc"[k]: "ok" for k in seats
        }
        trace = env.unwrapped.trace[seats]
        rooms.append((room_between(trace, 0.1), (trace[..., 1:] - (-0.4, 0.1)).min()))
    assert 0 < np.min(rooms, axis=0).min() <= np.min(rooms, axis=0).max() < 0.4


def converting(scale=(1, 1), drag=1.0, order=(0, 1)):
    """Conversions that undo each other, but are wrong about the environment."""
    order = list(order)
    return {
        "to_action": lambda a, v, _: to_action((a * scale)[order], drag * v),
        "to_acceleration": lambda u, v: ADAPTER.to_acceleration(u, drag * v)[order] / scale,
    }


def limited(**changes):
    return {"settings": ADAPTER.settings.model_copy(update=changes)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"state": lambda env, agent: state(env, agent)[0]}, "a position and a velocity"),
        ({"state": lambda env, agent: (state(env, agent)[0], [0, 0])}, "leaves the velocities"),
        ({"to_acceleration": lambda action, v: action}, "must return 2 numbers"),
        ({"to_acceleration": lambda action, v: 0 * v}, "does not undo"),
        ({"to_action": lambda a, v, _: to_action(a, v).astype(float)}, "shape and dtype"),
        (limited(max_speed=2.0), "Lower max_acceleration or max_speed"),
        (limited(dt=0.05), "dt = 0.05"),
        (converting(scale=(1, -1)) | limited(max_speed=0.5), r"\+y moves the agents along -y"),
        (converting(order=(1, 0)), r"\+x moves the agents along \+y"),
        (converting(scale=(0.5, 0.5)), "0.50 times its effect"),
        (converting(drag=0.0), "Make up for drag"),
        ({"delay": 0.3}, "Set delay=0.05"),
        ({"trees": lambda env: [[0, 0]]}, "x, y, radius"),
        ({"movers": lambda env: [[0, 0, 1]]}, "vx, vy"),
    ],
)
def test_the_checker_names_what_is_wrong(change, message):
    with pytest.raises(InputError, match=message):
        check_adapter(spread(max_cycles=60), replace(ADAPTER, **change))


def test_the_checker_passes_a_good_adapter_and_refuses_what_cannot_be_filtered():
    check_adapter(spread(), ADAPTER)
    with pytest.raises(InputError, match="step limit"):
        check_adapter(spread(max_cycles=5), ADAPTER)
    with pytest.raises(InputError, match="continuous"):
        check_adapter(spread(continuous_actions=False), ADAPTER)
    with pytest.raises(InputError, match="needs adapter="):
        SafetyFilterWrapper(spread())
    with pytest.raises(InputError, match="target_path"):
        SafetyFilterWrapper(spread(), "certified", adapter=ADAPTER)
