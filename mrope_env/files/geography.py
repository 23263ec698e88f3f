"""GeoJSON and GPX as tables, and coordinates projected to metres."""

import json
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from mrope_env.files.sheet import Sheet, check_size
from mrope_env.files.text import PathLike
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats

WGS84 = "EPSG:4326"
_SCALE_TOLERANCE = 0.002  # a map is true to scale within this, which is twice UTM's worst error
_OFF_THE_MAP = 2e7  # (m) for a point that the map cannot show, which is then refused as a stray


def _places(geometry: Any) -> Iterator[tuple[int | None, Any]]:
    """Yield the coordinates of each point, with the number of its line if it is on one."""
    kind = geometry["type"] if geometry else None
    if kind is None:
        yield None, ["", ""]
    elif kind in ("Point", "MultiPoint"):
        points = geometry["coordinates"]
        yield from ((None, point) for point in ([points] if kind == "Point" else points))
    elif kind in ("LineString", "MultiLineString"):
        lines = [geometry["coordinates"]] if kind == "LineString" else geometry["coordinates"]
        yield from ((number, point) for number, line in enumerate(lines) for point in line)
    elif kind == "GeometryCollection":
        yield from (place for part in geometry["geometries"] for place in _places(part))
    elif kind in ("Polygon", "MultiPolygon"):
        warnings.warn("A GeoJSON polygon is left out. Give obstacles as polygons=.", stacklevel=2)
    else:
        raise ValueError(f"'{kind}' is no type of geometry")


def _cell(value: Any) -> str:
    return "" if value is None else value if isinstance(value, str) else json.dumps(value)


def read_geojson(path: PathLike, text: str, wants_lines: bool) -> Sheet:
    """Return a row for each point, or for each vertex of the lines, with their properties."""
    found: dict[bool, list[tuple[int, list[Any], Any]]] = {False: [], True: []}
    try:
        document = json.loads(text)
        if not isinstance(document, dict) or "type" not in document:
            raise InputError(f"'{path}' is JSON, but not GeoJSON. Save it as GeoJSON or CSV.")
        for number, feature in enumerate(document.get("features", [document]), start=1):
            geometry = feature.get("geometry", feature)
            for line, (x, y, *_) in _places(geometry):
                track = [] if line is None else [f"{number}.{line}" if line else number]
                found[bool(track)].append((number, [x, y, *track], feature.get("properties") or {}))
        crs = (document.get("crs") or {}).get("properties", {}).get("name", WGS84)
        on_lines = wants_lines and bool(found[True])
        keys = list(dict.fromkeys(key for *_, properties in found[on_lines] for key in properties))
        check_size(path, len(found[on_lines]), len(found[on_lines]) * len(keys))
        rows = [(n, list(map(_cell, [*at, *map(p.get, keys)]))) for n, at, p in found[on_lines]]
    except InputError:
        raise
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise InputError(
            f"The GeoJSON in '{path}' is damaged ({error}). Export it again."
        ) from None
    if not rows:
        wanted = "line or points" if wants_lines else "points"
        raise InputError(f"'{path}' has no {wanted}. Polygons are not read: export their centres.")
    header = ["longitude", "latitude", *["track"] * on_lines, *keys]
    return Sheet("GeoJSON", header, rows, placed=True, crs=crs)


def read_gpx(path: PathLike, text: str, wants_lines: bool) -> Sheet:
    """Return a row for each point of the tracks and routes, or else for each waypoint."""
    import gpxpy

    if "<!ENTITY" in text:
        raise InputError(f"'{path}' defines XML entities, which GPX has none of. Export it again.")
    try:
        gpx = gpxpy.parse(text.strip())
    except (gpxpy.gpx.GPXException, ValueError) as error:
        raise InputError(f"The GPX in '{path}' is damaged ({error}). Export it again.") from None
    lines: list[list[Any]] = [[p for s in track.segments for p in s.points] for track in gpx.tracks]
    lines = list(filter(None, lines + [route.points for route in gpx.routes]))
    if not lines or (gpx.waypoints and not wants_lines):
        lines = [gpx.waypoints]
    points = [(track, point) for track, line in enumerate(lines, start=1) for point in line]
    rows = [
        (number, list(map(_cell, (p.longitude, p.latitude, track, p.name, p.description))))
        for number, (track, p) in enumerate(points, start=1)
    ]
    header = ["longitude", "latitude", "track", "label", "description"]
    return Sheet("GPX", header, rows, placed=True, crs=WGS84)


def _system(name: str) -> Any:
    import pyproj

    try:
        system = pyproj.CRS.from_user_input(name)
    except pyproj.exceptions.CRSError:
        system = None
    if system is None or not (system.is_geographic or system.is_projected):
        raise InputError(f"'{name}' is no known coordinate system of a map. Give one as {WGS84}.")
    return system


def is_geographic(crs: str) -> bool:
    """Say whether a system's coordinates are degrees."""
    return _system(crs).is_geographic


def to_metres(points: Floats, crs: str, to_crs: str | None) -> tuple[Floats, str]:
    """Project points (K, 2) to metres east and north. Return them, and the projection's name.

    The projection is ``to_crs`` if that is given. Otherwise it is ``crs`` if that is true to scale
    at the points, or else their UTM zone. Two files of one place therefore get the same projection.
    """
    import pyproj

    def move(points: Floats, to: Any) -> Floats:
        transformer = pyproj.Transformer.from_crs(source, to, always_xy=True)
        return np.column_stack(transformer.transform(*points.T.tolist()))

    def is_true(system: Any) -> bool:
        if not system.is_projected:
            return False
        scale = pyproj.Proj(system).get_factors(longitude, latitude)
        return (
            max(abs(scale.meridional_scale - 1), abs(scale.parallel_scale - 1)) < _SCALE_TOLERANCE
        )

    source = _system(crs)
    longitude, latitude = move(np.sort(points, axis=0)[[len(points) // 2]], WGS84)[0]
    if not (math.isfinite(longitude) and abs(latitude) <= 90.0):
        raise InputError(f"The positions are not on the map {crs}. Check crs, x and y.")
    zone = 32601 + int((longitude + 180.0) % 360.0 // 6.0) + 100 * (latitude < 0.0)
    own = source.is_projected and "Mercator" not in source.name and is_true(source)
    target = _system(to_crs) if to_crs else source if own else _system(f"EPSG:{zone}")
    if to_crs and not is_true(target):
        raise InputError(f"to_crs = {to_crs} is not true to scale there. Give a local map grid.")
    moved = points if target == source else move(points, target)
    moved = np.where(np.isfinite(moved), moved, _OFF_THE_MAP)
    return moved * target.axis_info[0].unit_conversion_factor, target.name
