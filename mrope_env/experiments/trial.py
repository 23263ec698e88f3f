"""One trial of a campaign: a mission that any process can fly from plain data."""

import os
import sys
import threading
import time
import warnings
from collections.abc import Collection
from contextlib import closing
from dataclasses import asdict
from typing import Any

import numpy as np

from mrope_env.agents.loading import load_policy
from mrope_env.config.layers import merge, over_scenario, with_preset
from mrope_env.config.mapped import implied_by_map
from mrope_env.config.scenario import Config
from mrope_env.config.world import FILE_SETTINGS, PLACES
from mrope_env.envs.parallel import SwarmEnv
from mrope_env.experiments.flight import fly_mission, with_filter
from mrope_env.files.flight_log import Record, plain
from mrope_env.files.options import is_source
from mrope_env.files.survey import read_survey
from mrope_env.files.text import PathLike
from mrope_env.filters.modes import AUTO

FLIGHT_DEFAULTS = {
    "policy": "tracker",
    "mode": AUTO,
    "solver": "fast",
    "compression": "shared",
}


# Windows counts a thread's time in ticks of 15.6 ms, which is far longer than a step.
_clock = time.perf_counter if sys.platform == "win32" else time.thread_time


def base_settings(
    scenario: PathLike | None, overrides: Record, varied: Collection[str] = ()
) -> Record:
    """Return the settings that all cells share, as plain data.

    A setting that names a file is replaced by the file's content, unless the setting is ``varied``.
    """
    flight = {key: value for key, value in overrides.items() if key in FLIGHT_DEFAULTS}
    given = {key: value for key, value in overrides.items() if key not in flight}
    if scenario is not None:  # a task is kept by its name, since a plan holds only plain data
        given = over_scenario(scenario, given) | {k: given[k] for k in given.keys() & {"task"}}
    implied: Record = {}
    if given.get("map") is not None and "map" not in varied:
        site, implied = implied_by_map(with_preset({}, given))
        given["map"] = site.model_dump()
    in_space = (with_preset({}, given) | implied).get("dimensions") == 3
    kept = {*varied, *PLACES} if {"dimensions", "preset"} & set(varied) else set(varied)
    for name in set(given) & set(FILE_SETTINGS) - kept:
        if is_source(source := given[name]):
            given[name] = read_survey(source, name, heights=in_space and name in PLACES).rows
    return plain(given) | flight


def split_settings(base: Record, settings: Record) -> tuple[Config, dict[str, str]]:
    """Return a trial's config, and its policy and filter options."""
    values = merge(base, settings)
    flight = {key: str(values.pop(key, default)) for key, default in FLIGHT_DEFAULTS.items()}
    return Config(**values), flight


def _time_steps(swarm: Any) -> list[tuple[float, float]]:
    """Make a filter note each step's processor time, and Clarabel's share of it."""
    times: list[tuple[float, float]] = []
    safety = swarm.safety
    step, corridor, fitting = swarm.filter, safety.corridor, [0.0]

    def timed_corridor(*arguments: Any) -> Any:  # the tracker asks for it before the step does
        start = _clock()
        result = corridor(*arguments)
        fitting[0] += _clock() - start
        return result

    def timed_step(*arguments: Any) -> Any:
        solving, before = getattr(safety.planner, "solver_seconds", np.nan), fitting[0]
        start = _clock()
        safe = step(*arguments)
        spent = _clock() - start + before
        times.append((spent, getattr(safety.planner, "solver_seconds", np.nan) - solving))
        fitting[0] = 0.0
        return safe

    swarm.filter, safety.corridor = timed_step, timed_corridor
    return times


def fly_trial(base: Record, settings: Record, seed: int, timed: bool) -> Record:
    """Return the mission's report. An exception is not raised but reported, under ``error``."""
    try:
        config, flight = split_settings(base, settings)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they were given once, when the plan was checked
            env = with_filter(
                SwarmEnv(config), flight["mode"], flight["solver"], flight["compression"]
            )
        with closing(env):
            policy = load_policy(flight["policy"], env)
            times = _time_steps(env.unwrapped) if timed and env.unwrapped.safety else []
            result = asdict(fly_mission(env, policy, seed))
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}
    if times:
        # A decentralized filter runs on N computers at once, and the centralized one on one.
        computers = 1 if flight["mode"] == "centralized" else config.n_drones
        filter_ms, solver_ms = 1e3 * np.median(times, axis=0) / computers
        result["timing"] = {"filter_ms": filter_ms, "solver_ms": solver_ms}
    return plain(result)


class TrialWorker:
    """What a campaign's child process runs."""

    def __init__(self, base: Record, parent: int) -> None:
        self._base = base
        threading.Thread(target=self._end_with, args=(parent,), daemon=True).start()

    @staticmethod
    def _end_with(parent: int) -> None:
        """Exit when the parent process ends, so that a killed campaign leaves no worker running."""
        if sys.platform == "win32":  # there, getppid does not change when the parent ends
            import _winapi

            _winapi.WaitForSingleObject(
                _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent), _winapi.INFINITE
            )
        else:
            while os.getppid() == parent:
                time.sleep(0.5)
        os._exit(1)

    def started(self) -> None:
        """Do nothing. The parent calls this to wait until the process is ready."""

    def fly(self, settings: Record, seed: int, timed: bool) -> Record:
        """Fly one trial."""
        return fly_trial(self._base, settings, seed, timed)
