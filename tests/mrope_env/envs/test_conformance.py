"""The ecosystem's own checkers."""

import gymnasium
import pettingzoo
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo import test as zoo

import mrope_env
from tests.helpers import ALL_TASKS, PHYSICS, make


@pytest.mark.parametrize("physics", PHYSICS)
@pytest.mark.parametrize("mode", [None, "certified"])
def test_pettingzoo(physics, mode):
    zoo.parallel_api_test(make(mode, physics=physics), num_cycles=40)
    zoo.parallel_seed_test(lambda: make(mode, physics=physics), num_cycles=20)
    zoo.api_test(mrope_env.env(mode=mode, physics=physics), num_cycles=30)


def test_pettingzoo_extras():
    zoo.max_cycles_test(mrope_env)
    zoo.state_test(mrope_env.env(), mrope_env.parallel_env())
    zoo.render_test(mrope_env.env)
    zoo.seed_test(mrope_env.env, num_cycles=20)


def test_registries():
    assert pettingzoo.make("parallel", "mrope/Swarm-v0", max_cycles=7).max_cycles == 7
    assert len(pettingzoo.make("aec", "mrope/Swarm", n_drones=3).possible_agents) == 3
    single, many = gymnasium.make("mrope/Swarm-v0"), gymnasium.make_vec("mrope/Swarm-v0", 3)
    assert type(many).__name__ == "SwarmVectorEnv"
    assert many.single_observation_space == single.observation_space
    assert many.single_action_space == single.action_space


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("physics", PHYSICS)
@pytest.mark.parametrize("mode", [None, "certified"])
def test_gymnasium_and_stable_baselines3_without_a_warning(physics, mode):
    from stable_baselines3.common import env_checker

    env = gymnasium.make("mrope/Swarm-v0", mode=mode, physics=physics)
    check_env(env.unwrapped)
    env_checker.check_env(env)


@pytest.mark.filterwarnings("error", "ignore::UserWarning:pettingzoo")
@pytest.mark.parametrize(
    "settings",
    [
        *({"preset": task} for task in ALL_TASKS),
        *({"preset": "room", "physics": physics} for physics in ("crazyflie", "pybullet")),
    ],
    ids=str,
)
def test_every_task_in_three_dimensions(settings):
    settings = settings | {"dimensions": 3, "max_cycles": 8}
    zoo.parallel_api_test(make("auto", **settings), num_cycles=12)
    zoo.parallel_seed_test(lambda: make("auto", **settings), num_cycles=5)
    zoo.api_test(mrope_env.env(mode="auto", **settings), num_cycles=10)
    team = gymnasium.make(f"mrope/{settings.pop('preset').title()}-v0", **settings)
    check_env(team.unwrapped, skip_render_check=True)
    assert team.action_space.shape[1:] == (3,)
