"""A gym-pybullet-drones aviary of CF2X Crazyflies among trees, with a ground robot."""

import contextlib
import io
import math
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mrope_env.filters.core.jit import Floats
from mrope_env.physics.controller import Airframe, track
from mrope_env.physics.quiet_import import import_quietly
from mrope_env.world.mission import TARGET_RADIUS

bullet = import_quietly("pybullet")
CtrlAviary: Any = import_quietly("gym_pybullet_drones.envs.CtrlAviary").CtrlAviary

CONTROL_RATE = 120  # (Hz)
_TICKS_PER_CONTROL = 2
_TARGET_HEIGHT = 0.19  # (m)
_THINNEST_TREE = 0.005  # (m) a surveyed diameter may be rounded to zero
_WALKER_COLOUR = (0.2, 0.23, 0.45, 1)
_ORIGIN = (0.0, 0.0, 0.0)


def control_updates(dt: float) -> int:
    """Return how many controller updates fill a step of ``dt`` seconds."""
    return max(1, round(dt * CONTROL_RATE))


class ForestAviary(CtrlAviary):
    """The stock CF2X bodies under ``Physics.PYB``, flown by the compiled controller.

    ``fly`` replaces the stock ``step``. It gives each body the net force and torque of its four
    rotors, which is the same motion for a fraction of the calls.
    """

    def __init__(self, starts: Floats, dt: float) -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            super().__init__(
                num_drones=len(starts),
                initial_xyzs=starts,
                pyb_freq=CONTROL_RATE * _TICKS_PER_CONTROL,
                ctrl_freq=CONTROL_RATE,
            )
        self._dt = dt
        self._airframe = Airframe(
            mass=float(self.M),
            gravity=float(self.G),
            inertia=(float(self.J[0, 0]), float(self.J[1, 1]), float(self.J[2, 2])),
            arm=self.L / math.sqrt(2),
            drag_ratio=self.KM / self.KF,
            max_thrust=float(self.MAX_THRUST) / 4,
        )
        self._wrenches = np.zeros((len(starts), 4))
        self._furnish()

    def _actionSpace(self) -> spaces.Box:
        return spaces.Box(0.0, np.float32(self.MAX_RPM), (self.NUM_DRONES, 4))

    def _observationSpace(self) -> spaces.Box:
        return spaces.Box(-np.inf, np.inf, (self.NUM_DRONES, 20))

    def restart(self, starts: Floats) -> None:
        """Clear the world, its collision shapes too, and hover at ``starts`` (N, 3)."""
        self.INIT_XYZS = starts
        self.reset()
        self._furnish()

    def _furnish(self) -> None:
        tick = self._dt / (control_updates(self._dt) * _TICKS_PER_CONTROL)
        bullet.setTimeStep(tick, physicsClientId=self.CLIENT)
        self._drones = self.DRONE_IDS.tolist()
        self._target = self._add_cylinder(TARGET_RADIUS, _TARGET_HEIGHT, 0, 0, (0.85, 0.15, 0.1, 1))
        self._walkers: list[int] = []
        self._read_state()

    def _add_cylinder(
        self, radius: float, height: float, x: float, y: float, colour: tuple[float, ...]
    ) -> int:
        shape = {"radius": radius, "physicsClientId": self.CLIENT}
        solid = bullet.createCollisionShape(bullet.GEOM_CYLINDER, height=height, **shape)
        look = bullet.createVisualShape(
            bullet.GEOM_CYLINDER, length=height, rgbaColor=colour, **shape
        )
        return bullet.createMultiBody(
            0,
            solid,
            look,
            (x, y, height / 2),
            useMaximalCoordinates=True,
            physicsClientId=self.CLIENT,
        )

    def add_trees(self, trees: Floats, height: float) -> None:
        """Add ``trees`` (M, 3) as fixed collision cylinders."""
        for x, y, radius in trees.tolist():
            self._add_cylinder(max(radius, _THINNEST_TREE), height, x, y, (0.5, 0.36, 0.22, 1))

    def add_polygon(self, corners: Floats, height: float) -> None:
        """Add a fixed upright prism on the convex polygon ``corners`` (K, 2)."""
        count, centre = len(corners), corners.mean(axis=0)
        vertices = [(x, y, z) for z in (0.0, height) for x, y in (corners - centre).tolist()]
        faces = [(count, count + k, count + k + 1) for k in range(1, count - 1)]
        for k, following in enumerate(np.roll(np.arange(count), -1).tolist()):
            faces += [(k, following, count + following), (k, count + following, count + k)]
        # With no faces given, the collision shape is the convex hull, which is solid inside.
        solid = bullet.createCollisionShape(
            bullet.GEOM_MESH, vertices=vertices, physicsClientId=self.CLIENT
        )
        triangles = np.array(vertices)[np.array(faces)]
        normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-12)
        look = bullet.createVisualShape(
            bullet.GEOM_MESH,
            vertices=triangles.reshape(-1, 3).tolist(),
            indices=list(range(3 * len(faces))),
            normals=np.repeat(normals, 3, axis=0).tolist(),
            rgbaColor=(0.55, 0.58, 0.62, 1),
            physicsClientId=self.CLIENT,
        )
        bullet.createMultiBody(0, solid, look, (*centre, 0.0), physicsClientId=self.CLIENT)

    def _read_state(self) -> None:
        poses = [bullet.getBasePositionAndOrientation(d, self.CLIENT) for d in self._drones]
        twists = [bullet.getBaseVelocity(d, self.CLIENT) for d in self._drones]
        self.poses = np.array([position + attitude for position, attitude in poses])
        self.twists = np.array([linear + angular for linear, angular in twists])

    def fly(self, reference: Floats, gusts: Floats, trace: Floats) -> None:
        """Track a reference for one step.

        Args:
            reference: (N, 3, 3) position, velocity and the acceleration that is held.
            gusts: (N, 2) accelerations that push the bodies (m/s^2).
            trace: (N, S + 1, 2) receives the positions at each controller update.
        """
        client, updates = self.CLIENT, trace.shape[1] - 1
        pushes = [(self.M * x, self.M * y, 0.0) for x, y in gusts.tolist()] if gusts.any() else []
        trace[:, 0] = self.poses[:, :2]
        for update in range(updates):
            time = update * self._dt / updates
            track(self.poses, self.twists, reference, time, self._airframe, self._wrenches)
            wrenches = self._wrenches.tolist()
            for _ in range(_TICKS_PER_CONTROL):
                for drone, (thrust, *torque) in zip(self._drones, wrenches, strict=True):
                    force = (0.0, 0.0, thrust)
                    bullet.applyExternalForce(drone, -1, force, _ORIGIN, bullet.LINK_FRAME, client)
                    bullet.applyExternalTorque(drone, -1, torque, bullet.LINK_FRAME, client)
                for drone, push, pose in zip(self._drones, pushes, self.poses, strict=False):
                    bullet.applyExternalForce(drone, -1, push, pose[:3], bullet.WORLD_FRAME, client)
                bullet.stepSimulation(client)
            self._read_state()
            trace[:, update + 1] = self.poses[:, :2]

    def place_target(self, x: float, y: float) -> None:
        """Move the ground robot."""
        pose = (x, y, _TARGET_HEIGHT / 2), (0.0, 0.0, 0.0, 1.0)
        bullet.resetBasePositionAndOrientation(self._target, *pose, self.CLIENT)

    def place_walkers(self, walkers: Floats, height: float) -> None:
        """Show ``walkers`` (K, 3) of x, y and radius. They are drawn, and not solid."""
        client = {"physicsClientId": self.CLIENT}
        for radius in walkers[len(self._walkers) :, 2].tolist():
            look = bullet.createVisualShape(
                bullet.GEOM_CYLINDER, radius, length=height, rgbaColor=_WALKER_COLOUR, **client
            )
            self._walkers.append(bullet.createMultiBody(0, -1, look, **client))
        for body, (x, y, _) in zip(self._walkers, walkers.tolist(), strict=True):
            bullet.resetBasePositionAndOrientation(body, (x, y, height / 2), (0, 0, 0, 1), **client)

    def photograph(self, x: float, y: float, z: float, size: int) -> NDArray[np.uint8]:
        """Return a view of a point from above and aside, drawn in software: it needs no display."""
        bullet.resetBasePositionAndOrientation(  # the floor's picture is small: keep it underfoot
            self.PLANE_ID, (2 * round(x / 2), 2 * round(y / 2), 0), (0, 0, 0, 1), self.CLIENT
        )
        view = bullet.computeViewMatrixFromYawPitchRoll((x, y, z), 1.7, -20, -55, 0, 2)
        lens = bullet.computeProjectionMatrixFOV(60, 1.0, 0.1, 30.0)
        _, _, pixels, _, _ = bullet.getCameraImage(
            size,
            size,
            view,
            lens,
            renderer=bullet.ER_TINY_RENDERER,
            flags=bullet.ER_NO_SEGMENTATION_MASK,
            physicsClientId=self.CLIENT,
        )
        return np.array(pixels, dtype=np.uint8).reshape(size, size, 4)[..., :3]
