"""Training a shared policy through the filter, with checkpoints."""

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mrope_env.agents.saved import load_model, read_notes, save_policy
from mrope_env.agents.sb3 import SharedPolicyVecEnv
from mrope_env.config import Config, make_config
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.validation import check_choice

# isort: split
import torch  # after sb3.py, which explains a missing extra
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnvWrapper

DEFAULT_STEPS = {"ppo": 6_000_000, "sac": 1_000_000}
DEFAULT_WORLDS = {"ppo": 64, "sac": 8}
_FIRST_SEED = 1_000_000_000  # training forests stay clear of the seeds that evaluations use
_REWARD_SCALE = 0.1  # keeps values near 1; a constant, so a saved policy needs no statistics
_DISCOUNT = 0.95
_USUAL_DT = 0.1  # (s) for which those two hold
_CURVE_POINTS = 200
_CHECKPOINT_SECONDS = 30.0


@dataclass
class Run:
    """A training run's settings and progress. All of it is kept in the checkpoint.

    Attributes:
        algorithm: ``"ppo"`` or ``"sac"``.
        total_steps: Drone-steps to reach.
        n_worlds: Worlds in the batch.
        mode: The filter's mode, or ``"none"``.
        seed: Fixes the network's start and the forests.
        intervention_penalty: Taken from the reward for each unit of intervention.
        config: The scenario, as plain data.
        steps: Drone-steps so far.
        collisions: Drones that have touched something so far.
        seconds: Time spent so far.
        curve: Means over each stretch of training.
    """

    algorithm: str
    total_steps: int
    n_worlds: int
    mode: str
    seed: int
    intervention_penalty: float
    config: dict[str, Any]
    steps: int = 0
    collisions: int = 0
    seconds: float = 0.0
    curve: list[dict[str, float]] = field(default_factory=list)


def randomized(config: Config) -> Config:
    """Add the default domain randomization, for each setting that the user has left alone."""
    fastest = 0.6 * config.max_speed
    ranges = {
        "target_speed": (fastest / 6, fastest),
        "tree_pitch": (1.5, 1.9),
        "tree_radius": (0.1, 0.2),
        "disturbance": (0.0, 6.0 * (config.tracking_margin - config.widened)),
    }
    if config.stand != "grid":  # the tasks vary enough as they are, and are trained as flown
        return config
    free = {
        name: ends
        for name, ends in ranges.items()
        if name not in config.model_fields_set and getattr(config.randomize, name) is None
    }
    if config.objective == "navigate":
        free.pop("target_speed", None)
    if config.physics == "crazyflie":  # gusts would widen the margin past the one that the lab uses
        free.pop("disturbance", None)
    return make_config(config, randomize=free)


def resumed(checkpoint: Path) -> Run:
    """Return the run that a checkpoint holds."""
    training = read_notes(checkpoint).get("training")
    if not training:
        raise InputError(f"'{checkpoint}' was not written by mrope train, so it cannot be resumed.")
    return Run(**training)


def _pace(config: Config) -> float:
    """Return the share of a usual step that one step counts as. Rotors are commanded more often."""
    return config.dt / _USUAL_DT if config.commands_rotors else 1.0


class _ScaledRewards(VecEnvWrapper):
    def __init__(self, swarm: SharedPolicyVecEnv) -> None:
        super().__init__(swarm)
        self.scale = _REWARD_SCALE * _pace(swarm.config)

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        return observations, self.scale * rewards, dones, infos


def _new_model(run: Run, env: VecEnvWrapper, config: Config) -> Any:
    common: dict[str, Any] = {
        "gamma": _DISCOUNT ** _pace(config),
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
    return PPO(
        "MlpPolicy",
        env,
        learning_rate=LinearSchedule(1e-3, 2e-5, 1.0),
        n_steps=32,
        batch_size=8 * env.num_envs,
        n_epochs=4,
        gae_lambda=0.95 if config.commands_rotors else 0.9,
        policy_kwargs={
            "net_arch": [128, 128],
            "log_std_init": -1.0,
            "activation_fn": torch.nn.ReLU,
        },
        **common,
    )


class _Monitor(BaseCallback):
    """Keeps the run's figures, saves checkpoints, and stops when told to."""

    def __init__(
        self, run: Run, env: SharedPolicyVecEnv, checkpoint: Path, go_on: Callable[[Run], bool]
    ) -> None:
        super().__init__()
        self._run, self._env, self._checkpoint, self._go_on = run, env, checkpoint, go_on
        self._saved = time.monotonic()
        self._began = self._saved - run.seconds
        self._samples: list[tuple[float, float, float]] = []
        env.collisions = run.collisions

    def _on_training_start(self) -> None:
        self.save()  # a folder that cannot be written fails now, not after the training

    def _on_step(self) -> bool:
        run, infos = self._run, self.locals["infos"]
        run.steps, run.collisions = self.num_timesteps, self._env.collisions
        run.seconds = time.monotonic() - self._began
        error, change = (
            sum(info[key] for info in infos) / len(infos)
            for key in ("tracking_error", "intervention")
        )
        reward = float(self.locals["rewards"].mean()) / (_REWARD_SCALE * _pace(self._env.config))
        self._samples.append((reward, error, change))
        if len(self._samples) * len(infos) >= run.total_steps / _CURVE_POINTS:
            means = np.mean(self._samples, axis=0).tolist()
            point = dict(zip(("reward", "tracking_error", "intervention"), means, strict=True))
            run.curve.append({"steps": run.steps, "collisions": run.collisions, **point})
            self._samples.clear()
        if time.monotonic() - self._saved > _CHECKPOINT_SECONDS:
            self.save()
        return self._go_on(run)

    def save(self) -> None:
        save_policy(self.model, self._checkpoint, asdict(self._run))
        self._saved = time.monotonic()


def train(run: Run, checkpoint: Path, workers: int | None, go_on: Callable[[Run], bool]) -> None:
    """Train until ``run.total_steps``, or until ``go_on`` returns False, and save the checkpoint.

    A run with steps behind it continues from the checkpoint. SAC then refills its replay buffer.
    """
    check_choice("algorithm", run.algorithm, DEFAULT_STEPS)
    swarm = SharedPolicyVecEnv(
        run.n_worlds,
        run.mode,
        config=Config(**run.config),
        intervention_penalty=run.intervention_penalty,
        workers=workers,
    )
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # the networks are small, and idle torch threads spin on our cores
    try:
        env = _ScaledRewards(swarm)
        model = load_model(checkpoint, env) if run.steps else _new_model(run, env, swarm.config)
        model.set_logger(Logger(folder=None, output_formats=[]))
        env.seed(_FIRST_SEED * (run.seed + 1) + run.steps)
        monitor = _Monitor(run, swarm, checkpoint, go_on)
        model.learn(run.total_steps - run.steps, monitor, reset_num_timesteps=not run.steps)
        monitor.save()
    finally:
        torch.set_num_threads(threads)
        swarm.close()
