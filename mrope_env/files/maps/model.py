"""The ``Map`` that every map reader returns."""

import hashlib
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.grid import Obstacles
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.core.validation import Settings, as_floats
from mrope_env.filters.settings import Walls

MAX_CELLS = 100_000_000
MAX_PIECES = 1_000_000
MAX_SIDE = 10_000.0  # (m)
MAX_PLACE = 1e8  # (m) beyond this, float64 is too coarse for the guard


def _rows(*widths: int, or_none: bool = False) -> PlainValidator:
    """Return a validator for an array with one of these widths. It makes the array read-only."""

    def check(value: Any) -> Floats | None:
        if value is None and or_none:
            return None
        rows = as_floats("Each part of a map", value)
        rows = rows if rows.size else np.zeros((0, widths[0]))
        if rows.ndim != 2 or rows.shape[1] not in widths or not (np.abs(rows) < MAX_PLACE).all():
            raise InputError(f"must be rows of {widths[0]} numbers, each under {MAX_PLACE:g} m.")
        rows.flags.writeable = False
        return rows

    return PlainValidator(check)


_AS_LISTS = PlainSerializer(np.ndarray.tolist, when_used="unless-none")
_Pairs = Annotated[Any, _rows(2), _AS_LISTS]
_Places = Annotated[Any, _rows(2, 3, or_none=True), _AS_LISTS]
_Trees = Annotated[Any, _rows(3, 5), _AS_LISTS]


class Map(Settings):
    """The obstacles, bounds, starts and goals of a map, in metres.

    ``read_map`` returns a ``Map``, and the setting ``map`` accepts one in place of a file. The
    obstacles are upright cylinders, in ``trees``, and convex pieces, in ``polygons``. A map cannot
    be changed. Two maps are equal if they have the same shapes, bounds, starts and goals.

    Attributes:
        file: The path that the map was read from.
        other_files: The paths of the files that were read with it, such as a ROS map's picture.
        kind: The name of the format, such as ``"ROS map"``.
        corners: (C, 2) the corners of all the convex pieces, one piece after another, each
            anticlockwise (m). ``polygons`` gives them piece by piece.
        counts: The number of corners of each piece.
        heights: (P, 2) the bottom and the top of each piece (m). It has no rows if the format
            gives no heights, and the pieces then reach endlessly up and down.
        trees: (M, 3) the x, y and radius of each cylinder (m), or (M, 5) with its bottom and top.
        arena: The bounds x_min, x_max, y_min and y_max (m), or None if the map has no edge.
        levels: The heights of the floor and the ceiling (m) of a 3D problem, or else None.
        starts: (K, 2) or (K, 3) the start positions (m), or None if the file has none.
        goals: The goal for each start, in the same shape, or None.
        is_team: True if all K robots are meant to fly at once, as in a dynobench problem. False
            if they are separate problems, as in a MovingAI ``.scen`` file.
        notes: Sentences on how the file was read, which ``mrope inspect`` prints.
        left_out: The names of the things in the file that were not read. Drones do not avoid them.
    """

    file: str
    other_files: tuple[str, ...] = Field((), repr=False)
    kind: str
    corners: _Pairs = Field((), repr=False, validate_default=True)
    counts: tuple[int, ...] = Field((), repr=False)
    heights: _Pairs = Field((), repr=False, validate_default=True)
    trees: _Trees = Field((), repr=False, validate_default=True)
    arena: Walls | None = None
    levels: tuple[float, float] | None = None
    starts: _Places = Field(None, repr=False)
    goals: _Places = Field(None, repr=False)
    is_team: bool = Field(False, repr=False)
    notes: tuple[str, ...] = Field((), repr=False)
    left_out: tuple[str, ...] = ()

    def model_post_init(self, context: Any) -> None:
        """Check the shapes and the extent. Unlike a validator, this is not rerun by each config."""
        counts, (bottoms, tops) = np.array(self.counts, dtype=np.int64), self.heights.T
        if (
            counts.sum() != len(self.corners)
            or (counts < 2).any()
            or len(tops) not in (0, len(counts))
            or (bottoms > tops).any()
            or (self.trees[:, 2] < 0.0).any()
            or np.shape(self.starts) != np.shape(self.goals)
            or not _are_convex(self.corners, counts)
        ):
            raise InputError(f"The stored copy of '{self.file}' is damaged. Give the file itself.")
        points = np.vstack(
            [self.corners, self.trees[:, :2], np.reshape(self.arena or (), (2, -1)).T]
        )
        if len(points) and (side := max(map(np.ptp, points.T))) > MAX_SIDE:
            raise InputError(
                f"'{self.file}' spans {side:,.0f} m; the limit is {MAX_SIDE:,.0f} m. Check its "
                "scale, or crop it."
            )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Map) and (other is self or other.digest() == self.digest())

    def __hash__(self) -> int:
        return hash(self.digest())

    def digest(self) -> str:
        """Return a hash of the shapes, bounds, starts and goals. The file's name does not count."""
        found = hashlib.sha256(repr((self.counts, self.arena, self.levels, self.is_team)).encode())
        for rows in (self.corners, self.heights, self.trees, self.starts, self.goals):
            found.update(b"|" if rows is None else repr(rows.shape).encode() + rows.tobytes())
        return found.hexdigest()[:16]

    def obstacles(self) -> Obstacles:
        """Return a copy of the cylinders and the convex pieces, in the filter's internal form."""
        corners, ends = self.corners.copy(), np.cumsum((0, *self.counts)).tolist()
        pieces = tuple(map(corners.__getitem__, map(slice, ends, ends[1:])))
        tags = np.column_stack([self.heights, range(len(pieces))]) if len(self.heights) else None
        return Obstacles(self.trees.copy(), pieces, tags)

    @property
    def polygons(self) -> list[Any]:
        """The convex pieces, in the form that ``SafetyFilter`` and the setting ``polygons`` take.

        Each piece is an array (K, 2) of corners (m). If the map has heights, each is instead a dict
        of its ``corners``, ``bottom`` and ``top``.
        """
        pieces = self.obstacles().polygons
        if not len(self.heights):
            return list(pieces)
        return [
            {"corners": corners, "bottom": bottom, "top": top}
            for corners, (bottom, top) in zip(pieces, self.heights.tolist(), strict=True)
        ]

    def raised(self, by: float) -> "Map":
        """Return a copy of a 3D problem in which everything is ``by`` metres higher."""
        changes: dict[str, Any] = {
            "heights": self.heights + by,
            "trees": self.trees + np.array([0.0, 0.0, 0.0, by, by])[: self.trees.shape[1]],
            "levels": self.levels and (self.levels[0] + by, self.levels[1] + by),
            "starts": np.add(self.starts, (0.0, 0.0, by)),
            "goals": np.add(self.goals, (0.0, 0.0, by)),
        }
        return Map(**dict(self) | changes)


