"""``mrope run``."""

import math
from contextlib import closing
from dataclasses import asdict
from typing import Annotated

from typer import Context, Option

from mrope_env.agents.loading import load_policy
from mrope_env.cli import options
from mrope_env.cli.output import live_view, output_folder, print_result, progress_bar, recorder, say
from mrope_env.config import make_config
from mrope_env.envs.parallel import SwarmEnv
from mrope_env.experiments.flight import fly_mission, mode_of, with_filter
from mrope_env.files.flight_log import FlightLogWriter, read_flight_log


def run(
    context: Context,
    scenario: options.Scenario = None,
    preset: options.Preset = None,
    physics: options.Physics = None,
    map: options.Map = None,
    forest: options.Forest = None,
    target_path: options.TargetPath = None,
    n_drones: options.Drones = None,
    target_speed: options.TargetSpeed = None,
    max_cycles: options.MaxCycles = None,
    changes: options.Changes = None,
    policy: options.PolicyName = "tracker",
    mode: options.Mode = "auto",
    solver: options.Solver = "fast",
    compression: options.Compression = "shared",
    seed: options.Seed = 0,
    out: options.Out = None,
    picture: Annotated[bool, Option(help="Draw the flight and its plots in flight.png.")] = True,
    animation: Annotated[bool, Option(help="Also film the flight, as flight.gif.")] = False,
    viewer: options.Viewer = False,
    rrd: options.Rrd = None,
    as_json: options.Json = False,
) -> None:
    """Fly one mission in simulation, and save its flight log.

    The command prints the mission's figures, and writes the log flight.jsonl and a picture to the
    output folder. It exits with status 0 whenever the mission was flown, even if the mission
    failed, and with status 2 after a mistake in its input.
    """
    filmed = {"render_mode": "rgb_array"} if animation else {}
    config = make_config(scenario, **filmed | options.given_settings(context))
    if picture or animation:
        from mrope_env.rendering import replay
    frames, record = [], recorder(rrd)
    with closing(with_filter(SwarmEnv(config), mode, solver, compression)) as env:
        pilot = load_policy(policy, env)
        env.reset(seed=seed)  # an impossible mission is refused before anything is written
        watcher, folder = context.with_resource(live_view(viewer)), output_folder(out, "run")
        options.say_unplanned(context, mode := mode_of(env))
        labels = {"policy": policy, "mode": mode, "solver": solver, "compression": compression}
        with (
            FlightLogWriter(folder / "flight.jsonl", watcher) as log,
            progress_bar("Flying", as_json) as bar,
        ):

            def on_step(done: int, total: int) -> None:
                bar(done, total)
                if animation and done % math.ceil(total / replay.MOST_FRAMES) == 0:
                    frames.append(env.render())

            report = fly_mission(env, pilot, seed, log, labels, on_step)
    if config.widened and config.objective == "track" and not (report.success or report.collisions):
        say(
            f"The team lost the target. This physics needs a tracking_margin of "
            f"{config.tracking_margin:g} m, which may not pass between these trees. "
            "Lower max_acceleration to narrow it, or fly fewer drones."
        )
    result = asdict(report) | {"log": str(log.path)}
    if config.objective == "navigate":
        result["arrived"] = sum(d <= config.goal_radius for d in report.final_target_distances)
    if rrd is not None:
        result |= record(read_flight_log(log.path))
    if picture:
        result["picture"] = str(folder / "flight.png")
        replay.save_picture(read_flight_log(log.path), result["picture"])
    if animation:
        result["animation"] = str(folder / "flight.gif")
        replay.save_animation(frames, result["animation"])
    print_result(result, as_json)
