"""What commands print: results on standard output, and all else on standard error."""

import json
import logging
import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import typer
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table
from rich.text import Text

from mrope_env.files.flight_log import FlightLog, plain
from mrope_env.files.text import new_folder
from mrope_env.filters.core.validation import check_choice

errors = Console(stderr=True, highlight=False)


def as_text(value: object) -> Text:
    """Return text that a terminal shows as it is: no markup, and no control characters."""
    return Text(re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", str(value)))


def say(message: str) -> None:
    """Print a notice."""
    errors.print(as_text(message), soft_wrap=True)


class NoticeHandler(logging.Handler):
    """Prints the package's log records as notices."""

    def emit(self, record: logging.LogRecord) -> None:
        """Print one record."""
        say(record.getMessage())


@contextmanager
def progress_bar(title: str, hidden: bool) -> Iterator[Callable[[int, int], None]]:
    """Yield a function that takes the work done and the total."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=errors, disable=hidden, redirect_stdout=False) as progress:
        task = progress.add_task(title, total=None)
        yield lambda done, total: progress.update(task, completed=done, total=total)


@contextmanager
def live_view(wanted: bool) -> Iterator[Callable[[dict[str, Any]], None] | None]:
    """Yield a function that sends a flight log's records to a new viewer, or None if unwanted."""
    if not wanted:
        yield None
        return
    from mrope_env.rendering.live import LiveView

    with closing(LiveView()) as view:
        yield view


def recorder(rrd: Path | None) -> Callable[[FlightLog], dict[str, str]]:
    """Return a function that writes a log to any --rrd file, and returns the entry to print.

    A wrong suffix or a missing extra is refused here, before the flight.
    """
    if rrd is None:
        return lambda log: {}
    check_choice("recording type", rrd.suffix.lower(), (".rrd",))
    from mrope_env.rendering.recording import save_recording

    def record(log: FlightLog) -> dict[str, str]:
        save_recording(log, rrd)
        return {"rrd": str(rrd)}

    return record


def output_folder(chosen: Path | None, command: str) -> Path:
    """Return the folder that the user chose, or a new one under ``runs``."""
    return chosen or new_folder("runs", f"{command}-{time.strftime('%Y%m%d-%H%M%S')}")


def shown(value: Any) -> str:
    """Format a figure for people."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.2g}" if 0.0 < abs(value) < 0.01 else f"{value:.3f}"
    if isinstance(value, dict):
        return ", ".join(f"{key} {shown(item)}" for key, item in value.items()) or "-"
    if isinstance(value, list):
        return ", ".join(map(shown, value)) or "-"
    return "-" if value is None else str(value)


def make_table(titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> Table:
    """Lay out rows of figures."""
    table = Table(box=None, show_header=any(titles), pad_edge=False)
    for title in titles:
        table.add_column(as_text(title), overflow="fold")
    for row in rows:
        table.add_row(*(as_text(shown(value)) for value in row))
    return table


def print_result(result: dict[str, Any], as_json: bool, table: Table | None = None) -> None:
    """Print a result as one JSON object, or else as the table given, or else key by key."""
    if as_json:
        typer.echo(json.dumps(plain(result)))
        return
    if table is None:
        rows = [(key.replace("_", " "), value) for key, value in plain(result).items()]
        table = make_table(("", ""), rows)
    console = Console(highlight=False)
    console.width = console.width if console.is_terminal else 200
    console.print(table)