def _are_convex(corners: Floats, counts: Any) -> bool:
    """Say whether no piece turns right, or repeats a corner."""
    following, ends = np.arange(1, len(corners) + 1), np.cumsum(counts)
    following[ends - 1] -= counts
    points = corners.view(np.complex128)[:, 0]
    sides = points[following] - points
    return bool(sides.all() and ((sides[following] * sides.conj()).imag > -1e-6).all())


def packed(pieces: Sequence[Floats] | Floats, heights: Any = ()) -> dict[str, Any]:
    """Return the ``corners``, ``counts`` and ``heights`` of a ``Map`` with these convex pieces.

    The pieces are put in the order of a k-d tree, so that neighbours on the map are close in the
    list. That makes the search for nearby pieces quick.
    """
    from scipy.spatial import KDTree

    if not len(pieces):
        return {}
    counts, corners = np.fromiter(map(len, pieces), np.int64), np.concatenate(pieces)
    firsts = np.cumsum(counts) - counts
    boxes = [bound.reduceat(corners, firsts) for bound in (np.minimum, np.maximum)]
    order = KDTree(np.hstack(boxes).clip(-MAX_PLACE, MAX_PLACE), leafsize=1).indices
    shifts = firsts[order] - (np.cumsum(counts[order]) - counts[order])
    return {
        "corners": corners[np.arange(len(corners)) + shifts.repeat(counts[order])],
        "counts": counts[order].tolist(),
        "heights": np.array(heights)[order] if len(heights) else (),
    }


def listed(things: Sequence[str], most: int = 8) -> str:
    """Return the first few of some names, and how many more there are."""
    return ", ".join(things[:most]) + f" and {len(things) - most:,} more" * (len(things) > most)


def warn_of_left_out(site: Map) -> None:
    """Warn of the things in a map's file that were not read."""
    if site.left_out:
        warnings.warn(
            f"Left out of '{site.file}': {listed(site.left_out)}. Drones do not avoid what is left "
            "out, so give any obstacle among it as polygons or forest. mrope inspect lists it all.",
            stacklevel=3,
        )
