"""Stem maps and waypoints, from a path or from a dict of ``TableOptions``.

The reader never guesses what a file leaves open. When it meets a question, it assumes an answer and
reads again, in order to find the next question. It then refuses the file with one message that
lists them all, and advises only the answers that the file's content supports.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mrope_env.files import checks, coordinates, mixtures, numbers, polynomials
from mrope_env.files.formats import read_sheet
from mrope_env.files.options import SIZE_KINDS, OpenQuestionError, TableOptions, joined, refusal
from mrope_env.files.positions import Placing, choose_placing, heights_of
from mrope_env.files.sheet import Sheet
from mrope_env.files.sizes import choose_sizes, radii_of
from mrope_env.files.table import Table
from mrope_env.files.titles import (
    OF_TREES,
    Column,
    column_of,
    likely_sizes,
    polar_columns,
    position_columns,
    size_columns,
)
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Bools, Floats

FOREST = "forest"
ROUTE = "target_path"


class Survey(NamedTuple):
    """Rows of x, y and any radius or height (m), the file's format, and notes on the reading."""

    rows: Floats
    form: str
    notes: list[str]


def _names_positions(cells: Sequence[str], options: TableOptions) -> bool:
    """Say whether a row is the header: it has the title of x that was given, or the usual ones."""
    if 2 * sum(map(numbers.is_number, cells[:100])) > len(cells[:100]):
        return False
    given = str(options.x or options.azimuth or "").lower()
    if given and not given.isdecimal() and given in (cell.strip().lower() for cell in cells):
        return True
    columns = [column_of(index, title) for index, title in enumerate(cells[:1000])]
    usual = position_columns(columns)[0] or polar_columns(columns)[0]
    return bool(usual) or polynomials.has_powers(columns)


def _open_sheet(options: TableOptions, setting: str) -> Sheet:
    """Return the cells of the file for a setting."""
    what = "stem map" if setting == FOREST else "waypoint file"
    return read_sheet(options, what, lambda row: _names_positions(row, options), setting != FOREST)


def _placed(table: Table, placing: Placing, values: Floats, options: TableOptions) -> Bools:
    """Return which rows have a position. The others are skipped only if the options say so."""
    impossible = coordinates.off_the_globe(table, placing, values[:, :2], options)
    lacking = np.isnan(values[:, :2]) | impossible
    if lacking.any() and options.missing != "skip":
        row, axis = np.argwhere(lacking)[0].tolist()
        first = table.describe(row, placing[:2][axis])
        if impossible[row, axis]:
            first = f"line {table.line(row)}: {values[row, axis]:.10g} is no "
            first += f"{('longitude', 'latitude')[axis]}, so its cells may have shifted"
        problem = f"{lacking.any(axis=1).sum():,} of {len(values):,} rows have no position"
        problem += f" ({first})"
        if options.missing is None:
            raise OpenQuestionError(f"{problem}. They can be skipped.", missing="skip")
        warnings.warn(f"'{table.path}': {problem}, and were skipped.", stacklevel=2)
    return ~(lacking[:, 0] | lacking[:, 1])


def _refuse_mixed_marks(table: Table, columns: Sequence[Column], values: Floats) -> None:
    """Refuse a number with the wrong decimal mark, which would otherwise count as missing."""
    for row, k in np.argwhere(np.isnan(values)).tolist():
        if numbers.is_number(table.rows[row][1][columns[k].index]):
            raise InputError(f"'{table.path}', {table.describe(row, columns[k])}. Mend it.")


def _cropped(table: Table, rows: Floats, crop: tuple[float, float, float, float]) -> Floats:
    inside = np.asarray((rows[:, :2].clip(crop[::2], crop[1::2]) == rows[:, :2]).all(axis=1))
    (x, y), (x_max, y_max) = rows[:, :2].min(axis=0), rows[:, :2].max(axis=0)
    table.keep(inside, f"outside the crop; all span [{x:.0f}, {x_max:.0f}, {y:.0f}, {y_max:.0f}]")
    return rows[inside]


