"""Finding the table in an xlsx workbook."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from mrope_env.files.options import OpenQuestionError, TableOptions
from mrope_env.files.sheet import (
    HEADER_SEARCH,
    IsHeader,
    Row,
    Sheet,
    check_size,
    named_header,
    unnamed_header,
)
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.validation import nearest_name

MAX_UNPACKED_MEGABYTES = 50


def _text(value: Any) -> str:
    """Return a cell as text. The number 1.234 gains a zero, so that it cannot read as 1234."""
    if isinstance(value, float) and re.search(r"\.\d{3}$", repr(value)):
        return f"{value!r}0"
    return "" if value is None else str(value)


def _rows(options: TableOptions, page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some programs write wrong ones
    cells = 0
    for line, values in enumerate(page.iter_rows(values_only=True), start=1):
        cells += len(values)
        check_size(options.file, line, cells)
        if any(value is not None for value in values):
            yield line, list(map(_text, values))


def _choose(options: TableOptions, pages: list[Any], is_header: IsHeader) -> Any:
    titles = [page.title for page in pages]
    if options.sheet is not None:
        numbered = dict(zip(map(str, itertools.count(1)), pages, strict=False))
        page = (numbered | dict(zip(titles, pages, strict=True))).get(str(options.sheet))
        if page is None:
            raise InputError(
                f"'{options.file}' has no sheet '{options.sheet}'. "
                f"{nearest_name(options.sheet, titles)}"
            )
        return page
    heads = {page: list(itertools.islice(_rows(options, page), HEADER_SEARCH)) for page in pages}
    found = [page for page in pages if named_header(heads[page], is_header)]
    found = found or [page for page in pages if unnamed_header(heads[page])[2]] or pages[:1]
    if len(found) > 1:
        names = ", ".join(f"'{page.title}'" for page in found)
        raise OpenQuestionError(f"The sheets {names} each hold a table.", sheet=found[0].title)
    return found[0]


def read_workbook(options: TableOptions, data: bytes, is_header: IsHeader) -> Sheet:
    """Return the one sheet that holds a table, or the one chosen. Formulas give their values."""
    import openpyxl

    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked > MAX_UNPACKED_MEGABYTES * 1e6:
            raise InputError(
                f"'{options.file}' unpacks to over {MAX_UNPACKED_MEGABYTES} MB. Save it as CSV."
            )
        with (
            warnings.catch_warnings(action="ignore"),  # about styles and charts
            closing(
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            ) as book,
        ):
            page = _choose(options, book.worksheets, is_header)
            rows = list(_rows(options, page))
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(
            f"The workbook '{options.file}' is damaged ({error}). Save it again, or as CSV."
        ) from None
    width = max((len(cells) for _, cells in rows), default=0)
    check_size(options.file, len(rows), len(rows) * width)
    rows = [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    head = rows[:HEADER_SEARCH]
    line, header = named_header(head, is_header) or unnamed_header(head)[:2]
    return Sheet(f"xlsx, sheet '{page.title}'", header, [row for row in rows if row[0] > line])
