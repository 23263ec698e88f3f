"""One contract for the point mass, PyBullet and the emulated hardware."""

from contextlib import closing
from functools import partial

import numpy as np
import pytest
from gymnasium.error import ResetNeeded

import mrope_env
from mrope_env.agents import AggregativeTracker
from mrope_env.filters import SafetyFilterWrapper
from tests.helpers import episode, hold

ENDING = {"is_success": bool, "episode_cost": float}
INFO_TYPES = {
    "cost": float,
    "tracking_error": float,
    "target_distance": float,
    "invalid_action": bool,
    "applied_action": np.ndarray,
    "intervention": float,
    "filter_status": str,
}


@pytest.mark.parametrize(
    "build",
    [
        pytest.param(mrope_env.parallel_env, id="point_mass"),
        pytest.param(partial(mrope_env.parallel_env, physics="pybullet"), id="pybullet"),
        pytest.param(partial(mrope_env.parallel_env, physics="crazyflie"), id="crazyflie"),
        pytest.param(
            partial(mrope_env.hardware.parallel_env, emulate=True, clock="simulated"),
            id="hardware",
        ),
    ],
)
def test_contract(build):
    with closing(SafetyFilterWrapper(build(n_drones=3, max_cycles=25))) as env:
        policy = AggregativeTracker(env)
        assert env.possible_agents == ["drone_0", "drone_1", "drone_2"]
        for seed in (0, None):
            states = []
            for observations, rewards, terminated, truncated, infos in episode(env, policy, seed):
                states.append(env.unwrapped.snapshot())
                last = len(states) == 25
                for index, agent in enumerate(env.possible_agents):
                    seen, state = observations[agent], states[-1]
                    assert seen in env.observation_space(agent)
                    np.testing.assert_allclose(
                        seen[2:4], state.target - state.positions[index], atol=1e-6
                    )
                    assert type(rewards[agent]) is float
                    assert (terminated[agent], truncated[agent]) == (False, last)
                    types = {key: type(value) for key, value in infos[agent].items()}
                    assert types == INFO_TYPES | (ENDING if last else {})
                    assert infos[agent]["applied_action"] in env.action_space(agent)
            assert infos["drone_0"]["is_success"]
            assert np.linalg.norm(states[-1].target - states[0].target) == pytest.approx(
                0.5, abs=0.15
            )
            np.testing.assert_allclose(states[-1].altitudes, 1.0, atol=0.1)
            assert states[-1].deviations.max() < 0.05
            np.testing.assert_allclose(
                states[-1].positions, states[-1].reference_positions, atol=0.1
            )
            with pytest.raises(ResetNeeded):
                env.step(hold(env))


@pytest.mark.parametrize("task", ["evasive", "crowd", "navigate"])
def test_the_tasks_fly_on_the_emulated_hardware(task):
    settings = {"n_drones": 2, "max_cycles": 20, "tree_density": 0.1, "action": "velocity"}
    lab = mrope_env.hardware.parallel_env(emulate=True, clock="simulated", preset=task, **settings)
    with closing(SafetyFilterWrapper(lab)) as env:
        states = [lab.snapshot() for _ in episode(env, AggregativeTracker(env), seed=0)]
        assert len(states) == 20 and lab.emulator.truth()["collisions"] == 0
        assert np.linalg.norm(states[-1].positions - states[0].positions, axis=1).min() > 0.15
        with pytest.raises(mrope_env.InputError, match="keeps its layout"):
            env.tree_density = 0.2
