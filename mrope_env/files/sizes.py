"""Which column of a table gives its trunks' sizes, and what radii those are."""

import numpy as np

from mrope_env.files.options import SIZE_KINDS, OpenQuestionError, TableOptions
from mrope_env.files.table import Table
from mrope_env.files.titles import METRES_PER_UNIT, Column, likely_sizes, size_columns
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats

MAX_RADIUS = 10.0  # (m) more than any tree's, so a larger value has the wrong unit
RADIUS_PER_SIZE = {"radius": 1.0, "diameter": 0.5, "girth": 0.5 / np.pi}

Size = tuple[str, Column]  # its kind, and the column


def choose_sizes(table: Table, options: TableOptions, taken: tuple[Column, ...]) -> list[Size]:
    """Return the columns of sizes: none if ``missing`` stands for all, or several that agree."""
    for kind in SIZE_KINDS:
        if (name := getattr(options, kind)) is not None:
            return [(kind, table.column(name))]
    columns = [column for column in table.columns if column not in taken]
    found = [(str(column.size_kind), column) for column in size_columns(columns)]
    if len(found) == 1:
        return found
    if found and all(column.unit for _, column in found):
        radii = table.values([column for _, column in found]) * [_scale(*size) for size in found]
        if np.allclose(radii, radii[:, :1], rtol=0.0, atol=0.01, equal_nan=True):
            return found
    if likely := [size for size in found or likely_sizes(columns) if table.is_numeric(size[1])]:
        titles = " and ".join(dict.fromkeys(f"'{column.title}'" for _, column in likely))
        dated = all(column.name[-1].isdigit() for _, column in likely)
        kind, column = max(likely, key=lambda size: _year(size[1])) if dated else likely[0]
        problem = f"It has {titles}, which disagree" if found else "No usual title names a size"
        raise OpenQuestionError(
            f"{problem}. '{column.title}' may be the trunks' {kind}.",
            **{kind: table.name_of(column)},
        )
    if options.stand_in is None:
        titles = ", ".join(f"'{column.title}'" for column in table.columns[:60])
        raise OpenQuestionError(
            f"It has no radius, diameter or dbh column among {titles}. Name one as diameter, with "
            "its unit, or give every trunk one diameter, such as 30 cm.",
            missing="30cm",
        )
    return []


def _year(column: Column) -> int:
    return int(column.name[len(column.name.rstrip("0123456789")) :])


def _scale(kind: str, column: Column, unit: str | None = None) -> float:
    return RADIUS_PER_SIZE[kind] * METRES_PER_UNIT[unit or column.unit or "m"]


def _ask_unit(kind: str, column: Column, values: Floats, american: bool) -> OpenQuestionError:
    """Offer the unit in which the thickest trunks are 3 cm to 3 m across."""
    known = values[values > 0.0] if (values > 0.0).any() else np.zeros(1)
    thick = 2.0 * RADIUS_PER_SIZE[kind] * np.percentile(known, 95)
    unit = "m" if thick < 3.0 else "cm" if thick < 200.0 else "mm"
    likely = unit + " (or inches, unit=in, in an American survey)" * (unit == "cm")
    if unit == "cm" and (american or column.title == "DIA"):  # the US forest inventory's title
        unit, likely = "in", "inches, as the survey looks American (or else unit=cm)"
    return OpenQuestionError(
        f"The column '{column.title}' of sizes has no unit, as dbh_cm would. Its values run from "
        f"{known.min():g} to {known.max():g}, so it is likely {likely}.",
        unit=unit,
    )


def radii_of(table: Table, sizes: list[Size], values: Floats, options: TableOptions) -> Floats:
    """Return each row's radius (m), or NaN if it has none. ``values``: two positions, and sizes."""
    (east, north), values = np.median(values[:, :2], axis=0), values[:, 2:]
    kind, unit, radii = "diameter", options.unit, np.full(len(values), np.nan)
    if sizes:
        kind, column = sizes[0]
        if not (unit := unit or column.unit):
            raise _ask_unit(kind, column, values, american=-125 < east < -66 and 24 < north < 49)
        radii = (values * [_scale(*size, options.unit) for size in sizes]).max(axis=1)
        table.notes.append(f"'{column.title}' is the {kind}, in {unit}.")
    if (wrong := np.flatnonzero(radii > MAX_RADIUS)).size:
        raise InputError(
            f"'{table.path}', line {table.rows[wrong[0]][0]}: '{sizes[0][1].title}' gives a radius "
            f"of {radii[wrong[0]]:g} m, outside 0 to {MAX_RADIUS:g} m. "
            "Check the value and its unit."
        )
    lacking = ~(radii >= 0.0)  # censuses write -1 or -999 for a trunk that was not measured
    if lacking.any() and options.missing is None:
        row, column = int(lacking.argmax()), sizes[0][1]
        first = table.describe(row, column)
        if radii[row] < 0.0:
            first = f"line {table.rows[row][0]}: a radius outside 0 to {MAX_RADIUS:g} m"
        raise OpenQuestionError(
            f"{lacking.sum():,} of {len(radii):,} rows have no size ({first}). They can be "
            f"skipped; if those trunks stand, keep them at a {kind} such as missing=30cm.",
            missing="skip",
        )
    radii[lacking] = np.nan
    if options.stand_in is not None and lacking.any():
        size, unit = options.stand_in[0], options.stand_in[1] or unit
        if unit is None:
            raise InputError(f"missing = {size:g} has no unit. Give one, as in missing={size:g}cm.")
        radii[lacking] = size * RADIUS_PER_SIZE[kind] * METRES_PER_UNIT[unit]
        table.notes.append(f"{lacking.sum():,} trunks were given a {kind} of {size:g} {unit}.")
    return radii
