"""Finding the table in delimited text."""

import csv
import io
import re
from collections.abc import Iterator

from mrope_env.files.sheet import (
    HEADER_SEARCH,
    IsHeader,
    Row,
    Sheet,
    check_size,
    named_header,
    unnamed_header,
)
from mrope_env.files.text import PathLike
from mrope_env.filters.core.errors import InputError

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_LONGEST_HEAD = 200_000  # characters


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """Yield each row that is not empty, with its line number."""
    lines = io.StringIO(text)
    spaced = delimiter == " "
    source = (line.replace("\t", " ").strip() for line in lines) if spaced else lines
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        if spaced:  # "DBH (cm)" is one title
            row = re.sub(r"\0(?=[(\[])", " ", "\0".join(row)).split("\0")
        if "".join(row).strip():
            yield reader.line_num, row


def _find_header(head: str, is_header: IsHeader) -> tuple[str, int, list[str] | None] | None:
    """Return the delimiter, the header's line and its titles, or None if there is no table."""
    heads = {delimiter: list(_rows(head, delimiter)) for delimiter in _DELIMITERS}
    guesses = {delimiter: unnamed_header(heads[delimiter]) for delimiter in ";\t|, "}
    best = max(guesses, key=lambda delimiter: guesses[delimiter][2])
    # Try the delimiters that the data use first, lest a comment about x and y pass for a header.
    for delimiter in sorted(heads, key=lambda delimiter: guesses[delimiter][2] == 0):
        if (guesses[delimiter][2] or delimiter != " " or not guesses[best][2]) and (
            found := named_header(heads[delimiter], is_header)
        ):
            return delimiter, *found
    return (best, *guesses[best][:2]) if guesses[best][2] else None


def _refuse_open_quote(path: PathLike, sheet: Sheet) -> None:
    width = len(sheet.header or sheet.rows[0][1])
    for line, row in sheet.rows:
        swallowed = [part for cell in row if "\n" in cell for part in cell.split("\n")[1:]]
        if any(part.count(sheet.delimiter) >= width - 1 for part in swallowed):
            raise InputError(
                f"'{path}', before line {line}: a quotation mark is not closed, and "
                "hides the rows after it. Close or remove it."
            )


def read_delimited(path: PathLike, text: str, is_header: IsHeader) -> Sheet | None:
    """Return the table in a text, or None if it holds none."""
    check_size(path, text.count("\n"))
    head = "\n".join(text[:_LONGEST_HEAD].split("\n", HEADER_SEARCH)[:HEADER_SEARCH])
    try:
        if (found := _find_header(head, is_header)) is None:
            return None
        delimiter, header_line, header = found
        padding = text.count("  ") * 2 if delimiter == " " else 0
        check_size(path, 0, text.count(delimiter) - padding)
        rows = [row for row in _rows(text, delimiter) if row[0] > header_line]
    except csv.Error as error:
        raise InputError(f"'{path}' is not a readable table ({error}). Save it as CSV.") from None
    cells = sum(len(cells) for _, cells in rows)
    quoted = text.count('\n"') >= len(rows) and text.count('"') - 2 * len(header or ()) < 2 * cells
    sheet = Sheet(f"text, with {_DELIMITERS[delimiter]}", header, rows, delimiter, quoted)
    if rows and '"' in text:
        _refuse_open_quote(path, sheet)
    return sheet
