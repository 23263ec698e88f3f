"""A gym-pybullet-drones aviary of CF2X Crazyflies among trees, with a ground robot."""

import contextlib
import io
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mrope_env.config.scenario import TARGET_HEIGHT
from mrope_env.filters.core.jit import Floats
from mrope_env.physics.controller import XFrame, track
from mrope_env.physics.downwash import Wake, add_downwash
from mrope_env.physics.quiet_import import import_quietly
from mrope_env.physics.scenery import ROBOT, WALKER, Scenery, bullet
from mrope_env.world.mission import TARGET_RADIUS

CtrlAviary: Any = import_quietly("gym_pybullet_drones.envs.CtrlAviary").CtrlAviary

CONTROL_RATE = 120  # (Hz)
_TICKS_PER_CONTROL = 2
_ORIGIN = (0.0, 0.0, 0.0)


def control_updates(dt: float) -> int:
    """Return how many controller updates fill a step of ``dt`` seconds."""
    return max(1, round(dt * CONTROL_RATE))


class ForestAviary(CtrlAviary):
    """The stock CF2X bodies under ``Physics.PYB``, flown by the compiled controller.

    ``fly`` replaces the stock ``step``. It gives each body the net force and torque of its four
    rotors, which is the same motion for a fraction of the calls.
    """

    def __init__(self, starts: Floats, dt: float, downwash: bool = False) -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            super().__init__(
                num_drones=len(starts),
                initial_xyzs=starts,
                pyb_freq=CONTROL_RATE * _TICKS_PER_CONTROL,
                ctrl_freq=CONTROL_RATE,
            )
        self._dt = dt
        self._airframe = XFrame(
            mass=float(self.M),
            gravity=float(self.G),
            inertia=(float(self.J[0, 0]), float(self.J[1, 1]), float(self.J[2, 2])),
            arm=self.L / math.sqrt(2),
            drag_ratio=self.KM / self.KF,
            max_thrust=float(self.MAX_THRUST) / 4,
        )
        strength, weight = self.DW_COEFF_1 * (self.PROP_RADIUS / 4.0) ** 2, float(self.M * self.G)
        self.wake = Wake(strength, self.DW_COEFF_2, self.DW_COEFF_3, weight) if downwash else None
        self._wrenches = np.zeros((len(starts), 4))
        self._furnish()

    def _actionSpace(self) -> spaces.Box:
        return spaces.Box(0.0, np.float32(self.MAX_RPM), (self.NUM_DRONES, 4))

    def _observationSpace(self) -> spaces.Box:
        return spaces.Box(-np.inf, np.inf, (self.NUM_DRONES, 20))

    def restart(self, starts: Floats) -> None:
        """Hover at ``starts`` (N, 3), and free the scenery for the next forest."""
        self.INIT_XYZS = starts
        if self.scenery.worn_out:
            self.reset()
            self._furnish()
            return
        for drone, start in zip(self._drones, starts.tolist(), strict=True):
            self.scenery.move(drone, *start)
            bullet.resetBaseVelocity(drone, _ORIGIN, _ORIGIN, self.CLIENT)
        self.scenery.move(self.PLANE_ID, *_ORIGIN)
        self.scenery.release()
        self._begin()

    def _furnish(self) -> None:
        tick = self._dt / (control_updates(self._dt) * _TICKS_PER_CONTROL)
        bullet.setTimeStep(tick, physicsClientId=self.CLIENT)
        self._drones, self.scenery = self.DRONE_IDS.tolist(), Scenery(self.CLIENT)
        self._begin()

    def _begin(self) -> None:
        self._target = self.scenery.add_cylinder(
            [0.0, 0.0, TARGET_RADIUS, 0.0, TARGET_HEIGHT], ROBOT, solid=False
        )
        self._walkers: list[int] = []
        self._read_state()

    def _read_state(self) -> None:
        poses = [bullet.getBasePositionAndOrientation(d, self.CLIENT) for d in self._drones]
        twists = [bullet.getBaseVelocity(d, self.CLIENT) for d in self._drones]
        self.poses = np.array([position + attitude for position, attitude in poses])
        self.twists = np.array([linear + angular for linear, angular in twists])

    def follow(self, reference: Floats, time: float, wrenches: Floats) -> None:
        """Write the wrenches that track a reference (N, 3, 3), at ``time`` (s) into a step."""
        track(self.poses, self.twists, reference, time, self._airframe, wrenches)

    def fly(self, control: Callable[[float, Floats], None], gusts: Floats, trace: Floats) -> None:
        """Fly one step.

        Args:
            control: Given the time into the step (s), it writes each thrust and torque (N, 4).
            gusts: (N, D) accelerations that push the bodies (m/s^2).
            trace: (N, S + 1, D) receives the positions at each controller update.
        """
        client, updates, axes = self.CLIENT, trace.shape[1] - 1, trace.shape[2]
        pushes = [(*push, 0.0)[:3] for push in (self.M * gusts).tolist()] if gusts.any() else []
        trace[:, 0] = self.poses[:, :axes]
        for update in range(updates):
            control(update * self._dt / updates, self._wrenches)
            if self.wake is not None:
                add_downwash(self.poses, self.wake, self._wrenches)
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
            trace[:, update + 1] = self.poses[:, :axes]

    def place_target(self, x: float, y: float) -> None:
        """Move the ground robot."""
        self.scenery.move(self._target, x, y, TARGET_HEIGHT / 2)

    def place_walkers(self, walkers: Floats, height: float, solid: bool) -> None:
        """Stand ``walkers`` (K, 3) of x, y and radius in their places."""
        for disc in walkers[len(self._walkers) :].tolist():
            self._walkers.append(self.scenery.add_cylinder([*disc, 0.0, height], WALKER, solid))
        for body, (x, y, _) in zip(self._walkers, walkers.tolist(), strict=True):
            self.scenery.move(body, x, y, height / 2)

    def photograph(self, x: float, y: float, z: float, size: int) -> NDArray[np.uint8]:
        """Return a view of a point from above and aside, drawn in software: it needs no display."""
        # The textured floor is small, so it is moved to stay under the camera.
        self.scenery.move(self.PLANE_ID, 2 * round(x / 2), 2 * round(y / 2), 0.0)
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
