"""Choosing the column of a table that holds the trunks' sizes, and converting those to radii."""

import re

import numpy as np

from mrope_env.files.options import SIZE_KINDS, OpenChoiceError, OpenQuestionError, TableOptions
from mrope_env.files.table import Table
from mrope_env.files.titles import METRES_PER_UNIT, Column, likely_sizes, size_columns
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats

MAX_RADIUS = 10.0  # (m) more than any tree's, so a larger value has the wrong unit
RADIUS_PER_SIZE = {"radius": 1.0, "diameter": 0.5, "girth": 0.5 / np.pi}
_THICK_TRUNKS = (0.02, 4.0)  # (m) the plausible range of diameters for a stand's thickest trunks

Size = tuple[str, Column]  # its kind, and the column


def choose_sizes(table: Table, options: TableOptions, taken: tuple[Column, ...]) -> list[Size]:
    """Return the column of sizes, or several that agree, or none if ``missing`` gives all sizes."""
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
        raise _ask_column(table, likely)
    if options.stand_in is None:
        others = table.numeric(but=taken)
        raise OpenChoiceError(
            "It has no radius, diameter or dbh column. Give every trunk one diameter, as "
            "missing=30cm does"
            + (f", or name one of these as a size:{table.samples(others)}" if others else "."),
            *(SIZE_KINDS if others else ()),
            "missing",
            missing="1cm",
        )
    return []


def _ask_column(table: Table, sizes: list[Size]) -> OpenQuestionError:
    """Advise the only column that mentions a size, or the one of the latest year."""
    years = [re.findall(r"(?<!\d)(?:19|20)\d\d$", column.name) for _, column in sizes]
    listed = table.samples([column for _, column in sizes])
    if len(sizes) == 1:
        (kind, column), problem = sizes[0], "No usual title names a size, but one mentions it"
    elif all(years) and years.count(max(years)) == 1:
        (kind, column), problem = sizes[years.index(max(years))], "It has sizes of several years"
    else:
        kinds = dict.fromkeys(kind for kind, _ in sizes)
        return OpenChoiceError(f"Several columns may be the size, and disagree:{listed}", *kinds)
    return OpenQuestionError(
        f"{problem}, so '{column.title}' may be the trunks' {kind}:{listed}",
        **{kind: table.name_of(column)},
    )


def _scale(kind: str, column: Column, unit: str | None = None) -> float:
    return RADIUS_PER_SIZE[kind] * METRES_PER_UNIT[unit or column.unit or "m"]


def _ask_unit(kind: str, column: Column, values: Floats) -> OpenQuestionError:
    """Ask for the sizes' unit. Advise one only if no other unit gives plausible trunks."""
    known = values[values > 0.0] if (values > 0.0).any() else np.zeros(1)
    thick = {
        unit: 2.0 * _scale(kind, column, unit) * np.percentile(known, 95)
        for unit in ("mm", "cm", "in", "m")
    }
    possible = [unit for unit in thick if _THICK_TRUNKS[0] <= thick[unit] <= _THICK_TRUNKS[1]]
    problem = (
        f"The column '{column.title}' of sizes has no unit, as dbh_cm would. Its values run from "
        f"{known.min():g} to {known.max():g}, so the thick trunks are "
    ) + ", or ".join(f"{thick[unit]:.2g} m across with unit={unit}" for unit in possible or thick)
    if len(possible) == 1:
        return OpenQuestionError(f"{problem}. No other usual unit fits trees.", unit=possible[0])
    return OpenChoiceError(f"{problem}.", "unit", unit=(possible or ["mm"])[0])


def radii_of(table: Table, sizes: list[Size], values: Floats, options: TableOptions) -> Floats:
    """Return each row's radius (m), or NaN if it has none, for the ``values`` of the sizes."""
    kind, unit, radii = "diameter", options.unit, np.full(len(values), np.nan)
    if sizes:
        kind, column = sizes[0]
        if not (unit := unit or column.unit):
            raise _ask_unit(kind, column, values)
        radii = (values * [_scale(*size, options.unit) for size in sizes]).max(axis=1)
        table.notes.append(f"'{column.title}' is the {kind}, in {unit}.")
    if (wrong := np.flatnonzero(radii > MAX_RADIUS)).size:
        raise InputError(
            f"'{table.path}', line {table.line(wrong[0])}: '{sizes[0][1].title}' gives a radius "
            f"of {radii[wrong[0]]:g} m, outside 0 to {MAX_RADIUS:g} m. "
            "Check the value and its unit."
        )
    lacking = ~(radii >= 0.0)  # censuses write -1 or -999 for a trunk that was not measured
    if lacking.any() and options.missing is None:
        row, column = int(lacking.argmax()), sizes[0][1]
        first = table.describe(row, column)
        if radii[row] < 0.0:
            first = f"line {table.line(row)}: a radius outside 0 to {MAX_RADIUS:g} m"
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
