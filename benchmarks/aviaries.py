"""SafeAviary round the stock aviaries, judged by PyBullet's own contacts."""

import contextlib
import io
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.common import print_table
from benchmarks.rotor_policies import Seen, hostile, thrusts_of
from mrope_env.filters import SafeAviary
from mrope_env.physics.quiet_import import import_quietly

bullet = import_quietly("pybullet")
enums = import_quietly("gym_pybullet_drones.utils.enums")


def aviary(name: str, **arguments: Any) -> Any:
    """Build a stock aviary that prints nothing. Its ``touches`` counts the ticks with a contact."""
    kind = getattr(import_quietly(f"gym_pybullet_drones.envs.{name}"), name)
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        env = kind(**arguments)
    physics, env.touches = env._physics, 0

    def watched(speeds: np.ndarray, drone: int) -> None:
        contacts = bullet.getContactPoints(env.DRONE_IDS[drone], physicsClientId=env.CLIENT)
        env.touches += bool(contacts)
        physics(speeds, drone)

    env._physics = watched
    return env


def seen_in(env: Any) -> Seen:
    """Return an aviary's state, as one world."""
    rates = Rotation.from_quat(env.quat).apply(env.ang_v, inverse=True)
    return Seen(env.pos[None], env.vel[None], env.quat[None], rates[None])


class Flight(NamedTuple):
    """What happened in some drone-steps."""

    steps: int
    crashed: bool
    deviation: float  # the greatest (m)
    untouched: int
    alarms: int  # after the first 3 s, in which a start spreads out


def fly(env: Any, act: Callable[[int], np.ndarray], seconds: float) -> Flight:
    """Fly from a reset. The flight goes on where a learning aviary would cut it short."""
    stock, deviation, untouched, alarms = env.unwrapped, 0.0, 0, 0
    env.reset()
    stock.touches, steps = 0, round(seconds * stock.CTRL_FREQ)
    for step in range(steps):
        info = env.step(act(step))[4]
        if env is stock and stock.touches:
            break
        if env is not stock:
            deviation = max(deviation, info["deviations"].max())
            untouched += np.count_nonzero(info["intervention"] == 0.0)
            late = step > 3 * stock.CTRL_FREQ
            alarms += late * sum(s not in ("ok", "clipped_action") for s in info["filter_status"])
    return Flight(steps * stock.NUM_DRONES, stock.touches > 0, deviation, untouched, alarms)


def attack(safe: SafeAviary, env: Any, seconds: float, seed: int) -> list[Flight]:
    """Fly each hostile policy once, in ``env``: that wrapper, or the bare aviary."""
    stock, frame = safe.unwrapped, safe.shield.airframe

    def action_for(actions: np.ndarray) -> np.ndarray:
        speeds = np.sqrt(thrusts_of(actions[0], frame) / stock.KF)
        learning = hasattr(stock, "ACT_TYPE")  # its actions span 5% either side of a hover
        return ((speeds / stock.HOVER_RPM - 1.0) / 0.05).clip(-1.0, 1.0) if learning else speeds

    policies = hostile(frame, stock.CTRL_TIMESTEP, np.random.default_rng(seed)).values()
    return [fly(env, lambda _, p=p: action_for(p(seen_in(stock))), seconds) for p in policies]


def under_pid(env: Any, path: Callable[[float], np.ndarray], seconds: float) -> Flight:
    """Fly the library's own controller along a path, from a time (s) to places (N, 3)."""
    stock, dt = env.unwrapped, env.unwrapped.CTRL_TIMESTEP
    kind = import_quietly("gym_pybullet_drones.control.DSLPIDControl").DSLPIDControl
    pilots = [kind(stock.DRONE_MODEL) for _ in range(stock.NUM_DRONES)]

    def act(step: int) -> np.ndarray:
        states = map(stock._getDroneStateVector, range(len(pilots)))
        each = zip(pilots, states, path(step * dt), strict=True)
        return np.array([p.computeControlFromState(dt, state, aim)[0] for p, state, aim in each])

    return fly(env, act, seconds)


def ring(angle: float, radius: float = 1.5) -> np.ndarray:
    """Return six places on a circle, 1 m up."""
    angles = angle + np.arange(6) * np.pi / 3
    return np.c_[radius * np.cos(angles), radius * np.sin(angles), np.ones(6)]


