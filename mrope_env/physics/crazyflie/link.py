"""Flying a drone over a radio link: setpoints and poses go out at each tick, and arrive late."""

import math
from typing import NamedTuple

import numpy as np

from mrope_env.filters.core.jit import Floats, inner, kernel
from mrope_env.filters.core.vectors import Vec, along, put
from mrope_env.physics.crazyflie.airframes import Build
from mrope_env.physics.crazyflie.dynamics import LONGEST_STEP, TRACK, advance
from mrope_env.physics.crazyflie.estimator import grow_doubt, take_pose
from mrope_env.physics.crazyflie.state import POSITION, SETPOINT, VELOCITY, row

POSE_AGE = 0.01  # (s) of a captured pose when it is sent
_POSE = 3  # the row of a packet that holds the pose, after the setpoint's three


class Timing(NamedTuple):
    """A link's clock."""

    tick: float  # (s) between two setpoints
    pieces: int  # steps of the model in a tick
    latency: int  # in such steps


def make_timing(tick: float, latency: float) -> Timing:
    """Return the clock for a tick and a latency (s), which is rounded to the model's step."""
    pieces = math.ceil(tick / LONGEST_STEP - 1e-9)
    return Timing(tick, pieces, round(latency * pieces / tick))


def empty_packets(tick: float, latency: float, *leading: int) -> Floats:
    """Allocate a ring (..., Q, 4, 3) of packets on their way: a setpoint, and then a pose."""
    return np.zeros((*leading, math.ceil(latency / tick) + 2, _POSE + 1, 3))


@inner
def _deliver(state: Floats, packet: Floats, build: Build, tick: float) -> None:
    for i in range(_POSE):
        put(state, SETPOINT + i, row(packet, i))
    grow_doubt(state, tick)
    take_pose(state, row(packet, _POSE), build.pose_error)


@kernel
def fly_tick(
    state: Floats,
    packets: Floats,
    number: int,
    setpoint: tuple[Vec, Vec, Vec],
    gust: Vec,
    build: Build,
    timing: Timing,
) -> None:
    """Send tick ``number``'s setpoint and pose, and fly until the next tick.

    Args:
        state: (ROWS, 3), changed in place.
        packets: (Q, 4, 3) the packets on their way, changed in place.
        number: Counts from 0.
        setpoint: Position, velocity and acceleration.
        gust: (m/s^2).
        build: The drone.
        timing: The link.
    """
    packet = packets[number % len(packets)]
    for i in range(_POSE):
        put(packet, i, setpoint[i])
    put(packet, _POSE, along(row(state, POSITION), -POSE_AGE, row(state, VELOCITY)))
    ticks_late, arrival = divmod(timing.latency, timing.pieces)
    for piece in range(timing.pieces):
        if piece == arrival and number >= ticks_late:
            _deliver(state, packets[(number - ticks_late) % len(packets)], build, timing.tick)
        advance(state, build, gust, TRACK, -math.inf, timing.tick / timing.pieces)
