"""Flight logs. They are JSON lines, so a log that is cut short can be read as far as it goes.

The first line is the header, then come steps and events, and last a summary. docs/files.md lists
the keys. A number that is not finite is stored as null.
"""

import contextlib
import json
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np

from mrope_env.files.text import PathLike, check_version
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats

FORMAT = "mrope-flight-log"
VERSION = 4
_HEADER_KEYS = ("config", "trees", "path")
_STEP_KEYS = ("time", "positions", "target", "tracking_error", "drone_distance", "tree_clearance")

Record = dict[str, Any]


def plain(value: Any) -> Any:
    """Return a value as strict JSON allows it: lists for arrays, null for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class FlightLogWriter:
    """Appends whole lines to a new file, each handed to the operating system at once.

    After each line is written, ``listener`` is called with its record.
    """

    def __init__(self, path: PathLike, listener: Callable[[Record], None] | None = None) -> None:
        self.path, self._listener = Path(path), listener
        self.path.parent.mkdir(parents=True, exist_ok=True)
        try:
            self._file = self.path.open("xb", buffering=0)
        except FileExistsError:
            raise InputError(f"'{path}' holds an earlier flight. Choose another --out.") from None

    @property
    def started(self) -> bool:
        """Whether the header has been written."""
        return self._file.tell() > 0

    def start(self, header: Record) -> None:
        """Write the header."""
        self._write({"format": FORMAT, "version": VERSION, **header})

    def add(self, kind: str, record: Record) -> None:
        """Write a ``"step"``, an ``"event"`` or the ``"summary"``."""
        self._write({"kind": kind, **record})

    def _write(self, record: Record) -> None:
        record = plain(record)
        line = json.dumps(record, separators=(",", ":")).encode() + b"\n"
        try:
            while line:  # a full disk first takes part of a line, and fails only on the rest
                line = line[self._file.write(line) :]
        except OSError as error:
            raise OSError(
                error.errno, f"{error.strerror}, so this log is cut short", str(self.path)
            ) from None
        if self._listener is not None:
            self._listener(record)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        empty = not self.started
        self._file.close()
        if empty:
            self.path.unlink()


@dataclass(frozen=True)
class FlightLog:
    """A flight as it was logged.

    Attributes:
        header: The config, trees, target path, seed, policy and filter mode.
        steps: One record for the start, and one for each step.
        events: What the hardware's supervisor reported. Each event's ``steps_before`` is the
            number of step records that precede it.
        summary: The mission's report, or None if the log was cut short.
    """

    header: Record
    steps: list[Record]
    events: list[Record]
    summary: Record | None

    def series(self, key: str) -> Floats:
        """Return one numeric key of every step as an array, with NaN for null."""
        return np.array([step.get(key) for step in self.steps], dtype=np.float64)


def _parse(line: bytes) -> Record | None:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def _read_lines(path: Path) -> list[bytes]:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the flight log '{path}': {error.strerror}.") from None
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):  # copied by a Windows shell
        data = data.decode("utf-16", errors="ignore").encode()
    return [line for line in data.splitlines() if line.strip()]


def _add_deviations(step: Record) -> None:
    """Compute the ``deviations`` that a step of version 1 lacks, from its positions."""
    with contextlib.suppress(KeyError, TypeError, ValueError):
        offsets = np.subtract(step["positions"], step["reference_positions"], dtype=float)
        step["deviations"] = np.hypot(*offsets.T).tolist()


def read_flight_log(path: PathLike) -> FlightLog:
    """Read a log, or the ``flight.jsonl`` of a folder. One that was cut short draws a warning."""
    path = Path(path) / "flight.jsonl" if Path(path).is_dir() else Path(path)
    lines = _read_lines(path)
    header = _parse(lines[0]) if lines else None
    if header is None or header.get("format") != FORMAT:
        raise InputError(f"'{path}' is not a flight log, or it ends inside its first line.")
    check_version(header, VERSION, path)
    if any(key not in header for key in _HEADER_KEYS):
        raise InputError(f"The header of '{path}' is damaged: it needs {', '.join(_HEADER_KEYS)}.")
    if isinstance(header["config"], dict):
        header["config"].setdefault("polygons", [])  # version 1 had none
    found: dict[str, list[Record]] = {"step": [], "event": [], "summary": []}
    for number, line in enumerate(lines[1:], start=2):
        record = _parse(line) or {}
        kind = str(record.pop("kind", None))
        if kind in found and (kind != "step" or all(key in record for key in _STEP_KEYS)):
            place = {"steps_before": len(found["step"])} if kind == "event" else {}
            found[kind].append(record | place)
        elif number < len(lines):
            warnings.warn(f"'{path}': line {number} is damaged, and was skipped.", stacklevel=2)
    for step in found["step"]:
        if "deviations" not in step:
            _add_deviations(step)
    if not found["summary"]:
        count = max(len(found["step"]) - 1, 0)
        warnings.warn(f"'{path}' is truncated: it ends after {count} steps.", stacklevel=2)
    return FlightLog(header, found["step"], found["event"], next(iter(found["summary"]), None))
