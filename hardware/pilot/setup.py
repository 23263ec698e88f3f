"""What each drone's firmware is told, and what the margin then covers."""

import math
from collections.abc import Callable
from typing import NamedTuple

from mrope_env.config import Config
from mrope_env.filters.quadrotor.airframe import CRAZYFLIES
from mrope_env.hardware.errors import PreflightError
from mrope_env.hardware.fleet import Fleet
from mrope_env.hardware.links.link import Link
from mrope_env.hardware.margin import LATENCY_ERROR, MODELLED, Loop
from mrope_env.physics.crazyflie.airframes import (
    FIRMWARE_MASSES,
    MASS,
    POSE_ERROR,
    STOCK_PARAMETERS,
    THRUST_SCALE,
    mass_thrust,
)

_MELLINGER_ON_KALMAN = {"stabilizer.estimator": 2.0, "stabilizer.controller": 2.0}
# The firmware's default mass (g) tells which airframe it is for, and a rotor's thrust (N).
_BUILDS = {29.0: ("2.1+", 0.12), 32.5: ("2.1+", 0.18), 39.3: ("brushless", 0.2)}
_TRUSTED_LATENCY = 0.08  # (s) at which the stock locSrv.extPosStdDev still damps well


class Setup(NamedTuple):
    """One drone's firmware parameters, and the latency that it may fly with.

    Attributes:
        parameters: The parameters to write before each flight.
        loop: The model of the drone's closed loop.
        margins: The margin that each latency needs, as ``Loop.margins`` returns it.
        most_latency: The greatest latency of the whole loop that the margin covers (s).
    """

    parameters: dict[str, float]
    loop: Loop
    margins: dict[float, float]
    most_latency: float

    def covers(self, latency: float) -> bool:
        """Say whether the drone may fly with a measured latency (s)."""
        return latency <= self.most_latency + LATENCY_ERROR

    def pose_error(self, latency: float, least: float) -> float:
        """Return the locSrv.extPosStdDev (m) to fly with at a latency (s), at least ``least``.

        An estimator that trusts late poses oscillates. Its bandwidth goes with the cube root of
        that trust, so the error that it is told must grow with the cube of the latency.
        """
        own, stock = self.parameters[POSE_ERROR], STOCK_PARAMETERS[POSE_ERROR]
        if self.covers(latency):
            return max(own, least)
        return max(
            own, least, stock * 2.0 ** math.ceil(3.0 * math.log2(latency / _TRUSTED_LATENCY))
        )

    def too_late(self, latency: float) -> str:
        """Say what the margin covers, and what would cover a latency (s)."""
        config = self.loop.config
        text = f"over the {self.most_latency:g} s that a {config.tracking_margin:g} m margin covers"
        enough = [margin for covered, margin in self.margins.items() if covered >= latency]
        name = "tracking_margin" if "tracking_margin" in config.model_fields_set else "least_margin"
        return f"{text} (--set {name}={enough[0]:g} would)" if enough else text


def _rotors(config: Config, link: Link, note: Callable[[str], None]) -> dict[str, float]:
    """Return the ctrlMel.massThrust for the drone's rotors. The stock one suits a 2.1+."""
    name, mass = link.drone.name, link.stored(MASS, default=True)
    if mass is None:  # Crazyswarm2 does not tell
        return {THRUST_SCALE: mass_thrust(CRAZYFLIES[config.airframe].max_thrust)}
    if (build := _BUILDS.get(round(1000.0 * mass, 1))) is None:
        if THRUST_SCALE not in link.drone.parameters:
            note(
                f"{name} is no stock build, so its rotors are unknown. Set {THRUST_SCALE} in its "
                "parameters, to 16384 over a rotor's greatest thrust (N)"
            )
        return {}
    if build[0] != config.airframe:
        raise PreflightError(
            f"{name} has the firmware of a Crazyflie {build[0]}, and the margin is for a "
            f"{config.airframe}. Set airframe = '{build[0]}'."
        )
    return {THRUST_SCALE: mass_thrust(build[1])}


def _kept_on_board(config: Config, link: Link) -> dict[str, float]:
    """Return the mass and the gains that the drone itself has stored, where they are not stock."""
    frame = CRAZYFLIES[config.airframe]
    stock = STOCK_PARAMETERS | {MASS: link.stored(MASS, default=True) or FIRMWARE_MASSES[frame]}
    found = {name: link.stored(name) for name in MODELLED if name != POSE_ERROR}
    return {
        name: float(f"{value:.6g}")
        for name, value in found.items()
        if value is not None and not math.isclose(value, stock[name], rel_tol=1e-5)
    }


def set_up(config: Config, fleet: Fleet, link: Link, note: Callable[[str], None]) -> Setup:
    """Choose a connected drone's parameters, and find the latency that the margin covers."""
    name, given = link.drone.name, link.drone.parameters
    usual = {MASS: CRAZYFLIES[config.airframe].mass, POSE_ERROR: STOCK_PARAMETERS[POSE_ERROR]}
    kept = _kept_on_board(config, link)
    parameters = usual | _rotors(config, link, note) | kept | given | _MELLINGER_ON_KALMAN
    loop = Loop.of(config, fleet, parameters)
    margins = loop.margins()
    covered = [late for late, margin in margins.items() if margin <= config.tracking_margin]
    if not covered and loop != Loop.of(config, fleet, given):
        listed = ", ".join(f"{key} = {kept[key]:g}" for key in kept if key not in given)
        raise PreflightError(
            f"{name} has stored {listed}, which the margin does not cover. Give the values that "
            "it should fly with in the fleet's parameters."
        )
    if not covered:
        note(
            f"{name} may stray past the tracking_margin of {config.tracking_margin:g} m that is set"
        )
    return Setup(parameters, loop, margins, max(covered, default=loop.usual_latency))
