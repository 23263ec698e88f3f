"""Saved models of any algorithm fly as they were trained, or are refused with the true reason."""

import gymnasium
import numpy as np
import pytest
import sb3_contrib
import stable_baselines3 as sb3

from mrope_env import InputError
from mrope_env.agents import SavedPolicy, save_policy
from mrope_env.agents.loading import load_policy
from mrope_env.agents.saved import read_notes
from mrope_env.agents.sb3 import SharedPolicyVecEnv
from tests.helpers import FIXTURES, forked, hold, make


def small(**more):
    return {"policy_kwargs": {"net_arch": [8]}, **more}


class Subclass(sb3.PPO):
    pass


class Doubling(sb3.common.policies.ActorCriticPolicy):
    def _predict(self, observation, deterministic=False):
        return 2 * super()._predict(observation, deterministic)


MODELS = {
    "recurrent": lambda env: sb3_contrib.RecurrentPPO("MlpLstmPolicy", env, **small()),
    "tqc": lambda env: sb3_contrib.TQC("MlpPolicy", env, **small(buffer_size=10)),
    "trpo": lambda env: sb3_contrib.TRPO("MlpPolicy", env, **small()),
    "crossq": lambda env: sb3_contrib.CrossQ("MlpPolicy", env, **small(buffer_size=10)),
    "ars": lambda env: sb3_contrib.ARS("MlpPolicy", env, zero_policy=False),
    "sac with sde": lambda env: sb3.SAC("MlpPolicy", env, use_sde=True, **small(buffer_size=10)),
    "td3": lambda env: sb3.TD3("MlpPolicy", env, **small(buffer_size=10)),
    "a2c with sde": lambda env: sb3.A2C("MlpPolicy", env, use_sde=True, **small()),
    "subclass": lambda env: Subclass("MlpPolicy", env, **small()),
    "own policy": lambda env: sb3.PPO(Doubling, env, **small()),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_acts_as_it_did_before_it_was_saved(name, tmp_path):
    slots = SharedPolicyVecEnv(1, "guard", n_drones=1 if name == "ars" else 2)
    model, env = MODELS[name](slots), make("guard")
    save_policy(model, tmp_path / "ours.zip")
    model.save(tmp_path / "theirs.zip")
    for policy in (load_policy(str(tmp_path / file), env) for file in ("ours.zip", "theirs.zip")):
        for _ in range(2):
            observations, memory = env.reset(seed=0)[0], None
            policy.reset()
            for _ in range(3):
                rows = np.stack(list(observations.values()))
                expected, memory = model.predict(rows, memory, deterministic=True)
                np.testing.assert_allclose(list(policy(observations).values()), expected, atol=1e-7)
                observations = env.step(hold(env, (0.5, 0)))[0]
    assert expected.any() and (memory is not None) == (name == "recurrent")


def test_a_model_that_cannot_fly_here_says_why(tmp_path):
    def refusal(env, **settings):
        save_policy(sb3.PPO("MlpPolicy", env, **small()), tmp_path / "model.zip")
        with pytest.raises(InputError) as caught:
            load_policy(str(tmp_path / "model.zip"), make(None, **settings))
        return str(caught.value)

    assert "action = 'velocity'" in refusal(SharedPolicyVecEnv(1, action="velocity"))
    assert "here is [74]" in refusal(SharedPolicyVecEnv(1), preset="crowd")
    assert "actions of shape [5, 2]" in refusal(gymnasium.make("mrope/Swarm-v0"))
    alone = gymnasium.make("mrope/Swarm-v0", n_drones=1, flat_actions=True)
    assert "rescales" in refusal(
        gymnasium.wrappers.RescaleAction(alone, np.float32(0), np.float32(1))
    )


def test_a_missing_policy_class_is_not_called_damage(tmp_path):
    (tmp_path / "my_nets.py").write_text(
        "from stable_baselines3.ppo import MlpPolicy\nclass Mine(MlpPolicy): pass"
    )
    script = (
        "import my_nets, stable_baselines3, mrope_env.agents.sb3 as s;"
        "stable_baselines3.PPO(my_nets.Mine, s.SharedPolicyVecEnv(1, None)).save('mine.zip')"
    )
    assert forked("-c", script, cwd=tmp_path).returncode == 0
    with pytest.raises(InputError, match=r"is whole.*No module named 'my_nets'"):
        SavedPolicy(tmp_path / "mine.zip")


def test_each_version_says_what_its_actions_mean():
    old, new = (read_notes(FIXTURES / version / "policy.zip") for version in ("v1", "v2"))
    assert old["meaning"] == {"action": "acceleration", "max_acceleration": 1.5}
    assert (new["version"], new["meaning"]["action"], new["size"]) == (2, "velocity", 58)
    env = make(None, action="velocity", lidar_rays=4)
    assert len(load_policy(str(FIXTURES / "v2" / "policy.zip"), env)(*env.reset(seed=0))) == 5
    with pytest.raises(InputError, match="action = 'acceleration'"):
        load_policy(str(FIXTURES / "v1" / "policy.zip"), make(None, action="velocity"))
