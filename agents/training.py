"""Training a shared policy through the filter with stable-baselines3, with checkpoints."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from mrope_env.agents.runs import Recorder, Run, discount, one_torch_thread
from mrope_env.agents.saved import load_model, read_notes, save_policy
from mrope_env.agents.sb3 import SharedPolicyVecEnv
from mrope_env.config import Config
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.validation import check_choice

# isort: split
import torch  # after sb3.py, which explains a missing extra
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnvWrapper, VecNormalize

_FIRST_SEED = 1_000_000_000  # training forests stay clear of the seeds that evaluations use
_REWARD_SCALE = 0.1  # keeps values near 1; a constant, so a saved policy needs no statistics
_ROTOR_REWARD_RATE = 3.0  # (1/s) on the rotors, rewards are scaled by this times dt


def resumed(checkpoint: Path) -> Run:
    """Return the run that a checkpoint holds."""
    training = read_notes(checkpoint).get("training")
    if not training:
        raise InputError(f"'{checkpoint}' was not written by mrope train, so it cannot be resumed.")
    return Run(**training)


class _ScaledRewards(VecEnvWrapper):
    def __init__(self, swarm: SharedPolicyVecEnv) -> None:
        super().__init__(swarm)
        self.swarm, config = swarm, swarm.config
        self.scale = _ROTOR_REWARD_RATE * config.dt if config.commands_rotors else _REWARD_SCALE

    def reset(self) -> Any:
        observations, swarm = self.venv.reset(), self.swarm
        if swarm.config.commands_rotors:
            # With all worlds in step, each update would see only one moment of an episode.
            swarm.simulation.stagger()
        return observations

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        return observations, self.scale * rewards, dones, infos


def _new_model(run: Run, env: VecEnvWrapper, config: Config) -> Any:
    common: dict[str, Any] = {
        "gamma": discount(config),
        "seed": run.seed,
        "device": "cpu",
    }
    if run.algorithm == "sac":
        shape = {"net_arch": [128, 128]}
        return SAC(
            "MlpPolicy",
            env,
            learning_rate=1e-3,
            buffer_size=300_000,
            learning_starts=2000,
            ent_coef="auto_0.01",
            policy_kwargs=shape,
            **common,
        )
    network = {"net_arch": [128, 128], "activation_fn": torch.nn.ReLU, "log_std_init": -1.0}
    updates: dict[str, Any] = {"batch_size": 8 * env.num_envs, "n_epochs": 4, "gae_lambda": 0.9}
    if config.commands_rotors:
        # Simulating a step costs less than learning from it, so each step is used only once. One
        # command barely changes the return, so a large critic is needed to estimate its advantage.
        updates = {"batch_size": 2 * env.num_envs, "n_epochs": 1, "gae_lambda": 0.85}
        network["net_arch"] = {"pi": [128, 64], "vf": [256, 128]}
        network["optimizer_kwargs"] = {"eps": 1e-5, "fused": True}
    rate = LinearSchedule(1e-3, 2e-5, 1.0)
    return PPO("MlpPolicy", env, rate, n_steps=32, policy_kwargs=network, **updates, **common)


def _normalized(env: VecEnvWrapper, run: Run, checkpoint: Path) -> VecNormalize:
    """Normalize the observations by running statistics. A resumed run restores them."""
    scaled = VecNormalize(env, norm_reward=False)
    if run.steps:
        saved, stats = read_notes(checkpoint)["normalization"], scaled.obs_rms
        vars(stats).update(mean=np.array(saved["mean"]), count=run.steps)
        vars(stats).update(var=(np.square(saved["scale"]) - scaled.epsilon).clip(0.0))
    return scaled


class _Monitor(BaseCallback):
    """Passes each step's figures to the recorder, and stops when ``go_on`` returns False."""

    def __init__(
        self, run: Run, env: _ScaledRewards, recorder: Recorder, go_on: Callable[[Run], bool]
    ) -> None:
        super().__init__()
        self._run, self._env, self._recorder, self._go_on = run, env, recorder, go_on

    def _on_step(self) -> bool:
        infos, swarm = self.locals["infos"], self._env.swarm
        error, change = (
            sum(info[key] for info in infos) / len(infos)
            for key in ("tracking_error", "intervention")
        )
        reward = float(self.locals["rewards"].mean()) / self._env.scale
        self._recorder.note(self.num_timesteps, swarm.collisions, (reward, error, change))
        return self._go_on(self._run)


def train(run: Run, checkpoint: Path, workers: int | None, go_on: Callable[[Run], bool]) -> None:
    """Train until ``run.total_steps``, or until ``go_on`` returns False, and save the checkpoint.

    A run with steps behind it continues from the checkpoint. SAC then refills its replay buffer.
    """
    check_choice("algorithm", run.algorithm, ("ppo", "sac"))
    swarm = SharedPolicyVecEnv(
        run.n_worlds,
        run.mode,
        config=Config(**run.config),
        intervention_penalty=run.intervention_penalty,
        workers=workers,
    )
    with closing(swarm), one_torch_thread():
        swarm.collisions, rewarded = run.collisions, _ScaledRewards(swarm)
        env = _normalized(rewarded, run, checkpoint) if swarm.config.commands_rotors else rewarded
        model = load_model(checkpoint, env) if run.steps else _new_model(run, env, swarm.config)
        model.set_logger(Logger(folder=None, output_formats=[]))
        env.seed(_FIRST_SEED * (run.seed + 1) + run.steps)
        recorder = Recorder(
            run, checkpoint.parent, lambda: save_policy(model, checkpoint, asdict(run))
        )
        with closing(recorder):
            monitor = _Monitor(run, rewarded, recorder, go_on)
            model.learn(run.total_steps - run.steps, monitor, reset_num_timesteps=not run.steps)
            recorder.save()
