"""Summaries of many missions, with 95% confidence intervals."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

LEFT_BEHIND = 1.0  # (m) outside the tracker's formation, at the end of a mission
Interval = tuple[float, float]


def rate_interval(successes: int, trials: int) -> Interval:
    """Return Wilson's interval for a success rate."""
    low, high = stats.binomtest(successes, trials).proportion_ci(method="wilson")
    return float(low), float(high)


def mean_interval(values: Sequence[float]) -> Interval:
    """Return Student's interval for a mean; NaN for fewer than two values."""
    if len(values) < 2:
        return math.nan, math.nan
    half = stats.t.ppf(0.975, len(values) - 1) * np.std(values, ddof=1) / math.sqrt(len(values))
    return float(np.mean(values) - half), float(np.mean(values) + half)


def stragglers(report: Mapping[str, Any]) -> int:
    """Count the drones left behind. A report with no ``formation_radius`` is given 0.5 m."""
    edge = max(report.get("formation_radius") or 0.0, 0.5) + LEFT_BEHIND
    return sum(distance > edge for distance in report["final_target_distances"])


def summarize(reports: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Summarize missions. A mission that raised an error counts as a failure."""
    flown = [report for report in reports if report.get("steps")]
    successes = sum(bool(report["success"]) for report in flown)
    summary: dict[str, Any] = {
        "episodes": len(reports),
        "success_rate": successes / len(reports),
        "success_rate_ci": rate_interval(successes, len(reports)),
        "collisions": sum(report["collisions"] for report in flown),
    }
    for key in ("episode_return", "mean_tracking_error", "mean_intervention"):
        values = [report[key] for report in flown]
        summary[key] = float(np.mean(values)) if values else math.nan
        summary[f"{key}_ci"] = mean_interval(values)
    for key in ("min_drone_distance", "min_tree_clearance"):
        summary[key] = min((r[key] for r in flown if r[key] is not None), default=math.inf)
    farthest = (max(report["max_target_distances"]) for report in flown)
    summary["max_target_distance"] = max(farthest, default=math.nan)
    summary["left_behind"] = sum(stragglers(report) > 0 for report in flown)
    return summary


def with_interval(summary: Mapping[str, Any], key: str, form: str) -> str:
    """Format a figure as ``value [low, high]``."""
    low, high = summary[f"{key}_ci"]
    form = ".2g" if 0.0 < abs(summary[key]) < 0.01 and form.endswith("3f") else form
    interval = "" if math.isnan(low) else f" [{low:{form}}, {high:{form}}]"
    return f"{summary[key]:{form}}{interval}"


def success_rate(summary: Mapping[str, Any]) -> str:
    """Format the success rate with enough digits that one failure does not round to 100%."""
    digits = max(len(str(summary["episodes"] - 1)) - 2, 0)
    return with_interval(summary, "success_rate", f".{digits}%")
