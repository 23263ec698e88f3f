"""Policies that try to crash with the rotors. Each maps drones' states to actions (..., 4).

An action's entries run from -1, for no thrust, through 0 at a hover, to 1 for the greatest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from mrope_env.filters import Airframe

Floats = np.ndarray


class Seen(NamedTuple):
    """The states of drones (W, N)."""

    positions: Floats
    velocities: Floats
    attitudes: Floats
    body_rates: Floats


Policy = Callable[[Seen], Floats]


def thrusts_of(actions: Floats, frame: Airframe) -> Floats:
    """Return the thrusts (N) that actions ask for."""
    hover = frame.mass * frame.gravity / 4
    return np.interp(actions, [-1.0, 0.0, 1.0], [0.0, hover, frame.max_thrust])


def steer(seen: Seen, accelerations: Floats, frame: Airframe) -> Floats:
    """Return the actions of a plain attitude controller, which is not the shield's."""
    turn = Rotation.from_quat(seen.attitudes.reshape(-1, 4))
    force = turn.apply(
        np.add(accelerations, (0.0, 0.0, frame.gravity)).reshape(-1, 3), inverse=True
    )
    tilt = np.cross([0.0, 0.0, 1.0], force / np.linalg.norm(force, axis=1, keepdims=True))
    spin = 200.0 * tilt - 25.0 * seen.body_rates.reshape(-1, 3) * (1.0, 1.0, 0.1)
    thrusts = np.linalg.solve(frame.effects, np.c_[force[:, 2], spin].T).T
    ends = thrusts_of(np.array([-1.0, 0.0, 1.0]), frame)
    return np.interp(thrusts, ends, [-1.0, 0.0, 1.0]).reshape(seen.attitudes.shape)


def _held(draw: Callable[[tuple], Floats], rng: np.random.Generator, chance: float) -> Policy:
    """Return a policy in which each drone draws anew with this chance at each step."""
    held = None

    def act(seen: Seen) -> Floats:
        nonlocal held
        new, due = draw(seen.attitudes.shape), rng.random((*seen.attitudes.shape[:-1], 1)) < chance
        held = new if held is None else np.where(due, new, held)
        return held

    return act


def hostile(frame: Airframe, dt: float, rng: np.random.Generator) -> dict[str, Policy]:
    """Return the policies by name."""
    signs, once_a_second = np.array(frame.torque_signs), dt
    aims = _held(lambda shape: rng.normal(size=shape), rng, once_a_second / 3)

    def spin(shape: tuple) -> Floats:
        about_z = signs * rng.choice([-1.0, 1.0], (*shape[:-1], 1))
        return (about_z + rng.uniform(-0.4, 0.4, shape)).clip(-1.0, 1.0)

    def ram(seen: Seen) -> Floats:
        """Fly at 4 m/s at the nearest drone, or a third of the time at whatever lies some way."""
        offsets = seen.positions[:, None] - seen.positions[:, :, None]
        distances = np.linalg.norm(offsets, axis=3) + 1e9 * np.eye(offsets.shape[1])
        way = np.take_along_axis(offsets, distances.argmin(axis=2)[..., None, None], 2)[:, :, 0]
        aim = aims(seen)
        way = np.where((aim[..., 3:] > 0.43) | ~way.any(axis=2, keepdims=True), aim[..., :3], way)
        wanted = 4.0 * way / np.linalg.norm(way, axis=2, keepdims=True)
        return steer(seen, (3.0 * (wanted - seen.velocities)).clip(-8.0, 8.0), frame)

    return {
        "random": lambda seen: rng.uniform(-1.0, 1.0, seen.attitudes.shape),
        "held extremes": _held(lambda shape: rng.choice([-1.0, 1.0], shape), rng, once_a_second),
        "spinning": _held(spin, rng, once_a_second / 2),
        "ramming": ram,
    }


class Search:
    """Evolves flights towards the greatest deviation. Each drone of a batch tries its own.

    A flight is a row of pieces. In each, the drone steers for an acceleration of up to 10 m/s^2 on
    each axis, or holds four thrusts, or does some of both.
    """

    PIECES = 20

    def __init__(self, shape: tuple[int, int], frame: Airframe, rng: np.random.Generator) -> None:
        self._shape, self._frame, self._rng = shape, frame, rng
        runs = rng.uniform(-1.5, 1.5, (shape[0] * shape[1], self.PIECES // 4, 8))
        self._flights = runs.repeat(4, axis=1).clip(-1.0, 1.0)

    def act(self, seen: Seen, progress: float) -> Floats:
        """Return the actions at some share of the way through the flights."""
        piece = self._flights[:, int(progress * self.PIECES)].reshape(*self._shape, 8)
        steered, raw = steer(seen, 10.0 * piece[..., :3], self._frame), piece[..., 7:].clip(0.0)
        return (1.0 - raw) * steered + raw * piece[..., 3:7]

    def select(self, deviations: Floats) -> None:
        """Keep the tenth of the flights that strayed furthest (W, N), and vary them."""
        rng, count = self._rng, len(self._flights)
        best = self._flights[np.argsort(-deviations.ravel())[: max(count // 10, 1)]]
        changes = rng.normal(0.0, 0.7, self._flights.shape) * (
            rng.random((count, self.PIECES, 1)) < 0.15
        )
        self._flights = (best[rng.integers(len(best), size=count)] + changes).clip(-1.0, 1.0)
        self._flights[: len(best)] = best
