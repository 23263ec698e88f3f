"""Gazebo's SDF worlds and models. Each collision shape becomes an upright prism or cylinder."""

import itertools
import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from mrope_env.files.maps.model import Map, packed
from mrope_env.files.maps.sdf_tree import Includes, numbers, own_pose, parse, pose_in, refusal
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Floats

KIND = "Gazebo world (SDF)"
MAX_PARTS = 100_000  # models, links and shapes
_GROUND = 0.001  # (m) a shape whose top is no higher than this is part of the floor
_LOW = 0.15  # (m) a level plane that is no higher than this is the floor
_UPRIGHT = 0.01  # the sine of the greatest lean at which a cylinder is still read as a cylinder
_HARMLESS = re.compile(r"(?i)/(sun|ground[_ ]plane)/?$")  # built in, and no obstacles
_CUBE = np.array(list(itertools.product((-0.5, 0.5), repeat=3)))
_SIDES = 16  # of the prism around a cylinder that leans
_RIM = np.exp(2j * math.pi * np.arange(_SIDES) / _SIDES) / math.cos(math.pi / _SIDES)
_DRUM = np.array([(rim.real, rim.imag, end) for rim in _RIM for end in (-0.5, 0.5)])


def _size(shape: Element, tag: str, default: tuple[float, ...]) -> Floats:
    if (size := numbers(shape, tag, default)).min() < 0.0:
        raise refusal(shape, f"the {tag} of this {shape.tag} is negative. Give 0 or more.")
    return size


def _saved(state: Element | None, tag: str, name: str) -> Element | None:
    """Return what a saved state holds of a model or a link."""
    saved = () if state is None else state.iterfind(tag)
    return next((each for each in saved if each.get("name", "").split("::")[-1] == name), None)


