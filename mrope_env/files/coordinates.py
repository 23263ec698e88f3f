"""Converting a table's two columns of position to x and y in metres."""

from typing import Any

import numpy as np

from mrope_env.files.geography import WGS84, is_geographic, to_metres
from mrope_env.files.options import OpenChoiceError, OpenQuestionError, TableOptions
from mrope_env.files.positions import Placing
from mrope_env.files.table import Table
from mrope_env.files.titles import METRES_PER_UNIT, position_columns
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Bools, Floats

_TURNS = {"deg": 360.0, "gon": 400.0, "rad": 2.0 * np.pi}
_GLOBE = (360.0, 90.0)  # the greatest longitude and latitude
_METRES_PER_DEGREE = 111_195.0  # of latitude
_HUDDLE = 0.05  # points that span less than this are more likely in degrees than in metres


def _crs_of(table: Table, placing: Placing, options: TableOptions) -> str | None:
    """Return the coordinate system that the options, the format or the titles give."""
    if options.crs or options.position_unit or placing.polar:
        return options.crs
    implied = table.sheet.crs if table.sheet.placed and options.x is None else None
    return implied or (WGS84 if placing.first.in_degrees and not placing.first.unit else None)


def has_unit(table: Table, placing: Placing, options: TableOptions) -> bool:
    """Say whether anything gives the positions' unit. Otherwise they are taken for metres."""
    titled = placing.first.unit or placing.second.unit
    return bool(options.position_unit or titled or _crs_of(table, placing, options))


def off_the_globe(table: Table, placing: Placing, values: Floats, options: TableOptions) -> Bools:
    """Return a mask (K, 2) of impossible longitudes and latitudes, if most rows are possible."""
    crs, beyond = _crs_of(table, placing, options), np.abs(values) > _GLOBE
    return beyond & bool(crs and beyond.any(axis=1).mean() < 0.5 and is_geographic(crs))


def _angle_unit(placing: Placing, angles: Floats, options: TableOptions) -> str:
    name = placing.first.name.replace("grad", "gon")
    named = next((unit for unit in _TURNS if unit in name), None)
    if unit := options.angle_unit or named:
        return unit
    # A tenth of all bearings in gon are over 360. Far fewer, or any over 400, are mistakes.
    in_gon = angles.max() <= 400.0 and (angles > 360.0).mean() > 0.02
    if in_gon or (len(angles) > 4 and 3.0 < abs(angles).max() < 6.3):
        likely = "gon" if in_gon else "rad"
        message = f"Azimuths reach {angles.max():g}, so they are likely in {likely}."
        raise OpenQuestionError(message, angle_unit=likely)
    if len(angles) > 4 and abs(angles).max() <= 3.0:
        message = f"Azimuths reach only {angles.max():g}, so they may be in rad or in deg."
        raise OpenChoiceError(message, "angle_unit")
    return "deg"


def _from_polar(table: Table, placing: Placing, values: Floats, options: TableOptions) -> Floats:
    """Convert azimuths and distances to x and y. Azimuths run clockwise from north (+y)."""
    angles, distances = values.T
    unit = _angle_unit(placing, angles, options)
    length = options.position_unit or placing.second.unit or "m"
    if (wrong := (abs(angles) > _TURNS[unit] + 0.01) | (distances < 0.0)).any():
        raise InputError(
            f"'{table.path}', line {table.line(wrong.argmax())} has an azimuth over one turn in "
            f"{unit}, or a negative distance. Check angle_unit, or leave those rows out with where."
        )
    table.notes.append(f"Azimuths are in {unit}, clockwise from north (+y); distances in {length}.")
    angles = 2.0 * np.pi * angles / _TURNS[unit]
    return (METRES_PER_UNIT[length] * distances * [np.sin(angles), np.cos(angles)]).T


def _could_be_degrees(points: Floats) -> bool:
    return bool((np.abs(points) <= _GLOBE).all())


def _huddled(points: Floats, radii: Floats) -> Floats | None:
    """Return the points that are too close together to be in metres, or None if most are not."""
    spread = np.ptp(points, axis=0).max()
    is_fine = not np.allclose(points, points.round(3), rtol=0.0, atol=1e-9)
    is_apart = np.abs(points).max(axis=1).min() > max(20.0 * spread, 1.0)
    crowded = 2.0 * np.pi * (radii**2).sum() > spread**2
    if spread and (spread < _HUDDLE or (is_apart and (crowded or (is_fine and spread < 0.5)))):
        return points
    near = points[np.abs(points - np.median(points, axis=0)).max(axis=1) < _HUDDLE / 2]
    if radii.size and 2 * len(near) > len(points) and len(np.unique(near, axis=0)) > 2:
        return near
    return None


