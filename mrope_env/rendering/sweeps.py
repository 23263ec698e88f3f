"""Plots of a sweep's summaries."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mrope_env.files.flight_log import Record
from mrope_env.rendering.top_view import new_figure

_OUTCOMES = {
    "success_rate": "success rate",
    "mean_tracking_error": "mean tracking error (m)",
    "max_target_distance": "farthest drone (m)",
}
_TIMES = {"filter_ms": "filter time (ms)", "solver_ms": "Clarabel alone (ms)"}
_MARKERS = "osD^v<>"
_MOST_IN_LEGEND = 28


def _labels(values: Sequence[Any]) -> dict[str, str]:
    """Return a short, distinct label for each value, with $ escaped for matplotlib."""
    texts = list(dict.fromkeys(map(str, values)))
    short = [text if len(text) <= 40 else f"{text[:18]}...{text[-19:]}" for text in texts]
    if len(set(short)) < len(texts):
        short = [f"{number}: {text}" for number, text in enumerate(short, start=1)]
    return {text: label.replace("$", r"\$") for text, label in zip(texts, short, strict=True)}


def _style(number: int, count: int, joined: bool) -> dict[str, Any]:
    """Give each series its own dashes and marker size, so that overlapping series all show."""
    return {
        "marker": _MARKERS[number % len(_MARKERS)],
        "markersize": 5.0 + min(3.0, 9.0 / count) * (count - 1 - number),
        "markerfacecolor": "none",
        "capsize": 3,
        "linestyle": ("-", "--", ":", "-.")[number % 4] if joined else "none",
    }


def _is_numeric(summaries: Sequence[Record], factor: str) -> bool:
    return all(isinstance(summary["factors"][factor], int | float) for summary in summaries)


def draw_sweep(summaries: Sequence[Record], timed: bool) -> Figure:
    """Plot a sweep, with a line for each combination of the factors that are not on the x axis.

    The x axis has the last numeric factor, or the last factor if none is numeric.
    """
    factors = list(summaries[0]["factors"])
    numeric = [factor for factor in factors if _is_numeric(summaries, factor)]
    across = (numeric or factors or [""])[-1]
    labels = {key: _labels([summary["factors"][key] for summary in summaries]) for key in factors}
    series: dict[tuple[str, ...], list[Record]] = {}
    for summary in summaries:
        others = (
            labels[key][str(value)] for key, value in summary["factors"].items() if key != across
        )
        series.setdefault(tuple(others), []).append(summary)
    figure, panels = new_figure(10.8, 3.2), _TIMES if timed else _OUTCOMES
    for axes, (key, label) in zip(
        figure.subplots(1, len(panels), sharey=timed), panels.items(), strict=True
    ):
        lines = []
        for number, points in enumerate(series.values()):
            x = [point["factors"].get(across, "all") for point in points]
            y = np.array([point[key] for point in points], dtype=float)
            ends = np.array(
                [point.get(f"{key}_ci", (np.nan, np.nan)) for point in points], dtype=float
            )
            x = x if numeric or not factors else [labels[across][str(value)] for value in x]
            style = _style(number, len(series), bool(numeric))
            lines.append(axes.errorbar(x, y, np.abs(ends.T - y), **style))
        drawn = timed and any(np.isfinite(summary["filter_ms"]) for summary in summaries)
        axes.set(
            xlabel=_labels([across])[across], ylabel=label, yscale="log" if drawn else "linear"
        )
        axes.margins(x=0.05 if numeric else 0.4)
        if not timed:
            axes.set_ylim(0.0, 1.05 if key == "success_rate" else 1.1 * axes.get_ylim()[1])
        axes.grid(alpha=0.3)
    if 1 < len(series) <= _MOST_IN_LEGEND:
        figure.legend(
            lines, list(map(", ".join, series)), loc="outside upper center", ncols=4, frameon=False
        )
    return figure