class _Scene:
    """Collects the shapes of a world."""

    def __init__(self) -> None:
        self.pieces: list[Floats] = []
        self.heights: list[tuple[float, float]] = []
        self.trees: list[tuple[float, ...]] = []
        self.left_out: list[str] = []
        self.enclosed = self._parts = 0

    def _count(self, element: Element) -> None:
        self._parts += 1
        if self._parts > MAX_PARTS:
            raise refusal(
                element, f"the limit is {MAX_PARTS:,} models, links and shapes. Crop the world."
            )

    def _add_cylinder(self, centre: Floats, radius: float, half_height: float) -> None:
        if centre[2] + half_height > _GROUND:
            self.trees.append(
                (*centre[:2], radius, centre[2] - half_height, centre[2] + half_height)
            )

    def _add_hull(self, points: Floats, pose: Floats) -> None:
        """Add the upright prism around points (K, 3), which are given in the frame ``pose``."""
        import shapely

        points = np.round(points @ pose[:3, :3].T + pose[:3, 3], 6)
        bottom, top = points[:, 2].min(), points[:, 2].max()
        hull = shapely.orient_polygons(shapely.convex_hull(shapely.multipoints(points[:, :2])))
        corners = shapely.get_coordinates(hull)
        if len(corners) == 1:
            self._add_cylinder(pose[:3, 3], 0.0, (top - bottom) / 2)
        elif top > _GROUND:
            self.pieces.append(corners[:-1] if len(corners) > 2 else corners)
            self.heights.append((bottom, top))

    def _add_round(self, shape: Element, pose: Floats, scale: Floats) -> None:
        """Add a cylinder, or the one around a capsule or a cone."""
        usual = 1.0 if shape.tag == "cylinder" else 0.5
        radius = _size(shape, "radius", (usual,))[0] * scale[:2].max()
        length = _size(shape, "length", (1.0,))[0] * scale[2] + 2 * radius * (
            shape.tag == "capsule"
        )
        if (lean := math.hypot(*pose[:2, 2])) < _UPRIGHT:
            self._add_cylinder(pose[:3, 3], radius + lean * length / 2, length / 2 + lean * radius)
        else:
            self._add_hull(_DRUM * (radius, radius, length), pose)
        self.enclosed += shape.tag != "cylinder" or lean >= _UPRIGHT

    def _add_shape(self, shape: Element, pose: Floats, scale: Floats, name: str) -> None:
        if shape.tag == "box":
            self._add_hull(_CUBE * _size(shape, "size", (1.0,) * 3) * scale, pose)
            self.enclosed += np.abs(pose[2, :3]).max() < math.cos(_UPRIGHT)
        elif shape.tag in ("cylinder", "capsule", "cone"):
            self._add_round(shape, pose, scale)
        elif shape.tag in ("sphere", "ellipsoid"):
            sizes = ("radius", (1.0,)) if shape.tag == "sphere" else ("radii", (1.0,) * 3)
            radius = _size(shape, *sizes).max() * scale.max()
            self._add_cylinder(pose[:3, 3], radius, radius)
            self.enclosed += 1
        elif shape.tag == "plane":
            normal = pose[:3, :3] @ numbers(shape, "normal", (0.0, 0.0, 1.0))
            if math.hypot(*normal[:2]) > _UPRIGHT * abs(normal[2]) or pose[2, 3] > _LOW:
                self.left_out.append(f"{name} (a plane that is not the floor)")
        elif shape.tag != "empty":
            self.left_out.append(f"{name} ({shape.tag})")

    def _add_link(
        self, model: Element, link: Element, pose: Floats, scale: Floats, name: str
    ) -> None:
        """Add the shapes of a link whose pose in the world is given."""
        in_model = pose_in(model, link)
        to_world = pose @ np.linalg.inv(in_model)
        for collision in link.iterfind("collision"):
            self._count(collision)
            if (shape := collision.find("geometry/*")) is None:
                self.left_out.append(f"{name} (a collision with no geometry)")
            else:
                self._add_shape(shape, to_world @ pose_in(model, collision, in_model), scale, name)

    def add_models(self, scope: Element, pose: Floats, state: Element | None, prefix: str) -> None:
        """Add the models in a world or a model. As in Gazebo, a saved state says where they are."""
        saved_models = () if state is None else state.iterfind("model")
        saved = {each.get("name", "").split("::")[-1]: each for each in saved_models}
        for child in scope:
            name = child.get("name", child.tag)
            if child.tag == "model":
                placed = pose @ pose_in(scope, child)
                self._add_model(child, placed, saved.get(name), prefix + name)
            elif child.tag == "include":
                if not _HARMLESS.search(uri := (child.findtext("uri") or "").strip()):
                    self.left_out.append(f"{prefix}{uri} (no such model is on this computer)")
            elif child.tag in ("actor", "population"):
                self.left_out.append(f"{prefix}{name} ({child.tag})")

    def _add_model(self, model: Element, pose: Floats, state: Element | None, name: str) -> None:
        self._count(model)
        pose = pose if state is None else own_pose(state)
        scale = np.ones(3) if state is None else _size(state, "scale", (1.0,) * 3)
        for link in model.iterfind("link"):
            self._count(link)
            saved = _saved(state, "link", own := link.get("name", "link"))
            placed = pose @ pose_in(model, link) if saved is None else own_pose(saved)
            self._add_link(model, link, placed, scale, f"{name}::{own}")
        if model.find("link/visual") is not None and model.find("link/collision") is None:
            self.left_out.append(f"{name} (it has visuals, and no collision)")
        self.add_models(model, pose, state, f"{name}::")


def _world_of(root: Element, path: Path) -> Element:
    """Return the world, or the root of a model's file, after any saved insertions and deletions."""
    worlds = root.findall("world")
    if root.tag not in ("sdf", "gazebo") or not (worlds or root.findall("model")):
        raise InputError(f"'{path}' has no <world> or <model> inside <sdf>. Give a Gazebo world.")
    if len(worlds) > 1:
        raise refusal(worlds[1], "this is a second world. Keep one in the file.")
    world = worlds[0] if worlds else root
    deleted = {(name.text or "").strip() for name in world.iterfind("state/deletions/name")}
    world[:] = [
        child for child in world if child.tag != "model" or child.get("name") not in deleted
    ]
    world.extend(world.findall("state/insertions/model"))
    return world


def read_sdf(path: Path) -> Map:
    """Return the collision shapes of a world or a model. The rest is named in ``left_out``."""
    includes, scene = Includes(path), _Scene()
    try:
        world = _world_of(includes.write_out(parse(path), path.parent), path)
        scene.add_models(world, np.eye(4), world.find("state"), "")
    except RecursionError:
        raise InputError(
            f"In '{path}', includes or relative poses go round in a circle. Break it."
        ) from None
    note = f"{scene.enclosed} leaning or round shapes are read as the upright ones around them."
    return Map(
        file=str(path),
        other_files=list(map(str, includes.files)),
        kind=KIND,
        **packed(scene.pieces, scene.heights),
        trees=scene.trees,
        notes=[
            "Only collision shapes count, and the floor is none.",
            *[note] * bool(scene.enclosed),
        ],
        left_out=scene.left_out,
    )