def round_the_ring(rate: int, speed: float, seconds: float = 20.0) -> Flight:
    """Six drones go round the ring at a speed (m/s), and rise and sink by 0.3 m."""
    env = SafeAviary(aviary("CtrlAviary", num_drones=6, initial_xyzs=ring(0.0), ctrl_freq=rate))
    with contextlib.closing(env):
        return under_pid(
            env, lambda t: np.add(ring(t * speed / 1.5), (0, 0, 0.3 * np.sin(t))), seconds
        )


def swap(rate: int, seed: int, shielded: bool = True, seconds: float = 20.0) -> tuple[int, Flight]:
    """Six drones cross the ring. Returns how many end within 0.1 m of their goals.

    Each aims at most 0.5 m ahead, since the library's controller turns over with a far target.
    """
    starts = ring(0.0) + np.random.default_rng(seed).uniform(-0.1, 0.1, (6, 3))
    stock, goals = (
        aviary("CtrlAviary", num_drones=6, initial_xyzs=starts, ctrl_freq=rate),
        ring(np.pi),
    )

    def ahead(_: float) -> np.ndarray:
        way = goals - stock.pos
        return stock.pos + way * 0.5 / np.linalg.norm(way, axis=1, keepdims=True).clip(0.5)

    with contextlib.closing(stock):
        flight = under_pid(SafeAviary(stock) if shielded else stock, ahead, seconds)
        return int((np.linalg.norm(stock.pos - goals, axis=1) < 0.1).sum()), flight


def _hostile_row(name: str, seeds: int, **arguments: Any) -> tuple:
    with contextlib.closing(SafeAviary(aviary(name, **arguments))) as safe:
        bare, flights = (
            [flight for seed in range(seeds) for flight in attack(safe, env, 8.0, seed)]
            for env in (safe.unwrapped, safe)
        )
    given = ", ".join(f"{key}={getattr(value, 'name', value)}" for key, value in arguments.items())
    crashes = (f"{sum(f.crashed for f in each)} of {len(each)}" for each in (bare, flights))
    lengths = max(f.deviation for f in flights), safe.shield.settings.tracking_margin
    steps, alarms = f"{sum(f.steps for f in flights):,}", sum(f.alarms for f in flights)
    return f"`{name}({given})`", steps, *crashes, *(f"{x:.3f}" for x in lengths), alarms


def _hostile_table() -> None:
    slow = {"num_drones": 4, "ctrl_freq": 30}
    rows = [
        _hostile_row("CtrlAviary", 4, num_drones=4),
        _hostile_row("HoverAviary", 36),
        _hostile_row("MultiHoverAviary", 18),
        _hostile_row("MultiHoverAviary", 6, num_drones=6),
        *(_hostile_row("CtrlAviary", 6, **slow, drone_model=model) for model in enums.DroneModel),
        *(
            _hostile_row("CtrlAviary", 6, **slow, physics=enums.Physics(p))
            for p in ("pyb_gnd", "pyb_drag")
        ),
    ]
    titles = "aviary", "drone-steps", "bare flights that crash", "shielded", "worst deviation (m)"
    print_table((*titles, "margin (m)", "alarms"), rows)


def _pid_table() -> None:
    rows = []
    for rate in (30, 48, 60, 240):
        laps = [round_the_ring(rate, speed) for speed in (0.25, 0.5, 0.75)]
        swaps = [swap(rate, seed) for seed in range(10 if rate < 100 else 2)]
        arrived = f"{sum(count for count, _ in swaps)} of {6 * len(swaps)}"
        crashes = sum(f.crashed for f in laps) + sum(f.crashed for _, f in swaps)
        rows.append((rate, *(f"{f.untouched / f.steps:.2%}" for f in laps), arrived, crashes))
    titles = "rate (Hz)", "untouched at 0.25 m/s", "at 0.5 m/s", "at 0.75 m/s", "arrive in a swap"
    print_table((*titles, "crashes"), rows)


def main() -> None:
    """Fly hostile policies from the default starts, and then the library's PID controller."""
    _hostile_table()
    _pid_table()
