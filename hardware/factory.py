"""Building the hardware environment."""

import importlib.util
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

from mrope_env.config import Config, make_config
from mrope_env.config.rotors import ROTOR_ACTIONS
from mrope_env.config.scenario import TARGET_HEIGHT
from mrope_env.config.world import MAX_DRONES
from mrope_env.files.text import PathLike
from mrope_env.filters.core.errors import InputError, MissingExtraError
from mrope_env.filters.core.validation import check_choice
from mrope_env.hardware.clock import Clock, SimulatedClock
from mrope_env.hardware.emulator import Fault, rehearse, stand_in_fleet
from mrope_env.hardware.env import HardwareEnv
from mrope_env.hardware.fleet import Fleet, check_radios, read_fleet
from mrope_env.hardware.margin import fleet_margin, warn_of_parameters
from mrope_env.tasks import task_of

PAPER_ARENA = Path(__file__).with_name("paper_arena.toml")
"""The scenario file of the paper's indoor arena: 9 x 4 m, with four drones and four pillars."""
FLEET_VARIABLE = "MROPE_FLEET"


def refuse_rotors(action: Any) -> None:
    """Refuse the actions that command the rotors, since a radio delivers them too late."""
    if action in ROTOR_ACTIONS:
        raise InputError(
            f"The hardware environment cannot fly action = '{action}'. Its commands would cross a "
            "radio link that is 10 to 40 ms late and loses packets, while the shield needs each "
            "one to reach the rotors at once. Use action = 'acceleration' or 'velocity', which the "
            "drone's own controller flies."
        )


def _fit_together(config: Config, fleet: Fleet, emulate: bool) -> tuple[Config, Fleet]:
    """Choose the team from the fleet, and refuse what this lab cannot fly."""
    if "n_drones" not in config.model_fields_set:
        starts = () if config.map is None or config.map.starts is None else config.map.starts
        config = make_config(config, n_drones=min(len(fleet.drones), len(starts) or MAX_DRONES))
    if config.n_drones > len(fleet.drones):
        raise InputError(
            f"n_drones = {config.n_drones}, and the fleet has {len(fleet.drones)}. Lower it."
        )
    fleet = fleet.model_copy(update={"drones": fleet.drones[: config.n_drones]})
    if fleet.link == "cflib":
        check_radios(fleet)
    needed = fleet_margin(config, fleet)
    if needed > config.tracking_margin and "tracking_margin" not in config.model_fields_set:
        config = make_config(config, least_margin=needed)
    target = fleet.target
    fastest = (config.randomize.target_speed or (0.0, config.target_speed))[1]
    for wrong, message in (
        (config.arena is None and not emulate, "A real flight needs arena, as its geofence."),
        (
            fleet.needs_capture and fleet.capture is None and fleet.link == "cflib" and not emulate,
            "The fleet has tracked bodies and no capture system. Give [capture] its kind and "
            "hostname, or put motion_capture.yaml beside crazyflies.yaml.",
        ),
        (
            config.altitude + 0.2 > fleet.ceiling,
            "altitude must be 0.2 m under the fleet's ceiling.",
        ),
        (
            config.dimensions == 3 and (config.ceiling or 0.0) > fleet.ceiling,
            f"ceiling is over the fleet's ceiling of {fleet.ceiling:g} m. Lower it, or raise that.",
        ),
        (config.dt < 0.02, "dt must be at least 0.02 s, the time between two setpoints."),
        (
            target.kind == "turtlebot" and fastest > target.max_speed,
            f"target_speed is over the robot's max_speed of {target.max_speed} m/s. Lower it.",
        ),
        (
            target.kind != "virtual" and config.objective == "navigate",
            "Drones that navigate follow no target. Give the fleet's target kind = 'virtual'.",
        ),
        (
            target.kind == "body" and config.target_route == "evasive",
            "A tracked body goes its own way, and cannot be evasive. Leave out target_route.",
        ),
        (
            target.kind != "virtual" and task_of(config).move is not None,
            "This task moves the target itself. Give the fleet's target kind = 'virtual'.",
        ),
        (
            target.kind == "body" and config.max_cycles is None,
            "A tracked body's path has no end. Set max_cycles.",
        ),
    ):
        if wrong:
            raise InputError(message)
    if config.dimensions == 3:  # the guard keeps the team under the geofence, and over the target
        floor = max(config.heights[0], TARGET_HEIGHT * (target.kind != "virtual"))
        config = make_config(config, floor=floor, ceiling=config.ceiling or fleet.ceiling)
    return config, fleet


