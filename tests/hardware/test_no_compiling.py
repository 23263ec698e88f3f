"""No process may load or compile a kernel while the drones are in the air."""

import os
import subprocess
import sys

import pytest

from tests.helpers import MAPS

FLIGHT = """
from mrope_env import hardware
from mrope_env.agents import AggregativeTracker, RandomPolicy
from mrope_env.experiments.flight import fly_mission
from mrope_env.filters import SafetyFilterWrapper
from mrope_env.hardware.backend import RealSwarm
from mrope_env.swarm.world import NodeSwarm

Nodes = lambda env: NodeSwarm(env, "auto")
take_off = RealSwarm.reset
RealSwarm.reset = lambda *arguments: (print("take-off"), take_off(*arguments))
settings = dict(n_drones=2, max_cycles=10, action="velocity", max_acceleration=1.0, dimensions={})
settings["polygons"] = [[[-4.0, 1.7], [-3.0, 1.7]]]
env = {}(hardware.parallel_env({}, emulate=True, **settings))
assert fly_mission(env, {}(env), seed=0).steps == 10
env.close()
"""
ARENA = "hardware.PAPER_ARENA"
ON_A_MAP = f"preset='navigate', map={str(MAPS / 'gazebo_boxes.sdf')!r}"
LONG = pytest.mark.long


@pytest.mark.realtime
@pytest.mark.parametrize(
    ("axes", "front", "site", "policy"),
    [
        pytest.param(2, "SafetyFilterWrapper", ARENA, "AggregativeTracker", marks=LONG),
        (2, "Nodes", ARENA, "RandomPolicy"),
        (3, "SafetyFilterWrapper", ARENA, "AggregativeTracker"),
        pytest.param(3, "Nodes", ARENA, "RandomPolicy", marks=LONG),
        (3, "SafetyFilterWrapper", ON_A_MAP, "AggregativeTracker"),
        pytest.param(2, "Nodes", ON_A_MAP, "RandomPolicy", marks=LONG),
        pytest.param(3, "Nodes", ON_A_MAP, "RandomPolicy", marks=LONG),
    ],
    ids=lambda value: {ARENA: "arena", ON_A_MAP: "map"}.get(value),
)
def test_every_kernel_is_ready_before_take_off(axes, front, site, policy):
    result = subprocess.run(
        [sys.executable, "-c", FLIGHT.format(axes, front, site, policy)],
        env=os.environ | {"NUMBA_DEBUG_CACHE": "1", "PYTHONUNBUFFERED": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=400,
    )
    assert result.returncode == 0, result.stdout[-2000:]
    on_the_ground, in_the_air = result.stdout.split("take-off\n")
    assert "[cache]" in on_the_ground and "[cache]" not in in_the_air, in_the_air
