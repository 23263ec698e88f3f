"""Numbers as spreadsheets write them, with either decimal mark and any thousands separator."""

import math
import re
import unicodedata
from collections.abc import Iterable

_NOISE = str.maketrans({"\u2212": "-", "\u2013": "-", "\u200b": None, "\ufeff": None})
_SPACED = re.compile(r"[+-]?\d{1,3}([ '\u2019]\d{3})+([.,]\d*)?")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
    for mark, other in (".,", ",.")
}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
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
