"""The ``crazyflie`` back end: the reference is streamed to each drone as the pilot streams it."""

from typing import NamedTuple

import numpy as np

from mrope_env.config import Config
from mrope_env.filters.core.jit import Floats, Ints, inner
from mrope_env.filters.core.pipeline import Range, Stages, stage
from mrope_env.filters.core.vectors import Vec, add, along, point, put, scale
from mrope_env.filters.quadrotor.airframe import CRAZYFLIES
from mrope_env.physics.backend import Backend, Bodies
from mrope_env.physics.crazyflie.airframes import Build, make_build
from mrope_env.physics.crazyflie.dynamics import hover
from mrope_env.physics.crazyflie.link import (
    Timing,
    empty_packets,
    fly_tick,
    make_timing,
    ticks_per_period,
)
from mrope_env.physics.crazyflie.state import ESTIMATE, POSITION, ROWS, SETPOINT, VELOCITY
from mrope_env.physics.noise import Noise
from mrope_env.world.mission import Mission


class Swarms(NamedTuple):
    """The drones of W worlds."""

    states: Floats  # (W, N, ROWS, 3)
    packets: Floats  # (W, N, Q, 4, 3)
    masses: Floats  # (W,) (kg)
    latencies: Ints  # (W,) in steps of the model
    ticks: Ints  # (W,) since the reset


@inner
def _in_space(a: Vec, z: float) -> Vec:
    """Return a vector with three entries. One of the plane is given this z."""
    if len(a) == 2:
        return a[0], a[1], z
    return a


@stage
def _fly(
    worlds: Range,
    inputs: Floats,
    gusts: Floats,
    altitude: float,
    like: Vec,
    dt: float,
    nominal: Build,
    clock: Timing,
    swarms: Swarms,
    bodies: Bodies,
) -> None:
    """Fly ``inputs`` (W, N, D) for one period. A setpoint is for the middle of its tick.

    In the plane, its height is ``altitude`` (m).
    """
    _, n_drones, n_points, _ = bodies.trace.shape
    for world in range(worlds[0], worlds[1]):
        build = Build(swarms.masses[world], *nominal[1:])
        timing = Timing(clock.tick, clock.pieces, swarms.latencies[world])
        for drone in range(n_drones):
            state, packets = swarms.states[world, drone], swarms.packets[world, drone]
            p = point(bodies.reference_positions[world], drone, like)
            v = point(bodies.reference_velocities[world], drone, like)
            u, gust = point(inputs[world], drone, like), point(gusts[world], drone, like)
            trace = bodies.trace[world, drone]
            put(trace, 0, point(state, POSITION, like))
            for k in range(n_points - 1):
                t, tick = (k + 0.5) * clock.tick, swarms.ticks[world] + k
                there = _in_space(along(p, t, along(v, 0.5 * t, u)), altitude)
                setpoint = there, _in_space(along(v, t, u), 0.0), _in_space(u, 0.0)
                fly_tick(state, packets, tick, setpoint, _in_space(gust, 0.0), build, timing)
                put(trace, k + 1, point(state, POSITION, like))
            travel = scale(dt, add(v, scale(0.5 * dt, u)))
            put(bodies.reference_positions[world], drone, add(p, travel))
            put(bodies.reference_velocities[world], drone, add(v, scale(dt, u)))
            put(bodies.positions[world], drone, point(state, POSITION, like))
            put(bodies.velocities[world], drone, point(state, VELOCITY, like))
            bodies.altitudes[world, drone] = state[POSITION, 2]
        swarms.ticks[world] += n_points - 1


class Crazyflie(Backend):
    """Steps all worlds in one compiled call."""

    def __init__(self, config: Config, n_worlds: int) -> None:
        ticks, shape = ticks_per_period(config.dt), (n_worlds, config.n_drones)
        super().__init__(config, n_worlds, ticks)
        self.noise = Noise(config, n_worlds)
        self._like = (0.0,) * config.dimensions
        self._build = make_build(CRAZYFLIES[config.airframe])
        self._clock = make_timing(config.dt / ticks, 0.0)
        self._swarms = Swarms(
            states=np.zeros((*shape, ROWS, 3)),
            packets=empty_packets(self._clock.tick, config.worst("latency"), *shape),
            masses=np.full(n_worlds, self._build.mass),
            latencies=np.zeros(n_worlds, dtype=np.int64),
            ticks=np.zeros(n_worlds, dtype=np.int64),
        )

    def reset(self, world: int, mission: Mission) -> None:
        """Put a world's drones in a settled hover at the mission's starts."""
        super().reset(world, mission)
        swarms, tick = self._swarms, self._clock.tick
        swarms.masses[world] = mass = self._build.mass * (1.0 + mission.mass_error)
        swarms.latencies[world], swarms.ticks[world] = make_timing(tick, mission.latency).latency, 0
        states, axes = swarms.states[world], self.config.dimensions
        height = self.config.altitude if axes == 2 else 0.0
        hover(states[0], self._build._replace(mass=mass), (0.0, 0.0, height), tick)
        states[1:] = states[0]
        states[:, [POSITION, ESTIMATE, SETPOINT], :axes] += mission.starts[:, None]
        self.bodies.altitudes[world] = states[:, POSITION, 2]
        self.noise.reset(world, mission, self.bodies)

    def stages(self, inputs: Floats) -> Stages:
        """Fly the inputs for one control period."""
        constants = self.config.altitude, self._like, self.config.dt, self._build, self._clock
        yield _fly(inputs, self.noise.blow(), *constants, self._swarms, self.bodies)
        yield from self.noise.measure(self.bodies)
