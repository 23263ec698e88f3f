"""The Crazyflie model beside recorded flights, and beside the firmware's own code in simulation.

Name the folder that holds ``real-flights`` and ``firmware-traces`` in MROPE_DATA.
"""

import os
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from benchmarks.referee import Floats
from mrope_env.filters.quadrotor.airframe import CRAZYFLIES
from mrope_env.physics.crazyflie.airframes import STOCK_MASS_THRUST, THRUST_SCALE, Build, make_build
from mrope_env.physics.crazyflie.dynamics import hover
from mrope_env.physics.crazyflie.link import empty_packets, fly_tick, make_timing
from mrope_env.physics.crazyflie.state import POSITION, ROWS

TICK = 0.02
STOCK = make_build(CRAZYFLIES["2.1+"], {THRUST_SCALE: STOCK_MASS_THRUST})


def fly(setpoints: Floats, build: Build = STOCK, latency: float = 0.02) -> Floats:
    """Return the positions (K, 3) as each of ``setpoints`` (K, 3, 3) is sent, from a hover."""
    state, packets, timing = (
        np.zeros((ROWS, 3)),
        empty_packets(TICK, latency),
        make_timing(TICK, latency),
    )
    hover(state, build, tuple(setpoints[0, 0].tolist()), TICK)
    positions = []
    for number, setpoint in enumerate(setpoints.tolist()):
        positions.append(state[POSITION].copy())
        fly_tick(
            state, packets, number, tuple(map(tuple, setpoint)), (0.0, 0.0, 0.0), build, timing
        )
    return np.array(positions)


def rms(offsets: Floats) -> float:
    """Return the root mean square of the lengths of ``offsets`` (K, 2)."""
    return float(np.sqrt((offsets**2).sum(axis=1).mean()))


def real_flight(path: Path, build: Build = STOCK) -> float:
    """Return the horizontal RMS distance (m) from the real body, after the first 2 s."""
    rows = np.loadtxt(path, delimiter=",", skiprows=1)
    setpoints = np.zeros((len(rows), 3, 3))
    setpoints[:, 0] = rows[:, 1:4]
    return rms((fly(setpoints, build) - rows[:, 4:])[rows[:, 0] >= 2.0, :2])


def _astray(path: Path) -> float:
    rows = np.loadtxt(path, delimiter=",", skiprows=1)
    return rms((rows[:, 1:3] - rows[:, 4:6])[rows[:, 0] >= 2.0])


def firmware_trace(path: Path, build: Build = STOCK) -> Floats:
    """Return the peak and the RMS deviation (m): a row for the firmware, and one for the model."""
    rows, heavy = np.loadtxt(path, delimiter=",", skiprows=1), "40ms_heavy" in path.name
    u, reference, setpoints = rows[:, 1:3], rows[:, 3:5], np.zeros((len(rows), 3, 3))
    v = TICK * (u.cumsum(axis=0) - u)
    ahead = reference + TICK / 2 * v + TICK**2 / 8 * u, v + TICK / 2 * u, u
    setpoints[:, :, :2], setpoints[:, 0, 2] = np.stack(ahead, axis=1), 1.0
    build = build._replace(mass=1.1 * build.mass) if heavy else build
    bodies = rows[:, 5:], fly(setpoints, build, 0.04 if heavy else 0.02)[:, :2]
    return np.array([(np.hypot(*(b - reference).T).max(), rms(b - reference)) for b in bodies])


def main() -> None:
    """Replay every file."""
    if "MROPE_DATA" not in os.environ:
        print("MROPE_DATA is not set.\n")
        return
    folder = Path(os.environ["MROPE_DATA"])
    flights = sorted((folder / "real-flights").glob("*.csv"))
    errors = [(path.stem, real_flight(path), _astray(path)) for path in flights]
    cells = [(name, f"{error:.3f} m", f"{error / astray:.0%}") for name, error, astray in errors]
    print_table(("flight", "RMS distance", "of the real body's from its setpoints"), cells)
    rows = []
    for path in sorted((folder / "firmware-traces").glob("*.csv")):
        theirs, ours = firmware_trace(path)
        cells = (
            f"{b:.3f} m against {a:.3f} ({b / a - 1:+.0%})"
            for a, b in zip(theirs, ours, strict=True)
        )
        rows.append((path.stem, *cells))
    print_table(("input", "peak deviation", "RMS deviation"), rows)
