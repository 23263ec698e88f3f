"""The margin that a lab's own drones need, and the latency that a given margin covers.

Both come from flying the worst input on the model, with the drones' own firmware parameters.
"""

import math
import warnings
from collections.abc import Mapping
from functools import lru_cache, partial
from typing import NamedTuple

from mrope_env.config import Config
from mrope_env.config.deviation import USUAL_LATENCY, USUAL_MASS_ERROR, model_error
from mrope_env.config.physics import deviations
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.quadrotor.airframe import CRAZYFLIES
from mrope_env.hardware.fleet import Drone, Fleet
from mrope_env.physics.crazyflie.airframes import (
    MASS,
    STOCK_PARAMETERS,
    THRUST_SCALE,
    Build,
    make_build,
)
from mrope_env.physics.crazyflie.backend import Crazyflie
from mrope_env.physics.crazyflie.link import POSE_AGE

LEAST_MARGIN = 0.10  # (m)
# The checks allow for errors in measuring a latency (s), and a share of the mass.
LATENCY_ERROR, WEIGHING_ERROR = 0.005, 0.02
MASS_SLACK = WEIGHING_ERROR + 0.01  # extra mass error that a drone may have, and pass the weighing
MODELLED = (MASS, *STOCK_PARAMETERS)
_STEP, _LONGEST = 0.005, 0.15  # (s) of the latencies that are tried
_LEAST_THRUST = 1.1  # the thrust that a drone needs, as a multiple of its weight
_SHAPING = "dt", "max_speed", "max_acceleration", "dimensions"  # what the worst input depends on


class Loop(NamedTuple):
    """One drone's closed loop in a lab. A latency is the whole loop's: capture and link."""

    config: Config
    build: Build
    rate: float  # (Hz) of the setpoints

    @classmethod
    def of(cls, config: Config, fleet: Fleet, parameters: Mapping[str, float]) -> "Loop":
        """Return the loop of a drone with these firmware parameters."""
        modelled = {name: value for name, value in parameters.items() if name in MODELLED}
        return cls(config, make_build(CRAZYFLIES[config.airframe], modelled), fleet.setpoint_rate)

    @property
    def usual_latency(self) -> float:
        """The latency (s) that the scenario's margin allows for."""
        return max(self.config.worst("latency"), USUAL_LATENCY) + POSE_AGE

    @property
    def mass_error(self) -> float:
        """The share of its mass by which the drone may be lighter or heavier."""
        return max(self.config.worst("mass_error"), USUAL_MASS_ERROR)

    def margin(self, latency: float) -> float:
        """Return the margin (m) for any latency up to this one (s), rounded up to a centimetre.

        The margin covers the worst input plus the model's own error. It also covers the worst input
        at the greatest latency and mass error that the in-flight checks would let through.
        """
        config, terms = self.config, deviations(vars(self.config))
        fly = partial(_worst, self.build, self.rate, tuple(getattr(config, n) for n in _SHAPING))
        link, error = round(max(latency - POSE_AGE, 0.0), 4), self.mass_error
        worst = max(fly(late, sign * error) for late in (0.0, link) for sign in (-1, 1))
        edge = max(fly(0.0, -error - MASS_SLACK), fly(link + LATENCY_ERROR, error + MASS_SLACK))
        total = max(worst + model_error(worst), edge) + terms["disturbance"]
        return math.ceil(100.0 * math.hypot(total, terms["position_noise"]) - 1e-9) / 100.0

    @property
    def widest(self) -> float:
        """The margin (m) past which the loop counts as close to unstable."""
        return min(max(1.0, 2.0 * self.config.deviation_bound, self.config.tracking_margin), 2.0)

    def margins(self) -> dict[float, float]:
        """Return the margin (m) for each latency (s), from the usual one to near instability."""
        found, latency = {}, self.usual_latency
        while latency <= _LONGEST and (margin := self.margin(latency)) <= self.widest:
            found[round(latency, 4)], latency = margin, latency + _STEP
        return found


@lru_cache(maxsize=1024)
def _worst(build: Build, rate: float, limits: tuple, latency: float, mass_error: float) -> float:
    from mrope_env.simulation.worst_case import worst_deviation  # SciPy's solver is slow to import

    changes = dict(zip(_SHAPING, limits, strict=True)) | {"latency": latency}
    config = Config(physics="crazyflie").model_copy(update=changes | {"mass_error": mass_error})
    worst = worst_deviation(config, partial(Crazyflie, build=build, rate=rate))
    return worst if math.isfinite(worst) else 1e3


def _check_parameters(drone: Drone, build: Build) -> None:
    for name, value in drone.parameters.items():
        if name in MODELLED and (value < 0.0 or (value == 0.0 and ".ki_" not in name)):
            raise InputError(f"{drone.name} has {name} = {value:g}. Give a value above 0.")
    if build.max_thrust < _LEAST_THRUST * 9.81 * build.mass:
        raise InputError(
            f"{drone.name} has {MASS} = {build.mass:g} kg, which is more than its rotors can "
            "fly. Give the mass in kilograms, and for a Brushless set airframe = 'brushless'."
        )


def fleet_margin(config: Config, fleet: Fleet) -> float:
    """Return the margin (m) that the fleet's drones need at the usual latency."""
    needed = LEAST_MARGIN
    for drone in fleet.drones:
        loop = Loop.of(config, fleet, drone.parameters)
        _check_parameters(drone, loop.build)
        needed = max(needed, loop.margin(loop.usual_latency))
        if needed > loop.widest:
            changed = ", ".join(name for name in drone.parameters if name in MODELLED)
            raise InputError(
                f"In the model, {drone.name} strays over {loop.widest:g} m from its reference. "
                "Lower max_acceleration" + f", or check its {changed}" * bool(changed) + "."
            )
    return needed


def warn_of_parameters(config: Config, fleet: Fleet) -> None:
    """Warn of a mass that is not given, and of parameters that the margin cannot allow for."""
    if unweighed := [drone.name for drone in fleet.drones if MASS not in drone.parameters]:
        warnings.warn(
            f"The fleet gives no {MASS} for {', '.join(unweighed)}, so the margin assumes "
            f"{CRAZYFLIES[config.airframe].mass:g} kg. Weigh each drone with its markers, and give "
            "that in its parameters.",
            stacklevel=3,
        )
    known = (*MODELLED, THRUST_SCALE, "kalman.resetEstimation", "kalman.initialYaw")
    given = {name for drone in fleet.drones for name in drone.parameters if name not in known}
    if others := sorted(name for name in given if name.startswith(("ctrlMel.", "kalman."))):
        warnings.warn(
            f"The margin does not allow for {', '.join(others)}. Run mrope fly --calibrate.",
            stacklevel=3,
        )
