"""Telling which kind of map a file is."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mrope_env.files.maps import dynobench, movingai, ros, sdf
from mrope_env.files.text import PathLike, decode
from mrope_env.filters.core.errors import InputError

FLEET_KEYS = {"robots", "crazyflies", "drones"}
PICTURE = "picture, such as a ROS map's"
_STARTS = (
    (movingai.KIND, r"(?i)\s*(type\s+\w+\s+)?(height|width)\s+\d+\s+(height|width)\s+\d+\s+map\s"),
    (movingai.PROBLEMS, r"(?i)\s*version\s+[\d.]+\s+\d+\s+\S.*(\s+\d+){6}\s"),
    (sdf.KIND, r"\s*(<[\s\S]*)?<(sdf|gazebo)[\s>]"),
    (PICTURE, r"P[1-6]\s+(#.*\s+)*\d+\s+\d+\s|.PNG\n"),
)
_SUFFIXES = {".map": movingai.KIND, ".scen": movingai.PROBLEMS, ".pgm": PICTURE, ".png": PICTURE}
_SUFFIXES |= {".sdf": sdf.KIND, ".world": sdf.KIND}
_KEYS = ((ros.KIND, "image", "resolution"), (dynobench.KIND, "environment", "environment"))


def kind_of_document(document: Mapping[str, Any]) -> str | None:
    """Return the kind of map that a YAML document describes, if any."""
    return next((kind for kind, *keys in _KEYS if document.keys() & set(keys)), None)


def kind_of_text(data: bytes) -> str | None:
    """Return the kind of map that a file's first bytes belong to, if any."""
    text = decode(data[:8000], "cp1252")
    for kind, *keys in _KEYS:
        if all(re.search(rf"(?m)^{key}:", text) for key in keys):
            return kind
    return next((kind for kind, start in _STARTS if re.match(start, text)), None)


def kind_of_file(path: Path) -> str | None:
    """Return the kind of map that a file starts like, or else that its suffix stands for."""
    try:
        start = b""
        if path.expanduser().is_file():  # a pipe can be read only once
            with path.expanduser().open("rb") as file:
                start = file.read(8000)
    except OSError:
        start = b""
    return kind_of_text(start) or _SUFFIXES.get(path.suffix.lower())


def misplaced(path: PathLike, kind: str, wanted: str) -> InputError:
    """Return the error for a map's file that is given as something else."""
    remedy = {
        PICTURE: "Give the YAML file that names it as map (--map).",
        movingai.PROBLEMS: "Give it as map (--map), which reads its .map file too.",
    }.get(kind, "Give it as map (--map).")
    return InputError(f"'{path}' is a {kind}, and not a {wanted}. {remedy}")


def refuse_map(path: PathLike, wanted: str) -> None:
    """Refuse a file that belongs to a map."""
    if kind := kind_of_file(Path(path)):
        raise misplaced(path, kind, wanted)
