"""The oldest Gymnasium and PettingZoo that we admit. ``make test`` puts them in a folder apart."""

import importlib.metadata
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from tests.helpers import ROOT, python

FLOORS = Path(sys.prefix) / "floors"
OURS = {
    wanted.name: wanted.specifier
    for wanted in map(
        Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    )
}
SCRIPT = f"""
import sys
sys.path.insert(0, {str(FLOORS)!r})
import copy, gymnasium, pettingzoo, mrope_env
from gymnasium.utils.env_checker import check_env
from pettingzoo import test as zoo
from mrope_env.agents import AggregativeTracker
from mrope_env.experiments.flight import fly_mission
from tests.helpers import TASKS, make

for task in TASKS:
    zoo.parallel_api_test(make("auto", preset=task), num_cycles=10)
    zoo.api_test(mrope_env.env(mode="auto", preset=task), num_cycles=10)
    check_env(gymnasium.make(f"mrope/{{task.title()}}-v0").unwrapped, skip_render_check=True)
batch = gymnasium.make_vec("mrope/Swarm-v0", 2, max_episode_steps=1)
batch.reset(seed=0)
assert copy.deepcopy(batch).step(batch.action_space.sample())[3].all()
env = make()
assert fly_mission(env, AggregativeTracker(env), seed=0).success
print(">=" + gymnasium.__version__, ">=" + pettingzoo.__version__)
"""


def test_rllib_and_agilerl_admit_our_floors():
    pins = map(Requirement, importlib.metadata.requires("ray"))
    (rllib,) = (p for p in pins if p.name == "gymnasium" and p.marker.evaluate({"extra": "rllib"}))
    assert all(pin.version in OURS["gymnasium"] for pin in rllib.specifier)
    assert "1.26.1" in OURS["pettingzoo"]  # AgileRL 2.58 asks for pettingzoo<1.27


@pytest.mark.skipif(not FLOORS.exists(), reason="make test installs them")
def test_the_floors_pass_the_conformance_tests_and_fly_a_mission():
    result = python("-c", SCRIPT, cwd=ROOT)
    assert result.returncode == 0, result.stderr
    assert result.stdout.split()[-2:] == [str(OURS["gymnasium"]), str(OURS["pettingzoo"])]
