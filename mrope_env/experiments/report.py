"""A campaign's report: one HTML file that needs nothing else."""

import base64
import html
import io
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from mrope_env.experiments.campaign import Plan, Study
from mrope_env.experiments.results import summarize_study
from mrope_env.experiments.statistics import success_rate, with_interval
from mrope_env.experiments.store import RESULTS_VERSION
from mrope_env.files.flight_log import Record
from mrope_env.files.text import write_text
from mrope_env.rendering.sweeps import draw_sweep

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1080px; margin: 2em auto; padding: 0 1em;
       color: #222; background: #fff; }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; }
th, td { padding: 3px 12px; border-bottom: 1px solid #ddd; text-align: left; }
img { max-width: 100%; }
"""


def _image(figure: Figure, description: str) -> str:
    data = io.BytesIO()
    figure.savefig(data, format="png")
    source = f"data:image/png;base64,{base64.b64encode(data.getvalue()).decode()}"
    return f'<p><img alt="{html.escape(description)}" src="{source}"></p>'


def _table(titles: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    def line(tag: str, cells: Sequence[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(str(c))}</{tag}>" for c in cells) + "</tr>"

    return "\n".join(["<table>", line("th", titles), *(line("td", r) for r in rows), "</table>"])


def _number(value: float, form: str) -> str:
    return f"{value:{form}}" if math.isfinite(value) else "-"


def summary_table(study: Study, summaries: Sequence[Record]) -> tuple[list[str], list[list[Any]]]:
    """Return the titles and rows of a study's table."""
    titles = [*study.cells[0].factors, "trials"]
    rows = [[*map(str, summary["factors"].values()), summary["episodes"]] for summary in summaries]
    columns = {
        "success": lambda s: success_rate(s),
        "collisions": lambda s: s["collisions"],
        "mean error (m)": lambda s: with_interval(s, "mean_tracking_error", ".3f"),
        "farthest drone (m)": lambda s: _number(s["max_target_distance"], ".2f"),
        "left behind": lambda s: s["left_behind"],
    }
    if study.timed:
        columns["filter (ms)"] = lambda s: _number(s["filter_ms"], ".3g")
        columns["Clarabel alone (ms)"] = lambda s: _number(s["solver_ms"], ".3g")
    if any(summary["errors"] for summary in summaries):
        columns["crashed"] = lambda s: s["errors"]
    for row, summary in zip(rows, summaries, strict=True):
        row += [column(summary) for column in columns.values()]
    return titles + list(columns), rows


def write_report(
    path: Path, plan: Plan, results: Mapping[str, Record], figures: Mapping[str, Figure]
) -> None:
    """Write a section for each study, one for each of ``figures``, and a list of any errors."""
    shared = {key: value for key, value in plan.base.items() if len(str(value)) < 200}
    parts = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta name="mrope-format-version" content="{RESULTS_VERSION}">',
        f"<title>MRoPE campaign</title><style>{_STYLE}</style></head><body>",
        f"<h1>MRoPE campaign: {html.escape(plan.name)}</h1>",
        f"<p>{len(results)} trials, with seeds from {plan.first_seed}. Brackets and bars are 95% "
        "confidence intervals: Wilson's for rates, and Student's for means. A trial that crashed "
        "counts as a failure. <i>Left behind</i> counts the trials that end with a drone over "
        "1 m outside the formation, which the centroid can hide. Times are medians for one "
        "computer: one drone's, or the centralized filter's.</p>",
        f"<p>Shared settings: {html.escape(str(shared))}</p>" if shared else "",
    ]
    for study in plan.studies:
        summaries = summarize_study(plan, study, results)
        parts += [
            f"<h2>{html.escape(study.name.replace('_', ' ').capitalize())}</h2>",
            f"<p>{html.escape(study.caption)}</p>",
            _image(draw_sweep(summaries, study.timed), f"Plots of {study.name}"),
            _table(*summary_table(study, summaries)),
        ]
    for caption, figure in figures.items():
        parts += [f"<h2>{html.escape(caption)}</h2>", _image(figure, caption)]
    if crashes := Counter(result["error"] for result in results.values() if "error" in result):
        parts += ["<h2>Crashes</h2>", _table(("error", "trials"), crashes.most_common())]
    write_text(path, "\n".join([*parts, "</body></html>\n"]))
