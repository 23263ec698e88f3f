"""The fixed bodies of a PyBullet world, which are reused from one episode to the next.

PyBullet never frees a shape. So bodies share shapes, and a trunk's radius is rounded so that it
can.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mrope_env.filters.core.jit import Floats
from mrope_env.physics.quiet_import import import_quietly

bullet = import_quietly("pybullet")

BARK, FURNITURE = (0.5, 0.36, 0.22, 1), (0.55, 0.58, 0.62, 1)
ROBOT, WALKER = (0.85, 0.15, 0.1, 1), (0.2, 0.23, 0.45, 1)
UPRIGHT = (0.0, 0.0, 0.0, 1.0)
_GRAIN = 0.005  # (m) radii are rounded to this, and never to zero, which a survey may give
_THINNEST = 0.001  # (m) a solid needs some thickness
_MOST_BODIES = 2000  # a removed body leaves about a kilobyte behind, and a shape more

Shapes = tuple[int, int]  # the collision shape, or -1 for none, and the visual shape
Kind = tuple[Any, ...]  # what makes two bodies alike


class Scenery:
    """Makes and keeps the bodies of one physics client."""

    def __init__(self, client: int) -> None:
        self._client, self._made = client, 0
        self._shapes: dict[Kind, Shapes] = {}
        self._standing: list[tuple[Kind, int]] = []
        self._spare: dict[Kind, list[int]] = {}

    @property
    def worn_out(self) -> bool:
        """Whether so many bodies have been made that the world should start afresh."""
        return self._made > _MOST_BODIES + 10 * len(self._standing)

    def release(self) -> None:
        """Make every body free to be used again. ``tidy`` must follow before the next step."""
        while self._standing:
            kind, body = self._standing.pop()
            self._spare.setdefault(kind, []).append(body)

    def tidy(self) -> None:
        """Remove the bodies that were not used again."""
        while self._spare:
            for body in self._spare.popitem()[1]:
                bullet.removeBody(body, self._client)

    def move(self, body: int, x: float, y: float, z: float) -> None:
        """Put a body's centre somewhere."""
        bullet.resetBasePositionAndOrientation(body, (x, y, z), UPRIGHT, self._client)

    def _stand(self, make: Callable[..., Shapes], kind: Kind, place: tuple[float, ...]) -> int:
        if self._spare.get(kind):
            self.move(body := self._spare[kind].pop(), *place)
        else:
            if kind not in self._shapes:
                self._shapes[kind] = make(*kind)
            options = {"useMaximalCoordinates": True, "physicsClientId": self._client}
            body = bullet.createMultiBody(0, *self._shapes[kind], place, **options)
            self._made += 1
        self._standing.append((kind, body))
        return body

    def _cylinder(
        self, radius: float, height: float, colour: tuple[float, ...], solid: bool
    ) -> Shapes:
        shape = {
            "shapeType": bullet.GEOM_CYLINDER,
            "radius": radius,
            "physicsClientId": self._client,
        }
        body = bullet.createCollisionShape(height=height, **shape) if solid else -1
        return body, bullet.createVisualShape(length=height, rgbaColor=colour, **shape)

    def add_cylinder(self, row: list[float], colour: tuple[float, ...], solid: bool = True) -> int:
        """Stand a cylinder with this x, y, radius, bottom and top (m)."""
        x, y, radius, bottom, top = row
        kind = max(round(radius / _GRAIN), 1) * _GRAIN, max(top - bottom, _THINNEST), colour, solid
        return self._stand(self._cylinder, kind, (x, y, (bottom + top) / 2))

    def _prism(self, corners: tuple[tuple[float, float], ...], height: float) -> Shapes:
        count = len(corners)
        vertices = [(x, y, z) for z in (0.0, height) for x, y in corners]
        faces = [(count, count + k, count + k + 1) for k in range(1, count - 1)]
        for k, following in enumerate(np.roll(np.arange(count), -1).tolist()):
            faces += [(k, following, count + following), (k, count + following, count + k)]
        # With no faces given, the collision shape is the convex hull, which is solid inside.
        solid = bullet.createCollisionShape(
            bullet.GEOM_MESH, vertices=vertices, physicsClientId=self._client
        )
        triangles = np.array(vertices)[np.array(faces)]
        normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-12)
        look = bullet.createVisualShape(
            bullet.GEOM_MESH,
            vertices=triangles.reshape(-1, 3).tolist(),
            indices=list(range(3 * len(faces))),
            normals=np.repeat(normals, 3, axis=0).tolist(),
            rgbaColor=FURNITURE,
            physicsClientId=self._client,
        )
        return solid, look

    def add_polygon(self, corners: Floats, bottom: float, top: float) -> None:
        """Stand an upright prism on the convex polygon ``corners`` (K, 2), between two heights."""
        if len(corners) == 2:
            line = corners[1] - corners[0]
            x, y = _THINNEST / 2 * line / np.linalg.norm(line)
            corners = np.vstack([corners + np.array([y, -x]), corners[::-1] + np.array([-y, x])])
        centre = corners.mean(axis=0)
        outline = tuple(map(tuple, (corners - centre).round(6).tolist()))
        self._stand(
            self._prism, (outline, max(top - bottom, _THINNEST)), (*centre.tolist(), bottom)
        )
