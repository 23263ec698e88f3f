"""The emulated lab: drones, motion capture and a robot, and the true record of their flight."""

import math
from typing import Any

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.grid import grid_of, put_obstacles
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.quadrotor.airframe import CRAZYFLIES
from mrope_env.hardware.emulator.air import LinkedDrone, Timer
from mrope_env.hardware.emulator.airframe import Crazyflie
from mrope_env.hardware.emulator.cameras import Cameras, sensed
from mrope_env.hardware.emulator.faults import Fault, FaultSchedule
from mrope_env.hardware.emulator.robot import Robot
from mrope_env.hardware.fleet import Drone, Fleet
from mrope_env.hardware.links.capture import Frame
from mrope_env.physics.crazyflie.airframes import MASS
from mrope_env.world.mission import Mission
from mrope_env.world.solids import clearances

STEP = 0.01  # (s) of the physics, and between two frames of motion capture
_JUDGED = 20  # steps that are checked for collisions in one go
_IN_THE_AIR = 0.3  # (m) from which a team in 3D counts as having taken off
_DECK_ERROR = 0.01  # (m) that on-board positioning states


def _pose(position: list[float], yaw: float) -> list[float]:
    return [*position, 0.0, 0.0, math.sin(yaw / 2), math.cos(yaw / 2)]


