"""get_state, set_state, and copies that are made in mid-episode."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest
from numpy.lib.recfunctions import require_fields

import mrope_env
from mrope_env import InputError
from mrope_env.agents import AggregativeTracker
from mrope_env.agents.sb3 import SharedPolicyVecEnv
from mrope_env.envs.parallel import SwarmEnv
from mrope_env.filters import SafetyFilterWrapper
from mrope_env.physics.backend import Backend
from mrope_env.simulation.simulation import Simulation
from tests.helpers import FIXTURES, LAB, hold, make, same

NOISY = {"disturbance": 0.1, "position_noise": 0.002, "velocity_noise": 0.01, "max_cycles": 70}
CASES = {
    "winding": ("certified", "shared", {"preset": "winding"}),
    "evasive": ("avoid", "shared", {"preset": "evasive", "physics": "crazyflie"}),
    "crowd": ("certified", "shared", {"preset": "crowd", "lidar_rays": 8, "n_walkers": 30}),
    "navigate": ("avoid", "shared", {"preset": "navigate", "tree_density": 1.2}),
    "giving way": ("avoid", "shared", {"preset": "navigate", "give_way": True, "n_drones": 16}),
    "tracks": ("avoid", "shared", {"preset": "crowd", "n_walkers": 30, "mover_noise": 0.2}),
    "room": ("avoid", "shared", {"preset": "room", "physics": "crazyflie"}),
    "crowd in 3D": ("certified", "shared", {"preset": "crowd", "dimensions": 3}),
    "lab": ("certified", "consensus", LAB | {"target_knowledge": "estimated", "n_drones": 3}),
}


def fly(env, policy, steps):
    return [env.step(policy()) if env.agents else env.reset() for _ in range(steps)]


@pytest.mark.parametrize("name", CASES)
def test_an_episode_and_the_next_go_on_bit_for_bit(name):
    mode, compression, settings = CASES[name]

    def build():
        env = SafetyFilterWrapper(make(None, **settings, **NOISY), mode, "fast", compression)
        return env, AggregativeTracker(env)

    env, tracker = build()
    env.reset(seed=3)
    observations, *_, infos = fly(env, tracker, 40)[-1]
    state, plan = pickle.loads(pickle.dumps((env.get_state(), tracker.get_state())))
    twins = copy.deepcopy((env, tracker))
    expected = fly(env, tracker, 45)
    assert same(fly(*twins, 45), expected)
    for other, policy in ((env, tracker), build()):  # one that has flown on, and a new one
        assert same(other.set_state(state), (observations, infos))
        policy.set_state(plan)
        assert same(fly(other, policy, 45), expected)


@pytest.mark.parametrize("form", ["team", "batch", "same_step", "slots"])
def test_every_form_and_its_copies_go_on(form):
    settings = {"preset": "crowd", **NOISY, "max_cycles": 9, "reward_fn": lambda s: -s.rewards}

    def build(workers):
        if form == "team":
            return gymnasium.make("mrope/Swarm-v0", **settings).unwrapped
        if form == "slots":
            return SharedPolicyVecEnv(3, workers=workers, **settings)
        restart = "same_step" if form == "same_step" else "next_step"
        return mrope_env.vector_env(3, workers=workers, autoreset_mode=restart, **settings)

    def go(env, count):
        shape = (15, 2) if form == "slots" else env.action_space.shape
        for actions in np.random.default_rng(0).uniform(-1, 1, (count, *shape)):
            yield (result := env.step(actions))
            if form == "team" and result[3]:
                yield env.reset()

    env, fresh = build(2), build(1)
    env.reset()
    list(go(env, 5 if form == "team" else 9))
    fresh.set_state(env.get_state())
    copies = fresh, copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    expected = list(go(env, 14))
    assert all(same(list(go(other, 14)), expected) for other in copies)


def test_the_turn_based_form_goes_on_between_two_turns():
    def go(env):
        found = []
        for agent in env.agent_iter(40):
            found.append((agent, *env.last()))
            env.step(None if found[-1][4] else np.float32([0.5, int(agent[-1]) / 5]))
        return found

    env, other = (mrope_env.env(mode="guard", max_cycles=12) for _ in range(2))
    env.reset(seed=0)
    go(env), env.step(np.ones(2)), env.step(np.ones(2))
    other.set_state(env.get_state())
    copied, expected = copy.deepcopy(env), go(env)
    assert same(go(other), expected) and same(go(copied), expected) and not env.agents


def test_one_state_fills_a_batch_for_planning():
    env, batch = make("avoid", preset="evasive"), mrope_env.vector_env(4, preset="evasive")
    env.reset(seed=0)
    [env.step(hold(env, (0.3, 0))) for _ in range(5)]
    batch.set_state(env.get_state())
    plans = np.random.default_rng(0).uniform(-1, 1, (6, 4, 5, 2))
    for actions in plans:
        foreseen, seen = (
            batch.step(actions)[0],
            env.step(dict(zip(env.agents, actions[2], strict=True)))[0],
        )
    assert same(foreseen[2], np.stack(list(seen.values()))) and not same(foreseen[1], foreseen[2])


def test_a_state_that_does_not_fit_is_refused_and_nothing_changes():
    env = make("guard")
    env.reset(seed=0)
    state = env.get_state()
    for other, cause in (
        (make("guard", n_drones=4), "n_drones = 5"),
        (make("avoid"), "mode = 'guard'"),
        (make("guard", dt=0.05), "dt = 0.1"),
        (make("guard", physics="pybullet"), "physics='point_mass' or 'crazyflie'"),
    ):
        other.reset(seed=1)
        before = other.unwrapped.snapshot().positions
        with pytest.raises(InputError, match=cause):
            other.set_state(state)
        assert same(other.unwrapped.snapshot().positions, before)
    with pytest.raises(InputError, match="point_mass"):
        other.get_state()
    for wrong, cause in ((None, "what get_state returned"), (state | {"version": 9}, "Upgrade")):
        with pytest.raises(InputError, match=cause):
            env.set_state(wrong)


def test_a_stored_state_of_version_1_goes_on():
    state, expected = pickle.loads((FIXTURES / "v2" / "state.pickle").read_bytes())
    env = make("avoid", preset="evasive", n_walkers=2, n_drones=3, tree_density=0.1)
    env.set_state(state)
    np.testing.assert_allclose(env.step(hold(env))[0]["drone_0"], expected, atol=1e-5)


@pytest.mark.parametrize("case", range(6))
def test_a_detour_in_a_state_of_version_1_goes_on_round_the_same_side(case):
    """The fixture has the way that release 717dcd9 flew on from each state, out of a pocket."""
    settings, state, way = pickle.loads((FIXTURES / "v3" / "detours.pickle").read_bytes())[case]
    env, flown = make("avoid", **settings), []
    env.set_state(state)
    assert env.get_state()["filter"]["detours"]["phase"].all()
    for _ in way:
        env.step(hold(env, (1, 0)))
        flown.append(env.unwrapped.snapshot().positions[0])
    np.testing.assert_allclose(flown, way, atol=0.1)


def test_a_stored_state_of_version_2_goes_on_with_its_detours_and_tracks():
    state, expected = pickle.loads((FIXTURES / "v4" / "state.pickle").read_bytes())
    env = SafetyFilterWrapper(mrope_env.parallel_env(FIXTURES / "v4" / "scenario.toml"))
    env.set_state(state)
    stored, opened = state["filter"], env.get_state()["filter"]
    assert stored["detours"]["phase"].any() and stored["tracks"].any()
    assert not opened["detours"]["troubled"].any()  # which this state lacks
    assert same(require_fields(opened["detours"][0], stored["detours"].dtype), stored["detours"])
    assert same(opened["_evasion"]["tracks"][0], stored["tracks"])
    np.testing.assert_allclose(env.step(hold(env, (1, 0)))[0]["drone_0"], expected, atol=1e-5)


def test_a_state_goes_on_whatever_forests_either_environment_has_held():
    def build():
        vary = lambda rng: {"n_trees": int(rng.choice([16, 25, 400]))}  # noqa: E731
        return make(scenario_fn=vary, max_cycles=30)

    first = build()
    for seed in range(8):
        first.reset(seed=seed)
        second = build()
        second.set_state(first.get_state())
        assert same(
            *([env.step(hold(env, (1, 0.2))) for _ in range(30)] for env in (first, second))
        )


def test_a_state_carries_the_settings_that_were_changed():
    env, other = (mrope_env.vector_env(2, "guard", max_cycles=9) for _ in range(2))
    env.reset(seed=0)
    env.configure(max_cycles=3, reward={"sight": 5.0}, scenario_fn=lambda rng: {"n_trees": 3})
    other.set_state(pickle.loads(pickle.dumps(env.get_state())))
    assert same(*([e.step(np.ones((2, 5, 2))) for _ in range(9)] for e in (env, other)))
    assert len(other.snapshot(1).trees) == 3 and other.max_cycles == 3


class Trailing(Backend):
    """Bodies that fall further behind at each step, by a count that no method lists."""

    def reset(self, world, mission):
        super().reset(world, mission)
        self.count = 0

    def step(self, inputs):
        bodies, self.count = self.bodies, self.count + 1
        bodies.trace[:, :, 0] = bodies.positions
        self.advance_reference(inputs)
        bodies.velocities[:] = bodies.reference_velocities
        bodies.positions[:] = bodies.reference_positions - 0.004 * self.count * bodies.velocities
        bodies.trace[:, :, 1] = bodies.positions


class Gentle:
    def plan(self, team, corridor):
        team.inputs[:] *= 0.5


@pytest.mark.parametrize("steps", [0, 3])
def test_copies_and_states_keep_a_users_back_end_and_planner(steps):
    def build():
        config = mrope_env.Config()
        simulation = Simulation(config, backend=Trailing(config, 1, n_samples=1))
        env = SafetyFilterWrapper(SwarmEnv(config, simulation), "guard")
        env.unwrapped.safety.planner = Gentle()
        return env

    env, restored = build(), build()
    env.reset(seed=0)
    [env.step(hold(env, (1, 0))) for _ in range(steps)]
    restored.set_state(env.get_state())
    others = restored, copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    expected = [env.step(hold(env, (1, 0))) for _ in range(4)]
    for other in others:
        assert same([other.step(hold(other, (1, 0))) for _ in range(4)], expected)
    last = env.unwrapped.snapshot()
    assert np.abs(last.positions - last.reference_positions).max() > 0.004


def test_a_stored_state_of_version_3_goes_on():
    state, expected = pickle.loads((FIXTURES / "v5" / "state.pickle").read_bytes())
    env = make("avoid", preset="evasive", n_walkers=2, n_drones=3, tree_density=0.1, **NOISY)
    env.set_state(state)
    assert state["version"] == 3 and env.max_cycles == 9
    flown = [(env.step(hold(env, (1, 0))) if env.agents else env.reset())[0] for _ in expected]
    np.testing.assert_allclose([seen["drone_0"] for seen in flown], expected, atol=1e-5)


def test_a_stored_state_of_version_4_goes_on_in_three_dimensions_only():
    state, expected = pickle.loads((FIXTURES / "v6" / "state.pickle").read_bytes())
    env = SafetyFilterWrapper(mrope_env.parallel_env(FIXTURES / "v6" / "scenario.toml"))
    env.set_state(state)
    assert state["version"] == 4
    np.testing.assert_allclose(env.step(hold(env, (1, 0, 1)))[0]["drone_0"], expected, atol=1e-5)
    with pytest.raises(InputError, match="was saved with"):
        make("avoid", objective="navigate", n_drones=2).set_state(state)
