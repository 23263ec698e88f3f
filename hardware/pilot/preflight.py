"""The checks before a take-off."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from mrope_env.hardware.errors import PreflightError
from mrope_env.hardware.fleet import Fleet
from mrope_env.hardware.links.lab import Lab, Reading
from mrope_env.hardware.pilot.flight_control import FlightControl
from mrope_env.hardware.pilot.supervisor import MOST_YAW
from mrope_env.hardware.status import Firmware

_FRESH = 0.5  # (s)
_MOST_TILT = math.radians(15)
_MOST_HEIGHT = 0.3  # (m) above initial_position
_MOST_MISPLACED = 0.5  # (m) from initial_position
_MOST_DISAGREEMENT = 0.05  # (m) between the estimator and motion capture
_STEADY_TIME = 0.2  # (s) for which every check must hold
_LIKELY_SAG = 0.87  # (V) nine in ten of 78 NanoBench flights sagged less
_RESERVE = 0.1  # (V) on top of a sag that was measured
_RESET = "kalman.resetEstimation"
_OVERTURNED = Firmware.TUMBLED | Firmware.CRASHED
_BARS = {  # bits that forbid a flight
    Firmware.LOCKED: "is locked, after a lost link or an emergency stop. Restart it.",
    _OVERTURNED: "has tumbled or crashed. Stand it upright, and restart it.",
    Firmware.DECK_FAULT: "has a faulty deck. Reseat its decks, and restart it.",
}


def least_voltage(fleet: Fleet, sag: float) -> float:
    """Return the voltage (V) that a battery needs at rest, given its last sag (V) or NaN."""
    if "takeoff_voltage" in fleet.model_fields_set:
        return fleet.takeoff_voltage
    expected = _LIKELY_SAG if math.isnan(sag) else sag + _RESERVE
    return max(fleet.takeoff_voltage, fleet.landing_voltage + expected)


def _firmware_problems(lab: Lab, control: FlightControl) -> Iterator[str]:
    reading = control.reading
    for drone, (name, report) in enumerate(zip(lab.names, reading.telemetry, strict=True)):
        setup, latency = control.setups[drone], reading.latencies[drone]
        barred = [text for bits, text in _BARS.items() if report.flags & bits]
        if error := lab.links[drone].error:
            yield f"{name} has lost its link ({error})."
        elif reading.time - report.time > _FRESH or math.isnan(report.voltage):
            yield f"{name} sends no telemetry. Check its link."
        elif barred:
            yield f"{name} {barred[0]}"
        elif not report.flags & (Firmware.CAN_ARM | Firmware.ARMED):
            yield f"{name} cannot be armed: its own checks fail. See its console, and restart it."
        elif not setup.covers(latency):
            yield (
                f"{name}'s link has a latency that makes its loop {latency:.3f} s late, "
                f"{setup.too_late(latency)}. Add a radio, or change its channel."
            )
        elif report.voltage < (needed := least_voltage(lab.fleet, control.sags[drone])):
            yield (
                f"{name} has a low battery: {report.voltage:.2f} V, under the {needed:.2f} V that "
                "it needs at rest. Charge it, or set takeoff_voltage."
            )


def _tracking_problems(lab: Lab, reading: Reading) -> Iterator[str]:
    fleet = lab.fleet
    drones = lab.names if lab.captured else []
    for name in filter(None, (*drones, *fleet.obstacles, fleet.target.body)):
        track = lab.tracks[name]
        if track.doubt or track.alias:
            why = track.doubt or f"it has been swapped with {track.alias}"
            yield f"{name} is tracked badly: {why}. Give each body its own pattern of markers."
        elif (pose := track.pose) is None or track.age(reading.time) > _FRESH:
            seen = ", ".join(sorted(lab.capture.poses if lab.capture else ())) or "nothing"
            yield f"{name} is not tracked. Motion capture has seen: {seen}. Check the body's name."
        elif name in drones and (pose.tilt > _MOST_TILT or abs(pose.yaw) > MOST_YAW):
            yield (
                f"{name} is tracked as tilted by {math.degrees(pose.tilt):.0f} degrees and turned "
                f"by {math.degrees(pose.yaw):.0f}. Face it along +x, define its body in that "
                "pose, and make z point up."
            )


def _placement_problems(lab: Lab, reading: Reading, first_flight: bool) -> Iterator[str]:
    places = np.array([drone.initial_position for drone in lab.fleet.drones])
    for own, (name, position) in enumerate(zip(lab.names, reading.positions, strict=True)):
        away = np.linalg.norm(position[:2] - places[:, :2], axis=1)
        misplaced = away[own] > min(_MOST_MISPLACED, away.min() + _MOST_DISAGREEMENT)
        too_high = abs(position[2] - places[own, 2]) > _MOST_HEIGHT
        if reading.position_ages[own] <= _FRESH and ((first_flight and misplaced) or too_high):
            yield (
                f"{name} is measured at {position.round(2).tolist()}, not at its "
                f"initial_position {places[own].tolist()}. Put it there, or look for "
                "swapped axes or names."
            )


def _estimator_problems(lab: Lab, reading: Reading) -> Iterator[str]:
    for name, report, position in zip(lab.names, reading.telemetry, reading.positions, strict=True):
        apart = float(np.linalg.norm(position - report.position))
        if not report.steady:
            yield f"{name}'s estimator has not converged (variance {report.variance:.2g} m^2)."
        elif not apart < _MOST_DISAGREEMENT:
            yield f"{name}'s estimator is {apart:.2f} m from its measured position."


def _await_none(lab: Lab, problems: Callable[[], list[str]], timeout: float, steady: float) -> None:
    """Wait until there has been no problem for ``steady`` seconds, or raise the last problems."""
    clock, last = lab.clock, [""]
    good_since = clock.time()

    def holds() -> bool:
        nonlocal good_since, last
        if found := problems():
            good_since, last = clock.time(), found
        return not found and clock.time() - good_since >= steady

    if not clock.wait_until(holds, timeout):
        raise PreflightError("Take-off refused. " + " ".join(last))


def _write(lab: Lab, values: Iterable[dict[str, float]]) -> None:
    """Write each drone's parameters, and wait until it has confirmed them."""

    def problems() -> list[str]:
        return [
            f"{link.drone.name} did not confirm {name} = {value:g}. Check the name and the link."
            for link in lab.links
            for name, value in link.unconfirmed().items()
        ]

    for link, own in zip(lab.links, values, strict=True):
        link.want(own)
    _await_none(lab, problems, timeout=5.0, steady=0.0)


