"""Flying many trials, on this machine's cores or on a Ray cluster."""

import logging
import os
import site
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from mrope_env.experiments.campaign import Trial
from mrope_env.experiments.trial import TrialWorker, fly_trial
from mrope_env.files.flight_log import Record
from mrope_env.filters.core.errors import InputError, MissingExtraError
from mrope_env.simulation.remote import Remote, RemoteError

_DIED = {"error": "The trial's process died."}
_START_TIMEOUT = 300.0  # (s)
_IN_FLIGHT = 2000  # the most Ray tasks that are submitted at a time


def _start_worker(base: Record) -> Remote:
    """Start a worker. A failure stops the campaign, since it is not the fault of a trial."""
    try:
        worker = Remote("It", TrialWorker, base, os.getpid(), patience=0.2)
        worker.call("started", timeout=_START_TIMEOUT)
    except (OSError, RuntimeError) as error:
        raise RemoteError(
            f"A worker cannot start. {error} Lower --workers, or raise the limits on open files, "
            "processes and memory. Then go on with --resume."
        ) from None
    return worker


def on_local_cores(
    base: Record, trials: Sequence[Trial], workers: int
) -> Iterator[tuple[Trial, Record]]:
    """Yield each trial as it ends in a child process. A process that dies is replaced."""
    waiting, stopped = iter(trials), threading.Event()
    finished: SimpleQueue[tuple[Trial, Record] | Exception] = SimpleQueue()

    def work() -> None:
        worker = None
        try:
            for trial in waiting:
                if stopped.is_set():
                    break
                worker = worker or _start_worker(base)
                worker.send("fly", trial.cell.settings, trial.seed, trial.study.timed)
                result = worker.receive()
                if isinstance(result, Exception):
                    result, worker = _DIED, None
                finished.put((trial, result))
        except Exception as error:  # the caller raises it
            finished.put(error)

    try:
        for _ in range(min(workers, len(trials))):
            threading.Thread(target=work, daemon=True).start()
        for _ in trials:
            if isinstance(outcome := finished.get(), Exception):
                raise outcome
            yield outcome
    finally:
        stopped.set()


@contextmanager
def _environment(**values: str) -> Iterator[None]:
    before = {key: os.environ.get(key) for key in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for key, value in before.items():
            del os.environ[key]
            os.environ.update({} if value is None else {key: value})


@contextmanager
def _ray_session(address: str, workers: int) -> Iterator[Any]:
    """Join a cluster, or with ``"local"`` start an instance that stays on loopback."""
    with tempfile.TemporaryDirectory() as home:
        variables = {"RAY_USAGE_STATS_ENABLED": "0"}
        options: dict[str, Any] = {}
        if address == "local":
            # Even with usage statistics off, Ray queries cloud metadata addresses to learn where it
            # runs, unless its home folder holds a cluster description. This temporary home has one.
            Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
            variables |= {"HOME": home, "USERPROFILE": home, "PYTHONUSERBASE": site.getuserbase()}
            variables["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # on any system: use 127.0.0.1
            options = {"num_cpus": workers, "num_gpus": 0, "include_dashboard": False}
        with _environment(**variables):
            try:
                import ray
            except ImportError as error:
                raise MissingExtraError("--ray-address", "cluster") from error
            try:
                ray.init(address, log_to_driver=False, logging_level=logging.ERROR, **options)
            except (ConnectionError, ValueError) as error:
                raise InputError(f"Cannot join Ray at '{address}': {error}") from None
        try:
            yield ray
        finally:
            ray.shutdown()


def _after_failure(error: Exception, kinds: Any) -> Record:
    """Return the record of a trial that killed its process, or raise the cluster's fault."""
    if isinstance(error, kinds.WorkerCrashedError):
        return _DIED
    if isinstance(error, kinds.OutOfMemoryError):
        return {"error": "The trial's process ran out of memory."}
    if isinstance(error, kinds.RayTaskError | kinds.RuntimeEnvSetupError):
        raise InputError(f"Ray cannot run a trial. Is mrope-env on every node? {error}") from None
    raise RemoteError(
        f"Ray lost a node or its data ({type(error).__name__}). The finished trials are kept: go "
        "on with --resume."
    ) from None


def on_ray(
    base: Record, trials: Sequence[Trial], workers: int, address: str
) -> Iterator[tuple[Trial, Record]]:
    """Yield each trial as its Ray task ends. A trial whose process dies is tried once more."""
    with _ray_session(address, workers) as ray:
        task, shared = ray.remote(max_retries=1)(fly_trial), ray.put(base)
        waiting = list(reversed(trials))
        running: dict[Any, Trial] = {}
        while waiting or running:
            while waiting and len(running) < _IN_FLIGHT:
                trial = waiting.pop()
                future = task.remote(shared, trial.cell.settings, trial.seed, trial.study.timed)
                running[future] = trial
            (done,), _ = ray.wait(list(running))
            try:
                result = ray.get(done)
            except ray.exceptions.RayError as error:
                result = _after_failure(error, ray.exceptions)
            yield running.pop(done), result
