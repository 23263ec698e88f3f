"""Estimating a target that does not share its path.

A drone measures the target only when it sees it. Each drone runs a constant-velocity Kalman
filter in information form, (Omega, q) = (P^-1, P^-1 x). In every step the drones average their
priors and their measurements with their neighbours in the communication graph:

    Omega_i <- mean(Omega) + N mean(H' H / sigma^2)        q_i <- mean(q) + N mean(H' z / sigma^2)

With exact means, that is the centralized filter. Both axes share one 2 x 2 covariance.
"""

from typing import NamedTuple

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.graph import Graph, no_links, put_graph
from mrope_env.filters.core.grid import ObstacleGrid
from mrope_env.filters.core.jit import Floats, Ints, inner, scratch
from mrope_env.filters.core.pipeline import Range, Stage, stage
from mrope_env.filters.core.polygons import corners_of, is_near, next_around, outward
from mrope_env.filters.core.vectors import (
    Mat,
    Vec,
    add,
    along,
    apply,
    at,
    clip,
    inverse,
    norm,
    put,
    scale,
    sub,
    unit,
)
from mrope_env.filters.core.view import View, senses
from mrope_env.filters.settings import Limits
from mrope_env.physics.backend import Bodies
from mrope_env.physics.noise import NormalStream
from mrope_env.tasks.outcome import end_of
from mrope_env.world.ground import look_round
from mrope_env.world.mission import Mission, Randomness
from mrope_env.world.routing import LEAST_CLEARANCE
from mrope_env.world.solids import in_sight

ROUNDS = 10  # of averaging in each step
# Each pair is the spectral density of the target's acceleration (m^2/s^3), and the time (s) in
# which an estimated velocity fades with no measurement. For an evasive target, any density from 0.1
# to 1 does about as well.
_STEADY, _EVASIVE = (0.03, 10.0), (1.0, 2.0)
# The first guess is a target at rest under the drone, with these variances (m^2 and m^2/s^2).
_PRIOR = (4.0, 0.25)


class Beliefs(NamedTuple):
    """Each drone's estimate."""

    positions: Floats  # (W, N, 2) (m)
    velocities: Floats  # (W, N, 2) (m/s)
    covariances: Floats  # (W, N, 3) pp, pv, vv
    sightings: Floats  # (W, N, 2) 1 if it sees the target; time since anyone did (s)
    graphs: Graph
    messages: Floats  # (2, N, 8) scratch: Omega (3), q along x and along y (4), and who sees it


class Sensor(NamedTuple):
    """How a drone sees the target, and how it expects the target to move, in SI units."""

    noise: float
    view_range: float
    agility: float  # the spectral density of the target's acceleration
    coast_time: float  # in which an estimated velocity fades with no measurement
    headroom: float  # the target passes under any obstacle whose bottom is higher
    limits: Limits


@inner
def _predict(world: int, drone: int, beliefs: Beliefs, sensor: Sensor) -> tuple[Vec, Vec, Mat]:
    """Return the position, the velocity and the information matrix, one step on."""
    (pp, pv, vv), dt = beliefs.covariances[world, drone], sensor.limits.dt
    pp += dt * (2.0 * pv + dt * vv) + sensor.agility * dt**3 / 3.0
    pv += dt * vv + sensor.agility * dt**2 / 2.0
    velocity = at(beliefs.velocities[world], drone)
    position = along(at(beliefs.positions[world], drone), dt, velocity)
    return (
        position,
        scale(1.0 - dt / sensor.coast_time, velocity),
        inverse((pp, pv, pv, vv + sensor.agility * dt)),
    )


@inner
def _write_message(message: Floats, p: Vec, v: Vec, omega: Mat, z: Vec, weight: float) -> None:
    """Write (8,) the prior's information plus ``weight`` times that of the measurement z."""
    message[0], message[1], message[2] = omega[0] + weight, omega[1], omega[3]
    message[7] = weight
    for axis in range(2):
        q = apply(omega, (p[axis], v[axis]))
        message[3 + 2 * axis], message[4 + 2 * axis] = q[0] + weight * z[axis], q[1]


@inner
def _average(messages: Floats, others: Ints, weights: Floats) -> None:
    """Average with the neighbours. ``ROUNDS`` is even, so the result is in ``messages[0]``."""
    for turn in range(ROUNDS):
        old, new = messages[turn % 2], messages[1 - turn % 2]
        for i in range(len(others)):
            for k in range(old.shape[1]):
                total = old[i, k]
                for link in range(others.shape[1]):
                    total += weights[i, link] * (old[others[i, link], k] - old[i, k])
                new[i, k] = total


@inner
def _read_message(world: int, drone: int, message: Floats, beliefs: Beliefs, dt: float) -> None:
    unseen = beliefs.sightings[world, drone, 1] + dt
    beliefs.sightings[world, drone, 1] = 0.0 if message[7] > 0.0 else unseen
    covariance = inverse((message[0], message[1], message[1], message[2]))
    x, y = apply(covariance, (message[3], message[4])), apply(covariance, (message[5], message[6]))
    put(beliefs.positions[world], drone, (x[0], y[0]))
    put(beliefs.velocities[world], drone, (x[1], y[1]))
    put(beliefs.covariances[world], drone, covariance[:2])
    beliefs.covariances[world, drone, 2] = covariance[3]


