"""The downwash model of gym-pybullet-drones, which SiQi Zhou fitted to Crazyflies.

A drone that is z below another, and d to its side, is pushed down its own vertical by

    c_1 (r / 4 z)^2 exp(-d^2 / (2 (c_2 z + c_3)^2))

where r is a propeller's radius. The peak c_1 (r / 4 z)^2 grows without bound as z goes to 0, so
that a drone could not climb past another that is half a metre to its side. We limit the peak to a
drone's weight, which is all its thrust. That changes nothing where z is over 0.54 m.
"""

import math
from typing import NamedTuple

from mrope_env.filters.core.jit import Floats, kernel
from mrope_env.filters.core.vectors import at, dot, sub


class Wake(NamedTuple):
    """The model's constants, in SI units."""

    strength: float  # c_1 (r / 4)^2
    widening: float  # c_2
    width: float  # c_3
    weight: float


@kernel
def add_downwash(positions: Floats, wake: Wake, wrenches: Floats) -> None:
    """Take the pushes (N) on drones at ``positions`` (N, >= 3) from their thrusts (N, 4)."""
    for low in range(len(positions)):
        for high in range(len(positions)):
            z = positions[high, 2] - positions[low, 2]
            if z > 1e-100:
                aside = sub(at(positions, high), at(positions, low))
                spread = max(2.0 * (wake.widening * z + wake.width) ** 2, 1e-100)
                peak = min(wake.strength / z**2, wake.weight)
                wrenches[low, 0] -= peak * math.exp(-dot(aside, aside) / spread)
