"""ROS map_server's maps: a YAML file, and the picture that it names."""

import io
import warnings
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mrope_env.files.maps.cells import check_cells, placed, rectangles_of, without_slivers
from mrope_env.files.maps.model import MAX_CELLS, MAX_SIDE, Map, packed
from mrope_env.files.text import read_bytes
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.validation import Settings

KIND = "ROS map"
_MAX_MEGABYTES = 400
_FREE, _UNKNOWN, _OCCUPIED = range(3)
_UNKNOWN_GREY = 205  # as map_saver writes it
_STRIP = 256  # rows that are converted at a time, to save memory


class _Description(Settings):
    """The keys of the YAML file."""

    image: str
    resolution: float = Field(ge=1e-4, le=MAX_SIDE)
    origin: tuple[float, float, float]
    negate: bool
    occupied_thresh: float = Field(ge=0.0, le=1.0)
    free_thresh: float = Field(ge=0.0, le=1.0)
    mode: Literal["trinary", "scale", "raw"] = "trinary"

    @model_validator(mode="before")
    @classmethod
    def _lower_mode(cls, values: dict[str, Any]) -> dict[str, Any]:
        return values | {"mode": str(values.get("mode", "trinary")).lower()}

    @classmethod
    def of(cls, document: dict[str, Any], path: Path) -> Self:
        """Read a document. As map_server does, it ignores any other keys."""
        try:
            return cls(**{key: document[key] for key in document.keys() & cls.model_fields})
        except InputError as error:
            raise InputError(f"'{path}': {error}") from None

    def states(self, shades: Floats) -> Any:
        """Classify shades, from 0 for black to 1 for white, as free, unknown or occupied."""
        chances = shades if self.negate else 1.0 - shades
        if self.mode == "raw":  # the value is a percentage, and any over 100 is unknown
            chances = np.where(shades * 255.0 < 100.5, shades * 2.55, np.nan)
        tests = [chances > self.occupied_thresh, chances < self.free_thresh]
        return np.select(tests, [_OCCUPIED, _FREE], _UNKNOWN).astype(np.uint8)


def _picture_of(path: Path, image: str) -> Path:
    """Find the picture. map_saver often writes a path of the computer that it ran on."""
    named = path.parent / image.replace("\\", "/")
    beside = path.with_name(named.name or "?")
    if named.is_file() or not beside.is_file():
        return named
    warnings.warn(f"There is no '{image}', so '{beside}' is read in its place.", stacklevel=2)
    return beside


def _read_states(path: Path, description: _Description) -> tuple[Any, int]:
    """Return each pixel's state (H, W), and how many free ones have the grey of unknown cells."""
    from PIL import Image

    data, kinds = read_bytes(path, "map's picture", _MAX_MEGABYTES), "PPM PNG BMP JPEG TIFF GIF"
    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            picture = Image.open(io.BytesIO(data), formats=kinds.split())
            check_cells(path, *picture.size)
            picture.load()
    except Image.DecompressionBombError:
        raise InputError(f"'{path}' has over {MAX_CELLS:,} cells, the limit. Crop it.") from None
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError, EOFError):
        raise InputError(f"'{path}' is no whole PGM or PNG picture. Save it again.") from None
    if picture.mode == "F":
        raise InputError(f"'{path}' has floating-point pixels. Save it as a PGM or a PNG.")
    is_deep = picture.mode.startswith("I")
    white = 65535 if is_deep else 3 * 255
    table = description.states(np.arange(white + 1) / white)
    states, greys = np.empty(picture.size[::-1], dtype=np.uint8), 0
    for top in range(0, picture.height, _STRIP):
        strip = picture.crop((0, top, picture.width, min(top + _STRIP, picture.height)))
        if is_deep:
            states[top : top + _STRIP] = table[np.asarray(strip).clip(0, white)]
            continue
        red, green, blue, alpha = np.asarray(strip.convert("RGBA")).transpose(2, 0, 1)
        sums = red.astype(np.uint16) + green + blue
        states[top : top + _STRIP] = found = np.where(alpha == 255, table[sums], _UNKNOWN)
        greys += int(((sums == 3 * _UNKNOWN_GREY) & (found == _FREE)).sum())
    return states, greys


def _corners_outside(edge: Floats) -> list[Floats]:
    """Return the triangles between a turned rectangle (4, 2) and the upright box around it."""
    triangles = []
    for a, b in zip(edge, np.roll(edge, -1, axis=0), strict=True):
        dx, dy = b - a
        if min(abs(dx), abs(dy)) > 1e-6:
            triangles.append(np.array([a, (b[0], a[1]) if dx * dy > 0.0 else (a[0], b[1]), b]))
    return triangles


def read_ros(path: Path, document: dict[str, Any]) -> Map:
    """Return a map in which all is solid but the free cells, even outside the picture."""
    description = _Description.of(document, path)
    image = _picture_of(path, description.image)
    cell, origin = description.resolution, description.origin
    states, greys = _read_states(image, description)
    height, width = states.shape
    free, unknown, occupied = (np.count_nonzero(states == state) for state in range(3))
    if greys and description.mode == "trinary":
        warnings.warn(
            f"In '{path}', free_thresh = {description.free_thresh:g} makes {greys:,} grey cells "
            "free, though that grey usually marks unknown ground. To keep drones off it, set "
            "free_thresh to 0.196.",
            stacklevel=2,
        )
    edge = placed(np.array([[0, width, 0, height]]), cell, origin)[0]
    rectangles = without_slivers(rectangles_of(states[::-1] != _FREE, image), origin[2])
    return Map(
        file=str(path),
        other_files=[str(image)],
        kind=KIND,
        **packed([*placed(rectangles, cell, origin), *_corners_outside(edge)]),
        arena=np.sort(edge, axis=0)[[0, -1]].T.ravel().tolist(),
        notes=[
            f"{width:,} x {height:,} cells of {cell:g} m: {occupied:,} occupied, {unknown:,} "
            f"unknown and {free:,} free. Unknown cells are solid."
        ],
    )
