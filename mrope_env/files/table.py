"""Finding the table in a delimited text file, and reading its columns of lengths."""

import csv
import io
import itertools
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from mrope_env.files import numbers
from mrope_env.files.text import PathLike, read_text
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats

MAX_MEGABYTES = 200
X_NAMES = ("x", "easting", "east", "gx", "utmx", "utme", "xcoord", "posx")
Y_NAMES = ("y", "northing", "north", "gy", "utmy", "utmn", "ycoord", "posy")
METRES_PER_UNIT = {
    name: metres
    for metres, names in (
        (1.0, "m metre metres meter meters"),
        (0.1, "dm"),
        (0.01, "cm centimetre centimetres centimeter centimeters"),
        (0.001, "mm millimetre millimetres millimeter millimeters"),
        (1000.0, "km"),
        (0.0254, "in inch inches"),
        (0.3048, "ft foot feet"),
        (0.9144, "yd yard yards"),
    )
    for name in names.split()
}
_FILLER = {"coord", "coordinate", "coordinates", "pos", "position", "utm", "tree", "stem", "trunk"}
_DEGREES = {"lat", "latitude", "lon", "long", "lng", "longitude", "deg", "degrees"}
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum|mean|average|count):?", re.IGNORECASE)
_DELIMITERS = ",;\t| "
_HEADER_SEARCH = 200  # lines
DEGREES_REMEDY = "Project latitude and longitude to metres (UTM, say), in columns x and y."


@dataclass(frozen=True)
class Column:
    """A header cell, such as ``DBH (cm)``, taken apart."""

    index: int
    title: str
    name: str
    unit: str | None


def _words(title: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]*\b)", " ", unicodedata.normalize("NFKC", title))
    return re.findall(r"[^\W_]+", spaced.lower())


