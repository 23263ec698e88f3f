"""The batched environments."""

import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.error import ClosedEnvironmentError, ResetNeeded
from gymnasium.vector import AutoresetMode

import mrope_env
from mrope_env import InputError
from tests.helpers import LAB, make, same

VARIED = {"disturbance": 0.3, "position_noise": 0.002, "randomize": {"target_speed": (0.2, 0.9)}}


@pytest.mark.parametrize(
    ("mode", "physics"),
    [
        ("certified", "point_mass"),
        ("paper", "point_mass"),
        (None, "point_mass"),
        ("guard", "pybullet"),
    ],
)
def test_world_k_is_the_pettingzoo_env_with_seed_plus_k(mode, physics):
    settings = {"physics": physics, "max_cycles": 18, **VARIED}
    batch = mrope_env.vector_env(3, mode, workers=2, **settings)
    singles = [make(mode, **settings) for _ in range(3)]
    observations, _ = batch.reset(seed=10)
    for k, env in enumerate(singles):
        assert (np.stack(list(env.reset(seed=10 + k)[0].values())) == observations[k]).all()
    batch.action_space.seed(0)
    for _ in range(45):
        actions = batch.action_space.sample()
        observations, rewards, terminated, truncated, infos = batch.step(actions)
        assert observations in batch.observation_space
        for k, env in enumerate(singles):
            if env.agents:
                seen, paid, ended, cut, told = env.step(
                    dict(zip(env.agents, actions[k], strict=True))
                )
                assert (ended["drone_0"], cut["drone_0"]) == (terminated[k], truncated[k])
                assert list(paid.values()) == infos["drone_rewards"][k].tolist()
                assert rewards[k] == pytest.approx(np.mean(list(paid.values())))
            else:
                seen, told = env.reset()
                assert (rewards[k], terminated[k], truncated[k]) == (0.0, False, False)
            assert (np.stack(list(seen.values())) == observations[k]).all()
            assert told["drone_0"]["tracking_error"] == infos["tracking_error"][k]
            if mode is not None:
                assert told["drone_4"]["filter_status"] == infos["filter_status"][k, 4]
    assert (batch.snapshot(2).trees == singles[2].unwrapped.snapshot().trees).all()
    batch.close()


