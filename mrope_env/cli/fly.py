"""``mrope fly``."""

import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from functools import partial
from typing import Annotated, Any

import numpy as np
import typer
from pettingzoo import ParallelEnv
from rich.live import Live
from rich.table import Table
from typer import Context, Option

from mrope_env import hardware
from mrope_env.agents.loading import load_policy
from mrope_env.agents.policy import Policy
from mrope_env.cli import options
from mrope_env.cli.arena import rehearsal_scenario
from mrope_env.cli.keyboard import listening
from mrope_env.cli.output import (
    errors,
    live_view,
    make_table,
    output_folder,
    print_result,
    progress_bar,
    say,
)
from mrope_env.experiments.flight import (
    Report,
    fly_mission,
    mode_of,
    overall,
    with_filter,
    with_truth,
)
from mrope_env.files.flight_log import FlightLogWriter
from mrope_env.filters import SafetyFilterWrapper
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.status import describe
from mrope_env.hardware.calibration import calibrate, calibration_env
from mrope_env.hardware.emulator.faults import KINDS
from mrope_env.hardware.env import HardwareEnv
from mrope_env.hardware.factory import FLEET_VARIABLE, refuse_rotors

_UNSET = (1, "tracker", "auto", None)  # the defaults of --episodes, --policy, --mode and --out
_EMULATE_HELP = (
    "Rehearse on the emulator, and contact no real device. With no scenario, a rehearsal flies in "
    "the paper's arena."
)
_RADIO_HELP = "With --emulate: send the packets through cflib's radio driver and a mock dongle."
_CLOCK_HELP = "real, or simulated for a quick rehearsal that repeats exactly (needs --emulate)."
_CALIBRATE_HELP = (
    "Fly a test pattern with the first drone, and print the limits and the margin to use."
)
_CHECK_HELP = "Connect and run the pre-flight checks, but do not arm or take off."
_FAULT_HELP = (
    "With --emulate: inject a fault, such as 'pose_dropout,drone=cf2,after=5,duration=0.3'. Give "
    "its kind, and then any of drone, after (s), duration (s) and value. The option may be "
    f"repeated. The kinds are {', '.join(KINDS)}."
)
_EPISODES_HELP = "The number of flights in a row. After an aborted flight, the rest are left out."
_UNFILTERED_HELP = "Permit a flight with no guard, as in --mode none. The drones can then collide."


def _parse_fault(text: str) -> hardware.Fault:
    kind, *rest = text.split(",")
    fields: dict[str, Any] = dict(options.split_assignment(part, "--fault") for part in rest)
    return hardware.Fault(**(fields | {"kind": kind}))


def _status_table(swarm: HardwareEnv) -> Table:
    status = swarm.status
    titles = "drone", "x", "y", "z", "deviation (m)", "battery (V)", "filter"
    if status is None:
        return make_table(("not connected",), ())
    deviations = np.linalg.norm(status.deviations[0], axis=1)
    flags = status.flags if swarm.safety is None else swarm.safety.status[0]
    columns = (*status.positions.T[:2], status.altitudes, deviations, status.voltages)
    rows = zip(
        (drone.name for drone in swarm.fleet.drones),
        *(column.tolist() for column in columns),
        map(describe, flags.tolist()),
        strict=True,
    )
    table = make_table(titles, rows)
    table.title = f"{status.phase}, step {swarm.simulation.steps[0]}"
    return table


def _fly_episode(
    env: ParallelEnv, policy: Policy, seed: int | None, log: FlightLogWriter, labels: dict[str, Any]
) -> dict[str, Any]:
    """Fly and log one episode. If the supervisor aborts it, the result says why."""
    swarm, report, abort = env.unwrapped, Report(), None
    logged = len(swarm.events)
    with log:

        def log_events(*_: int) -> None:
            nonlocal logged
            for event in swarm.events[logged:] if log.started else ():
                log.add("event", asdict(event))
            logged = len(swarm.events)

        try:
            fly_mission(env, policy, seed, log, labels, log_events, report)
        except hardware.FlightAbortedError as error:
            abort = str(error)
            log_events()
            if log.started:
                log.add("summary", asdict(report) | {"aborted": abort})
        return asdict(report) | {"aborted": abort, "log": str(log.path) if log.started else None}


def _connect(swarm: HardwareEnv, seed: int, quiet: bool) -> None:
    with progress_bar("Connecting", quiet) as show:
        swarm.connect(seed, lambda done: show(int(100 * done), 100))


@contextmanager
def _keys(swarm: HardwareEnv) -> Iterator[None]:
    with listening({" ": swarm.emergency_stop, "l": swarm.land}) as has_keys:
        say(
            "SPACE cuts every motor. L or Ctrl-C lands."
            if has_keys
            else "There is no terminal, so no keyboard emergency stop. SIGINT or SIGTERM lands."
        )
        yield


