"""Sturtevant's MovingAI benchmarks: a grid in a .map file, and problems on it in a .scen file."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from mrope_env.files.maps.cells import check_cells, placed, rectangles_of
from mrope_env.files.maps.model import Map, packed
from mrope_env.files.text import read_text
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Bools

KIND, PROBLEMS = "MovingAI map", "MovingAI scenario"
_MAX_MEGABYTES = 210
_OPEN, _SOLID = ".GS", "@OTW"  # ground and swamp; out of bounds, trees and water
_PROBLEM = re.compile(r"\d+\s+(\S.*?)" + r"\s+(\d{1,9})" * 6 + r"\s+-?\d[\d.,eE+-]*")


def _lines(path: Path, what: str) -> Iterator[tuple[int, str]]:
    """Yield each line that is not empty, after its number."""
    lines = map(str.strip, read_text(path, what, _MAX_MEGABYTES).split("\n"))
    return ((number, line) for number, line in enumerate(lines, 1) if line)


def _read_grid(path: Path) -> Bools:
    """Return which cells (H, W) are solid, with the top row first."""
    lines = _lines(path, KIND)
    header: dict[str, int] = {}
    for number, line in lines:
        if line.lower() == "map":
            break
        if not (found := re.fullmatch(r"(?i)(height|width)\s+0*([1-9]\d{0,8})|type\s+\S+", line)):
            raise InputError(
                f"'{path}', line {number}: a {KIND} starts with the lines 'type octile', "
                "'height H', 'width W' and 'map'. Mend its header."
            )
        header |= {found[1].lower(): int(found[2])} if found[1] else {}
    if len(header) < 2:
        raise InputError(f"'{path}' does not give its height and its width. Add them.")
    check_cells(path, width := header["width"], height := header["height"])
    solid, count = np.zeros((height, width), dtype=bool), 0
    for count, (number, line) in enumerate(lines, 1):
        if odd := re.search(f"[^{_OPEN}{_SOLID}]", line):
            raise InputError(
                f"'{path}', line {number}: {odd[0]!r} is no terrain. Use one of {_OPEN} for open "
                f"ground, or one of {_SOLID} for an obstacle."
            )
        if len(line) != width or count > height:
            raise InputError(
                f"'{path}', line {number}: row {count} has {len(line)} cells, and the header says "
                f"{height} rows of {width}. Mend one of them."
            )
        solid[count - 1] = np.isin(np.frombuffer(line.encode(), np.uint8), list(_SOLID.encode()))
    if count < height:
        raise InputError(f"'{path}' ends after {count} of its {height} rows. Copy it again.")
    return solid


def _read_problems(path: Path) -> tuple[str, Any]:
    """Return the map's name, and a row for each problem (K, 7).

    A row is the line number, the map's width and height, and the column and row of the start and
    of the goal.
    """
    names, rows = set(), []
    for number, line in _lines(path, PROBLEMS):
        if found := _PROBLEM.fullmatch(line):
            names.add(found[1])
            rows.append([number, *map(int, found.groups()[1:])])
        elif rows or not re.fullmatch(r"(?i)version\s+[01](\.0)?", line):
            raise InputError(
                f"'{path}', line {number}: after 'version 1', each line of a {PROBLEMS} has a "
                "bucket, the map's name, width and height, a start, a goal and a length. Mend it."
            )
    if len(names) != 1:
        raise InputError(f"'{path}' has problems for {len(names)} maps. Give those for one.")
    return names.pop(), np.array(rows)


def map_of(problems: Path) -> Path:
    """Return the map that a .scen file names. It is beside the file, or in a folder nearby."""
    named, folder = PureWindowsPath(_read_problems(problems)[0]), problems.parent
    for place in (folder, folder / "..", folder / "../maps", folder / "../map"):
        for path in (place / named.as_posix(), place / named.name):
            if path.is_file():
                return path
    raise InputError(
        f"'{problems}' holds problems for '{named.name}', which is not beside it. Give both: "
        f"map = {{file = '{named.name}', problem = '{problems.name}'}}."
    )


def _places(problems: Path, path: Path, solid: Bools, cell: float) -> dict[str, Any]:
    """Return a map's fields for its problems, in which each drone is at the centre of a cell."""
    (name, rows), (height, width) = _read_problems(problems), solid.shape
    lines, cells = rows[:, 0], rows[:, 3:].reshape(-1, 2, 2)
    misfits = (rows[:, 1:3] != (width, height)).any(axis=1)
    if (misfits := misfits | (cells >= (width, height)).any(axis=(1, 2))).any():
        raise InputError(
            f"'{problems}', line {lines[misfits][0]}: this problem does not fit the {width} x "
            f"{height} cells of '{path}'. Give the map that it was made for, '{name}'."
        )
    if PureWindowsPath(name).stem != path.stem:
        warnings.warn(f"'{problems}' was made for '{name}', and not '{path}'.", stacklevel=2)
    blocked = solid[cells[..., 1], cells[..., 0]].any(axis=1)
    if blocked.all():
        raise InputError(f"Each problem in '{problems}' has an end in a solid cell of '{path}'.")
    centres = cell * ((cells[~blocked] + 0.5) * (1.0, -1.0) + (0.0, height))
    return {
        "other_files": [str(problems)],
        "starts": centres[:, 0],
        "goals": centres[:, 1],
        "left_out": [f"the problem on line {n} (an end is solid)" for n in lines[blocked]],
    }


def read_movingai(path: Path, cell: float | None, problems: Path | None) -> Map:
    """Return a map as its file shows it: x to the right and y up, from the lower left corner."""
    solid, size = _read_grid(path), cell or 1.0
    height, width = solid.shape
    note = f"{width:,} x {height:,} cells of {size:g} m, of which {solid.sum():,} are solid."
    return Map(
        file=str(path),
        kind=KIND,
        **packed(placed(rectangles_of(solid[::-1], path), size, (0.0, 0.0, 0.0))),
        arena=(0.0, size * width, 0.0, size * height),
        **({} if problems is None else _places(problems, path, solid, size)),
        notes=[note + " The format has no scale: map.cell sets it." * (cell is None)],
    )
