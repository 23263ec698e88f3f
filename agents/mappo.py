"""Training with BenchMARL's MAPPO, in a folder that BenchMARL itself can reload."""

import json
import shutil
import tempfile
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from mrope_env.agents.benchmarl import BenchMARLTask, quiet
from mrope_env.agents.runs import (
    Recorder,
    Run,
    discount,
    folder_of,
    latest_checkpoint,
    one_torch_thread,
)
from mrope_env.agents.torchrl import GROUP
from mrope_env.config import Config
from mrope_env.files.flight_log import plain
from mrope_env.files.text import check_version, replacing
from mrope_env.filters.core.errors import InputError

# isort: split
import torch  # after benchmarl.py, which explains a missing extra
from benchmarl.algorithms import MappoConfig
from benchmarl.experiment import Callback, Experiment, ExperimentConfig
from benchmarl.models import MlpConfig

_VERSION = 1  # of our entry in a checkpoint
_BATCH_STEPS = 32  # that each world flies between two updates


class _StopError(Exception):
    """Raised to end an experiment early, since BenchMARL has no other way to do that."""


def resumed(checkpoint: Path) -> Run:
    """Return the run that a checkpoint holds."""
    notes = torch.load(checkpoint, "cpu").get("mrope")
    if notes is None:
        raise InputError(f"'{checkpoint}' was not written by mrope train, so it cannot be resumed.")
    check_version(notes := json.loads(notes), _VERSION, checkpoint)
    return Run(**notes["training"])


def _experiment(run: Run, workers: int | None, scratch: str, restored: Path | None) -> Experiment:
    scenario, config = Config(**run.config), ExperimentConfig.get_from_yaml()
    config.on_policy_n_envs_per_worker = run.n_worlds
    config.on_policy_collected_frames_per_batch = _BATCH_STEPS * run.n_worlds
    config.on_policy_minibatch_size, config.on_policy_n_minibatch_iters = 8 * run.n_worlds, 4
    config.lr, config.gamma = 1e-3, discount(scenario)
    config.max_n_frames = config.on_policy_collected_frames_per_batch * 10**9  # the monitor ends it
    config.evaluation, config.evaluation_episodes = False, 1
    config.loggers, config.create_json, config.exclude_buffer_from_checkpoint = [], False, True
    config.save_folder, config.restore_file = scratch, restored and str(restored)
    settings = run.config | {"infos": "numeric", "mode": run.mode, "workers": workers}
    task = BenchMARLTask(scenario.preset, settings)
    network = MlpConfig([64, 64], torch.nn.Linear, torch.nn.Tanh)
    return Experiment(task, MappoConfig.get_from_yaml(), network, run.seed, config)


def _save(experiment: Experiment, run: Run, folder: Path) -> None:
    """Write a checkpoint, and then drop the one before it."""
    old, new = latest_checkpoint(folder), folder / "checkpoints" / f"checkpoint_{run.steps}.pt"
    notes = json.dumps(plain({"version": _VERSION, "training": asdict(run)}))
    with replacing(folder / "config.pkl") as draft:
        shutil.copyfile(experiment.folder_name / "config.pkl", draft)
    with replacing(new) as draft:
        torch.save(experiment.state_dict() | {"mrope": notes}, draft)
    if old is not None and old != new:
        old.unlink()


class _Monitor(Callback):
    """Subtracts the intervention penalty, records the run's figures, and ends the training."""

    def __init__(self, run: Run, recorder: Recorder, go_on: Callable[[Run], bool]) -> None:
        super().__init__()
        self._run, self._recorder, self._go_on = run, recorder, go_on

    def on_batch_collected(self, batch: Any) -> None:
        run, drones = self._run, batch["next", GROUP]
        rewards, infos = drones["reward"], drones["info"]
        change = infos.get("intervention", 0.0 * rewards)
        rewards -= run.intervention_penalty * change
        means = tuple(float(x.mean()) for x in (rewards, infos["tracking_error"], change))
        collisions = run.collisions + int(infos["cost"].sum())
        self._recorder.note(run.steps + rewards.numel(), collisions, means)

    def on_train_end(self, losses: Any, group: str) -> None:
        if not self._go_on(self._run) or self._run.steps >= self._run.total_steps:
            self._recorder.save()
            raise _StopError


def train(run: Run, checkpoint: Path, workers: int | None, go_on: Callable[[Run], bool]) -> None:
    """Train until ``run.total_steps``, or until ``go_on`` returns False, and save a checkpoint."""
    folder, restored = folder_of(checkpoint), checkpoint if run.steps else None
    with tempfile.TemporaryDirectory() as scratch, quiet():
        experiment = _experiment(run, workers, scratch, restored)
        with closing(Recorder(run, folder, partial(_save, experiment, run, folder))) as recorder:
            experiment.callbacks.append(_Monitor(run, recorder, go_on))
            with suppress(_StopError), one_torch_thread():
                experiment.run()