def check_devices(lab: Lab, control: FlightControl, first_flight: bool) -> None:
    """Write the parameters, and check batteries, tracking, placement and the restarted estimators.

    Raises:
        PreflightError: With every problem found.
    """

    def basics() -> list[str]:
        return [
            *_firmware_problems(lab, control),
            *_tracking_problems(lab, control.reading),
            *_placement_problems(lab, control.reading, first_flight),
        ]

    def everything() -> list[str]:
        return basics() or list(_estimator_problems(lab, control.reading))

    began = lab.clock.time()  # a report from after this shows any restart
    lab.clock.wait_until(lambda: all(link.telemetry.time > began for link in lab.links), 1.0)
    _await_none(lab, basics, timeout=3.0, steady=0.0)
    for link in lab.links:  # a drone may have been restarted, for a new battery
        link.forget()
    _write(lab, (setup.parameters for setup in control.setups))
    poses = (lab.tracks[name].pose if lab.captured else None for name in lab.names)
    _write(lab, ({_RESET: 0.0} | ({"kalman.initialYaw": p.yaw} if p else {}) for p in poses))
    for value in (1.0, 0.0):
        _write(lab, [{_RESET: value}] * len(lab.links))
        lab.clock.sleep(0.1)
    for link in lab.links:
        link.forget_estimate()
    _await_none(lab, everything, 8.0, _STEADY_TIME)