class EmulatedLab:
    """The drones, cameras and robot of a rehearsal. Its owner calls ``step`` every ``STEP``.

    Attributes:
        drones: The drones, by name.
        robot: The target.
    """

    def __init__(
        self,
        config: Config,
        fleet: Fleet,
        layout: Mission,
        faults: list[Fault],
        timer: Timer,
        radio: bool = False,
    ) -> None:
        self._config, self._fleet, self._timer = config, fleet, timer
        self._rng = np.random.default_rng(layout.noise_seed)
        self.drones = {d.name: self._make_drone(d, layout, radio) for d in fleet.drones}
        self.robot = Robot(fleet.target, layout.knots, layout.target_speed)
        self._cameras = Cameras(self._rng)
        # A tracked obstacle's place is not in any file: stand each one beside the path.
        places = np.linspace(0, len(layout.knots) - 1, len(fleet.obstacles) + 2).astype(int)[1:-1]
        beside = [
            (layout.knots[k, 0], layout.knots[k, 1] + radius + 1.0, radius)
            for k, radius in zip(places, fleet.obstacles.values(), strict=True)
        ]
        self._obstacles = layout.obstacles.with_columns(np.reshape(beside, (-1, 3)))
        tracked = self._obstacles.trees[len(layout.trees) :, :3]
        self._bodies = dict(zip(fleet.obstacles, tracked, strict=True))
        self._headings: dict[str, Any] = {}
        self._grid = grid_of(self._obstacles)
        self._schedule = FaultSchedule()
        for fault in faults:
            self._schedule.add(fault, 0.0)
        self._least_distance = self._least_clearance = math.inf
        self._collided, self._outside = np.zeros((2, len(self.drones)), dtype=bool)
        self._unjudged = [self._positions()]
        self._judge()  # compile before the clock runs
        self.step(timer.time())

    def _make_drone(self, drone: Drone, layout: Mission, radio: bool) -> LinkedDrone:
        """Build a drone. Its mass is the fleet's or else the airframe's, plus the mass error."""
        frame, rng = CRAZYFLIES[self._config.airframe], self._rng.spawn(1)[0]
        mass = drone.parameters.get(MASS, frame.mass) * (1.0 + layout.mass_error)
        airframe = Crazyflie(
            frame, mass, np.array(drone.initial_position), int(rng.integers(2**32))
        )
        return LinkedDrone(
            airframe, list(drone.parameters), radio, layout.latency, rng, self._timer
        )

    def _positions(self) -> list[list[float]]:
        return [drone.airframe.position.tolist() for drone in self.drones.values()]

    def step(self, now: float) -> None:
        """Move everything on by ``STEP``."""
        names = *self.drones, *filter(None, [self._fleet.target.body]), *self._bodies
        self._faults = {
            name: self._schedule.active(name, now, name in self.drones) for name in names
        }
        for name, drone in self.drones.items():
            faults, airframe = self._faults[name], drone.airframe
            drone.step(now, STEP, faults)
            if airframe.motors_on:
                self._schedule.takeoff = min(self._schedule.takeoff, now)
            if self._fleet.positioning == "onboard":
                seen = sensed(airframe.position.tolist(), faults, self._rng)
                if seen is not None and math.isfinite(seen[0]):
                    airframe.fix(seen, faults.get("coarse_deck", _DECK_ERROR))
        positions = self._positions()
        up = 0.95 * self._config.altitude if self._config.dimensions == 2 else _IN_THE_AIR
        self.robot.step(STEP, min(z for _, _, z in positions) > up)
        self._unjudged.append(positions)
        if self._walk(positions) or len(self._unjudged) >= _JUDGED:
            self._judge()

    def _walk(self, team: list[list[float]]) -> bool:
        """Move the tracked obstacles that walk, and say whether there are any."""
        speeds = {name: self._faults[name].get("walking") for name in self._bodies}
        for name, body in self._bodies.items():
            if speed := speeds[name]:
                way = self._headings.setdefault(name, np.mean(team, axis=0)[:2] - body[:2])
                body[:2] += STEP * speed * way / np.linalg.norm(way)
                self._grid = put_obstacles(self._grid, 0, *self._obstacles)
        return any(speeds.values())

    def _judge(self) -> None:
        """Check the new steps for collisions. In the plane, heights do not keep drones apart."""
        config, count = self._config, len(self.drones)
        true: Floats = np.reshape(self._unjudged, (-1, count, 3))
        places, self._unjudged = np.ascontiguousarray(true[..., : config.dimensions]), []
        apart = np.linalg.norm(places[:, :, None] - places[:, None], axis=3)
        apart = (apart + np.diag([np.inf] * count)).min(axis=(0, 2), initial=np.inf)
        everywhere = (-math.inf, math.inf) * config.dimensions
        room = clearances(
            places.reshape(-1, config.dimensions), self._grid, 0, everywhere, math.inf
        )
        room = room.reshape(-1, count).min(axis=0, initial=np.inf) - config.drone_radius
        self._least_distance = min(self._least_distance, apart.min())
        self._least_clearance = min(self._least_clearance, room.min())
        self._collided |= (apart < 2 * config.drone_radius) | (room < 0.0)
        x_min, x_max, y_min, y_max = config.limits().walls
        inside = (true > (x_min, y_min, -math.inf)) & (true < (x_max, y_max, self._fleet.ceiling))
        self._outside |= ~inside.all(axis=(0, 2))

    def report(self, now: float) -> Frame:
        """Send the drones' logs that are due, and return motion capture's frame."""
        truth = {}
        for name, drone in self.drones.items():
            for packet in drone.protocol.due_logs(now):
                drone.send(packet)
            position, over = drone.airframe.position.tolist(), drone.airframe.tumbled
            truth[name] = [*position, 1.0, 0, 0, 0] if over else _pose(position, drone.airframe.yaw)
        if (body := self._fleet.target.body) is not None:
            truth[body] = _pose([*self.robot.position.tolist(), 0.19], self.robot.yaw)
        truth |= {name: _pose([x, y, 0.0], 0.0) for name, (x, y, _) in self._bodies.items()}
        return self._cameras.frame(now, truth, self._faults)

    def inject(self, fault: Fault) -> None:
        """Add a fault."""
        self._schedule.add(fault, self._timer.time())

    def setpoint_times(self) -> list[list[float]]:
        """Return when each drone got each full-state setpoint (s)."""
        return [drone.protocol.setpoint_times.copy() for drone in self.drones.values()]

    def truth(self) -> dict[str, Any]:
        """Return the true state, and the extremes since the start."""
        self._judge()
        frames = {name: drone.airframe for name, drone in self.drones.items()}
        return {
            "collisions": int(self._collided.sum()),
            "min_drone_distance": float(self._least_distance),
            "min_tree_clearance": float(self._least_clearance),
            "positions": self._positions(),
            "hardest_landings": [float(frame.hardest_landing) for frame in frames.values()],
            "fallen": [name for name, frame in frames.items() if frame.has_fallen],
            "left_arena": [name for name, out in zip(frames, self._outside, strict=True) if out],
            "motors_on": [name for name, frame in frames.items() if frame.motors_on],
            "armed": [name for name, frame in frames.items() if frame.armed],
            "headings": [frame.yaw for frame in frames.values()],
            "locked": [name for name, frame in frames.items() if frame.locked],
            "high_level_commands": sum(
                d.protocol.high_level_commands for d in self.drones.values()
            ),
            "robot_speed": self.robot.speed,
        }
