"""The shield as a Gymnasium wrapper around the aviaries of gym-pybullet-drones."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium
import numpy as np

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.jit import Bools, Floats
from mrope_env.filters.core.validation import as_floats
from mrope_env.filters.quadrotor.airframe import Airframe
from mrope_env.filters.quadrotor.body import body_rates
from mrope_env.filters.shield import Shield, ShieldResult
from mrope_env.filters.status import describe

_DAMPING = 0.06  # (1/s) PyBullet slows every body by 0.04 (1 + speed), here at 0.5 m/s
_LEARNING_TILT = 0.33  # (rad) the stock learning aviaries cut an episode short at 0.4
_DOWNWASH = {"downwash": 2.5, "disturbance": 1.0}


def _bullet() -> Any:
    import pybullet  # an aviary has imported it already

    return pybullet


def _torques_of_dynamics(aviary: Any) -> Floats:
    """Return each rotor's torque per newton of thrust (4, 3) under ``Physics.DYN`` (m).

    The signs differ between releases of gym-pybullet-drones. So this function measures them, by
    running one rotor at a time for one tick, and then restores the drone's state.
    """
    bullet, body, before = _bullet(), aviary.DRONE_IDS[0], aviary.rpy_rates[0].copy()
    torques = []
    for speeds in aviary.HOVER_RPM * np.eye(4):
        aviary.rpy_rates[0] = 0.0
        aviary._dynamics(speeds, 0)
        torques.append(aviary.J @ aviary.rpy_rates[0] / aviary.PYB_TIMESTEP)
    aviary.rpy_rates[0] = before
    bullet.resetBasePositionAndOrientation(body, aviary.pos[0], aviary.quat[0], aviary.CLIENT)
    bullet.resetBaseVelocity(body, aviary.vel[0], aviary.ang_v[0], aviary.CLIENT)
    return np.array(torques) / (aviary.KF * aviary.HOVER_RPM**2)


def airframe_of(aviary: Any) -> Airframe:
    """Return the drone that an aviary flies, under its own physics."""
    physics, drag = aviary.PHYSICS.value, 0.0
    if physics == "dyn":
        roll, pitch, yaw = _torques_of_dynamics(aviary).T
        places, signs = np.column_stack([-pitch, roll]).tolist(), np.sign(yaw)
    else:
        link = partial(_bullet().getLinkState, aviary.DRONE_IDS[0], physicsClientId=aviary.CLIENT)
        places = [link(rotor)[2][:2] for rotor in range(4)]  # its centre, in the link's frame
        signs = np.array([-1, 1, -1, 1]) * (-1 if aviary.DRONE_MODEL.value == "racer" else 1)
        drag = _DAMPING * aviary.M
    if "drag" in physics:
        drag += aviary.DRAG_COEFF.mean() * 4.0 * aviary.HOVER_RPM * math.pi / 30.0
    return Airframe(
        mass=aviary.M,
        inertia=np.diag(aviary.J).tolist(),
        max_thrust=aviary.MAX_THRUST / 4.0,
        rotor_positions=places,
        torque_ratio=aviary.KM / aviary.KF,
        torque_signs=signs.astype(int).tolist(),
        drag=drag,
        gravity=aviary.G,
    )


def _boxes(aviary: Any) -> dict[int, Floats]:
    """Return the bounding box (2, 3) of each obstacle by its id, rounded outwards to 1 cm (m)."""
    bullet, client, found = _bullet(), {"physicsClientId": aviary.CLIENT}, {}
    bodies = {bullet.getBodyUniqueId(k, **client) for k in range(bullet.getNumBodies(**client))}
    for body in sorted(bodies - {aviary.PLANE_ID, *aviary.DRONE_IDS.tolist()}):
        links = range(-1, bullet.getNumJoints(body, **client))
        solid = [link for link in links if bullet.getCollisionShapeData(body, link, **client)]
        if solid:
            ends = 100.0 * np.vstack([bullet.getAABB(body, link, **client) for link in solid])
            found[body] = np.array([np.floor(ends.min(axis=0)), np.ceil(ends.max(axis=0))]) / 100.0
    return found


def _polygon(box: Floats) -> dict[str, Any]:
    (left, near, bottom), (right, far, top) = box.tolist()
    corners = [[left, near], [right, near], [right, far], [left, far]]
    return {"corners": corners, "bottom": bottom, "top": top}


class SafeAviary(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Puts the shield on any stock aviary of gym-pybullet-drones, whatever its action type.

    The aviary turns an action into rotor speeds as usual, and the wrapper filters those speeds. A
    correction may use the rotors' whole range, even if the action type reaches only a part of it.
    The airframe, the control rate and the obstacles are read from the aviary. Any start is
    accepted: drones that begin too low or too close spread out first, and report
    ``invariant_broken`` until they have.

    Spaces, observations and rewards are unchanged. The info of a step gains these keys, each with
    one entry for each of the N drones:

    - ``applied_rpm``: (N, 4) the rotor speeds that were flown (RPM).
    - ``intervention``: the norm of the change to the four thrusts, divided by half of a rotor's
      greatest thrust.
    - ``deviations``: the distance from the body to its reference (m).
    - ``filter_status``: ``"ok"``, or the names of ``FilterStatus`` flags joined by ``+``.
    - ``filter_cause``: what changed the command, such as ``"guard: floor"``.

    Args:
        env: An aviary, which may already be wrapped.
        **settings: Any keyword of ``Shield`` except ``dt``, such as ``mode``, ``max_speed`` or
            ``arena``. By default ``floor`` is 0, and ``drone_radius`` covers the drone's hull and
            propellers. In the learning aviaries ``max_tilt`` defaults to 0.33 rad. If the physics
            has downwash and there are several drones, ``downwash`` defaults to 2.5 and
            ``disturbance`` to 1 m/s^2.

    Attributes:
        shield: The ``Shield`` in use. Its margin is ``shield.settings.tracking_margin``.

    Raises:
        InputError: If ``env`` is not an aviary, if ``dt`` is given, or if ``Shield`` refuses the
            airframe, the control rate or the settings.
    """

    def __init__(self, env: gymnasium.Env, **settings: Any) -> None:
        aviary: Any = getattr(env, "unwrapped", None)
        if not (hasattr(aviary, "_preprocessAction") and hasattr(aviary, "DRONE_IDS")):
            raise InputError(
                f"SafeAviary wraps an aviary of gym-pybullet-drones, got {type(env).__name__}. "
                "For another simulator, use Shield."
            )
        if "dt" in settings:
            raise InputError("dt is the aviary's own. Build the aviary with another ctrl_freq.")
        gymnasium.utils.RecordConstructorArgs.__init__(self, **settings)
        gymnasium.Wrapper.__init__(self, env)
        hull = math.hypot(
            aviary.COLLISION_R, aviary.COLLISION_H / 2 + abs(aviary.COLLISION_Z_OFFSET)
        )
        own = {"floor": 0.0, "drone_radius": max(hull, aviary.L + aviary.PROP_RADIUS)}
        if hasattr(aviary, "ACT_TYPE"):
            own["max_tilt"] = _LEARNING_TILT
        if "dw" in aviary.PHYSICS.value and aviary.NUM_DRONES > 1:
            own |= _DOWNWASH
            warnings.warn(
                "This aviary's downwash has no bound when two drones are nearly level, so no "
                "margin covers it, and they can crash. Pass safety_margin=0.6, and start them at "
                "different heights and 1.2 m apart. Or use a physics without downwash.",
                stacklevel=2,
            )
        self.shield = Shield(airframe_of(aviary), aviary.CTRL_TIMESTEP, **own | settings)
        self._aviary, self._started = aviary, False
        self._scenery: set[int] = set()  # the bodies that surround the drones
        self._seen: list[dict[str, Any]] = []
        self._last: tuple[ShieldResult, Floats] | None = None

    def _state(self) -> tuple[Floats, Floats, Floats, Floats]:
        aviary = self._aviary
        return aviary.pos, aviary.vel, aviary.quat, body_rates(aviary.quat, aviary.ang_v)

    def _look(self) -> None:
        """Start the shield if the aviary has been reset, and tell it of any body that has moved."""
        aviary, boxes = self._aviary, _boxes(self._aviary)
        starting = not self._started or aviary.step_counter == 0
        if starting:
            self._scenery = {
                body
                for body, (low, high) in boxes.items()
                if ((low < aviary.pos) & (aviary.pos < high)).all(axis=1).any()
            }
            if self._scenery and self.shield.settings.arena is None:
                warnings.warn(
                    f"PyBullet's bodies {sorted(self._scenery)} surround the drones, so the shield "
                    "cannot keep clear of them as boxes. Pass an arena that lies inside them.",
                    stacklevel=2,
                )
        seen = [_polygon(box) for body, box in boxes.items() if body not in self._scenery]
        if starting:
            self.shield.reset(*self._state(), polygons=seen, recover=True)
        elif seen != self._seen:
            self.shield.set_obstacles(polygons=seen)
        self._seen, self._started = seen, True

    def _shielded(self, preprocess: Callable[[Any], Any], invalid: Bools, action: Any) -> Floats:
        """Stand in for the aviary's ``_preprocessAction``: return safe rotor speeds (N, 4)."""
        aviary = self._aviary
        speeds = np.reshape(preprocess(action), (aviary.NUM_DRONES, 4))
        with np.errstate(over="ignore"):
            wanted = aviary.KF * np.square(speeds, dtype=np.float64)
        wanted[invalid] = np.nan
        self._look()
        result = self.shield.step(*self._state(), wanted)
        untouched = (result.thrusts == wanted).all(axis=1, keepdims=True)
        self._last = result, np.where(untouched, speeds, np.sqrt(result.thrusts / aviary.KF))
        return self._last[1]

    def step(self, action: Any, *more: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Step the aviary, with the shield between its action and its rotors.

        Args:
            action: An action of the wrapped aviary. A drone whose action is not finite brakes.
            *more: Any further arguments of the aviary's own ``step``, which are passed on.

        Returns:
            The aviary's observation, reward, terminated, truncated and info. The info also has the
            shield's keys.

        Raises:
            InputError: If the aviary's GUI sliders set the rotor speeds, or if its ``step``
                bypasses the shield in another way.
        """
        aviary, values = self._aviary, as_floats("The action", action)
        if aviary.USE_GUI_RPM:
            raise InputError("The GUI's RPM sliders bypass the shield. Turn them off.")
        invalid = np.zeros(aviary.NUM_DRONES, dtype=bool)
        if not np.isfinite(values).all():  # a NaN would stay in the aviary's controllers for good
            by_drone = values.shape[:1] == invalid.shape
            invalid |= ~np.isfinite(values.reshape(len(invalid) if by_drone else 1, -1)).all(axis=1)
            action = np.where(np.isfinite(values), action, 0)
        replaced, self._last = vars(aviary).get("_preprocessAction"), None
        aviary._preprocessAction = partial(self._shielded, aviary._preprocessAction, invalid)
        try:
            observation, reward, terminated, truncated, info = self.env.step(action, *more)
        finally:
            del aviary._preprocessAction
            if replaced is not None:
                aviary._preprocessAction = replaced
        return observation, reward, terminated, truncated, info | self._report()

    def _report(self) -> dict[str, Any]:
        if self._last is None:
            raise InputError(
                "The aviary flew a step without its _preprocessAction, so that step was not "
                "shielded. Turn off the GUI's RPM sliders, and do not replace its step."
            )
        result, speeds = self._last
        return {
            "applied_rpm": speeds.copy(),
            "intervention": result.intervention,
            "deviations": result.deviations,
            "filter_status": tuple(map(describe, result.status.tolist())),
            "filter_cause": tuple(str(result.cause[drone]) for drone in range(len(speeds))),
        }
