"""A training run, whichever library learns: its settings, its progress, and its curves."""

import csv
import io
import math
import time
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mrope_env.config import Config, make_config
from mrope_env.files.text import write_text

DEFAULT_STEPS = {"ppo": 6_000_000, "sac": 1_000_000, "mappo": 3_000_000}
DEFAULT_WORLDS = {"ppo": 64, "sac": 8, "mappo": 64}
CURVE_VERSION = 1
_MEANS = ("reward", "tracking_error", "intervention")
_CURVE_POINTS = 200
_CHECKPOINT_SECONDS = 30.0
_ROTOR_HORIZON = 3.0  # (s) of the discount; with 5 s, PPO sometimes fails to settle at a goal


@dataclass
class Run:
    """A training run's settings and progress. All of it is kept in the checkpoint.

    Attributes:
        algorithm: ``"ppo"``, ``"sac"`` or ``"mappo"``.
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
    if config.stand != "grid" or config.map:  # other layouts vary enough by themselves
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


def latest_checkpoint(folder: Path) -> Path | None:
    """Return the last checkpoint in the folder of a BenchMARL experiment, if it is one."""
    numbered = (
        path
        for path in folder.glob("checkpoints/checkpoint_*.pt")
        if path.stem.removeprefix("checkpoint_").isdecimal()
    )
    return max(numbered, key=lambda path: int(path.stem.removeprefix("checkpoint_")), default=None)


def checkpoint_in(path: Path) -> Path:
    """Return the checkpoint's path in a run's folder, or ``path`` itself if it is no folder."""
    return latest_checkpoint(path) or path / "policy.zip" if path.is_dir() else path


def is_of_benchmarl(checkpoint: Path) -> bool:
    """Say whether a checkpoint is BenchMARL's. Its content decides, as any suffix may be used."""
    try:
        with zipfile.ZipFile(checkpoint) as archive:
            return any(name.endswith("/data.pkl") for name in archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False


def folder_of(checkpoint: Path) -> Path:
    """Return the folder of the run that a checkpoint belongs to."""
    return checkpoint.resolve().parents[1] if is_of_benchmarl(checkpoint) else checkpoint.parent


def default_steps(algorithm: str, config: Config) -> int:
    """Return for how many drone-steps to train."""
    return 15_000_000 if algorithm == "ppo" and config.commands_rotors else DEFAULT_STEPS[algorithm]


def default_penalty(config: Config) -> float:
    """Return what to take from the reward for each unit of intervention."""
    return 0.2 if config.commands_rotors else 0.05


def discount(config: Config) -> float:
    """Return the discount of one step. On the rotors it is exp(-dt / horizon)."""
    return math.exp(-config.dt / _ROTOR_HORIZON) if config.commands_rotors else 0.95


def write_curve(curve: list[dict[str, float]], path: Path) -> None:
    """Write a run's curve as a CSV."""
    text = io.StringIO()
    writer = csv.DictWriter(text, ("format_version", "steps", "collisions", *_MEANS))
    writer.writeheader()
    writer.writerows({"format_version": CURVE_VERSION} | point for point in curve)
    write_text(path, text.getvalue())


def _tensorboard(folder: Path, first_step: int) -> Any:
    """Return a writer. It hides any points from ``first_step`` on that a crashed run left."""
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError:
        warnings.warn(
            "There will be no TensorBoard curves. Run: pip install tensorboard", stacklevel=2
        )
        return None
    return SummaryWriter(folder, purge_step=first_step, flush_secs=10)


class Recorder:
    """Keeps a run's figures, writes its curves, and has a checkpoint saved now and then.

    Args:
        run: Changed in place.
        folder: Receives ``learning_curve.csv``, and TensorBoard's files under ``tensorboard``.
        save: Writes the checkpoint.
    """

    def __init__(self, run: Run, folder: Path, save: Callable[[], None]) -> None:
        self._run, self._folder, self._save = run, folder, save
        self.save()  # a folder that cannot be written fails now, not after the training
        self._board = _tensorboard(folder / "tensorboard", run.steps + 1)
        self._began, self._last_point = time.monotonic() - run.seconds, run.steps
        self._samples: list[tuple[float, ...]] = []

    def note(self, steps: int, collisions: int, means: tuple[float, ...]) -> None:
        """Record the totals so far, and the mean reward, tracking error and intervention."""
        run = self._run
        run.steps, run.collisions, run.seconds = steps, collisions, time.monotonic() - self._began
        self._samples.append(means)
        if steps - self._last_point >= run.total_steps / _CURVE_POINTS:
            point = dict(zip(_MEANS, np.mean(self._samples, axis=0).tolist(), strict=True))
            point = {"collisions": collisions} | point
            run.curve.append({"steps": steps} | point)
            for name, value in point.items() if self._board else ():
                self._board.add_scalar(name, value, steps)
            self._samples, self._last_point = [], steps
        if time.monotonic() - self._saved > _CHECKPOINT_SECONDS:
            self.save()

    def save(self) -> None:
        """Write the checkpoint, and the CSV."""
        self._save()
        write_curve(self._run.curve, self._folder / "learning_curve.csv")
        self._saved = time.monotonic()

    def close(self) -> None:
        """Finish TensorBoard's file."""
        if self._board:
            self._board.close()


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Keep torch to one thread. The networks are small, and idle threads slow the simulation."""
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