@pytest.mark.parametrize("autoreset", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_autoreset_matches_gymnasiums_own(autoreset):
    settings = {"mode": None, "max_cycles": 20}
    ours = gymnasium.make_vec("mrope/Swarm-v0", 4, autoreset_mode=autoreset, **settings)
    theirs = gymnasium.make_vec(
        "mrope/Swarm-v0", 4, "sync", {"autoreset_mode": autoreset}, **settings
    )
    assert ours.metadata["autoreset_mode"] is autoreset
    assert (ours.reset(seed=0)[0] == theirs.reset(seed=0)[0]).all()
    ours.action_space.seed(0)
    endings = np.zeros(2)
    for _ in range(60):
        actions = ours.action_space.sample()
        (*got, infos), (*expected, expected_infos) = ours.step(actions), theirs.step(actions)
        assert all((a == b).all() for a, b in zip(got, expected, strict=True))
        assert set(infos) == set(expected_infos)
        assert (infos["cost"] == expected_infos["cost"]).all()
        for k in np.flatnonzero(infos.get("_final_obs", [])):
            assert (infos["final_obs"][k] == expected_infos["final_obs"][k]).all()
            for key in ("is_success", "cost"):
                assert infos["final_info"][key][k] == expected_infos["final_info"][key][k]
        endings += got[2].sum(), got[3].sum()
    assert endings.all()


def test_manual_resets():
    env = mrope_env.vector_env(3, "guard", autoreset_mode="disabled", max_cycles=2)
    zeros = np.zeros((3, 5, 2))
    with pytest.raises(ResetNeeded):
        env.step(zeros)
    env.reset(seed=0)
    before = env.step(zeros)[0]
    after, _ = env.reset(options={"reset_mask": np.array([False, True, False])})
    assert (before == after).all(axis=(1, 2)).tolist() == [True, False, True]
    assert env.step(zeros)[3].tolist() == [True, False, True]
    with pytest.raises(ResetNeeded, match="reset_mask"):
        env.step(zeros)


def test_mistakes_are_clear_and_a_worker_passes_them_on():
    with pytest.raises(InputError, match="num_envs"):
        mrope_env.vector_env(0)
    with pytest.raises(InputError, match="No room"):
        mrope_env.vector_env(2, workers=2, arena=(1, 1), target_path=[[0, 0], [0.1, 0]]).reset()
    env = pickle.loads(pickle.dumps(mrope_env.vector_env(2, workers=2)))
    env.reset(seed=0)
    with pytest.raises(InputError, match=r"\(2, 5, 2\)"):
        env.step(np.zeros((5, 2)))
    statuses = env.step(np.full((2, 5, 2), np.nan))[4]["filter_status"]
    assert set(statuses.ravel()) == {"invalid_action"}
    env.close()
    with pytest.raises(ClosedEnvironmentError):
        env.reset()


def test_a_dead_pybullet_worker_is_an_error_not_a_hang():
    env = mrope_env.vector_env(2, physics="pybullet", workers=2)
    env.simulation._children[1].process.kill()
    with pytest.raises(RuntimeError, match="worker died"):
        env.reset(seed=0)
    env.close()


@pytest.mark.parametrize(
    ("mode", "settings"),
    [
        ("guard", {"disturbance": 0.3, "autoreset_mode": "same_step", "lidar_rays": 3}),
        ("avoid", {"scenario_fn": lambda rng: {"n_trees": int(rng.integers(40))}}),
        ("certified", {"reward_fn": lambda state: state.rewards + state.time[:, None]}),
        ("guard", {"action": "velocity", "randomize": {"target_speed": (0.5, 1.0)}}),
    ],
)
def test_threads_change_nothing(mode, settings):
    def results(workers):
        env = mrope_env.vector_env(67, mode, workers=workers, max_cycles=9, **settings)
        actions = np.random.default_rng(0).uniform(-1.2, 1.2, (25, 67, 5, 2)).cumsum(axis=0) / 2
        actions[3, :9] = np.nan
        return [env.reset(seed=0), *map(env.step, actions)]

    assert same(results(1), results(3))


def test_a_batch_sees_the_collisions_that_single_environments_do():
    settings = {"n_drones": 3, "arena": (6, 4), "n_trees": 4, "polygons": LAB["polygons"][2:]}
    batch, costs = mrope_env.vector_env(12, None, **settings), 0.0
    singles = [gymnasium.make("mrope/Swarm-v0", mode=None, **settings) for _ in range(12)]
    batch.reset(seed=0), [env.reset(seed=k) for k, env in enumerate(singles)]
    ended = np.zeros(12, dtype=bool)
    for actions in np.random.default_rng(0).uniform(-1, 1, (30, 12, 3, 2)).repeat(10, axis=0):
        steps = zip(singles, actions, ended, strict=True)
        told = [env.reset() if over else env.step(own) for env, own, over in steps]
        _, _, terminated, truncated, infos = batch.step(actions)
        assert same(infos["drone_costs"], [each[-1]["drone_costs"] for each in told])
        ended, costs = terminated | truncated, costs + infos["cost"].sum()
    assert costs > 100


def test_a_forest_with_no_route_is_drawn_again():
    settings = {"preset": "winding", "arena": (9, 4), "max_cycles": 1, "workers": 1}
    env, failures = mrope_env.vector_env(16, "guard", **settings), []
    draw = env.simulation.factory._draw

    def noted(*arguments):
        try:
            return draw(*arguments)
        except InputError as error:
            failures.append(error)
            raise

    env.simulation.factory._draw = noted
    env.reset(seed=0)
    episodes = sum(env.step(np.zeros((16, 5, 2)))[3].sum() for _ in range(50))
    assert episodes == 400 and failures


def test_an_unsafe_start_is_drawn_again_unless_every_one_is():
    def starts(rng, chance=0.5):
        return {"start_positions": [[0, 9], [0.25 if rng.random() < chance else 1, 9]]}

    env = mrope_env.vector_env(8, "guard", n_drones=2, scenario_fn=starts)
    env.reset(seed=0)
    assert all(env.snapshot(k).positions[1, 0] == 1 for k in range(8))
    env.configure(scenario_fn=lambda rng: starts(rng, 1.0))
    with pytest.raises(InputError, match="Unsafe start"):
        env.reset(seed=0)