def _column(index: int, title: str) -> Column:
    words = [word for word in _words(title) if word not in _FILLER]
    unit = words.pop() if len(words) > 1 and words[-1] in METRES_PER_UNIT else None
    if unit and len(words) > 1 and words[-1] == "in":  # "diameter in cm"
        words.pop()
    return Column(index, title.strip(), "".join(words), unit)


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that is not empty, with its line number."""
    lines = io.StringIO(text)
    source = (line.strip() for line in lines) if delimiter == " " else lines
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        if delimiter == " ":  # "DBH (cm)" is one title
            row = re.sub(r"\0(?=[(\[])", " ", "\0".join(row)).split("\0")
        if any(cell.strip() for cell in row):
            yield reader.line_num, row


class Table:
    """The rows under the first line that names x and y, or all rows of two bare numbers."""

    def __init__(self, path: PathLike, what: str) -> None:
        self.path = path
        # Every code page agrees on digits and English titles, and nothing else is acted on.
        text = read_text(path, what, MAX_MEGABYTES, "cp1252")
        try:
            self.delimiter, header_line, header = self._find_header(text, what)
            body = [row for row in _rows(text, self.delimiter) if row[0] > header_line]
        except csv.Error as error:
            raise InputError(
                f"'{path}' is not a readable table ({error}). Save it as CSV."
            ) from None
        if body and self._is_units_row(body[0][1]):
            units = itertools.zip_longest(header, body.pop(0)[1], fillvalue="")
            header = [
                f"{title} {unit}" if _words(unit) and not _column(0, title).unit else title
                for title, unit in units
            ]
        self.columns = [_column(index, title) for index, title in enumerate(header)]
        self.x, self.y = self._only(X_NAMES), self._only(Y_NAMES)
        self.rows = [(line, row) for line, row in body if not self._is_remark(row, header)]
        if not self.rows:
            raise InputError(f"'{path}' has a header and no rows. Add one row for each point.")
        self._check_shape(text)

    def _find_header(self, text: str, what: str) -> tuple[str, int, list[str]]:
        head = "\n".join(text.split("\n", _HEADER_SEARCH)[:_HEADER_SEARCH])
        for delimiter in _DELIMITERS:
            for line, row in _rows(head, delimiter):
                names = {_column(0, title).name for title in row}
                if names.intersection(X_NAMES) and names.intersection(Y_NAMES):
                    return delimiter, line, row
        if _DEGREES.intersection(_words(head)):
            raise InputError(f"'{self.path}' gives positions in degrees. {DEGREES_REMEDY}")
        for delimiter in ";\t, ":
            _, first = next(_rows(head, delimiter), (0, []))
            if len(first) == 2 and all(map(numbers.is_number, first)):
                return delimiter, 0, ["x", "y"]
        raise InputError(
            f"The {what} '{self.path}' has no header that names the columns x and y. Add one, "
            "with any unit other than metres in the title, as in x_cm."
        )

    @staticmethod
    def _is_units_row(row: list[str]) -> bool:
        words = [word for cell in row for word in _words(cell)]
        has_unit = not words or any(word in METRES_PER_UNIT for word in words)
        return has_unit and not any(character.isdigit() for character in "".join(row))

    def _is_remark(self, row: list[str], header: list[str]) -> bool:
        """Say whether a row is a total, the header again, or a comment. "#12" may be a label."""
        label = next(cell for cell in row if cell.strip())
        if _TOTAL.fullmatch(label.strip()):
            warnings.warn(
                f"'{self.path}': the row '{label}' is a summary, and was skipped.", stacklevel=2
            )
            return True
        if row[0].lstrip().startswith("#"):
            return not (len(row) > self.y.index and numbers.is_number(row[self.y.index]))
        return row == header

    def _check_shape(self, text: str) -> None:
        """Refuse rows that have shifted, or that an unclosed quote has swallowed."""
        width = len(self.columns)
        for line, row in self.rows:
            if len(row) > width and any(cell.strip() for cell in row[width:]):
                raise InputError(
                    f"'{self.path}', line {line}: {len(row)} values under {width} titles. If the "
                    "numbers have decimal commas, separate the columns with semicolons."
                )
            swallowed = [part for cell in row if "\n" in cell for part in cell.split("\n")[1:]]
            if any(part.count(self.delimiter) >= width - 1 for part in swallowed):
                raise InputError(
                    f"'{self.path}', before line {line}: a quotation mark is not closed, and "
                    "hides the rows after it. Close or remove it."
                )

    def find(self, names: Collection[str]) -> list[Column]:
        """Return the columns that have one of the names."""
        return [column for column in self.columns if column.name in names]

    def _only(self, names: tuple[str, ...]) -> Column:
        found = self.find(names[:1]) or self.find(names)
        if len(found) != 1:
            titles = " and ".join(f"'{column.title}'" for column in found) or "no column"
            raise InputError(f"'{self.path}' has {titles} for {names[0]}. Give it exactly one.")
        return found[0]

    def lengths(self, columns: list[Column]) -> Floats:
        """Return the columns' values in metres, one row for each of the table's."""
        cells = [
            [numbers.tidy(row[c.index]) if c.index < len(row) else "" for _, row in self.rows]
            for c in columns
        ]
        shared_mark = numbers.decimal_mark_of(itertools.chain(*cells))
        result = np.empty((len(self.rows), len(columns)))
        for k, (column, texts) in enumerate(zip(columns, cells, strict=True)):
            mark = numbers.decimal_mark_of(texts) or shared_mark or self._assume_mark(column, texts)
            values = [numbers.parse(text, mark) for text in texts]
            if None in values:
                row = values.index(None)
                found = f"'{texts[row][:40]}' is not a number" if texts[row] else "it is empty"
                raise InputError(
                    f"'{self.path}', line {self.rows[row][0]}, column '{column.title}': {found}. "
                    "Write a plain number, with the decimal mark of the rest, or remove the row."
                )
            result[:, k] = np.array(values) * METRES_PER_UNIT[column.unit or "m"]
        return result

    def _assume_mark(self, column: Column, texts: list[str]) -> str:
        """Choose the decimal mark when every number reads both ways, as 1,234 does."""
        with_comma = next((text for text in texts if "," in text and numbers.is_number(text)), None)
        if with_comma is None:
            return "."
        if self.delimiter == ";":
            return ","
        raise InputError(
            f"'{self.path}', column '{column.title}': the comma in '{with_comma}' may mark "
            "decimals or thousands. Save the file with decimal points and no separators."
        )
