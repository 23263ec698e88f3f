"""A campaign's plan, and its folder: ``campaign.json``, and a file in ``trials`` for each trial."""

import itertools
import json
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import TypeAdapter, ValidationError

from mrope_env.agents.loading import load_policy
from mrope_env.config import merge
from mrope_env.experiments.trial import split_settings
from mrope_env.files.flight_log import Record, plain
from mrope_env.files.text import check_version, read_text, write_text
from mrope_env.filters.core.errors import InputError
from mrope_env.parallel import SwarmEnv
from mrope_env.vector.worlds import choose_filter

VERSION = 1
MAX_TRIALS = 1_000_000


@dataclass(frozen=True)
class Cell:
    """One point of a sweep: its labels, the settings that it changes, and a cap on its trials."""

    factors: dict[str, Any]
    settings: Record
    most_trials: int = MAX_TRIALS


@dataclass(frozen=True)
class Study:
    """A sweep. Every cell flies the same seeds. If ``timed``, the filter's time is kept too."""

    name: str
    cells: list[Cell]
    trials: int
    timed: bool = False
    caption: str = ""


class Trial(NamedTuple):
    """One mission to fly."""

    name: str
    study: Study
    cell: Cell
    seed: int


def cross(*axes: Sequence[Cell]) -> list[Cell]:
    """Return every combination of one cell from each axis."""
    cells = []
    for parts in itertools.product(*axes):
        factors: Record = {}
        settings: Record = {}
        for part in parts:
            factors, settings = factors | part.factors, merge(settings, part.settings)
        cells.append(
            Cell(factors, settings, min((p.most_trials for p in parts), default=MAX_TRIALS))
        )
    return cells


def nest(key: str, value: Any) -> Record:
    """Turn ``tracker.kp`` and 6 into ``{"tracker": {"kp": 6}}``."""
    first, dot, rest = key.partition(".")
    return {first: nest(rest, value) if dot else value}


def axis(key: str, values: Sequence[Any]) -> list[Cell]:
    """Return a cell for each value of one setting."""
    return [Cell({key: value}, nest(key, value)) for value in values]


def check_size(axes: Sequence[Sequence[Cell]], trials: int) -> None:
    """Refuse a sweep that is too large, before its cells are made."""
    if (total := trials * math.prod(map(len, axes))) > MAX_TRIALS:
        raise InputError(f"That is {total:,} trials; the limit is {MAX_TRIALS:,}. Split the sweep.")


@dataclass(frozen=True)
class Plan:
    """All that decides a campaign's results.

    Attributes:
        name: ``"paper"`` or ``"sweep"``.
        base: The settings that all cells share, with the contents of any files that they named.
        studies: The sweeps.
        first_seed: Trial k of each cell has this seed plus k.
    """

    name: str
    base: Record
    studies: list[Study]
    first_seed: int = 0

    def trials(self) -> Iterator[Trial]:
        """Yield the trials, in the order of the results."""
        for study in self.studies:
            for number, cell in enumerate(study.cells):
                count = min(study.trials, cell.most_trials)
                for seed in range(self.first_seed, self.first_seed + count):
                    yield Trial(f"{study.name}-{number}-{seed}", study, cell, seed)

    def check(self) -> None:
        """Refuse a cell that cannot be flown, before any is."""
        policies = set()
        for cell in (cell for study in self.studies for cell in study.cells):
            config, flight = split_settings(self.base, cell.settings)
            choose_filter(config, flight["mode"], flight["solver"], flight["compression"])
            if flight["policy"] not in policies:
                policies.add(flight["policy"])
                load_policy(flight["policy"], SwarmEnv(config))


class _DamagedError(InputError):
    """A file that is not a JSON object."""


def _read_record(path: Path) -> Record:
    try:
        record = json.loads(read_text(path, "campaign file", 200))
        check_version(record, VERSION, path)
    except (json.JSONDecodeError, AttributeError):
        raise _DamagedError(f"'{path}' is damaged.") from None
    return record


def _as_stored(plan: Plan) -> Record:
    return plain({"format": "mrope-campaign", "version": VERSION, **asdict(plan)})


def read_plan(folder: Path) -> Plan:
    """Return the plan of a campaign's folder."""
    record = _read_record(folder / "campaign.json")
    try:
        return TypeAdapter(Plan).validate_python(record)
    except ValidationError:
        raise InputError(f"'{folder}' does not hold a campaign's plan.") from None


def open_folder(folder: Path, plan: Plan) -> None:
    """Start a campaign's folder, or make sure that it holds this plan, up to the trial counts."""

    def essence(plan: Plan) -> Any:
        stored = _as_stored(plan)
        cells = [(s["name"], c["settings"]) for s in stored["studies"] for c in s["cells"]]
        return stored["base"], plan.first_seed, cells

    if (folder / "campaign.json").exists() and essence(read_plan(folder)) != essence(plan):
        raise InputError(
            f"'{folder}' holds another campaign. Finish it with --resume, or change --out."
        )
    write_text(folder / "campaign.json", json.dumps(_as_stored(plan)))


def save_trial(folder: Path, trial: Trial, result: Mapping[str, Any]) -> None:
    """Keep a trial's result."""
    write_text(folder / "trials" / f"{trial.name}.json", json.dumps({"version": VERSION, **result}))


def read_results(folder: Path, plan: Plan) -> dict[str, Record]:
    """Return the results so far, by trial name. A damaged one draws a warning, and is left out."""
    results = {}
    for trial in plan.trials():
        path = folder / "trials" / f"{trial.name}.json"
        if path.exists():
            try:
                results[trial.name] = _read_record(path)
            except _DamagedError as error:
                warnings.warn(f"{error} Its trial is flown again.", stacklevel=2)
    return results
