"""Helpers that the benchmarks share."""

import itertools
import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np


def mrope(*arguments: object) -> dict[str, Any]:
    """Run a command as a user would, and return its JSON."""
    command = [sys.executable, "-m", "mrope_env", *map(str, arguments), "--json"]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def timed(function: Callable[..., Any], *arguments: Any) -> float:
    """Return how long one call takes (s)."""
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def clock(function: Callable[[Any], Any], arguments: Iterable[Any]) -> Iterator[float]:
    """Yield how long each call takes (s). Making its argument is not counted."""
    return (timed(function, argument) for argument in arguments)


def in_turns(cases: dict[Any, tuple[Iterator[float], int]], rounds: int) -> dict[Any, list[float]]:
    """Take so many times from each case in each round, so that a noisy machine treats all alike.

    A case's first, which may compile, is left out.
    """
    times: dict[Any, list[float]] = {name: [] for name, (first, _) in cases.items() if next(first)}
    for _ in range(rounds):
        for name, (clocked, count) in cases.items():
            times[name] += itertools.islice(clocked, count)
    return times


def spread(seconds: Sequence[float]) -> tuple[float, float]:
    """Return the median and the 99th percentile."""
    median, tail = np.percentile(seconds, [50, 99])
    return float(median), float(tail)


def micro(seconds: float) -> str:
    """Format a time in microseconds."""
    return f"{seconds * 1e6:,.{1 if seconds < 1e-4 else 0}f} us"


def print_table(titles: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table, as the docs hold it."""
    for cells in (titles, ["---"] * len(titles), *rows):
        print("| " + " | ".join(map(str, cells)) + " |")
    print(flush=True)


def held_actions(worlds: int, drones: int = 5, axes: int = 2) -> Iterator[np.ndarray]:
    """Yield random actions for ever, each held for five steps."""
    for actions in itertools.cycle(
        np.random.default_rng(0).uniform(-1, 1, (64, worlds, drones, axes))
    ):
        yield from [actions.astype(np.float32)] * 5