def _points(table: Table, options: TableOptions, setting: str, heights: bool) -> Floats:
    """Read a table that has a row for each tree or point."""
    placing, is_stand = choose_placing(table, options), setting == FOREST
    meaning = "the azimuth and the distance" if placing.polar else "x and y"
    table.notes.append(f"'{placing.first.title}' and '{placing.second.title}' are {meaning}.")
    sizes = choose_sizes(table, options, placing[:2]) if is_stand else []
    columns = [*placing[:2], *(column for _, column in sizes)]
    values = table.values(columns)
    _refuse_mixed_marks(table, columns, values)
    table.keep(placed := _placed(table, placing, values, options), "with no position")
    values, radii = values[placed], np.zeros((placed.sum(), 0))
    if is_stand:
        radii = radii_of(table, sizes, values[:, 2:], options)[:, None]
        table.keep(sized := ~np.isnan(radii[:, 0]), "with no size")
        values, radii = values[sized], radii[sized]
    elif setting == ROUTE:
        mixtures.check_one_route(table, options)
    checks.check_columns(table, placing, values[:, :2], is_stand)
    rows = np.hstack([coordinates.in_metres(table, placing, values[:, :2], radii, options), radii])
    has_unit = coordinates.has_unit(table, placing, options)
    if is_stand:
        mixtures.check_one_plot(table, rows[:, :2], placing.polar, options)
        mixtures.check_one_census(table, rows[:, :2], options)
    if options.crop is not None:
        rows = _cropped(table, rows, options.crop)
    mixtures.check_extent(table, rows[:, :2], has_unit, options)
    if is_stand:
        checks.check_stand(table, rows)
    if sizes and not has_unit:
        checks.check_metric(table, placing, options.unit or sizes[0][1].unit)
    if setting == ROUTE:
        checks.check_route(table, rows)
    return np.hstack([rows, heights_of(table, placing, options)]) if heights else rows


def _interpret(sheet: Sheet, options: TableOptions, setting: str, heights: bool) -> Survey:
    table = Table(sheet, options)
    for name, wanted in options.where.items():
        table.select(name, wanted)
    if (terms := polynomials.terms_of(table, options)) is None:
        rows = _points(table, options, setting, heights)
    elif setting == ROUTE:
        rows = polynomials.sample_route(table, terms, options)
        checks.check_length(table, rows)
    else:
        raise InputError(f"'{table.path}' is a route of polynomial pieces. Give it as {ROUTE}.")
    # Rounding to a nanometre makes 15 cm and 0.15 m the very same number.
    return Survey(rows.round(9) + 0.0, sheet.form, table.notes)


def _for_points(options: TableOptions, setting: str) -> TableOptions:
    """Adapt options to a table of points. Points have no sizes, so ``unit`` is the positions'."""
    if options.stand_in or any(getattr(options, kind) is not None for kind in SIZE_KINDS):
        raise InputError(f"{setting} has no sizes. Leave out diameter, radius, girth or missing.")
    return _with(options, {"position_unit": options.position_unit or options.unit})


def _with(options: TableOptions, answer: dict[str, Any]) -> TableOptions:
    return TableOptions(**joined(dict(options), answer))


def read_survey(source: Any, setting: str, heights: bool = False) -> Survey:
    """Read the file of a setting, such as ``forest``. With ``heights``, points keep any z."""
    given = TableOptions.of(source)
    if given.z is not None and not heights:
        raise InputError("z is for start_positions and goals, with dimensions = 3. Leave it out.")
    options = given if setting == FOREST else _for_points(given, setting)
    sheet = None
    questions: list[OpenQuestionError] = []
    while True:
        try:
            with warnings.catch_warnings(record=True, action="always") as notices:
                sheet = sheet or _open_sheet(options, setting)
                survey = _interpret(sheet, options, setting, heights)
            break
        except OpenQuestionError as question:
            questions.append(question)
            before, options = options, _with(options, question.answer)
            if options == before:
                break
        except InputError as error:
            others = "".join(f"\n- {question}" for question in questions)
            raise InputError(f"{error}{' Besides:' * bool(others)}{others}") from None
    if len(questions) == 1 and questions[0].fallback:
        survey = read_survey(dict(_with(given, questions[0].fallback)), setting, heights)
        warnings.warn(f"All rows are kept, but {refusal(setting, given, questions)}", stacklevel=2)
        return survey
    if questions:
        raise refusal(setting, given, questions)
    for message in dict.fromkeys(str(notice.message) for notice in notices or ()):
        warnings.warn(message, stacklevel=2)
    return survey


def setting_for(file: Any) -> str:
    """Return what a table is likely for: ``forest`` if it has sizes or is of trees, else a path."""
    try:
        header = _open_sheet(TableOptions.of(file), ROUTE).header or []
    except OpenQuestionError:
        return FOREST
    columns = [column_of(index, title) for index, title in enumerate(header)]
    of_trees = OF_TREES.search(" ".join(header))
    return FOREST if size_columns(columns) or likely_sizes(columns) or of_trees else ROUTE


def read_stem_map(source: Any) -> Floats:
    """Return a row of x, y and radius (m) for every tree of the file, duplicates included."""
    return read_survey(source, FOREST).rows


def read_waypoints(source: Any, setting: str = ROUTE, heights: bool = False) -> Floats:
    """Return rows of x and y (m), and with ``heights`` of any z, in the file's order."""
    return read_survey(source, setting, heights).rows
