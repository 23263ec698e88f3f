"""A campaign's results as tables: a row for each trial, and a summary for each cell."""

import csv
import io
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mrope_env.experiments.campaign import Plan, Study
from mrope_env.experiments.statistics import summarize
from mrope_env.experiments.store import RESULTS_VERSION
from mrope_env.files.flight_log import Record
from mrope_env.files.text import write_text

_FIGURES = (
    *("success", "collisions", "steps", "mean_tracking_error", "max_tracking_error"),
    *("min_drone_distance", "min_tree_clearance", "episode_return", "mean_intervention"),
)
_TIMINGS = ("filter_ms", "solver_ms")


def _cell_text(value: Any) -> Any:
    """Keep text from being taken for a formula by a spreadsheet."""
    if isinstance(value, list | dict):
        value = json.dumps(value)
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def _write_csv(path: Path, rows: Sequence[Record]) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerows(map(_cell_text, cells) for cells in [rows[0], *(row.values() for row in rows)])
    write_text(path, text.getvalue())


def write_tables(folder: Path, plan: Plan, results: Mapping[str, Record]) -> None:
    """Write ``results.csv``. Times vary from run to run, so they go apart, in ``timings.csv``."""
    factors = dict.fromkeys(key for s in plan.studies for cell in s.cells for key in cell.factors)
    rows, timings = [], []
    for trial in plan.trials():
        result = results[trial.name]
        label = {"format_version": RESULTS_VERSION, "study": trial.study.name}
        label |= factors | trial.cell.factors | {"seed": trial.seed}
        row = label | {key: result.get(key) for key in _FIGURES}
        row["success"] = bool(row["success"])
        for key in ("max_target_distances", "final_target_distances"):
            row[key.removesuffix("s")] = max(result.get(key, ()), default=None)
        rows.append(row | {"error": result.get("error")})
        if "timing" in result:
            timings.append(label | result["timing"])
    _write_csv(folder / "results.csv", rows)
    if timings:
        _write_csv(folder / "timings.csv", timings)


def summarize_study(plan: Plan, study: Study, results: Mapping[str, Record]) -> list[Record]:
    """Return a summary for each cell, with its factors."""
    flown: dict[int, list[Record]] = {id(cell): [] for cell in study.cells}
    for trial in plan.trials():
        if trial.study is study:
            flown[id(trial.cell)].append(results[trial.name])
    summaries = []
    for cell in study.cells:
        reports = flown[id(cell)]
        summary = {"factors": cell.factors, **summarize(reports)}
        summary["errors"] = sum("error" in report for report in reports)
        for key in _TIMINGS if study.timed else ():
            times = [r["timing"][key] for r in reports if r.get("timing", {}).get(key) is not None]
            summary[key] = float(np.median(times)) if times else np.nan
        summaries.append(summary)
    return summaries