@inner
def _keep_clear(point: Vec, view: View, limits: Limits) -> tuple[Vec, bool]:
    """Slide a point out of the obstacles' and walls' way. Also says whether it found room."""
    walls, room, trees, table = limits.walls, LEAST_CLEARANCE, view.trees, view.polygons
    for _ in range(3):
        point = (
            clip(point[0], walls[0] + room, walls[1] - room),
            clip(point[1], walls[2] + room, walls[3] - room),
        )
        moved = False
        for m in range(len(trees)):
            away = sub(point, at(trees, m))
            if norm(away) < trees[m, 2] + room - 1e-3:
                point, moved = along(at(trees, m), trees[m, 2] + room, unit(away)), True
        k = next_around(table, view.world, -1, point, room)
        while k >= 0:
            if is_near(table, view.world, k, point, room - 1e-3) and senses(view, k):
                away, distance = outward(corners_of(table, view.world, k), point)
                point, moved = along(point, room - distance, away), True
            k = next_around(table, view.world, k, point, room)
        if not moved:
            return point, True
    return point, False


@inner
def _forecast(position: Vec, velocity: Vec, view: View, limits: Limits, path: Floats) -> None:
    """Write the path (L, D) straight ahead. It slides round things, and stops at a blocked gap."""
    point, free = _keep_clear(position, view, limits)
    point = point if free else position
    stride = scale(limits.dt * min(norm(velocity), limits.max_speed * 1.5), unit(velocity))
    for k in range(len(path)):
        put(path, k, point)
        ahead, free = _keep_clear(add(point, stride), view, limits)
        point = ahead if free else point


@stage
def _estimate(
    worlds: Range,
    bodies: Bodies,
    true_paths: Floats,
    noise: Floats,
    grid: ObstacleGrid,
    sensor: Sensor,
    beliefs: Beliefs,
    paths: Floats,
) -> None:
    """Update the beliefs of a range of worlds, and write each drone's forecast.

    Args:
        worlds: The range.
        bodies: The drones.
        true_paths: (W, 1, L, D) only the target's present position is read.
        noise: (W, N, 2) standard normal.
        grid: The trees.
        sensor: The constants.
        beliefs: Changed in place.
        paths: (W, N, L, D) receives the forecasts (m).
    """
    limits, n_drones = sensor.limits, paths.shape[1]
    for world in range(worlds[0], worlds[1]):
        target = at(true_paths[world, 0], 0)
        for drone in range(n_drones):
            eye = end_of(bodies, world, drone, limits.squash)
            seen = norm(sub(target, eye[:2])) <= sensor.view_range
            seen = seen and in_sight(grid, world, eye, target, sensor.view_range)
            weight = n_drones / sensor.noise**2 if seen else 0.0
            p, v, omega = _predict(world, drone, beliefs, sensor)
            beliefs.sightings[world, drone, 0] = seen
            z = along(target, sensor.noise, at(noise[world], drone))
            _write_message(beliefs.messages[0, drone], p, v, omega, z, weight)
        _average(beliefs.messages, beliefs.graphs.others[world], beliefs.graphs.weights[world])
        for drone in range(n_drones):
            _read_message(world, drone, beliefs.messages[0, drone], beliefs, limits.dt)
            place = at(bodies.positions[world], drone)
            view = look_round(grid, world, place, limits.sensing_range, sensor.headroom)
            p, v = at(beliefs.positions[world], drone), at(beliefs.velocities[world], drone)
            _forecast(p, v, view, limits, paths[world, drone])


class TargetEstimator:
    """Holds what each drone believes.

    Attributes:
        paths: (W, N, L, D) each drone's forecast, which stands in for the target's path (m).
    """

    not_saved = ("graphs",)

    def __init__(self, config: Config, bodies: Bodies, true_paths: Floats, agile: bool) -> None:
        shape = bodies.positions.shape[:2]
        self.paths = np.zeros((*shape, *true_paths.shape[2:]))
        self.beliefs = Beliefs(
            positions=np.zeros((*shape, 2)),
            velocities=np.zeros((*shape, 2)),
            covariances=np.zeros((*shape, 3)),
            sightings=np.zeros((*shape, 2)),
            graphs=no_links(*shape),
            messages=scratch((2, shape[1], 8)),
        )
        self._bodies, self._true_paths = bodies, true_paths
        motion = _EVASIVE if agile else _STEADY
        sight = config.target_noise, config.view_range
        self._sensor = Sensor(*sight, *motion, config.headroom, config.limits())
        self._stream = NormalStream(shape[0], (shape[1], 2))
        self._noise = np.zeros((*shape, 2))

    def reset(self, world: int, mission: Mission) -> None:
        """Start from no knowledge, ready for the first measurements."""
        beliefs = self.beliefs
        beliefs.positions[world] = self._bodies.positions[world, :, :2]
        beliefs.velocities[world] = 0.0
        beliefs.covariances[world] = _PRIOR[0], 0.0, _PRIOR[1]
        if (graphs := put_graph(beliefs.graphs, world, mission.links)) is not beliefs.graphs:
            self.beliefs = beliefs._replace(graphs=graphs)
        beliefs.sightings[world] = 0.0
        self._noise[world] = self._stream.reset(world, mission.seed_of(Randomness.TARGET_SENSORS))

    def update(self, grid: ObstacleGrid, moved: bool) -> Stage:
        """Return the stage that measures, shares and forecasts, after a step or after a reset."""
        if moved:
            self._noise[:] = self._stream.draw()
        truth = self._bodies, self._true_paths, self._noise, grid
        return _estimate(*truth, self._sensor, self.beliefs, self.paths)