def _refuse_degrees(table: Table, placing: Placing, points: Floats, radii: Floats) -> None:
    """Refuse degrees under titles such as x and y. They form a tiny cluster far from the origin."""
    if (near := _huddled(points, radii)) is None or np.abs(near).max() < 1.0:
        return
    as_given, swapped = _could_be_degrees(near), _could_be_degrees(near[:, ::-1])
    if not (as_given or swapped):
        return
    problem = (
        f"The points lie within {np.ptp(near, axis=0).max():.2g} of each other, around "
        f"({near[0, 0]:g}, {near[0, 1]:g}), so they look like degrees"
    )
    # Degrees are advised only for trunks, since a route in metres may really stay at one spot.
    # The longitude must be known too: from the titles, or because its values are over 90.
    if not radii.size or (as_given and swapped and not placing.is_titled):
        raise OpenChoiceError(
            f"{problem}. If they are, give crs={WGS84} with the longitude as x. If they are "
            "metres, give position_unit=m.",
            "crs",
            "position_unit",
        )
    x, y = placing[:2] if as_given else placing[1::-1]
    order: dict[str, Any] = {} if as_given else {"x": table.name_of(x), "y": table.name_of(y)}
    raise OpenQuestionError(
        f"{problem}, with '{x.title}' the longitude. If they are metres, give position_unit=m.",
        **order,
        crs=WGS84,
    )


def _refuse_another_scale(table: Table, placing: Placing, points: Floats) -> None:
    """Refuse x and y if the table's longitudes and latitudes show that they are not in metres."""
    spare = [column for column in table.columns if column.in_degrees and column not in placing[:2]]
    longitudes, latitudes = position_columns(spare)
    if len(longitudes) * len(latitudes) != 1:
        return
    degrees = table.values(longitudes + latitudes)
    known = (np.abs(degrees) <= _GLOBE).all(axis=1) & degrees.any(axis=1)
    degrees, points = degrees[known], points[known]
    steps = (degrees - degrees[:1]) * _METRES_PER_DEGREE
    ground = np.hypot(steps[:, 0] * np.cos(np.radians(degrees[:, 1])), steps[:, 1])
    if (apart := ground > 0.0).sum() < 2:
        return
    ratios = np.linalg.norm(points - points[0], axis=1)[apart] / ground[apart]
    low, scale, high = np.percentile(ratios, [25, 50, 75])
    if high - low < 0.05 * scale and abs(scale - 1.0) > 0.05:
        raise OpenQuestionError(
            f"Distances in '{placing.first.title}' and '{placing.second.title}' are {scale:.3g} "
            f"times the metres that '{longitudes[0].title}' and '{latitudes[0].title}' give. Read "
            "those instead, or give position_unit.",
            x=table.name_of(longitudes[0]),
            y=table.name_of(latitudes[0]),
        )


def _refuse_other_than_degrees(table: Table, values: Floats, options: TableOptions) -> None:
    row = (np.abs(values) > _GLOBE).any(axis=1).argmax()
    x, y = values[row]
    problem = f"line {table.line(row)}: ({x:.10g}, {y:.10g}) is no longitude and latitude."
    if options.crs or np.abs(values).max() <= 360.0:
        raise InputError(f"'{table.path}', {problem} x must be the longitude.")
    raise OpenChoiceError(
        f"On {problem} If the positions are on a map grid, give its crs or their position_unit. "
        "If they are degrees in another notation, convert them to decimal degrees.",
        "crs",
        "position_unit",
    )


def in_metres(
    table: Table, placing: Placing, values: Floats, radii: Floats, options: TableOptions
) -> Floats:
    """Return x and y (K, 2) for the two columns' ``values``. ``radii`` (m) may be empty."""
    if placing.polar:
        return _from_polar(table, placing, values, options)
    if options.angle_unit:
        raise InputError("angle_unit is for an azimuth, and these positions have none.")
    if (crs := _crs_of(table, placing, options)) is None:
        if options.to_crs:
            raise InputError("to_crs needs crs, the system that the file's positions are in.")
        units = [options.position_unit or column.unit for column in placing[:2]]
        if not any(units):
            _refuse_degrees(table, placing, values, radii)
            _refuse_another_scale(table, placing, values)
        table.notes.append(f"Positions are in {units[0] or 'metres, as no title gives a unit'}.")
        return values * [METRES_PER_UNIT[unit or "m"] for unit in units]
    if is_geographic(crs) and not _could_be_degrees(values):
        _refuse_other_than_degrees(table, values, options)
    points, name = to_metres(values, crs, options.to_crs)
    table.notes.append(f"Positions in {crs} are given in metres on the map {name}.")
    return points
