"""An SDF file as a tree of elements, with its includes written out, and the poses in it."""

import os
import re
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np

from mrope_env.files.text import read_text
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats

_MAX_MEGABYTES = 50
_PLACE = " place"  # an attribute that no file can have, for an element's file and line
_IGNORED = re.compile(r"<!--.*?(?:-->|\Z)|<\?.*?(?:\?>|\Z)", re.DOTALL)
_SEARCH_PATHS = (
    "GZ_SIM_RESOURCE_PATH",
    "IGN_GAZEBO_RESOURCE_PATH",
    "GAZEBO_MODEL_PATH",
    "SDF_PATH",
)
_FRAMES = ("frame", "link", "joint", "model")


def refusal(element: Element, message: str) -> InputError:
    """Return an error that starts with an element's file and line."""
    return InputError(f"{element.get(_PLACE)}: {message}")


def parse(path: Path) -> Element:
    """Return a file's root. As in Gazebo, malformed comments and undeclared prefixes pass."""
    text = read_text(path, "SDF file", _MAX_MEGABYTES)
    builder, parser = TreeBuilder(), expat.ParserCreate()

    def start(tag: str, attributes: dict[str, str]) -> None:
        place = f"'{path}', line {parser.CurrentLineNumber}"
        if tag.startswith("xacro:"):
            raise InputError(f"{place}: this is a xacro template. Give what xacro makes of it.")
        builder.start(tag, attributes | {_PLACE: place})

    def entity(*_: object) -> None:
        raise InputError(f"'{path}' declares an XML entity, which is not read. Write it out.")

    parser.StartElementHandler, parser.EndElementHandler = start, builder.end
    parser.CharacterDataHandler, parser.EntityDeclHandler = builder.data, entity
    try:
        parser.Parse(_IGNORED.sub(lambda found: "\n" * found[0].count("\n"), text), True)
    except expat.ExpatError as error:
        problem = expat.ErrorString(error.code)
        raise InputError(f"'{path}', line {error.lineno}: {problem}. Mend the XML.") from None
    return builder.close()


def numbers(holder: Element, tag: str, default: tuple[float, ...]) -> Floats:
    """Return the numbers in the child ``tag``, or else ``default``. Their counts must match."""
    if (element := holder.find(tag)) is None or not (words := (element.text or "").split()):
        return np.array(default, dtype=np.float64)
    try:
        values = np.array(words, dtype=np.float64)
    except ValueError:
        values = np.zeros(0)
    if len(values) != len(default) or not np.isfinite(values).all():
        raise refusal(
            element,
            f"<{tag}> must hold {len(default)} numbers with spaces between them, and decimal "
            f"points; got '{' '.join(words)[:80]}'.",
        )
    return values


def own_pose(holder: Element) -> Floats:
    """Return the matrix (4, 4) of an element's pose. Roll, pitch and yaw are about fixed axes."""
    from scipy.spatial.transform import Rotation

    matrix = np.eye(4)
    if (pose := holder.find("pose")) is None:
        return matrix
    if pose.get("rotation_format") == "quat_xyzw":
        values = numbers(holder, "pose", (0.0,) * 6 + (1.0,))
        turn = Rotation.from_quat(values[3:]) if values[3:].any() else None
    else:
        values, degrees = numbers(holder, "pose", (0.0,) * 6), pose.get("degrees", "").lower()
        angles = np.radians(values[3:]) if degrees in ("true", "1") else values[3:]
        turn = Rotation.from_euler("xyz", angles) if angles.any() else None
    matrix[:3, :3], matrix[:3, 3] = np.eye(3) if turn is None else turn.as_matrix(), values[:3]
    return matrix


def _frame(scope: Element, name: str, user: Element) -> Floats:
    """Return the pose of a named frame, in the model or world whose names are in scope."""
    if name in ("", "__model__", "world"):
        return np.eye(4)
    for child in scope:
        own = child.get("name") if child.tag in _FRAMES else None
        if own == name:
            return pose_in(scope, child)
        if child.tag == "model" and name.startswith(f"{own}::"):
            return pose_in(scope, child) @ _frame(child, name.removeprefix(f"{own}::"), user)
    raise refusal(user, f"there is no frame, link, joint or model called '{name}'. Mend the name.")


def pose_in(scope: Element, element: Element, parent: Floats | None = None) -> Floats:
    """Return an element's pose (4, 4) in a model or a world. ``parent`` is that of its link."""
    pose = element.find("pose")
    name = "" if pose is None else pose.get("relative_to") or pose.get("frame")
    name = name or element.get("attached_to") or (element.findtext("child") or "").strip()
    base = _frame(scope, name, element) if name or parent is None else parent
    if placed := element.get("placement_frame"):
        return base @ own_pose(element) @ np.linalg.inv(_frame(element, placed, element))
    return base @ own_pose(element)


class Includes:
    """Finds the models that a file includes, on this computer. It fetches nothing.

    Attributes:
        files: The model in each file that has been read, or None if it holds something else.
    """

    def __init__(self, path: Path) -> None:
        folders = (f for name in _SEARCH_PATHS for f in os.environ.get(name, "").split(os.pathsep))
        above = [path.parent, *path.resolve().parents[1:3]]
        near = [folder / models for folder in above for models in ("", "models")]
        self._folders = [*map(Path, filter(None, folders)), *near]
        self.files: dict[Path, Element | None] = {}

    def _find(self, uri: str, beside: Path) -> Path | None:
        scheme, _, name = uri.rpartition("://")
        if scheme not in ("", "file", "model", "package") or not name:
            return None
        for folder in (beside, *self._folders):
            if (path := folder / name).is_file():
                return path
            if (manifest := path / "model.config").is_file():
                versions = parse(manifest).findall("sdf")
                versions.sort(key=lambda e: [*map(int, re.findall(r"\d+", e.get("version", "")))])
                if versions and (path / (versions[-1].text or "").strip()).is_file():
                    return path / (versions[-1].text or "").strip()
            if (path / "model.sdf").is_file():
                return path / "model.sdf"
        return None

    def _model_of(self, include: Element, beside: Path) -> Element | None:
        """Return an included model, under the name and the pose that the include gives it."""
        if (path := self._find((include.findtext("uri") or "").strip(), beside)) is None:
            return None
        if path not in self.files:
            self.files[path] = self.write_out(parse(path), path.parent).find("model")
        if (found := self.files[path]) is None:
            return None
        model = Element("model", found.attrib)
        for key in ("name", "placement_frame"):
            if value := (include.findtext(key) or "").strip():
                model.set(key, value)
        model.extend([*include.findall("pose"), *found])  # the first pose counts
        return model

    def write_out(self, holder: Element, beside: Path) -> Element:
        """Replace each include under an element by its model, if that is found."""
        for k, child in enumerate(holder):
            if child.tag in ("world", "model"):
                self.write_out(child, beside)
            elif child.tag == "include" and (model := self._model_of(child, beside)) is not None:
                holder[k] = model
        return holder
