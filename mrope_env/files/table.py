"""A sheet's cells put under their titles, and read as numbers."""

import itertools
import re
import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np

from mrope_env.files import numbers
from mrope_env.files.options import EVERY, OpenChoiceError, OpenQuestionError, TableOptions
from mrope_env.files.sheet import Row, Sheet
from mrope_env.files.titles import METRES_PER_UNIT, Column, column_of, words_of
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Bools, Floats
from mrope_env.filters.core.validation import nearest_name

_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum|mean|average|count):?", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_SAMPLE = 2000  # rows that are sampled to decide whether a column holds numbers
_MOST_LISTED = 24  # columns in a message


def _is_units_row(cells: Sequence[str]) -> bool:
    words = [word for cell in cells for word in words_of(cell)]
    has_unit = not words or any(word in METRES_PER_UNIT for word in words)
    return has_unit and not any(character.isdigit() for character in "".join(cells))


def _is_comment(cells: Sequence[str]) -> bool:
    """Say whether a row is a comment or a Markdown fence. "#12" may be a tree's label."""
    first = cells[0].lstrip()
    if not first.startswith(("#", "%", "//", "```", "~~~")) or _SPREADSHEET_ERROR.match(first):
        return False
    return first in ("#", "%", "//") or sum(map(numbers.is_number, cells[1:])) < 2


def _same(cell: str, wanted: str) -> bool:
    """Say whether a cell has a value: as text, or as the same number with other decimals."""
    return cell == wanted or ("." in cell + wanted and numbers.equal(cell, wanted))


def _short(cell: str) -> str:
    """Return a cell for a message. A long number keeps its exponent."""
    number = numbers.parse(cell, ".")
    return cell[:20] if number is None or len(cell) <= 12 else f"{number:.10g}"


