"""Reading obstacle maps. docs/maps.md says what is read of each format."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import Field

from mrope_env.files.documents import read_document
from mrope_env.files.maps import dynobench, kinds, movingai, ros, sdf
from mrope_env.files.maps.model import Map, warn_of_left_out
from mrope_env.files.text import PathLike
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.validation import Settings

__all__ = ["Map", "read_map"]
_FORMATS = "a ROS map's YAML, a MovingAI .map or .scen, a dynobench problem or a Gazebo SDF world"


class _Options(Settings):
    """A map's file, and the cell size and problem file that only a MovingAI map needs."""

    file: Path
    cell: float | None = Field(None, ge=0.001, le=1000.0)
    problem: Path | None = None


def _no_map(path: Path, document: Mapping[str, Any]) -> InputError:
    """Return the error for a file that is no map, with what it is if that is known."""
    if not path.is_file():
        return InputError(f"Cannot read the map '{path}': there is no such file.")
    if document.keys() & kinds.FLEET_KEYS:
        return InputError(f"'{path}' is a fleet file, and not a map. Give it as fleet (--fleet).")
    if document:
        remedy = "If it is a scenario, give it as that (--scenario)."
    elif path.suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx", ".geojson", ".gpx"):
        remedy = "Give a table of trees as forest (--forest)."
    else:
        remedy = "Convert it to one of those."
    return InputError(f"'{path}' is no map, which is {_FORMATS}. {remedy}")


def _read(options: _Options) -> Map:
    path, document = options.file.expanduser(), {}
    problems, kind = options.problem and options.problem.expanduser(), kinds.kind_of_file(path)
    if problems and not problems.exists() and (path.parent / problems).exists():
        problems = path.parent / problems
    if kind == movingai.PROBLEMS and problems is None:
        return movingai.read_movingai(movingai.map_of(path), options.cell, path)
    if kind == movingai.KIND:
        return movingai.read_movingai(path, options.cell, problems)
    if options.cell or problems:
        raise InputError(f"cell and problem go with a MovingAI .map file, and '{path}' is none.")
    if kind == sdf.KIND:
        return sdf.read_sdf(path)
    if kind == kinds.PICTURE:
        raise kinds.misplaced(path, kind, "whole map")
    if kind or path.suffix.lower() in (".yaml", ".yml", ".json", ".toml"):
        document = read_document(path, "map")
    if (kind := kinds.kind_of_document(document)) is None:
        raise _no_map(path, document)
    return (ros.read_ros if kind == ros.KIND else dynobench.read_dynobench)(path, document)


def read_map(
    file: PathLike | Mapping[str, Any], cell: float | None = None, problem: PathLike | None = None
) -> Map:
    """Read a ROS map, a MovingAI map, a dynobench or db-CBS problem, or a Gazebo SDF world.

    The format is recognised from the file's content. Anything that is not read, such as a mesh, is
    named in a warning and in the result's ``left_out``. Drones do not avoid what is left out.

    Args:
        file: The path of the map, or a dict with the key ``file`` and any of ``cell`` and
            ``problem``. For a ROS map, give the YAML file. For MovingAI, give a ``.map`` file, or
            a ``.scen`` file whose map is beside it.
        cell: The side of one cell of a MovingAI map (m), which is 1 by default. Other formats
            have their own scale, and refuse this argument.
        problem: A ``.scen`` file with starts and goals, if ``file`` is a MovingAI ``.map`` file.

    Returns:
        The map. Its ``polygons``, ``trees``, ``arena``, ``starts`` and ``goals`` are in metres, in
            the forms that ``SafetyFilter`` and the settings take. Each of the last three is None
            if the file has none.

    Raises:
        InputError: If the file is missing, damaged, too large, or in none of these formats.
    """
    if not isinstance(file, str | os.PathLike | Mapping):
        raise InputError(f"A map must be a file: {_FORMATS}. Give shapes as polygons or forest.")
    given = dict(file) if isinstance(file, Mapping) else {"file": file}
    site = _read(_Options(**{"cell": cell, "problem": problem} | given))
    warn_of_left_out(site)
    return site


def is_read(value: Any) -> bool:
    """Say whether a setting's value is a map that has been read, as a ``Map`` or as its dict."""
    return isinstance(value, Map) or (isinstance(value, Mapping) and "kind" in value)


def as_map(value: Any) -> Map:
    """Return the map that a setting's value names or holds."""
    if isinstance(value, Map):
        return value
    return Map(**value) if is_read(value) else read_map(value)
