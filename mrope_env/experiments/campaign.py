"""A campaign's plan: its studies, their cells, and the trials of each."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from mrope_env import __version__
from mrope_env.agents.loading import load_policy
from mrope_env.config.layers import merge
from mrope_env.envs.parallel import SwarmEnv
from mrope_env.experiments.trial import split_settings
from mrope_env.files.flight_log import Record
from mrope_env.filters.core.errors import InputError
from mrope_env.simulation.simulation import choose_filter

MAX_TRIALS = 1_000_000
MAX_CELLS = 10_000


@dataclass(frozen=True)
class Cell:
    """One combination of values in a sweep.

    Attributes:
        factors: The values that label the cell in tables and plots.
        settings: The settings that the cell changes.
        most_trials: A cap on the cell's number of trials.
    """

    factors: dict[str, Any]
    settings: Record
    most_trials: int = MAX_TRIALS


@dataclass(frozen=True)
class Study:
    """A sweep in which every cell flies the same seeds. If ``timed``, the filter is timed too."""

    name: str
    cells: list[Cell]
    trials: int
    timed: bool = False
    caption: str = ""

    def count(self, cell: Cell) -> int:
        """Return a cell's number of trials. The default cap is ignored, so Plan can refuse more."""
        return self.trials if cell.most_trials == MAX_TRIALS else min(self.trials, cell.most_trials)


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
    if first == "where" and dot:  # a column's title may have dots
        return {first: {rest: value}}
    return {first: nest(rest, value) if dot else value}


def axis(key: str, values: Sequence[Any]) -> list[Cell]:
    """Return a cell for each value of one setting."""
    return [Cell({key: value}, nest(key, value)) for value in values]


def check_size(axes: Sequence[Sequence[Cell]]) -> None:
    """Refuse a sweep that is too large, before its cells are made."""
    if (cells := math.prod(map(len, axes))) > MAX_CELLS:
        raise InputError(f"That is {cells:,} cells; the limit is {MAX_CELLS:,}. Split the sweep.")


@dataclass(frozen=True)
class Plan:
    """All that decides a campaign's results.

    Attributes:
        name: ``"paper"`` or ``"sweep"``.
        base: The settings that all cells share, with the contents of any files that they named.
        studies: The sweeps.
        first_seed: Trial k of each cell has this seed plus k.
        files: The SHA-256 of each file that the trials read. It is None until flying starts.
        release: The version of this package that began the campaign.
    """

    name: str
    base: Record
    studies: list[Study]
    first_seed: int = 0
    files: dict[str, str | None] | None = None
    release: str = __version__

    def __post_init__(self) -> None:
        if self.size > MAX_TRIALS:
            raise InputError(
                f"That is {self.size:,} trials; the limit is {MAX_TRIALS:,}. Split it."
            )

    @property
    def size(self) -> int:
        """How many trials there are."""
        return sum(study.count(cell) for study in self.studies for cell in study.cells)

    def with_trials(self, trials: int) -> Self:
        """Return this plan with another number of trials, except in the paper's timed studies."""
        kept = [self.name == "paper" and study.timed for study in self.studies]
        studies = zip(self.studies, kept, strict=True)
        return replace(
            self, studies=[s if keep else replace(s, trials=trials) for s, keep in studies]
        )

    def trials(self) -> Iterator[Trial]:
        """Yield the trials, in the order of the results."""
        for study in self.studies:
            for number, cell in enumerate(study.cells):
                for seed in range(self.first_seed, self.first_seed + study.count(cell)):
                    yield Trial(f"{study.name}-{number}-{seed}", study, cell, seed)

    def check(self, on_progress: Callable[[int, int], None]) -> None:
        """Check every cell's settings and policy, so that a mistake shows before any trial."""
        policies, cells = set(), [cell for study in self.studies for cell in study.cells]
        for done, cell in enumerate(cells, start=1):
            on_progress(done, len(cells))
            config, flight = split_settings(self.base, cell.settings)
            choose_filter(config, flight["mode"], flight["solver"], flight["compression"])
            if flight["policy"] not in policies:
                policies.add(flight["policy"])
                load_policy(flight["policy"], SwarmEnv(config))