class Table:
    """The rows of a sheet that hold data, each with one cell for each column.

    Attributes:
        titled: Whether the file has a header. Without one, the titles are the columns' numbers.
        notes: Sentences for ``mrope inspect`` on how the rows were read.
    """

    def __init__(self, sheet: Sheet, options: TableOptions) -> None:
        self.sheet, self.path, self.titled = sheet, options.file, sheet.header is not None
        self.notes: list[str] = []
        self.rows = [
            row for row in sheet.rows if not _is_comment(row[1]) and row[1] != sheet.header
        ]
        header = self._with_units(sheet.header or [])
        self.rows = [row for row in self.rows if not self._is_total(row[1])]
        if not self.rows:
            raise InputError(f"'{self.path}' has a header and no rows. Add one for each point.")
        width = Counter(len(cells) for _, cells in self.rows).most_common(1)[0][0]
        header = self._aligned(header, width, options) or [str(k + 1) for k in range(width)]
        self.columns = [column_of(index, title) for index, title in enumerate(header)]
        self._even_out(options.ragged)
        self._name_repeats()

    def _with_units(self, header: list[str]) -> list[str]:
        if not (header and self.rows and _is_units_row(self.rows[0][1])):
            return header
        units = itertools.zip_longest(header, self.rows.pop(0)[1], fillvalue="")
        return [
            f"{title} {unit}" if words_of(unit) and not column_of(0, title).unit else title
            for title, unit in units
        ]

    def _is_total(self, cells: list[str]) -> bool:
        label = cells[0].strip() or next(filter(None, map(str.strip, cells)), "")
        if not _TOTAL.fullmatch(label):
            return False
        warnings.warn(
            f"'{self.path}': the row '{label}' is a summary, and was skipped.", stacklevel=2
        )
        return True

    def _aligned(self, header: list[str], width: int, options: TableOptions) -> list[str]:
        """Return the titles, lined up with rows that mostly have ``width`` cells."""
        if len(header) > width and header[0].strip() in ("#", "%", "//"):
            header = header[1:]  # the mark of a comment, and not a column of numbers
        if not header or len(header) == width or options.ragged in ("end", "skip"):
            return header
        if options.ragged == "start":
            return [""] * (width - len(header)) + header[max(len(header) - width, 0) :]
        names = {cells[0] for _, cells in self.rows}
        filled = any(cells[-1].strip() for _, cells in self.rows if len(cells) == width)
        if width == len(header) + 1 and filled and len(names) == len(self.rows):
            if self.sheet.quoted_names and all(map(str.isdecimal, names)):
                self.notes.append("The first column holds row names, as R writes them.")
                return ["", *header]
            counted = names == set(map(str, range(1, max(len(names), 2) + 1)))
            problem = f"Rows have {width} values under {len(header)} titles."
            if (counted or self.sheet.quoted_names) and not column_of(0, header[0]).of_a_label:
                raise OpenQuestionError(
                    f"{problem} The first looks like a row name, as R writes it; if the last has "
                    "no title, give ragged=end.",
                    ragged="start",
                )
            if self.sheet.delimiter != "," or self.sheet.quoted_names or counted:
                raise OpenChoiceError(
                    f"{problem} Give ragged=start if the first value is a row name, or "
                    "ragged=end if the last has no title.",
                    "ragged",
                )
        if self.sheet.delimiter == " " and len(header) > width:
            if str(options.x).isdecimal():
                return []
            raise InputError(
                f"'{self.path}' has {width} values under {len(header)} titles. If a title has a "
                "space in it, quote it, or give x, y and any size as column numbers."
            )
        return header

    def _even_out(self, ragged: str | None) -> None:
        """Give every row one cell for each column.

        A row is padded or cut only if its missing or extra cells must be at its end, or if
        ``ragged`` says so. In any other odd row the cells may have shifted to the wrong columns.
        """
        width = len(self.columns)
        if all(len(cells) == width for _, cells in self.rows):
            return
        numeric = [self.is_numeric(column) for column in self.columns]

        def is_sure(cells: list[str]) -> bool:
            if len(cells) >= width:
                return not "".join(cells[width:]).strip(" ,;")
            fits = (
                numbers.is_blank(cell) or numbers.is_number(cell)
                for cell, number in zip(cells, numeric, strict=False)
                if number
            )
            return not any(numeric[len(cells) :]) and all(fits)

        odd = [row for row in self.rows if len(row[1]) != width and not is_sure(row[1])]
        if odd and ragged != "end":
            self._skip_odd(odd, ragged)
        self.rows = [(line, (cells + [""] * width)[:width]) for line, cells in self.rows]

    def _skip_odd(self, odd: list[Row], ragged: str | None) -> None:
        (line, cells), width = odd[0], len(self.columns)
        problem = f"line {line}: {len(cells)} values under {width} titles."
        if len(odd) == len(self.rows) or (
            self.sheet.delimiter == "," and len(cells) > width and ragged != "skip"
        ):
            raise InputError(
                f"'{self.path}', {problem} If the numbers have decimal commas, separate the "
                "columns with semicolons. If the odd values are each row's last, give ragged=end."
            )
        if ragged != "skip":
            raise OpenQuestionError(
                f"On {problem} {len(odd):,} of {len(self.rows):,} rows may have shifted so, and "
                "can be skipped; if the odd values are the last of each row, give ragged=end.",
                ragged="skip",
            )
        lines = {line for line, _ in odd}
        self.keep(np.array([line not in lines for line, _ in self.rows]), "of another width")

    def _name_repeats(self) -> None:
        """Tell repeated titles apart by the empty column before them, as in ``position,x,y,z``.

        That is how exports of ROS bags write the fields of a message.
        """
        counts, heading = Counter(column.title for column in self.columns), ""
        if len(counts) == len(self.columns):
            return
        for column in list(self.columns):
            if not any(cells[column.index].strip() for _, cells in self.rows):
                heading = column.title
            elif heading and counts[column.title] > 1:
                self.columns[column.index] = column_of(column.index, f"{heading}.{column.title}")
            else:
                heading = ""

    def keep(self, wanted: Bools, others: str) -> None:
        """Keep only the ``wanted`` rows. ``others`` describes the rest, for notes and errors."""
        if not wanted.any():
            raise InputError(f"'{self.path}' has only rows {others}.")
        if not wanted.all():
            self.notes.append(f"Left out {(~wanted).sum():,} of {len(wanted):,} rows, {others}.")
            self.rows = list(itertools.compress(self.rows, wanted))

    def select(self, name: str, values: Sequence[str]) -> None:
        """Keep the rows that have one of some values in a column."""
        cells = self.cells(self.column(name))
        known = dict.fromkeys(cells)
        chosen = {
            cell for cell in known for value in values if value == EVERY or _same(cell, value)
        }
        for value in values:
            if value != EVERY and not any(_same(cell, value) for cell in chosen):
                raise InputError(
                    f"No row of '{self.path}' has {name} = '{value}'. "
                    f"{nearest_name(value, list(known)[:30])}"
                )
        self.keep(np.array([cell in chosen for cell in cells]), f"with another {name}")

    def column(self, name: str | int) -> Column:
        """Return a column by its title, or by its number from 1."""
        text = str(name).strip()
        for same in (
            lambda c: c.title == text and isinstance(name, str),
            lambda c: str(c.index + 1) == text,
            lambda c: words_of(c.title) == words_of(text),
            lambda c: c.name == "".join(words_of(text)),
        ):
            if len(found := list(filter(same, self.columns))) == 1:
                return found[0]
            if found:
                raise InputError(f"'{self.path}' has {len(found)} columns '{name}'. Give a number.")
        titles = ", ".join(f"'{column.title}'" for column in self.columns[:60])
        raise InputError(f"'{self.path}' has no column '{name}'. It has {titles}.")

    def name_of(self, column: Column) -> str | int:
        """Return the title by which an option can name a column, or else the column's number."""
        unique = [other.title for other in self.columns].count(column.title) == 1
        plain = column.title.isprintable() and "=" not in column.title
        return (
            column.title if self.titled and column.title and unique and plain else column.index + 1
        )

    def cells(self, column: Column) -> list[str]:
        """Return a column's cells."""
        return [cells[column.index].strip() for _, cells in self.rows]

    def is_numeric(self, column: Column) -> bool:
        """Say whether a column mostly holds numbers."""
        rows = self.rows[:: len(self.rows) // _SAMPLE + 1]
        cells = [row[column.index] for _, row in rows if len(row) > column.index]
        cells = [cell for cell in cells if not numbers.is_blank(cell)]
        return 2 * sum(map(numbers.is_number, cells)) > len(cells)

    def numeric(self, but: Sequence[Column] = ()) -> list[Column]:
        """Return the columns that mostly hold numbers, among the first hundred."""
        return [c for c in self.columns[:100] if c not in but and self.is_numeric(c)]

    def samples(self, columns: Sequence[Column]) -> str:
        """List columns for the user to choose from, each with its first, middle and last value."""
        lines = []
        for column in columns[:_MOST_LISTED]:
            cells = [cell for cell in self.cells(column) if not numbers.is_blank(cell)] or [""]
            picked = [_short(cells[k]) for k in sorted({0, len(cells) // 2, len(cells) - 1})]
            is_constant = len(set(cells)) == 1 < len(cells)
            shown = f"always {picked[0]}" if is_constant else "; ".join(picked)
            title = f", '{column.title}'" * self.titled
            lines.append(f"\n    column {column.index + 1}{title}: {shown}")
        more = len(columns) - len(lines)
        return "".join(lines) + f"\n    and {more} more" * bool(more)

    def values(self, columns: Sequence[Column]) -> Floats:
        """Return the columns' numbers (rows, columns), with NaN for a cell that holds none."""
        cells = [self.cells(column) for column in columns]
        if not any("," in "".join(texts) for texts in cells):
            return np.column_stack([numbers.parse_all(texts, ".") for texts in cells])
        tidy = [list(map(numbers.tidy, texts)) for texts in cells]
        own = list(map(numbers.decimal_mark_of, tidy))
        shared = next(filter(None, own), None)
        return np.column_stack(
            [
                numbers.parse_all(texts, mark or shared or self._assume(column, texts))
                for column, texts, mark in zip(columns, tidy, own, strict=True)
            ]
        )

    def _assume(self, column: Column, texts: list[str]) -> str:
        """Choose the decimal mark when every number reads both ways, as 1,234 does."""
        with_comma = next((text for text in texts if "," in text and numbers.is_number(text)), None)
        if with_comma is None:
            return "."
        if self.sheet.delimiter == ";":
            return ","
        raise InputError(
            f"'{self.path}', column '{column.title}': the comma in '{with_comma}' may mark "
            "decimals or thousands. Save the file with decimal points and no separators."
        )

    def line(self, row: int | np.integer) -> int:
        """Return the number of a row's line in the file."""
        return self.rows[row][0]

    def describe(self, row: int, column: Column) -> str:
        """Say where a cell that holds no number is, and what it holds."""
        line, cells = self.rows[row]
        text = cells[column.index].strip()[:40]
        found = f"'{text}' is not a number" if text else "it is empty"
        if numbers.is_number(text):
            found = f"'{text}' has another decimal mark than the rest"
        return f"line {line}, column '{column.title}': {found}"
