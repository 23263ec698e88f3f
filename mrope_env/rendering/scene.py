"""What every kind of picture shows: the fixed parts of a mission, and the moving ones."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import matplotlib
import numpy as np

from mrope_env.files.flight_log import Record
from mrope_env.filters.core.grid import Obstacles
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.obstacles import as_polygons
from mrope_env.filters.settings import Walls

BARK, FURNITURE, TARGET, ELLIPSE = "#7a5230", "#70757d", "#d62718", "#2a9d5c"
WALKER = "#333b73"
_HEADROOM = 1.5  # (m) over the altitude, to which things are drawn if there is no ceiling
_ANGLES = np.linspace(0.0, 2.0 * np.pi, 60)


def drone_colours(count: int) -> Floats:
    """Return a colour (N, 4) for each drone, none of them the target's red or the bark's brown."""
    return matplotlib.colormaps["tab10"](np.array([0, 1, 4, 9, 6, 8, 2, 7])[np.arange(count) % 8])


def outline(ellipse: Floats) -> Floats:
    """Return points (K, 2) around an ellipse (5,)."""
    xx, xy, yy, *centre = ellipse
    return np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]) @ [[xx, xy], [xy, yy]] + centre


class Layout(NamedTuple):
    """The fixed parts of a mission, in metres."""

    obstacles: Obstacles
    path: Floats  # (P, 2)
    goals: Floats  # (N, D), with no rows if the drones follow a target
    settings: Record  # the fields of the Config

    @property
    def arena(self) -> Walls | None:
        """The walls, if there are any."""
        return self.settings["arena"]

    @property
    def in_space(self) -> bool:
        """Whether the drones fly in three dimensions."""
        return self.settings.get("dimensions") == 3

    @property
    def top(self) -> float:
        """The height up to which things that have no top are drawn."""
        highest = self.goals[:, 2:].max(initial=self.obstacles.highest)
        return self.settings.get("ceiling") or max(self.settings["altitude"] + _HEADROOM, highest)

    def cylinders(self) -> Floats:
        """Return the trees (M, 5), each with a finite bottom and top."""
        heights = self.obstacles.tree_heights.clip(0.0, self.top)
        return np.hstack([self.obstacles.trees[:, :3], heights])

    def prisms(self) -> Iterator[tuple[Floats, float, float]]:
        """Yield the corners (K, 2) of each convex polygon, with a finite bottom and top."""
        heights = self.obstacles.polygon_tags[:, :2].clip(0.0, self.top).tolist()
        for corners, (bottom, top) in zip(self.obstacles.polygons, heights, strict=True):
            yield corners, bottom, top


def faces_of(corners: Floats, bottom: float, top: float) -> list[Floats]:
    """Return the faces of a prism on a convex polygon (K, 2), each as its corners in space."""
    low, high = (np.column_stack([corners, np.full(len(corners), z)]) for z in (bottom, top))
    sides = np.stack([low, np.roll(low, -1, axis=0), np.roll(high, -1, axis=0), high], axis=1)
    return [low[::-1], high, *sides]


def _heights(rows: Any) -> Floats:
    """Return bottoms and tops (K, 2) from a log, which stores an infinite height as null."""
    heights = np.array(rows, dtype=np.float64).reshape(-1, 2)
    return np.where(np.isnan(heights), (-np.inf, np.inf), heights)


def layout_of(header: Record) -> Layout:
    """Return the layout in a flight log's header."""
    settings, axes = header["config"], header["config"].get("dimensions", 2)
    trees = np.array(header["trees"], dtype=np.float64).reshape(-1, 2 * axes - 1)
    if axes == 3:
        trees[:, 3:] = _heights(trees[:, 3:])
    if (pieces := header.get("polygons")) is None:  # before version 3, only the config had them
        polygons, tags = as_polygons("polygons", settings.get("polygons", []))
    else:
        polygons = tuple(np.array(piece["corners"]) for piece in pieces)
        heights = _heights([(piece["bottom"], piece["top"]) for piece in pieces])
        tags = np.column_stack([heights, [piece["number"] for piece in pieces]])
    path = np.reshape(header["path"], (-1, 2))
    goals = np.reshape(header.get("goals", []), (-1, axes))
    return Layout(Obstacles(trees, polygons, tags), path, goals, settings)


class Moment(NamedTuple):
    """The moving parts, in metres."""

    trails: Floats  # (K, N, D) the drones, up to now
    targets: Floats  # (K, D) the target, up to now
    ellipse: Floats | None  # (5,)
    walkers: Floats  # (M, 5 or 6)


def walkers_of(step: Record) -> Floats:
    """Return the walkers (M, 5 or 6) in a step of a flight log."""
    return np.array(step.get("walkers") or np.zeros((0, 5)), dtype=np.float64)
