"""A file's cells as text, before any of them has a meaning."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mrope_env.files import numbers
from mrope_env.files.text import PathLike
from mrope_env.filters.core.errors import InputError

MAX_ROWS = 1_000_000
MAX_CELLS = 20_000_000
HEADER_SEARCH = 200  # lines

Row = tuple[int, list[str]]  # a line's number, and its cells
IsHeader = Callable[[Sequence[str]], bool]


@dataclass
class Sheet:
    """Rows under a header.

    Attributes:
        form: The name of the file's format, for messages.
        header: The titles, or None if the file has none.
        rows: The rows that are not empty.
        delimiter: What separates the cells in the file, if it is delimited text.
        quoted_names: Whether each row's first cell is quoted but not every cell, as R writes them.
        placed: Whether the format itself makes the first two columns x and y.
        crs: The coordinate system of x and y, if the format gives one.
    """

    form: str
    header: list[str] | None
    rows: list[Row]
    delimiter: str = ""
    quoted_names: bool = False
    placed: bool = False
    crs: str | None = None


def check_size(path: PathLike, rows: int, cells: int = 0) -> None:
    """Refuse a table that is too large."""
    if rows > MAX_ROWS + HEADER_SEARCH:
        raise InputError(f"'{path}' has {rows:,} rows; the limit is {MAX_ROWS:,}. Split the file.")
    if cells > MAX_CELLS:
        raise InputError(f"'{path}' has over {MAX_CELLS:,} cells. Remove columns, or split it.")


def is_data(cells: Sequence[str]) -> bool:
    """Say whether a row could hold a position: it has two numbers, and is no comment."""
    return sum(map(numbers.is_number, cells[:100])) >= 2 and cells[0].strip() not in ("#", "%")


def named_header(head: Sequence[Row], is_header: IsHeader) -> Row | None:
    """Return the last row above the data whose titles name the positions, if there is one."""
    found = None
    for row in head:
        if is_header(row[1]):
            found = row
        elif found and is_data(row[1]):
            break
    return found


def unnamed_header(head: Sequence[Row]) -> tuple[int, list[str] | None, int]:
    """Find a header whose titles are not known: the last row of words above the data.

    Returns:
        Its line number or 0, its titles or None, and how many data rows have the commonest width.
    """
    data = [row for row in head if is_data(row[1])]
    if not data:
        return 0, None, 0
    widths = [len(cells) for _, cells in data]
    width = max(widths, key=widths.count)
    above = [row for row in head if row[0] < data[0][0] and abs(len(row[1]) - width) <= 1]
    titles = [row for row in above if len(row[1]) > 1 and not any(map(numbers.is_number, row[1]))]
    line, header = titles[-1] if titles else (0, None)
    return line, header, widths.count(width)
