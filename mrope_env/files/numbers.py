"""Numbers as spreadsheets write them, with either decimal mark and any thousands separator."""

import contextlib
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from mrope_env.filters.core.jit import Floats

_NOISE = str.maketrans({"\u2212": "-", "\u2013": "-", "\u200b": None, "\ufeff": None})
_SPACED = re.compile(r"[+-]?\d{1,3}([ '\u2019]\d{3})+([.,]\d*)?")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
    for mark, other in (".,", ",.")
}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_BLANKS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", ".", "?"}
_OTHER = {".": ",", ",": "."}


def tidy(cell: str) -> str:
    """Strip what carries no meaning: padding, a spreadsheet's text marker, and spaced thousands."""
    cell = cell.strip()
    if _PLAIN.fullmatch(cell):
        return cell
    cell = unicodedata.normalize("NFKC", cell).translate(_NOISE).lstrip("'=").strip("\"' ")
    return re.sub(r"[^-+\d.,]", "", cell) if _SPACED.fullmatch(cell) else cell


def parse(cell: str, decimal_mark: str) -> float | None:
    """Read a tidied cell, or return None if it is no finite number under this decimal mark."""
    separator = _OTHER[decimal_mark]
    if separator in cell:
        if not _GROUPED[separator].fullmatch(cell):
            return None
        cell = cell.replace(separator, "")
    cell = cell.replace(",", ".")
    return float(cell) if _PLAIN.fullmatch(cell) and math.isfinite(float(cell)) else None


def is_number(cell: str) -> bool:
    """Say whether a cell is a number under either decimal mark."""
    return any(parse(tidy(cell), mark) is not None for mark in ".,")


def decimal_mark_of(cells: Iterable[str]) -> str | None:
    """Return the mark of the first tidied cell that reads only one way, such as 0,5 or 1.25."""
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in ".," if parse(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None


def is_blank(cell: str) -> bool:
    """Say whether a cell is empty, or holds one of the usual marks of a missing value."""
    return cell.strip().lower() in _BLANKS


def equal(first: str, second: str) -> bool:
    """Say whether two cells are the same whole number, as 3 and 3.0 are."""
    return re.sub(r"(?<=\d)\.0+$", "", first) == re.sub(r"(?<=\d)\.0+$", "", second)


def parse_all(cells: Sequence[str], decimal_mark: str) -> Floats:
    """Read cells, with NaN for each that is no finite number under this decimal mark."""
    if decimal_mark == "." and not re.search(r"[^-+.0-9eE]", "".join(cells)):
        with contextlib.suppress(ValueError):
            values = np.array(cells, dtype=np.float64)
            return np.where(np.isfinite(values), values, np.nan)
    return np.array([parse(tidy(cell), decimal_mark) for cell in cells], dtype=np.float64)
