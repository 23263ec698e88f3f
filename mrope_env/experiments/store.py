"""A campaign's folder: ``campaign.json``, and a file in ``trials`` for each trial."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from mrope_env.experiments.campaign import Plan, Trial
from mrope_env.files.flight_log import Record, plain
from mrope_env.files.text import check_version, read_text, write_text
from mrope_env.filters.core.errors import InputError

PLAN_VERSION = 3  # 2 added files and release, and 3 the settings of scenario 8, with a stored map
RESULTS_VERSION = 1


class _DamagedError(InputError):
    """A file that is not a JSON object."""


def _read_record(path: Path, newest: int) -> Record:
    try:
        record = json.loads(read_text(path, "campaign file", 200))
        check_version(record, newest, path)
    except (json.JSONDecodeError, AttributeError):
        raise _DamagedError(f"'{path}' is damaged.") from None
    return record


def read_plan(folder: Path) -> Plan:
    """Return the plan of a campaign's folder. One of version 1 has no record of its files."""
    record = _read_record(folder / "campaign.json", PLAN_VERSION)
    try:
        return TypeAdapter(Plan).validate_python({"release": "0.1.0"} | record)
    except ValidationError:
        raise InputError(f"'{folder}' does not hold a campaign's plan.") from None


def save_plan(folder: Path, plan: Plan) -> None:
    """Write the plan to ``campaign.json``."""
    record = {"format": "mrope-campaign", "version": PLAN_VERSION, **asdict(plan)}
    write_text(folder / "campaign.json", json.dumps(plain(record)))


def _identity(plan: Plan) -> Any:
    """Return the parts of a plan that must match for it to continue a stored campaign."""
    cells = [(study.name, cell.settings) for study in plan.studies for cell in study.cells]
    return plain([plan.base, plan.first_seed, cells])


def continued(folder: Path, plan: Plan) -> Plan:
    """Merge a plan with any that the folder holds. The number of trials never goes down."""
    if not (folder / "campaign.json").exists():
        if any(folder.glob("trials/*.json")):
            raise InputError(f"'{folder}' holds trials of an unknown campaign. Change --out.")
        return plan
    stored = read_plan(folder)
    if _identity(stored) != _identity(plan):
        raise InputError(
            f"'{folder}' holds another campaign, or one from before a file was changed. Finish it "
            "with --resume, or change --out."
        )
    studies = []
    for old, new in zip(stored.studies, plan.studies, strict=True):
        if new.timed and not old.timed:
            raise InputError(f"The trials in '{folder}' are not timed. For --timed, change --out.")
        cells = [
            replace(cell, most_trials=max(old.count(cell), new.count(other)))
            if cell.most_trials < max(old.trials, new.trials)
            else cell
            for cell, other in zip(old.cells, new.cells, strict=True)
        ]
        studies.append(replace(old, cells=cells, trials=max(old.trials, new.trials)))
    merged = replace(stored, studies=studies)
    if merged.size > plan.size:
        warnings.warn(
            f"'{folder}' keeps all its {merged.size:,} trials. For fewer, change --out.",
            stacklevel=2,
        )
    return merged


def save_trial(folder: Path, trial: Trial, result: Mapping[str, Any]) -> None:
    """Write a trial's result to its own file."""
    record = {"version": RESULTS_VERSION, **result}
    write_text(folder / "trials" / f"{trial.name}.json", json.dumps(record))


def is_finished(folder: Path, plan: Plan) -> bool:
    """Say whether every trial has a result."""
    with warnings.catch_warnings(action="ignore"):
        return len(read_results(folder, plan)) == plan.size


def read_results(folder: Path, plan: Plan) -> dict[str, Record]:
    """Return the results so far, by trial name. A damaged one draws a warning, and is left out."""
    results, saved = {}, {path.stem: path for path in folder.glob("trials/*.json")}
    for trial in plan.trials() if saved else ():
        if trial.name in saved:
            try:
                results[trial.name] = _read_record(saved[trial.name], RESULTS_VERSION)
            except _DamagedError as error:
                warnings.warn(f"{error} Its trial is flown again.", stacklevel=2)
    return results