def _calibrate(swarm: HardwareEnv, seed: int, as_json: bool) -> None:
    with closing(swarm):
        env = SafetyFilterWrapper(swarm, "guard")  # first, since the pilot takes its limits from it
        _connect(swarm, seed, as_json)
        with _keys(swarm):
            found = calibrate(env, seed)
    result, usable = asdict(found), found.max_acceleration is not None
    settings = {"max_speed": swarm.config.max_speed} | {
        name: result[name] for name in ("max_acceleration", "tracking_margin")
    }
    result["use"] = " ".join(f"--set {k}={v:g}" for k, v in settings.items()) if usable else None
    if not as_json:
        keys = "acceleration", "deviation", "modelled"
        rows = [[level[key] for key in keys] for level in result.pop("levels")]
        print_result({}, False, make_table(("m/s^2", "deviation (m)", "the model's (m)"), rows))
    print_result(result, as_json)
    if not usable:
        raise typer.Exit(1)


def _fly_all(
    env: ParallelEnv, episodes: int, fly_one: Callable[[int], dict[str, Any]], quiet: bool
) -> dict[str, Any]:
    swarm, flights = env.unwrapped, []
    live = Live(console=errors, get_renderable=lambda: _status_table(swarm), transient=True)
    with _keys(swarm):
        try:
            if not quiet:
                live.start()
            for episode in range(episodes):
                flights.append(fly_one(episode))
                if flights[-1]["aborted"]:
                    break
        finally:
            swarm.simulation.backend.close()  # the keys stay live until the swarm is down
            live.stop()
    result = overall(flights) | {key: flights[-1][key] for key in ("aborted", "log")}
    result["events"] = [event.message for event in swarm.events]
    return with_truth(result, swarm) | ({"episodes": flights} if quiet else {})


def fly(
    context: Context,
    fleet: options.Fleet = None,
    scenario: options.Scenario = None,
    preset: options.Preset = None,
    emulate: Annotated[bool, Option("--emulate", help=_EMULATE_HELP)] = False,
    radio: Annotated[bool, Option("--radio", help=_RADIO_HELP)] = False,
    clock: Annotated[str, Option(help=_CLOCK_HELP)] = "real",
    calibrating: Annotated[bool, Option("--calibrate", help=_CALIBRATE_HELP)] = False,
    check: Annotated[bool, Option("--check", help=_CHECK_HELP)] = False,
    faults: Annotated[list[str] | None, Option("--fault", help=_FAULT_HELP)] = None,
    episodes: Annotated[int, Option(min=1, help=_EPISODES_HELP)] = 1,
    map: options.Map = None,
    forest: options.Forest = None,
    target_path: options.TargetPath = None,
    n_drones: options.Drones = None,
    target_speed: options.TargetSpeed = None,
    max_cycles: options.MaxCycles = None,
    changes: options.Changes = None,
    policy: options.PolicyName = "tracker",
    mode: options.Mode = "auto",
    allow_unfiltered: Annotated[bool, Option("--allow-unfiltered", help=_UNFILTERED_HELP)] = False,
    seed: options.Seed = 0,
    out: options.Out = None,
    viewer: options.Viewer = False,
    as_json: options.Json = False,
) -> None:
    """Fly real drones, or rehearse the flight on the emulator.

    During a flight, the space bar cuts every motor, and L or Ctrl-C lands the team.

    The exit status is 1 if the flight was aborted.
    """
    if radio and not emulate:
        raise InputError("--radio chooses the emulator's link. Add --emulate, or leave it out.")
    if calibrating and (check or allow_unfiltered or (episodes, policy, mode, out) != _UNSET):
        raise InputError(
            "--calibrate flies its own pattern once, in guard mode, and writes no file. Leave out "
            "--check, --episodes, --policy, --mode, --out and --allow-unfiltered."
        )
    build = partial(
        hardware.parallel_env,
        emulate="radio" if radio else emulate,
        faults=[_parse_fault(text) for text in faults or ()],
        allow_unfiltered=allow_unfiltered,
        clock=clock,
    )
    overrides = options.given_settings(context)
    refuse_rotors(overrides.get("action"))
    arena: Any = scenario
    if emulate and not scenario:  # a calibration flies one drone, in a room of its own
        arena = rehearsal_scenario(fleet, overrides, check=not calibrating)
    swarm = build(arena, fleet=fleet, **overrides)
    if calibrating:
        options.say_unused(context, "with --calibrate", "viewer")
        config, lab = calibration_env(swarm, placed=bool(fleet or os.environ.get(FLEET_VARIABLE)))
        _calibrate(build(config, fleet=lab), seed, as_json)
        return
    with closing(with_filter(swarm, mode)) as env:
        if check:
            options.say_unused(context, "with --check", "episodes", "policy", "out", "viewer")
            _connect(swarm, seed, as_json)
            voltages = swarm.check(seed).voltages.round(2).tolist()
            names = [drone.name for drone in swarm.fleet.drones]
            print_result(
                {"ready": True, "voltages": dict(zip(names, voltages, strict=True))}, as_json
            )
            return
        controller, watcher = load_policy(policy, env), context.with_resource(live_view(viewer))
        folder = output_folder(out, "fly")
        _connect(swarm, seed, as_json)
        labels = {"policy": policy, "mode": mode_of(env), "emulated": emulate}

        def fly_one(episode: int) -> dict[str, Any]:
            name = f"flight-{episode + 1}.jsonl" if episode else "flight.jsonl"
            log = FlightLogWriter(folder / name, watcher)
            return _fly_episode(env, controller, None if episode else seed, log, labels)

        result = _fly_all(env, episodes, fly_one, as_json)
    print_result(result, as_json)
    if result["aborted"]:
        raise typer.Exit(1)
