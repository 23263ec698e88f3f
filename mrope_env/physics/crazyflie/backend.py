"""The ``crazyflie`` back end: the reference is streamed to each drone as the pilot streams it."""

from typing import NamedTuple

import numpy as np

from mrope_env.config import Config
from mrope_env.config.deviation import SETPOINT_RATE, ticks_per_period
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
)
from mrope_env.physics.crazyflie.smoothing import (
    DELAY,
    lag_weights,
    past_length,
    setpoint_weights,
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
    pasts: Floats  # (W, N, 2 + K, D) of the references, as ``smoothing`` lays them out
    caught_up_positions: Floats  # (W, N, D)
    caught_up_velocities: Floats  # (W, N, D)


@inner
def _in_space(a: Vec, z: float) -> Vec:
    """Return a vector with three entries. A vector with two entries is given this z."""
    if len(a) == 2:
        return a[0], a[1], z
    return a


@inner
def _weighted(weights: Floats, past: Floats, like: Vec) -> Vec:
    """Return the weighted sum of the rows of a reference's past (2 + K, D)."""
    total = scale(0.0, like)
    for k in range(len(weights)):
        total = along(total, weights[k], point(past, k, like))
    return total


@inner
def _extend(past: Floats, p: Vec, v: Vec, u: Vec, dt: float) -> None:
    """Add to a past (2 + K, D) the period in which u is flown from p and v."""
    for k in range(len(past) - 1, 2, -1):
        put(past, k, point(past, k - 1, u))
    put(past, 0, add(p, scale(dt, add(v, scale(0.5 * dt, u)))))
    put(past, 1, add(v, scale(dt, u)))
    put(past, 2, u)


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
    weights: Floats,
    swarms: Swarms,
    bodies: Bodies,
) -> None:
    """Fly ``inputs`` (W, N, D) for one period, by setpoints with these ``weights`` (S, 3, 2 + K).

    In the plane, their height is ``altitude`` (m).
    """
    for world in range(worlds[0], worlds[1]):
        build = Build(swarms.masses[world], *nominal[1:])
        timing = Timing(clock.tick, clock.pieces, swarms.latencies[world])
        for drone in range(inputs.shape[1]):
            state, packets = swarms.states[world, drone], swarms.packets[world, drone]
            past, trace = swarms.pasts[world, drone], bodies.trace[world, drone]
            p = point(bodies.reference_positions[world], drone, like)
            v = point(bodies.reference_velocities[world], drone, like)
            _extend(past, p, v, point(inputs[world], drone, like), dt)
            gust = _in_space(point(gusts[world], drone, like), 0.0)
            put(trace, 0, point(state, POSITION, like))
            for k in range(len(weights)):
                setpoint = (
                    _in_space(_weighted(weights[k, 0], past, like), altitude),
                    _in_space(_weighted(weights[k, 1], past, like), 0.0),
                    _in_space(_weighted(weights[k, 2], past, like), 0.0),
                )
                fly_tick(state, packets, swarms.ticks[world] + k, setpoint, gust, build, timing)
                put(trace, k + 1, point(state, POSITION, like))
            put(bodies.reference_positions[world], drone, point(past, 0, like))
            put(bodies.reference_velocities[world], drone, point(past, 1, like))
            put(bodies.positions[world], drone, point(state, POSITION, like))
            put(bodies.velocities[world], drone, point(state, VELOCITY, like))
            bodies.altitudes[world, drone] = state[POSITION, 2]
        swarms.ticks[world] += len(weights)


@stage
def _catch_up(worlds: Range, like: Vec, lags: Floats, swarms: Swarms, bodies: Bodies) -> None:
    """Add to the measured states what the references have gained in the delay."""
    for world in range(worlds[0], worlds[1]):
        for drone in range(bodies.positions.shape[1]):
            past = swarms.pasts[world, drone]
            p = add(point(bodies.positions[world], drone, like), _weighted(lags[0], past, like))
            v = add(point(bodies.velocities[world], drone, like), _weighted(lags[1], past, like))
            put(swarms.caught_up_positions[world], drone, p)
            put(swarms.caught_up_velocities[world], drone, v)


class Crazyflie(Backend):
    """Steps all worlds in one compiled call.

    The lab passes its own drones' ``build`` and setpoint ``rate`` (Hz), to find their margin.
    """

    delay = DELAY
    not_saved = ("_weights", "_lags")

    def __init__(
        self, config: Config, n_worlds: int, build: Build | None = None, rate: float = SETPOINT_RATE
    ) -> None:
        ticks, shape = ticks_per_period(config.dt, rate), (n_worlds, config.n_drones)
        super().__init__(config, n_worlds, ticks)
        self.noise = Noise(config, n_worlds)
        self._like = (0.0,) * config.dimensions
        self._build = build or make_build(CRAZYFLIES[config.airframe])
        self._clock = make_timing(config.dt / ticks, 0.0)
        self._weights, self._lags = setpoint_weights(config.dt, ticks), lag_weights(config.dt)
        self._swarms = Swarms(
            states=np.zeros((*shape, ROWS, 3)),
            packets=empty_packets(self._clock.tick, config.worst("latency"), *shape),
            masses=np.full(n_worlds, self._build.mass),
            latencies=np.zeros(n_worlds, dtype=np.int64),
            ticks=np.zeros(n_worlds, dtype=np.int64),
            pasts=np.zeros((*shape, past_length(config.dt), config.dimensions)),
            caught_up_positions=np.zeros_like(self.bodies.positions),
            caught_up_velocities=np.zeros_like(self.bodies.positions),
        )

    def caught_up(self) -> tuple[Floats, Floats]:
        """Return the measured state, plus what the references have gained in the delay."""
        return self._swarms.caught_up_positions, self._swarms.caught_up_velocities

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
        self.forget_past(world)

    def forget_past(self, world: int) -> None:
        """Go on as if a world's references had coasted to where they are."""
        self._swarms.pasts[world] = 0.0
        for ahead, measured in zip(self.caught_up(), self.bodies[2:4], strict=True):
            ahead[world] = measured[world]

    def stages(self, inputs: Floats) -> Stages:
        """Fly the inputs for one control period."""
        constants = self.config.altitude, self._like, self.config.dt, self._build, self._clock
        yield _fly(inputs, self.noise.blow(), *constants, self._weights, self._swarms, self.bodies)
        yield from self.noise.measure(self.bodies)
        yield _catch_up(self._like, self._lags, self._swarms, self.bodies)
