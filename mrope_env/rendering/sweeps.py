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


def _text(value: Any) -> str:
    """Return a short label that matplotlib does not take for mathematics."""
    return str(value)[-40:].replace("$", r"\$")


def _is_numeric(summaries: Sequence[Record], factor: str) -> bool:
    return all(isinstance(summary["factors"][factor], int | float) for summary in summaries)


def draw_sweep(summaries: Sequence[Record], timed: bool) -> Figure:
    """Plot against the last numeric factor, or else the last, with a line for each of the rest."""
    factors = list(summaries[0]["factors"])
    numeric = [factor for factor in factors if _is_numeric(summaries, factor)]
    across = (numeric or factors or [""])[-1]
    series: dict[str, list[Record]] = {}
    for summary in summaries:
        others = [_text(value) for key, value in summary["factors"].items() if key != across]
        series.setdefault(", ".join(others), []).append(summary)
    figure, panels = new_figure(10.8, 3.2), _TIMES if timed else _OUTCOMES
    for axes, (key, label) in zip(
        figure.subplots(1, len(panels), sharey=timed), panels.items(), strict=True
    ):
        lines = []
        for points in series.values():
            x = [point["factors"].get(across, "all") for point in points]
            y = np.array([point[key] for point in points], dtype=float)
            ends = np.array(
                [point.get(f"{key}_ci", (np.nan, np.nan)) for point in points], dtype=float
            )
            style = {"marker": "o", "capsize": 3, "linestyle": "-" if numeric else "none"}
            lines.append(
                axes.errorbar(x if numeric else list(map(_text, x)), y, np.abs(ends.T - y), **style)
            )
        drawn = timed and any(np.isfinite(summary["filter_ms"]) for summary in summaries)
        axes.set(xlabel=_text(across), ylabel=label, yscale="log" if drawn else "linear")
        axes.margins(x=0.05 if numeric else 0.4)
        if not timed:
            axes.set_ylim(0.0, 1.05 if key == "success_rate" else 1.1 * axes.get_ylim()[1])
        axes.grid(alpha=0.3)
    if len(series) > 1:
        figure.legend(lines, list(series), loc="outside upper center", ncols=4, frameon=False)
    return figure