def _from_where_they_stand(config: Config, fleet: Fleet) -> Config:
    """Put each drone's start above the place where it stands, if the scenario gives no starts.

    This applies to a flight to given goals, or on a map. Other missions choose their own starts.
    """
    if config.objective != "navigate" or config.start_positions or not (config.map or config.goals):
        return config
    height = (config.altitude,) if config.goals and len(config.goals[0]) == 3 else ()
    starts = [drone.initial_position[:2] + height for drone in fleet.drones]
    return make_config(config, start_positions=starts)


def _check_rehearsal(emulate: Any, faults: Sequence[Fault], clock: str) -> None:
    if emulate not in (False, True, "radio"):
        raise InputError(f"emulate must be True, False or 'radio', got {emulate!r}.")
    check_choice("clock", clock, ("real", "simulated"))
    if faults and not emulate:
        raise InputError("Faults can be injected only into the emulator.")
    if clock == "simulated" and emulate is not True:
        raise InputError(
            "Real drones and cflib's radio driver keep real time. For a simulated clock, pass "
            "emulate=True (--emulate without --radio)."
        )


def parallel_env(
    config: Config | PathLike | None = None,
    *,
    fleet: Fleet | PathLike | None = None,
    emulate: bool | Literal["radio"] = False,
    faults: Sequence[Fault] = (),
    allow_unfiltered: bool = False,
    clock: str = "real",
    **overrides: Any,
) -> HardwareEnv:
    """Build an environment that flies real drones, or rehearses a flight on the emulator.

    No device is contacted until you call ``reset``, ``connect`` or ``check``.

    Args:
        config: A ``Config``, or the path of a scenario file. A real flight needs ``arena``, which
            is its geofence. ``physics`` is always taken to be ``"crazyflie"``. Unless you set
            ``tracking_margin``, it is derived from that model and from the fleet's firmware
            parameters. Sensor noise is not simulated.
        fleet: A ``Fleet``, or the path of a fleet file or of a crazyflies.yaml. The default is the
            file that the environment variable ``MROPE_FLEET`` names. The whole fleet flies, unless
            ``n_drones`` or a map's starts select its first few drones. If the scenario lists
            ``goals`` or ``start_positions``, set ``n_drones`` to their number.
        emulate: True rehearses on the emulator, which replaces every address in the fleet. The
            fleet is then optional. ``"radio"`` also puts the emulated drones behind cflib's radio
            driver and a mock dongle.
        faults: The faults to inject into a rehearsal.
        allow_unfiltered: Permit a flight with no guard. Without this, ``reset`` refuses to take off
            unless the environment is wrapped in a filter.
        clock: ``"real"``, or ``"simulated"`` for a rehearsal that runs in this process, as fast as
            it can, and repeats exactly. The simulated clock needs ``emulate=True``. It opens no
            socket, and does not use cflib.
        **overrides: Fields of ``Config`` to change, such as ``n_drones=2``.

    Returns:
        The environment. Wrap it in ``SafetyFilterWrapper``.

    Raises:
        InputError: If no fleet is named for a real flight, if the fleet cannot fly the scenario, or
            if ``action`` commands the rotors.
        MissingExtraError: If the ``hardware`` extra is not installed. A rehearsal needs it too.
    """
    if not all(map(importlib.util.find_spec, ("cflib", "roslibpy", "motioncapture"))):
        raise MissingExtraError("The hardware environment", "hardware")
    _check_rehearsal(emulate, faults, clock)
    refuse_rotors(overrides.get("action"))  # before any complaint about its period
    config = make_config(config, **(overrides | {"physics": "crazyflie", "render_view": "top"}))
    refuse_rotors(config.action)
    fleet = fleet or os.environ.get(FLEET_VARIABLE) or None
    if fleet is None and not emulate:
        raise InputError(
            f"Name the drones to fly: pass fleet=... (--fleet), or set {FLEET_VARIABLE}. "
            "To rehearse without them, pass emulate=True (--emulate)."
        )
    named = fleet is not None
    if fleet is None:
        lab = stand_in_fleet(config)
    else:
        lab = fleet if isinstance(fleet, Fleet) else read_fleet(fleet)
    config, lab = _fit_together(config, lab, bool(emulate))
    if named:
        config = _from_where_they_stand(config, lab)
        warn_of_parameters(config, lab)
    time = SimulatedClock() if clock == "simulated" else Clock()
    options: dict[str, Any] = {"radio": emulate == "radio", "clock": time}
    rehearsal = partial(rehearse, config, lab, named, tuple(faults), **options)
    return HardwareEnv(config, lab, rehearsal if emulate else None, allow_unfiltered, time)
